"""Fixed effects, recovered where demeaning cannot give them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..estimators.core.effects import PERIODS, UNITS, Effects
from ..estimators.core.problem import Estimate, Problem
from ..estimators.recentred.extras import Recovered
from ..linalg.sparse.types import Array

_NULL_DIRECTIONS = 4
_NULL_TOLERANCE = 1e-5
"""A random direction moves an arbitrary sum by about one over the root of the levels, and any other by rounding."""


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


def undetermined_sums(
    effects: Effects, shape: tuple[int, ...], unknown: Array | None, codes: dict[str, Array]
) -> Array:
    """Where the sum of the effects at these ``codes`` differs between solutions that fit the known cells alike.

    For two sets of dummies that is where their levels lie in different components. For more, no graph tells.
    """
    fitted_codes = effects.levels(shape)
    if effects.balanced or len(fitted_codes) < 2:
        return np.zeros((), dtype=bool)
    known = replace(effects, skipped=unknown, scale=None)
    dummies = known.dummies(shape)
    directions = np.random.default_rng(0).standard_normal((dummies.shape[1], _NULL_DIRECTIONS))
    for _ in range(2):
        directions -= known.span.fit(dummies @ directions)[0]
    moved = np.zeros(_NULL_DIRECTIONS)
    for name, fitted in fitted_codes.items():
        width = int(fitted.max()) + 1
        moved = moved + directions[:width][codes[name]]
        directions = directions[width:]
    return np.abs(moved).max(axis=-1) > _NULL_TOLERANCE


def panel_effects(effects: dict[str, Array], shape: tuple[int, ...]) -> tuple[Array, Array]:
    """By unit, and by period as an n × T array; zero where the model has none."""
    return effects.get(UNITS, np.zeros(shape[0])), np.zeros(shape) + effects.get(PERIODS, 0.0)
