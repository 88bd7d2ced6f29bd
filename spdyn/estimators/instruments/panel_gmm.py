"""GMM on a panel whose errors may be correlated in any way within a unit, and instruments that stay valid then.

Weighting by the clustered variance itself would bias the standard errors down on a few dozen units. The moments are
weighted as if all units shared one pattern of correlation over time, and the covariance is the clustered sandwich.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag, eigh, null_space
from scipy.signal import lfilter

from ..._errors import CollinearityError
from ..._progress import announce
from ...linalg.sparse.csr import multiplied
from ...linalg.sparse.qr import tall_r
from ...linalg.sparse.types import Array
from ...linalg.traces.methods import spectrum
from ..core.leverage import jackknifed
from ..core.problem import Estimate, Extra, Overidentification, Problem, Settings, out_of_range
from ..core.sandwich import dependence_in, moment_variance
from ..tuning import REDUNDANT, WEAK_INSTRUMENTS
from .moments import Moments, instrumented
from .two_stage import net_of_effects

INSTRUMENT_DECAYS = (0.0, 0.5, 0.9)
"""Sums of past regressors that fade at these rates span their part in last period's y, whatever its persistence."""

# Instruments for the lags of y that are made of strictly exogenous regressors alone.


def least_squares_slopes(factor: Array, k: int) -> Array:
    """β from R of [Z, y]. It is biased, but only says which sum of the regressors to lag."""
    norms = np.linalg.norm(factor[:, :-1], axis=0)
    return (np.linalg.lstsq(factor[:, :-1] / norms, factor[:, -1])[0] / norms)[:k]


def exogenous_instruments(problem: Problem, regressors: Sequence[Array], slopes: Array) -> list[Array]:
    """X, WX and W²Xβ; in a dynamic panel also fading sums of the past of Xβ, and their spatial lags.

    Lagging the one index Xβ keeps the instruments few however many regressors there are. ``regressors`` are net of the
    effects, so the periods before the sample count as average ones.
    """
    if problem.lag is None:
        return list(regressors)
    lag, index = partial(multiplied, problem.lag.weights), np.tensordot(slopes, np.array(regressors), 1)
    outside = [*map(lag, regressors), lag(lag(index))]
    if len(problem.regressors) > len(regressors):
        past = [lfilter([0, 1], [1, -decay], index, axis=1) for decay in INSTRUMENT_DECAYS]
        outside += [*past, *map(lag, past)]
    return [*regressors, *net_of_effects(problem, outside)]


