"""Lagrange multiplier tests that hold under unequal variances and serial correlation.

Each is the robust score of a coefficient at zero, less what the estimated ones explain of it. After least squares
they are close to Born and Breitung's (2011) tests.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...linalg.engine import Engine
from ..core.diagnostics import Row, chi_square
from ..core.problem import Problem, Settings
from ..tuning import EXACT_VARIANCE_ENTRIES
from .centring import EXACT, Effort
from .estimator import score_variance, slopes_at
from .score import Score


def robust_lagrange_tests(
    problem: Problem, point: dict[str, float], engine: Engine, settings: Settings
) -> dict[str, Row]:
    """For each of ρ and λ that is not in ``point``, which holds the estimates of the others, with ``engine`` as W."""
    tested = [name for name in ("rho", "lam") if name not in point]
    if not tested:
        return {}
    larger = replace(problem, lag=problem.lag or engine, error=problem.error or engine, extra=())
    size = problem.outcome.size
    effort = Effort(EXACT if engine.dense else 0, EXACT if size**2 <= EXACT_VARIANCE_ENTRIES else 8)
    at = Score(larger, settings, robust=problem.unobserved is None).at(
        {name: point.get(name, 0.0) for name in ("rho", "lam")}, effort
    )
    slope, variance = slopes_at(at, effort).score, score_variance(at)[-2:, -2:]

    def test(own: int, given_other: bool) -> Row:
        contrast = np.eye(2)[own]
        contrast[1 - own] = -given_other * slope[own, 1 - own] / slope[1 - own, 1 - own]
        return chi_square((contrast @ at.values) ** 2 / (contrast @ variance @ contrast), 1)

    rows = {
        label: test(own, bool(point))
        for own, label in enumerate(("lm_lag", "lm_error"))
        if ("rho", "lam")[own] in tested
    }
    # Without a regressor that tells a lag from an error, the two equations are one.
    if not point and abs(variance[0, 1]) < (1 - 1e-6) * np.sqrt(variance[0, 0] * variance[1, 1]):
        rows |= {"robust_lm_lag": test(0, True), "robust_lm_error": test(1, True)}
        rows["lm_sarma"] = chi_square(float(at.values @ np.linalg.solve(variance, at.values)), 2)
    return rows
