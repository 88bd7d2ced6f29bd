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

# y = RWy + Xβ + e by quasi-maximum likelihood, where the diagonal R holds the ρ of each unit's regime.


@dataclass(frozen=True)
class RegimeLags:
    """The position of each unit's regime, the name of each regime's ρ, and whether each has a variance too."""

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
    """ln|I − RW|, and by regime the traces of G = W(I − RW)⁻¹."""

    def __init__(self, engine: Engine, lags: RegimeLags, seed: int) -> None:
        self._engine, self._lags, self._seed = engine, lags, seed
        self._factoriser = DefiniteFactoriser()
        self.masks = lags.codes == np.arange(len(lags.names))[:, None]

    def logdet(self, rhos: Array) -> float:
        structure = self._engine.structure
        links, by_unit = structure.working, rhos[self._lags.codes[structure.order]]
        if self._engine.symmetric and ((rhos > 0).all() or (rhos < 0).all()):
            roots = np.sqrt(np.abs(by_unit))
            scaled = -np.sign(rhos[0]) * links.data * by_row(links, roots) * roots[links.indices]
            return self._factoriser(with_data(links, scaled), shift=1.0).logdet()
        matrix = sp.eye_array(len(by_unit)) - with_data(links, links.data * by_row(links, by_unit))
        return SuperluFactor(matrix.tocsc(), definite=False).logdet()

    def traces(self, rhos: Array, level: float, products: Array, step: float) -> Array:
        """tr DᵣG, by a difference from the ``level`` at ``rhos`` that is corrected for the curvature."""
        moved = np.array([self.logdet(rhos + step * each) for each in np.eye(len(rhos))])
        return (level - moved) / step - step * products.diagonal() / 2

    def feedback(self, rhos: Array) -> Filter:
        return Filter(self._lags.engine(self._engine.weights, rhos), 1.0, self._engine.weights)

    def products(self, lag: Filter, entries: int, scale: Array | None = None) -> tuple[Array, Array]:
        """tr DᵣGDₛG, and with a ``scale`` also ‖DᵣG‖² for cells multiplied by it. Exact where n² ≤ ``entries``."""
        n, count = self._engine.n, max(entries // self._engine.n, 1)
        rng = np.random.default_rng(self._seed)
        probes = probes_or_identity(n, count, rng)
        images = lag.feedback(probes, tolerance=1e-4)
        pulled = (lag.feedback(probes * each[:, None], True, 1e-4) for each in self.masks)
        products = np.array([self.masks @ (each * images).sum(axis=1) for each in pulled])
        if scale is not None and np.ptp(scale):
            images = scale * lag.feedback(probes / scale, tolerance=1e-4)
        return (products + products.T) / 2, self.masks @ (images**2).sum(axis=1)


def fit_regime_lags(problem: Problem, settings: Settings) -> Estimate:
    """Newton's method from a common ρ, within |ρᵣ| < 1/‖W‖. The covariance is the inverse information."""
    engine, lags, white = problem.lag, problem.require(RegimeLags), problem.whitened()
    assert engine is not None
    if not engine.dense and engine.structure.fills_in:
        raise SizeError("A rho for each regime needs a sparse factor, and these weights have none. Use a common rho.")
    jacobian, k, n = _Jacobian(engine, lags, settings.seed), len(problem.regressors), problem.size
    lagged = {name: white.columns[-2] * mask[:, None] for name, mask in zip(lags.names, jacobian.masks, strict=True)}
    linear = replace(white, regressors=white.regressors | lagged, lag=None)
    factor = triangular_factor(linear)
    own, target = factor[k:, k:-1], factor[k:, -1]
    bound, small = 1 / engine.edge(1), n <= SMALL_REGIME_FIT
    common = ConcentratedLikelihood(white).maximise(settings, refine=False).spatial["rho"]
    rhos, settled = np.full(len(lagged), np.clip(common, -0.99 * bound, 0.99 * bound)), False
    for _ in range(MOST_REGIME_STEPS):
        products = jacobian.products(jacobian.feedback(rhos), REGIME_PROBE_ENTRIES // 10)[0]
        level = jacobian.logdet(rhos)
        traces = jacobian.traces(rhos, level, products, 1e-4 * (bound - np.abs(rhos).max()))
        left = target - own @ rhos
        score = n * own.T @ left / (left @ left) - traces
        curvature = n * own.T @ own / (left @ left) + products
        # Concentrating σ² out flattens the likelihood. Far from the peak, that could leave no curvature at all.
        flatter = curvature - 2 * np.outer(score + traces, score + traces) / n
        step = np.linalg.solve(flatter if np.linalg.eigvalsh(flatter)[0] > 0 else curvature, score)
        room = np.where(step > 0, bound - rhos, bound + rhos)
        step *= (share := min(1.0, 0.8 / max(np.abs(step / room).max(), 1e-300)))
        # The last step is too short to be worth another factorisation.
        rhos, level = rhos + step, level - float(traces @ step + step @ products @ step / 2)
        settled = share == 1 and step @ curvature @ step < (1e-12 if small else 0.04)
        if settled or np.abs(rhos).max() > bound * (1 - 1e-6):
            break
    coefficients = np.append(solve_triangular(factor[:k, :k], factor[:k, -1] - factor[:k, k:-1] @ rhos), rhos)
    residuals = linear.disturbances(coefficients)
    sigma2 = float(np.mean(residuals**2))
    cov = _covariance(white, jacobian, rhos, traces + products @ step, residuals, lags.variances)
    failure = (
        f"The rho of some regime is at the end of its range of ±{bound:.6g}, or did not settle, so the estimates and "
        "their standard errors are not valid. Use a common rho, or fewer regimes."
    )
    loglik = float(gaussian_loglik(n * sigma2, n)) + level + white.whitening_jacobian
    return Estimate(coefficients, sigma2, cov, loglik, failure=None if settled else failure)


def _covariance(white: Problem, jacobian: _Jacobian, rhos: Array, traces: Array, left: Array, variances: bool) -> Array:
    """Of (β, ρ, σ²), from the whitened residuals that are ``left``."""
    k, n, sigma2, masks = len(white.regressors), white.size, float(np.mean(left**2)), jacobian.masks
    lag, scale = jacobian.feedback(rhos), np.ones((n, 1)) if white.effects.scale is None else white.effects.scale
    expected = white.columns[-2] - scale * lag.feedback(left / scale, tolerance=1e-6)
    factor = tall_r([*white.regressors.values(), *(expected * each[:, None] for each in masks)])
    products, squares = jacobian.products(lag, REGIME_PROBE_ENTRIES, scale)
    spent = np.diag(traces**2 / masks.sum(axis=1)) if variances else np.outer(traces, traces) / n
    spatial = np.linalg.inv(factor[k:, k:].T @ factor[k:, k:] / sigma2 + products + np.diag(squares) - 2 * spent)
    inverse = solve_triangular(factor[:k, :k], np.eye(k))
    through = np.vstack([-inverse @ factor[:k, k:], np.eye(len(rhos)), -2 * sigma2 * traces / n])
    return through @ spatial @ through.T + block_diag(sigma2 * inverse @ inverse.T, 0 * spatial, 2 * sigma2**2 / n)


# A variance for each regime, as case weights that are estimated in turn with everything else.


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
    weights, tolerance = np.ones(len(sizes)), REGIME_TOLERANCES[codes.size > SMALL_REGIME_FIT]
    failure: str | None = "The variances of the regimes did not settle. Merge the smallest regimes."
    for step in range(MOST_REGIME_STEPS):
        estimate, innovations = fitted(reweighted(problem, codes, weights) if step else problem)
        variances = np.bincount(codes.ravel(), innovations.ravel() ** 2) / weights / sizes
        if variances.min() <= 1e-20 * variances.max():
            raise CollinearityError("One regime is fitted exactly, so it has no variance. Merge it with another.")
        better = np.average(variances, weights=sizes) / variances
        if np.abs(np.log(better / weights) * np.sqrt(sizes / 2)).max() < tolerance:
            failure = None
            break
        if step + 1 < MOST_REGIME_STEPS:
            weights = better
    return replace(estimate, failure=estimate.failure or failure, extras=(*estimate.extras, RegimeWeights(weights)))
