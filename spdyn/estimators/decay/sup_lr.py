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
    unlagged = [x for name, x in base.regressors.items() if name not in profile.durbin.values()]
    null_basis = _basis(base.outcome.size, (base.effects(x).reshape(-1, 1) for x in unlagged))
    residuals = _net(null_basis, base.effects(base.outcome).ravel())
    null_loglik = float(gaussian_loglik(residuals @ residuals, base.size)) + base.whitening_jacobian

    seeds = np.random.default_rng(seed).integers(2**63, size=draws + 1)
    ratios_at = _ratios if base.lag and base.effects.empty else _refitted_ratios
    ratios = in_order(partial(ratios_at, profile, null_basis, residuals, seeds), list(profile.grid))
    return null_loglik, np.max(ratios, axis=0, initial=0)


def _basis(n: int, columns: Iterable[Array]) -> Array:
    return np.linalg.qr(np.hstack([np.empty((n, 0)), *columns]))[0]


def _net(basis: Array, values: Array) -> Array:
    return values - basis @ (basis.T @ values)


def _refitted_ratios(profile: Profile, null_basis: Array, residuals: Array, seeds: Array, log_decay: float) -> Array:
    """For a spatial error or fixed effects, where each draw needs a likelihood of its own."""
    announce(f"bootstrapping at a decay of {np.exp(log_decay):.4g}")
    problem = profile.problem(log_decay)
    search = PeakSearch(profile.rough_spectrum(problem), problem.jacobians, LOWEST_RHO)
    # The effects took their share of the residuals' variance.
    pool = (residuals - residuals.mean()) * np.sqrt(len(residuals) / problem.size)
    ratios = []
    for draw, seed in enumerate(seeds):
        errors = np.random.default_rng(seed).choice(pool, len(pool)) if draw else residuals
        outcome = problem.outcome + (errors - residuals).reshape(problem.outcome.shape)
        null_residuals = _net(null_basis, problem.effects(outcome).ravel())
        null_loglik = gaussian_loglik(null_residuals @ null_residuals, problem.size)
        loglik = ConcentratedLikelihood(replace(problem, outcome=outcome)).height(profile.spatial, search)
        ratios.append(2 * (loglik - null_loglik))
    return np.array(ratios)


def _ratios(profile: Profile, null_basis: Array, residuals: Array, seeds: Array, log_decay: float) -> Array:
    """For a spatial lag alone, where many draws are fitted at once: their SSR is a − 2bρ + cρ²."""
    announce(f"bootstrapping at a decay of {np.exp(log_decay):.4g}")
    n = len(residuals)
    problem = profile.problem(log_decay)
    spectrum = profile.rough_spectrum(problem)
    basis = _basis(n, problem.regressors.values())
    null_fit = problem.outcome - residuals[:, None]
    centred = residuals - residuals.mean()

    def errors(draw: int) -> Array:
        if not draw:
            return residuals
        rng = np.random.default_rng(seeds[draw])
        if profile.settings.cov_type == "robust":
            return residuals * rng.choice([-1.0, 1.0], n)  # Flipping signs leaves each unit its own variance.
        return rng.choice(centred, n)

    batches = min(len(seeds), n * len(seeds) // BOOTSTRAP_BATCH_ENTRIES + 1)
    ratios = []
    for batch in np.array_split(np.arange(len(seeds)), batches):
        outcomes = null_fit + np.column_stack([errors(draw) for draw in batch])
        null_ssr = (_net(null_basis, outcomes) ** 2).sum(axis=0)
        y = _net(basis, outcomes)
        wy = _net(basis, problem.engines["rho"].weights @ outcomes)
        a = (y * y).sum(axis=0) / null_ssr
        b = (y * wy).sum(axis=0) / null_ssr
        c = (wy * wy).sum(axis=0) / null_ssr
        ratios.append(2 * _best_gain(a, b, c, n, spectrum))
    return np.concatenate(ratios)


def _best_gain(a: Array, b: Array, c: Array, n: int, spectrum: Spectrum) -> Array:
    """max over ρ of −(n/2) ln(a − 2bρ + cρ²) + ln|S|, for many (a, b, c) at once, by bisection on the score."""
    inside = 1 - 1e-7
    lower = np.full(len(a), max(spectrum.interval[0], LOWEST_RHO) * inside)
    upper = np.full(len(a), spectrum.interval[1] * inside)
    for _ in range(36):
        rho = (lower + upper) / 2
        ssr = a - 2 * b * rho + c * rho**2
        rising = n * (b - c * rho) / ssr > spectrum.trace(feedback(rho))
        lower = np.where(rising, rho, lower)
        upper = np.where(rising, upper, rho)
    return -n / 2 * np.log(ssr) + spectrum.trace(log_filter(rho))
