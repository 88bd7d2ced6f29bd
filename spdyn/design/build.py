"""From a formula, a frame and weights to aligned arrays."""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import (
    DataWarning,
    FormulaError,
    IdError,
    MissingValueError,
    OptionError,
    PanelError,
    Remarks,
    WeightsError,
    check_choice,
    counted,
    listing,
)
from .._ids import match
from .._progress import announce
from ..estimators.core.rank import INTERCEPT
from ..linalg.sparse.types import Array
from ..weights import Weights
from ..weights._convert import as_weights, is_bare_matrix
from ..weights.interface import ids_of, matrix_of, reordered, restricted
from .case_weights import case_weight_holes, case_weights_of
from .connectivity import check_weights
from .durbin import Durbin, durbin_names, with_lags
from .formulas.sides import Side, parse
from .formulas.variables import Holes, evaluate, raw_holes, warn_of_no_data_codes
from .layout import Layout, RowKeys, arrange
from .new_data import WHY_ALL_UNITS, explain_other_units


@dataclass(frozen=True)
class Request:
    """What a model asks of the design."""

    formula: str
    keys: RowKeys
    durbin: Durbin = False
    missing: str = "raise"
    initial_periods: int = 0
    """Leading periods that supply lags of the outcome only."""
    fewest_periods: int = 1
    absorbs_intercept: bool = False
    reserved: tuple[str, ...] = ()
    second_formula: str | None = None
    """Another equation, whose variables must be complete for the same units."""
    case_weights: Hashable | None = None


@dataclass(frozen=True)
class Design:
    """Every array has one row for each unit, in the order of the weights."""

    request: Request
    data: pd.DataFrame
    layout: Layout
    weights: Weights | None
    error_weights: Weights | None
    outcome_name: str
    outcome: Array
    """All periods, the initial one too."""
    regressors: dict[str, Array]
    sides: tuple[Side, ...]
    """Left and right of the formula, then of the second one."""
    second: list[dict[str, Array]]
    durbin: dict[str, str]
    """Regressor → the name of its spatial lag."""
    kept: Array
    """Positions, among the units of the weights as given, of those in use."""
    dropped: pd.Index
    remarks: Remarks
    case_weights: Array | None = None

    @cached_property
    def learned(self) -> tuple[Side, ...]:
        """``sides``, learned again from the fitted rows if they came without their levels and statistics."""
        if all(side.learned is not None for side in self.sides):
            return self.sides
        cells = _cells(self.request, _sides(self.request), self.layout)
        values, sides, _ = zip(*(evaluate(side, self.data, rows) for side, rows in cells), strict=True)
        for name in (each for each in self.regressors if each not in self.durbin.values()):
            if name not in values[1] or not np.allclose(values[1][name], self.regressors[name], atol=0):
                raise FormulaError(f"The stored data no longer give the fitted values of {name}. Fit the model again.")
        return sides

    def layout_of(self, data: pd.DataFrame) -> Layout:
        """New data for the same units."""
        _check_frame(data)
        keys = self.request.keys
        if keys.by_position and keys.unit is None:
            if len(data) != len(self.layout.index):
                raise WeightsError(
                    f"The weights matrix is for {len(self.layout.index):,} rows, not {len(data):,}. {WHY_ALL_UNITS}"
                )
            return replace(self.layout, index=data.index)
        keys = replace(keys, by_position=False, absent_allowed=False)
        try:
            layout = arrange(data, self.layout.ids, keys, Remarks(), self.dropped if len(self.dropped) else None)
        except IdError:
            explain_other_units(data, keys, self.layout.ids, self.dropped)
            raise
        _check_balanced(layout, "")
        return layout

    def regressors_of(
        self, data: pd.DataFrame, layout: Layout, first_period: int = 0, lag: Any = None
    ) -> dict[str, Array]:
        """The fitted regressors, with the fitted levels and centres, on new data. ``lag`` replaces W."""
        values = complete(self.learned[1], data, layout, layout.rows[:, first_period:])
        return with_lags(
            {name: values[name] for name in self.regressors if name in values}, self.durbin, self.weights, lag
        )


def complete(side: Side, data: pd.DataFrame, layout: Layout, rows: Array) -> dict[str, Array]:
    """A side of the formula on cells that must all have values."""
    holes = raw_holes(side, data, rows)
    if not holes:
        values, _, holes = evaluate(side, data, rows)
    if holes:
        raise MissingValueError(" ".join([*(each.describe(layout) for each in holes[:3]), "Fill them in."]))
    return values


def _check_frame(data: Any) -> None:
    if not isinstance(data, pd.DataFrame):
        raise OptionError(f"data must be a pandas DataFrame or a GeoDataFrame, not a {type(data).__name__}.")
    if data.empty:
        raise MissingValueError("The data have no rows. Check the file, or the filter that made them.")


def _check_balanced(layout: Layout, fix: str) -> None:
    if (absent := layout.rows < 0).any():
        raise PanelError(
            f"The panel is unbalanced: no row for {counted(int(absent.sum()), '(unit, period) cell')}, "
            f"{layout.cells(absent)}. Add the rows{fix}."
        )


def _sides(request: Request) -> tuple[Side, ...]:
    return (*parse(request.formula), *(parse(request.second_formula, several=True) if request.second_formula else ()))


def _cells(request: Request, sides: tuple[Side, ...], layout: Layout) -> list[tuple[Side, Array]]:
    """Each side with the rows that it is evaluated on."""
    return list(zip(sides, itertools.cycle([layout.rows, layout.rows[:, request.initial_periods :]])))


