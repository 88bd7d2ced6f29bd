"""The bootstrapped sup-LR test of no spatial dependence, under which the decay is not identified."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._parallel import in_order
from ..._progress import announce
from ...linalg.sparse.types import Array
from ...linalg.traces.spectrum import Spectrum, feedback, log_filter
from ..core.likelihood import ConcentratedLikelihood, PeakSearch
from ..core.problem import gaussian_loglik
from ..tuning import LOWEST_RHO
from .profile import Profile

BOOTSTRAP_BATCH_ENTRIES = 20_000_000
"""Bootstrap draws are held 160 MB at a time."""


def sup_lr(profile: Profile, draws: int, seed: int) -> tuple[float, Array]:
    """The log-likelihood with no spatial term, and the largest LR over the grid: observed, then for each draw.

    Draws resample the residuals of that null model. Each γ is a task, in which they all share its eigenvalues.
    """
    base = profile.base
    own = [x for name, x in base.regressors.items() if name not in profile.durbin.values()]
    basis = _basis(base.outcome.size, (base.effects(each).reshape(-1, 1) for each in own))
    residuals = _net(basis, base.effects(base.outcome).ravel())
    seeds = np.random.default_rng(seed).integers(2**63, size=draws + 1)
    ratios = in_order(
        partial(_ratios if base.lag and base.effects.empty else _refitted_ratios, profile, basis, residuals, seeds),
        list(profile.grid),
    )
    return float(gaussian_loglik(residuals @ residuals, base.size)) + base.whitening_jacobian, np.max(
        ratios, axis=0, initial=0
    )


def _basis(n: int, columns: Iterable[Array]) -> Array:
    return np.linalg.qr(np.hstack([np.empty((n, 0)), *columns]))[0]


def _net(basis: Array, values: Array) -> Array:
    return values - basis @ (basis.T @ values)


def _refitted_ratios(profile: Profile, basis: Array, residuals: Array, seeds: Array, log_decay: float) -> Array:
    """For a spatial error or fixed effects, where each draw needs a likelihood of its own."""
    announce(f"bootstrapping at a decay of {np.exp(log_decay):.4g}")
    problem, ratios = profile.problem(log_decay), []
    search = PeakSearch(profile.rule(problem), problem.jacobians, LOWEST_RHO)
    # The effects took their share of the residuals' variance.
    pool = (residuals - residuals.mean()) * np.sqrt(len(residuals) / problem.size)
    for at, seed in enumerate(seeds):
        errors = np.random.default_rng(seed).choice(pool, len(pool)) if at else residuals
        outcome = problem.outcome + (errors - residuals).reshape(problem.outcome.shape)
        null = _net(basis, problem.effects(outcome).ravel())
        top = ConcentratedLikelihood(replace(problem, outcome=outcome)).height(profile.spatial, search)
        ratios.append(2 * (top - gaussian_loglik(null @ null, problem.size)))
    return np.array(ratios)


def _ratios(profile: Profile, basis: Array, residuals: Array, seeds: Array, log_decay: float) -> Array:
    announce(f"bootstrapping at a decay of {np.exp(log_decay):.4g}")
    problem, n, centred = profile.problem(log_decay), len(residuals), residuals - residuals.mean()
    rule, full, ratios = profile.rule(problem), _basis(n, problem.regressors.values()), []
    mean = problem.outcome - residuals[:, None]

    def draw(rng: np.random.Generator) -> Array:
        # Flipping signs leaves each unit its own variance.
        return (
            residuals * rng.choice([-1.0, 1.0], n) if profile.settings.cov_type == "robust" else rng.choice(centred, n)
        )

    for batch in np.array_split(np.arange(len(seeds)), min(len(seeds), n * len(seeds) // BOOTSTRAP_BATCH_ENTRIES + 1)):
        errors = [draw(np.random.default_rng(seeds[each])) if each else residuals for each in batch]
        outcomes = mean + np.column_stack(errors)
        null, plain, lagged = (
            each - q @ (q.T @ each)
            for each, q in ((outcomes, basis), (outcomes, full), (problem.engines["rho"].weights @ outcomes, full))
        )
        moments = np.array([(a * b).sum(axis=0) for a, b in ((plain, plain), (plain, lagged), (lagged, lagged))])
        ratios.append(2 * _best_gain(moments / (null**2).sum(axis=0), n, rule))
    return np.concatenate(ratios)


def _best_gain(moments: Array, n: int, rule: Spectrum) -> Array:
    """max over ρ of −(n/2) ln(a − 2bρ + cρ²) + ln|S|, for many (a, b, c) at once, by bisection on the score."""
    a, b, c = moments
    lower, upper = (np.full(len(a), end * (1 - 1e-7)) for end in (max(rule.interval[0], LOWEST_RHO), rule.interval[1]))
    for _ in range(36):
        rho = (lower + upper) / 2
        rising = n * (b - c * rho) / (a - 2 * b * rho + c * rho**2) > rule.trace(feedback(rho))
        lower, upper = np.where(rising, rho, lower), np.where(rising, upper, rho)
    return -n / 2 * np.log(a - 2 * b * rho + c * rho**2) + rule.trace(log_filter(rho))
