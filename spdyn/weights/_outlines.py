"""The vertices and rings of a layer's shapes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import GeometryError, listing
from ..linalg.sparse.types import Array


@dataclass(frozen=True)
class Outlines:
    """``coordinates`` run shape by shape. ``counts``, ``owners`` and ``holes`` describe each run of them."""

    coordinates: Array
    counts: Array
    owners: Array
    holes: Array

    @classmethod
    def of(cls, shapes: Any, ids: pd.Index, by_ring: bool) -> Outlines:
        """Unless ``by_ring``, a run may be a whole shape."""
        from ..io.encoded import is_encoded

        found = cls(*(shapes.rings() if is_encoded(shapes) else _decoded_runs(np.asarray(shapes), ids, by_ring)))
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

    if (points := shapely.get_dimensions(shapes) == 0).any():
        raise GeometryError(
            f"Contiguity needs polygons, but {listing(ids[points])} are points. Use knn or distance_band."
        )
    parts, owners, holes = shapes, np.arange(len(shapes)), np.zeros(len(shapes), dtype=bool)
    if by_ring:
        while len(several := np.flatnonzero(shapely.get_type_id(parts) > shapely.GeometryType.POLYGON)):
            pieces, whole = shapely.get_parts(parts[several], return_index=True)
            parts, owners = _replaced(parts, several, pieces), _replaced(owners, several, owners[several][whole])
        holed = np.flatnonzero(shapely.get_num_interior_rings(parts) > 0)
        rings, whole = shapely.get_rings(parts[holed], return_index=True)
        holes = _replaced(np.zeros(len(parts), dtype=bool), holed, np.diff(whole, prepend=-1) == 0)
        parts, owners = _replaced(parts, holed, rings), _replaced(owners, holed, owners[holed][whole])
        order = np.argsort(owners, kind="stable")
        parts, owners, holes = parts[order], owners[order], holes[order]
    coordinates, counts = shapely.get_coordinates(parts), shapely.get_num_coordinates(parts)
    if not np.isfinite(coordinates).all():
        raise GeometryError("The layer has NaN or infinite coordinates, as a failed reprojection gives. Check its CRS.")
    return coordinates, counts[counts > 0], owners[counts > 0], holes[counts > 0]


def _replaced(values: Array, at: Array, others: Array) -> Array:
    return np.concatenate([np.delete(values, at), others])
