"""From a formula, a frame and weights to aligned arrays."""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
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
from ..weights.interface import ids_of, matrix_of, reordered, restricted, stored_links
from .absorbed import absorbed_holes, check_absorbed, levels_of
from .case_weights import case_weight_holes, case_weights_of
from .connectivity import check_weights
from .durbin import Durbin, durbin_names, with_lags
from .formulas.sides import Side, parse
from .formulas.variables import Holes, evaluate, raw_holes, warn_of_no_data_codes
from .gaps import choice_of_meanings, evaluate_with_gaps, warn_of_returns, with_stand_ins
from .instruments import endogenous_names, instrument_sides
from .layout import Layout, RowKeys, arrange
from .new_data import WHY_ALL_UNITS, explain_other_units
from .regimes import RegimeRequest, Regimes, RegimeSide, absorbed_intercepts, check_sizes, regimes_of, split_instruments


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
    absorb: tuple[Hashable, ...] = ()
    gaps: tuple[str, ...] = ()
    """The meanings of ``missing`` that the model has, besides "raise" and "drop"."""
    regimes: RegimeRequest | None = None
    instruments: str | None = None
    """Endogenous regressors ~ outside instruments. It takes the place of the second formula."""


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
    groups: dict[str, Array] = field(default_factory=dict)
    """For each absorbed variable, the position of each cell's level in ``levels``."""
    levels: dict[str, pd.Index] = field(default_factory=dict)
    no_outcome: Array | None = None
    no_regressors: Array | None = None
    """The cells where the arrays hold stand-ins, in all periods and in the fitted ones; None if there are no gaps."""
    lost_share: float = 0.0
    """The average share of a unit's weights that went to dropped units."""
    regimes: Regimes | None = None

    @property
    def intercepts(self) -> list[str]:
        """The names that an intercept can have: the one, or those of the regimes."""
        return [INTERCEPT, *(() if self.regimes is None else self.regimes.intercepts)]

    endogenous: tuple[str, ...] = ()
    """The regressors that need instruments."""

    @property
    def unknown(self) -> Array | None:
        """The fitted cells that lack a value, if any do; in a dynamic panel the lagged outcome is one."""
        if self.no_outcome is None or self.no_regressors is None:
            return None
        if self.request.initial_periods:
            return self.no_outcome[:, 1:] | self.no_outcome[:, :-1] | self.no_regressors
        return self.no_outcome | self.no_regressors

    @property
    def regressor_rows(self) -> Array:
        """The row behind each fitted cell's regressors."""
        return with_stand_ins(self.layout.rows[:, self.request.initial_periods :], self.no_regressors)

    def by_row(self, values: Array, name: str, hidden: Array | None) -> pd.Series:
        """On the caller's index, with NaN in the ``hidden`` cells."""
        return self.layout.spread(values if hidden is None else np.where(hidden, np.nan, values), name)

    @cached_property
    def learned(self) -> tuple[Side, ...]:
        """``sides``, learned again from the fitted rows if they came without their levels and statistics."""
        if all(side.learned is not None for side in self.sides):
            return self.sides
        cells = _cells(self.request, _sides(self.request), self.layout)
        known = [... if each is None else ~each for each in (self.no_outcome, self.no_regressors, None, None)]
        found = (evaluate(side, self.data, rows[at]) for (side, rows), at in zip(cells, known, strict=False))
        values, sides, _ = zip(*found, strict=True)
        for name in (each for each in self.regressors if each not in self.durbin.values()):
            if name not in values[1] or not np.allclose(values[1][name], self.regressors[name][known[1]], atol=0):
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
        may_be_absent = self.request.missing == "absent"
        keys = replace(keys, by_position=False, absent_allowed=may_be_absent)
        try:
            layout = arrange(data, self.layout.ids, keys, Remarks(), self.dropped if len(self.dropped) else None)
        except IdError:
            explain_other_units(data, keys, self.layout.ids, self.dropped)
            raise
        if not may_be_absent:
            _check_balanced(layout, "Add the rows.")
        return layout

    def regressors_of(
        self, data: pd.DataFrame, layout: Layout, first_period: int = 0, lag: Any = None
    ) -> dict[str, Array]:
        """The fitted regressors, with the fitted levels and centres, on new data. ``lag`` replaces W."""
        rows = layout.rows[:, first_period:]
        values = complete(self.learned[1], data, layout, with_stand_ins(rows, rows < 0))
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
            f"{layout.cells(absent)}. {fix}"
        )


