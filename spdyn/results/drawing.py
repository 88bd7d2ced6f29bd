"""Choosing the map that suits what was asked for."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from .._errors import OptionError, suggestion
from .._ids import column_or_level
from ..design.periods import time_order

if TYPE_CHECKING:
    import geopandas as gpd
    from matplotlib.axes import Axes

    from .result import Result

_SIGNED = ("residual", "response")


def draw(
    result: Result,
    what: Any,
    layer_of: Callable[[], gpd.GeoDataFrame],
    when: str,
    ax: Axes | None,
    style: dict[str, Any],
) -> Any:
    from ..io.maps import choropleth, small_multiples

    heading = f"{result._fit.model} of {result._fit.design.outcome_name}"
    if isinstance(what, pd.Series | pd.DataFrame):
        table, subject = _by_unit(result, pd.DataFrame(what))
        layer = result.on_geometry(table.rename(columns=str))
        if table.shape[1] > 1:
            return small_multiples(layer, f"{heading}: {subject}", centred=subject in _SIGNED, style=style)
        column, when = str(table.columns[0]), ""
    else:
        layer, column = layer_of(), what
        if column not in layer.columns or column == "geometry":
            raise OptionError(f"The layer has no column {column!r} to map. {suggestion(column, layer.columns[-2::-1])}")
    title = f"{heading}: {str(column).replace('_', ' ')}{when}"
    return choropleth(layer, column, title, centred=column in _SIGNED, ax=ax, style=style)


def _by_unit(result: Result, table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """One row for each unit and one column for each map, and what the maps show."""
    design = result._fit.design
    unit, time = design.request.keys.unit, design.request.keys.time
    if table.columns.name == "horizon":
        return table, "response"
    if (
        time is not None
        and time not in (*table.columns, *table.index.names)
        and table.index.equals(design.layout.index)
    ):
        table = table.assign(**{str(name): design.data[name] for name in (unit, time) if name in design.data.columns})
    values = table.drop(columns=[unit, time], errors="ignore").select_dtypes("number")
    if time is None or time not in (*table.columns, *table.index.names):
        return values.set_axis(table[unit]) if unit in table.columns else values, ", ".join(map(str, values.columns))
    keys = [table.index if unit is None else column_or_level(table, unit, "unit"), column_or_level(table, time, "time")]
    by_period = values.iloc[:, 0].set_axis(pd.MultiIndex.from_arrays(keys)).unstack().dropna(axis=1, how="all")
    return by_period.iloc[:, time_order(by_period.columns, time, even=False)], str(values.columns[0])
