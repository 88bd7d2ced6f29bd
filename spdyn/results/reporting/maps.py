"""Which values a map of a result shows, on which shapes."""

from __future__ import annotations

import re
from numbers import Integral
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..._errors import OptionError, suggestion
from ..._messages import Omission
from ...presentation.maps.choropleth import Theme
from ...presentation.result_maps import after_periods, table_theme, theme_of
from ..fit import Fit
from ..layers import by_unit, in_period
from .description import Reportable, describe

if TYPE_CHECKING:
    import geopandas as gpd

_LONGEST_HORIZON = 1_000
"""A column with a larger number for its name is a year."""
_TIMELESS = ("unit_effect", "loading_", "direct_", "spill_")


def layer_by_unit(result: Reportable, column: str, period: Any) -> tuple[gpd.GeoDataFrame, str]:
    """The layer with one row for each unit and with ``column`` even if it is costly, and the end of its title."""
    periods = result._fit.design.layout.periods
    if periods is None:
        if period is not None:
            raise OptionError("A cross-section has no periods. Leave ", Omission("period"), " out.")
        return result._layer(False, column), ""
    period = periods[-1] if period is None else period
    when = "" if column.startswith(_TIMELESS) else f", {period}"
    return in_period(result._fit, result._layer(False, column), period), when


def _horizons(fit: Fit, values: pd.Series | pd.DataFrame) -> list[int] | None:
    """The periods after a shock that the columns stand for, if they do."""
    names = [values.name] if isinstance(values, pd.Series) else list(values.columns)
    if all(isinstance(name, str) and re.fullmatch(r"after_\d+", name) for name in names):
        return [int(str(name).removeprefix("after_")) for name in names]
    if isinstance(values, pd.DataFrame):
        return names if values.columns.name == "horizon" else None
    if not fit.is_dynamic or not isinstance(values.name, Integral):
        return None
    is_path = values.index.equals(fit.design.layout.ids) and int(values.name) < _LONGEST_HORIZON
    return [int(values.name)] if is_path else None


def _themed_table(fit: Fit, values: pd.Series | pd.DataFrame) -> tuple[gpd.GeoDataFrame, Theme]:
    """For values by unit, or by unit and period."""
    horizons = _horizons(fit, values)
    if isinstance(values, pd.Series):
        values = values.to_frame("value" if values.name is None else values.name)
    if horizons is None:
        table, subject = by_unit(fit, values)
    else:
        table = values.set_axis([after_periods(horizon).capitalize() for horizon in horizons], axis=1)
        subject = "response"
    if not table.shape[1]:
        raise OptionError("These values hold no numbers to map.")
    layer = fit.geography.join(pd.DataFrame(table.rename(columns=str)))
    return layer, table_theme(describe(fit), pd.DataFrame(layer.drop(columns="geometry")), subject, horizons)


def _themed_classes(fit: Fit, classes: pd.Series, period: Any) -> tuple[gpd.GeoDataFrame, Theme]:
    """For classes by row of the data, as ``residual_clusters`` gives them."""
    name = "class" if classes.name is None else str(classes.name)
    layer = fit.geography.layer({name: classes})
    periods = fit.design.layout.periods
    when = ""
    if periods is not None:
        period = periods[-1] if period is None else period
        layer = in_period(fit, layer, period)
        when = f", {period}"
    layer.attrs = classes.attrs
    return layer, theme_of(describe(fit), layer, name, when)


def themed_layer(result: Reportable, column: Any, period: Any) -> tuple[gpd.GeoDataFrame, Theme]:
    """``column`` is as ``Result.plot`` takes it."""
    fit = result._fit
    if isinstance(column, pd.DataFrame) and {"cluster", "local_i"} <= set(column.columns):
        column = column["cluster"]
    are_classes = isinstance(column, pd.Series) and column.dtype.kind not in "iuf"
    if are_classes and column.index.equals(fit.design.layout.index):
        return _themed_classes(fit, column, period)
    if isinstance(column, pd.Series | pd.DataFrame):
        return _themed_table(fit, column)
    layer, when = layer_by_unit(result, str(column), period)
    if column not in layer.columns or column == "geometry":
        raise OptionError(f"The layer has no column {column!r} to map. {suggestion(column, layer.columns[-2::-1])}")
    if column == "cluster":
        layer.attrs = {"level": 0.05, "fdr": True}  # The defaults of residual_clusters.
    return layer, theme_of(describe(fit), layer, column, when)
