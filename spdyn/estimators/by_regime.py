"""What regimes need of an estimator besides regressors: a ρ for each, and a variance for each.

No one spectrum gives ln|I − RW|, so Newton's method takes its slopes from factorisations.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag, solve_triangular

from .._errors import CollinearityError, SizeError
from ..linalg.engine import Engine
from ..linalg.filter import Filter
from ..linalg.kernels.krylov import probes_or_identity
from ..linalg.solvers.factor import DefiniteFactoriser, SuperluFactor
from ..linalg.sparse.csr import by_row, with_data
from ..linalg.sparse.qr import tall_r
from ..linalg.sparse.types import Array
from .core.likelihood import ConcentratedLikelihood
from .core.problem import Estimate, Problem, RegimeWeights, Settings, gaussian_loglik
from .core.rank import triangular_factor

SMALL_REGIME_FIT = 10_000
"""Up to this many cells, a rho or a variance for each regime is found to rounding error."""

REGIME_TOLERANCES = (1e-6, 0.02)
"""The change in a regime's variance, in standard errors, at which turns end: in a small fit and in a large one."""

MOST_REGIME_STEPS = 60
"""Newton's method takes about five steps, and the variances about as many turns."""

REGIME_PROBE_ENTRIES = 400_000
"""Units times probes for the traces by regime. They then move a standard error by about 0.1%."""


@dataclass(frozen=True)
class RegimeLags:
    """For y = RWy + Xβ + e, where the diagonal R holds the ρ of each unit's regime.

    The position of each unit's regime, the name of each regime's ρ, and whether each has a variance too.
    """

    codes: Array
    names: tuple[str, ...]
    variances: bool

    def engine(self, weights: sp.csr_array, rhos: Array) -> Engine:
        """That of RW."""
        return Engine(with_data(weights, weights.data * by_row(weights, rhos[self.codes])))


class FittedLags(Problem):
    """The problem at its estimate, as one lag with the weights RW and a coefficient of one."""

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate) -> FittedLags:
        assert problem.lag is not None
        lag = problem.require(RegimeLags).engine(problem.lag.weights, estimate.coefficients[len(problem.regressors) :])
        return cls(**problem.__getstate__() | {"lag": lag})  # type: ignore[arg-type]

    @property
    def names(self) -> list[str]:
        return [*self.regressors, *self.require(RegimeLags).names]

    def _single(self, coefficients: Array) -> Array:
        return np.append(coefficients[: len(self.regressors)], 1.0)

    def filters(self, coefficients: Array) -> dict[str, Filter]:
        return super().filters(self._single(coefficients))

    def disturbances(self, coefficients: Array, *, projected: bool = True) -> Array:
        return super().disturbances(self._single(coefficients), projected=projected)


