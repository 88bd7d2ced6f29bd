"""What a GeoPackage carries beside a result's layer: QGIS styles, tables and an account of the fit."""

from __future__ import annotations

import datetime
import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import pandas as pd
import shapely
from matplotlib.colors import to_rgb

from .. import __version__
from .._errors import EstimationError, FormulaError, SizeError
from .._messages import Call, Message
from ..io.writing.fields import making_way
from ..io.writing.geopackage import Annotations
from .maps.choropleth import Theme
from .maps.scales import Scale
from .result_maps import cluster_rule, theme_of
from .tables.impacts import impact_rows, impacts_title, is_dynamic

if TYPE_CHECKING:
    import geopandas as gpd

    from ..results.classes.result import Result
    from .maps.choropleth import Theme


# Styles that make a layer open in QGIS as a map.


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


# What a GeoPackage carries beside a result's layer: styles, tables and an account of the fit.


_MOST_CLUSTERED = 50_000
"""Residuals. The permutations for more would take longer than writing the layer."""
_MOST_BY_VARIABLE = 200_000
_MOST_STYLES = 24
_CLUSTER = "residual_cluster"
_FIRST_STYLES = ("residual", "observed", "fitted", _CLUSTER, "cluster", "forecast", "prediction", "unit_effect")
_CANNOT = (EstimationError, FormulaError, SizeError)


def _impacts(result: Result) -> pd.DataFrame | None:
    """A row for each term or variable, horizon and kind."""
    ways, parts, dynamic = ["term"], [], is_dynamic(result)
    with suppress(*_CANNOT):
        ways += ["variable"] * bool(result.nobs <= _MOST_BY_VARIABLE and result._fit.margins().entangled())
    for horizon in ("short", "long") if dynamic else ("short",):
        for by in ways:
            with suppress(*_CANNOT):
                options: dict[str, Any] = {"horizon": horizon} if dynamic else {}
                rows = impact_rows(result, result._impacts(by, **options)).rename_axis(["name", "impact"]).reset_index()
                parts.append(rows.assign(by=by, horizon=impacts_title(True, horizon).split()[0].lower()))
    return pd.concat(parts).drop(columns=[] if dynamic else ["horizon"]) if parts else None


def _themes(result: Result, table: pd.DataFrame, names: list[str]) -> dict[str, Theme]:
    themes = {}
    for name in names:
        theme = theme_of(result, table, name, "")
        themes[name] = replace(theme, kind="response") if name == "response" or name.startswith("after_") else theme
    return themes


def _styles(result: Result, whole: bool, table: gpd.GeoDataFrame) -> dict[str, str]:
    """By name, the default first. A panel's shapes lie on one another, so its styles draw the last period."""
    keys, shapes = result._fit.design.request.keys, np.asarray(table.geometry.array[:: len(table) // 1_000 + 1])
    dimension, condition, when = int(np.max(shapely.get_dimensions(shapes), initial=0)), None, ""
    first = [name for name in _FIRST_STYLES if not whole or name != "cluster"]
    numeric = [name for name in table.columns if table[name].dtype.kind == "f" and name not in (keys.unit, keys.time)]
    if whole:
        numeric = [name for name in numeric if name.startswith(("direct_", "spill_")) and not name.endswith("]")]
    names = [name for name in dict.fromkeys([*first, *numeric]) if name in table.columns]
    if whole:
        ours = ("residual", "observed", "fitted", _CLUSTER)
        names = [name for name in names if name in ours or name not in result._fit.design.data]
    if keys.time in table.columns and table[keys.time].nunique() > 1:
        periods, times = result._fit.design.layout.periods, table[keys.time]
        last = times.max() if periods is None or not (times == periods[-1]).any() else periods[-1]
        table, condition, when = table[times == last], only_where(str(keys.time), last), f", in {last}"
    styles = {}
    for name, theme in _themes(result, table, names[:_MOST_STYLES]).items():
        with suppress(EstimationError):  # A column without values has no classes.
            styles[name] = style_of(theme, dimension, condition, when)
    return styles


def annotated(result: Result, layer: gpd.GeoDataFrame, whole: bool) -> tuple[gpd.GeoDataFrame, Annotations]:
    """The ``whole`` layer of a fit gets its clusters and tables. Any other gets styles and metadata alone."""
    summary = result._summary(with_impacts=False)
    fit = result._fit
    about = {"Model": summary._title, **summary._facts, "Software": f"spdyn {__version__}"}
    about |= {"Model options": str(fit.model_options), "Fit options": str(fit.fit_options)}
    about["CRS"] = "none: set one in the GIS" if layer.crs is None else layer.crs.name
    about |= {f"Warning {at}": each for at, each in enumerate(result.warnings, 1)}
    about |= {f"Note {at}": each for at, each in enumerate(result._remarks.notes, 1)}
    tables: dict[str, pd.DataFrame | None] = {}
    if whole:
        if fit.design.weights is not None and result.nobs <= _MOST_CLUSTERED:
            with suppress(EstimationError):
                found = result.residual_clusters()
                layer = layer.rename(columns=making_way(layer.columns, [_CLUSTER]))
                layer = layer.assign(**{_CLUSTER: found["cluster"].array})
                about["Clusters"] = f"{_CLUSTER}: {cluster_rule(found.attrs)}"
        elif fit.design.weights is not None:
            about["Clusters"] = Message(
                f"left out beyond {_MOST_CLUSTERED:,} observations; see ", Call("residual_clusters")
            )
        tables = {"estimates": summary.to_frame(), "impacts": _impacts(result)}
        tables["checks"] = result.checks().reset_index() if result._fit.is_checked else None
        tables["about"] = pd.DataFrame({"item": list(about), "value": list(about.values())})
    kept = {name: table for name, table in tables.items() if table is not None and len(table)}
    description = f"{summary._title}: {fit.design.request.formula}"
    return layer, Annotations(description, about, kept, partial(_styles, result, whole))
