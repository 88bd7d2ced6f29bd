"""Predictions beside the columns and shapes of their rows."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from .._ids import column_or_level, locate
from ..design.joining import units_of
from ..design.periods import time_order
from ..linalg.sparse.types import Array
from ..weights._geometry import active_geometry
from .fit import Fit
from .geography import with_columns
from .prediction import fitted_parts

if TYPE_CHECKING:
    import geopandas as gpd
    from matplotlib.figure import Figure


def prediction_layer(fit: Fit, data: pd.DataFrame, positions: Array, found: pd.DataFrame) -> pd.DataFrame:
    """The rows of ``data`` at ``positions``. Without shapes of their own they get those of the fitted units."""
    rows, keys, fitted = data.iloc[positions], fit.design.request.keys, fitted_parts(fit).shapes
    table = with_columns(rows, {name: found[name] for name in found.columns})
    if (shapes := active_geometry(rows)) is not None:
        geometry = shapes.array
    elif fitted is not None and (keys.unit in rows.columns or data is fit.design.data):
        old = units_of(fit.design.data, keys)
        first, (codes, units) = ~old.duplicated(), pd.factorize(units_of(rows, keys))
        geometry = fitted.array[first].take(locate(units, old[first])[codes], allow_fill=True)
    else:
        return table
    import geopandas as gpd

    return gpd.GeoDataFrame(table, geometry=geometry)


def prediction_map(fit: Fit, layer: gpd.GeoDataFrame, style: dict[str, Any] | None = None) -> Figure:
    """Of the last period that has predictions, in a panel."""
    from ..presentation.predictions import prediction_maps

    keys, fitted = fit.design.request.keys, fitted_parts(fit).shapes
    title = f"Predicted {fit.design.outcome_name}"
    if keys.time is not None:
        layer = layer[layer["prediction"].notna().to_numpy()]
        times = column_or_level(layer, keys.time, "time")
        last = times.unique()[time_order(times.unique(), keys.time, even=False)[-1]]
        layer, title = layer[times == last], f"{title}, {last}"
        fitted = None if fitted is None else fitted[~units_of(fit.design.data, keys).duplicated()]
    return prediction_maps(layer, fitted, title, style or {})
