"""Whether linked units lie near each other, judged on a sample so that the cost does not grow with n."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..io.shapes import centres_and_radii
from ..linalg.sparse.types import Array
from ._contiguity.neighbours import higher_order
from ._origin import sampled

# Whether linked units lie near each other, judged on a sample so that the cost does not grow with n.


Shapes = Callable[[Array], Array]
"""The shapes of the units at some positions of the weights."""

_MOST_UNITS = 1_000
_MOST_REFERENCES = 2_000
_LINKS_PER_UNIT = 6
_CHANCE_COUNT = 6


@dataclass(frozen=True)
class Nearness:
    """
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
    """Each sampled unit's strongest links: their ends, weights, and how many of its links are at least as strong."""
    budget = 2_000_000 * matrix.shape[0] // max(matrix.nnz, 1)
    units = sampled(matrix.shape[0], int(np.clip(budget, 20, _MOST_UNITS)))
    links = matrix[units].tocoo()
    apart = units[links.row] != links.col
    rows, columns, values = links.row[apart], links.col[apart], np.abs(links.data[apart])
    order = np.lexsort([np.random.default_rng(0).random(len(rows)), -values, rows])
    rows, columns, values = rows[order], columns[order], values[order]
    first, last = np.searchsorted(rows, rows), np.searchsorted(rows, rows, side="right")
    kept = np.arange(len(rows)) - first < _LINKS_PER_UNIT
    tie_ends = np.flatnonzero(np.append((np.diff(rows) != 0) | (np.diff(values) != 0), True))
    as_strong = tie_ends[np.searchsorted(tie_ends, np.arange(len(rows)))] + 1 - first
    # Unequal weights on a few links need not fall with distance: they may be lengths of borders.
    rivals = np.maximum(as_strong, np.minimum(last - first, 2 * _LINKS_PER_UNIT))
    return units[rows[kept]], columns[kept], values[kept], rivals[kept]


def _places(shapes: Array, degrees: bool) -> Array:
    import shapely

    centres = shapely.bounds(shapely.centroid(shapes))[:, :2]
    if not degrees:
        return centres
    longitude, latitude = np.radians(centres.T)
    return np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )


def _boxes_meet(first: Array, second: Array) -> Array:
    gap = (np.maximum(first[:, :2], second[:, :2]) - np.minimum(first[:, 2:], second[:, 2:])).max(axis=1)
    return gap <= 1e-2 * np.minimum(*((each[:, 2:] - each[:, :2]).max(axis=1) for each in (first, second)))


def _rises(origins: Array, values: Array, lengths: Array) -> bool:
    """Compared between a unit's successive links, which come strongest first."""
    comparable = (np.diff(origins) == 0) & (np.diff(values) < -1e-9 * values[1:]) & np.isfinite(np.diff(lengths))
    return bool(comparable.sum() >= 10 and np.mean(np.diff(lengths)[comparable] < 0) > 0.85)


def nearness(matrix: sp.csr_array, shapes: Shapes, degrees: bool) -> Nearness:
    """``degrees`` says that the coordinates are longitude and latitude. Units without a shape are passed over."""
    import shapely
    from scipy.spatial import KDTree

    n, references = matrix.shape[0], sampled(matrix.shape[0], _MOST_REFERENCES)
    origins, destinations, values, rivals = _sampled_links(matrix)
    units, codes = np.unique(np.concatenate([origins, destinations, references]), return_inverse=True)
    starts, ends, others = np.split(codes, [len(origins), 2 * len(origins)])
    found = shapes(units)
    places, boxes = _places(found, degrees), shapely.bounds(found)
    lengths = np.linalg.norm(places[starts] - places[ends], axis=1)
    rising, known = _rises(origins, values, lengths), np.isfinite(lengths)
    others = others[np.isfinite(places[others, 0])]
    if not known.any() or not len(others):
        return Nearness(0.0, 0.0, False, np.empty(0, dtype=int), False)
    origins, starts, ends, lengths, rivals = (each[known] for each in (origins, starts, ends, lengths, rivals))

    # A link is as short as it looks from either end, since a rural unit may lie next to a crowded town.
    touching = _boxes_meet(boxes[starts], boxes[ends])
    tree, nearer = KDTree(places[others]), np.where(touching, 0.0, np.inf)
    rivals = rivals * len(references) / n
    for seen_from in (starts, ends):
        open_ = nearer > rivals
        counts = tree.query_ball_point(places[seen_from[open_]], lengths[open_] * (1 - 1e-9), return_length=True)
        nearer[open_] = np.minimum(nearer[open_], counts)
    far = nearer > 3 * rivals + _CHANCE_COUNT
    remoteness = np.maximum(nearer - rivals, 0) / np.maximum(len(others) - rivals, 1)
    linked, at, counts = np.unique(origins, return_inverse=True, return_counts=True)
    strays = linked[(np.bincount(at, far) == counts) & (counts > 1)]
    ragged = bool(touching.mean() > 0.7 and np.mean(nearer > 1.25 * rivals + 1) > 0.02)
    return Nearness(float(remoteness.mean()), float(far.mean()), ragged, strays, rising)


def clearly_nearer(one: Nearness, other: Nearness) -> bool:
    """Whether ``one`` reading of some weights fits the map, and the ``other`` does not."""
    return one.remoteness < 0.1 and (other.remoteness > 3 * one.remoteness + 0.01 or other.far > 3 * one.far + 0.02)


# Geographic rules whose links look long on a small map, or on the sphere.


def _pairs(first: Array, second: Array, n: int) -> sp.csr_array:
    apart = first != second
    return sp.csr_array((np.ones(apart.sum(), dtype=bool), (first[apart], second[apart])), shape=(n, n))


def _candidates(shapes: Array, most_neighbours: int) -> Iterator[tuple[sp.csr_array, float]]:
    """The links of each rule, and how much of them and of the weights must agree."""
    import shapely
    from scipy.spatial import Delaunay, KDTree, QhullError

    n, boxes, centres = len(shapes), shapely.bounds(shapes), centres_and_radii(shapes)[0]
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
    return any(each.multiply(links).nnz > share * max(each.nnz, links.nnz) for each, share in candidates)
