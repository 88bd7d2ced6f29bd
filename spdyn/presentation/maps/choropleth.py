"""Values on shapes: one map, or several on one scale."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._errors import EstimationError, OptionError
from .canvas import Canvas, padded
from .page import Sheet, literal
from .scales import NO_DATA, SCALE_OPTIONS, Kind, Scale, numbers, scale_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 12
_LOOK = ("edgecolor", "linewidth", "alpha", "markersize")
_FELT = 0.005
"""The share of the largest response down to which a shock's map reaches."""
_FEWEST_IN_VIEW = 30


@dataclass(frozen=True)
class Theme:
    """What is mapped: a column of ``table`` for each panel. ``peers`` are other values that share the scale."""

    table: pd.DataFrame
    title: str
    subtitle: str
    legend: str
    kind: Kind
    peers: pd.Series | None = None

    def scale(self, style: dict[str, Any]) -> Scale:
        columns = [column for _, column in self.table.items()]
        values = pd.concat([*columns, *([] if self.peers is None else [self.peers])], ignore_index=True)
        if not any(map(_has_values, columns)):
            name = self.table.columns[0]
            raise EstimationError(f"{name!r} has no values to map here; a panel's first period is not fitted.")
        return scale_for(values, self.kind, style)


def _has_values(column: pd.Series) -> bool:
    known = np.isfinite(numbers(column)) if column.dtype.kind == "f" else column.notna()
    return bool(known.any())


def _zoom_to_response(canvas: Canvas, table: pd.DataFrame) -> None:
    sizes = np.nan_to_num(np.abs(table.to_numpy(dtype=float, na_value=np.nan))) * canvas.present[:, None]
    # Each period by its own peak, since a shock spreads as it dies down.
    felt = (sizes > _FELT * sizes.max(axis=0)).any(axis=1)
    if not felt.any():
        return
    strongest = sizes.max(axis=1).argmax()
    distances = np.hypot(*(canvas.centres - canvas.centres[strongest]).T)
    felt[np.argsort(distances)[:_FEWEST_IN_VIEW]] = True
    view = padded(canvas.boxes[felt], 0.08)
    if np.prod(view[2:] - view[:2]) < np.prod(canvas.whole[2:] - canvas.whole[:2]) / 2:
        canvas.look_at(view)


def _through_geopandas(canvas: Canvas, ax: Axes, values: pd.Series, scale: Scale, style: dict[str, Any]) -> None:
    """For its keywords that have no meaning here, such as ``hatch`` or ``legend_kwds``."""
    import geopandas as gpd

    options = {name: value for name, value in style.items() if name != "classes"}
    if "classes" in style:
        options |= {"scheme": "UserDefined", "classification_kwds": {"bins": scale.breaks}}
    elif not scale.labels and not {"categorical", "vmin", "vmax"} & set(style):
        options = {"cmap": scale.cmap, "norm": scale.norm} | options
    layer = gpd.GeoDataFrame({"value": values.array}, geometry=canvas.shapes(slice(None))).iloc[canvas.visible]
    if layer["value"].isna().any():
        options.setdefault("missing_kwds", {"color": NO_DATA})
    layer.plot("value", ax=ax, **options)
    canvas.frame(ax)


def choropleth(
    canvas: Canvas,
    theme: Theme,
    style: dict[str, Any],
    *,
    ax: Axes | None = None,
    zoom: bool = False,
    width: float | None = None,
    shown: bool = True,
) -> Any:
    """The axes of a single map, or the figure of several."""
    table = theme.table
    scale = theme.scale(style)
    notes = [theme.subtitle, scale.note]
    count = table.shape[1]
    if count > _MOST_PANELS:
        table = table.iloc[:, np.linspace(0, count - 1, _MOST_PANELS).astype(int)]
        notes.append(f"{_MOST_PANELS} of {count} maps")
    if ax is not None and count > 1:
        raise OptionError(f"ax= holds one map, and this table has {count}. Pick a column, or leave ax= out.")
    if zoom and theme.kind == "response":
        _zoom_to_response(canvas, table)
    zoomed = len(canvas.visible) < canvas.present.sum()
    if zoomed:
        notes.append(f"{len(canvas.visible):,} of {canvas.present.sum():,} units in view")
    columns = [column for _, column in table.items()]
    lines = scale.counted(pd.concat([column.iloc[canvas.visible] for column in columns], ignore_index=True))
    sheet = Sheet(canvas, ax, count=len(columns), lines=len(lines), width=width, shown=shown)
    if "figsize" in style and ax is None:
        sheet.figure.set_size_inches(style["figsize"])
    foreign = set(style) - {*SCALE_OPTIONS, *_LOOK, "legend", "figsize"}
    for panel, column in zip(sheet.axes, columns, strict=True):
        if foreign:
            _through_geopandas(canvas, panel, column, scale, {"legend": count == 1} | style)
        else:
            canvas.paint(panel, scale.encode(column), scale.cmap, scale.norm, style)
        if count > 1:
            panel.set_title(literal(str(column.name)), size=10, pad=3)
    if style.get("legend", True) and not (foreign and count == 1):
        sheet.legend(scale, lines, theme.legend)
    sheet.label(theme.title, ". ".join(filter(None, notes)))
    if zoomed:
        sheet.locator()
    return sheet.axes[0] if count == 1 else sheet.figure
