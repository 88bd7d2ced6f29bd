"""The tests of a fit's instruments, as rows of its diagnostics."""

from __future__ import annotations

import numpy as np
from scipy.special import fdtrc

from ...linalg.engine import Engine
from ...linalg.similar import similar_engine
from ..core.diagnostics import Row, chi_square, symmetric_trace
from ..core.extras import Overidentification
from ..core.instrument_tests import InstrumentTests
from ..core.problem import Estimate, Problem
from ..static.extras import UnitVariance


def _f_test(statistic: float, df: int, below: float) -> Row:
    return Row(float(statistic), df, float(fdtrc(df, below, statistic)))


def _anselin_kelejian(problem: Problem, estimate: Estimate, engine: Engine, found: InstrumentTests) -> dict[str, Row]:
    """Moran's I of 2SLS residuals, allowing for the estimates (Anselin and Kelejian 1997), summed over periods."""
    effects, (n, periods) = problem.effects, problem.outcome.shape
    if problem.error or not effects.balanced or estimate.find(UnitVariance) or estimate.failure:
        return {}
    weights = (engine if effects.scale is None else similar_engine(engine, effects.scale)).weights
    residuals, periods = problem.disturbances(estimate.coefficients), periods - effects.unit
    by_period = effects.space is not None
    sigma2, moved = np.vdot(residuals, residuals) / ((n - by_period) * periods), weights.T @ residuals
    score = np.vdot(moved, residuals) / sigma2 - periods * (weights.trace() - by_period * weights.sum() / n)
    slopes = np.array([np.vdot(moved, each) for each in problem.projected[:-1]])
    variance = periods * symmetric_trace(weights) + 4 * slopes @ found.bread @ slopes / sigma2
    return {"anselin_kelejian": chi_square(score**2 / variance, 1)}


def instrument_tests(problem: Problem, estimate: Estimate, engine: Engine | None) -> dict[str, Row]:
    """``engine`` is the model's W, if it has one."""
    if (found := estimate.find(InstrumentTests)) is None:
        return {}
    rows = {}
    for at, ordinary, conditional in zip(found.positions, found.first_stage, found.conditional, strict=True):
        rows[f"first_stage[{problem.names[at]}]"] = _f_test(ordinary, found.excluded, found.first_stage_df)
        rows[f"conditional_f[{problem.names[at]}]"] = Row(float(conditional))
    if (spare := estimate.find(Overidentification)) is not None:
        rows["overidentification"] = chi_square(spare.statistic, spare.df)
    if found.tested:
        rows["durbin_wu_hausman"] = _f_test(found.endogeneity, found.tested, found.endogeneity_df)
    return rows | ({} if engine is None else _anselin_kelejian(problem.whitened(), estimate, engine, found))
