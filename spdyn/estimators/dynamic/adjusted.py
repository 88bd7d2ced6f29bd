"""The recentred score for dynamic panels with few periods, in the spirit of Yang (2018, J. Econometrics 205).

With Z = [X, y₋₁, Wy₋₁, Wy] and the residual e projected, and N = n*(T − 1), it solves gⱼ = Zⱼ'e − bⱼe'e = 0 for
Nbⱼ = Σ_ω tr(MLⱼ). M removes time means, and Lⱼ maps the innovations to their part in Zⱼ: with B the lag matrix and
R = Σ dʰBʰ/(1 − ρω), it is BR for τ, ωBR for η, ωR for ρ and zero for β. That mean is exact for any T.
A spatial error filters Z and e by I − λW, and adds Wu to Z, with L = ω/(1 − λω).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import least_squares

from ..._messages import Call, Message, Setting
from ...linalg.sparse.types import Array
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


def _slope(function: Callable[[Array], Array], values: Array) -> Array:
    steps = SCORE_DIFFERENCE * np.eye(len(values))
    return np.array([function(values + step) - function(values - step) for step in steps]).T / (2 * SCORE_DIFFERENCE)


def _nearest_root(score: _Score, start: Array) -> tuple[Array, bool]:
    """Damped Newton steps that stay where the slope is negative definite. Without a root, the closest approach."""
    metric, (lower, upper) = score.metric, score.rule.interval

    def admissible(values: Array) -> bool:
        inside = all(lower < each < upper for each in values[score.spatial])
        return inside and np.linalg.eigvals(_slope(score, values)).real.max() < 0

    values = start
    for _ in range(MOST_NEWTON_STEPS):
        size = np.linalg.norm(metric @ score(values))
        step = -np.linalg.solve(_slope(score, values), score(values))
        step *= min(1, LONGEST_STEP / max(np.abs(step).max(), 1e-300))
        trials = (values + step / 2**halvings for halvings in range(12))
        better = next(
            (each for each in trials if np.linalg.norm(metric @ score(each)) < size and admissible(each)), None
        )
        if better is None or size < 1e-9:
            break
        values = better
    return values, bool(size < 1e-5 and admissible(values))


def _closest_approach(score: _Score, start: Array) -> Array:
    """Newton's steps stall anywhere on the fold of a score without a root. This is its lowest point there."""
    lower, upper = start - LONGEST_STEP, start + LONGEST_STEP
    for bound in (lower, upper):
        bound[score.spatial] = np.clip(bound[score.spatial], *PROFILE_EDGE * np.array(score.rule.interval))
    found = least_squares(
        lambda at: score.metric @ score(at), np.clip(start, lower, upper), bounds=(lower, upper), xtol=1e-10
    )
    return start if found.active_mask.any() else found.x


def _secant_slope(
    score: Callable[[Array], Array], values: Array, metric: Array, covariance: Callable[[Array], Array]
) -> tuple[Array, float]:
    """A slope for a score that is flat at its closest approach, and its distance from zero in standard deviations.

    Along the flat direction the score is a parabola. The secant to where it has risen by the critical value gives the
    interval that inverting the score test would. ``covariance`` is that of the values for a given inverse slope.
    """
    left, singular, right = np.linalg.svd(metric @ _slope(score, values) @ metric.T)
    across, step = left[:, -1] @ metric, FOLD_STEP * right[-1] @ metric
    deviation = np.sqrt(abs(across @ covariance(np.eye(len(values))) @ across))
    curvature = abs(across @ (score(values + step) + score(values - step) - 2 * score(values))) / FOLD_STEP**2
    singular[-1] = np.sqrt(_CRITICAL * deviation * curvature / 2)
    left[:, -1] *= -np.sign(left[:, -1] @ right[-1])
    unwhiten = np.linalg.inv(metric)
    return unwhiten @ (left * singular) @ right @ unwhiten.T, float(abs(across @ score(values)) / deviation)


