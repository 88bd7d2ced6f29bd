"""Which map of a result or a prediction is drawn, on what scale and under what title."""

from __future__ import annotations

import re
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap, Normalize

from .._errors import OptionError, suggestion
from .._ids import column_or_level
from .maps.canvas import Canvas
from .maps.choropleth import Theme, choropleth
from .maps.page import literal, new_figure
from .maps.scales import Kind
from .text.naming import model_title

if TYPE_CHECKING:
    import geopandas as gpd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..results.classes.panel import PanelResult
    from ..results.classes.result import Result


# Which map of a result is drawn, on what scale and under what title.


_IMPACTS = {
    "direct": ("direct impact", "from a rise of 1 in the unit itself"),
    "spill_in": ("spillover received", "from a rise of 1 in all other units"),
    "spill_out": ("spillover sent", "summed over other units, from a rise of 1 in this one"),
}
_LONGEST_HORIZON = 1_000
"""A column with a larger number for its name is a year."""
_NAME_COLUMNS = 2


def model_line(result: Result) -> str:
    return model_title(result._fit)


def cluster_rule(attrs: dict[Any, Any]) -> str:
    """The level at which clusters were found, which their table carries."""
    if "level" not in attrs:
        return "Local Moran's I"
    level = f"{100 * attrs['level']:g}%"
    return f"Local Moran's I, {f'false discovery rate {level}' if attrs['fdr'] else f'{level} level for each unit'}"


def theme_of(result: Result, layer: pd.DataFrame, column: Any, when: str) -> Theme:
    """For one column of a layer of results."""
    outcome, name, model = result._fit.design.outcome_name, str(column), model_line(result)
    theme = Theme(
        pd.DataFrame({name: layer[column]}), f"{outcome}: {name.replace('_', ' ')}{when}", model, name, "level"
    )
    if name in result._fit.design.data.columns and name not in ("observed", "fitted", "residual", "cluster"):
        return replace(theme, title=f"{name}{when}", subtitle="")
    if name in ("observed", "fitted"):
        other = layer.get("fitted" if name == "observed" else "observed")
        shared = ". Observed and fitted share this scale" * (other is not None)
        return replace(theme, subtitle=model + shared, legend=outcome, kind="outcome", peers=other)
    if name == "residual":
        return replace(theme, legend=f"{outcome}, below (−) or above (+) the model", kind="signed")
    if name == "cluster" and layer[column].dtype.kind not in "iuf":
        return replace(theme, title=f"{outcome}: residual clusters{when}", legend=cluster_rule(layer.attrs))
    if found := re.fullmatch("(direct|spill_in|spill_out)(?:_(.+))?", name, re.DOTALL):
        what, cause = _IMPACTS[found[1]]
        title = f"{outcome}: {what}" + (f", {found[2]}" if found[2] else "")
        return replace(theme, title=title, legend=f"change in {outcome}, {cause}", kind="impact")
    if name.removeprefix("effect_") in result._fit.design.groups:
        return replace(theme, title=f"{outcome}: effects of {name.removeprefix('effect_')}", legend=outcome)
    if name in ("unit_effect", "period_effect", "forecast", "lower", "upper", "stable", "unstable"):
        return replace(theme, legend=outcome)
    return replace(theme, kind="signed") if name in ("z", "local_i") or name.startswith("loading_") else theme


def _horizons(result: Result, values: pd.Series | pd.DataFrame) -> list[int] | None:
    """The periods after a shock that the columns stand for, if they do."""
    names = [values.name] if isinstance(values, pd.Series) else list(values.columns)
    if all(isinstance(each, str) and re.fullmatch(r"after_\d+", each) for each in names):
        return [int(str(each).removeprefix("after_")) for each in names]
    if isinstance(values, pd.DataFrame):
        return names if values.columns.name == "horizon" else None
    design = result._fit.design
    if not design.request.initial_periods or not isinstance(values.name, Integral) or design.layout.periods is None:
        return None
    is_path = values.index.equals(design.layout.ids) and int(values.name) < _LONGEST_HORIZON
    return [int(values.name)] if is_path else None


def _after(periods: int) -> str:
    return "at once" if periods == 0 else f"after {periods} period{'s' * (periods > 1)}"


