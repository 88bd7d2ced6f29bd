"""Whether linked units lie near each other, judged on a sample so that the cost does not grow with n."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..io.shapes import centres_and_radii
from ..linalg.sparse.types import Array
from ._contiguity.neighbours import higher_order
from ._geometry import on_unit_sphere
from ._origin import sampled

Shapes = Callable[[Array], Array]
"""The shapes of the units at some positions of the weights."""

# The sample: the strongest links of some units, and the reference units that a link may pass over.
_MOST_UNITS = 1_000
_LINKS_PER_UNIT = 6
_MOST_REFERENCES = 2_000
# Dense weights get fewer units, so that their rows hold about this many links.
_MOST_LINKS_READ = 2_000_000
# So many references may lie close to a unit by chance.
_CHANCE_COUNT = 6


@dataclass(frozen=True)
class Nearness:
    """How well some links fit a map.

    Attributes
    ----------
    remoteness
        The share of the map that a link passes over needlessly, on average: 0 for nearest neighbours and touching
        shapes, and about 0.4 for links at random.
    far
        The share of links that pass over several times as many units as they need to.
    ragged
        Whether most links join shapes that touch, while some neither do that nor join nearest neighbours.
    strays
        Positions of units with several links, all of them far.
    rising
        Whether a unit's farther neighbours tend to weigh more.
    """

    remoteness: float
    far: float
    ragged: bool
    strays: Array
    rising: bool


def _sampled_links(matrix: sp.csr_array) -> tuple[Array, Array, Array, Array]:
    """Each sampled unit's strongest links: their ends, weights, and how many units may fairly lie nearer."""
    affordable = _MOST_LINKS_READ * matrix.shape[0] // max(matrix.nnz, 1)
    units = sampled(matrix.shape[0], int(np.clip(affordable, 20, _MOST_UNITS)))
    links = matrix[units].tocoo()
    apart = np.flatnonzero(units[links.row] != links.col)
    tie_breaks = np.random.default_rng(0).random(len(apart))
    strongest_first = apart[np.lexsort([tie_breaks, -np.abs(links.data[apart]), links.row[apart]])]
    rows = links.row[strongest_first]
    columns = links.col[strongest_first]
    values = np.abs(links.data[strongest_first])

    row_starts = np.searchsorted(rows, rows)
    row_lengths = np.searchsorted(rows, rows, side="right") - row_starts
    ends_a_tie = np.append((np.diff(rows) != 0) | (np.diff(values) != 0), True)
    tie_ends = np.flatnonzero(ends_a_tie)
    as_strong = tie_ends[np.searchsorted(tie_ends, np.arange(len(rows)))] + 1 - row_starts
    # Unequal weights on a few links need not fall with distance: they may be lengths of borders.
    allowed = np.maximum(as_strong, np.minimum(row_lengths, 2 * _LINKS_PER_UNIT))
    kept = np.arange(len(rows)) - row_starts < _LINKS_PER_UNIT
    return units[rows[kept]], columns[kept], values[kept], allowed[kept]


def _places(shapes: Array, degrees: bool) -> Array:
    centres = centres_and_radii(shapes)[0]
    return on_unit_sphere(*np.radians(centres.T)) if degrees else centres


def _boxes_meet(first: Array, second: Array) -> Array:
    """Within a hundredth of the smaller one's size."""
    gaps = np.maximum(first[:, :2], second[:, :2]) - np.minimum(first[:, 2:], second[:, 2:])
    first_size = (first[:, 2:] - first[:, :2]).max(axis=1)
    second_size = (second[:, 2:] - second[:, :2]).max(axis=1)
    return gaps.max(axis=1) <= 1e-2 * np.minimum(first_size, second_size)


def _rises(origins: Array, values: Array, lengths: Array) -> bool:
    """Compared between a unit's successive links, which come strongest first."""
    same_unit = np.diff(origins) == 0
    weaker = np.diff(values) < -1e-9 * values[1:]
    longer_by = np.diff(lengths)
    comparable = same_unit & weaker & np.isfinite(longer_by)
    return bool(comparable.sum() >= 10 and np.mean(longer_by[comparable] < 0) > 0.85)


def _units_passed(
    ends: tuple[Array, Array], lengths: Array, touching: Array, allowed: Array, references: Array
) -> Array:
    """How many references lie nearer than the other end of each link. ``ends`` are the places of both ends.

    A link is as short as it looks from either end, since a rural unit may lie next to a crowded town.
    """
    from scipy.spatial import KDTree

    tree = KDTree(references)
    passed = np.where(touching, 0.0, np.inf)
    for seen_from in ends:
        in_doubt = passed > allowed
        counts = tree.query_ball_point(seen_from[in_doubt], lengths[in_doubt] * (1 - 1e-9), return_length=True)
        passed[in_doubt] = np.minimum(passed[in_doubt], counts)
    return passed


