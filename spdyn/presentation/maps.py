"""Static maps."""

from __future__ import annotations

import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import shapely
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize, SymLogNorm
from matplotlib.patches import Patch

from .._errors import EstimationError, FileError
from ..io.files import check_writable, replacing
from ..linalg.sparse.types import Array

if TYPE_CHECKING:
    import geopandas as gpd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SHAPES = 50_000
_MOST_PANELS = 12
_MOST_OUTLINED = 5_000
_UNITS_PER_PIXEL = 4
_NO_DATA = "#bdbdbd"
CLUSTER_COLOURS = {
    "high-high": "#b2182b",
    "low-low": "#2166ac",
    "high-low": "#f4a582",
    "low-high": "#92c5de",
    "not significant": "#eeeeee",
}
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def _literal(text: str) -> str:
    """Keep matplotlib from reading a name with dollar signs as mathematics."""
    return text.replace("$", r"\$")


def _aspect(geometry: gpd.GeoSeries) -> float:
    """A degree of longitude shrinks away from the equator."""
    _, south, _, north = geometry.total_bounds
    geographic = geometry.crs is not None and geometry.crs.is_geographic
    return 1 / max(np.cos(np.radians((south + north) / 2)), 0.1) if geographic else 1.0


def _height_ratio(geometry: gpd.GeoSeries) -> float:
    west, south, east, north = geometry.total_bounds
    return float(np.clip(_aspect(geometry) * (north - south) / ((east - west) or 1), 0.45, 1.15))


def _axes(ax: Axes | None, geometry: gpd.GeoSeries) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(8, 6.6 * _height_ratio(geometry) + 0.6), layout="constrained")[1]
    ax.set_axis_off()
    return ax


def colour_scale(values: Array, centred: bool) -> tuple[Normalize, str]:
    """Limits that a few outliers do not stretch, and which ends of the bar they pass."""
    finite = values[np.isfinite(values)]
    trimmed = 0.01 if len(finite) > 100 else 0
    low, high = np.quantile(finite, [trimmed, 1 - trimmed])
    if high - low < 0.02 * np.ptp(finite):
        low, high = finite.min(), finite.max()
    if centred:
        high = max(-low, high) or 1.0
        low = -high
    ends = ("neither", "min", "max", "both")[int(finite.min() < low) + 2 * int(finite.max() > high)]
    return Normalize(low, high), ends


