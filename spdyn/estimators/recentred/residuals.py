"""The model at given spatial coefficients, on its n × T cells: the filter, the nuisance columns and the residuals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from ...linalg.derived_engines import VaryingEngine
from ...linalg.engine import Engine
from ...linalg.solvers.least_squares import SparseSpan
from ...linalg.sparse.csr import multiplied
from ...linalg.sparse.qr import tall_r
from ...linalg.sparse.types import Array
from ..core.effects import cell_columns, scaled_rows
from ..core.problem import Problem


def period_engines(engine: Engine) -> Sequence[Engine]:
    """One for each period, or one for all."""
    return engine.periods if isinstance(engine, VaryingEngine) else [engine]


def by_period(engine: Engine, operator: Callable[[Engine, Array], Array], values: Array) -> Array:
    """``operator`` on each period of an n × T or n × T × k array, with that period's weights."""
    engines = period_engines(engine)
    if len(engines) == 1:
        return operator(engines[0], values.reshape(len(values), -1)).reshape(values.shape)
    return np.stack([operator(each, values[:, period]) for period, each in enumerate(engines)], axis=1)


def lagged(engine: Engine, values: Array, transpose: bool = False) -> Array:
    return by_period(
        engine, lambda each, block: multiplied(each.weights.T if transpose else each.weights, block), values
    )


def _stacked(engine: Engine, periods: int) -> sp.csr_array:
    """The sparse W of all cells, in C order."""
    engines = period_engines(engine)
    if periods == 1:
        return engines[0].weights
    parts = [engines[period % len(engines)].weights.tocoo() for period in range(periods)]
    rows, columns = (
        np.concatenate([each.coords[axis].astype(np.int64) * periods + at for at, each in enumerate(parts)])
        for axis in (0, 1)
    )
    return sp.csr_array((np.concatenate([each.data for each in parts]), (rows, columns)), (engine.n * periods,) * 2)


