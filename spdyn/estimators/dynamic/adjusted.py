"""The recentred score for dynamic panels with few periods, in the spirit of Yang (2018, J. Econometrics 205).

With Z = [X, y₋₁, Wy₋₁, Wy] and the residual e projected, and N = n*(T − 1), it solves gⱼ = Zⱼ'e − bⱼe'e = 0 for
Nbⱼ = Σ_ω tr(MLⱼ). M removes time means, and Lⱼ maps the innovations to their part in Zⱼ: with B the lag matrix and
R = Σ dʰBʰ/(1 − ρω), it is BR for τ, ωBR for η, ωR for ρ and zero for β. That mean is exact for any T.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ...linalg.kernels.krylov import probes_or_identity
from ...linalg.sparse.types import Array
from ...linalg.traces.spectrum import Spectrum
from ..core.information import innovation_cumulants
from ..core.likelihood import ConcentratedLikelihood
from ..core.problem import Estimate, Problem, Settings
from ..core.process import DYNAMICS, Eigenvalues, Process, Space, Units, mean_space, whitening
from ..tuning import DIAGONAL_PROBE_ENTRIES, LONGEST_STEP, MOST_NEWTON_STEPS, ROUGH_START, SCORE_DIFFERENCE


class _Recentring:
    """The T × T algebra, reduced to polynomials in the lag matrix."""

    def __init__(self, names: list[str], periods: int) -> None:
        self.names, self._periods = names, periods
        lags = np.arange(periods)
        # [h, t]: the diagonal of MBʰ.
        self.diagonals = (lags[:, None] == 0) - (lags[:, None] + lags < periods) / periods

    def process(self, values: Array) -> Process:
        return Process.of(dict(zip(self.names, values, strict=True)))

    def polynomials(self, values: Array, space: Space, start: Array) -> Array:
        """[j, h]: the coefficient of Bʰ in Lⱼ, applied to ``start``."""
        responses = np.array(list(self.process(values).impulse_responses(space, start, self._periods)))
        lagged = np.array([space.lag(each) for each in responses])
        delayed = [np.concatenate([np.zeros_like(each[:1]), each[:-1]]) for each in (responses, lagged)]
        forms = {"tau": delayed[0], "eta": delayed[1], "rho": lagged}
        return np.array([forms[name] for name in self.names])

    def means(self, values: Array, space: Space, ones: Array) -> Array:
        """tr(MLⱼ)."""
        return self.diagonals.sum(axis=1) @ self.polynomials(values, space, ones)

    def products(self, values: Array, omega: Array) -> Array:
        """tr(MLᵢMLⱼ), from tr(MBᵃMBᵇ) = T[a + b = 0] − 2(T − a − b)₊/T + (T − a)(T − b)/T²."""
        periods, lags = self._periods, np.arange(self._periods)
        both = np.add.outer(lags, lags)
        kernel = periods * (both == 0) - 2 * np.maximum(periods - both, 0) / periods
        kernel += np.outer(periods - lags, periods - lags) / periods**2
        polynomials = self.polynomials(values, Eigenvalues(omega), np.ones(len(omega)))
        return np.einsum("ian,jan->ijn", polynomials, kernel @ polynomials)


def _slope(function: Callable[[Array], Array], values: Array) -> Array:
    steps = SCORE_DIFFERENCE * np.eye(len(values))
    return np.array([function(values + step) - function(values - step) for step in steps]).T / (2 * SCORE_DIFFERENCE)


def _nearest_root(score: Callable[[Array], Array], start: Array, metric: Array, rule: Spectrum) -> tuple[Array, bool]:
    """Damped Newton steps that stay where the slope is negative definite. Without a root, the closest approach."""

    def admissible(values: Array) -> bool:
        return (
            rule.interval[0] < values[-1] < rule.interval[1] and np.linalg.eigvals(_slope(score, values)).real.max() < 0
        )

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


def fit_adjusted(problem: Problem, settings: Settings) -> Estimate:
    """The root of gⱼ = Zⱼ'e − bⱼe'e = 0 that is nearest to QML, with its sandwich covariance."""
    likelihood = ConcentratedLikelihood(problem)
    start = likelihood.maximise(settings, share=ROUGH_START)
    n, periods = problem.outcome.shape
    centring = _Recentring([name for name in problem.names if name in DYNAMICS], periods)
    k = len(problem.names) - len(centring.names)
    size = (n - (problem.effects.space.removed if problem.effects.space else 0)) * (periods - 1)
    factor, rule, values = likelihood.factor, start.spectra["rho"], start.coefficients[k:]
    tail = factor[k:, k:]
    metric = np.linalg.inv(tail[:-1, :-1].T) * np.sqrt(start.ssr / size)

    def spectral_means(at: Array) -> Callable[[Array], Array]:
        return lambda omega: centring.means(at, Eigenvalues(omega), np.ones(len(omega)))

    def score(at: Array) -> Array:
        residual = tail @ np.append(-at, 1)
        return size * tail[:, :-1].T @ residual / (residual @ residual) - rule.trace(spectral_means(at)) + offset

    for _ in range(8):
        offset = np.zeros(len(values))
        if problem.effects.space is not None and not problem.dropped:
            # tr(Jf(W)) = tr f(W) − 1'f(W)1/n; the second term barely moves with θ, so it lags one round.
            space, shares = mean_space(rule.engine)
            offset = centring.means(values, space, np.ones(len(shares))) @ shares
        previous, (values, found) = values, _nearest_root(score, values, metric, rule)
        whiten = whitening(np.linalg.inv(-_slope(score, values)))

        def whitened(omega: Array) -> Array:
            return whiten @ spectral_means(values)(omega)  # noqa: B023

        sharper = rule.admitting(values[-1]).resolved(whitened, 1 / np.sqrt(len(values)))
        if not found or (sharper is rule and (not offset.any() or np.abs(values - previous).max() < 1e-9)):
            break
        rule = sharper

    delta = solve_triangular(factor[:k, :k], factor[:k, k:] @ np.append(-values, 1))
    coefficients = np.concatenate([delta, values])
    residual = factor @ np.append(-coefficients, 1)
    sigma2 = float(residual @ residual / size)
    shares = np.concatenate([np.zeros(k), rule.trace(spectral_means(values)) - offset]) / size

    # The sandwich, in coordinates where Z'Z is the identity and σ² is one.
    to_natural = block_diag(solve_triangular(factor[:-1, :-1], np.eye(len(coefficients))) * np.sqrt(sigma2), sigma2)
    recentred = (factor[:, :-1] - np.outer(residual, shares)) @ to_natural[:-1, :-1] / np.sqrt(sigma2)
    dynamic = to_natural[k:-1, :-1]
    traces = rule.trace(lambda omega: centring.products(values, omega)) - size * np.outer(shares[k:], shares[k:])
    variance = block_diag(recentred.T @ recentred + dynamic.T @ traces @ dynamic, size / 2)
    pull = residual[:-1] / np.sqrt(sigma2)
    slope = block_diag(np.eye(len(pull)) - 2 * np.outer(dynamic.T @ shares[k:], pull), size / 2)
    slope[:-1, :-1] += dynamic.T @ _slope(lambda at: rule.trace(spectral_means(at)), values) @ dynamic
    slope[-1, :-1] = pull
    if settings.cov_type == "qml":
        excess = _excess_variance(problem, centring, coefficients, shares, sigma2, settings.seed)
        variance += to_natural.T @ excess @ to_natural
    bread = to_natural @ np.linalg.inv(slope)
    failure = (
        "The adjusted score has no root with a negative definite slope, as happens near a unit root or with little "
        "information. The estimates are its closest approach, and their standard errors are not valid. "
        "Try method='gmm'."
    )
    return Estimate(
        coefficients, sigma2, bread @ variance @ bread.T, np.nan, {"rho": rule},
        error=float(np.linalg.norm(rule.error(whitened))), failure=None if found else failure,
    )  # fmt: skip


def _excess_variance(
    problem: Problem, centring: _Recentring, coefficients: Array, shares: Array, sigma2: float, seed: int
) -> Array:
    """The third- and fourth-moment terms of Var(g/σ²), which run through the diagonals of MLⱼ − bⱼM."""
    assert problem.lag is not None
    n, k = len(problem.outcome), len(coefficients) - len(centring.names)
    project = replace(problem.effects, unit=False)
    halves = []
    for half in range(2):
        probes = probes_or_identity(n, DIAGONAL_PROBE_ENTRIES // (2 * n), [seed, half])
        forms = centring.polynomials(coefficients[k:], Units(problem.lag), probes)
        by_lag = np.array([[(project(each) * probes).sum(axis=1) for each in form] for form in forms]).transpose(
            0, 2, 1
        )
        identity = np.outer((probes * project(probes)).sum(axis=1), centring.diagonals[0])
        diagonals = by_lag @ centring.diagonals - shares[k:, None, None] * identity
        halves.append(np.concatenate([diagonals, [identity / (2 * sigma2)]]).reshape(len(forms) + 1, -1))
    third, fourth = innovation_cumulants(problem.disturbances(coefficients), problem)
    excess = np.zeros((len(coefficients) + 1,) * 2)
    # Two independent halves keep the probing noise out of the squares.
    excess[k:, k:] = fourth / 2 * halves[0] @ halves[1].T
    excess[:-1, k:] += third / 2 * np.array([(halves[0] + halves[1]) @ each.ravel() for each in problem.projected[:-1]])
    return (excess + excess.T) / sigma2**2
