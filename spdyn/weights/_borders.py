"""Borders that shapes share without sharing the very same vertices."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._threads import mapped
from ..linalg.sparse.types import Array
from ._limits import check_links
from ._origin import sampled

# spdep's default, the square root of the machine's precision.
_SNAP = 1.5e-8
_RELATIVE_SNAP = 1e-13
# Around a single corner, each unit's border stays within the tolerance for at most a few times its length.
_CORNER_LENGTHS = 4
_BUCKETS = 2**18
_GRID = 1_024
_ROUNDS_FROM_THE_RIM = 4
_SLIVER = 1e-4
_PATCH_UNITS = 60
_MOST_CHECKED_UNITS = 1_000
_MOST_CHECKED_VERTICES = 30_000
_MOST_CHECKED_PAIRS = 60
_NOTICEABLE_SHARE = 0.01


def typical_size(shapes: Any) -> float:
    bounds = shapes[sampled(len(shapes), 500)].bounds
    return float(np.median((bounds[:, 2:] - bounds[:, :2]).max(axis=1)))


def snap_distance(coordinates: Array, size: float) -> float:
    """How far apart rounding alone may have put two copies of a vertex."""
    largest = np.abs(coordinates[sampled(len(coordinates), 1_000)]).max()
    return float(max(min(_SNAP, 1e-5 * size), _RELATIVE_SNAP * largest))


def snap_together(coordinates: Array, snap: float) -> Array:
    """Give x values within ``snap`` of each other the same value, in place, and likewise y; return the rows involved.

    Unlike rounding to a grid, this cannot part two values that straddle a line of the grid.
    """

    def snap_axis(values: Array) -> Array:
        ordered = np.sort(values)
        gaps = np.diff(ordered)
        if not len(close := np.flatnonzero((gaps <= snap) & (gaps > 0))):
            return close
        members = np.union1d(ordered[close], ordered[close + 1])
        starts_run = np.append(True, np.diff(members) > snap)
        lowest = members[starts_run][np.cumsum(starts_run) - 1]
        # A coarse table rules out most values far quicker than a search would.
        scale, marked = _BUCKETS / (ordered[-1] - ordered[0]), np.zeros(_BUCKETS + 1, dtype=bool)
        marked[((members - ordered[0]) * scale).astype(np.int32)] = True
        rows = np.flatnonzero(marked.take(((values - ordered[0]) * scale).astype(np.int32)))
        found = pd.Index(members).get_indexer(values[rows])
        values[rows[found >= 0]] = lowest[found[found >= 0]]
        return rows[found >= 0]

    return np.union1d(*mapped(snap_axis, list(coordinates.T), len(coordinates) > 50_000))


def has_near_copies(distinct: Array, snap: float) -> bool:
    """Whether snapping joins any of these vertices, which it moves."""
    involved = distinct[snap_together(distinct, snap)].view(np.complex128).ravel()
    return len(np.unique(involved)) < len(involved)


def _valid(shapes: Array) -> Array:
    import shapely

    shapes, invalid = shapes.copy(), ~shapely.is_valid(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid])
    return shapes


def _share_an_edge(first: Array, second: Array, reach: float) -> Array:
    import shapely

    along = [
        shapely.length(shapely.intersection(shapely.boundary(one), shapely.buffer(other, reach)))
        for one, other in ((first, second), (second, first))
    ]
    return np.maximum(*along) > _CORNER_LENGTHS * reach


def _around(bounds: Array, boxes: Array) -> Array:
    """The rows of ``bounds`` that meet a cell of a coarse grid which one of ``boxes`` meets too."""
    low, high = boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)
    scale = _GRID / np.maximum(high - low, 1e-300)

    def cells(corners: Array) -> list[Array]:
        ends = (np.clip((corners[:, at] - low[at % 2]) * scale[at % 2], 0, _GRID - 1).astype(int) for at in range(4))
        return [each + (at > 1) for at, each in enumerate(ends)]

    marks, (west, south, east, north) = np.zeros((_GRID + 1, _GRID + 1), dtype=np.int32), cells(boxes)
    for x, y, sign in ((west, south, 1), (east, south, -1), (west, north, -1), (east, north, 1)):
        np.add.at(marks, (x, y), sign)
    sums = np.pad(marks.cumsum(0).cumsum(1) > 0, (1, 0)).cumsum(0, np.int32).cumsum(1, np.int32)
    west, south, east, north = cells(bounds)
    return np.flatnonzero(sums[east, north] - sums[west, north] - sums[east, south] + sums[west, south])


def _unlinked_pairs(
    shapes: Array, bounds: Array, reach: float, by_edge: bool, known: sp.csr_array, among: Array | None = None
) -> tuple[Array, Array]:
    """Pairs that are not yet linked and whose bounding boxes allow a border. One of each is ``among`` the marked."""
    import shapely

    widened = bounds + reach * np.array([-1, -1, 1, 1])
    among = np.ones(len(shapes), dtype=bool) if among is None else among
    asked = np.flatnonzero(among)
    near = asked if among.all() else _around(bounds, widened[asked])
    first, second = shapely.STRtree(shapes[near]).query(shapely.box(*widened[asked].T))
    first, second = asked[first], near[second]
    once = (first < second) | ~among[second]
    first, second = first[once], second[once]
    if len(first):
        new = ~known[first, second]
        first, second = first[new], second[new]
    if by_edge:
        overlap = np.minimum(widened[first, 2:], widened[second, 2:]) - np.maximum(
            widened[first, :2], widened[second, :2]
        )
        longer_than_a_corner = overlap.max(axis=1, initial=0) > 3 * reach
        first, second = first[longer_than_a_corner], second[longer_than_a_corner]
    return first, second


def _bordering(first: Array, second: Array, reach: float, by_edge: bool) -> Array:
    import shapely

    close = shapely.dwithin(first, second, reach)
    if by_edge:
        close[close] = _share_an_edge(_valid(first[close]), _valid(second[close]), reach)
    return close


def near_pairs(
    shapes: Array, tolerance: float, snap: float, by_edge: bool, known: sp.csr_array, rim: Array | None
) -> sp.csr_array:
    """Links, besides the ``known`` ones, between shapes within ``tolerance`` of each other.

    The search starts from the ``rim``, if it is given, and follows the contacts that it finds.
    """
    import shapely

    n, reach = len(shapes), max(tolerance, snap)
    boxes = shapely.bounds(shapes)
    sample = boxes[sampled(n, 100)] + reach * np.array([-1, -1, 1, 1])
    others = boxes[sampled(n, 20_000)]
    meeting = ((sample[:, None, :2] <= others[:, 2:]) & (sample[:, None, 2:] >= others[:, :2])).all(axis=2)
    check_links(
        meeting.mean() * n * n, f"tolerance={tolerance:g}", "It is in the layer's coordinates: use a much smaller one."
    )
    found, left = sp.csr_array((n, n), dtype=bool), np.ones(n, dtype=bool)
    among = left if rim is None else rim
    for rounds in range(_ROUNDS_FROM_THE_RIM, -1, -1):
        if not among.any():
            break
        among = among if rounds else left
        first, second = _unlinked_pairs(shapes, boxes, reach, by_edge, known, among)
        shared = _bordering(shapes[first], shapes[second], reach, by_edge)
        pairs = sp.csr_array((np.ones(shared.sum(), dtype=bool), (first[shared], second[shared])), shape=(n, n))
        found, left = found + pairs + pairs.T, left & ~among
        among = left & (np.diff(found.indptr) > 0)
    return found


def _patches(corners: Array, size: float, most: int) -> Array:
    """About ``most`` units in compact patches across the map. ``corners`` holds a vertex of each."""
    if len(corners) <= most:
        return np.arange(len(corners))
    cells = np.floor(corners / (size * np.sqrt(_PATCH_UNITS))).astype(np.int64)
    keys = cells[:, 0] * 1_000_003 + cells[:, 1]
    seeds = pd.Index(pd.unique(keys[np.random.default_rng(0).integers(len(keys), size=most // 10)]))
    patch = seeds.get_indexer(keys)
    units = np.flatnonzero(patch >= 0)
    return np.sort(units[np.argsort(patch[units], kind="stable")][:most])


def missed_borders(
    layer: Any, corners: Array, size: float, snap: float, by_edge: bool, links: sp.csr_array
) -> tuple[float, float, tuple[int, int]] | None:
    """If enough borders have no link to matter: their share, the tolerance that finds them, and one such pair."""
    import shapely

    vertices = shapely.get_num_coordinates(np.asarray(layer[sampled(len(layer), 500)])).mean()
    units = _patches(
        corners, size, int(np.clip(_MOST_CHECKED_VERTICES / vertices, 2 * _PATCH_UNITS, _MOST_CHECKED_UNITS))
    )
    known, reach = links[units][:, units], max(_SLIVER * size, snap)
    shapes = np.asarray(layer[units])
    first, second = _unlinked_pairs(shapes, shapely.bounds(shapes), reach, by_edge, known)
    candidates, tried = len(first), sampled(len(first), _MOST_CHECKED_PAIRS * (1 if by_edge else 5))
    first, second = first[tried], second[tried]
    shared = _bordering(shapes[first], shapes[second], reach, by_edge)
    missed = shared.sum() * candidates / max(len(tried), 1)
    if not shared.any() or (share := missed / (missed + known.nnz / 2)) < _NOTICEABLE_SHARE:
        return None
    first, second = first[shared], second[shared]
    widest = np.quantile(shapely.distance(shapes[first], shapes[second]), 0.9)
    tolerance = 0.0 if widest <= snap else 10.0 ** np.ceil(np.log10(2 * widest))
    return float(share), float(tolerance), (int(units[first[0]]), int(units[second[0]]))