def table_theme(result: Result, values: pd.Series | pd.DataFrame) -> tuple[gpd.GeoDataFrame, Theme]:
    """For values by unit, or by unit and period."""
    outcome, model, horizons = result._fit.design.outcome_name, model_line(result), _horizons(result, values)
    if isinstance(values, pd.Series):
        values = values.to_frame("value" if values.name is None else values.name)
    if horizons is not None:
        table, subject = values.set_axis([_after(each).capitalize() for each in horizons], axis=1), "response"
    else:
        table, subject = result._by_unit(values)
    if not table.shape[1]:
        raise OptionError("These values hold no numbers to map.")
    layer = result.on_geometry(table.rename(columns=str))
    table = pd.DataFrame(layer.drop(columns="geometry"))
    if subject == "response":
        when = f", {_after(horizons[0])}" if horizons and len(horizons) == 1 else ""
        return layer, Theme(table, f"Response of {outcome} to a shock{when}", model, f"change in {outcome}", "response")
    if set(table.columns) <= set(_IMPACTS) and table.shape[1] > 1:
        table = table.rename(columns=lambda name: _IMPACTS[name][0].capitalize())
        return layer, Theme(table, f"{outcome}: local impacts", model, f"change in {outcome}", "impact")
    if table.shape[1] == 1:
        when = "" if table.columns[0] == subject else f", {table.columns[0]}"
        return layer, theme_of(result, table.set_axis([subject], axis=1), subject, when)
    kind: Kind = "signed" if subject == "residual" else "level"
    return layer, Theme(table, f"{outcome}: {subject}", model, subject if len(subject) < 40 else "", kind)


def _themed(result: Result, column: Any, period: Any) -> tuple[gpd.GeoDataFrame, Theme]:
    layout = result._fit.design.layout
    if isinstance(column, pd.DataFrame) and {"cluster", "local_i"} <= set(column.columns):
        column = column["cluster"]
    if isinstance(column, pd.Series) and column.dtype.kind not in "iuf" and column.index.equals(layout.index):
        # Classes by row of the data, as residual_clusters gives them.
        name, when = "class" if column.name is None else str(column.name), ""
        layer = result._fit.geography.layer({name: column})
        if layout.periods is not None:
            period = layout.periods[-1] if period is None else period
            layer, when = cast("PanelResult", result)._in_period(layer, period), f", {period}"
        layer.attrs = column.attrs
        return layer, theme_of(result, layer, name, when)
    if isinstance(column, pd.Series | pd.DataFrame):
        return table_theme(result, column)
    layer, when = result._one_map(str(column), period)
    if column not in layer.columns or column == "geometry":
        raise OptionError(f"The layer has no column {column!r} to map. {suggestion(column, layer.columns[-2::-1])}")
    if column == "cluster":
        layer.attrs = {"level": 0.05, "fdr": True}  # The defaults of residual_clusters.
    return layer, theme_of(result, layer, column, when)


def _chosen(style: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in style.items() if value is not None}


def plot(result: Result, column: Any, period: Any, ax: Axes | None, style: dict[str, Any]) -> Any:
    layer, theme = _themed(result, column, period)
    style = _chosen(style)
    theme, extent = replace(theme, title=str(style.pop("title", theme.title))), style.pop("extent", None)
    canvas = Canvas.on(ax, layer.geometry, style.pop("projection", "auto"), extent)
    return choropleth(canvas, theme, style, ax=ax, zoom=extent is None)


def _unit_names(result: Result, layer: gpd.GeoDataFrame, label: Any) -> pd.DataFrame:
    """What tells a reader which unit this is: its id, and the columns that hold names."""
    unit = result._fit.design.request.keys.unit
    if label is not None:
        named = [label] if isinstance(label, str) else list(label)
        for unknown in (each for each in named if each not in layer.columns):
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


def explore(result: Result, column: str, period: Any, style: dict[str, Any]) -> Any:
    from .maps.interactive import explore as web_map

    layer, theme = _themed(result, column, period)
    if theme.table.shape[1] > 1:
        raise OptionError("explore() maps one column at a time. Pick one.")
    style = _chosen(style)
    theme, tips = (
        replace(theme, title=str(style.pop("title", theme.title))),
        _unit_names(result, layer, style.pop("label", None)),
    )
    for name in (theme.table.columns[0], "observed", "fitted", "residual"):
        if name in layer.columns or name in theme.table.columns:
            tips[name] = (theme.table if name in theme.table.columns else layer)[name].array
    return web_map(layer.geometry, theme, tips, style)


# The map of predicted outcomes.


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
