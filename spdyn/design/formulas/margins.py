"""How the regressors change when one column of the data does: slopes for a quantity, contrasts for a category."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InferenceWarning, OptionError, SizeError, warn
from ...linalg.sparse.types import Array
from .factors import distinct, factors_of, is_categorical, unwrapped, with_values
from .sides import Side, spelling_free

Change = dict[str, Any]
"""Regressor → its change: one number, or one for each unit and period."""

_FIRST_STEP = 1e-3
"""Of a variable's standard deviation. The step shrinks from there, until it is lost in rounding."""
_SHRINKAGE = 16
_MOST_STEPS = 12
_MOST_CONTRAST_WORK = 5_000_000_000
"""Levels times columns times rows, since the terms of an interacted category are evaluated again for each level."""


class Margins:
    """The regressors' ``side`` on the fitted ``rows`` of ``data``, an n × T array of positions.

    A factor that only jumps, such as ``C(x > 3)``, has no slope. It counts as a variable of its own.
    """

    def __init__(self, side: Side, data: pd.DataFrame, rows: Array) -> None:
        assert side.learned is not None
        self._side = side
        self._learned = side.learned
        self._data = data
        self._rows = rows
        self._uses = {factor: side.columns_of(factor, data.columns) for factor in side.factors}
        self._terms: dict[str, list[Any]] = {}
        for term in side.terms.formula:
            for name in self._variables_of([term]):
                self._terms.setdefault(name, []).append(term)

    def _variables_of(self, terms: list[Any]) -> list[str]:
        return list(dict.fromkeys(name for factor in factors_of(terms) for name in self._uses[factor]))

    @cached_property
    def _columns(self) -> dict[str, pd.Series]:
        return self._side.inputs(self._data, self._rows.ravel())

    def _values(self, factors: list[str], changed: dict[str, pd.Series] | None = None) -> dict[str, Any]:
        return self._side.values(factors, self._columns | (changed or {}), self._rows.size, probing=True)

    def _shaped(self, change: Mapping[str, Array]) -> Change:
        return {name: column.reshape(self._rows.shape) for name, column in change.items() if column.any()}

    def entangled(self) -> list[str]:
        """The variables with a term that cannot change while the others stay as they are.

        A shared deflator is none: in ``log(price/cpi) + log(income/cpi)`` each term has a variable to itself.
        """
        found = []
        columns = self._side.term_columns
        for name, terms in self._terms.items():
            free = all(term.degree == 1 and self._has_own_variable(term) for term in terms)
            curve = any(len(columns[term]) > 1 and not self._makes_dummies(term) for term in terms)
            if curve or (len(terms) > 1 and not free):
                found.append(name)
        return found

    def _has_own_variable(self, term: Any) -> bool:
        return any(len(self._terms[name]) == 1 for name in self._variables_of([term]))

    def _makes_dummies(self, term: Any) -> bool:
        return any(self._side.coding(factor) for factor in factors_of([term]))

    def changes(self) -> Iterator[tuple[str, Change]]:
        """Every row of a table by variable."""
        seen = set()
        for name in self._terms:
            for label, change in self.changes_of(name):
                if label not in seen:
                    seen.add(label)
                    yield label, change

    def change(self, label: str) -> Change | None:
        """The row of that name, if there is one."""
        wanted = spelling_free(label)
        for name in sorted(self._terms, key=lambda variable: variable != label):
            owners = map(spelling_free, (name, *self._factors_with(name)))
            if any(wanted == owner or wanted.startswith(owner + "[T.") for owner in owners):
                for found, change in self.changes_of(name):
                    if spelling_free(found) == wanted:
                        return change
        return None

    def raised(self, label: str, amounts: Array) -> dict[str, Array] | None:
        """The whole change in the last period when a quantity rises by ``amounts``; None if ``label`` is not one."""
        name = str(label).strip("`")
        if name not in self._terms or name in self._learned.levels:
            return None
        if self._is_linear(name):
            return {name: amounts}
        bound = [factor for factor in self._factors_with(name) if factor in self._learned.whole_column]
        if bound:
            raise OptionError(f"{bound[0]} depends on all rows together, so {name!r} cannot rise in some alone.")
        terms = self._terms[name]
        rows = self._rows
        rise = np.zeros(rows.shape)
        rise[:, -1] = amounts
        values = self._values(factors_of(terms))
        columns = self._columns | {name: self._columns[name] + rise.ravel()}
        moved = self._side.values(self._factors_with(name), columns, rows.size)
        before = self._side.matrix(values, rows.size, terms)
        after = self._side.matrix(values | moved, rows.size, terms)
        change = {column: (after[column] - before[column]).reshape(rows.shape)[:, -1] for column in before}
        undefined = [column for column in change if not np.isfinite(change[column]).all()]
        if undefined:
            raise OptionError(f"The shock takes {name!r} to where {undefined[0]} has no value. Use another size.")
        return change

    def _factors_with(self, name: str) -> list[str]:
        return [factor for factor in factors_of(self._terms[name]) if name in self._uses[factor]]

    def _is_linear(self, name: str) -> bool:
        return [[factor.expr for factor in term.factors] for term in self._terms[name]] == [[name]]

    def changes_of(self, name: str) -> Iterator[tuple[str, Change]]:
        """The rows that one column of the data gives."""
        factors = self._factors_with(name)
        if any(factor in self._learned.whole_column for factor in factors):
            yield name, self._unknown(name, "it enters a term that depends on all rows together")
        elif name in self._learned.levels:
            yield from self._contrasts_of_column(name)
        elif self._is_linear(name):
            yield name, {name: 1.0}
        else:
            values = self._values(factors_of(self._terms[name]))
            steps = [factor for factor in factors if is_categorical(values[factor]) or _is_boolean(values[factor])]
            smooth = [factor for factor in factors if factor not in steps]
            slopes = self._slopes(name, smooth, values) if smooth else {}
            if slopes:
                yield name, slopes
            else:
                steps = factors
            for factor in steps:
                yield from self._contrasts_of_factor(factor)

    def _unknown(self, name: str, cause: str) -> Change:
        warn(f"{name!r} has no marginal effect, because {cause}. Read its impacts by term.", InferenceWarning)
        return {self._side.term_columns[self._terms[name][0]][0]: np.nan}

    def _slopes(self, name: str, factors: list[str], values: dict[str, Any]) -> Change:
        def matrix(column: Array) -> dict[str, Array]:
            moved = self._values(factors, {name: pd.Series(column, copy=False)})
            return self._side.matrix(values | moved, len(column), self._terms[name])

        slopes = _derivatives(matrix, self._columns[name].to_numpy(float))
        broken = [column for column, slope in slopes.items() if np.isnan(slope).any()]
        if broken:
            return self._unknown(name, f"{broken[0]} has no finite slope in some rows")
        return self._shaped(slopes)

    def _contrasts_of_column(self, name: str) -> Iterator[tuple[str, Change]]:
        levels = self._learned.levels[name]
        if levels.dtype == bool:
            levels = pd.Series([False, True])
        factors = self._factors_with(name)
        coding = next((self._side.coding(factor) for factor in factors if self._side.category_of(factor) == name), {})

        def values_at(column: pd.Series) -> dict[str, Any]:
            return self._side.values(factors, self._columns | {name: column}, len(column), probing=True)

        alone = self._variables_of(self._terms[name]) == [name]
        return self._contrasts(name, levels, coding, self._terms[name], values_at, alone)

    def _contrasts_of_factor(self, factor: str) -> Iterator[tuple[str, Change]]:
        terms = [term for term in self._side.terms.formula if factor in factors_of([term])]
        value = self._values([factor])[factor]
        coding = self._side.coding(factor)
        if np.ndim(unwrapped(value)) != 1:
            return iter([(name, {name: 1.0}) for term in terms for name in self._side.term_columns[term]])
        # A count of conditions enters linearly, so its contrast between 0 and 1 is that of any rise by one.
        levels = distinct(pd.Series(unwrapped(value))) if coding else pd.Series([False, True])
        alone = factors_of(terms) == [factor]

        def values_at(column: pd.Series) -> dict[str, Any]:
            return {factor: with_values(value, column)}

        return self._contrasts(factor, levels, coding, terms, values_at, alone)

    def _contrasts(
        self,
        name: str,
        levels: pd.Series,
        coding: dict[str, Any],
        terms: list[Any],
        values_at: Callable[[pd.Series], dict[str, Any]],
        alone: bool,
    ) -> Iterator[tuple[str, Change]]:
        """Each level against the reference. With nothing else in its ``terms``, one row for each level will do."""
        base = _reference(list(levels), coding)
        size = self._rows.size
        labels = [f"{name}[T.{level}]" if coding or levels.dtype != bool else name for level in levels]
        others = [at for at in range(len(levels)) if at != base]
        if alone:
            matrix = self._side.matrix(values_at(levels), len(levels), terms)
            names = list(matrix)
            table = np.column_stack(list(matrix.values()))
            for at in others:
                gap = table[at] - table[base]
                yield labels[at], {names[column]: gap[column] for column in np.flatnonzero(gap)}
            return
        widths = self._side.term_columns
        if len(levels) * sum(len(widths[term]) for term in terms) * max(size, 10_000) > _MOST_CONTRAST_WORK:
            raise SizeError(
                f"{name!r} has {len(levels):,} levels and interacts with other variables. Levels times columns times "
                f"rows can be at most {_MOST_CONTRAST_WORK:,} for impacts by variable. Read them by term."
            )
        values = self._values(factors_of(terms))

        def matrix_at(at: int) -> dict[str, Array]:
            everywhere = levels.iloc[np.full(size, at)].reset_index(drop=True)
            return self._side.matrix(values | values_at(everywhere), size, terms)

        reference = matrix_at(base)
        for at in others:
            yield labels[at], self._shaped(_difference(matrix_at(at), reference))


