"""The recentred score for dynamic panels with few periods, in the spirit of Yang (2018, J. Econometrics 205).

With Z = [X, y₋₁, Wy₋₁, Wy] and the residual e projected, and N = n*(T − 1), it solves gⱼ = Zⱼ'e − bⱼe'e = 0 for
Nbⱼ = Σ_ω tr(MLⱼ). M removes time means, and Lⱼ maps the innovations to their part in Zⱼ: with B the lag matrix and
R = Σ dʰBʰ/(1 − ρω), it is BR for τ, ωBR for η, ωR for ρ and zero for β. That mean is exact for any T.
A spatial error filters Z and e by I − λW, and adds Wu to Z, with L = ω/(1 − λω).
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import least_squares

from ..._messages import Call, Message, Setting
from ...linalg.sparse.types import Array, SpectralFunction
from ..core.likelihood import ConcentratedLikelihood
from ..core.problem import Estimate, Extra, Problem, Settings
from ..core.process import DYNAMICS, Eigenvalues, mean_space, whitening
from ..tuning import PROFILE_EDGE, SETTLED_STEP
from .adjusted_moments import Recentring, UnequalVariances, excess_variance, linearised
from .extras import ClosestApproach
from .gmm import refuse_mixed_errors
from .qml import process_spectrum

ROUGH_START = 50
"""QML only gives the adjusted score its start, so it may use this many times the accuracy contract."""

MOST_NEWTON_STEPS = 100
"""A search that has not found a root by then reports that there is none."""

LONGEST_STEP = 0.1
"""Short steps find the root nearest to QML, and do not jump to a spurious one."""

SCORE_DIFFERENCE = 1e-6
"""The step of a central difference of the score, which balances truncation and rounding."""

FOLD_STEP = 0.1
"""The curvature of a score without a root is differenced over this share of QML's standard error."""

FARTHEST_MISS = 3
"""A score that stays further from zero, in standard deviations, speaks against the model and not of chance."""

_MOST_ROUNDS = 8
"""Of solving the score and then refining the terms that were held fixed. Those barely move with the root."""

_CRITICAL = 1.959964
_NEAR_MISS = Message(
    "The adjusted score has no root, as happens near a unit root or with little information, but it comes within "
    "sampling error of zero. The estimates are its closest approach, and their standard errors are from its "
    "curvature, so read them as rough. Compare ",
    Setting("method", "gmm"),
    ".",
)
_NO_ROOT = Message(
    "The adjusted score has no root with a negative definite slope, and does not come near one. The estimates are its "
    "closest approach, and their standard errors are not valid. Look for serial correlation with ",
    Call("serial_correlation_test"),
    ", or try ",
    Setting("method", "gmm"),
    ".",
)


def fit_adjusted(problem: Problem, settings: Settings) -> Estimate:
    """The root of gⱼ = Zⱼ'e − bⱼe'e = 0 that is nearest to QML, with its sandwich covariance."""
    refuse_mixed_errors(problem, settings)
    score = _Score(problem, settings)
    theta, found, whiten = _solve(score)

    failure = None
    extras: tuple[Extra, ...] = ()
    if found:
        slope = _slope(score, theta)
    else:
        theta = _closest_approach(score, theta)
        slope, distance = _secant_slope(score, theta)
        if distance < FARTHEST_MISS and _is_negative_definite(slope):
            failure = _NEAR_MISS
            extras = (ClosestApproach(distance),)
        else:
            failure = _NO_ROOT

    coefficients, sigma2 = score.coefficients(theta)
    cov = score.covariance(theta, np.linalg.pinv(-slope))
    spectra = dict.fromkeys(["rho", *problem.engines], score.spectrum)
    error = float(np.linalg.norm(score.spectrum.error(score.whitened_means(theta, whiten))))
    return Estimate(coefficients, sigma2, cov, np.nan, spectra, error=error, failure=failure, extras=extras)


