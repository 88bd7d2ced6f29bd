"""Geographic rules whose links look long on a small map, or on the sphere."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ..linalg.sparse.types import Array
from ._contiguity import higher_order
from ._origin import centres_and_radii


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
