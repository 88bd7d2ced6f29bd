"""Maps of results and predictions: the scale, legend and title that suit each column."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap, Normalize

from .._errors import OptionError, suggestion
from .._ids import column_or_level
from .maps.canvas import Canvas
from .maps.choropleth import Theme, choropleth
from .maps.page import literal, new_figure
from .maps.scales import Kind
from .text.naming import ModelDescription

if TYPE_CHECKING:
    import geopandas as gpd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_IMPACTS = {
    "direct": ("direct impact", "from a rise of 1 in the unit itself"),
    "spill_in": ("spillover received", "from a rise of 1 in all other units"),
    "spill_out": ("spillover sent", "summed over other units, from a rise of 1 in this one"),
}
_ON_THE_OUTCOMES_SCALE = ("unit_effect", "period_effect", "forecast", "lower", "upper", "stable", "unstable")
_NAME_COLUMNS = 2
"""Enough for a place and the region that it is in."""
_BACKDROP = "#d9d9d9"


def cluster_rule(attrs: dict[Any, Any]) -> str:
    """The level at which clusters were found, which their table carries."""
    if "level" not in attrs:
        return "Local Moran's I"
    level = f"{100 * attrs['level']:g}%"
    rule = f"false discovery rate {level}" if attrs["fdr"] else f"{level} level for each unit"
    return f"Local Moran's I, {rule}"


def theme_of(model: ModelDescription, layer: pd.DataFrame, column: Any, when: str) -> Theme:
    """For one column of a layer of results. ``when`` ends the title."""
    outcome = model.outcome
    name = str(column)
    table = pd.DataFrame({name: layer[column]})
    theme = Theme(table, f"{outcome}: {name.replace('_', ' ')}{when}", model.title, name, "level")
    if name in model.data_columns and name not in ("observed", "fitted", "residual", "cluster"):
        return replace(theme, title=f"{name}{when}", subtitle="")
    if name in ("observed", "fitted"):
        other = layer.get("fitted" if name == "observed" else "observed")
        subtitle = model.title if other is None else f"{model.title}. Observed and fitted share this scale"
        return replace(theme, subtitle=subtitle, legend=outcome, kind="outcome", peers=other)
    if name == "residual":
        return replace(theme, legend=f"{outcome}, below (−) or above (+) the model", kind="signed")
    if name == "cluster" and layer[column].dtype.kind not in "iuf":
        return replace(theme, title=f"{outcome}: residual clusters{when}", legend=cluster_rule(layer.attrs))
    if impact := re.fullmatch("(direct|spill_in|spill_out)(?:_(.+))?", name, re.DOTALL):
        kind, regressor = impact.groups()
        what, cause = _IMPACTS[kind]
        title = f"{outcome}: {what}, {regressor}" if regressor else f"{outcome}: {what}"
        return replace(theme, title=title, legend=f"change in {outcome}, {cause}", kind="impact")
    if name.removeprefix("effect_") in model.absorbed:
        return replace(theme, title=f"{outcome}: effects of {name.removeprefix('effect_')}", legend=outcome)
    if name in _ON_THE_OUTCOMES_SCALE:
        return replace(theme, legend=outcome)
    if name in ("z", "local_i") or name.startswith("loading_"):
        return replace(theme, kind="signed")
    return theme


def after_periods(periods: int) -> str:
    if periods == 0:
        return "at once"
    return f"after {periods} periods" if periods > 1 else f"after {periods} period"


def table_theme(model: ModelDescription, table: pd.DataFrame, subject: str, horizons: list[int] | None) -> Theme:
    """For a map of each column of values by unit. Those of a shock stand for ``horizons``."""
    outcome = model.outcome
    if subject == "response":
        when = f", {after_periods(horizons[0])}" if horizons and len(horizons) == 1 else ""
        return Theme(table, f"Response of {outcome} to a shock{when}", model.title, f"change in {outcome}", "response")
    if set(table.columns) <= set(_IMPACTS) and table.shape[1] > 1:
        table = table.rename(columns=lambda name: _IMPACTS[name][0].capitalize())
        return Theme(table, f"{outcome}: local impacts", model.title, f"change in {outcome}", "impact")
    if table.shape[1] == 1:
        when = "" if table.columns[0] == subject else f", {table.columns[0]}"
        return theme_of(model, table.set_axis([subject], axis=1), subject, when)
    kind: Kind = "signed" if subject == "residual" else "level"
    legend = subject if len(subject) < 40 else ""
    return Theme(table, f"{outcome}: {subject}", model.title, legend, kind)


def _chosen(style: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in style.items() if value is not None}


def static_map(layer: gpd.GeoDataFrame, theme: Theme, ax: Axes | None, style: dict[str, Any]) -> Any:
    style = _chosen(style)
    theme = replace(theme, title=str(style.pop("title", theme.title)))
    extent = style.pop("extent", None)
    canvas = Canvas.on(ax, layer.geometry, style.pop("projection", "auto"), extent)
    return choropleth(canvas, theme, style, ax=ax, zoom=extent is None)


def _unit_names(layer: gpd.GeoDataFrame, unit: Hashable, label: Any) -> pd.DataFrame:
    """What tells a reader which unit this is: its id, and the columns that hold names."""
    if label is not None:
        named = [label] if isinstance(label, str) else list(label)
        unknown = next((name for name in named if name not in layer.columns), None)
        if unknown is not None:
            raise OptionError(f"The layer has no column {unknown!r} for labels. {suggestion(unknown, layer.columns)}")
    else:
        text = [name for name in layer.columns if name != unit and pd.api.types.infer_dtype(layer[name]) == "string"]
        named = [name for name in text if re.search("name|^(town|county|city|state|address)$", str(name), re.I)]
        if not named and unit is None:
            named = [name for name in text if layer[name].is_unique][:1]
        named = named[:_NAME_COLUMNS]
    ids = layer.index.to_flat_index() if unit is None else column_or_level(layer, unit, "unit")
    heading = unit or layer.index.name or ("row" if layer.index.dtype.kind == "i" else "id")
    columns = {str(name): layer[name].to_numpy() for name in named} | {str(heading): list(map(str, ids))}
    return pd.DataFrame(columns, layer.index)


def web_map(layer: gpd.GeoDataFrame, theme: Theme, unit: Hashable, style: dict[str, Any]) -> Any:
    """``unit`` names the column of the ids, if there is one."""
    from .maps.interactive import explore

    if theme.table.shape[1] > 1:
        raise OptionError("explore() maps one column at a time. Pick one.")
    style = _chosen(style)
    theme = replace(theme, title=str(style.pop("title", theme.title)))
    tips = _unit_names(layer, unit, style.pop("label", None))
    for name in (theme.table.columns[0], "observed", "fitted", "residual"):
        if name in theme.table.columns:
            tips[name] = theme.table[name].array
        elif name in layer.columns:
            tips[name] = layer[name].array
    return explore(layer.geometry, theme, tips, style)


def prediction_maps(layer: gpd.GeoDataFrame, fitted: gpd.GeoSeries | None, title: str, style: dict[str, Any]) -> Figure:
    """The predictions beside their standard errors, over the ``fitted`` shapes in grey."""
    layer = layer[layer["prediction"].notna().to_numpy()].reset_index(drop=True)
    style = dict(style)
    shapes = layer.geometry
    if fitted is not None:
        if fitted.crs is not None and shapes.crs is not None:
            shapes = shapes.to_crs(fitted.crs)
        crs = fitted.crs or shapes.crs
        shapes = pd.concat([part.set_crs(crs, allow_override=True) for part in (shapes, fitted)], ignore_index=True)
    title = style.pop("title", title + ("" if fitted is None else "; fitted units in grey"))
    canvas = Canvas(shapes, style.pop("projection", "auto"), style.pop("extent", None))
    is_new = np.arange(len(shapes)) < len(layer)
    behind = canvas.only(~is_new)
    predicted = canvas.only(is_new)
    figure = new_figure(12, 4.8 * min(canvas.height_ratio, 1.15) + 1.3, layout="constrained")
    panels = [("prediction", "prediction", style), ("std_error", "standard error", {"cmap": "plasma"})]
    for ax, (column, label, look) in zip(figure.subplots(1, 2), panels, strict=True):
        behind.paint(ax, np.zeros(len(shapes)), ListedColormap([_BACKDROP]), Normalize(0, 1), {"linewidth": 0})
        theme = Theme(layer[[column]].reindex(range(len(shapes))), label, "", label, "level")
        choropleth(predicted, theme, look, ax=ax)
    figure.suptitle(literal(title))
    return figure
