"""Which map of a result is drawn, and under what title."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from .._errors import OptionError, suggestion
from .._ids import column_or_level

if TYPE_CHECKING:
    import geopandas as gpd
    from matplotlib.axes import Axes

    from ..results.panel import PanelResult
    from ..results.result import Result

_SIGNED = ("residual", "response")


def _checked_map(result: Result, column: str, period: Any) -> tuple[gpd.GeoDataFrame, str]:
    layer, when = result._one_map(str(column), period)
    if column not in layer.columns or column == "geometry":
        raise OptionError(f"The layer has no column {column!r} to map. {suggestion(column, layer.columns[-2::-1])}")
    return layer, when


def plot(result: Result, column: Any, period: Any, ax: Axes | None, style: dict[str, Any]) -> Any:
    from .maps import choropleth, small_multiples

    heading = f"{result._fit.model} of {result._fit.design.outcome_name}"
    layout = result._fit.design.layout
    if isinstance(column, pd.Series) and column.dtype == "category" and column.index.equals(layout.index):
        # Classes by row of the data, as residual_clusters gives them.
        layer, column, when = result._fit.geography.layer({str(column.name): column}), str(column.name), ""
        if layout.periods is not None:
            period = layout.periods[-1] if period is None else period
            layer, when = cast("PanelResult", result)._in_period(layer, period), f", {period}"
    elif isinstance(column, pd.Series | pd.DataFrame):
        table, subject = result._by_unit(pd.DataFrame(column))
        layer = result.on_geometry(table.rename(columns=str))
        if table.shape[1] > 1:
            return small_multiples(layer, f"{heading}: {subject}", centred=subject in _SIGNED, style=style)
        column, when = str(table.columns[0]), ""
    else:
        layer, when = _checked_map(result, column, period)
    label = "residual clusters" if column == "cluster" else str(column).replace("_", " ")
    return choropleth(layer, column, f"{heading}: {label}{when}", centred=column in _SIGNED, ax=ax, style=style)


def explore(result: Result, column: str, period: Any, style: dict[str, Any]) -> Any:
    from .interactive import explore as folium_map

    layer, unit = _checked_map(result, column, period)[0], result._fit.design.request.keys.unit
    ids = layer.index.to_flat_index() if unit is None else column_or_level(layer, unit, "unit")
    shown = layer[[*dict.fromkeys([column, "observed", "fitted", "residual"]), "geometry"]].copy()
    shown.insert(0, "unit id", ids.map(str))
    return folium_map(shown, column, centred=column in _SIGNED, style=style)
