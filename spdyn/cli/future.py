"""Forecasts from a table of the coming periods, long or wide."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


def forecast_from(result: Any, future: pd.DataFrame, by_period: Callable[[Any], Any] | None) -> pd.DataFrame:
    """Columns HR60 to HR90 are fitted as the periods 60 to 90, and go on as 2000 in the table and in the forecast."""
    from ..design.wide import centuries_behind, future_to_long

    design = result._fit.design
    keys, sample = design.request.keys, design.layout.periods
    if keys.time not in future.columns:
        future = future_to_long(future, design.data, sample, keys.unit, keys.time)
    if behind := centuries_behind(sample, future[keys.time].unique()):
        future = future.assign(**{keys.time: future[keys.time] - behind})
    forecast = result.forecast(future, *(() if by_period is None else (by_period(future),)))
    if behind:
        forecast[keys.time] += behind
    return forecast
