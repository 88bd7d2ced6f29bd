"""The model at given spatial coefficients, on its n × T cells: the filter, the nuisance columns and the residuals."""

from __future__ import annotations

import weakref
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
    return np.stack([operator(own, values[:, period]) for period, own in enumerate(engines)], axis=1)


def lagged(engine: Engine, values: Array, transpose: bool = False) -> Array:
    def lag(own: Engine, block: Array) -> Array:
        return multiplied(own.weights.T if transpose else own.weights, block)

    return by_period(engine, lag, values)


def _stacked_weights(engine: Engine, periods: int) -> sp.csr_array:
    """The sparse W of all cells, in C order: unit i in period t is cell iT + t."""
    engines = period_engines(engine)
    if periods == 1:
        return engines[0].weights
    parts = [engines[period % len(engines)].weights.tocoo() for period in range(periods)]

    def cells(axis: int) -> Array:
        return np.concatenate([part.coords[axis].astype(np.int64) * periods + t for t, part in enumerate(parts)])

    data = np.concatenate([part.data for part in parts])
    return sp.csr_array((data, (cells(0), cells(1))), (engine.n * periods,) * 2)


class StackedModel:
    """The model on all its cells, as far as that does not depend on the coefficients.

    The innovations are e = JA(y − ρWy − Xβ) for A = diag(√w)(I − λM), and J projects off A times the nuisance
    columns. Those are the dummies; for a cell without its outcome, its column of I − ρW; and for a cell without its
    regressors, its unit vector, with its column of W if an unknown value of that cell is lagged.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.shape = problem.outcome.shape
        self.effects = problem.weighted_effects
        self.scale = self.effects.scale
        self.balanced = self._is_balanced()
        self.has_nuisance = not (self.effects.empty and problem.unobserved is None)
        error = problem.error
        self.error_lags = None if error is None else [lagged(error, column) for column in problem.columns]
        self._last: tuple[tuple[float, float], Nuisance] | None = None

    def _is_balanced(self) -> bool:
        """Whether J is plain demeaning, whatever the coefficients."""
        problem = self.problem
        complete = self.effects.balanced and problem.unobserved is None
        steady_scale = self.scale is None or self.scale.shape[1] == 1 or self.effects.empty
        steady_weights = all(len(period_engines(engine)) == 1 for engine in problem.engines.values())
        # The error filter turns a constant into a constant only if the rows of M sum to one.
        keeps_constants = (
            problem.error is None or self.effects.space is None or period_engines(problem.error)[0].stochastic
        )
        return complete and steady_scale and steady_weights and keeps_constants

    def weighted(self, values: Array, power: int = 1) -> Array:
        """diag(√w) to that power, times an n × T or n × T × k array."""
        if self.scale is None:
            return values
        shape = self.scale.shape + (1,) * (values.ndim - 2)
        return values * (self.scale**power).reshape(shape).astype(values.dtype)

    @cached_property
    def outcome_only(self) -> Array:
        """The cells that lack their outcome and nothing else."""
        gaps = self.problem.unobserved
        return np.zeros(self.shape, dtype=bool) if gaps is None else gaps.outcome & ~gaps.regressors

    @cached_property
    def residual_df(self) -> int:
        """N − r, which is the same at all but a few coefficients."""
        if self.balanced or self.problem.unobserved is None:
            return self.effects.residual_df(self.shape)
        assert self._last is not None
        span = self._last[1].span
        assert span is not None
        return self.problem.outcome.size - span.rank

    def nuisance(self, rho: float, lam: float) -> Nuisance:
        """J at these coefficients. The last one is kept."""
        depends_on_rho = not self.balanced and self._columns[1] is not None
        key = (rho if depends_on_rho else 0.0, lam)
        if self._last is None or self._last[0] != key:
            self._last = None  # Frees the old factor before the new one is made.
            self._last = key, self._nuisance(*key)
        return self._last[1]

    def _nuisance(self, rho: float, lam: float) -> Nuisance:
        # The model keeps this, and a cycle would hold all its arrays until the garbage collector came by.
        model = weakref.proxy(self)
        if self.balanced:
            return Nuisance(model, lam, None, None)
        problem = self.problem
        # ρ and λ are nudged off zero, so that the columns keep their pattern and the probes their meaning.
        fixed, slope = self._columns
        columns = fixed if slope is None else fixed - (rho or 1e-100) * slope
        if problem.error is None and problem.unobserved is None and not self.effects.balanced:
            return Nuisance(model, lam, columns, self.effects.span)
        filtered = columns
        if problem.error is not None:
            filtered = columns - (lam or 1e-100) * (self._error_weights @ columns)
        sets_of_dummies = len(self.effects.levels(self.shape))
        span = SparseSpan(scaled_rows(filtered, self.scale, self.shape), sets_of_dummies)
        return Nuisance(model, lam, columns, span)

    @cached_property
    def _columns(self) -> tuple[sp.csr_array, sp.csr_array | None]:
        """D₀ and D₁, where the nuisance columns are D₀ − ρD₁. Those of unknown outcomes come last."""
        problem = self.problem
        gaps = problem.unobserved
        dummies = self.effects.dummies(self.shape)
        if gaps is None:
            return dummies, None
        outcomes = cell_columns(self.outcome_only)
        regressors = cell_columns(gaps.regressors)
        engine = gaps.durbin or problem.lag
        if engine is None:
            return sp.hstack([dummies, regressors, outcomes], format="csr"), None

        weights = _stacked_weights(engine, self.shape[1])
        lagged_unknowns = gaps.regressors if gaps.durbin is not None else gaps.regressors & gaps.outcome
        fixed = sp.hstack([dummies, regressors, weights @ cell_columns(lagged_unknowns), outcomes], format="csr")
        if problem.lag is None or not outcomes.shape[1]:
            return fixed, None
        zeros = sp.csr_array((fixed.shape[0], fixed.shape[1] - outcomes.shape[1]))
        return fixed, sp.hstack([zeros, weights @ outcomes], format="csr")

    @cached_property
    def _error_weights(self) -> sp.csr_array:
        assert self.problem.error is not None
        return _stacked_weights(self.problem.error, self.shape[1])


@dataclass(frozen=True)
class Nuisance:
    """J at given coefficients. Without a ``span`` it is the balanced demeaning."""

    stacked: StackedModel
    lam: float
    columns: sp.csr_array | None
    span: SparseSpan | None

    def __call__(self, values: Array) -> Array:
        """For an n × T or n × T × k array."""
        if self.span is not None:
            return self.span(values)
        effects = self.stacked.effects
        if effects.unit:
            values = values - values.mean(axis=1, keepdims=True)
        return values if effects.space is None else effects.space(values.reshape(len(values), -1)).reshape(values.shape)

    @cached_property
    def filtered(self) -> list[Array]:
        """A[X, Wy, y]."""
        columns = self.stacked.problem.columns
        error_lags = self.stacked.error_lags
        if error_lags is not None:
            columns = [column - self.lam * lag for column, lag in zip(columns, error_lags, strict=True)]
        return [self.stacked.weighted(column) for column in columns]

    @cached_property
    def projected(self) -> list[Array]:
        """JA[X, Wy, y]."""
        return [self(column) for column in self.filtered]

    @cached_property
    def squared_projection(self) -> Array:
        """(I − J)∘(I − J) as a dense matrix, for a problem of few cells."""
        assert self.span is not None
        basis = self.span.projection_root(np.eye(self.span.width))
        return (basis @ basis.T) ** 2

    @cached_property
    def factor(self) -> Array:
        """R of JA[X, Wy, y]."""
        return tall_r(self.projected)


def combined(columns: Sequence[Array], coefficients: Array) -> Array:
    """The last column less the others times their coefficients."""
    total = columns[-1].copy()
    for column, coefficient in zip(columns[:-1], coefficients, strict=True):
        total -= coefficient * column
    return total


class Residuals:
    """At given spatial coefficients, with β such that X'e = 0."""

    def __init__(self, stacked: StackedModel, spatial: dict[str, float]) -> None:
        self.stacked = stacked
        self.spatial = spatial
        rho = spatial.get("rho", 0.0)
        self.nuisance = stacked.nuisance(rho, spatial.get("lam", 0.0))

        factor = self.nuisance.factor
        k = len(stacked.problem.regressors)
        self.regression = factor[:k, :k]
        self.beta = solve_triangular(self.regression, factor[:k, -1] - rho * factor[:k, k])
        self._coefficients = self.beta if stacked.problem.lag is None else np.append(self.beta, rho)
        self.innovations = combined(self.nuisance.projected, self._coefficients)
        self.sigma2 = float(np.vdot(self.innovations, self.innovations)) / stacked.residual_df

    @cached_property
    def filtered(self) -> Array:
        """Au, with the effects still in it."""
        return combined(self.nuisance.filtered, self._coefficients) if self.stacked.has_nuisance else self.innovations

    @cached_property
    def nuisance_coefficients(self) -> Array:
        assert self.nuisance.span is not None
        return self.nuisance.span.fit(self.filtered)[0][:, 0]

    @cached_property
    def disturbances(self) -> Array:
        """u less its best fit by the nuisance columns, so that A times it is e."""
        stacked = self.stacked
        u = combined(stacked.problem.columns, self._coefficients)
        if self.nuisance.columns is not None:
            return u - (self.nuisance.columns @ self.nuisance_coefficients).reshape(u.shape)
        if not stacked.has_nuisance:
            return u
        demeaned = stacked.weighted(self.nuisance(stacked.weighted(u)), -1)
        error = stacked.problem.error
        if error is None or stacked.effects.space is None:
            return demeaned
        # The effects that least squares finds after filtering differ from these by a constant in each period.
        lam = self.spatial["lam"]
        constants = stacked.weighted(self.innovations, -1) - (demeaned - lam * lagged(error, demeaned))
        return demeaned + constants / (1 - lam)

    @cached_property
    def outcome(self) -> Array:
        """y, with its best prediction where it alone is unknown."""
        unknown = self.stacked.outcome_only
        count = np.count_nonzero(unknown)
        if not count:
            return self.stacked.problem.outcome
        outcome = self.stacked.problem.outcome.copy()
        outcome[unknown] -= self.nuisance_coefficients[-count:]
        return outcome

    def whitened(self, values: Array) -> Array:
        """A times ``values``."""
        error = self.stacked.problem.error
        if error is not None:
            values = values - self.spatial["lam"] * lagged(error, values)
        return self.stacked.weighted(values)