def nearness(matrix: sp.csr_array, shapes: Shapes, degrees: bool) -> Nearness:
    """``degrees`` says that the coordinates are longitude and latitude. Units without a shape are passed over."""
    import shapely

    n = matrix.shape[0]
    references = sampled(n, _MOST_REFERENCES)
    origins, destinations, values, allowed = _sampled_links(matrix)
    units, codes = np.unique(np.concatenate([origins, destinations, references]), return_inverse=True)
    starts, ends, others = np.split(codes, [len(origins), 2 * len(origins)])
    found = shapes(units)
    places = _places(found, degrees)
    boxes = shapely.bounds(found)
    lengths = np.linalg.norm(places[starts] - places[ends], axis=1)
    rising = _rises(origins, values, lengths)

    known = np.isfinite(lengths)
    others = others[np.isfinite(places[others, 0])]
    if not known.any() or not len(others):
        return Nearness(0.0, 0.0, False, np.empty(0, dtype=int), False)
    starts = starts[known]
    ends = ends[known]
    allowed = allowed[known] * len(references) / n
    touching = _boxes_meet(boxes[starts], boxes[ends])
    passed = _units_passed((places[starts], places[ends]), lengths[known], touching, allowed, places[others])

    far = passed > 3 * allowed + _CHANCE_COUNT
    remoteness = np.maximum(passed - allowed, 0) / np.maximum(len(others) - allowed, 1)
    linked, unit_of_link, counts = np.unique(origins[known], return_inverse=True, return_counts=True)
    strays = linked[(np.bincount(unit_of_link, far) == counts) & (counts > 1)]
    ragged = bool(touching.mean() > 0.7 and np.mean(passed > 1.25 * allowed + 1) > 0.02)
    return Nearness(float(remoteness.mean()), float(far.mean()), ragged, strays, rising)


def clearly_nearer(one: Nearness, other: Nearness) -> bool:
    """Whether ``one`` reading of some weights fits the map, and the ``other`` does not."""
    more_remote = other.remoteness > 3 * one.remoteness + 0.01
    more_often_far = other.far > 3 * one.far + 0.02
    return one.remoteness < 0.1 and (more_remote or more_often_far)


# Geographic rules whose links look long on a small map, or on the sphere.


def _pairs(first: Array, second: Array, n: int) -> sp.csr_array:
    apart = first != second
    return sp.csr_array((np.ones(apart.sum(), dtype=bool), (first[apart], second[apart])), shape=(n, n))


def _candidates(shapes: Array, most_neighbours: int) -> Iterator[tuple[sp.csr_array, float]]:
    """The links of each rule, and how much of them and of the weights must agree."""
    import shapely
    from scipy.spatial import Delaunay, KDTree, QhullError

    n = len(shapes)
    boxes = shapely.bounds(shapes)
    centres = centres_and_radii(shapes)[0]
    first, second = shapely.STRtree(shapes).query(shapes, predicate="intersects")
    overlap = np.minimum(boxes[first, 2:], boxes[second, 2:]) - np.maximum(boxes[first, :2], boxes[second, :2])
    by_edge = overlap.max(axis=1, initial=0) > 0
    for touching in (_pairs(first, second, n), _pairs(first[by_edge], second[by_edge], n)):
        yield from ((higher_order(touching, order, False), 0.8) for order in (2, 3, 4))
    if not np.isfinite(centres).all():
        return
    nearest = KDTree(centres).query(centres, min(most_neighbours + 1, n))[1].reshape(n, -1)
    yield _pairs(np.arange(n).repeat(nearest.shape[1]), nearest.ravel(), n), 0.99
    try:
        pointers, neighbours = Delaunay(centres).vertex_neighbor_vertices
    except QhullError:
        return
    yield _pairs(np.arange(n).repeat(np.diff(pointers)), neighbours, n), 0.9


def follows_a_rule(matrix: sp.csr_array, shapes: Array) -> bool:
    """Whether the links are those of a higher order of contiguity, of planar nearest neighbours, or of Delaunay."""
    links = matrix != 0
    candidates = _candidates(shapes, int(np.diff(matrix.indptr).max()))
    return any(rule.multiply(links).nnz > share * max(rule.nnz, links.nnz) for rule, share in candidates)
