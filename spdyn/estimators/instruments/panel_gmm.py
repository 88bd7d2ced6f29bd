"""GMM on a panel whose errors may be correlated in any way within a unit, and instruments that stay valid then.

Weighting by the clustered variance itself would bias the standard errors down on a few dozen units. The moments are
weighted as if all units shared one pattern of correlation over time, and the covariance is the clustered sandwich.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag, eigh, null_space

from ..._errors import CollinearityError
from ..._messages import Message
from ..._progress import announce
from ...linalg.sparse.csr import multiplied
from ...linalg.sparse.qr import tall_r
from ...linalg.sparse.types import Array
from ...linalg.traces.methods import spectrum
from ..core.leverage import jackknifed
from ..core.problem import Estimate, Extra, Problem, Settings, out_of_range
from ..core.sandwich import dependence_in, moment_variance, with_sigma2, with_warning
from ..tuning import REDUNDANT, WEAK_INSTRUMENTS
from .moments import GMM, InstrumentSpace, Moments, combined, regression_on, residual_weights
from .two_stage import net_of_effects

INSTRUMENT_DECAYS = (0.0, 0.5, 0.9)
"""Sums of past regressors that fade at these rates span their part in last period's y, whatever its persistence."""


def least_squares_slopes(factor: Array, k: int) -> Array:
    """β from R of [Z, y]. It is biased, but only says which sum of the regressors to lag."""
    return regression_on(factor, factor)[:k]


def _fading_sum(values: Array, decay: float) -> Array:
    """For each period, the sum of the earlier ones, each ``decay`` times as heavy as the next."""
    sums = np.zeros_like(values)
    for period in range(1, values.shape[1]):
        sums[:, period] = values[:, period - 1] + decay * sums[:, period - 1]
    return sums


def exogenous_instruments(problem: Problem, regressors: Sequence[Array], slopes: Array) -> list[Array]:
    """X, WX and W²Xβ; in a dynamic panel also fading sums of the past of Xβ, and their spatial lags.

    Lagging the one index Xβ keeps the instruments few however many regressors there are. ``regressors`` are net of the
    effects, so the periods before the sample count as average ones.
    """
    if problem.lag is None:
        return list(regressors)
    lag = partial(multiplied, problem.lag.weights)
    index = np.tensordot(slopes, np.array(regressors), 1)
    outside = [*map(lag, regressors), lag(lag(index))]
    if len(problem.regressors) > len(regressors):
        past = [_fading_sum(index, decay) for decay in INSTRUMENT_DECAYS]
        outside += [*past, *map(lag, past)]
    return [*regressors, *net_of_effects(problem, outside)]


def independent_units(problem: Problem, settings: Settings) -> bool:
    dependence = dependence_in(problem, settings)
    return dependence is None or (dependence.kind == "cluster" and dependence.clusters is None)


@dataclass(frozen=True)
class QuadraticMoments:
    """The matrices of ``Moments.quadratic``, and the variance of those moments for given residuals."""

    grams: Array
    variance: Callable[[Array], Array]


