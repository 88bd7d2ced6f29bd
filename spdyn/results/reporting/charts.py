"""The numbers behind a fit's charts."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from ..._errors import EstimationError, check_choice
from ...estimators.core.rank import INTERCEPT
from ...linalg.sparse.types import Array
from ...presentation.charts import CoefficientEstimates, MoranScatter, ResidualValues
from ...presentation.tables.impacts import ImpactEstimates, impacts_title
from ...weights.interface import matrix_of
from ..fit import Fit
from ..impacts.horizons import checked_impacts
from ..layers import needed_weights
from .description import describe, horizon_of, impact_estimates, typical_change


def coefficient_estimates(fit: Fit, table: pd.DataFrame, level: float) -> CoefficientEstimates:
    """``table`` is from ``tidy(level)``."""
    slopes = [name for name in fit.design.regressors if name != INTERCEPT and name in table.index]
    # A decay is per unit of distance, which is no share of anything.
    others = [name for name in describe(fit).own_coefficients if name != "decay"]
    return CoefficientEstimates(table, level, slopes, others, partial(typical_change, fit))


def chosen_impacts(fit: Fit, horizon: str | int, by: str | None) -> ImpactEstimates:
    by = by or ("variable" if fit.margins().entangled() else "term")
    table = checked_impacts(fit, by, horizon_of(horizon))
    return impact_estimates(fit, table, impacts_title(fit.is_dynamic, horizon), by)


def _residuals(fit: Fit) -> Array:
    """By unit and period, on one scale, and NaN where a cell has none."""
    values = fit.standardised.innovations()
    for absent in (fit.problem.effects.skipped, fit.design.unknown):
        if absent is not None:
            values = np.where(absent, np.nan, values)
    return values


def residual_values(fit: Fit) -> ResidualValues:
    residuals = _residuals(fit)
    periods = fit.design.layout.periods
    return ResidualValues(
        residuals,
        fit.reduced_form,
        None if periods is None else periods[-residuals.shape[1] :],
        fit.design.outcome_name,
        is_weighted=fit.problem.case_weights is not None,
    )


def _standardised_by_period(values: Array, present: Array) -> Array:
    """About each period's mean, and zero where there is no value."""
    z = np.where(present, values, 0.0)
    z -= present * z.sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    spread = np.sqrt((z**2).sum() / present.sum())
    if not spread > 0:
        raise EstimationError("The values do not vary, so they have no spatial pattern.")
    z /= spread
    return z


def moran_scatter(fit: Fit, column: str) -> MoranScatter:
    check_choice("column", column, ("residual", "observed"))
    weights = matrix_of(needed_weights(fit))
    engine = fit.problem.lag or fit.problem.error
    if engine is not None and fit.problem.changing:
        weights = engine.weights
    values = _residuals(fit)
    periods = values.shape[1]
    if column == "observed":
        values = np.where(np.isnan(values), np.nan, fit.design.outcome[:, -periods:])
    present = np.isfinite(values)
    z = _standardised_by_period(values, present)
    lagged = weights @ z
    total_weight = (weights @ present.astype(float))[present].sum()
    statistic = float((z * lagged).sum() / total_weight) if total_weight else np.nan
    outcome = fit.design.outcome_name if column == "observed" else None
    return MoranScatter(z[present], lagged[present], statistic, outcome, by_period=periods > 1)