# GMM on a panel whose errors may be correlated in any way within a unit.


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
        self._problem, self._settings, self._columns, self._factor = problem, settings, columns, tall_r(columns)
        width = len(columns)
        self._quadratic = quadratic or QuadraticMoments(np.zeros((0, width, width)), lambda _: np.zeros((0, 0)))
        linear, combination = instrumented(instruments, columns)
        self._basis = np.tensordot(combination.T, np.array(instruments), 1)
        self._moments = Moments(linear, self._quadratic.grams)
        scaled = linear[:, :-1] / np.maximum(np.linalg.norm(self._factor[:, :-1], axis=0), 1e-300)
        if np.linalg.matrix_rank(scaled, REDUNDANT) < width - 1 - (quadratic is not None):
            raise CollinearityError(
                "The regressors and their lags give fewer independent instruments than there are coefficients. Add a "
                "regressor that varies both over time and between units, or use more periods."
            )
        self._weighting = np.eye(len(linear))

    def residuals(self, coefficients: Array) -> Array:
        *explanatory, outcome = self._columns
        return outcome - sum(value * column for value, column in zip(coefficients, explanatory, strict=True))

    def _pooled_variance(self, residuals: Array) -> Array:
        squares = np.einsum("it,it->i", residuals, residuals)
        pattern = np.linalg.qr(residuals, mode="r") / np.sqrt(squares.sum())
        # Halfway to equal variances, since a unit's own is noisy in a short panel.
        scaled = (self._basis @ pattern.T * np.sqrt((squares + squares.mean()) / 2)[:, None]).reshape(
            len(self._basis), -1
        )
        return block_diag(scaled @ scaled.T, self._quadratic.variance(residuals))

    def solve(self) -> Array:
        """Two steps. A quadratic moment has a second root, so then the first starts from least squares."""
        rows = self._factor if len(self._quadratic.grams) else self._moments.linear
        norms = np.linalg.norm(self._factor[:, :-1], axis=0)
        coefficients = np.linalg.lstsq(rows[:, :-1] / norms, rows[:, -1])[0] / norms
        for _ in range(1 + bool(len(self._quadratic.grams))):
            self._weighting = self._pooled_variance(self.residuals(coefficients))
            coefficients = self._moments.minimise(self._weighting, coefficients, self._factor)[0]
        return coefficients

    def _whitened_slopes(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """What whitens the moments; their whitened slopes in coefficients scaled by the third."""
        scale = np.sqrt(self._weighting.diagonal())
        values, vectors = np.linalg.eigh(self._weighting / np.outer(scale, scale))
        kept = values > REDUNDANT * values[-1]
        whiten = (vectors[:, kept] / np.sqrt(values[kept])).T / scale
        norms = np.linalg.norm(self._factor[:, :-1], axis=0)
        return whiten, whiten @ self._moments.slopes(coefficients) / norms, norms

    def influence(self, coefficients: Array) -> tuple[Array, Array]:
        """The estimates' error is the first, as instruments, times e, plus the second times the quadratic moments."""
        whiten, slopes, norms = self._whitened_slopes(coefficients)
        bread = -np.linalg.pinv(slopes) @ whiten / norms[:, None]
        return np.tensordot(bread[:, : len(self._basis)], self._basis, 1), bread[:, len(self._basis) :]

    def _hansen(self, coefficients: Array, variance: Array) -> tuple[Extra, ...]:
        """On the combinations of moments that the coefficients cannot move. None where too few clusters weigh them."""
        whiten, slopes, _ = self._whitened_slopes(coefficients)
        spare = null_space(slopes.T).T @ whiten
        values, variance = spare @ self._moments.values(coefficients), spare @ variance @ spare.T
        if not len(values) or np.linalg.cond(variance) > 1 / REDUNDANT:
            return ()
        return (Overidentification(float(values @ np.linalg.solve(variance, values)), len(values)),)

    def strength(self, endogenous: Sequence[int], exogenous: int) -> float:
        """The effective F (Montiel Olea and Pflueger 2013) of the worst-explained combination of these columns."""
        linear, norms = self._moments.linear, np.linalg.norm(self._factor, axis=0)
        outside = null_space((linear[:, :exogenous] / norms[:exogenous]).T).T if exogenous else np.eye(len(linear))
        scores = []
        for at in endogenous:
            unexplained = self._columns[at] - np.tensordot(linear[:, at], self._basis, 1)
            scores.append((outside @ np.einsum("kit,it->ki", self._basis, unexplained)).ravel() / norms[at])
        explained = outside @ (linear / norms)[:, list(endogenous)]
        noise = np.array(scores) @ np.array(scores).T
        return float(eigh(explained.T @ explained, noise + REDUNDANT**2 * np.eye(len(noise)), eigvals_only=True)[0])

    def estimate(self, coefficients: Array, size: int, instrumented: Sequence[int], remedy: str) -> Estimate:
        """``size`` is the errors' degrees of freedom. It warns of weak instruments for the columns named."""
        problem, settings, residuals = self._problem, self._settings, self.residuals(coefficients)
        dependence, quadratic = dependence_in(problem, settings), self._quadratic.variance(residuals)
        influence, of_quadratics = self.influence(coefficients)
        whole = jackknifed(list(influence), residuals)
        cov, reliability = moment_variance(list(influence), whole, dependence, names=problem.names)
        cov += of_quadratics @ quadratic @ of_quadratics.T
        variance = block_diag(moment_variance(list(self._basis), residuals, dependence)[0], quadratic)
        lags = problem.outcome_lags
        k = len(problem.regressors) - len(lags)
        alone = min((self.strength([at], k) for at in instrumented), default=np.inf)
        together = self.strength(instrumented, k) if len(instrumented) > 1 else alone
        # The worst of all combinations is small by selection, and intervals still cover down to half the bound.
        if min(alone, 2 * together) < WEAK_INSTRUMENTS:
            warning = (
                f"The instruments are weak (effective F = {together:.1f}), so the estimates lean towards least "
                f"squares and their intervals may not cover. {remedy}"
            )
            reliability = replace(reliability, warnings=f"{reliability.warnings}\n{warning}".strip())

        sigma2 = float(np.vdot(residuals, residuals)) / size
        # The spread of the units' own variances makes this one an upper bound.
        own = moment_variance([np.full((1, 1), 1 / size)], residuals**2 - np.mean(residuals**2), dependence)[0]
        pull = -2 * self._factor[:, :-1].T @ (self._factor @ np.append(-coefficients, 1)) / size
        joint = np.vstack([np.eye(len(pull)), pull])
        spectra = {}
        if problem.lag is not None and lags:
            rule = spectrum(problem.lag, settings.logdet, settings.seed, problem.dropped)
            spectra["rho"] = rule.admitting(coefficients[-1])
        return Estimate(
            coefficients, sigma2, joint @ cov @ joint.T + block_diag(np.zeros_like(cov), own), np.nan, spectra,
            failure=out_of_range(problem, coefficients), extras=(reliability, *self._hansen(coefficients, variance)),
        )  # fmt: skip
