"""The links of weights on a map."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D

from ...linalg.sparse.types import Array
from .canvas import MOST_SHAPES, Canvas
from .page import ORANGE, Sheet, mark_view

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BLUE = "#0072b2"
_IN_CLOSE_UP = 150
_SHORTEST_LEGIBLE = 1 / 120
"""The share of the map's width under which a typical link is a smudge."""
_MOST_LINKS = 400_000


def _segments(canvas: Canvas, matrix: sp.csr_array, units: Array) -> Array:
    """The links of ``units``, once for each pair."""
    links = matrix[units].tocoo()
    ends = np.sort(np.c_[units[links.row], links.col].astype(np.int64), axis=1)
    pairs = np.unique(ends[:, 0] * matrix.shape[0] + ends[:, 1])
    return canvas.centres[np.column_stack(np.divmod(pairs, matrix.shape[0]))]


def _draw(canvas: Canvas, matrix: sp.csr_array, ax: Axes) -> bool:
    """Whether the links were few enough to draw."""
    units = canvas.visible
    degrees = np.diff(matrix.indptr)
    linked = len(units) <= MOST_SHAPES and degrees[units].sum() <= _MOST_LINKS
    fill = "#f0f0f0" if linked else "#b9d3e6"
    if canvas.is_points:
        fill = "#8a8a8a"
    look = {"edgecolor": "#c0c0c0", "markersize": np.clip(1_500 / len(units), 0.5, 9)}
    canvas.paint(ax, np.zeros(len(degrees)), ListedColormap([fill]), Normalize(0, 1), look)
    if linked:
        segments = _segments(canvas, matrix, units)
        broken = np.concatenate([segments, np.full((len(segments), 1, 2), np.nan)], axis=1)
        # One broken line draws far faster than a line for each link; renderers want it in pieces.
        pieces = [piece.reshape(-1, 2) for piece in np.array_split(broken, len(broken) // 2_000 + 1)]
        width = np.clip(25 / np.sqrt(len(segments) + 1), 0.2, 0.9)
        ax.add_collection(LineCollection(pieces, colors=_BLUE, linewidths=width, label="link"), autolim=False)
    islands = canvas.centres[units[degrees[units] == 0]]
    if len(islands):
        area = np.clip(1_500 / len(islands), 4, 36)
        ax.scatter(
            islands[:, 0],
            islands[:, 1],
            s=area,
            marker="D",
            color=ORANGE,
            edgecolors="white",
            linewidths=area / 50,
            zorder=3,
        )
    canvas.frame(ax)
    return linked


def _close_up(canvas: Canvas, matrix: sp.csr_array) -> Canvas | None:
    """A view of the units where they are densest, if the links cannot be told apart on the whole map."""
    sample = canvas.visible[:: len(canvas.visible) // 2_000 + 1]
    segments = _segments(canvas, matrix, sample[:: matrix[sample].nnz // _MOST_LINKS + 1])
    if len(canvas.visible) < 4 * _IN_CLOSE_UP or not len(segments):
        return None
    typical = np.nanmedian(np.hypot(*(segments[:, 0] - segments[:, 1]).T))
    if typical > _SHORTEST_LEGIBLE * (canvas.view[2:] - canvas.view[:2]).max():
        return None
    centres = canvas.centres[sample]
    squares = canvas.squares(centres, 25)
    found, counts = np.unique(squares, return_counts=True)
    middle = np.median(centres[squares == found[counts.argmax()]], axis=0)
    half = np.array([1, canvas.height_ratio / canvas.projection.aspect])
    away = np.abs(canvas.centres - middle) / half
    half *= np.partition(np.maximum(away[:, 0], away[:, 1]), _IN_CLOSE_UP)[_IN_CLOSE_UP]
    if not half.all():
        return None
    close = copy.copy(canvas)
    close.look_at(np.r_[middle - half, middle + half])
    return close


def draw_graph(
    canvas: Canvas,
    matrix: sp.csr_array,
    ax: Axes | None = None,
    *,
    units: Array | None = None,
    title: str | None = None,
    width: float | None = None,
    shown: bool = True,
) -> Axes:
    """``units`` gives the row of ``matrix`` for each of the canvas's shapes, where their orders differ."""
    if units is not None and not np.array_equal(units, np.arange(matrix.shape[0])):
        matrix = matrix[units][:, units]
    close = _close_up(canvas, matrix) if ax is None else None
    sheet = Sheet(canvas, ax, count=1 if close is None else 2, width=width if close is None else None, shown=shown)
    whole = sheet.axes[0]
    linked = _draw(canvas, matrix, whole)
    if close is not None:
        mark_view(whole, close.view)
        _draw(close, matrix, sheet.axes[1])
        mark_view(sheet.axes[1], close.view)
        whole.set_title("All units" if linked else "All units, with too many links to draw", size=10, pad=3)
        metres = close.projection.metres_per_unit(close.view)
        across = "" if metres is None else f", {metres * (close.view[2] - close.view[0]) / 1000:,.3g} km across"
        sheet.axes[1].set_title(f"Close-up{across}", size=10, pad=3)
    handles = [Line2D([], [], color=_BLUE, label="link")]
    degrees = np.diff(matrix.indptr)
    islands = int((degrees == 0).sum())
    if islands:
        handles.append(Line2D([], [], color=ORANGE, marker="D", ls="", label=f"no neighbours ({islands:,})"))
    sheet.key(handles)
    about = f"{degrees.min()} to {degrees.max()} neighbours, {degrees.mean():.1f} on average"
    about = f"{degrees[0]} neighbours each" if degrees.min() == degrees.max() else about
    if not linked and close is None:
        about += ". Too many links to draw: set a smaller extent"
    sheet.label(f"Weights: {len(degrees):,} units, {matrix.nnz:,} links" if title is None else title, about)
    if len(canvas.visible) < canvas.present.sum():
        sheet.locator()
    return whole
