"""What a model asks of its data, and the aligned arrays that it gets. ``intake.py`` leads from one to the other."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import FormulaError, IdError, MissingValueError, OptionError, PanelError, Remarks, WeightsError, counted
from ..estimators.core.rank import INTERCEPT
from ..linalg.sparse.types import Array
from ..weights import Weights
from .formulas.sides import Side, evaluate_side, parse
from .gaps import evaluate_complete, with_stand_ins
from .layout import Layout, RowKeys, lay_out
from .new_data import WHY_ALL_UNITS, explain_other_units
from .regimes import RegimeRequest, Regimes, RegimeSide
from .regressors import Durbin, instrument_sides, with_lags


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

    @property
    def has_fixed_effects(self) -> bool:
        """The panel's own or absorbed ones, which take the place of the intercept."""
        return self.absorbs_intercept or bool(self.absorb)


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
    endogenous: tuple[str, ...] = ()
    """The regressors that need instruments."""

    @property
    def intercepts(self) -> list[str]:
        """The names that an intercept can have: the one, or those of the regimes."""
        return [INTERCEPT] if self.regimes is None else [INTERCEPT, *self.regimes.intercepts]

    @property
    def formula_regressors(self) -> list[str]:
        """The names of the regressors that are no Durbin terms."""
        lags = set(self.durbin.values())
        return [name for name in self.regressors if name not in lags]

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
        return self.learned_again()

    def learned_again(self, spare_columns: float = math.inf) -> tuple[Side, ...]:
        """A side that would make more columns than are stored, and ``spare_columns`` more, is refused at once."""
        wanted = rows_by_side(self.request, sides_of(self.request), self.layout)
        # A second formula has no gaps.
        known = [... if gaps is None else ~gaps for gaps in (self.no_outcome, self.no_regressors, None, None)]
        stored_columns = len(self.regressors) + sum(map(len, self.second)) + len(self.intercepts)
        evaluations = [
            evaluate_side(side, self.data, rows[cells], stored_columns + spare_columns)
            for (side, rows), cells in zip(wanted, known, strict=False)
        ]
        columns, sides, _ = zip(*evaluations, strict=True)
        again = columns[1]
        for name in self.formula_regressors:
            if name not in again or not np.allclose(again[name], self.regressors[name][known[1]], atol=0):
                raise FormulaError(f"The stored data no longer give the fitted values of {name}. Fit the model again.")
        return sides

    def layout_of(self, data: pd.DataFrame) -> Layout:
        """New data for the same units."""
        check_frame(data)
        keys = self.request.keys
        if keys.by_position and keys.unit is None:
            if len(data) != len(self.layout.index):
                raise WeightsError(
                    f"The weights matrix is for {len(self.layout.index):,} rows, not {len(data):,}. ", WHY_ALL_UNITS
                )
            return replace(self.layout, index=data.index)
        may_be_absent = self.request.missing == "absent"
        keys = replace(keys, by_position=False, absent_allowed=may_be_absent)
        ignored = self.dropped if len(self.dropped) else None
        try:
            layout = lay_out(data, self.layout.ids, keys, Remarks(), ignored, self.layout.periods)
        except IdError:
            explain_other_units(data, keys, self.layout.ids, self.dropped)
            raise
        if not may_be_absent:
            check_balanced(layout, "Add the rows.")
        return layout

    def regressors_of(
        self, data: pd.DataFrame, layout: Layout, first_period: int = 0, lag: Any = None
    ) -> dict[str, Array]:
        """The fitted regressors, with the fitted levels and centres, on new data. ``lag`` replaces W."""
        rows = layout.rows[:, first_period:]
        values = complete(self.learned[1], data, layout, with_stand_ins(rows, rows < 0))
        regressors = {name: values[name] for name in self.regressors if name in values}
        return with_lags(regressors, self.durbin, self.weights, lag)


def complete(side: Side, data: pd.DataFrame, layout: Layout, rows: Array) -> dict[str, Array]:
    """A side of the formula on cells that must all have values."""
    columns, _, holes = evaluate_complete([(side, rows)], data)
    if holes:
        raise MissingValueError(" ".join([*(hole.describe(layout) for hole in holes[:3]), "Fill them in."]))
    return columns[0]


def check_frame(data: Any) -> None:
    if not isinstance(data, pd.DataFrame):
        raise OptionError(f"data must be a pandas DataFrame or a GeoDataFrame, not a {type(data).__name__}.")
    if data.empty:
        raise MissingValueError("The data have no rows. Check the file, or the filter that made them.")


def check_balanced(layout: Layout, fix: str) -> None:
    absent = layout.rows < 0
    if absent.any():
        raise PanelError(
            f"The panel is unbalanced: no row for {counted(int(absent.sum()), '(unit, period) cell')}, "
            f"{layout.cells(absent)}. ",
            fix,
        )


def sides_of(request: Request) -> tuple[Side, ...]:
    """Left and right of the formula, and then of the instruments or the second formula. None has learned anything."""
    left, right = parse(request.formula)
    if request.regimes is not None:
        right = RegimeSide(right, request.regimes)
    if request.instruments is not None:
        return (left, right, *instrument_sides(request.instruments))
    if request.second_formula:
        return (left, right, *parse(request.second_formula, several=True))
    return left, right


def rows_by_side(request: Request, sides: tuple[Side, ...], layout: Layout) -> list[tuple[Side, Array]]:
    """Each side with the rows that it is evaluated on: all periods on the left, and the fitted ones on the right."""
    fitted_rows = layout.rows[:, request.initial_periods :]
    return list(zip(sides, itertools.cycle([layout.rows, fitted_rows])))
