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


def _check_follows(sample: pd.Index, future: pd.Index) -> None:
    if future.isin(sample).any():
        raise PanelError(f"The panel already has {listing(future[future.isin(sample)])}. Pass the later periods only.")
    joined = sample.append(future)
    if (time_order(joined, sample.name, even=True) != np.arange(len(joined))).any():
        raise PanelError(f"A forecast must start right after {plain(sample[-1])!r}, not at {plain(future[0])!r}.")


def check_predictable(layout: Layout, absent: Array, level: Array) -> None:
    """``absent`` starts a period before ``level``, which is NaN where no effect was estimated."""
    if (unknown := ~absent[:, 1:] & (absent[:, :-1] | np.isnan(level))).any():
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
    design, problem, estimate = fit.design, fit.problem, fit.estimate
    layout: Layout = fit.layout_of(data)
    assert layout.periods is not None
    assert design.layout.periods is not None
    if estimate.failure is not None and not estimate.find(ClosestApproach):
        raise EstimationError("This fit cannot forecast, because it did not converge: ", estimate.failure)
    _check_follows(design.layout.periods, layout.periods)
    horizon = len(layout.periods)
    by_unit, by_period = _effects_at(fit, estimate.coefficients)
    gone = np.zeros(len(by_unit), dtype=bool) if design.no_outcome is None else design.no_outcome[:, -1]
    absent = np.column_stack([gone, layout.rows < 0])
    check_predictable(layout, absent, by_unit)
    _check_connected(fit, layout)
    engines = engines or list(without_absent(fit.whole_map(), absent).periods)
    regressors = design.regressors_of(data, layout, lag=VaryingEngine(engines[1:]).weights) | (controls or {})

    def outlook_for(effects: Array) -> PeriodOutlook:
        if period_effects is None and problem.effects.space is not None:
            return PeriodOutlook.extrapolated(effects, horizon)
        try:
            given = np.broadcast_to(np.asarray(0 if period_effects is None else period_effects, dtype=float), horizon)
        except (TypeError, ValueError):
            raise OptionError(
                Name("period_effects"), f" must be one number, or one for each of the {horizon} periods."
            ) from None
        return PeriodOutlook(given, np.zeros((horizon, 0)))

    # Each common factor is extrapolated as the period effects are, and reaches the units through its loadings.
    found, exposures = estimate.find(CommonFactors), []
    if found is not None:
        pairs = zip(found.loadings.T, found.factors.T, strict=True)
        exposures = [(loadings[:, None], PeriodOutlook.extrapolated(factor, horizon)) for loadings, factor in pairs]

    def forecast(coefficients: Array) -> Array:
        named = dict(zip(problem.names, coefficients, strict=True))
        by_unit, by_period = _effects_at(fit, coefficients)
        level = np.nan_to_num(by_unit) + outlook_for(by_period).mean
        level = level + sum(loadings * factor.mean for loadings, factor in exposures)
        shocks = sum((named[name] * column for name, column in regressors.items()), start=level)
        return path(Process.of(named), engines, design.outcome[:, -1], shocks)

    mean = forecast(estimate.coefficients)
    skipped = problem.effects.skipped
    periods = problem.outcome.shape[1] if skipped is None else np.maximum((~skipped).sum(axis=1), 1)
    lam = 0.0 if problem.error is None else fit.coefficients["lam"]
    variance = estimate.sigma2 * error_variances(fit.process, engines, periods, fit.settings.seed, lam)
    # The loadings are estimated from T periods each.
    variance *= 1 + len(exposures) / problem.outcome.shape[1]
    scale = np.sqrt(estimate.cov.diagonal()[:-1])
    for direction in np.linalg.cholesky(estimate.cov[:-1, :-1] / np.outer(scale, scale)).T:
        variance += ((forecast(estimate.coefficients + 1e-2 * scale * direction) - mean) / 1e-2) ** 2
    outlook, common = outlook_for(by_period), np.zeros(mean.shape)
    for exposure, each in [(np.ones((len(mean), 1)), outlook), *exposures]:
        for loading in each.loadings.T:
            common += path(fit.process, engines, np.zeros(len(mean)), exposure * loading) ** 2
    variance += common
    # Satterthwaite: the period effects' variance rests on T values, however many units there are.
    df = min([outlook.df, *(each.df for _, each in exposures)]) / np.maximum(common / variance, 1e-6) ** 2
    error = np.sqrt(variance)
    half = stdtrit(df, (1 + level) / 2) * error
    columns = {"forecast": mean, "std_error": error, "lower": mean - half, "upper": mean + half}
    keys = [name for name in (design.request.keys.unit, design.request.keys.time) if name in data.columns]
    return pd.DataFrame(data[keys]).assign(
        **{name: layout.spread(each, name).to_numpy() for name, each in columns.items()}
    )
