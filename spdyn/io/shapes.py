"""The geometry of a frame: finding it, checking it, and looking shapes up by id."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import GeometryError, IdError, Remarks, counted, listing
from .._ids import as_ids, column_or_level, locate
from .._messages import Message, PythonOnly, Setting
from ..linalg.sparse.types import Array

if TYPE_CHECKING:
    import geopandas as gpd


def active_geometry(frame: Any) -> gpd.GeoSeries | None:
    """The geometry of a GeoDataFrame or GeoSeries; None for anything else."""
    geometry = getattr(frame, "geometry", None)
    # Asked of the class: on the series, the property would look at every shape.
    return geometry if hasattr(type(geometry), "geom_type") else None


def required_geometry(frame: Any) -> gpd.GeoSeries:
    geometry = active_geometry(frame)
    if geometry is None:
        raise GeometryError(
            f"Expected a GeoDataFrame with geometry, but got a {type(frame).__name__} without any. ",
            PythonOnly(
                "Read a layer with spdyn.read, or make points with geopandas.points_from_xy",
                instead=Message("Add ", Setting("geometry"), ", or ", Setting("x"), " and ", Setting("y")),
            ),
            ".",
        )
    return geometry


def with_shapes(table: pd.DataFrame, shapes: Any) -> gpd.GeoDataFrame:
    """``table`` with the array ``shapes`` as its geometry. Polygons that are encoded stay so."""
    import geopandas as gpd

    from .encoded import WkbArray, WkbFrame, as_geopandas

    if isinstance(shapes, WkbArray) and active_geometry(table) is None:
        return WkbFrame(table.assign(geometry=shapes))
    return gpd.GeoDataFrame(as_geopandas(table), geometry=as_geopandas(shapes))


def with_crs(layer: gpd.GeoDataFrame, crs: Any) -> gpd.GeoDataFrame:
    """The same coordinates, now said to be in ``crs``."""
    from .encoded import WkbFrame

    if isinstance(layer, WkbFrame):
        return layer.assign(**{layer.active_geometry_name: layer.geometry.array.with_crs(crs)})
    return layer.set_crs(crs, allow_override=True)


def in_degrees(geometry: gpd.GeoSeries) -> bool:
    return geometry.crs is not None and geometry.crs.is_geographic


def are_empty(geometry: gpd.GeoSeries) -> np.ndarray:
    return geometry.array.isna() | geometry.array.is_empty


def check_not_empty(geometry: gpd.GeoSeries, ids: pd.Index) -> None:
    empty = are_empty(geometry)
    if empty.any():
        raise GeometryError(
            f"Empty or missing geometry for {counted(int(empty.sum()), 'unit')}: {listing(ids[empty])}. Remove those "
            "rows, or repair the layer. A fit with ",
            Setting("missing", "drop"),
            " needs no weights for them.",
        )


def geometry_by_id(
    gdf: Any, ids: pd.Index, columns: Sequence[Hashable] = (), remarks: Remarks | None = None
) -> gpd.GeoSeries:
    """The shapes of ``ids``, found through one of ``columns``, the column the ids came from, or the index."""
    geometry = required_geometry(gdf)
    frame = gdf if gdf.ndim == 2 else gdf.to_frame()
    named = [name for name in (*columns, ids.name) if name is not None and name in (*frame.columns, *frame.index.names)]
    keys = column_or_level(frame, named[0], "unit") if named else frame.index
    if named and not keys.is_unique:
        # A panel that carries its geometry repeats each shape.
        is_first = ~keys.duplicated()
        if _repeats_are_equal(geometry, keys, is_first):
            keys = keys[is_first]
            geometry = geometry[is_first]
    keys = as_ids(keys, "The rows of the geometry", "Dissolve the parts of each unit into one row.")
    positions = locate(ids, keys, remarks)
    if (positions < 0).any():
        where = f"column {named[0]!r}" if named else "index"
        raise IdError(
            f"The geometry has no shape for {listing(ids[positions < 0])}; its {where} holds {listing(keys, 3)}. "
            "Give it the id column under the same name as in the data, or index it by id."
        )
    return geometry.iloc[positions]


def _repeats_are_equal(geometry: gpd.GeoSeries, keys: Any, is_first: Array) -> bool:
    import shapely

    shapes = np.asarray(geometry.array)
    first_of_unit = shapes[is_first][pd.factorize(keys)[0]]
    return bool(shapely.equals_exact(shapes, first_of_unit, 0)[~is_first].all())


def centres_and_radii(shapes: Array) -> tuple[Array, Array]:
    """Centroids, and half the diagonal of each bounding box; NaN for a missing shape."""
    import shapely

    bounds = shapely.bounds(shapes)
    centres = shapely.bounds(shapely.centroid(shapes))[:, :2]
    widths, heights = (bounds[:, 2:] - bounds[:, :2]).T
    return centres, np.hypot(widths, heights) / 2
