"""MR-SAR under unequal variances: the recentred score of ρ and of the decay."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.problem import Estimate, Problem, Settings
from ..recentred.fit import estimate_of, fit_robust, starting_point
from ..recentred.newton import solve
from ..recentred.score import Reweighting, Score
from ..tuning import LOWEST_RHO
from .profile import Profile, ProfileHeights, on_decay_bound


def decay_score(problem: Problem, settings: Settings) -> tuple[Score, Profile]:
    """The profile leaves out the case weights, which the score applies itself."""
    profile = Profile.of(replace(problem, case_weights=None), settings)

    def at_decay(decay: float) -> Problem:
        return replace(profile.problem(np.log(decay) if decay else -np.inf), case_weights=problem.case_weights)

    reweighting = Reweighting("decay", at_decay, profile.family.slope, profile.durbin, LOWEST_RHO)
    return Score(problem, profile.settings, robust=True, reweighting=reweighting), profile


def fit_robust_decay(problem: Problem, settings: Settings) -> Estimate:
    """The root nearest to the likelihood's peak. The form of γ is ρ(∂W/∂γ)S⁻¹, less its diagonal."""
    score, profile = decay_score(problem, settings)
    assert score.reweighting is not None
    held = settings.options["decay"]
    if held is not None:
        return fit_robust(score.reweighting.problem(held), settings)
    grid = profile.grid
    decay = float(np.exp(np.clip(profile.rough_peak(), grid[1], grid[-2])))
    start = starting_point(replace(score, problem=score.reweighting.problem(decay), spectra={}))
    score.reweighting = replace(score.reweighting, range=(float(np.exp(grid[0])), float(np.exp(grid[-1]))))
    root = solve(score, start | {"decay": decay})
    estimate = estimate_of(root)
    if problem.case_weights is None:
        estimate = replace(estimate, extras=(ProfileHeights(profile.heights),))
    found = root.point.residuals.spatial["decay"]
    if not root.found and not grid[1] < np.log(found) < grid[-2]:
        return replace(estimate, failure=on_decay_bound(found, np.log(found) < grid.mean(), profile.family))
    return estimate
