"""Moment estimators of the spatial error model (Benjanuvatra 2012, section 2.2).

KP, KPW, BB, AW and AWW match e'Pe to σ² tr(D'PD) for P = I, W'W and (W + W')/2, where e is made from the OLS
residuals and D = I − UV' says how estimating β changed it. They differ in D and in the weighting:

    KP, KPW   D = I           Kelejian and Prucha (1999, 2010)
    AW, AWW   D = A           Arnold and Wied (2010); A is the OLS residual maker
    BB        D = BAB⁻¹       the thesis; B = I − λW
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular
from scipy.optimize import minimize_scalar

from ..._messages import Message, Setting
from ..._threads import mapped
from ...linalg.engine import Engine
from ...linalg.filter import Filter
from ...linalg.sparse.csr import multiplied
from ...linalg.sparse.qr import tall_r
from ...linalg.sparse.types import Array
from ...linalg.traces.methods import spectrum
from ...linalg.traces.spectrum import feedback
from ..core.problem import Estimate, Fallback, Problem, Settings, on_bound
from ..core.qml import covariance, fit_qml, innovation_cumulants
from ..core.rank import triangular_factor
from ..instruments.moments import EXACT_MOMENT_UNITS, inner_products, trace_probes

HYBRID_LIMIT = 0.99
"""From this |λ| on, a hybrid turns to QML (Benjanuvatra 2012)."""

MOMENT_EDGE = 1 - 1e-6
"""The search for λ stays this far inside its range, where the filter can be inverted."""

SMALL_SAMPLE = 2_000
"""Above this n, BB's adjustment is so small that its tangent will do, which saves a solve for each λ."""


def _dips(
    objective: Callable[[float], float], low: float, high: float, start: float | None
) -> list[tuple[float, float]]:
    """The height and place of each local minimum, or of the one that lies downhill from ``start``."""
    if start is None:
        shares = np.linspace(-1, 1, 41)
    else:
        # A walk can afford steps that shrink towards the poles, where minima crowd.
        reach = np.arctanh(MOMENT_EDGE)
        shares = np.tanh(np.linspace(-reach, reach, 201)) / MOMENT_EDGE
    grid = ((low + high) / 2 + (high - low) / 2 * shares) * MOMENT_EDGE

    @cache
    def height(at: int) -> float:
        return objective(float(grid[at])) if 0 <= at < len(grid) else np.inf

    if start is None:
        places = [at for at in range(len(grid)) if height(at) <= min(height(at - 1), height(at + 1))]
    else:
        places = [_downhill(height, int(np.abs(grid - start).argmin()))]

    def polished(at: int) -> tuple[float, float]:
        # Measured from the grid point, so that the search's relative tolerance is a fine one.
        bounds = grid[max(at - 1, 0)] - grid[at], grid[min(at + 1, len(grid) - 1)] - grid[at]
        best = minimize_scalar(lambda step: objective(grid[at] + step), bounds=bounds, options={"xatol": 1e-12})
        return min((best.fun, grid[at] + best.x), (height(at), grid[at]))

    return [polished(at) for at in places]


def _downhill(height: Callable[[int], float], at: int) -> int:
    """Where a walk from ``at`` to ever lower neighbours ends."""
    while True:
        lower = min(at - 1, at + 1, key=height)
        if not height(lower) < height(at):
            return at
        at = lower


def lowest_minimum(
    objective: Callable[[float], float], engine: Engine, nearest: float | None = None, start: float | None = None
) -> tuple[float, bool]:
    """The lowest local minimum over the admissible range, and whether it is interior.

    If there are zeros it is that closest to ``nearest``. With a ``start``, only what lies downhill from there counts.
    """
    ends = [-1 / engine.norm, 1 / engine.norm]
    for _ in range(3):
        found = _dips(objective, ends[0], ends[1], start)
        zeros = [] if nearest is None else [(abs(value - nearest), value) for height, value in found if height < 1e-12]
        value = float(min(zeros or found)[1])
        side = int(value > 0)
        if value / ends[side] < MOMENT_EDGE - 1e-7:
            return value, True
        # The norm of W assures a range. The true one costs more, and is found only if the search ends at its edge.
        wider = 1 / engine.edge(1 if value > 0 else -1)
        if ends[side] == wider:
            break
        ends[side] = wider
    return value, False


