"""Fixed effects, recovered where demeaning cannot give them."""

from __future__ import annotations

import numpy as np

from ..estimators.core.effects import PERIODS, UNITS
from ..estimators.core.problem import Estimate, Problem
from ..estimators.recentred.extras import Recovered
from ..linalg.sparse.types import Array


def recovered_effects(problem: Problem, estimate: Estimate, used: Array | None) -> dict[str, Array]:
    """For each set of dummies, the effect of each level; NaN for one with no ``used`` cell.

    The first set holds the overall level. Period effects then sum to zero, and the other sets average zero over cells.
    """
    if (recovered := estimate.find(Recovered)) is not None:
        solution = recovered.effects
    else:
        whitened = problem.whitened()
        solution = whitened.effects.span.fit(whitened.disturbances(estimate.coefficients, projected=False))[0][:, 0]
    effects: dict[str, Array] = {}
    for name, codes in problem.effects.levels(problem.outcome.shape).items():
        width = int(codes.max()) + 1
        counts = np.bincount(codes.ravel() if used is None else codes[used], minlength=width)
        own, solution = np.where(counts > 0, solution[:width], np.nan), solution[width:]
        if effects:
            level = np.nanmean(own) if name == PERIODS else np.nansum(own * counts) / counts.sum()
            own, effects[next(iter(effects))] = own - level, next(iter(effects.values())) + level
        effects[name] = own
    return effects


def panel_effects(effects: dict[str, Array], shape: tuple[int, ...]) -> tuple[Array, Array]:
    """By unit, and by period as an n × T array; zero where the model has none."""
    return effects.get(UNITS, np.zeros(shape[0])), np.zeros(shape) + effects.get(PERIODS, 0.0)
