"""Which shapes share a vertex, an edge, or a border without the very same vertices.

Turn every ring so that its shape lies on the left. An edge that two rings pass in opposite directions then cancels,
and the edges that remain bound every gap and every overlap of the layer. So any other contact involves a shape with
such an edge, or lies within an overlap that reaches one. That takes rings that do not cross themselves.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._errors import GeometryError, listing
from ..._messages import Keyword, Message, PythonOnly, Setting
from ..._threads import mapped
from ...linalg.sparse.csr import spans
from ...linalg.sparse.types import Array
from .._geometry import check_links
from .._origin import sampled

# The vertices and rings of a layer's shapes.


@dataclass(frozen=True)
class Boundaries:
    """``coordinates`` run shape by shape. ``counts``, ``owners`` and ``holes`` describe each run of them."""

    coordinates: Array
    counts: Array
    owners: Array
    holes: Array

    @classmethod
    def of(cls, shapes: Any, ids: pd.Index, by_ring: bool) -> Boundaries:
        """Unless ``by_ring``, a run may be a whole shape."""
        from ...io.encoded import is_encoded

        runs = shapes.rings() if is_encoded(shapes) else _decoded_runs(np.asarray(shapes), ids, by_ring)
        found = cls(*runs)
        # Adding zero turns −0.0 into 0.0.
        np.add(found.coordinates, 0.0, out=found.coordinates)
        return found

    @property
    def starts(self) -> Array:
        return np.cumsum(self.counts) - self.counts

    def corners(self) -> Array:
        """One vertex of each shape."""
        return self.coordinates[self.starts[np.diff(self.owners, prepend=-1) > 0]]

    def vertices(self) -> tuple[Array, Array]:
        """The coordinates, and the shape that each belongs to."""
        return self.coordinates, np.repeat(self.owners.astype(np.int32), self.counts)

    def edges(self) -> tuple[Array, Array, Array]:
        """The ends of each segment, lowest first, its ring, and whether the ring passes it in that direction."""
        vertex = self.coordinates.view(np.complex128).ravel()
        ring = np.repeat(np.arange(len(self.counts), dtype=np.int32), self.counts)
        segment = np.flatnonzero((ring[:-1] == ring[1:]) & (vertex[:-1] != vertex[1:]))
        if not len(segment):
            raise GeometryError("Rook contiguity needs shapes with edges, but every shape collapses to a point.")
        rising = (vertex[:-1] < vertex[1:])[segment]
        ends = vertex.take(np.column_stack([segment + ~rising, segment + rising]))
        return ends.view(float), ring[segment], rising


def _decoded_runs(shapes: Array, ids: pd.Index, by_ring: bool) -> tuple[Array, Array, Array, Array]:
    import shapely

    points = shapely.get_dimensions(shapes) == 0
    if points.any():
        raise GeometryError(
            f"Contiguity needs polygons, but {listing(ids[points])} are points. Use ",
            PythonOnly(
                "knn or distance_band",
                instead=Message(Setting("weights", "knn:6"), " or ", Setting("weights", "band:DISTANCE")),
            ),
            ".",
        )
    if by_ring:
        parts, owners, holes = _rings_of(shapes)
    else:
        parts = shapes
        owners = np.arange(len(shapes))
        holes = np.zeros(len(shapes), dtype=bool)
    coordinates = shapely.get_coordinates(parts)
    counts = shapely.get_num_coordinates(parts)
    if not np.isfinite(coordinates).all():
        raise GeometryError("The layer has NaN or infinite coordinates, as a failed reprojection gives. Check its CRS.")
    return coordinates, counts[counts > 0], owners[counts > 0], holes[counts > 0]


def _rings_of(shapes: Array) -> tuple[Array, Array, Array]:
    """Parts of one ring each, in the order of their shapes; the shape of each; and whether it is a hole."""
    import shapely

    parts = shapes
    owners = np.arange(len(shapes))
    while len(several := np.flatnonzero(shapely.get_type_id(parts) > shapely.GeometryType.POLYGON)):
        pieces, whole = shapely.get_parts(parts[several], return_index=True)
        parts = _replaced(parts, several, pieces)
        owners = _replaced(owners, several, owners[several][whole])
    holed = np.flatnonzero(shapely.get_num_interior_rings(parts) > 0)
    rings, whole = shapely.get_rings(parts[holed], return_index=True)
    is_inner = np.diff(whole, prepend=-1) == 0
    holes = _replaced(np.zeros(len(parts), dtype=bool), holed, is_inner)
    parts = _replaced(parts, holed, rings)
    owners = _replaced(owners, holed, owners[holed][whole])
    order = np.argsort(owners, kind="stable")
    return parts[order], owners[order], holes[order]


def _replaced(values: Array, at: Array, others: Array) -> Array:
    return np.concatenate([np.delete(values, at), others])


# Which shapes share a vertex or an edge.


# 2⁶⁴ over the golden ratio, which spreads similar numbers far apart.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def grouped(items: Array) -> tuple[Array, Array]:
    """An order that brings equal rows together, and whether each then equals the next.

    Sorting plain integers is several times quicker than any other way of grouping, so each key holds a hash of its
    row above the row's position.
    """
    words = items.view(np.uint64)
    shift = np.uint64(len(items).bit_length())
    position_bits = (np.uint64(1) << shift) - np.uint64(1)
    keys = np.zeros(len(items), dtype=np.uint64)

    def hashed(span: slice) -> None:
        block = keys[span]
        for column in words[span].T:
            block ^= column
            block ^= block >> np.uint64(32)
            block *= _MIXER
        block &= ~position_bits
        block |= np.arange(span.start, span.stop, dtype=np.uint64)

    def equals_next(span: slice) -> Array:
        rows = words.take(order[span.start : span.stop + 1], axis=0)
        return functools.reduce(operator.and_, (column[1:] == column[:-1] for column in rows.T))

    blocks = spans(len(items), 8)
    mapped(hashed, blocks)
    keys.sort()
    order = (keys & position_bits).view(np.int64)
    keys >>= shift
    same = np.concatenate(mapped(equals_next, blocks))
    collided = keys[1:][(keys[1:] == keys[:-1]) & ~same]
    if len(collided):
        # Different rows with one hash are put in order by their values.
        mixed = np.flatnonzero(np.isin(keys, collided))
        order[mixed] = order[mixed][np.lexsort([*words[order[mixed]].T, keys[mixed]])]
        same = np.concatenate(mapped(equals_next, blocks))
    return order, np.append(same, False)


def sharing(items: Array, owner: Array, n: int, accept: Callable[[Array], bool] | None = None) -> sp.csr_array | None:
    """Links between the owners of equal rows of ``items``. ``owner`` must ascend.

    None if ``accept``, which is shown a copy of the distinct rows, says no.
    """
    order, same = grouped(items)
    ends = np.flatnonzero(~same)
    if accept is not None and not accept(items.take(order.take(ends), axis=0)):
        return None
    sharers = float(max(ends[0] + 1, (ends[1:] - ends[:-1]).max(initial=0)))
    check_links(sharers**2, "Contiguity", "Many shapes share one vertex: remove the duplicates.")

    def pairs(span: slice) -> Array:
        """Of the groups that end in this range."""
        members = slice(ends[span.start - 1] + 1 if span.start else 0, ends[span.stop - 1] + 1)
        owners = owner.take(order[members]).astype(np.int64)
        more = same[members]
        # A ring ends on its first vertex, which would repeat every pair.
        distinct = ~more
        distinct[:-1] |= owners[:-1] != owners[1:]
        owners = owners.compress(distinct)
        more = more.compress(distinct)
        # Each member is paired with the one that is 1, 2, … places on, and a pair is packed in one integer.
        found = [owners[:0]]
        first = np.flatnonzero(more)
        gap = 1
        while len(first):
            found.append(owners.take(first) << 32 | owners[gap:].take(first))
            first = first.compress(more[gap:].take(first))
            gap += 1
        return np.concatenate(found)

    codes = np.concatenate(mapped(pairs, spans(len(ends), 16)))
    codes.sort()
    codes = codes.compress(np.append(codes[1:] != codes[:-1], True)[: len(codes)])
    pointers = np.append(0, np.bincount(codes >> 32, minlength=n).cumsum()).astype(np.int32)
    upper = sp.csr_array((np.ones(len(codes), dtype=bool), codes.astype(np.int32), pointers), shape=(n, n))
    return upper + upper.T


# Unmatched edges: which shapes could touch another without sharing a vertex with it.


def _turns(boundaries: Boundaries, starts: Array, rings: slice) -> tuple[Array, Array]:
    """Whether each ring runs anticlockwise, and whether it surely does not cross itself.

    It does not if, seen from the mean of its vertices, it goes round once and never turns back.
    """
    counts = boundaries.counts[rings]
    first = starts[rings] - starts[rings.start]
    points = boundaries.coordinates[starts[rings.start] :][: counts.sum()].view(np.complex128).ravel()
    # The first vertex comes again at the end, and counts once.
    centres = (np.add.reduceat(points, first) - points[first]) / np.maximum(counts - 1, 1)
    points = points - np.repeat(centres, counts)
    cross = np.append((points[:-1].conj() * points[1:]).imag, 0)
    passes = np.append((points.imag[:-1] > 0) != (points.imag[1:] > 0), False)
    # The step from one ring to the next is no edge.
    cross[first - 1] = 0
    passes[first - 1] = False
    left = np.add.reduceat(cross > 0, first, dtype=np.int32)
    right = np.add.reduceat(cross < 0, first, dtype=np.int32)
    once = np.add.reduceat(passes, first, dtype=np.int32) == 2
    anticlockwise = np.add.reduceat(cross, first) > 0
    never_turns_back = np.maximum(left, right) == counts - 1
    return anticlockwise, once & never_turns_back


def has_unmatched_edge(shapes: Array, boundaries: Boundaries) -> Array:
    """Whether each shape has an edge that no other shares, or is no valid polygon. ``boundaries`` are by ring."""
    import shapely

    starts = boundaries.starts
    blocks = spans(len(boundaries.counts), 4 * boundaries.counts.mean())
    turns = mapped(lambda rings: _turns(boundaries, starts, rings), blocks)
    anticlockwise, simple = map(np.concatenate, zip(*turns, strict=True))
    ends, ring, rising = boundaries.edges()
    order, same = grouped(ends)
    shape_on_left = anticlockwise != boundaries.holes
    forward = (rising == shape_on_left[ring])[order]
    # Just two rings pass the edge, and in opposite directions.
    paired = same & (forward != np.roll(forward, -1)) & ~np.roll(same, 1) & ~np.roll(same, -1)
    found = ~np.isin(shapely.get_type_id(shapes), [shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON])
    unmatched = order[~(paired | np.roll(paired, 1))]
    found[boundaries.owners[ring[unmatched]]] = True
    # Those with several rings, or with one that may cross itself.
    doubtful = np.flatnonzero((np.bincount(boundaries.owners, 2 - simple, len(shapes)) > 1) & ~found)
    valid = mapped(lambda block: shapely.is_valid(shapes[doubtful[block]]), spans(len(doubtful), 64))
    found[doubtful] = ~np.concatenate([np.ones(0, dtype=bool), *valid])
    return found


# Borders that shapes share without sharing the very same vertices.


# spdep's default, the square root of the machine's precision.
_SNAP = 1.5e-8
_RELATIVE_SNAP = 1e-13
# Around a single corner, each unit's border stays within the tolerance for at most a few times its length.
_CORNER_LENGTHS = 4
# The sizes of the coarse tables that rule out most values, and most boxes, before an exact search.
_BUCKETS = 2**18
_GRID = 1_024
# Contacts are followed this many times, and then all remaining shapes are searched at once.
_ROUNDS_OF_CONTACTS = 4
# A gap under this share of a typical shape's size is taken for a fault of digitising.
_SLIVER = 1e-4
# The search for missed borders runs on every layer, so it is kept to a sample: patches, and pairs within them.
_PATCH_UNITS = 60
_MOST_CHECKED_UNITS = 1_000
_MOST_CHECKED_VERTICES = 30_000
_MOST_CHECKED_PAIRS = 60
# Fewer missed borders than this give no warning.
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
        close = np.flatnonzero((gaps <= snap) & (gaps > 0))
        if not len(close):
            return close
        members = np.union1d(ordered[close], ordered[close + 1])
        starts_run = np.append(True, np.diff(members) > snap)
        lowest = members[starts_run][np.cumsum(starts_run) - 1]
        # A coarse table rules out most values far quicker than a search would.
        scale = _BUCKETS / (ordered[-1] - ordered[0])
        marked = np.zeros(_BUCKETS + 1, dtype=bool)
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

    shapes = shapes.copy()
    invalid = ~shapely.is_valid(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid])
    return shapes


def _share_an_edge(first: Array, second: Array, reach: float) -> Array:
    import shapely

    along = [
        shapely.length(shapely.intersection(shapely.boundary(one), shapely.buffer(other, reach)))
        for one, other in ((first, second), (second, first))
    ]
    return np.maximum(*along) > _CORNER_LENGTHS * reach


def _widened(boxes: Array, reach: float) -> Array:
    return boxes + reach * np.array([-1, -1, 1, 1])


def _around(bounds: Array, boxes: Array) -> Array:
    """The rows of ``bounds`` that meet a square of a coarse grid which one of ``boxes`` meets too."""
    low = boxes[:, :2].min(axis=0)
    high = boxes[:, 2:].max(axis=0)
    scale = _GRID / np.maximum(high - low, 1e-300)

    def square(values: Array, axis: int) -> Array:
        return np.clip((values - low[axis]) * scale[axis], 0, _GRID - 1).astype(int)

    def grid_lines(corners: Array) -> tuple[Array, Array, Array, Array]:
        west, south, east, north = corners.T
        return square(west, 0), square(south, 1), square(east, 0) + 1, square(north, 1) + 1

    # Summed along both axes, marks at the corners fill each box. Summed again, they count the squares in any other.
    marks = np.zeros((_GRID + 1, _GRID + 1), dtype=np.int32)
    west, south, east, north = grid_lines(boxes)
    for x, y, sign in ((west, south, 1), (east, south, -1), (west, north, -1), (east, north, 1)):
        np.add.at(marks, (x, y), sign)
    covered = marks.cumsum(0).cumsum(1) > 0
    sums = np.pad(covered, (1, 0)).cumsum(0, np.int32).cumsum(1, np.int32)
    west, south, east, north = grid_lines(bounds)
    return np.flatnonzero(sums[east, north] - sums[west, north] - sums[east, south] + sums[west, south])


def _unlinked_pairs(
    shapes: Array, bounds: Array, reach: float, by_edge: bool, known: sp.csr_array, among: Array | None = None
) -> tuple[Array, Array]:
    """Pairs that are not yet linked and whose bounding boxes allow a border. One of each is ``among`` the marked."""
    import shapely

    widened = _widened(bounds, reach)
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
        overlap = np.minimum(widened[first, 2:], widened[second, 2:])
        overlap -= np.maximum(widened[first, :2], widened[second, :2])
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
    shapes: Array, tolerance: float, snap: float, by_edge: bool, known: sp.csr_array, suspects: Array | None
) -> sp.csr_array:
    """Links, besides the ``known`` ones, between shapes within ``tolerance`` of each other.

    The search starts from the ``suspects``, if they are given, and follows the contacts that it finds.
    """
    import shapely

    n = len(shapes)
    reach = max(tolerance, snap)
    boxes = shapely.bounds(shapes)
    sample = _widened(boxes[sampled(n, 100)], reach)
    others = boxes[sampled(n, 20_000)]
    meeting = ((sample[:, None, :2] <= others[:, 2:]) & (sample[:, None, 2:] >= others[:, :2])).all(axis=2)
    check_links(
        meeting.mean() * n * n,
        Message(Keyword("tolerance", float(f"{tolerance:g}"), spelt=f"tolerance={tolerance:g}")),
        "It is in the layer's coordinates: use a much smaller one.",
    )
    found = sp.csr_array((n, n), dtype=bool)
    left = np.ones(n, dtype=bool)
    # An overlap may reach a suspect only through shapes that are already linked to it, as around a twisted ring.
    among = left if suspects is None else suspects | (known @ suspects)
    for rounds in range(_ROUNDS_OF_CONTACTS, -1, -1):
        if not among.any():
            break
        among = among if rounds else left
        first, second = _unlinked_pairs(shapes, boxes, reach, by_edge, known, among)
        shared = _bordering(shapes[first], shapes[second], reach, by_edge)
        pairs = sp.csr_array((np.ones(shared.sum(), dtype=bool), (first[shared], second[shared])), shape=(n, n))
        found = found + pairs + pairs.T
        left = left & ~among
        among = left & (np.diff(found.indptr) > 0)
    return found


def _patches(corners: Array, size: float, most: int) -> Array:
    """About ``most`` units in compact patches across the map. ``corners`` holds a vertex of each."""
    if len(corners) <= most:
        return np.arange(len(corners))
    squares = np.floor(corners / (size * np.sqrt(_PATCH_UNITS))).astype(np.int64)
    keys = squares[:, 0] * 1_000_003 + squares[:, 1]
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
    most_units = int(np.clip(_MOST_CHECKED_VERTICES / vertices, 2 * _PATCH_UNITS, _MOST_CHECKED_UNITS))
    units = _patches(corners, size, most_units)
    known = links[units][:, units]
    reach = max(_SLIVER * size, snap)
    shapes = np.asarray(layer[units])
    first, second = _unlinked_pairs(shapes, shapely.bounds(shapes), reach, by_edge, known)
    candidates = len(first)
    tried = sampled(candidates, _MOST_CHECKED_PAIRS if by_edge else 5 * _MOST_CHECKED_PAIRS)
    first, second = first[tried], second[tried]
    shared = _bordering(shapes[first], shapes[second], reach, by_edge)
    if not shared.any():
        return None
    missed = shared.sum() * candidates / len(tried)
    share = missed / (missed + known.nnz / 2)
    if share < _NOTICEABLE_SHARE:
        return None
    first, second = first[shared], second[shared]
    widest = np.quantile(shapely.distance(shapes[first], shapes[second]), 0.9)
    tolerance = 0.0 if widest <= snap else 10.0 ** np.ceil(np.log10(2 * widest))
    return float(share), float(tolerance), (int(units[first[0]]), int(units[second[0]]))
