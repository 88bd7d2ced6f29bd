"""What all output needs of a fit: a description of its model, and its impacts laid out as coefficients are."""

from __future__ import annotations

from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from ..._errors import OptionError, Remarks
from ..._messages import Name, Omission
from ...estimators.core.sandwich import Dependence
from ...presentation.tables.impacts import KINDS, ImpactEstimates
from ...presentation.tables.table import row_name
from ...presentation.text.naming import ModelDescription
from ...weights import Weights
from ...weights.interface import matrix_of, origin_of, scaling_in_words
from ..fit import Fit, Numerics
from ..inference.checks import Assumption

if TYPE_CHECKING:
    import geopandas as gpd

    from ...presentation.charts import DecayCurve


class Reportable(Protocol):
    """What reporting uses of a ``Result``, which calls on it and so cannot be imported here."""

    _fit: Fit
    _remarks: Remarks
    nobs: int
    sigma2: float
    sigma2_se: float
    loglik: float
    numerics: Numerics

    @property
    def aic(self) -> float: ...
    @property
    def bic(self) -> float: ...
    @property
    def _assumptions(self) -> list[Assumption]: ...
    def tidy(self, level: float = ...) -> pd.DataFrame: ...
    def diagnostics(self) -> pd.DataFrame: ...
    def _estimates(self) -> pd.DataFrame: ...
    def _own_facts(self) -> dict[str, str]: ...
    def _decay_curve(self) -> DecayCurve | None: ...
    def _layer(self, local_impacts: bool | None, wanted: str = ...) -> gpd.GeoDataFrame: ...


def describe(fit: Fit) -> ModelDescription:
    design = fit.design
    problem = fit.problem
    return ModelDescription(
        model=fit.model,
        method=fit.method,
        cov_type=fit.settings.cov_type,
        outcome=design.outcome_name,
        is_panel=design.layout.periods is not None,
        has_weights=design.weights is not None,
        has_lag=problem.lag is not None,
        has_error=problem.error is not None,
        has_moving_average=problem.moving_average,
        has_decay=fit.family is not None,
        durbin=design.durbin,
        parameters=[name for name in problem.names if name not in design.regressors],
        absorbed=list(design.groups),
        data_columns=design.data.columns,
    )


def weights_in_words(weights: Weights, source: str | None = None) -> str:
    """Such as "queen contiguity, row-standardised, 5.9 neighbours on average"."""
    neighbours = f"{matrix_of(weights).nnz / weights.n:.1f} neighbours on average"
    return ", ".join(filter(None, [source or origin_of(weights).source, scaling_in_words(weights), neighbours]))


def covariance_in_words(fit: Fit) -> str:
    dependence = fit.estimate.find(Dependence)
    return dependence.label if dependence else fit.settings.cov_type


def typical_change(fit: Fit, name: str, by: str = "term") -> float:
    """One standard deviation, or 1 for a dummy. It puts regressors in different units on one axis."""
    data = fit.design.data
    if by == "variable" and name in data.columns and data[name].dtype.kind in "iuf":
        values = data[name].to_numpy(dtype=float, na_value=np.nan)
    elif name in fit.design.regressors:
        values = fit.design.regressors[name]
    else:
        return 1.0
    if np.isin(values, (0, 1)).all():
        return 1.0
    return float(np.nanstd(values)) or 1.0


def horizon_of(impacts: Any) -> str | int:
    """From an ``impacts`` option that is not False."""
    if impacts is True:
        return "short"
    if isinstance(impacts, str) and impacts in ("short", "long"):
        return impacts
    if isinstance(impacts, Integral) and int(impacts) >= 0:
        return int(impacts)
    raise OptionError(
        Name("impacts"), f" must be True, False, 'short', 'long' or a number of periods, not {impacts!r}."
    )


def impact_rows(fit: Fit, impacts: pd.DataFrame, level: float = 0.95) -> pd.DataFrame:
    """With the columns of ``tidy``, by name and kind. Long-run impacts keep their own 95% intervals."""

    def stacked(suffix: str) -> Any:
        return impacts[[kind + suffix for kind in KINDS]].to_numpy(float).ravel()

    estimate = stacked("")
    error = stacked("_se")
    with np.errstate(all="ignore"):
        z = estimate / error
    if "total_lower" not in impacts:
        # As for the coefficients, so that a direct impact that equals one has its stars and interval too.
        p = 2 * stdtr(fit.residual_df, -np.abs(z))
        half = stdtrit(fit.residual_df, (1 + level) / 2) * error
        lower = estimate - half
        upper = estimate + half
    elif level == 0.95:
        p = stacked("_p")
        lower = stacked("_lower")
        upper = stacked("_upper")
    else:
        raise OptionError("The intervals of long-run impacts are at 95%. Leave ", Omission("level"), " out.")
    columns = {"estimate": estimate, "std_error": error, "z": z, "p": p, "lower": lower, "upper": upper}
    index = pd.MultiIndex.from_product([[row_name(name) for name in impacts.index], KINDS])
    return pd.DataFrame(columns, index)


def impact_estimates(fit: Fit, table: pd.DataFrame, title: str, by: str) -> ImpactEstimates:
    return ImpactEstimates(title, table, impact_rows(fit, table), partial(typical_change, fit, by=by))
