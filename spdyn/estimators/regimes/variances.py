"""A variance for each regime, as case weights that are estimated in turn with everything else."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._errors import CollinearityError
from ...linalg.sparse.types import Array
from ..core.extras import RegimeWeights
from ..core.problem import Estimate, Problem
from ..tuning import MOST_REGIME_STEPS, REGIME_TOLERANCES, SMALL_REGIME_FIT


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
