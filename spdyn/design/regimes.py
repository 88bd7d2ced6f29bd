"""Coefficients by group: each regressor is split into one column for each regime, which is zero outside it."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import CollinearityError, FormulaError, OptionError, check_flags, counted, listing, suggestion
from .._messages import Keyword, Message, Name, Omission, Setting
from ..estimators.core.leverage import lies_within
from ..estimators.core.rank import INTERCEPT
from ..linalg.sparse.types import Array
from .formulas.factors import check_columns
from .formulas.margins import Change, Margins
from .formulas.sides import Side
from .regressors import endogenous_names

_MOST_REGIMES = 200
"""Columns grow with the regimes, and a fit with their square. More is surely an id or a measured column."""
_FEWER_BY_REGIME = Message("Let fewer terms differ with ", Setting("regime_terms"), ", or merge some regimes.")

EFFECT_AXES = {"unit": (0,), "time": (1,), "twoway": (0, 1), "random": ()}


@dataclass(frozen=True)
class RegimeRequest:
    """``terms`` are those that differ, or None for all. ``axes`` of the cells have fixed effects along them."""

    column: Hashable
    terms: list[str] | None = None
    lag: bool = False
    variance: bool = False
    axes: tuple[int, ...] = ()


def regime_options(request: RegimeRequest | None) -> dict[str, Any]:
    """The model's keywords that make this request."""
    own = request or RegimeRequest(None)
    return {"regimes": own.column, "regime_terms": own.terms, "regime_lag": own.lag, "regime_variance": own.variance}


def regime_request(
    column: Any, terms: Any, lag: bool = False, variance: bool = False, axes: tuple[int, ...] = ()
) -> RegimeRequest | None:
    check_flags(regime_lag=lag, regime_variance=variance)
    if column is None:
        if terms is not None or lag or variance:
            raise OptionError(
                Name("regime_terms"),
                ", ",
                Name("regime_lag"),
                " and ",
                Name("regime_variance"),
                " need ",
                Setting("regimes"),
                ", the column of the groups.",
            )
        return None
    if not isinstance(column, Hashable) or isinstance(column, bool):
        raise OptionError(
            Name("regimes"), f" must name a column of the data, not be a {type(column).__name__}. Add it as one."
        )
    terms = [terms] if isinstance(terms, str) else terms
    if terms is not None and not (isinstance(terms, Sequence) and all(isinstance(term, str) for term in terms)):
        raise OptionError(Name("regime_terms"), f" must be a list of terms of the formula, not {terms!r}.")
    if terms is not None and not (terms or lag or variance):
        raise OptionError(
            "With ",
            Keyword("regime_terms", []),
            " nothing differs by regime. Name a term, or leave ",
            Omission("regimes"),
            " out.",
        )
    return RegimeRequest(column, None if terms is None else list(terms), bool(lag), bool(variance), axes)


def by_regime(name: str, level: object) -> str:
    return f"{name}[{level}]"


@dataclass(frozen=True)
class Regimes:
    """``codes`` holds each fitted cell's position in ``levels``; ``parts``, each split regressor's names by regime."""

    levels: pd.Index
    codes: Array
    parts: dict[str, list[str]]

    @property
    def intercepts(self) -> list[str]:
        return self.parts.get(INTERCEPT, [])

    @property
    def owners(self) -> dict[str, tuple[str, int]]:
        """The regressor and the regime behind each split column."""
        return {part: (name, at) for name, parts in self.parts.items() for at, part in enumerate(parts)}

    def split(self, change: Change, last_period: bool = False) -> Change:
        """A change in the formula's regressors, as one in the split columns."""
        return _split(change, self.parts, self.codes[:, -1] if last_period else self.codes)


def _split(columns: Mapping[str, Any], parts: dict[str, list[str]], codes: Array) -> dict[str, Any]:
    split: dict[str, Any] = {}
    for name, column in columns.items():
        if name in parts:
            split |= {part: np.where(codes == at, column, 0.0) for at, part in enumerate(parts[name])}
        else:
            split[name] = column
    return split


