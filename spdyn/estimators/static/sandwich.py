"""What non-normal errors add to the covariance of a static panel with random effects or serial correlation.

Each score is a'u + u'Fu, and u = Le + Kc is linear in two sources of independent shocks: the innovations e and, with
random effects, c. With d the diagonal of L'FL, the cumulants κ₃ and κ₄ of e add

    κ₄ dᵢ'dⱼ + κ₃ (aᵢ'L dⱼ + aⱼ'L dᵢ)

to the covariance of scores i and j, and those of c do the same through K. Probes read the diagonals.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...linalg.filter import Filter
from ...linalg.kernels.krylov import signs
from ...linalg.sparse.types import Array, Operator
from ..core.effects import Effects
from ..core.problem import Problem
from ..core.qml import innovation_cumulants
from .components import ErrorParameters, prais_winsten
from .likelihood import ErrorProfile

SANDWICH_PROBE_ENTRIES = 200_000
"""The error of a probed sum depends on probes times observations, so their product is fixed."""

_LEAST_CUMULANT_SHARE = 1e-3
"""Deviations that keep less of a cumulant say nothing of it, as those within two periods say nothing of skewness."""


@dataclass(frozen=True)
class _Shocks:
    """One source of the disturbances. Arrays are units × probes × periods, and c has one period.

    ``images`` is L times the ``probes``, and ``transposed`` applies L'.
    """

    third: float
    fourth: float
    probes: Array
    images: Array
    transposed: Operator


def excess_variance(
    profile: ErrorProfile, point: dict[str, float], free: list[str], coefficients: Array, seed: int
) -> Array:
    """The third- and fourth-moment terms of the score's variance, for (β, σ², nothing, ``free``)."""
    problem = profile.problem
    k = profile.k
    at = profile.structure(point, profile.form)
    sigma2 = profile.evaluate(point, profile.form)[-2]
    disturbances = problem.disturbances(coefficients)
    linear = _linear_parts(problem, point, free, disturbances)

    width = k + 2 + len(free)
    excess = np.zeros((width, width))
    for shocks in _sources(profile, at, disturbances, seed):
        images = _quadratic_parts(profile, point, free, sigma2, shocks.images)
        by_probe = np.array([shocks.transposed(image) * shocks.probes for image in images])
        # The two halves of the probes err independently, so that their product has no bias.
        first, second = (half.mean(axis=2).reshape(len(half), -1) for half in np.split(by_probe, 2, axis=2))
        diagonals = (first + second) / 2
        excess[k:, k:] += shocks.fourth / 2 * first @ second.T
        for row, column in linear.items():
            weighted = profile.components.precision(at)(column[:, None])
            excess[row, k:] += shocks.third * diagonals @ shocks.transposed(weighted).ravel()
    return (excess + excess.T) / sigma2**2


def _linear_parts(problem: Problem, point: dict[str, float], free: list[str], disturbances: Array) -> dict[int, Array]:
    """Ωa by the row of its score: X for β, and for ρ the spatial lag of the mean of y."""
    k = len(problem.regressors)
    linear = dict(enumerate(problem.projected[:k]))
    if problem.lag is not None and "rho" in free:
        mean = problem.outcome - problem.lag.solve(point["rho"], disturbances)
        linear[k + 2] = problem.effects(problem.lag.weights @ mean)
    return linear


def _quadratic_parts(
    profile: ErrorProfile, point: dict[str, float], free: list[str], sigma2: float, values: Array
) -> list[Array]:
    """σ²F times ``values``, for the scores of (σ², nothing, ``free``)."""

    def precision(at: dict[str, float], operand: Array) -> Array:
        return profile.components.precision(profile.structure(at, profile.form))(operand)

    images = [precision(point, values) / (2 * sigma2), np.zeros_like(values)]
    for name, step in zip(free, profile.steps(point, free), strict=True):
        if name == "rho":
            lag = Filter(profile.problem.engines["rho"], point["rho"])
            fed_back = lag.feedback(values.reshape(len(values), -1)).reshape(values.shape)
            images.append(precision(point, fed_back))
        else:
            # Minus half the slope of Ω⁻¹.
            below = precision(point | {name: point[name] - step}, values)
            above = precision(point | {name: point[name] + step}, values)
            images.append((below - above) / (4 * step))
    return images


def _sources(profile: ErrorProfile, at: ErrorParameters, disturbances: Array, seed: int) -> list[_Shocks]:
    rng = np.random.default_rng(seed)
    count = 2 * int(np.clip(SANDWICH_PROBE_ENTRIES // disturbances.size, 1, 100))
    innovations = _innovations(profile, at, disturbances, count, rng)
    if not at.form:
        return [innovations]
    return [innovations, _unit_shocks(profile, at, disturbances, innovations, rng)]


def _innovations(
    profile: ErrorProfile, at: ErrorParameters, disturbances: Array, count: int, rng: np.random.Generator
) -> _Shocks:
    """e, whose cumulants come from its within part."""
    problem = profile.problem
    n, periods = disturbances.shape
    in_time = prais_winsten(at.phi, periods)
    within = np.eye(periods)
    if at.form or problem.effects.unit:
        ones = in_time.sum(axis=0)
        within -= np.outer(ones, ones) / (ones @ ones)
    white = profile.components.error_filter(at.lam)(disturbances) @ in_time
    cumulants = []
    for power, cumulant in zip((3, 4), _cumulants(white @ within, problem), strict=True):
        kept = (within**power).sum() / periods
        cumulants.append(cumulant / kept if abs(kept) > _LEAST_CUMULANT_SHARE else 0.0)
    third, fourth = cumulants

    unfilter = np.linalg.inv(in_time)
    probes = signs(rng, (n, count * periods)).reshape(n, count, periods)
    images = _solved(problem, at.lam, probes @ unfilter)

    def transposed(values: Array) -> Array:
        return _solved(problem, at.lam, values, transpose=True) @ unfilter.T

    return _Shocks(third, fourth, probes, images, transposed)


def _unit_shocks(
    profile: ErrorProfile, at: ErrorParameters, disturbances: Array, innovations: _Shocks, rng: np.random.Generator
) -> _Shocks:
    """c, whose cumulants are those of the unit means less what the ``innovations`` put into them."""
    problem = profile.problem
    n, count, periods = innovations.probes.shape
    in_time = prais_winsten(at.phi, periods)
    ones = in_time.sum(axis=0)
    shares = ones / (ones @ ones)
    means = profile.components.error_filter(at.unit_lam)(disturbances @ in_time @ shares)
    third, fourth = _cumulants((means - means.mean())[:, None], problem)
    third -= innovations.third * np.sum(shares**3)
    fourth -= innovations.fourth * np.sum(shares**4)

    probes = signs(rng, (n, count))[..., None]
    images = _solved(problem, at.unit_lam, probes).repeat(periods, axis=2)

    def transposed(values: Array) -> Array:
        return _solved(problem, at.unit_lam, values, transpose=True).sum(axis=2, keepdims=True)

    return _Shocks(third, fourth, probes, images, transposed)


def _cumulants(values: Array, problem: Problem) -> tuple[float, float]:
    """The third and the fourth, with no allowance for the effects."""
    return innovation_cumulants(values, replace(problem, effects=Effects()))


def _solved(problem: Problem, lam: float, values: Array, transpose: bool = False) -> Array:
    """(I − λM)⁻¹ times ``values``."""
    return values if problem.error is None else problem.error.solve(lam, values, transpose=transpose)
