"""Styles that make a layer open in QGIS as a map."""

from __future__ import annotations

import datetime
import re
from itertools import pairwise
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import pandas as pd
from matplotlib.colors import to_rgb

from .maps.scales import Scale

if TYPE_CHECKING:
    from .maps.choropleth import Theme

_MOST_OUTLINED = 5_000


def _field(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def only_where(column: str, value: object) -> str:
    """The condition that a column has one value."""
    if isinstance(value, datetime.datetime) and (value.tzinfo is not None or value.time() != datetime.time()):
        return f"{_field(column)} = to_datetime('{value.isoformat()}')"
    if isinstance(value, datetime.date):
        return f"to_date({_field(column)}) = to_date('{value:%Y-%m-%d}')"
    if isinstance(value, int | float | np.number):
        return f"{_field(column)} = {value}"
    return f"{_field(column)} = '" + str(value).replace("\\", "\\\\").replace("'", "''") + "'"


def _symbol(symbols: Element, name: str, colour: str, dimension: int, count: int) -> None:
    rgba, dense = ",".join(str(round(255 * each)) for each in (*to_rgb(colour), 1)), count > _MOST_OUTLINED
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
    finite, ranges = values[np.isfinite(values)], SubElement(renderer, "ranges")
    ends = [min(finite.min(), scale.breaks[0]), *scale.breaks, max(finite.max(), scale.breaks[-1])]
    for at, (label, (low, high)) in enumerate(zip(scale.labels, pairwise(ends), strict=True)):
        limits = {"lower": repr(float(low)), "upper": repr(float(high))}
        SubElement(ranges, "range", limits, label=label + suffix, symbol=str(at), render="true")


def style_of(theme: Theme, dimension: int, condition: str | None, when: str) -> str:
    """QML for the theme's one column. Only rows that meet ``condition`` are drawn, and ``when`` says which."""
    values = theme.table.iloc[:, 0]
    method = "equal_interval" if theme.kind == "response" else None
    scale = theme.scale({"classes": 5 if theme.kind == "impact" else 7, "scheme": method})
    if theme.kind == "response" and (peak := values.abs().max()) > 0:
        # A shock fades by orders of magnitude.
        steps = 10 ** np.floor(np.log10(peak)) * np.array([0.001, 0.01, 0.1, 1])
        scale = theme.scale({"classes": np.r_[-steps[::-1][-steps[::-1] > values.min()], steps[steps < values.max()]]})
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
