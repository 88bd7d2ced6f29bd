"""What the builders start from: a checked layer, where its units are and how far apart, and a limit on the links."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import KDTree

from .._errors import DataWarning, GeometryError, OptionError, SizeError, check_count, check_positive, listing, warn
from .._ids import frame_ids
from .._messages import Call, Keyword, Message, PythonOnly, Setting
from ..io.shapes import check_not_empty, required_geometry
from ..linalg.sparse.csr import by_row
from ..linalg.sparse.types import Array

if TYPE_CHECKING:
    import geopandas as gpd


# Building takes about 50 bytes for each link, so this is 10 GB.
MOST_LINKS = 200_000_000
_BYTES_PER_LINK = 50
EARTH_RADIUS_KM = 6371.0


def check_links(count: float, what: str, alternative: str) -> None:
    if count > MOST_LINKS:
        raise SizeError(
            what,
            f" would make about {count:,.0f} links ({count * _BYTES_PER_LINK / 1e9:,.0f} GB to build); the "
            f"limit is {MOST_LINKS:,}. {alternative}",
        )


def layer(gdf: Any, ids: Any) -> tuple[gpd.GeoSeries, pd.Index]:
    """The geometry and ids of a layer in which every unit has a shape."""
    geometry = required_geometry(gdf)
    index = frame_ids(gdf if gdf.ndim == 2 else gdf.to_frame(), ids)
    if len(index) < 2:
        raise GeometryError(f"Weights need at least two units, but the layer has {len(index)}.")
    check_not_empty(geometry, index)
    return geometry, index


def _centroids(geometry: gpd.GeoSeries, half_turn: float | None) -> Array:
    import shapely

    shapes = geometry.to_numpy()
    if half_turn is not None:
        bounds = shapely.bounds(shapes)
        wide = np.flatnonzero(bounds[:, 2] - bounds[:, 0] > half_turn)
        # A shape split by the date line is narrower with its western part moved a full turn east.
        moved = shapely.transform(shapes[wide], lambda xy: xy + (xy[:, :1] < 0) * [2 * half_turn, 0])
        moved_bounds = shapely.bounds(moved)
        narrower = moved_bounds[:, 2] - moved_bounds[:, 0] < half_turn
        shapes = shapes.copy()
        shapes[wide[narrower]] = moved[narrower]
    return shapely.get_coordinates(shapely.centroid(shapes))


def on_unit_sphere(longitude: Array, latitude: Array) -> Array:
    """Points in space, from angles in radians."""
    across = np.cos(latitude)
    return np.column_stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)])


class Sites:
    """The centroids of a layer. On the sphere they are points in space, whose chords rank as arcs do."""

    def __init__(self, geometry: gpd.GeoSeries, ids: pd.Index) -> None:
        self.ids = ids
        self.n = len(ids)
        crs = geometry.crs
        self.spherical = crs is not None and crs.is_geographic
        radians = crs.axis_info[0].unit_conversion_factor if self.spherical else None
        half_turn = np.pi / radians if radians else None
        self.points = _centroids(geometry, half_turn)
        finite = np.isfinite(self.points).all(axis=1)
        if not finite.all():
            raise GeometryError(f"{listing(ids[~finite])} have NaN or infinite coordinates. Remove or repair them.")
        if radians:
            longitude, latitude = self.points.T * radians
            beyond = np.abs(latitude) > np.pi / 2 + 1e-9
            if beyond.any():
                raise GeometryError(
                    f"The CRS is geographic, but {listing(ids[beyond])} have latitudes beyond 90°. Swap x and y, "
                    "or correct the CRS ",
                    PythonOnly(
                        "with set_crs(..., allow_override=True)", instead=Message("in the file or in ", Setting("crs"))
                    ),
                    ".",
                )
            self.points = EARTH_RADIUS_KM * on_unit_sphere(longitude, latitude)
        elif crs is None and (np.abs(self.points).max(axis=0) <= (360, 90)).all():
            warn(
                Message(
                    "The layer has no CRS, and its coordinates could be degrees of longitude and latitude. Distances "
                    "are taken on the plane, in those units. For great-circle kilometres, set one first: ",
                    Call("set_crs", 4326, spelt="gdf.set_crs(4326)"),
                    ".",
                ),
                DataWarning,
            )

    @cached_property
    def _order(self) -> Array:
        """By position, then id, so that ties in distance break the same way for any order of rows."""
        order = np.lexsort(self.points.T)
        repeats = (np.diff(self.points[order], axis=0) == 0).all(axis=1)
        if repeats.any():
            names = np.array([str(unit) for unit in self.ids.tolist()])
            return np.lexsort([names, *self.points.T])
        return order

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points[self._order], balanced_tree=False)

    def nearest(self, k: int, units: Array | None = None) -> Array:
        """For each of ``units`` (all by default), its ``k`` nearest other units."""
        check_count("k", k)
        if k >= self.n:
            raise OptionError(
                Keyword("k", int(k)),
                f" neighbours need more than {k} units, but the layer has {self.n}. Use a smaller k.",
            )
        # Queries in the tree's own order stay in cache.
        asked = self._order[self._tree.indices] if units is None else units
        check_links(len(asked) * k, Message(Keyword("k", int(k))), "Use a smaller k.")
        found = self._order[self._tree.query(self.points[asked], k + 1, workers=-1)[1]]
        # Among coincident points a unit need not come first, or at all.
        itself = found == asked[:, None]
        itself[~itself.any(axis=1), -1] = True
        neighbours = found[~itself].reshape(-1, k)
        return neighbours if units is not None else neighbours[np.argsort(asked)]

    def nearest_links(self, k: int) -> sp.csr_array:
        columns = self.nearest(k).ravel()
        return sp.csr_array((np.ones(len(columns)), columns, np.arange(self.n + 1) * k), shape=(self.n, self.n))

    def links_within(self, distance: float, option: str) -> sp.csr_array:
        check_positive(option, distance)
        chord = distance
        if self.spherical:
            half_angle = min(distance / (2 * EARTH_RADIUS_KM), np.pi / 2)
            chord = 2 * EARTH_RADIUS_KM * np.sin(half_angle)
        # A threshold copied from a computed distance must still include that pair.
        chord *= 1 + 1e-12
        sample = self._tree.data[:: max(1, self.n // 200)]
        estimate = self._tree.query_ball_point(sample, chord, return_length=True).mean() * self.n
        unit = "kilometres" if self.spherical else "the units of the CRS"
        check_links(
            estimate,
            Message(Keyword(option, float(f"{distance:g}"), spelt=f"{option}={distance:g}")),
            f"It is in {unit}: use a smaller one, or k nearest neighbours.",
        )
        pairs = self._order[self._tree.query_pairs(chord, output_type="ndarray")]
        half = sp.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(self.n, self.n))
        return half + half.T

    def distances(self, links: sp.csr_array) -> Array:
        """The length of each stored link."""
        chords = np.sqrt(sum((by_row(links, axis) - axis[links.indices]) ** 2 for axis in self.points.T))
        if not self.spherical:
            return chords
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / (2 * EARTH_RADIUS_KM), 1))


def island_links(geometry: gpd.GeoSeries, is_island: Array, ids: pd.Index) -> tuple[Array, Array]:
    """Each island's position and that of its nearest unit."""
    check_not_empty(geometry, ids)
    islands = np.flatnonzero(is_island)
    return islands, Sites(geometry, ids).nearest(1, islands)[:, 0]