def moment_traces(weights: sp.csr_array) -> Array:
    """tr P for the three P."""
    return np.array([weights.shape[0], weights.data @ weights.data, weights.trace()])


def moment_products(engine: Engine, seed: int) -> Array:
    """tr PᵢPⱼ."""
    weights = engine.weights
    probes = trace_probes(weights, seed)
    lagged = weights @ probes
    twice, back = mapped(lambda block: weights.T @ block, [lagged, probes], engine.n > EXACT_MOMENT_UNITS)
    return inner_products([probes, twice, (lagged + back) / 2])


def moment_forms(weights: sp.csr_array, left: Array, right: Array) -> Array:
    """left'Pright for the three P."""
    lagged_left = multiplied(weights, left)
    lagged_right = lagged_left if right is left else multiplied(weights, right)
    return np.array([left.T @ right, lagged_left.T @ lagged_right, (left.T @ lagged_right + lagged_left.T @ right) / 2])


def forms_at(forms: Array, lam: float) -> Array:
    """e'Pe for e = u − λWu, from the ``forms`` [u, Wu]'P[u, Wu]."""
    return forms @ [1, -lam] @ [1, -lam]


def fall_of_forms(forms: Array, lam: float) -> Array:
    """Minus the slope of :func:`forms_at` in λ."""
    return 2 * (forms @ [1, -lam])[..., 1]


def _best_multiple(unit: Array, observed: Array, weighting: Array) -> float:
    """The σ² at which σ² times ``unit`` comes closest to the ``observed`` moments."""
    return max(float(unit @ weighting @ observed / (unit @ weighting @ unit)), 0)


