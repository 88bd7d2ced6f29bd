"""How much of the outcome a fit explains. Every measure is over the observed cells, weighted by the case weights."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..estimators.core.rank import INTERCEPT
from ..estimators.diagnostics.specification import unexplained
from ..estimators.static.components import UnitVariance
from ..linalg.sparse.types import Array
from .fit import Fit

_CONSTANT = 1e-24
"""A spread below this share of the sum of squares is rounding."""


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
    first_size = float(np.vdot(first, first))
    second_size = float(np.vdot(second, second))
    if not first_size:
        return np.nan
    if second_size <= rounding:
        return 0.0
    return min(float(np.vdot(first, second)) ** 2 / first_size / second_size, 1.0)


def _squared_correlation(fit: Fit, predicted: Array) -> float:
    used = _observed(fit)
    weights = _weights(fit)[used]
    outcome = fit.problem.outcome[used]

    def centred(values: Array) -> Array:
        return np.sqrt(weights) * (values - np.average(values, weights=weights))

    return _squared_cosine(centred(outcome), centred(predicted[used]), _CONSTANT * float(weights @ outcome**2))


def _lacks_constant(fit: Fit) -> bool:
    """A full set of dummies holds one too."""
    problem = fit.problem
    if INTERCEPT in problem.regressors or problem.effects.levels(problem.outcome.shape):
        return False
    used = _observed(fit)
    columns = [column[used] for column in problem.regressors.values()]
    return unexplained(columns, np.ones(used.sum())) > 1e-12 * used.sum()


def r2(fit: Fit) -> float:
    outcome = fit.problem.outcome
    disturbances = fit.disturbances()
    if fit.method == "ols" and _lacks_constant(fit):
        used = _observed(fit)
        weights = _weights(fit)[used]
        return 1 - float(weights @ disturbances[used] ** 2 / (weights @ outcome[used] ** 2))
    return _squared_correlation(fit, outcome - disturbances)


def r2_reduced(fit: Fit) -> float:
    return r2(fit) if fit.problem.lag is None else _squared_correlation(fit, fit.reduced_form)


def r2_within(fit: Fit) -> float:
    problem = fit.problem
    used = _observed(fit)
    effects = problem.weighted_effects
    if fit.estimate.find(UnitVariance) is not None:
        effects = replace(effects, unit=True)
    if not effects.levels(used.shape):
        return np.nan
    effects = effects if used.all() else replace(effects, skipped=~used)
    scale = np.sqrt(_weights(fit))
    outcome, disturbances = (np.where(used, scale * values, 0.0) for values in (problem.outcome, fit.disturbances()))
    within = effects(outcome)
    return _squared_cosine(within, within - effects(disturbances), _CONSTANT * float(np.vdot(outcome, outcome)))
