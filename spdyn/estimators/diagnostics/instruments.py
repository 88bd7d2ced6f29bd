"""Tests after a fit by instruments: of the instruments, of spatial errors, and of further terms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc

from ..._errors import EstimationError
from ...linalg.derived_engines import similar_engine
from ...linalg.engine import Engine
from ...linalg.sparse.types import Array
from ..core.leverage import Groups
from ..core.problem import Estimate, Overidentification, Problem
from ..core.sandwich import Dependence, Reliability, moment_variance
from ..instruments.moments import InstrumentSpace, combined, residual_weights
from ..instruments.validity import InstrumentTests
from ..static.components import UnitVariance
from .specification import Row, chi_square, symmetric_trace

_NEW_DIRECTION = 1e-7
"""An added term with less than this share of its length to itself repeats those of the model."""


def _f_test(statistic: float, df: int, below: float) -> Row:
    return Row(float(statistic), df, float(fdtrc(df, below, statistic)))


def _anselin_kelejian(problem: Problem, estimate: Estimate, engine: Engine, found: InstrumentTests) -> dict[str, Row]:
    """Moran's I of 2SLS residuals, allowing for the estimates (Anselin and Kelejian 1997), summed over periods."""
    effects = problem.effects
    if problem.error or not effects.balanced or estimate.find(UnitVariance) or estimate.failure:
        return {}
    weights = (engine if effects.scale is None else similar_engine(engine, effects.scale)).weights
    residuals = problem.disturbances(estimate.coefficients)
    units, periods = effects.ranks(residuals.shape)
    sigma2 = np.vdot(residuals, residuals) / (units * periods)
    trace = weights.trace()
    if effects.space is not None:
        trace -= weights.sum() / len(residuals)
    moved = weights.T @ residuals
    score = np.vdot(moved, residuals) / sigma2 - periods * trace
    slopes = np.array([np.vdot(moved, column) for column in problem.projected[:-1]])
    variance = periods * symmetric_trace(weights) + 4 * slopes @ found.bread @ slopes / sigma2
    return {"anselin_kelejian": chi_square(score**2 / variance, 1)}


def instrument_tests(problem: Problem, estimate: Estimate, engine: Engine | None) -> dict[str, Row]:
    """``engine`` is the model's W, if it has one."""
    found = estimate.find(InstrumentTests)
    if found is None:
        return {}
    rows = {}
    for at, ordinary, conditional in zip(found.positions, found.first_stage, found.conditional, strict=True):
        rows[f"first_stage[{problem.names[at]}]"] = _f_test(ordinary, found.excluded, found.first_stage_df)
        rows[f"conditional_f[{problem.names[at]}]"] = Row(float(conditional))
    spare = estimate.find(Overidentification)
    if spare is not None:
        rows["overidentification"] = chi_square(spare.statistic, spare.df)
    if found.tested:
        rows["durbin_wu_hausman"] = _f_test(found.endogeneity, found.tested, found.endogeneity_df)
    if engine is not None:
        rows |= _anselin_kelejian(problem.whitened(), estimate, engine, found)
    return rows


def encompassing_score(
    outcome: Array,
    explanatory: Sequence[Array],
    added: Sequence[Array],
    instruments: Sequence[Array],
    dependence: Dependence | None,
    groups: Groups,
) -> tuple[float, int, Reliability]:
    """The chi-square statistic for ``added`` having no effect, and its degrees of freedom.

    Its variance uses the residuals of the model without them, which holds the size better than a Wald test does.
    """
    k = len(explanatory)
    space = InstrumentSpace(instruments, [*explanatory, *added, outcome])
    projected = space.inside
    norms = np.linalg.norm(projected, axis=0)
    norms[norms == 0] = 1
    own, others = np.hsplit(projected[:, :-1] / norms[:-1], [k])
    basis = np.linalg.qr(own)[0]
    directions, sizes, _ = np.linalg.svd(others - basis @ (basis.T @ others), full_matrices=False)
    directions = directions[:, sizes > _NEW_DIRECTION]
    if not directions.shape[1]:
        raise EstimationError(
            "The rival adds no term that the regressors can test: its weights and regressors are those of the fit, "
            "or only the weights of the errors differ, or there is no regressor. Compare aic or bic instead."
        )
    coefficients = np.linalg.lstsq(own, projected[:, -1])[0] / norms[:k]
    residuals = combined([*explanatory, outcome], residual_weights(coefficients))
    combination = space.combination @ directions
    variance, reliability = moment_variance(space.instruments, residuals, dependence, combination, groups=groups)
    score = directions.T @ projected[:, -1]
    return float(score @ np.linalg.lstsq(variance, score)[0]), len(score), reliability