def _own_copy(data: pd.DataFrame) -> pd.DataFrame:
    """A frame that the caller's later edits do not reach. Where pandas copies on writing, that costs nothing."""
    on_write = int(pd.__version__.partition(".")[0]) >= 3 or pd.get_option("mode.copy_on_write") is True
    return data.copy(deep=not on_write)


def build(request: Request, data: pd.DataFrame, weights: Any, error_weights: Any = None) -> Design:
    announce("aligning the data with the weights")
    check_choice("missing", request.missing, ("raise", "drop"))
    sides = _sides(request)
    _check_frame(data)
    data, remarks = _own_copy(data), Remarks()
    columns = list(dict.fromkeys(name for side in sides for name in side.columns(data)))
    request = replace(
        request,
        keys=replace(
            request.keys,
            by_position=weights is None or is_bare_matrix(weights),
            absent_allowed=request.missing == "drop",
        ),
    )
    weights = None if weights is None else as_weights(weights)
    everyone = arrange(data, pd.RangeIndex(len(data)) if weights is None else ids_of(weights), request.keys, remarks)
    if everyone.periods is not None and len(everyone.periods) < request.fewest_periods:
        raise PanelError(
            f"This model needs at least {request.fewest_periods} periods, but {request.keys.time!r} has "
            f"{len(everyone.periods)}: {listing(everyone.periods)}. With fewer, the effects absorb all variation."
        )
    if error_weights is not None:
        error_weights = _in_order(error_weights, everyone, remarks)
    warn_of_no_data_codes(columns, data, remarks)
    kept, (outcome, regressors, *second), sides = _complete_units(request, sides, data, everyone)
    layout, dropped = everyone.keep(kept), everyone.ids.delete(kept)
    for message in (each for side in sides if side.learned for each in side.learned.warnings):
        remarks.warn(message, DataWarning)
    if len(dropped):
        remarks.note(f"Dropped {counted(len(dropped), 'unit')} with missing rows or values: {listing(dropped)}.")
    weights = _checked(weights, "weights", layout, kept, remarks)
    error_weights = _checked(error_weights, "error weights", layout, kept, remarks)
    if len(outcome) != 1:
        raise FormulaError(f"The outcome must be one numeric column, but it expands to {listing(outcome)}.")
    if request.absorbs_intercept:
        regressors.pop(INTERCEPT, None)
    durbin = durbin_names(request.durbin, regressors, sides[1], weights)
    if clash := [name for name in regressors if name in (*request.reserved, *durbin.values())]:
        raise FormulaError(f"{listing(clash)} is also the name of a coefficient of this model. Rename the column.")
    ((name, values),) = outcome.items()
    regressors = with_lags(regressors, durbin, weights)
    return Design(
        request,
        data,
        layout,
        weights,
        error_weights,
        name,
        values,
        regressors,
        sides,
        second,
        durbin,
        kept,
        dropped,
        remarks,
        case_weights_of(data, request.case_weights, layout),
    )


def _in_order(error_weights: Any, layout: Layout, remarks: Remarks) -> Weights:
    """A second weights matrix in the order of the first; a bare one follows the rows of the data."""
    bare, other = is_bare_matrix(error_weights), as_weights(error_weights)
    if bare and other.n != len(layout.ids):
        raise WeightsError(f"error_weights has {other.n:,} rows, but there are {len(layout.ids):,} units.")
    if bare:
        return reordered(other, np.argsort(np.argsort(layout.rows.max(axis=1))))
    hint = "Build both weights with the same ids=."
    return reordered(other, match(layout.ids, ids_of(other), ("the weights", "error_weights"), hint, remarks))


def _complete_units(
    request: Request, sides: tuple[Side, ...], data: pd.DataFrame, everyone: Layout
) -> tuple[Array, tuple[dict[str, Array], ...], tuple[Side, ...]]:
    """The units with a usable value in every cell, the variables on them, and the sides as learned there."""
    if request.missing == "raise":
        _check_balanced(everyone, ", or pass missing='drop' to keep only the units seen in every period")
    kept = np.flatnonzero((everyone.rows >= 0).all(axis=1))
    holes: list[Holes] = []
    while len(kept):
        layout = everyone.keep(kept)
        cells = _cells(request, sides, layout)
        holes = [each for side, rows in cells for each in raw_holes(side, data, rows)]
        holes += case_weight_holes(data, request.case_weights, layout.rows)
        if not holes:
            values, learned, computed = zip(*(evaluate(side, data, rows) for side, rows in cells), strict=True)
            if not (holes := list(itertools.chain(*computed))):
                return kept, values, learned
        if request.missing == "raise":
            fix = "Fill them in, or pass missing='drop' to leave those units out."
            raise MissingValueError(" ".join([*(each.describe(layout) for each in holes[:3]), fix]))
        kept = kept[~np.any([each.marked.any(axis=1) for each in holes], axis=0)]
    cause = f"{listing([each.name for each in holes])} in every period" if holes else "a row in every period"
    raise MissingValueError(f"No unit is left: none has {cause}. Remove that variable or the sparse periods.")


def _checked(weights: Weights | None, label: str, layout: Layout, kept: Array, remarks: Remarks) -> Weights | None:
    if weights is None:
        return None
    islands_before = None
    if len(kept) < weights.n:
        islands_before = int((np.diff(matrix_of(weights).indptr)[kept] == 0).sum())
        weights = restricted(weights, kept)
    check_weights(weights, layout.ids, remarks, label=label, islands_before=islands_before)
    return weights
