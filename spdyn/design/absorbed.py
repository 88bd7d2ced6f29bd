"""The categorical variables whose effects are absorbed."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import IdError, OptionError, Remarks, counted, listing, suggestion
from ..linalg.sparse.types import Array
from .formulas.variables import Holes


def absorbed_names(absorb: Any) -> tuple[Hashable, ...]:
    names = () if absorb is None else tuple(absorb) if isinstance(absorb, list | tuple) else (absorb,)
    if not all(isinstance(each, Hashable) and not isinstance(each, bool) for each in names):
        raise OptionError(f"absorb names a column of the data, or a list of them, not a {type(absorb).__name__}.")
    return tuple(dict.fromkeys(names))


def check_absorbed(data: pd.DataFrame, names: tuple[Hashable, ...]) -> None:
    for name in names:
        if name not in data.columns:
            raise OptionError(f"absorb={name!r} is not a column of the data. {suggestion(name, data.columns)}")
        if data[name].ndim > 1:
            raise OptionError(f"absorb={name!r} names several columns. Rename all but one.")


def absorbed_holes(data: pd.DataFrame, names: tuple[Hashable, ...], rows: Array) -> list[Holes]:
    found = (Holes(str(name), data[name].isna().to_numpy()[rows], False) for name in names)
    return [each for each in found if each.marked.any()]


def levels_of(
    data: pd.DataFrame, names: tuple[Hashable, ...], rows: Array, used: Array | None, remarks: Remarks
) -> tuple[dict[str, Array], dict[str, pd.Index]]:
    """For each variable, the code of each cell and the level of each code. ``used`` marks the cells that count."""
    groups, levels = {}, {}
    for name in names:
        by_row, found = pd.factorize(data[name], sort=data[name].dtype != object)
        seen = np.bincount(by_row[rows].ravel(), minlength=len(found)) > 0
        codes, found = (np.cumsum(seen) - 1)[by_row[rows]], pd.Index(found, name=name)[seen]
        if isinstance(found, pd.CategoricalIndex):
            found = found.astype(found.categories.dtype)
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


def codes_in(data: pd.DataFrame, levels: pd.Index, rows: Array) -> Array:
    """The fitted level of each of these rows of new data."""
    check_absorbed(data, (levels.name,))
    values = pd.Index(data[levels.name]).take(rows.ravel())
    if ((codes := levels.get_indexer(values)) < 0).any():
        raise IdError(
            f"No effect was estimated for {listing(values[codes < 0].unique())} in {levels.name!r}, since the fit "
            "never saw those levels. Leave those rows out, or absorb a coarser variable."
        )
    return codes.reshape(rows.shape)
