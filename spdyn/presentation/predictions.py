"""The map of predicted outcomes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap, Normalize

from .maps.canvas import Canvas
from .maps.choropleth import Theme, choropleth
from .maps.sheet import literal, new_figure

if TYPE_CHECKING:
    import geopandas as gpd
    from matplotlib.figure import Figure

_BACKDROP = "#d9d9d9"


def prediction_maps(layer: gpd.GeoDataFrame, fitted: gpd.GeoSeries | None, title: str, style: dict[str, Any]) -> Figure:
    """The predictions beside their standard errors, over the ``fitted`` shapes in grey."""
    layer, style = layer[layer["prediction"].notna().to_numpy()].reset_index(drop=True), dict(style)
    shapes = layer.geometry
    if fitted is not None:
        if fitted.crs is not None and shapes.crs is not None:
            shapes = shapes.to_crs(fitted.crs)
        crs = fitted.crs or shapes.crs
        shapes = pd.concat([each.set_crs(crs, allow_override=True) for each in (shapes, fitted)], ignore_index=True)
    title = style.pop("title", title + ("" if fitted is None else "; fitted units in grey"))
    canvas = Canvas(shapes, style.pop("projection", "auto"), style.pop("extent", None))
    is_new = np.arange(len(shapes)) < len(layer)
    behind, predicted = canvas.only(~is_new), canvas.only(is_new)
    figure = new_figure(12, 4.8 * min(canvas.height_ratio, 1.15) + 1.3, layout="constrained")
    panels = [("prediction", "prediction", style), ("std_error", "standard error", {"cmap": "plasma"})]
    for ax, (column, label, look) in zip(figure.subplots(1, 2), panels, strict=True):
        behind.paint(ax, np.zeros(len(shapes)), ListedColormap([_BACKDROP]), Normalize(0, 1), {"linewidth": 0})
        theme = Theme(layer[[column]].reindex(range(len(shapes))), label, "", label, "level")
        choropleth(predicted, theme, look, ax=ax)
    figure.suptitle(literal(title))
    return figure