def choropleth(
    layer: gpd.GeoDataFrame, column: str, title: str, *, centred: bool, ax: Axes | None, style: dict[str, Any]
) -> Axes:
    """Colour-blind-safe by default: blue to red about zero where ``centred``, otherwise viridis."""
    layer = layer[[column, "geometry"]][~(layer.geometry.isna() | layer.geometry.is_empty)]
    if layer[column].isna().all():
        raise EstimationError(f"{column!r} has no values to map here; a panel's first period is not fitted.")
    ax = _axes(ax, layer.geometry)
    if layer[column].dtype.kind not in "iuf" and set(layer[column].dropna()) <= set(CLUSTER_COLOURS):
        codes = pd.Categorical(layer[column], list(CLUSTER_COLOURS)).codes
        layer = layer.assign(**{column: np.where(codes < 0, np.nan, codes)})
        colours = ListedColormap(list(CLUSTER_COLOURS.values()))
        style = {"cmap": colours, "vmin": -0.5, "vmax": len(CLUSTER_COLOURS) - 0.5, "legend": False} | style
        handles = [Patch(facecolor=colour, edgecolor="#606060", label=name) for name, colour in CLUSTER_COLOURS.items()]
        ax.legend(handles=handles, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    numeric = layer[column].dtype.kind in "iuf"
    options: dict[str, Any] = {"legend": True, "cmap": "RdBu_r" if centred else "viridis"}
    if numeric and not {"scheme", "categorical", "vmin", "vmax", "norm"} & set(style):
        norm, ends = colour_scale(layer[column].to_numpy(dtype=float, na_value=np.nan), centred)
        options |= {"norm": norm, "legend_kwds": {"extend": ends, "shrink": 0.7, "label": _literal(column)}}
    if numeric and len(layer) > _MOST_SHAPES and "scheme" not in style:
        _draw_pixels(layer, column, ax, options | style)
    else:
        _draw_shapes(layer, column, ax, options | style)
    ax.set_title(_literal(title))
    return ax


def small_multiples(layer: gpd.GeoDataFrame, title: str, *, centred: bool, style: dict[str, Any]) -> Figure:
    """One map for each column, on a shared colour scale."""
    import matplotlib.pyplot as plt

    columns = list(layer.columns.drop("geometry"))
    if len(columns) > _MOST_PANELS:
        columns = [columns[each] for each in np.linspace(0, len(columns) - 1, _MOST_PANELS).astype(int)]
    across = len(columns) if len(columns) <= 3 else 2 if len(columns) == 4 else 3 if len(columns) <= 9 else 4
    down, width = -(-len(columns) // across), 11 / max(across, 2)
    size = width * across + 1, down * (width * _height_ratio(layer.geometry) + 0.35) + 0.5
    figure, axes = plt.subplots(down, across, figsize=size, layout="constrained", squeeze=False)
    values = layer[columns].to_numpy(dtype=float, na_value=np.nan)
    norm, ends = colour_scale(values, centred)
    peak = np.nanmax(np.abs(values))
    if centred and np.nanmedian(np.abs(values)) < peak / 100:
        # A shock fades by orders of magnitude, which a linear scale would show as one dot.
        norm, ends = SymLogNorm(10 ** np.ceil(np.log10(peak) - 3), vmin=-peak, vmax=peak), "neither"
    style = {"norm": norm, "cmap": "RdBu_r" if centred else "viridis", "legend": False} | style
    for ax in axes.flat:
        ax.set_axis_off()
    for ax, column in zip(axes.flat, columns, strict=False):
        choropleth(layer, column, column, centred=centred, ax=ax, style=style)
    figure.colorbar(ScalarMappable(style["norm"], style["cmap"]), ax=axes, extend=ends, shrink=0.7)
    figure.suptitle(_literal(title))
    return figure


def _draw_shapes(layer: gpd.GeoDataFrame, column: str, ax: Axes, options: dict[str, Any]) -> None:
    outline = {"edgecolor": "#606060", "linewidth": min(0.4, 5 / np.sqrt(len(layer))) * (len(layer) <= _MOST_OUTLINED)}
    if (shapely.get_dimensions(layer.geometry.to_numpy()) == 0).all():
        outline["markersize"] = np.clip(40_000 / len(layer), 1, 60)
    absent = layer[column].isna()
    layer[~absent].plot(column, ax=ax, **({"aspect": _aspect(layer.geometry)} | outline | options))
    if absent.any():
        layer[absent].plot(ax=ax, color=_NO_DATA, aspect=_aspect(layer.geometry), **outline)
        if ax.get_legend() is None:
            ax.legend(handles=[Patch(color=_NO_DATA, label="not in the fit")], loc="lower left", frameon=False)


def _draw_pixels(layer: gpd.GeoDataFrame, column: str, ax: Axes, options: dict[str, Any]) -> None:
    """Too many shapes to see or to draw: each pixel takes the value of the nearest unit that reaches it."""
    from scipy.spatial import KDTree

    bounds = shapely.bounds(layer.geometry.to_numpy())
    centres = (bounds[:, :2] + bounds[:, 2:]) / 2
    west, south, east, north = layer.total_bounds
    pixel = max(east - west, north - south) / np.clip(np.sqrt(len(layer) * _UNITS_PER_PIXEL), 400, 1_000)
    grid = (
        np.stack(np.meshgrid(np.arange(west, east, pixel), np.arange(south, north + pixel, pixel)), axis=-1) + pixel / 2
    )
    nearest = KDTree(centres, balanced_tree=False).query(grid, workers=-1)[1]
    # A point has no extent, so it is given a few pixels.
    reach = np.maximum((bounds[:, 2:] - bounds[:, :2]) / 2 + pixel, 3 * pixel)
    covered = (np.abs(grid - centres[nearest]) <= reach[nearest]).all(axis=-1)
    image = np.where(covered, layer[column].to_numpy(dtype=float, na_value=np.nan)[nearest], np.nan)
    drawn = ax.imshow(
        image, origin="lower", extent=(west, east, south, north + pixel), aspect=_aspect(layer.geometry),
        interpolation="nearest", **{key: options[key] for key in ("cmap", "norm", "vmin", "vmax") if key in options},
    )  # fmt: skip
    if options["legend"]:
        ax.figure.colorbar(drawn, ax=ax, **options.get("legend_kwds", {}))


def draw_graph(geometry: gpd.GeoSeries, matrix: sp.csr_array, ax: Axes | None) -> Axes:
    ax, n = _axes(ax, geometry), len(geometry)
    shapes = geometry.to_numpy()
    centres = shapely.bounds(shapely.centroid(shapes))[:, :2]
    if n <= _MOST_SHAPES:
        geometry.plot(ax=ax, color="#f0f0f0", edgecolor="#c0c0c0", linewidth=min(0.5, 10 / np.sqrt(n)), markersize=4)
    links = sp.triu(abs(matrix) + abs(matrix.T), format="coo")
    segments = np.stack([centres[links.row], centres[links.col], np.full((links.nnz, 2), np.nan)], axis=1)
    # One broken line draws far faster than a line for each link; renderers want it in pieces.
    pieces = [each.reshape(-1, 2) for each in np.array_split(segments, links.nnz // 5_000 + 1)]
    ax.add_collection(
        LineCollection(pieces, colors="#0072b2", linewidths=np.clip(15 / np.sqrt(n), 0.03, 0.9), label="link")
    )
    islands = centres[np.diff(matrix.indptr) == 0]
    if len(islands):
        ax.scatter(
            islands[:, 0],
            islands[:, 1],
            s=36,
            marker="D",
            color="#d55e00",
            edgecolors="white",
            zorder=3,
            label="island",
        )
    ax.update_datalim(geometry.total_bounds.reshape(2, 2))
    ax.autoscale_view()
    ax.set_aspect(_aspect(geometry))
    for line in ax.legend(loc="lower left", frameon=False).get_lines():
        line.set_linewidth(1)
    ax.set_title(f"Weights: {n:,} units, {matrix.nnz:,} links")
    return ax


def check_picture_path(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in _PICTURES:
        raise FileError(f"Cannot draw a map as {path.name}. Use a name ending in one of {' '.join(_PICTURES)}.")
    check_writable(path, overwrite)


def save_figure(figure: Figure, path: Path, overwrite: bool) -> None:
    # Drawn in memory, since matplotlib's PDF writer hides a full disk behind an error of its own.
    figure.savefig(picture := io.BytesIO(), format=path.suffix[1:].lower(), dpi=150, bbox_inches="tight")
    with replacing(path, overwrite) as draft:
        draft.write_bytes(picture.getbuffer())