class RegimeSide(Side):
    """The ``plain`` regressors of a formula, split. It learns the ``levels`` from the fitted rows."""

    def __init__(self, plain: Side, request: RegimeRequest, levels: pd.Index | None = None) -> None:
        super().__init__(plain.terms, plain.learned)
        self.plain = plain
        self.request = request
        self.levels = levels

    def columns(self, frame: pd.DataFrame) -> list[str]:
        name: Any = self.request.column
        if name not in frame.columns:
            raise OptionError(
                Keyword("regimes", name), f" is not a column of the data. {suggestion(name, frame.columns)}"
            )
        if frame[name].ndim > 1:
            raise OptionError(Keyword("regimes", name), " names several columns. Rename all but one.")
        return list(dict.fromkeys([*self.plain.columns(frame), name]))

    @property
    def parts(self) -> dict[str, list[str]]:
        assert self.levels is not None
        names = [name for members in self.plain.term_columns.values() for name in members]
        if self.request.terms is not None:
            chosen = {name for term in self.request.terms for name in self.plain.named(term)}
            names = [name for name in names if name in chosen]
        return {name: [by_regime(name, level) for level in self.levels] for name in names}

    def named(self, wanted: str) -> list[str]:
        parts = self.parts
        if any(wanted in by_level for by_level in parts.values()):
            return [wanted]
        return [part for name in self.plain.named(wanted) for part in parts.get(name, [name])]

    def codes(self, frame: pd.DataFrame, rows: Array) -> Array:
        assert self.levels is not None
        found, values = pd.factorize(frame[self.request.column].take(rows.ravel()), use_na_sentinel=False)
        known = self.levels.get_indexer(pd.Index(values.to_numpy()))
        if (known < 0).any():
            raise FormulaError(
                f"The fit has no coefficients for {listing(values[known < 0])} in {self.request.column!r}. "
                f"Its regimes are {listing(self.levels)}."
            )
        return known[found].reshape(rows.shape)

    def evaluate(self, frame: pd.DataFrame, rows: Array, most: float = math.inf) -> tuple[dict[str, Array], Side]:
        values, plain = self.plain.evaluate(frame, rows, most)
        levels = _levels(frame[self.request.column].take(rows)) if self.levels is None else self.levels
        side = RegimeSide(plain, self.request, levels)
        parts = side.parts
        if self.levels is None:
            count = len(values) + len(parts) * (len(levels) - 1)
            check_columns(count, len(rows), f"{len(levels)} regimes", _FEWER_BY_REGIME, most)
        names = [part for name in values for part in parts.get(name, [name])]
        if len(set(names)) < len(names):
            twice = pd.Index(names)[pd.Index(names).duplicated()]
            raise FormulaError(f"Two coefficients would be named {listing(twice)}. Rename the column or the regime.")
        return _split(values, parts, side.codes(frame, rows)), side


def _levels(column: pd.Series) -> pd.Index:
    found = column.drop_duplicates()
    # Objects of several types cannot be compared, but their spellings can.
    found = found.sort_values(key=lambda values: values.astype(str)) if found.dtype == object else found.sort_values()
    levels = pd.Index(found.to_numpy(), name=column.name)
    if not 1 < len(levels) <= _MOST_REGIMES:
        raise OptionError(
            Keyword("regimes", column.name),
            f" has {counted(len(levels), 'value')}, and regimes need from 2 to {_MOST_REGIMES}. Name a column of a "
            "few groups. For an intercept for each of many, use ",
            Setting("absorb"),
            ".",
        )
    # A GIS stores whole numbers as floats, and so does pandas beside a gap.
    whole = levels.dtype.kind == "f" and (levels % 1 == 0).all() and np.abs(levels).max() < 2**53
    return levels.astype("int64") if whole else levels