class _Score:
    """g/σ² as a function of θ = (τ, η, ρ, λ), with the k coefficients β solved out.

    Attributes
    ----------
    start
        QML's θ.
    metric
        Puts g/σ² on the scale of its standard deviations at the start.
    spatial
        Where ρ and λ are in θ.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem = problem
        self.settings = settings
        n, periods = problem.outcome.shape
        names = [name for name in problem.names if name in (*DYNAMICS, *problem.engines)]
        self.centring = Recentring(names, periods)
        self.k = k = len(problem.names) - len(names)
        self.size = problem.effects.residual_df((n, periods))
        self.spatial = slice(len(problem.regressors) - k, None)

        self._likelihood = ConcentratedLikelihood(problem)
        qml = self._likelihood.maximise(settings, share=ROUGH_START)
        self.spectrum = process_spectrum(problem, qml.spectra, settings)
        self.start = qml.coefficients[k:]
        self.metric = np.linalg.inv(self._factor(self.start)[k:-1, k:-1].T) * np.sqrt(qml.ssr / self.size)

        self._period_share = np.zeros(len(names))
        self._unequal = None
        if settings.cov_type == "robust":
            self._unequal = UnequalVariances(problem, self.centring, self.spectrum, settings.seed)
            self._observe_variances(self.start)

    def __call__(self, theta: Array) -> Array:
        net_of_x = self._factor(theta)[self.k :, self.k :]
        e = net_of_x @ np.append(-theta, 1)
        ze = net_of_x[:, :-1].T @ e
        if self._unequal is not None:
            ze = ze - self._unequal.excess_mean(theta)
        return self.size * ze / (e @ e) - self.traces(theta)

    def distance(self, theta: Array) -> float:
        """Of the score from zero."""
        return float(np.linalg.norm(self.metric @ self(theta)))

    def traces(self, theta: Array) -> Array:
        """Nb."""
        return self.spectrum.trace(self._spectral_means(theta)) - self._period_share

    def _spectral_means(self, theta: Array) -> SpectralFunction:
        return lambda omega: self.centring.means(theta, Eigenvalues(omega), np.ones(len(omega)))

    def whitened_means(self, theta: Array, whiten: Array) -> SpectralFunction:
        """The function whose trace is Nb, in units where an error counts in standard errors."""
        means = self._spectral_means(theta)
        return lambda omega: whiten @ means(omega)

    def _factor(self, theta: Array) -> Array:
        """R of [Z, y]. With a spatial error, that of the regression which has the same residual and slopes here."""
        if self.problem.error is None:
            return self._likelihood.factor
        k = self.k
        lam = theta[-1]
        filtered, lags = self._likelihood.filtered(lam)
        factor = np.asarray(np.linalg.qr(filtered, mode="r"))
        contrast = np.append(-theta[:-1], 1)
        beta = solve_triangular(factor[:k, :k], factor[:k, k:] @ contrast)
        wu = lags @ np.concatenate([-beta, contrast])
        columns = np.column_stack([filtered[:, :-1], wu, filtered[:, -1] + lam * wu])
        return np.asarray(np.linalg.qr(columns, mode="r"))

    def _observe_variances(self, theta: Array) -> None:
        assert self._unequal is not None
        coefficients, _ = self.coefficients(theta)
        self._unequal.observe(linearised(self.problem, coefficients), self._factor(theta))

    def settle(self, theta: Array, rounds: int) -> bool:
        """Update the terms that need solves, which barely move with θ and so lag one round. Whether there are any."""
        direct = self.problem.effects.space is not None and not self.problem.dropped
        if direct:
            # tr(Jf(W)) = tr f(W) − 1'f(W)1/n.
            space, shares = mean_space(self.spectrum.engine)
            self._period_share = self.centring.means(theta, space, np.ones(len(shares))) @ shares
        unequal = self._unequal
        if unequal is None:
            return direct
        if not rounds:
            return True  # QML's start is too far off to be worth the solves.
        refiltered = self.problem.error is not None
        if refiltered:
            self._observe_variances(theta)
        # Probes are not worth repeating.
        if unequal.exact or rounds == 1:
            unequal.settle(theta)
        return direct or refiltered or unequal.exact

    def coefficients(self, theta: Array) -> tuple[Array, float]:
        """(β, θ) and σ²."""
        k = self.k
        factor = self._factor(theta)
        beta = solve_triangular(factor[:k, :k], factor[:k, k:] @ np.append(-theta, 1))
        coefficients = np.concatenate([beta, theta])
        e = factor @ np.append(-coefficients, 1)
        return coefficients, float(np.sum(e**2) / self.size)

    def covariance(self, theta: Array, inverse: Array) -> Array:
        """Of all coefficients and σ², where ``inverse`` is that of minus the slope.

        Under normal errors, Var g = σ²(Z − eb')'(Z − eb') + σ⁴(Σ_ω tr(MLᵢMLⱼ) − Nbᵢbⱼ).
        """
        if self._unequal is not None:
            return self._unequal.covariance(theta, self.traces(theta), inverse)
        k = self.k
        size = self.size
        coefficients, sigma2 = self.coefficients(theta)
        sigma = np.sqrt(sigma2)
        factor = self._factor(theta)
        e = factor @ np.append(-coefficients, 1)
        b = np.concatenate([np.zeros(k), self.traces(theta)]) / size

        # The sandwich is formed in coordinates where Z'Z is the identity and σ² is one.
        to_coefficients = solve_triangular(factor[:-1, :-1], np.eye(len(coefficients))) * sigma
        to_theta = to_coefficients[k:]
        to_natural = block_diag(to_coefficients, sigma2)

        recentred = (factor[:, :-1] - np.outer(e, b)) @ to_coefficients / sigma
        quadratic = self.spectrum.trace(lambda omega: self.centring.products(theta, omega))
        quadratic = quadratic - size * np.outer(b[k:], b[k:])
        meat = block_diag(recentred.T @ recentred + to_theta.T @ quadratic @ to_theta, size / 2)
        if self.settings.cov_type == "qml":
            excess = excess_variance(self.problem, self.centring, coefficients, b, sigma2, self.settings.seed)
            meat += to_natural.T @ excess @ to_natural

        from_theta = np.linalg.inv(to_theta[:, k:])
        bread = block_diag(np.eye(k), from_theta @ inverse @ from_theta.T, 2 / size)
        bread[-1, :-1] = -2 / size * e[:-1] / sigma @ bread[:-1, :-1]
        return to_natural @ bread @ meat @ bread.T @ to_natural.T


# The search for a root


def _solve(score: _Score) -> tuple[Array, bool, Array]:
    """θ, whether it is a root, and the matrix that turns an error in the score into standard errors.

    The spectrum and the terms that need solves are refined between searches, until neither changes.
    """
    theta = score.start
    for rounds in range(_MOST_ROUNDS):
        lagging = score.settle(theta, rounds)
        previous = theta
        theta, found = _nearest_root(score, theta)
        whiten = whitening(np.linalg.inv(-_slope(score, theta)) if found else score.metric.T @ score.metric)

        sharper = score.spectrum
        for value in theta[score.spatial]:
            sharper = sharper.admitting(value)
        sharper = sharper.resolved(score.whitened_means(theta, whiten), 1 / np.sqrt(len(theta)))

        moved = np.abs(theta - previous).max() > SETTLED_STEP / 100
        settled = sharper is score.spectrum and not (lagging and moved)
        if settled or (rounds and not found):
            break
        score.spectrum = sharper
    return theta, found, whiten


def _slope(score: _Score, theta: Array) -> Array:
    steps = SCORE_DIFFERENCE * np.eye(len(theta))
    differences = np.array([score(theta + step) - score(theta - step) for step in steps])
    return differences.T / (2 * SCORE_DIFFERENCE)


def _is_negative_definite(slope: Array) -> bool:
    return bool(np.linalg.eigvals(slope).real.max() < 0)


def _is_admissible(score: _Score, theta: Array) -> bool:
    lower, upper = score.spectrum.interval
    inside = all(lower < value < upper for value in theta[score.spatial])
    return inside and _is_negative_definite(_slope(score, theta))


def _nearest_root(score: _Score, theta: Array) -> tuple[Array, bool]:
    """Damped Newton steps that stay where the slope is negative definite, and whether they end at a root."""
    for _ in range(MOST_NEWTON_STEPS):
        distance = score.distance(theta)
        step = -np.linalg.solve(_slope(score, theta), score(theta))
        step *= min(1, LONGEST_STEP / max(np.abs(step).max(), 1e-300))
        better = _backtracked(score, theta, step, distance)
        if better is None or distance < 1e-9:
            break
        theta = better
    return theta, distance < 1e-5 and _is_admissible(score, theta)


def _backtracked(score: _Score, theta: Array, step: Array, distance: float) -> Array | None:
    """The first admissible point that brings the score nearer to zero, as the step is halved."""
    for halvings in range(12):
        trial = theta + step / 2**halvings
        if score.distance(trial) < distance and _is_admissible(score, trial):
            return trial
    return None


# A score without a root


def _closest_approach(score: _Score, start: Array) -> Array:
    """Newton's steps stall anywhere on the fold of a score without a root. This is its lowest point there."""
    lower = start - LONGEST_STEP
    upper = start + LONGEST_STEP
    spatial_range = PROFILE_EDGE * np.array(score.spectrum.interval)
    for bound in (lower, upper):
        bound[score.spatial] = np.clip(bound[score.spatial], *spatial_range)
    lowest = least_squares(
        lambda theta: score.metric @ score(theta), np.clip(start, lower, upper), bounds=(lower, upper), xtol=1e-10
    )
    return start if lowest.active_mask.any() else lowest.x


def _secant_slope(score: _Score, theta: Array) -> tuple[Array, float]:
    """A slope for a score that is flat at its closest approach, and its distance from zero in standard deviations.

    Along the flat direction the score is a parabola. The secant to where it has risen by the critical value gives the
    interval that inverting the score test would.
    """
    metric = score.metric
    left, singular, right = np.linalg.svd(metric @ _slope(score, theta) @ metric.T)
    flat_equation = left[:, -1] @ metric
    step = FOLD_STEP * right[-1] @ metric

    # With the identity for its bread, the sandwich is the variance of the score.
    variance = score.covariance(theta, np.eye(len(theta)))[score.k : -1, score.k : -1]
    deviation = np.sqrt(abs(flat_equation @ variance @ flat_equation))
    second_difference = score(theta + step) + score(theta - step) - 2 * score(theta)
    curvature = abs(flat_equation @ second_difference) / FOLD_STEP**2

    singular[-1] = np.sqrt(_CRITICAL * deviation * curvature / 2)
    left[:, -1] *= -np.sign(left[:, -1] @ right[-1])
    unwhiten = np.linalg.inv(metric)
    slope = unwhiten @ (left * singular) @ right @ unwhiten.T
    return slope, float(abs(flat_equation @ score(theta)) / deviation)
