"""Styles that make a layer of results open in QGIS as a map."""

from __future__ import annotations

import datetime
import re
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import pandas as pd
import shapely
from matplotlib.colors import to_rgb

from .._errors import EstimationError
from .maps.choropleth import Theme
from .maps.scales import Scale
from .result_maps import theme_of
from .text.naming import ModelDescription

if TYPE_CHECKING:
    import geopandas as gpd

CLUSTER_COLUMN = "residual_cluster"
_OWN_COLUMNS = ("residual", "observed", "fitted", CLUSTER_COLUMN)
_FIRST_STYLES = (*_OWN_COLUMNS, "cluster", "forecast", "prediction", "unit_effect")
_MOST_STYLES = 24
"""Each takes a pass over its column, and a line in a menu."""
_MOST_OUTLINED = 5_000
"""The borders of more shapes would hide their colours."""


def _field(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _only_where(column: str, value: object) -> str:
    """The condition that a column has one value."""
    if isinstance(value, datetime.datetime) and (value.tzinfo is not None or value.time() != datetime.time()):
        return f"{_field(column)} = to_datetime('{value.isoformat()}')"
    if isinstance(value, datetime.date):
        return f"to_date({_field(column)}) = to_date('{value:%Y-%m-%d}')"
    if isinstance(value, int | float | np.number):
        return f"{_field(column)} = {value}"
    return f"{_field(column)} = '" + str(value).replace("\\", "\\\\").replace("'", "''") + "'"


def _symbol(symbols: Element, name: str, colour: str, dimension: int, count: int) -> None:
    rgba = ",".join(str(round(255 * channel)) for channel in (*to_rgb(colour), 1))
    dense = count > _MOST_OUTLINED
    edge = {"color": rgba, "outline_color": rgba if dense else "85,85,85,130", "outline_width": "0.08"}
    kind, maker, options = [
        ("marker", "SimpleMarker", edge | {"name": "circle", "size": "0.9" if dense else "2.2"}),
        ("line", "SimpleLine", {"line_color": rgba, "line_width": "0.5"}),
        ("fill", "SimpleFill", edge | {"style": "solid"}),
    ][dimension]
    layer = SubElement(SubElement(symbols, "symbol", name=name, type=kind, alpha="1"), "layer", {"class": maker})
    settings = SubElement(layer, "Option", type="Map")
    for key, value in options.items():
        SubElement(settings, "Option", name=key, value=value, type="QString")


def _classes(renderer: Element, scale: Scale, values: pd.Series, suffix: str) -> None:
    if scale.breaks is None:
        renderer.set("type", "categorizedSymbol")
        categories = SubElement(renderer, "categories")
        for at, label in enumerate(scale.labels):
            SubElement(categories, "category", value=label, label=label + suffix, symbol=str(at), render="true")
        return
    renderer.set("type", "graduatedSymbol")
    ranges = SubElement(renderer, "ranges")
    finite = values[np.isfinite(values)]
    ends = [min(finite.min(), scale.breaks[0]), *scale.breaks, max(finite.max(), scale.breaks[-1])]
    for at, (label, (low, high)) in enumerate(zip(scale.labels, pairwise(ends), strict=True)):
        limits = {"lower": repr(float(low)), "upper": repr(float(high))}
        SubElement(ranges, "range", limits, label=label + suffix, symbol=str(at), render="true")


def _scale(theme: Theme, values: pd.Series) -> Scale:
    if theme.kind != "response":
        return theme.scale({"classes": 5 if theme.kind == "impact" else 7, "scheme": None})
    even = theme.scale({"classes": 7, "scheme": "equal_interval"})
    peak = values.abs().max()
    if not peak > 0:
        return even
    # A shock fades by orders of magnitude.
    rises = 10 ** np.floor(np.log10(peak)) * np.array([0.001, 0.01, 0.1, 1])
    falls = -rises[::-1]
    return theme.scale({"classes": np.r_[falls[falls > values.min()], rises[rises < values.max()]]})


def _style(theme: Theme, dimension: int, condition: str | None, when: str) -> str:
    """QML for the theme's one column. Only rows that meet ``condition`` are drawn, and ``when`` says which."""
    values = theme.table.iloc[:, 0]
    scale = _scale(theme, values)
    shown = str(values.name) if condition is None else f"CASE WHEN {condition} THEN {_field(str(values.name))} END"
    root = Element("qgis", version="3.22", styleCategories="Symbology")
    renderer = SubElement(root, "renderer-v2", attr=shown)
    _classes(renderer, scale, values, when)
    symbols = SubElement(renderer, "symbols")
    for at, colour in enumerate(scale.colours):
        _symbol(symbols, str(at), colour, dimension, len(values))
    SubElement(root, "layerGeometryType").text = str(dimension)
    # XML has no way to write these characters.
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", tostring(root, encoding="unicode"))


def _styled_columns(model: ModelDescription, table: pd.DataFrame, keys: tuple[Hashable, ...], whole: bool) -> list[str]:
    first = list(_FIRST_STYLES)
    numeric = [name for name in table.columns if table[name].dtype.kind == "f" and name not in keys]
    if whole:
        first.remove("cluster")
        numeric = [name for name in numeric if name.startswith(("direct_", "spill_")) and not name.endswith("]")]
    names = [name for name in dict.fromkeys([*first, *numeric]) if name in table.columns]
    if whole:
        names = [name for name in names if name in _OWN_COLUMNS or name not in model.data_columns]
    return names[:_MOST_STYLES]


def layer_styles(
    table: gpd.GeoDataFrame,
    *,
    model: ModelDescription,
    unit: Hashable,
    time: Hashable,
    periods: pd.Index | None,
    whole: bool,
) -> dict[str, str]:
    """By name, the default first. In the ``whole`` layer of a fit, the columns of the data get none.

    A panel's shapes lie on one another, so its styles draw the last period.
    """
    some_shapes = np.asarray(table.geometry.array[:: len(table) // 1_000 + 1])
    dimension = int(np.max(shapely.get_dimensions(some_shapes), initial=0))
    names = _styled_columns(model, table, (unit, time), whole)
    condition = None
    when = ""
    if time in table.columns and table[time].nunique() > 1:
        times = table[time]
        last = periods[-1] if periods is not None and (times == periods[-1]).any() else times.max()
        table = table[times == last]
        condition = _only_where(str(time), last)
        when = f", in {last}"
    styles = {}
    for name in names:
        theme = theme_of(model, table, name, "")
        if name == "response" or name.startswith("after_"):
            theme = replace(theme, kind="response")
        with suppress(EstimationError):  # A column without values has no classes.
            styles[name] = _style(theme, dimension, condition, when)
    return styles