def regimes_of(side: Side, data: pd.DataFrame, rows: Array) -> Regimes:
    assert isinstance(side, RegimeSide)
    assert side.levels is not None
    return Regimes(side.levels, side.codes(data, rows), side.parts)


def absorbed_intercepts(
    regimes: Regimes, axes: Iterable[int], groups: Iterable[Array], used: Array | None
) -> list[str]:
    """Beside fixed effects, the first regime's; and all, where each level of some effect lies in one regime."""
    cells = ... if used is None else used
    codes = regimes.codes[cells]
    panel_effects = [np.indices(regimes.codes.shape)[axis] for axis in axes]
    for effect in (*panel_effects, *groups):
        if lies_within(effect[cells], codes):
            return regimes.intercepts
    return regimes.intercepts[:1]


def check_sizes(regimes: Regimes, request: RegimeRequest, regressors: dict[str, Array], used: Array | None) -> None:
    """Name the regime that cannot have its own coefficients, which a check of the rank could not."""
    owners = {part: owner for part, owner in regimes.owners.items() if part in regressors}
    for at, level in enumerate(regimes.levels):
        inside = regimes.codes == at if used is None else (regimes.codes == at) & used
        own = {name: regressors[part] for part, (name, regime) in owners.items() if regime == at}
        rows = int(inside.sum())
        needed = len(own) + request.lag + 2 * request.variance
        if rows <= needed:
            raise CollinearityError(
                f"The regime {str(level)!r} has {counted(rows, 'row')}, and needs more than {needed} for what it is "
                "to have of its own. Merge it with another, or let fewer terms differ with ",
                Setting("regime_terms"),
                ".",
            )
        within = {name: column[inside] for name, column in own.items() if name != INTERCEPT}
        # Without the regime's own intercept, a constant other than zero can serve as one.
        flat = [name for name, values in within.items() if not np.ptp(values) and (INTERCEPT in own or not values[0])]
        if flat:
            raise CollinearityError(
                f"No variation in {listing(flat)} within the regime {str(level)!r}, so it has no coefficient there. "
                "Remove it, or keep it common to all regimes by listing only the other terms in ",
                Setting("regime_terms"),
                ".",
            )


def split_instruments(
    regimes: Regimes, sides: tuple[Side, ...], data: pd.DataFrame, durbin: dict[str, str], outside: dict[str, Array]
) -> tuple[tuple[str, ...], dict[str, Array]]:
    """The endogenous regressors, and the ``outside`` instruments with a column for each regime."""
    outcome, regressors, *others = sides
    assert isinstance(regressors, RegimeSide)
    plain = endogenous_names((outcome, regressors.plain, *others), data, {}, outside)
    names = [part for name in plain for part in regimes.parts.get(name, [name])]
    own = {INTERCEPT, *(name for members in regressors.term_columns.values() for name in members)}
    parts = {name: [by_regime(name, level) for level in regimes.levels] for name in outside if name not in own}
    count = len(parts) * len(regimes.levels)
    check_columns(count, regimes.codes.size, "instruments for each regime", "Use fewer instruments or regimes.")
    split = _split({name: outside[name] for name in parts}, parts, regimes.codes)
    return (*names, *(durbin[name] for name in names if name in durbin)), split


class RegimeMargins(Margins):
    """A change in a unit's variable acts through the coefficients of that unit's regime."""

    def __init__(self, side: Side, data: pd.DataFrame, rows: Array, regimes: Regimes) -> None:
        super().__init__(side.plain if isinstance(side, RegimeSide) else side, data, rows)
        self._regimes = regimes

    def changes_of(self, name: str) -> Iterator[tuple[str, Change]]:
        return ((label, self._regimes.split(change)) for label, change in super().changes_of(name))

    def raised(self, label: str, amounts: Array) -> dict[str, Array] | None:
        change = super().raised(label, amounts)
        return None if change is None else self._regimes.split(change, last_period=True)
