"""The map of predicted outcomes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import shapely

from .maps import _aspect, _height_ratio, _literal, choropleth

if TYPE_CHECKING:
    import geopandas as gpd
    from matplotlib.figure import Figure

_BACKDROP = "#d9d9d9"
_MOST_BEHIND = 30_000


def prediction_maps(layer: gpd.GeoDataFrame, fitted: gpd.GeoSeries | None, title: str) -> Figure:
    """The predictions beside their standard errors, over the ``fitted`` shapes in grey."""
    import matplotlib.pyplot as plt

    layer = layer[layer["prediction"].notna().to_numpy()]
    if fitted is not None and fitted.crs is not None and layer.crs is not None:
        layer = layer.to_crs(fitted.crs)
    height = 5 * _height_ratio(layer.geometry if fitted is None else fitted) + 0.8
    figure, axes = plt.subplots(1, 2, figsize=(12, height), layout="constrained", sharex=True, sharey=True)
    size = float(np.clip(20_000 / (len(layer) + (0 if fitted is None else len(fitted))), 2, 40))
    points = {"markersize": size} if (shapely.get_dimensions(layer.geometry.to_numpy()) == 0).all() else {}
    for ax, (column, label, colours) in zip(
        axes, [("prediction", "prediction", "viridis"), ("std_error", "standard error", "plasma")], strict=True
    ):
        if fitted is not None:
            behind = fitted if len(fitted) <= _MOST_BEHIND else fitted.sample(_MOST_BEHIND, random_state=0)
            behind.plot(ax=ax, color=_BACKDROP, linewidth=0, markersize=size, aspect=_aspect(fitted), zorder=-1)
        choropleth(layer, column, label, centred=False, ax=ax, style={"cmap": colours} | points)
    figure.suptitle(_literal(title + ("" if fitted is None else "; fitted units in grey")))
    return figure
