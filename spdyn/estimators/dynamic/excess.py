"""What errors that are not normal add to the variance of a dynamic panel's adjusted score."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...linalg.kernels.krylov import probes_or_identity
from ...linalg.sparse.types import Array
from ..core.information import innovation_cumulants
from ..core.problem import Problem
from ..core.process import Units
from ..tuning import DIAGONAL_PROBE_ENTRIES
from .recentring import Recentring


def linearised(problem: Problem, coefficients: Array) -> list[Array]:
    """The projected [Z, y] of a regression that has the model's residual and slopes at ``coefficients``."""
    if (errors := problem.filters(coefficients).get("lam")) is None:
        return problem.projected
    *columns, outcome = (problem.effects.across(errors.apply(each)) for each in problem.projected)
    error_lag = problem.effects.across(errors.lag(problem.disturbances(coefficients)))
    return [*columns, error_lag, outcome + errors.coefficient * error_lag]


def excess_variance(
    problem: Problem, centring: Recentring, coefficients: Array, shares: Array, sigma2: float, seed: int
) -> Array:
    """The third- and fourth-moment terms of Var(g/σ²), which run through the diagonals of MLⱼ − bⱼM."""
    assert problem.process_weights is not None
    n, k = len(problem.outcome), len(coefficients) - len(centring.names)
    project = replace(problem.effects, unit=False)
    halves = []
    for half in range(2):
        probes = probes_or_identity(n, DIAGONAL_PROBE_ENTRIES // (2 * n), [seed, half])
        forms = centring.polynomials(coefficients[k:], Units(problem.process_weights), probes)
        by_lag = np.array([[(project(each) * probes).sum(axis=1) for each in form] for form in forms]).transpose(
            0, 2, 1
        )
        identity = np.outer((probes * project(probes)).sum(axis=1), centring.diagonals[0])
        diagonals = by_lag @ centring.diagonals - shares[k:, None, None] * identity
        halves.append(np.concatenate([diagonals, [identity / (2 * sigma2)]]).reshape(len(forms) + 1, -1))
    *columns, residuals = linearised(problem, coefficients)
    for column, coefficient in zip(columns, coefficients, strict=True):
        residuals = residuals - coefficient * column
    third, fourth = innovation_cumulants(residuals, problem)
    excess = np.zeros((len(coefficients) + 1,) * 2)
    # Two independent halves keep the probing noise out of the squares.
    excess[k:, k:] = fourth / 2 * halves[0] @ halves[1].T
    excess[:-1, k:] += third / 2 * np.array([(halves[0] + halves[1]) @ each.ravel() for each in columns])
    return (excess + excess.T) / sigma2**2
