"""Queen and rook contiguity."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from .._errors import GeometryError, OptionError, check_count, check_positive, listing
from .._progress import announce
from ..linalg.csr import by_row
from ..linalg.types import Array
from ._geometry import layer
from ._limits import check_links
from ._sharing import sharing
from ._weights import Weights, canonical, scaled

if TYPE_CHECKING:
    import geopandas as gpd

# Around a single corner, each unit's border stays within the tolerance for at most a few times its length.
_CORNER_LENGTHS = 4


def queen(
    gdf: gpd.GeoDataFrame,
    *,
    order: int = 1,
    include_lower: bool = False,
    tolerance: float | None = None,
    ids: Any = None,
    standardize: str | None = "row",
) -> Weights:
    """Link polygons that share a vertex.

    Parameters
    ----------
    order, include_lower
        Link units exactly ``order`` steps apart, or with ``include_lower`` at most that many.
    tolerance
        Also link shapes that come within this distance, in the layer's coordinates, without sharing a vertex.
        Zero finds those that touch or overlap.
    ids
        A column name or a sequence; the index by default.
    standardize
        ``"row"``, ``"spectral"`` or ``None``.
    """
    return _contiguity(gdf, False, order, include_lower, tolerance, ids, standardize)


def rook(
    gdf: gpd.GeoDataFrame,
    *,
    order: int = 1,
    include_lower: bool = False,
    tolerance: float | None = None,
    ids: Any = None,
    standardize: str | None = "row",
) -> Weights:
    """Link polygons that share an edge. Options are as for :func:`queen`."""
    return _contiguity(gdf, True, order, include_lower, tolerance, ids, standardize)


def _contiguity(
    gdf: Any, by_edge: bool, order: int, include_lower: bool, tolerance: float | None, ids: Any, standardize: str | None
) -> Weights:
    import shapely

    check_count("order", order)
    geometry, index = layer(gdf, ids)
    shapes = geometry.to_numpy()
    if (points := shapely.get_dimensions(shapes) == 0).any():
        raise GeometryError(
            f"Contiguity needs polygons, but {listing(index[points])} are points. Use knn or distance_band."
        )
    announce("finding shared borders")
    links = sharing(*(_edges(shapes) if by_edge else _vertices(shapes)), len(shapes))
    if tolerance is not None:
        check_positive("tolerance", tolerance, or_zero=True)
        links = links + _near_pairs(shapes, tolerance, by_edge, links)
    return scaled(canonical(_higher_order(links, order, include_lower)), index, standardize)


def _without_diagonal(links: sp.csr_array) -> sp.csr_array:
    links.data[links.indices == by_row(links, np.arange(links.shape[0]))] = False
    links.eliminate_zeros()
    return links


def _vertices(shapes: Array) -> tuple[Array, Array]:
    """The coordinates of each vertex, and the shape it belongs to."""
    import shapely

    coordinates, owner = shapely.get_coordinates(shapes, return_index=True)
    if not np.isfinite(coordinates).all():
        raise GeometryError("The layer has NaN or infinite coordinates, as a failed reprojection gives. Check its CRS.")
    # Adding zero turns −0.0 into 0.0.
    coordinates += 0.0
    return coordinates, owner


def _edges(shapes: Array) -> tuple[Array, Array]:
    """The ends of each segment of each ring, lowest first, and the shape it belongs to."""
    import shapely

    parts, owner = shapes, np.arange(len(shapes))
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts, whole = shapely.get_parts(parts, return_index=True)
        owner = owner[whole]
    holed = shapely.get_num_interior_rings(parts) > 0
    rings, whole = shapely.get_rings(parts[holed], return_index=True)
    parts, owner = (np.concatenate([parts[~holed], rings]), np.concatenate([owner[~holed], owner[holed][whole]]))
    order = np.argsort(owner, kind="stable")
    coordinates, ring = _vertices(parts[order])
    vertex, owner = coordinates.view(np.complex128).ravel(), owner[order]
    segment = (ring[:-1] == ring[1:]) & (vertex[:-1] != vertex[1:])
    start, end = vertex[:-1][segment], vertex[1:][segment]
    if not segment.any():
        raise GeometryError("Rook contiguity needs shapes with edges, but every shape collapses to a point.")
    return np.column_stack([np.minimum(start, end), np.maximum(start, end)]).view(float), owner[ring[:-1][segment]]


def _near_pairs(shapes: Array, tolerance: float, by_edge: bool, known: sp.csr_array) -> sp.csr_array:
    import shapely

    n = len(shapes)
    shapes = np.where(shapely.is_valid(shapes), shapes, shapely.make_valid(shapes))
    tree = shapely.STRtree(shapes)
    sample = shapely.bounds(shapes[:: max(1, n // 100)]) + tolerance * np.array([-1, -1, 1, 1])
    estimate = tree.query(shapely.box(*sample.T)).shape[1] * n / len(sample)
    check_links(estimate, f"tolerance={tolerance:g}", "It is in the layer's coordinates: use a much smaller one.")
    first, second = tree.query(shapes, predicate="dwithin", distance=tolerance)
    new = (first < second) & ~known[first, second]
    first, second = first[new], second[new]
    if by_edge:
        # Rounding keeps a slanted border from lying exactly on its neighbour's.
        reach = max(tolerance, 1e-12 * np.abs(shapely.total_bounds(shapes)).max())
        along = [
            shapely.length(shapely.intersection(shapely.boundary(shapes[one]), shapely.buffer(shapes[other], reach)))
            for one, other in ((first, second), (second, first))
        ]
        shared = np.maximum(*along) > _CORNER_LENGTHS * reach
        first, second = first[shared], second[shared]
    pairs = sp.csr_array((np.ones(len(first), dtype=bool), (first, second)), shape=(n, n))
    return pairs + pairs.T


def _higher_order(links: sp.csr_array, order: int, include_lower: bool) -> sp.csr_array:
    if not isinstance(include_lower, bool):
        raise OptionError(f"include_lower must be True or False, not {include_lower!r}.")
    if order == 1:
        return links
    n = links.shape[0]
    # On a map, the units within k steps grow as k².
    check_links(min(links.nnz * order * (order + 1) / 2, float(n) ** 2), f"order={order}", "Use a lower order.")
    frontier, reached = links, links + sp.eye_array(n, dtype=bool, format="csr")
    for _ in range(min(order, n) - 1):
        frontier = (frontier @ links) > reached
        reached = reached + frontier
    return _without_diagonal(reached) if include_lower else frontier