class _Moments:
    """The three moments of the OLS residuals u, whose mean square is ``scale``."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        assert problem.error is not None
        self.problem = problem
        self.settings = settings
        self.engine = problem.error
        self.weights = problem.error.weights
        self.k = len(problem.regressors)
        self.n = problem.size
        self.factor = triangular_factor(problem)
        self.residuals = problem.disturbances(self.gls(0.0)[0]).ravel()
        self.scale = float(np.mean(self.residuals**2))
        self.traces = moment_traces(self.weights)
        self.products = moment_products(self.engine, settings.seed)

    @cached_property
    def diagonals(self) -> Array:
        """Those of the three P."""
        weights = self.weights
        return np.array([np.ones(self.n), np.bincount(weights.indices, weights.data**2, self.n), weights.diagonal()])

    def gls(self, lam: float) -> tuple[Array, Array]:
        """β at ``lam``, and R of the filtered [X, y]."""
        k = self.k
        factor = np.linalg.qr(self.factor[:, : k + 1] - lam * self.factor[:, k + 1 :])[1]
        return solve_triangular(factor[:k, :k], factor[:k, k]), factor

    def basis(self) -> Array:
        """An orthonormal basis of X."""
        columns = np.hstack([np.empty((self.n, 0)), *self.problem.regressors.values()])
        return np.linalg.qr(columns)[0]

    def _expected(self, left: Array, right: Array) -> Array:
        """tr(D'PD) for D = I − left·right'."""
        once = np.einsum("pii->p", moment_forms(self.weights, right, left))
        twice = np.einsum("pij,ij->p", moment_forms(self.weights, left, left), right.T @ right)
        return self.traces - (2 * once - twice)

    @cached_property
    def _start(self) -> float:
        return self.solve("kpw")[0]

    def _expectations(self, method: str) -> Callable[[float], Array]:
        """tr(D'PD) as a function of λ."""
        basis = np.empty((self.n, 0)) if method in ("kp", "kpw") else self.basis()
        if method != "bb":
            constant = self._expected(basis, basis)
            return lambda _: constant

        def exact(lam: float) -> Array:
            errors = Filter(self.engine, lam)
            return self._expected(errors.apply(basis), errors.solve(basis, transpose=True))

        if self.n <= SMALL_SAMPLE:
            return exact
        # The adjustment moves λ by O(k/n), so its tangent at the KPW estimate is enough.
        centre = self._start * MOMENT_EDGE
        norm = self.engine.norm
        step = 1e-4 * (1 / norm if centre * norm < 0.9 else 1 / self.engine.edge(1) - centre)
        below = exact(centre - step)
        above = exact(centre + step)
        level = (below + above) / 2
        slope = (above - below) / (2 * step)
        return lambda lam: level + slope * (lam - centre)

    def conditions(self, method: str) -> tuple[Array, Callable[[float], Array], Array]:
        """The three forms in the residuals and their lag over ``scale``, tr(D'PD) by λ, and their weighting."""
        lagged = multiplied(self.weights, self.residuals)
        if method in ("aw", "aww"):
            basis = self.basis()
            lagged -= basis @ (basis.T @ lagged)
        pair = np.column_stack([self.residuals, lagged])
        weighting = np.eye(3) if method in ("kp", "aw") else self.n * np.linalg.pinv(self.products, 1e-12)
        return moment_forms(self.weights, pair, pair) / self.scale, self._expectations(method), weighting

    def solve(self, method: str) -> tuple[float, bool, Array]:
        """λ, whether it is interior, and how λ and the mean square of e respond to the three moments."""
        forms, expected, weighting = self.conditions(method)

        def mismatch(lam: float) -> float:
            observed = forms_at(forms, lam)
            unit = expected(lam)
            gap = (observed - _best_multiple(unit, observed, weighting) * unit) / self.n
            return float(gap @ weighting @ gap)

        # BB's expectations grow without bound at a pole, where they fit almost any moments. That minimum is false.
        start = self._start if method == "bb" else None
        lam, interior = lowest_minimum(mismatch, self.engine, start=start)
        # Eq. 2.18, with Ψ and its inverse the right way round.
        slopes = np.column_stack([self.scale * fall_of_forms(forms, lam), expected(lam)])
        of_lam = np.linalg.solve(slopes.T @ weighting @ slopes, slopes.T @ weighting)[0]
        of_mean_square = (np.eye(3)[0] - slopes[0, 0] * of_lam) / self.n
        return lam, interior, np.array([of_lam, of_mean_square])

    def estimate(self, method: str) -> Estimate:
        k = self.k
        lam, interior, influence = self.solve(method)
        beta, factor = self.gls(lam)
        sigma2 = float(factor[k, k] ** 2 / self.n)
        inverse = solve_triangular(factor[:k, :k], np.eye(k))
        bread = inverse @ inverse.T

        # The variance of the three moments, and their covariance with the filtered X'e.
        variance = 2 * sigma2**2 * self.products
        with_regressors = np.zeros((k, 3))
        if self.settings.cov_type == "qml":
            errors = Filter(self.engine, lam)
            third, fourth = innovation_cumulants(errors.apply(self.problem.disturbances(beta)), self.problem)
            variance += fourth * self.diagonals @ self.diagonals.T
            for row, regressor in enumerate(self.problem.regressors.values()):
                with_regressors[row] = third * (self.diagonals @ errors.apply(regressor.ravel()))
        shared = bread @ with_regressors @ influence.T
        cov = np.block([[sigma2 * bread, shared], [shared.T, influence @ variance @ influence.T]])
        failure = None if interior else on_bound("lam", lam, self.engine)
        return Estimate(np.append(beta, lam), sigma2, cov, np.nan, failure=failure)

    def _held_scores(self, held: Filter, trace: float) -> tuple[Callable[[float], float], Callable[[float], Array]]:
        """By λ: the squared score of λ, and the disturbances at the β that solves its own. ``trace`` is tr WB⁻¹."""
        k = self.k
        length = np.sqrt(self.scale * self.n)
        # Orthonormal columns that span X and y, and their lags.
        plain = np.column_stack([self.basis(), self.residuals / length])
        both = np.hstack([plain, self.weights @ plain])
        linear = held.apply(plain[:, :k]).T @ both
        quadratic = both.T @ (held.feedback(both) - trace / self.n * both)

        def combination(lam: float) -> Array:
            filtered = linear[:, : k + 1] - lam * linear[:, k + 1 :]
            return np.append(-np.linalg.lstsq(filtered[:, :k], filtered[:, k])[0], 1)

        def mismatch(lam: float) -> float:
            weights = np.kron([1, -lam], combination(lam))
            return (weights @ quadratic @ weights / self.engine.norm) ** 2

        def disturbances(lam: float) -> Array:
            return plain @ combination(lam) * length

        return mismatch, disturbances

    def lee_liu(self) -> Estimate:
        """The score equations with WB⁻¹ and BX held at the KPW estimate (Lee and Liu 2010; eqs. 2.36 to 2.38)."""
        k = self.k
        engine = self.engine
        settings = self.settings
        start, interior, _ = self.solve("kpw")
        held = start if interior else HYBRID_LIMIT * start
        unit_error = np.sqrt(self.products[2, 2])
        rule = spectrum(engine, settings.logdet, settings.seed).admitting(held)
        rule = rule.resolved(feedback(held), unit_error)
        error = float(rule.error(feedback(held))) / unit_error

        mismatch, disturbances_at = self._held_scores(Filter(engine, held), float(rule.trace(feedback(held))))
        lam, interior = lowest_minimum(mismatch, engine, nearest=start)
        disturbances = disturbances_at(lam)
        fit = tall_r([*self.problem.regressors.values(), self.problem.outcome.ravel() - disturbances])
        coefficients = np.append(solve_triangular(fit[:k, :k], fit[:k, k]), lam)
        sigma2 = float(np.mean(Filter(engine, lam).apply(disturbances) ** 2))
        if not interior or mismatch(lam) > 1e-10:
            failure: str = Message(
                "The LL equations have no root; lam is their closest approach. Use ", Setting("hybrid", True), "."
            )
            failure = failure if interior else on_bound("lam", lam, engine)
            return Estimate(coefficients, sigma2, np.full((k + 2, k + 2), np.nan), np.nan, failure=failure)
        spectra = {"lam": rule.admitting(lam).resolved_for_information(lam)}
        cov = covariance(self.problem, coefficients, sigma2, spectra, settings)
        return Estimate(coefficients, sigma2, cov, np.nan, spectra, error=error)


def matched_variance(problem: Problem, settings: Settings, lam: float) -> float:
    """The σ² that best meets the method's moments at ``lam``. A fit reports that of its GLS residuals instead."""
    moments = _Moments(problem, settings)
    forms, expected, weighting = moments.conditions(settings.method)
    return moments.scale * _best_multiple(expected(lam), forms_at(forms, lam), weighting)


def _near_bound(lam: float, engine: Engine) -> bool:
    # The norm bounds the edge, and mostly saves finding it.
    return abs(lam) * engine.norm >= HYBRID_LIMIT and abs(lam) * engine.edge(1) >= HYBRID_LIMIT


def fit_error_moments(problem: Problem, settings: Settings) -> Estimate:
    """λ from e'Pe = σ² tr(D'PD), or for LL from eqs. 2.36 to 2.38 (Benjanuvatra 2012, section 2.2); β by GLS.

    The hybrid takes every parameter from QML when |λ̂| reaches 0.99, on the scale of row-standardised weights.
    """
    method = settings.method
    moments = _Moments(problem, settings)
    estimate = moments.lee_liu() if method == "ll" else moments.estimate(method)
    lam = float(estimate.coefficients[-1])
    if settings.options["hybrid"] and (estimate.failure or _near_bound(lam, moments.engine)):
        reason = f"{method.upper()} gave lam = {lam:.4f}, at or near its bound"
        return replace(fit_qml(problem, settings), extras=(Fallback(reason),))
    return estimate
