"""How far spare instruments pull 2SLS towards least squares (after Nagar 1959)."""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space

from ..._errors import listing
from ...linalg.filter import Filter
from ...linalg.sparse.types import Array
from ..tuning import INSTRUMENT_BIAS
from .problem import Problem
from .two_stage import TwoStage, combined, instruments_in


def instrument_bias(problem: Problem, stage: TwoStage, size: int) -> Array:
    """(Z'PZ)⁻¹E[Z'Pₛe] in standard errors, for Pₛ on the instruments beyond one for each coefficient.

    Where even a bound on ρ's share is too small to matter, that bound stands in for it.
    """
    spare, weights = null_space(stage.rotation.T), np.append(-stage.coefficients, 1)
    sigma2 = float(np.sum((stage.space.coordinates @ stage.mixing @ weights) ** 2)) / size
    shared = stage.rest[:, :-1].T @ (stage.rest @ weights) / size
    bread = stage.inverse @ stage.inverse.T
    # To this order, 2SLS with one spare instrument has no bias.
    response = bread / np.sqrt(sigma2 * bread.diagonal())[:, None] * (1 - 1 / spare.shape[1])
    if problem.lag is None:
        return response @ shared * spare.shape[1]
    # Wy holds e through G, directly and by way of the endogenous regressors.
    fixed = response[:, :-1] @ shared[:-1] * spare.shape[1]
    by_trace = response[:, -1] * (sigma2 + stage.coefficients[:-1] @ shared[:-1])
    lag = Filter(problem.lag, float(stage.coefficients[-1]))
    if (room := 1 / problem.lag.norm - abs(lag.coefficient)) > 0:
        bound = np.abs(fixed) + np.abs(by_trace) * spare.shape[1] / room
        if bound.max() < INSTRUMENT_BIAS:
            return bound
    if not problem.lag.admits(lag.coefficient):
        return fixed
    # Spatial lags are smooth, so G is far larger on these directions than on others.
    directions = (combined(stage.space.instruments, each) for each in (stage.space.combination @ spare).T)
    return fixed + by_trace * sum(np.vdot(each, lag.feedback(each, tolerance=1e-3)) for each in directions)


def bias_warning(problem: Problem, stage: TwoStage, size: int) -> str:
    """Empty unless the bias is enough to spoil an interval. Dynamic panels are not judged."""
    spare = len(stage.inside) - len(stage.coefficients)
    if spare < 2 or problem.outcome_lags:
        return ""
    bias = np.abs(instrument_bias(problem, stage, size))
    if not (pulled := [problem.names[at] for at in np.argsort(-bias) if bias[at] > INSTRUMENT_BIAS]):
        return ""
    other = "fewer outside instruments" if instruments_in(problem).endogenous else "method='qml'"
    return (
        f"With {spare} instruments to spare, {listing(pulled, 4)} may be biased towards least squares by "
        f"{bias.max():.1f} standard errors, so 95% intervals cover less often. Use {other}, or fewer regressors or "
        "terms that differ by regime, since each brings its spatial lags as instruments."
    )