def _difference(matrix: dict[str, Array], reference: dict[str, Array]) -> dict[str, Array]:
    return {name: column - reference[name] for name, column in matrix.items()}


def _is_boolean(value: Any) -> bool:
    return isinstance(value, pd.Series) and value.dtype == bool


def _reference(levels: list[Any], coding: dict[str, Any]) -> int:
    """The position of the level that the dummies leave out, or else of the first."""
    named = getattr(getattr(coding.get("contrasts"), "contrasts", None), "base", None)
    return next((levels.index(level) for level in (named, *coding.get("categories", ())) if level in levels), 0)


def _derivatives(matrix: Callable[[Array], dict[str, Array]], x: Array) -> dict[str, Array]:
    """The slope of each column in each row, or NaN where there is none.

    No one step suits both the log of a tiny value and a spline of a large one, so steps shrink until two in a row
    agree. At a jump, or at the end of a function's range, the slope is that of one side.
    """
    spread = float(x.std()) or max(abs(x[0]), 1.0)
    at_x = matrix(x)
    slopes = {name: np.full(len(x), np.nan) for name in at_x}
    for down, up in ((1, 1), (0, 1), (1, 0)):
        earlier: dict[str, Array] = {}
        for step in _FIRST_STEP * spread / float(_SHRINKAGE) ** np.arange(_MOST_STEPS):
            low = x - down * step
            high = x + up * step
            below = matrix(low) if down else at_x
            above = matrix(high) if up else at_x
            for name, slope in slopes.items():
                with np.errstate(all="ignore"):
                    estimate = (above[name] - below[name]) / (high - low)
                    gap = estimate - earlier.get(name, np.nan)
                size = np.abs(at_x[name]) + at_x[name].std()
                tolerance = 1e-3 * np.abs(estimate) + 1e-7 * at_x[name].std() / spread + 2e-15 * size / step
                settled = np.isnan(slope) & np.isfinite(gap) & (np.abs(gap) <= tolerance)
                # Richardson's extrapolation: the error goes with the step, or for two sides with its square.
                slope[settled] = estimate[settled] + gap[settled] / (_SHRINKAGE ** (down + up) - 1)
                earlier[name] = estimate
            if not any(np.isnan(slope).any() for slope in slopes.values()):
                return slopes
    return slopes