class Cells:
    """What does not depend on the coefficients.

    The innovations are e = JA(y − ρWy − Xβ) for A = diag(√w)(I − λM), and J projects off A times the nuisance
    columns. Those are the dummies; for a cell without its outcome, its column of I − ρW; and for a cell without its
    regressors, its unit vector, with its column of W if an unknown value of that cell is lagged.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.shape, self.effects = problem, problem.outcome.shape, problem.weighted_effects
        self.scale = self.effects.scale
        engines, error = problem.engines.values(), problem.error
        steady = self.scale is None or self.scale.shape[1] == 1
        # The error filter turns a constant into a constant only if the rows of M sum to one.
        closed = error is None or self.effects.space is None or period_engines(error)[0].stochastic
        self.balanced = (
            self.effects.balanced and problem.unobserved is None and (steady or self.effects.empty) and closed
            and all(len(period_engines(each)) == 1 for each in engines)
        )  # fmt: skip
        self.error_lags = None if error is None else [lagged(error, each) for each in problem.columns]
        self.has_nuisance = not (self.effects.empty and problem.unobserved is None)
        self._last: tuple[tuple[float, float], Nuisance] | None = None

    def weighted(self, values: Array, power: int = 1) -> Array:
        if self.scale is None:
            return values
        return values * (self.scale**power).reshape(*self.scale.shape, *[1] * (values.ndim - 2)).astype(values.dtype)

    @cached_property
    def _columns(self) -> tuple[sp.csr_array, sp.csr_array | None]:
        """The nuisance columns, and what ρ times is taken off the last of them."""
        problem, gaps = self.problem, self.problem.unobserved
        dummies = self.effects.dummies(self.shape)
        if gaps is None:
            return dummies, None
        outcomes = cell_columns(self.outcome_only)
        blocks = [dummies, cell_columns(gaps.regressors)]
        weights = gaps.durbin or problem.lag
        if weights is None:
            return sp.hstack([*blocks, outcomes], format="csr"), None
        stacked = _stacked(weights, self.shape[1])
        blocks += [stacked @ cell_columns(gaps.regressors & (gaps.outcome | (gaps.durbin is not None)))]
        fixed = sp.hstack([*blocks, outcomes], format="csr")
        if problem.lag is None or not outcomes.shape[1]:
            return fixed, None
        return fixed, sp.hstack(
            [sp.csr_array((fixed.shape[0], fixed.shape[1] - outcomes.shape[1])), stacked @ outcomes], format="csr"
        )

    @cached_property
    def outcome_only(self) -> Array:
        gaps = self.problem.unobserved
        return np.zeros(self.shape, dtype=bool) if gaps is None else gaps.outcome & ~gaps.regressors

    @cached_property
    def _error_weights(self) -> sp.csr_array:
        assert self.problem.error is not None
        return _stacked(self.problem.error, self.shape[1])

    def nuisance(self, rho: float, lam: float) -> Nuisance:
        key = (0.0 if self.balanced or self._columns[1] is None else rho, lam)
        if self._last is None or self._last[0] != key:
            self._last = None
            self._last = key, self._nuisance(*key)
        return self._last[1]

    def _nuisance(self, rho: float, lam: float) -> Nuisance:
        if self.balanced:
            return Nuisance(self, lam, None, None)
        # Nudged off zero, so that the columns keep their pattern and the probes their meaning.
        fixed, slope = self._columns
        columns = fixed if slope is None else fixed - (rho or 1e-100) * slope
        if self.problem.error is None and self.problem.unobserved is None and not self.effects.balanced:
            return Nuisance(self, lam, columns, self.effects.span)
        filtered = (
            columns if self.problem.error is None else columns - (lam or 1e-100) * (self._error_weights @ columns)
        )
        span = SparseSpan(scaled_rows(filtered, self.scale, self.shape), len(self.effects.levels(self.shape)))
        return Nuisance(self, lam, columns, span)

    @cached_property
    def freedom(self) -> int:
        """N − r, which is the same at all but a few coefficients."""
        if self.balanced or self.problem.unobserved is None:
            return self.effects.residual_df(self.shape)
        assert self._last is not None
        span = self._last[1].span
        assert span is not None
        return self.problem.outcome.size - span.rank


@dataclass(frozen=True)
class Nuisance:
    """J at given coefficients. Without a ``span`` it is the balanced demeaning."""

    cells: Cells
    lam: float
    columns: sp.csr_array | None
    span: SparseSpan | None

    def __call__(self, values: Array) -> Array:
        """For an n × T or n × T × k array."""
        if self.span is not None:
            return self.span(values)
        effects = self.cells.effects
        if effects.unit:
            values = values - values.mean(axis=1, keepdims=True)
        return values if effects.space is None else effects.space(values.reshape(len(values), -1)).reshape(values.shape)

    @cached_property
    def filtered(self) -> list[Array]:
        """A[X, Wy, y]."""
        cells = self.cells
        columns = cells.problem.columns
        if cells.error_lags is not None:
            columns = [own - self.lam * lag for own, lag in zip(columns, cells.error_lags, strict=True)]
        return [cells.weighted(each) for each in columns]

    @cached_property
    def projected(self) -> list[Array]:
        return [self(each) for each in self.filtered]

    @cached_property
    def squared_projection(self) -> Array:
        """(I − J)∘(I − J) as a dense matrix, for a problem of few cells."""
        assert self.span is not None
        basis = self.span.spanning(np.eye(self.span.width))
        return (basis @ basis.T) ** 2

    @cached_property
    def factor(self) -> Array:
        return tall_r(self.projected)


def combined(columns: Sequence[Array], coefficients: Array) -> Array:
    """The last column less the others times their coefficients."""
    total = columns[-1].copy()
    for column, coefficient in zip(columns[:-1], coefficients, strict=True):
        total -= coefficient * column
    return total


class Residuals:
    """At given spatial coefficients, with β such that X'e = 0."""

    def __init__(self, cells: Cells, point: dict[str, float]) -> None:
        self.cells, self.point, problem = cells, point, cells.problem
        self.nuisance = cells.nuisance(point.get("rho", 0.0), point.get("lam", 0.0))
        factor, k = self.nuisance.factor, len(problem.regressors)
        self.regression = factor[:k, :k]
        self.beta = solve_triangular(self.regression, factor[:k, -1] - point.get("rho", 0.0) * factor[:k, k])
        self._coefficients = np.append(self.beta, [point["rho"]] if problem.lag is not None else [])
        self.innovations = combined(self.nuisance.projected, self._coefficients)
        self.sigma2 = float(np.vdot(self.innovations, self.innovations)) / cells.freedom

    @cached_property
    def filtered(self) -> Array:
        """Au, with the effects still in it."""
        return combined(self.nuisance.filtered, self._coefficients) if self.cells.has_nuisance else self.innovations

    @cached_property
    def nuisance_coefficients(self) -> Array:
        assert self.nuisance.span is not None
        return self.nuisance.span.fit(self.filtered)[0][:, 0]

    @cached_property
    def disturbances(self) -> Array:
        """u less its best fit by the nuisance columns, so that A times it is e."""
        whole, columns = combined(self.cells.problem.columns, self._coefficients), self.nuisance.columns
        if columns is not None:
            return whole - (columns @ self.nuisance_coefficients).reshape(whole.shape)
        if not self.cells.has_nuisance:
            return whole
        # The effects that least squares finds after filtering differ from these by a constant in each period.
        error = self.cells.problem.error
        plain = self.cells.weighted(self.nuisance(self.cells.weighted(whole)), -1)
        if error is None or self.cells.effects.space is None:
            return plain
        gap = self.cells.weighted(self.innovations, -1) - (plain - self.point["lam"] * lagged(error, plain))
        return plain + gap / (1 - self.point["lam"])

    @cached_property
    def outcome(self) -> Array:
        """y, with its best prediction where it alone is unknown."""
        marked, outcome = self.cells.outcome_only, self.cells.problem.outcome
        if count := np.count_nonzero(marked):
            outcome = outcome.copy()
            outcome[marked] -= self.nuisance_coefficients[-count:]
        return outcome

    def whitened(self, values: Array, transpose: bool = False) -> Array:
        """A or A' times ``values``."""
        error, weighted = self.cells.problem.error, self.cells.weighted
        values = weighted(values) if transpose else values
        values = values if error is None else values - self.point["lam"] * lagged(error, values, transpose)
        return values if transpose else weighted(values)
