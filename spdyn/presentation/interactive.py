"""Interactive maps, through folium."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import OptionError, SizeError
from .maps import CLUSTER_COLOURS, colour_scale

if TYPE_CHECKING:
    import geopandas as gpd

MOST_SHAPES = 100_000


def _inert(value: object) -> str:
    """folium pastes text into HTML, scripts and templates as it is."""
    return re.sub(r"""[&<>"'`\\{}$\n\r]""", lambda match: f"&#{ord(match[0])};", str(value))


def explore(layer: gpd.GeoDataFrame, column: str, *, centred: bool, style: dict[str, Any]) -> Any:
    """Every column of ``layer`` goes in the tooltip."""
    try:
        import folium  # noqa: F401
    except ImportError:
        raise OptionError("explore() needs folium. Install spdyn's 'explore' extra, or use plot().") from None
    if len(layer) > MOST_SHAPES:
        raise SizeError(
            f"A browser cannot show {len(layer):,} shapes; the limit is {MOST_SHAPES:,}. Use plot() or to_file()."
        )
    layer = layer[layer[column].notna() & ~(layer.geometry.isna() | layer.geometry.is_empty)]
    options: dict[str, Any] = {"style_kwds": {"weight": 0.4, "color": "#555555", "fillOpacity": 0.8}}
    if layer[column].dtype.kind in "iuf":
        norm = colour_scale(layer[column].to_numpy(dtype=float), centred)[0]
        options |= {"cmap": "RdBu_r" if centred else "viridis", "vmin": norm.vmin, "vmax": norm.vmax}
    elif set(layer[column]) <= set(CLUSTER_COLOURS):
        options["cmap"] = [CLUSTER_COLOURS[each] for each in np.unique(layer[column].astype(str))]
    text = {
        name: layer[name].astype(object).map(_inert)
        for name in layer.columns[:-1]
        if layer[name].dtype.kind not in "iuf"
    }
    layer = layer.assign(**text).reset_index(drop=True).rename(columns=_inert)
    return layer.explore(_inert(column), **options | style)
