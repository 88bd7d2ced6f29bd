"""How much of the outcome a fit explains. Every measure is over the observed cells, weighted by the case weights."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..estimators.core.rank import INTERCEPT
from ..estimators.diagnostics.specification import unexplained
from ..estimators.static.components import UnitVariance
from ..linalg.sparse.types import Array
from .fit import Fit

# Relative to its size, a spread below this is rounding error.
_CONSTANT = 1e-24


def _observed(fit: Fit) -> Array:
    problem = fit.problem
    unknown = np.zeros(problem.outcome.shape, dtype=bool)
    if problem.unobserved is not None:
        unknown |= problem.unobserved.outcome | problem.unobserved.regressors
    return ~unknown if problem.effects.skipped is None else ~(unknown | problem.effects.skipped)


def _weights(fit: Fit) -> Array:
    problem = fit.problem
    return np.broadcast_to(1.0 if problem.case_weights is None else problem.case_weights, problem.outcome.shape)


def _squared_cosine(first: Array, second: Array, rounding: float) -> float:
    """Zero for a prediction, ``second``, whose sum of squares is no more than ``rounding``."""
    sizes = float(np.vdot(first, first)), float(np.vdot(second, second))
    if not sizes[0]:
        return np.nan
    return 0.0 if sizes[1] <= rounding else min(float(np.vdot(first, second)) ** 2 / sizes[0] / sizes[1], 1.0)


def _squared_correlation(fit: Fit, predicted: Array) -> float:
    used = _observed(fit)
    weights, outcome = _weights(fit)[used], fit.problem.outcome[used]
    first, second = (
        np.sqrt(weights) * (each - np.average(each, weights=weights)) for each in (outcome, predicted[used])
    )
    return _squared_cosine(first, second, _CONSTANT * float(weights @ outcome**2))


def _lacks_constant(fit: Fit) -> bool:
    """A full set of dummies holds one too."""
    problem = fit.problem
    if INTERCEPT in problem.regressors or problem.effects.levels(problem.outcome.shape):
        return False
    used = _observed(fit)
    columns = [each[used] for each in problem.regressors.values()]
    return unexplained(columns, np.ones(used.sum())) > 1e-12 * used.sum()


def r2(fit: Fit) -> float:
    outcome, disturbances = fit.problem.outcome, fit.disturbances()
    if fit.method == "ols" and _lacks_constant(fit):
        used = _observed(fit)
        weights = _weights(fit)[used]
        return 1 - float(weights @ disturbances[used] ** 2 / (weights @ outcome[used] ** 2))
    return _squared_correlation(fit, outcome - disturbances)


def r2_reduced(fit: Fit) -> float:
    return r2(fit) if fit.problem.lag is None else _squared_correlation(fit, fit.reduced_form)


def r2_within(fit: Fit) -> float:
    problem, used = fit.problem, _observed(fit)
    effects = problem.weighted_effects
    if fit.estimate.find(UnitVariance) is not None:
        effects = replace(effects, unit=True)
    if not effects.levels(used.shape):
        return np.nan
    effects = effects if used.all() else replace(effects, skipped=~used)
    scale = np.sqrt(_weights(fit))
    outcome, disturbances = (np.where(used, scale * each, 0.0) for each in (problem.outcome, fit.disturbances()))
    within = effects(outcome)
    return _squared_cosine(within, within - effects(disturbances), _CONSTANT * float(np.vdot(outcome, outcome)))
