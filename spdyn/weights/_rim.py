"""Which shapes could touch another without sharing a vertex with it.

Turn every ring so that its shape lies on the left. An edge that two rings pass in opposite directions then cancels,
and the edges that remain bound every gap and every overlap of the layer. So any other contact involves a shape with
such an edge, or lies within an overlap that reaches one. That takes rings that do not cross themselves.
"""

from __future__ import annotations

import numpy as np

from .._threads import mapped
from ..linalg.sparse.blocks import spans
from ..linalg.sparse.types import Array
from ._outlines import Outlines
from ._sharing import grouped


def _turns(outlines: Outlines, starts: Array, rings: slice) -> tuple[Array, Array]:
    """Whether each ring runs anticlockwise, and whether it surely does not cross itself.

    It does not if, seen from the mean of its vertices, it goes round once and never turns back.
    """
    counts, first = outlines.counts[rings], starts[rings] - starts[rings.start]
    points = outlines.coordinates[starts[rings.start] :][: counts.sum()].view(np.complex128).ravel()
    points = points - np.repeat((np.add.reduceat(points, first) - points[first]) / np.maximum(counts - 1, 1), counts)
    cross = np.append((points[:-1].conj() * points[1:]).imag, 0)
    passes = np.append((points.imag[:-1] > 0) != (points.imag[1:] > 0), False)
    cross[first - 1], passes[first - 1] = 0, False
    left, right = (np.add.reduceat(each, first, dtype=np.int32) for each in (cross > 0, cross < 0))
    once = np.add.reduceat(passes, first, dtype=np.int32) == 2
    return np.add.reduceat(cross, first) > 0, once & (np.maximum(left, right) == counts - 1)


def rim(shapes: Array, outlines: Outlines) -> Array:
    """The shapes that have an edge of their own, or are not valid polygons. ``outlines`` are by ring."""
    import shapely

    starts, blocks = outlines.starts, spans(len(outlines.counts), 4 * outlines.counts.mean())
    turns = mapped(lambda rings: _turns(outlines, starts, rings), blocks)
    anticlockwise, simple = map(np.concatenate, zip(*turns, strict=True))
    ends, ring, rising = outlines.edges()
    order, same = grouped(ends)
    forward = (rising == (anticlockwise != outlines.holes)[ring])[order]
    paired = same & (forward != np.roll(forward, -1)) & ~np.roll(same, 1) & ~np.roll(same, -1)
    found = ~np.isin(shapely.get_type_id(shapes), [shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON])
    found[outlines.owners[ring[order[~(paired | np.roll(paired, 1))]]]] = True
    # Those with several rings, or with one that may cross itself.
    doubtful = np.flatnonzero((np.bincount(outlines.owners, 2 - simple, len(shapes)) > 1) & ~found)
    valid = mapped(lambda block: shapely.is_valid(shapes[doubtful[block]]), spans(len(doubtful), 64))
    found[doubtful] = ~np.concatenate([np.ones(0, dtype=bool), *valid])
    return found