class _Jacobian:
    """ln|I − RW|, and by regime the traces of G = W(I − RW)⁻¹. The diagonal Dᵣ marks the units of regime r."""

    def __init__(self, engine: Engine, lags: RegimeLags, seed: int) -> None:
        self._engine = engine
        self._lags = lags
        self._seed = seed
        self._factoriser = DefiniteFactoriser()
        self.masks = lags.codes == np.arange(len(lags.names))[:, None]

    def logdet(self, rhos: Array) -> float:
        structure = self._engine.structure
        links = structure.working
        by_unit = rhos[self._lags.codes[structure.order]]
        if self._engine.symmetric and ((rhos > 0).all() or (rhos < 0).all()):
            # RW is then similar to the symmetric ±|R|^½ W |R|^½.
            roots = np.sqrt(np.abs(by_unit))
            scaled = -np.sign(rhos[0]) * links.data * by_row(links, roots) * roots[links.indices]
            return self._factoriser(with_data(links, scaled), shift=1.0).logdet()
        matrix = sp.eye_array(len(by_unit)) - with_data(links, links.data * by_row(links, by_unit))
        return SuperluFactor(matrix.tocsc(), definite=False).logdet()

    def traces(self, rhos: Array, logdet: float, products: Array, step: float) -> Array:
        """tr DᵣG, by a difference from the ``logdet`` at ``rhos`` that is corrected for the curvature."""
        moved = np.array([self.logdet(rhos + step * direction) for direction in np.eye(len(rhos))])
        return (logdet - moved) / step - step * products.diagonal() / 2

    def feedback(self, rhos: Array) -> Filter:
        return Filter(self._lags.engine(self._engine.weights, rhos), 1.0, self._engine.weights)

    def products(self, lag: Filter, entries: int, scale: Array | None = None) -> tuple[Array, Array]:
        """tr DᵣGDₛG, and with a ``scale`` also ‖DᵣG‖² for cells multiplied by it. Exact where n² ≤ ``entries``."""
        n = self._engine.n
        probes = probes_or_identity(n, entries // n, np.random.default_rng(self._seed))
        forward = lag.feedback(probes, tolerance=1e-4)
        backwards = (lag.feedback(probes * mask[:, None], True, 1e-4) for mask in self.masks)
        products = np.array([self.masks @ (backward * forward).sum(axis=1) for backward in backwards])
        if scale is not None and np.ptp(scale):
            forward = scale * lag.feedback(probes / scale, tolerance=1e-4)
        return (products + products.T) / 2, self.masks @ (forward**2).sum(axis=1)


@dataclass(frozen=True)
class _Peak:
    """Where Newton's method ended, with ln|I − RW| and each tr DᵣG there."""

    rhos: Array
    logdet: float
    traces: Array
    settled: bool


def _climb(jacobian: _Jacobian, lags: Array, outcome: Array, n: int, start: float, bound: float) -> _Peak:
    """Maximise −(n/2) ln‖outcome − lags·ρ‖² + ln|I − RW| from a common ρ, within ±``bound``."""
    rhos = np.full(lags.shape[1], np.clip(start, -0.99 * bound, 0.99 * bound))
    tolerance = 1e-12 if n <= SMALL_REGIME_FIT else 0.04
    for _ in range(MOST_REGIME_STEPS):
        products, _ = jacobian.products(jacobian.feedback(rhos), REGIME_PROBE_ENTRIES // 10)
        logdet = jacobian.logdet(rhos)
        traces = jacobian.traces(rhos, logdet, products, 1e-4 * (bound - np.abs(rhos).max()))
        e = outcome - lags @ rhos
        score = n * lags.T @ e / (e @ e) - traces
        curvature = n * lags.T @ lags / (e @ e) + products
        # Concentrating σ² out flattens the likelihood. Far from the peak, that could leave no curvature at all.
        flatter = curvature - 2 * np.outer(score + traces, score + traces) / n
        step = np.linalg.solve(flatter if np.linalg.eigvalsh(flatter)[0] > 0 else curvature, score)

        room = np.where(step > 0, bound - rhos, bound + rhos)
        damping = min(1.0, 0.8 / max(np.abs(step / room).max(), 1e-300))
        step *= damping
        rhos = rhos + step
        settled = damping == 1 and step @ curvature @ step < tolerance
        if settled or np.abs(rhos).max() > bound * (1 - 1e-6):
            break
    # The last step is too short to be worth another factorisation.
    logdet -= float(traces @ step + step @ products @ step / 2)
    return _Peak(rhos, logdet, traces + products @ step, settled)


def fit_regime_lags(problem: Problem, settings: Settings) -> Estimate:
    """Newton's method from a common ρ, within |ρᵣ| < 1/‖W‖. The covariance is the inverse information."""
    engine = problem.lag
    lags = problem.require(RegimeLags)
    white = problem.whitened()
    assert engine is not None
    if not engine.dense and engine.structure.fills_in:
        raise SizeError("A rho for each regime needs a sparse factor, and these weights have none. Use a common rho.")
    k = len(problem.regressors)
    n = problem.size
    jacobian = _Jacobian(engine, lags, settings.seed)
    wy = white.columns[-2]
    wy_by_regime = {name: wy * mask[:, None] for name, mask in zip(lags.names, jacobian.masks, strict=True)}
    linear = replace(white, regressors=white.regressors | wy_by_regime, lag=None)
    factor = triangular_factor(linear)

    bound = 1 / engine.edge(1)
    common = ConcentratedLikelihood(white).maximise(settings, refine=False).spatial["rho"]
    peak = _climb(jacobian, factor[k:, k:-1], factor[k:, -1], n, common, bound)
    beta = solve_triangular(factor[:k, :k], factor[:k, -1] - factor[:k, k:-1] @ peak.rhos)
    coefficients = np.append(beta, peak.rhos)
    residuals = linear.disturbances(coefficients)
    sigma2 = float(np.mean(residuals**2))
    cov = _covariance(white, jacobian, peak, residuals, lags.variances)
    failure = (
        f"The rho of some regime is at the end of its range of ±{bound:.6g}, or did not settle, so the estimates and "
        "their standard errors are not valid. Use a common rho, or fewer regimes."
    )
    loglik = float(gaussian_loglik(n * sigma2, n)) + peak.logdet + white.whitening_jacobian
    return Estimate(coefficients, sigma2, cov, loglik, failure=None if peak.settled else failure)


def _covariance(white: Problem, jacobian: _Jacobian, peak: _Peak, residuals: Array, variances: bool) -> Array:
    """Of (β, ρ, σ²), from the whitened residuals. ``variances`` says that each regime has its own."""
    k = len(white.regressors)
    n = white.size
    sigma2 = float(np.mean(residuals**2))
    traces = peak.traces
    lag = jacobian.feedback(peak.rhos)
    scale = np.ones((n, 1)) if white.effects.scale is None else white.effects.scale
    expected_wy = white.columns[-2] - scale * lag.feedback(residuals / scale, tolerance=1e-6)
    factor = tall_r([*white.regressors.values(), *(expected_wy * mask[:, None] for mask in jacobian.masks)])

    # The information of ρ, net of β and of the variances.
    products, squares = jacobian.products(lag, REGIME_PROBE_ENTRIES, scale)
    of_mean = factor[k:, k:].T @ factor[k:, k:] / sigma2
    lost = np.diag(traces**2 / jacobian.masks.sum(axis=1)) if variances else np.outer(traces, traces) / n
    cov_rho = np.linalg.inv(of_mean + products + np.diag(squares) - 2 * lost)

    r_inverse = solve_triangular(factor[:k, :k], np.eye(k))
    with_rho = np.vstack([-r_inverse @ factor[:k, k:], np.eye(len(traces)), -2 * sigma2 * traces / n])
    at_fixed_rho = block_diag(sigma2 * r_inverse @ r_inverse.T, np.zeros_like(cov_rho), 2 * sigma2**2 / n)
    return with_rho @ cov_rho @ with_rho.T + at_fixed_rho


# A variance for each regime, as case weights that are estimated in turn with everything else


def reweighted(problem: Problem, codes: Array, weights: Array) -> Problem:
    """With the case weights of each cell multiplied by the ``weights`` of its regime."""
    by_cell = weights[codes[:, :1] if (codes == codes[:, :1]).all() else codes]
    return replace(problem, case_weights=by_cell if problem.case_weights is None else problem.case_weights * by_cell)


def fit_with_variances(
    problem: Problem, codes: Array, spent: float, fitted: Callable[[Problem], tuple[Estimate, Array]]
) -> Estimate:
    """``fitted`` gives the estimate and its whitened innovations; ``spent`` is a regime's lost degrees of freedom.

    For a likelihood each turn climbs, so the end is its maximum. The weights are σ²/σᵣ² for the pooled σ².
    """
    sizes = np.bincount(codes.ravel()) - spent
    weights = np.ones(len(sizes))
    small_tolerance, large_tolerance = REGIME_TOLERANCES
    tolerance = small_tolerance if codes.size <= SMALL_REGIME_FIT else large_tolerance
    failure: str | None = "The variances of the regimes did not settle. Merge the smallest regimes."
    for step in range(MOST_REGIME_STEPS):
        estimate, innovations = fitted(reweighted(problem, codes, weights) if step else problem)
        variances = np.bincount(codes.ravel(), innovations.ravel() ** 2) / weights / sizes
        if variances.min() <= 1e-20 * variances.max():
            raise CollinearityError("One regime is fitted exactly, so it has no variance. Merge it with another.")
        better = np.average(variances, weights=sizes) / variances
        change_in_std_errors = np.log(better / weights) * np.sqrt(sizes / 2)
        if np.abs(change_in_std_errors).max() < tolerance:
            failure = None
            break
        if step + 1 < MOST_REGIME_STEPS:
            weights = better
    return replace(estimate, failure=estimate.failure or failure, extras=(*estimate.extras, RegimeWeights(weights)))