class ClusteredMoments:
    """The moments of ``instruments`` with the residual of ``columns``, which are [Z, y] net of any effects."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        columns: Sequence[Array],
        instruments: Sequence[Array],
        quadratic: QuadraticMoments | None = None,
    ) -> None:
        announce("forming the moments")
        self._problem = problem
        self._settings = settings
        self._columns = columns
        self._quadratic = quadratic
        space = InstrumentSpace(instruments, columns)
        self._factor = tall_r(list(space.coordinates.T))
        self._basis = np.tensordot(space.combination.T, np.array(space.instruments), 1)
        self._moments = Moments.of_linear(space.inside) if quadratic is None else Moments(space.inside, quadratic.grams)

        norms = np.maximum(np.linalg.norm(self._factor[:, :-1], axis=0), 1e-300)
        # Quadratic moments can stand in for the instrument of one coefficient.
        needed = len(norms) if quadratic is None else len(norms) - 1
        if np.linalg.matrix_rank(space.inside[:, :-1] / norms, REDUNDANT) < needed:
            raise CollinearityError(
                "The regressors and their lags give fewer independent instruments than there are coefficients. Add a "
                "regressor that varies both over time and between units, or use more periods."
            )

    def residuals(self, coefficients: Array) -> Array:
        return combined(self._columns, residual_weights(coefficients))

    def solve(self) -> GMM:
        """Two steps. A quadratic moment has a second root, so then the first starts from least squares."""
        if self._quadratic is None:
            first = regression_on(self._moments.linear, self._factor)
        else:
            first = self._weighted_at(regression_on(self._factor, self._factor)).coefficients
        return self._weighted_at(first)

    def _weighted_at(self, start: Array) -> GMM:
        return GMM(self._moments, self._pooled_variance(self.residuals(start)), start, self._factor)

    def _quadratic_variance(self, residuals: Array) -> Array:
        return np.zeros((0, 0)) if self._quadratic is None else self._quadratic.variance(residuals)

    def _pooled_variance(self, residuals: Array) -> Array:
        """That of the moments if the units differ in their variances, but share one pattern over time."""
        squares = np.einsum("it,it->i", residuals, residuals)
        pattern = np.linalg.qr(residuals, mode="r") / np.sqrt(squares.sum())
        # Halfway to equal variances, since a unit's own is noisy in a short panel.
        sizes = np.sqrt((squares + squares.mean()) / 2)
        root = (self._basis @ pattern.T * sizes[:, None]).reshape(len(self._basis), -1)
        return block_diag(root @ root.T, self._quadratic_variance(residuals))

    def influence(self, solution: GMM) -> Array:
        """For each coefficient, the n × T array whose product with e is the error that the linear moments give it."""
        return np.tensordot(solution.influence[:, : len(self._basis)], self._basis, 1)

    def strength(self, endogenous: Sequence[int], exogenous: int) -> float:
        """The effective F (Montiel Olea and Pflueger 2013) of the worst-explained combination of these columns."""
        linear = self._moments.linear
        norms = np.linalg.norm(self._factor, axis=0)
        scaled = linear / norms
        excluded = null_space(scaled[:, :exogenous].T).T if exogenous else np.eye(len(linear))
        scores = []
        for at in endogenous:
            unexplained = self._columns[at] - np.tensordot(linear[:, at], self._basis, 1)
            by_unit = np.einsum("kit,it->ki", self._basis, unexplained)
            scores.append((excluded @ by_unit).ravel() / norms[at])
        explained = excluded @ scaled[:, list(endogenous)]
        stacked = np.array(scores)
        noise = stacked @ stacked.T + REDUNDANT**2 * np.eye(len(stacked))
        return float(eigh(explained.T @ explained, noise, eigvals_only=True)[0])

    def estimate(self, solution: GMM, size: int, instrumented: Sequence[int], remedy: str) -> Estimate:
        """``size`` is the errors' degrees of freedom. It warns of weak instruments for the columns named."""
        problem = self._problem
        settings = self._settings
        coefficients = solution.coefficients
        residuals = self.residuals(coefficients)
        dependence = dependence_in(problem, settings)
        quadratic_variance = self._quadratic_variance(residuals)

        influence = list(self.influence(solution))
        cov, reliability = moment_variance(influence, jackknifed(influence, residuals), dependence, names=problem.names)
        of_quadratics = solution.influence[:, len(self._basis) :]
        cov += of_quadratics @ quadratic_variance @ of_quadratics.T

        linear_variance, _ = moment_variance(list(self._basis), residuals, dependence)
        spare = solution.spare
        hansen = solution.hansen(spare.T @ block_diag(linear_variance, quadratic_variance) @ spare)
        extras = (*self._with_weakness((reliability,), instrumented, remedy), *hansen)

        sigma2 = float(np.vdot(residuals, residuals)) / size
        # The spread of the units' own variances makes this one an upper bound.
        own, _ = moment_variance([np.full((1, 1), 1 / size)], residuals**2 - np.mean(residuals**2), dependence)
        products = self._factor[:, :-1].T @ (self._factor @ residual_weights(coefficients))
        cov = with_sigma2(cov, products, size, own[0, 0])

        spectra = {}
        if problem.lag is not None and problem.outcome_lags:
            rule = spectrum(problem.lag, settings.logdet, settings.seed, problem.dropped)
            spectra["rho"] = rule.admitting(coefficients[-1])
        failure = out_of_range(problem, coefficients)
        return Estimate(coefficients, sigma2, cov, np.nan, spectra, failure=failure, extras=extras)

    def _with_weakness(self, extras: tuple[Extra, ...], instrumented: Sequence[int], remedy: str) -> tuple[Extra, ...]:
        """``extras`` with a warning if the instruments of these columns are weak."""
        k = len(self._problem.regressors) - len(self._problem.outcome_lags)
        alone = min((self.strength([at], k) for at in instrumented), default=np.inf)
        together = self.strength(instrumented, k) if len(instrumented) > 1 else alone
        # The worst of all combinations is small by selection, and intervals still cover down to half the bound.
        if min(alone, 2 * together) < WEAK_INSTRUMENTS:
            warning = Message(
                f"The instruments are weak (effective F = {together:.1f}), so the estimates lean towards least "
                "squares and their intervals may not cover. ",
                remedy,
            )
            return with_warning(extras, warning)
        return extras