def _sides(request: Request) -> tuple[Side, ...]:
    left, right = parse(request.formula)
    right = right if request.regimes is None else RegimeSide(right, request.regimes)
    if request.instruments is not None:
        return (left, right, *instrument_sides(request.instruments))
    return (left, right, *(parse(request.second_formula, several=True) if request.second_formula else ()))


def _cells(request: Request, sides: tuple[Side, ...], layout: Layout) -> list[tuple[Side, Array]]:
    """Each side with the rows that it is evaluated on."""
    return list(zip(sides, itertools.cycle([layout.rows, layout.rows[:, request.initial_periods :]])))


def _own_copy(data: pd.DataFrame) -> pd.DataFrame:
    """A frame that the caller's later edits do not reach. Where pandas copies on writing, that costs nothing."""
    on_write = int(pd.__version__.partition(".")[0]) >= 3 or pd.get_option("mode.copy_on_write") is True
    return data.copy(deep=not on_write)


def build(request: Request, data: pd.DataFrame, weights: Any, error_weights: Any = None) -> Design:
    announce("aligning the data with the weights")
    check_choice("missing", request.missing, ("raise", "drop", *request.gaps))
    sides = _sides(request)
    _check_frame(data)
    data, remarks = _own_copy(data), Remarks()
    columns = list(dict.fromkeys(name for side in sides for name in side.columns(data)))
    request = replace(
        request,
        keys=replace(
            request.keys,
            by_position=weights is None or is_bare_matrix(weights),
            absent_allowed=request.missing != "raise",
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
    check_absorbed(data, request.absorb)
    unknown: tuple[Array, Array] | tuple[None, None] = None, None
    if request.missing in request.gaps:
        kept, (outcome, regressors, *second), sides, unknown = _with_gaps(request, sides, data, everyone)
    else:
        kept, (outcome, regressors, *second), sides = _complete_units(request, sides, data, everyone)
    layout, dropped = everyone.keep(kept), everyone.ids.delete(kept)
    for message in (each for side in sides if side.learned for each in side.learned.warnings):
        remarks.warn(message, DataWarning)
    if len(dropped):
        remarks.note(f"Dropped {counted(len(dropped), 'unit')} with missing rows or values: {listing(dropped)}.")
    lost_share = _lost_share(weights, kept) if request.missing == "drop" else 0.0
    weights = _checked(weights, "weights", layout, kept, remarks)
    error_weights = _checked(error_weights, "error weights", layout, kept, remarks)
    if len(outcome) != 1:
        raise FormulaError(f"The outcome must be one numeric column, but it expands to {listing(outcome)}.")
    if request.absorbs_intercept or request.absorb:
        regressors.pop(INTERCEPT, None)
    regimes = _settled_regimes(request, sides[1], data, layout, regressors, unknown)
    durbin = durbin_names(request.durbin, regressors, sides[1], weights, regimes.intercepts if regimes else ())
    if clash := [name for name in regressors if name in (*request.reserved, *durbin.values())]:
        raise FormulaError(f"{listing(clash)} is also the name of a coefficient of this model. Rename the column.")
    ((name, values),) = outcome.items()
    regressors = with_lags(regressors, durbin, weights)
    design = Design(
        request, data, layout, weights, error_weights, name, values, regressors, sides, second, durbin, kept, dropped,
        remarks, no_outcome=unknown[0], no_regressors=unknown[1], lost_share=lost_share, regimes=regimes,
    )  # fmt: skip
    if request.instruments is not None and regimes is not None:
        endogenous, outside = split_instruments(regimes, sides, data, durbin, second[1])
        design = replace(design, endogenous=endogenous, second=[second[0], outside])
    elif request.instruments is not None:
        design = replace(design, endogenous=endogenous_names(sides, data, durbin, second[1]))
    if design.no_outcome is not None and request.missing == "absent":
        warn_of_returns(design.no_outcome, layout, remarks)
    used = None if design.unknown is None else ~design.unknown
    groups, levels = levels_of(data, request.absorb, design.regressor_rows, used, remarks)
    case_weights = case_weights_of(data, request.case_weights, layout, design.no_regressors)
    return replace(design, case_weights=case_weights, groups=groups, levels=levels)


def _settled_regimes(
    request: Request, side: Side, data: pd.DataFrame, layout: Layout, regressors: dict[str, Array], unknown: Any
) -> Regimes | None:
    """Any intercepts that the fixed effects absorb are taken out of ``regressors``."""
    rows = with_stand_ins(layout.rows[:, request.initial_periods :], unknown[1])
    if request.regimes is None or (regimes := regimes_of(side, data, rows)) is None:
        return None
    used = None if unknown[0] is None else ~(unknown[0][:, request.initial_periods :] | unknown[1])
    if request.absorbs_intercept or request.absorb:
        groups = [pd.factorize(data[name])[0][rows] for name in request.absorb]
        for name in absorbed_intercepts(regimes, request.regimes.axes, groups, used):
            del regressors[name]
    check_sizes(regimes, request.regimes, regressors, used)
    return regimes


def _with_gaps(
    request: Request, sides: tuple[Side, ...], data: pd.DataFrame, everyone: Layout
) -> tuple[Array, tuple[dict[str, Array], ...], tuple[Side, ...], tuple[Array, Array] | tuple[None, None]]:
    """As :func:`_complete_units`, and the cells without an outcome and without regressors, if there are any."""
    if len(sides) > 2:
        second = "endogenous weights" if request.instruments is None else "instruments"
        raise OptionError(f"missing={request.missing!r} does not go with {second}. Use missing='drop'.")
    case_weight_holes(data, request.case_weights, everyone.rows[:0])
    needed = [*request.absorb, *([] if request.case_weights is None else [request.case_weights])]
    kept, first = np.arange(len(everyone.ids)), request.initial_periods
    while True:
        rows = everyone.rows[kept]
        outcome, left, no_outcome = evaluate_with_gaps(sides[0], data, rows)
        regressors, right, no_regressors = evaluate_with_gaps(sides[1], data, rows[:, first:], needed)
        if request.missing == "unobserved":
            break
        # A cell that lacks any value is absent, and a unit that always is has no place on the map.
        no_outcome[:, first:] |= no_regressors
        if not (never := no_outcome.all(axis=1)).any():
            regressors, right, no_regressors = evaluate_with_gaps(
                sides[1], data, np.where(no_outcome, -1, rows)[:, first:]
            )
            break
        kept = kept[~never]
    if (no_outcome[:, first:] | no_regressors).all():
        raise MissingValueError("No row has both the outcome and the regressors. Remove the sparsest variable.")
    unknown = (no_outcome, no_regressors) if no_outcome.any() or no_regressors.any() else (None, None)
    return kept, (outcome, regressors), (left, right), unknown


def _lost_share(weights: Weights | None, kept: Array) -> float:
    if weights is None or len(kept) == weights.n:
        return 0.0
    links, dropped = abs(stored_links(weights)), np.ones(weights.n)
    dropped[kept] = 0
    return float(np.mean((links @ dropped)[kept] / np.maximum(links.sum(axis=1)[kept], 1e-300)))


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
        _check_balanced(everyone, choice_of_meanings(request.gaps))
    kept = np.flatnonzero((everyone.rows >= 0).all(axis=1))
    holes: list[Holes] = []
    while len(kept):
        layout = everyone.keep(kept)
        cells = _cells(request, sides, layout)
        holes = [each for side, rows in cells for each in raw_holes(side, data, rows)]
        holes += case_weight_holes(data, request.case_weights, layout.rows)
        holes += absorbed_holes(data, request.absorb, layout.rows)
        if not holes:
            values, learned, computed = zip(*(evaluate(side, data, rows) for side, rows in cells), strict=True)
            if not (holes := list(itertools.chain(*computed))):
                return kept, values, learned
        if request.missing == "raise":
            raise MissingValueError(
                " ".join([*(each.describe(layout) for each in holes[:3]), choice_of_meanings(request.gaps)])
            )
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
