"""Forecasts with intervals, on the caller's rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ..._errors import EstimationError, OptionError, PanelError, listing, plain
from ..._messages import Name, Setting
from ...design.layout import Layout
from ...design.periods import time_order
from ...estimators.core.effects import PERIODS, UNITS
from ...estimators.core.process import Process
from ...estimators.dynamic.extras import ClosestApproach
from ...estimators.dynamic.forecast import PeriodOutlook, error_variances, path
from ...estimators.instruments.factors import CommonFactors
from ...linalg.derived_engines import VaryingEngine, without_absent
from ...linalg.engine import Engine
from ...linalg.sparse.types import Array
from ..fit import Fit, panel_effects, recovered_effects, undetermined_sums

_STEP = 1e-2
"""In standard errors: that of the differences by which the error of the coefficients reaches a forecast."""


def _check_follows(sample: pd.Index, future: pd.Index) -> None:
    if future.isin(sample).any():
        raise PanelError(f"The panel already has {listing(future[future.isin(sample)])}. Pass the later periods only.")
    joined = sample.append(future)
    if (time_order(joined, sample.name, even=True) != np.arange(len(joined))).any():
        raise PanelError(f"A forecast must start right after {plain(sample[-1])!r}, not at {plain(future[0])!r}.")


def check_predictable(layout: Layout, absent: Array, level: Array) -> None:
    """``absent`` starts a period before ``level``, which is NaN where no effect was estimated."""
    unknown = ~absent[:, 1:] & (absent[:, :-1] | np.isnan(level))
    if unknown.any():
        raise PanelError(
            f"{listing(layout.ids[unknown.any(axis=1)])} cannot be predicted: a unit needs its outcome of the period "
            "before, and an effect, which takes two fitted periods in a row. Leave out their rows."
        )


def _check_connected(fit: Fit, layout: Layout) -> None:
    """The coming period effects are drawn from all fitted ones, so each unit must be comparable with every period."""
    effects = fit.problem.effects
    if effects.skipped is None:
        return
    codes = {UNITS: np.flatnonzero((layout.rows >= 0).any(axis=1))[:, None]}
    codes[PERIODS] = np.flatnonzero(~effects.skipped.all(axis=0))
    if undetermined_sums(effects, effects.skipped.shape, effects.skipped, codes).any():
        raise EstimationError(
            "No chain of units connects the fitted periods, so their effects cannot be compared, and none can be "
            "forecast. Fit only the later periods, or fit with ",
            Setting("effects", "unit"),
            ".",
        )


def _effects_at(fit: Fit, coefficients: Array) -> tuple[Array, Array]:
    """The unit effects as a column, and the period effects, that go with these coefficients."""
    if (skipped := fit.problem.effects.skipped) is None:
        remainder = fit.problem.disturbances(coefficients, projected=False)
        return remainder.mean(axis=1, keepdims=True), remainder.mean(axis=0) - remainder.mean()
    found = recovered_effects(fit.problem, replace(fit.estimate, coefficients=coefficients), ~skipped)
    by_unit, by_period = panel_effects(found, skipped.shape)
    return by_unit[:, None], by_period[0, ~np.isnan(by_period[0])]


def forecast_table(
    fit: Fit,
    data: pd.DataFrame,
    level: float,
    period_effects: object,
    engines: list[Engine] | None = None,
    controls: dict[str, Array] | None = None,
) -> pd.DataFrame:
    design = fit.design
    problem = fit.problem
    estimate = fit.estimate
    layout: Layout = fit.layout_of(data)
    assert layout.periods is not None
    assert design.layout.periods is not None
    if estimate.failure is not None and not estimate.find(ClosestApproach):
        raise EstimationError("This fit cannot forecast, because it did not converge: ", estimate.failure)
    _check_follows(design.layout.periods, layout.periods)
    by_unit, by_period = _effects_at(fit, estimate.coefficients)
    gone = np.zeros(len(by_unit), dtype=bool) if design.no_outcome is None else design.no_outcome[:, -1]
    absent = np.column_stack([gone, layout.rows < 0])
    check_predictable(layout, absent, by_unit)
    _check_connected(fit, layout)
    engines = engines or list(without_absent(fit.whole_map(), absent).periods)
    regressors = design.regressors_of(data, layout, lag=VaryingEngine(engines[1:]).weights) | (controls or {})

    horizon = len(layout.periods)
    factors = _factor_outlooks(fit, horizon)

    def forecast(coefficients: Array) -> Array:
        named = dict(zip(problem.names, coefficients, strict=True))
        unit_effects, past_effects = _effects_at(fit, coefficients)
        effects = np.nan_to_num(unit_effects) + _period_outlook(fit, past_effects, period_effects, horizon).mean
        effects = effects + sum(loadings * outlook.mean for loadings, outlook in factors)
        shocks = sum((named[name] * column for name, column in regressors.items()), start=effects)
        return path(Process.of(named), engines, design.outcome[:, -1], shocks)

    mean = forecast(estimate.coefficients)
    variance = _innovation_variance(fit, engines, len(factors))
    for direction in _error_directions(fit):
        variance += ((forecast(estimate.coefficients + _STEP * direction) - mean) / _STEP) ** 2
    by_all = np.ones((len(mean), 1))
    exposures = [(by_all, _period_outlook(fit, by_period, period_effects, horizon)), *factors]
    common = _common_variance(fit, engines, exposures)
    variance += common
    # Satterthwaite: the period effects' variance rests on T values, however many units there are.
    df = min(outlook.df for _, outlook in exposures) / np.maximum(common / variance, 1e-6) ** 2
    return _table(fit, data, layout, mean, np.sqrt(variance), stdtrit(df, (1 + level) / 2))


def _period_outlook(fit: Fit, past: Array, period_effects: object, horizon: int) -> PeriodOutlook:
    """The coming period effects: as given, or else extrapolated from the ``past`` ones."""
    if period_effects is None and fit.problem.effects.space is not None:
        return PeriodOutlook.extrapolated(past, horizon)
    try:
        given = np.broadcast_to(np.asarray(0 if period_effects is None else period_effects, dtype=float), horizon)
    except (TypeError, ValueError):
        raise OptionError(
            Name("period_effects"), f" must be one number, or one for each of the {horizon} periods."
        ) from None
    return PeriodOutlook(given, np.zeros((horizon, 0)))


def _factor_outlooks(fit: Fit, horizon: int) -> list[tuple[Array, PeriodOutlook]]:
    """Each common factor is extrapolated as the period effects are, and reaches the units through its loadings."""
    found = fit.estimate.find(CommonFactors)
    if found is None:
        return []
    pairs = zip(found.loadings.T, found.factors.T, strict=True)
    return [(loadings[:, None], PeriodOutlook.extrapolated(factor, horizon)) for loadings, factor in pairs]


def _innovation_variance(fit: Fit, engines: list[Engine], factor_count: int) -> Array:
    """From the coming innovations, and from the past ones in the unit effects and loadings."""
    problem = fit.problem
    periods = problem.outcome.shape[1]
    skipped = problem.effects.skipped
    observed = periods if skipped is None else np.maximum((~skipped).sum(axis=1), 1)
    lam = 0.0 if problem.error is None else fit.coefficients["lam"]
    variance = fit.estimate.sigma2 * error_variances(fit.process, engines, observed, fit.settings.seed, lam)
    # The loadings are estimated from T periods each.
    variance *= 1 + factor_count / periods
    return variance


def _error_directions(fit: Fit) -> Array:
    """Rows whose outer products add up to the covariance of the coefficients."""
    cov = fit.estimate.cov[:-1, :-1]
    scale = np.sqrt(cov.diagonal())
    return scale * np.linalg.cholesky(cov / np.outer(scale, scale)).T


def _common_variance(fit: Fit, engines: list[Engine], exposures: list[tuple[Array, PeriodOutlook]]) -> Array:
    """From the coming period effects and factors, each with a column of how much the units are exposed to it."""
    start = np.zeros(len(fit.problem.outcome))
    variance = np.zeros((len(start), len(engines) - 1))
    for exposure, outlook in exposures:
        for loading in outlook.loadings.T:
            variance += path(fit.process, engines, start, exposure * loading) ** 2
    return variance


def _table(fit: Fit, data: pd.DataFrame, layout: Layout, mean: Array, error: Array, critical: Array) -> pd.DataFrame:
    """On the rows of ``data``, beside their unit and period."""
    half = critical * error
    columns = {"forecast": mean, "std_error": error, "lower": mean - half, "upper": mean + half}
    by_row = {name: layout.spread(values, name).to_numpy() for name, values in columns.items()}
    keys = fit.design.request.keys
    named = [name for name in (keys.unit, keys.time) if name in data.columns]
    return pd.DataFrame(data[named]).assign(**by_row)