class _Score:
    """g/σ² as a function of (τ, η, ρ, λ), with β solved out."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._likelihood = likelihood = ConcentratedLikelihood(problem)
        start = likelihood.maximise(settings, share=ROUGH_START)
        n, periods = problem.outcome.shape
        self.problem, self.settings = problem, settings
        self.centring = Recentring([name for name in problem.names if name in (*DYNAMICS, *problem.engines)], periods)
        self.k = k = len(problem.names) - len(self.centring.names)
        self.size = problem.effects.residual_df((n, periods))
        self.rule, self.start = process_spectrum(problem, start.spectra, settings), start.coefficients[k:]
        self.spatial, factor = slice(len(problem.regressors) - k, None), self._factor(self.start)
        self.metric = np.linalg.inv(factor[k:-1, k:-1].T) * np.sqrt(start.ssr / self.size)
        self._offset, self._unequal = np.zeros(len(self.start)), None
        if settings.cov_type == "robust":
            self._unequal = UnequalVariances(problem, self.centring, self.rule, settings.seed)
            self.observe(self.start)

    def observe(self, values: Array) -> None:
        assert self._unequal is not None
        self._unequal.observe(linearised(self.problem, self.coefficients(values)[0]), self._factor(values))

    def _factor(self, at: Array) -> Array:
        """R of [Z, y]. With a spatial error, that of the regression which has the same residual and slopes here."""
        if self.problem.error is None:
            return self._likelihood.factor
        (whitened, lagged), k = self._likelihood.filtered(at[-1]), self.k
        own, rest = np.asarray(np.linalg.qr(whitened, mode="r")), np.append(-at[:-1], 1)
        error_lag = lagged @ np.concatenate([-solve_triangular(own[:k, :k], own[:k, k:] @ rest), rest])
        columns = np.column_stack([whitened[:, :-1], error_lag, whitened[:, -1] + at[-1] * error_lag])
        return np.asarray(np.linalg.qr(columns, mode="r"))

    def spectral_means(self, at: Array) -> Callable[[Array], Array]:
        return lambda omega: self.centring.means(at, Eigenvalues(omega), np.ones(len(omega)))

    def traces(self, at: Array) -> Array:
        return self.rule.trace(self.spectral_means(at)) - self._offset

    def __call__(self, at: Array) -> Array:
        tail = self._factor(at)[self.k :, self.k :]
        residual = tail @ np.append(-at, 1)
        products = tail[:, :-1].T @ residual - (0 if self._unequal is None else self._unequal.excess_mean(at))
        return self.size * products / (residual @ residual) - self.traces(at)

    def settle(self, values: Array, rounds: int) -> bool:
        """Update the terms that need solves, which barely move with θ and so lag one round. Whether there are any."""
        direct = self.problem.effects.space is not None and not self.problem.dropped
        if direct:
            # tr(Jf(W)) = tr f(W) − 1'f(W)1/n.
            space, shares = mean_space(self.rule.engine)
            self._offset = self.centring.means(values, space, np.ones(len(shares))) @ shares
        refiltered = self._unequal is not None and self.problem.error is not None
        if refiltered and rounds:
            self.observe(values)
        # QML's start is too far off to be worth the solves, and probes are not worth repeating.
        if self._unequal is not None and rounds and (self._unequal.exact or rounds == 1):
            self._unequal.settle(values)
        return direct or refiltered or (self._unequal is not None and (self._unequal.exact or not rounds))

    def coefficients(self, values: Array) -> tuple[Array, float]:
        k, factor = self.k, self._factor(values)
        coefficients = np.concatenate(
            [solve_triangular(factor[:k, :k], factor[:k, k:] @ np.append(-values, 1)), values]
        )
        return coefficients, float(np.sum((factor @ np.append(-coefficients, 1)) ** 2) / self.size)

    def covariance(self, values: Array, inverse: Array) -> Array:
        """Of all coefficients and σ², where ``inverse`` is that of minus the slope."""
        if self._unequal is not None:
            return self._unequal.covariance(values, self.traces(values), inverse)
        (coefficients, sigma2), factor, k, size = self.coefficients(values), self._factor(values), self.k, self.size
        residual = factor @ np.append(-coefficients, 1)
        shares = np.concatenate([np.zeros(k), self.traces(values)]) / size
        # The sandwich, in coordinates where Z'Z is the identity and σ² is one.
        root = solve_triangular(factor[:-1, :-1], np.eye(len(coefficients))) * np.sqrt(sigma2)
        to_natural, dynamic = block_diag(root, sigma2), root[k:]
        recentred = (factor[:, :-1] - np.outer(residual, shares)) @ root / np.sqrt(sigma2)
        traces = self.rule.trace(lambda omega: self.centring.products(values, omega))
        traces = traces - size * np.outer(shares[k:], shares[k:])
        variance = block_diag(recentred.T @ recentred + dynamic.T @ traces @ dynamic, size / 2)
        if self.settings.cov_type == "qml":
            excess = excess_variance(self.problem, self.centring, coefficients, shares, sigma2, self.settings.seed)
            variance += to_natural.T @ excess @ to_natural
        unwhiten = np.linalg.inv(dynamic[:, k:])
        bread = block_diag(np.eye(k), unwhiten @ inverse @ unwhiten.T, 2 / size)
        bread[-1, :-1] = -2 / size * residual[:-1] / np.sqrt(sigma2) @ bread[:-1, :-1]
        return to_natural @ bread @ variance @ bread.T @ to_natural.T


def fit_adjusted(problem: Problem, settings: Settings) -> Estimate:
    """The root of gⱼ = Zⱼ'e − bⱼe'e = 0 that is nearest to QML, with its sandwich covariance."""
    refuse_mixed_errors(problem, settings)
    score = _Score(problem, settings)
    values = score.start
    for rounds in range(8):
        lagging = score.settle(values, rounds)
        previous, (values, found) = values, _nearest_root(score, values)
        whiten = whitening(np.linalg.inv(-_slope(score, values)) if found else score.metric.T @ score.metric)

        def whitened(omega: Array) -> Array:
            return whiten @ score.spectral_means(values)(omega)  # noqa: B023

        sharper = score.rule
        for value in values[score.spatial]:
            sharper = sharper.admitting(value)
        sharper = sharper.resolved(whitened, 1 / np.sqrt(len(values)))
        moved = np.abs(values - previous).max() > SETTLED_STEP / 100
        if (sharper is score.rule and not (lagging and moved)) or (rounds and not found):
            break
        score.rule = sharper

    def of_values(inverse: Array) -> Array:
        return score.covariance(values, inverse)[score.k : -1, score.k : -1]

    if found:
        slope, failure, extras = _slope(score, values), None, tuple[Extra, ...]()
    else:
        values = _closest_approach(score, values)
        slope, distance = _secant_slope(score, values, score.metric, of_values)
        usable = distance < FARTHEST_MISS and np.linalg.eigvals(slope).real.max() < 0
        failure, extras = (_NEAR_MISS, (ClosestApproach(distance),)) if usable else (_NO_ROOT, ())
    coefficients, sigma2 = score.coefficients(values)
    return Estimate(
        coefficients, sigma2, score.covariance(values, np.linalg.pinv(-slope)), np.nan,
        dict.fromkeys(["rho", *problem.engines], score.rule),
        error=float(np.linalg.norm(score.rule.error(whitened))), failure=failure, extras=extras,
    )  # fmt: skip
