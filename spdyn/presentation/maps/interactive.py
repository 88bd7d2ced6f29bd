"""Interactive maps, through folium."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex

from ..._errors import DataWarning, OptionError, SizeError, warn
from ..._messages import Call, Message, PythonOnly, Setting
from ...io.encoded import as_geopandas
from .choropleth import Theme
from .projection import looks_like_degrees
from .scales import SCALE_OPTIONS, Scale, written

if TYPE_CHECKING:
    import geopandas as gpd

MOST_SHAPES = 100_000
_DENSE = 2_000
_GEOPANDAS_LEGEND = {"legend_kwds", "classification_kwds", "categorical", "categories", "color", "m"}
"""With any of these, geopandas colours the map and makes its legend."""
_STYLE = """<style>
body { display: flex; flex-direction: column } .folium-map { flex: 1; min-height: 0 }
.spdyn { font: 13px/1.35 system-ui, sans-serif; color: #222; padding: 8px 12px; display: flex; flex-wrap: wrap;
  gap: 4px 32px; justify-content: space-between; border-bottom: 1px solid #ccc; overflow-wrap: anywhere }
.spdyn b { font-size: 16px; display: block } .spdyn .key { flex: 0 1 420px }
.spdyn i { display: inline-block; width: 12px; height: 12px; margin-right: 4px; border: 1px solid #777 }
.spdyn .class { display: inline-block; margin-right: 12px }
.spdyn .ticks { display: flex; justify-content: space-between }
.leaflet-control-attribution, .leaflet-control-scale { font-size: 10px }
.leaflet-tooltip { font-size: 12px } .leaflet-tooltip th { padding-right: 8px; text-align: left }
</style>"""


def _inert(value: object) -> str:
    """folium pastes text into HTML, scripts and templates as it is."""
    return re.sub(r"""[&<>"'`\\{}$\n\r]""", lambda match: f"&#{ord(match[0])};", str(value))


def _legend(scale: Scale, values: pd.Series) -> str:
    classes = "".join(
        f'<span class="class"><i style="background:{colour}"></i>{_inert(name)}</span>'
        for name, colour in list(scale.counted(values).items())[:21]
    )
    if scale.labels:
        return classes
    ramp = ",".join(to_hex(scale.cmap(place)) for place in np.linspace(0, 1, 13))
    low, middle, high = written(np.round(scale.norm.inverse(np.array([0, 0.5, 1])), 14).tolist())
    if scale.extend in ("min", "both"):
        low = f"≤ {low}"
    if scale.extend in ("max", "both"):
        high = f"≥ {high}"
    ticks = "".join(f"<span>{tick}</span>" for tick in (low, middle, high))
    bar = f'<div style="height:12px;background:linear-gradient(to right,{ramp})"></div>'
    return f'{bar}<div class="ticks">{ticks}</div>{classes}'


def _tip(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "f":
        return column.map(lambda value: "" if pd.isna(value) else f"{float(f'{value:.5g}'):,.15g}")
    return column.astype(object).map(lambda value: "" if pd.isna(value) else _inert(value))


def _placed(geometry: gpd.GeoSeries) -> gpd.GeoSeries:
    if geometry.crs is not None:
        return geometry
    degrees = looks_like_degrees(geometry.total_bounds)
    outcome = "its coordinates were taken as longitude and latitude" if degrees else "the map has no background"
    warn(
        Message(
            f"The layer has no CRS, so {outcome}. Name one with ",
            Setting("crs", spelt="spdyn.read(..., crs=)"),
            PythonOnly(" or set_crs"),
            ".",
        ),
        DataWarning,
    )
    return geometry.set_crs(4326) if degrees else geometry


def explore(geometry: gpd.GeoSeries, theme: Theme, tips: pd.DataFrame, style: dict[str, Any]) -> Any:
    """The columns of ``tips`` go in the tooltip. The title and legend lie above the map, so they cover none of it."""
    import geopandas as gpd

    try:
        import folium
    except ImportError:
        raise OptionError(
            "explore() needs folium. Install spdyn's 'explore' extra, or use ", Call("plot"), "."
        ) from None
    if len(geometry) > MOST_SHAPES:
        raise SizeError(
            f"A browser cannot show {len(geometry):,} shapes; the limit is {MOST_SHAPES:,}. Use ",
            Call("plot"),
            " or ",
            Call("to_file"),
            ".",
        )
    geometry = as_geopandas(geometry)
    drawn = ~(geometry.isna() | geometry.is_empty).to_numpy()
    values = theme.table.iloc[drawn, 0]
    dense = len(geometry) > _DENSE
    table = pd.DataFrame({_inert(name): _tip(column).to_numpy()[drawn] for name, column in tips.items()})
    layer = gpd.GeoDataFrame(table, geometry=_placed(geometry[drawn]).array)
    options: dict[str, Any] = {
        "style_kwds": {"weight": 0.15 if dense else 0.5, "color": "#555555", "fillOpacity": 0.85},
        "marker_kwds": {"radius": 2.5 if dense else 5},
        "tooltip": list(table.columns),
        "popup": list(table.columns),  # A finger cannot hover.
        "prefer_canvas": dense,
        "map_kwds": {"zoomSnap": 0.25},
    }
    if _GEOPANDAS_LEGEND & set(style):
        name = _inert(values.name)
        layer[name] = values.to_numpy() if values.dtype.kind in "iuf" else _tip(values).array
        return layer.explore(name, **options | style)
    scale = theme.scale(style)
    colours = [to_hex(colour) for colour in scale.cmap(scale.norm(np.ma.masked_invalid(scale.encode(values))))]
    passed = {name: value for name, value in style.items() if name not in (*SCALE_OPTIONS, "legend")}
    page = layer.explore(color=colours, **options | passed)
    key = f"<div>{_inert(theme.legend)}</div>{_legend(scale, values)}" if style.get("legend", True) else ""
    about = _inert(". ".join(filter(None, [theme.subtitle, scale.note])))
    header = f'<div class="spdyn"><div><b>{_inert(theme.title)}</b>{about}</div><div class="key">{key}</div></div>'
    page.get_root().header.add_child(folium.Element(_STYLE))
    page.get_root().html.add_child(folium.Element(header))
    return page
