"""The page around a map (its title, legend, scale bar and locator, all outside the data), and saving it."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import FuncFormatter
from matplotlib.transforms import offset_copy
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from ..._errors import FileError
from ...io.files import check_writable, replacing
from ...linalg.sparse.types import Array
from .canvas import Canvas
from .scales import Scale

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


GREY = "#555555"
ORANGE = "#d55e00"
_MOST_LEGEND_LINES = 21
# In inches.
_MARGIN = 0.15
_TITLE = 0.65
_PANEL_TITLE = 0.3
_FOOT = 0.45
_LEGEND_LINE = 0.21


def literal(text: str) -> str:
    """Keep matplotlib from reading a name with dollar signs as mathematics."""
    return text.replace("$", r"\$")


def wrapped(text: str, width: float) -> str:
    return literal("\n".join(textwrap.fill(line, max(int(width), 10)) for line in text.splitlines()))


def new_figure(width: float, height: float, *, shown: bool = True, **options: Any) -> Figure:
    """One that is not ``shown`` is unknown to pyplot, so it opens no window and needs no closing."""
    if not shown:
        return Figure((width, height), **options)
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), **options)


def scale_bar(ax: Axes, canvas: Canvas) -> None:
    metres = canvas.projection.metres_per_unit(canvas.view)
    if metres is None:
        return
    most = metres * (canvas.view[2] - canvas.view[0]) / 4
    power = 10 ** np.floor(np.log10(most))
    length = power * max(digit for digit in (1, 2, 5) if digit * power <= most)
    label = f"{length / 1000:,.0f} km" if length >= 1000 else f"{length:g} m"
    # Scale varies across a world map, and across a country in a projection such as Mercator.
    if most > (2e6 if canvas.projection.moves else 3e5):
        label += " at the centre"
    place = {"bbox_to_anchor": (0, 0), "bbox_transform": ax.transAxes, "borderpad": 0.3, "frameon": False}
    thickness = (canvas.view[3] - canvas.view[1]) / 200
    options = {"size_vertical": thickness, "color": GREY, "fontproperties": {"size": 8}, **place}
    bar = AnchoredSizeBar(ax.transData, length / metres, label, "upper left", **options)
    bar.set_clip_on(False)
    ax.add_artist(bar)


def mark_view(ax: Axes, view: Array) -> None:
    ax.add_patch(Rectangle((view[0], view[1]), *(view[2:] - view[:2]), fill=False, color=ORANGE, lw=1.3, zorder=5))


def _maps_across(count: int) -> int:
    if count <= 3:
        return count
    if count == 4:
        return 2
    return 3 if count <= 9 else 4


class Sheet:
    """A figure laid out in inches for ``count`` maps and the legend below them, or else the caller's own axes."""

    def __init__(
        self,
        canvas: Canvas,
        ax: Axes | None,
        *,
        count: int = 1,
        lines: int = 0,
        width: float | None = None,
        shown: bool = True,
    ) -> None:
        self._canvas = canvas
        self._own = ax is None
        if ax is not None:
            self.figure: Any = ax.figure
            self.axes = [ax]
            self._width = ax.bbox.width / ax.figure.dpi
            return
        across = _maps_across(count)
        down = -(-count // across)
        self._width = width = width or (7.5 if count == 1 else 11)
        wide = (width - _MARGIN) / across - _MARGIN
        tall = wide * min(canvas.height_ratio, 0.85 if count == 1 else 1.1)
        step = tall + _PANEL_TITLE if count > 1 else tall
        needs_locator = len(canvas.visible) != canvas.present.sum()
        self._columns = 3 if width > 7 and not needs_locator else 2
        rows = -(-min(lines, _MOST_LEGEND_LINES) // self._columns)
        self._below = max(0.85, 0.4 + _LEGEND_LINE * rows)
        self._height = _TITLE + down * step + _FOOT + self._below
        self.figure = new_figure(width, self._height, shown=shown, layout="none")
        bottoms = self._below + _FOOT + step * np.arange(down)[::-1]
        self.axes = [
            self._add(_MARGIN + at % across * (wide + _MARGIN), bottoms[at // across], wide, tall)
            for at in range(count)
        ]
        self._corner = self.axes[(down - 1) * across]

    def _add(self, left: float, bottom: float, width: float, height: float) -> Axes:
        box = left / self._width, bottom / self._height, width / self._width, height / self._height
        return self.figure.add_axes(box)

    def label(self, title: str, subtitle: str) -> None:
        size = np.clip(self._width * 125 / max(len(title), 1), 7, 12.5)
        small: dict[str, Any] = {"size": np.clip(self._width * 130 / max(len(subtitle), 1), 6, 9), "color": GREY}
        first = self.axes[0]
        source = self._canvas.projection.note
        if len(self.axes) > 1:
            self.figure.suptitle(literal(title), y=1 - 0.12 / self._height, size=size)
            self.figure.text(0.5, 1 - 0.52 / self._height, literal(subtitle), ha="center", **small)
        else:
            first.set_title(literal(title), size=size, pad=20 if subtitle else 6)
            above = offset_copy(first.transAxes, self.figure.figure, y=6, units="points")
            first.text(0.5, 1, literal(subtitle), transform=above, ha="center", **small)
        scale_bar(self._corner if self._own else first, self._canvas)
        small |= {"size": 7, "ha": "right", "va": "top"}
        if self._own:
            place = 1 - _MARGIN / self._width, (self._below + _FOOT - 0.08) / self._height
            self.figure.text(*place, wrapped(source, 45), **small)
        else:
            first.text(1, -0.01, wrapped(source, self._width * 9), transform=first.transAxes, **small)

    def key(self, handles: Sequence[Any], title: str = "", beside_bar: bool = False) -> None:
        options: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        if self._own:
            anchor = (0, self._below / self._height) if beside_bar else (0.5, self._below / self._height)
            options = {"loc": "upper left" if beside_bar else "upper center", "bbox_to_anchor": anchor}
            options |= {"bbox_transform": self.figure.transFigure, "ncols": self._columns, "borderaxespad": 0}
        self.axes[0].legend(
            handles=handles, title=literal(title), frameon=False, fontsize=9, title_fontsize=9, **options
        )

    def legend(self, scale: Scale, lines: dict[str, str], title: str) -> None:
        handles = [Patch(fc=colour, ec=GREY, lw=0.5, label=literal(name)) for name, colour in lines.items()]
        if len(handles) > _MOST_LEGEND_LINES:
            handles[_MOST_LEGEND_LINES - 1 :] = [Patch(fc="none", label=f"{len(lines) - _MOST_LEGEND_LINES + 1} more")]
        if scale.labels:
            return self.key(handles, title)
        place: dict[str, Any] = {"ax": self.axes[0], "shrink": 0.6}
        if self._own:
            length = min(self._width / 2, 4.5)
            bar = self._add((self._width - length) / 2, self._below - 0.25, length, 0.13)
            place = {"cax": bar, "orientation": "horizontal"}
        ticks = FuncFormatter(lambda value, _: f"{value + 0.0:,.10g}".replace("-", "−"))
        drawn = self.figure.colorbar(ScalarMappable(scale.norm, scale.cmap), extend=scale.extend, format=ticks, **place)
        drawn.set_label(wrapped(title, 70), size=9)
        drawn.ax.tick_params(labelsize=8)
        if type(scale.norm).__name__ == "Normalize":
            drawn.ax.locator_params(nbins=5)
        if handles:
            self.key(handles, beside_bar=True)

    def locator(self) -> None:
        """Where a zoomed view lies in the whole layer."""
        if self._own:
            canvas = self._canvas
            ax = self._add(self._width - 1.35, 0.08, 1.2, 0.8)
            centres = canvas.centres[:: len(canvas.centres) // 5_000 + 1]
            ax.plot(*centres.T, ".", ms=np.clip(90 / np.sqrt(len(centres)), 1, 5), color="#c4c4c4", mew=0)
            least = (canvas.whole[2] - canvas.whole[0]) / 60
            middle = (canvas.view[:2] + canvas.view[2:]) / 2
            half = (canvas.view[2:] - canvas.view[:2]) / 2
            mark_view(ax, np.r_[middle - np.maximum(half, least), middle + np.maximum(half, least)])
            ax.set(xlim=canvas.whole[::2], ylim=canvas.whole[1::2], aspect=canvas.projection.aspect)
            ax.set_axis_off()


def check_picture_path(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in _PICTURES:
        raise FileError(f"Cannot draw a map as {path.name}. Use a name ending in one of {' '.join(_PICTURES)}.")
    check_writable(path, overwrite)


def save_figure(figure: Figure, path: Path, overwrite: bool) -> None:
    # Drawn in memory, since matplotlib's PDF writer hides a full disk behind an error of its own.
    kind = path.suffix[1:].lower()
    quick: dict[str, Any] = {"pil_kwargs": {"compress_level": 2}} if kind == "png" else {}
    picture = io.BytesIO()
    figure.savefig(picture, format=kind, dpi=150, bbox_inches="tight", **quick)
    with replacing(path, overwrite) as temporary:
        temporary.write_bytes(picture.getbuffer())
