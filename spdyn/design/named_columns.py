"""The columns that the options of a model name: absorbed variables, case weights and clusters."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import IdError, OptionError, Remarks, counted, listing, suggestion
from .._messages import Keyword, Name, Setting
from ..linalg.sparse.types import Array
from .formulas.sides import Holes
from .layout import Layout


def label_holes(data: pd.DataFrame, names: Sequence[Hashable], rows: Array) -> list[Holes]:
    """Where those columns or index levels, such as absorbed variables or clusters, have no value in the ``rows``."""
    holes = []
    for name in names:
        labels = data[name] if name in data.columns else data.index.get_level_values(name)
        if labels.ndim > 1:
            continue  # That is refused where the column is used.
        marked = np.asarray(labels.isna())[rows]
        if marked.any():
            holes.append(Holes(str(name), marked, computed=False))
    return holes


def absorbed_names(absorb: Any) -> tuple[Hashable, ...]:
    if absorb is None:
        return ()
    names = tuple(absorb) if isinstance(absorb, list | tuple) else (absorb,)
    if not all(isinstance(name, Hashable) and not isinstance(name, bool) for name in names):
        raise OptionError(f"absorb names a column of the data, or a list of them, not a {type(absorb).__name__}.")
    return tuple(dict.fromkeys(names))


def check_absorbed(data: pd.DataFrame, names: tuple[Hashable, ...]) -> None:
    for name in names:
        if name not in data.columns:
            raise OptionError(
                Keyword("absorb", name), f" is not a column of the data. {suggestion(name, data.columns)}"
            )
        if data[name].ndim > 1:
            raise OptionError(Keyword("absorb", name), " names several columns. Rename all but one.")


def levels_of(
    data: pd.DataFrame, names: tuple[Hashable, ...], rows: Array, used: Array | None, remarks: Remarks
) -> tuple[dict[str, Array], dict[str, pd.Index]]:
    """For each variable, the code of each cell and the level of each code. ``used`` marks the cells that count."""
    groups = {}
    levels = {}
    for name in names:
        codes, found = _levels_in_use(data[name], rows)
        alone = np.bincount(codes.ravel() if used is None else codes[used], minlength=len(found)) == 1
        if alone.all():
            raise OptionError(
                f"Every level of {name!r} has one row, so its effects would leave nothing to fit. Absorb a coarser "
                "variable; a measured one goes in the formula."
            )
        if alone.any():
            remarks.note(
                f"{name!r} has {counted(int(alone.sum()), 'singleton')}, levels with one row: {listing(found[alone])}. "
                "Their effects fit those rows exactly, so they count only as neighbours."
            )
        groups[str(name)], levels[str(name)] = codes, found
    return groups, levels


def _levels_in_use(column: pd.Series, rows: Array) -> tuple[Array, pd.Index]:
    by_row, levels = pd.factorize(column, sort=column.dtype != object)
    codes = by_row[rows]
    in_use = np.bincount(codes.ravel(), minlength=len(levels)) > 0
    new_code = np.cumsum(in_use) - 1
    levels = pd.Index(levels, name=column.name)[in_use]
    if isinstance(levels, pd.CategoricalIndex):
        levels = levels.astype(levels.categories.dtype)
    return new_code[codes], levels


def codes_in(data: pd.DataFrame, levels: pd.Index, rows: Array) -> Array:
    """The fitted level of each of these rows of new data."""
    check_absorbed(data, (levels.name,))
    values = pd.Index(data[levels.name]).take(rows.ravel())
    codes = levels.get_indexer(values)
    if (codes < 0).any():
        raise IdError(
            f"No effect was estimated for {listing(values[codes < 0].unique())} in {levels.name!r}, since the fit "
            "never saw those levels. Leave those rows out, or absorb a coarser variable."
        )
    return codes.reshape(rows.shape)


def check_case_weights(data: pd.DataFrame, name: Hashable) -> None:
    if not isinstance(name, Hashable) or isinstance(name, bool):
        raise OptionError(
            Name("case_weights"), f" must name a column of the data, not be a {type(name).__name__}. Add it as one."
        )
    if name not in data.columns:
        raise OptionError(
            Keyword("case_weights", name), f" is not a column of the data. {suggestion(name, data.columns)}"
        )
    if data[name].ndim > 1 or data[name].dtype.kind not in "iuf":
        raise OptionError(Keyword("case_weights", name), " must be one column of numbers.")


def _case_weights_by_row(data: pd.DataFrame, name: Hashable) -> Array:
    check_case_weights(data, name)
    return data[name].to_numpy(dtype=float, na_value=np.nan)


def case_weight_holes(data: pd.DataFrame, name: Hashable | None, rows: Array) -> list[Holes]:
    if name is None:
        return []
    marked = ~np.isfinite(_case_weights_by_row(data, name))[rows]
    return [Holes(str(name), marked, computed=False)] if marked.any() else []


def case_weights_of(data: pd.DataFrame, name: Hashable | None, layout: Layout, unknown: Array | None) -> Array | None:
    """An n × T array, or n × 1 where every period has the same."""
    if name is None:
        return None
    values = _case_weights_by_row(data, name)[layout.rows]
    if unknown is not None:
        # Any weight does for a cell that is left out; the unit's own keeps steady weights steady.
        own = np.where(unknown, -np.inf, values).max(axis=1, keepdims=True)
        stand_ins = np.where(np.isfinite(own), own, np.median(values[~unknown]))
        values = np.where(unknown, stand_ins, values)
    bad = ~(np.isfinite(values) & (values > 0))
    if bad.any():
        raise OptionError(
            Keyword("case_weights", name),
            " must be above zero, since a row's variance is sigma2 over its weight, but is not for "
            f"{layout.cells(bad)}. Make those weights missing to leave the rows out with ",
            Setting("missing", "drop"),
            ".",
        )
    steady = (values == values[:, :1]).all()
    return np.ascontiguousarray(values[:, :1]) if steady else values
