"""Polygons that stay as their file stored them, in well-known binary, until something needs them as objects.

Contiguity, maps and writing need only vertices, boxes and bytes. A million objects would take half a gigabyte, and
longer to make and to encode again than the fit takes.

``WkbArray`` is a pandas extension array of those bytes. ``WkbSeries`` and ``WkbFrame`` hold one, and stand in for a
GeoSeries and a GeoDataFrame: a method that they lack is called on a decoded copy. geopandas knows none of the three,
so pass them through ``as_geopandas`` before handing them to it, or to pyogrio.
"""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import shapely
from geopandas.array import GeometryArray, GeometryDtype
from pandas.api.extensions import ExtensionArray, ExtensionDtype
from pyproj import CRS

from .._threads import mapped
from ..linalg.sparse.csr import spans
from ..linalg.sparse.types import Array
from .wkb import NotPlain, Rings, check_nesting

# Below this a layer takes a fraction of a second in any way.
FEWEST_ROWS = 20_000

postponed: ContextVar[Callable[[], None] | None] = ContextVar("postponed", default=None)


@contextmanager
def postponing_shapes(meanwhile: Callable[[], None]) -> Iterator[None]:
    """Large layers that are read within keep their polygons encoded. ``meanwhile`` is run while GDAL reads."""
    token = postponed.set(meanwhile)
    try:
        yield
    finally:
        postponed.reset(token)


@contextmanager
def without_collection() -> Iterator[None]:
    """Making many objects that all stay would have the collector walk the earlier ones again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _blocks(encoded: Any) -> list[slice]:
    numbers_per_shape = encoded.nbytes / 8 / max(len(encoded), 1)
    return spans(len(encoded), numbers_per_shape)


def decoded(encoded: pa.Array | pa.ChunkedArray) -> Array:
    check_nesting(encoded)
    shapes = np.empty(len(encoded), dtype=object)
    with without_collection():
        for block in _blocks(encoded):
            shapes[block] = shapely.from_wkb(encoded[block].to_numpy(zero_copy_only=False))
    return shapes


def kept_encoded(column: pa.ChunkedArray, crs: Any = None) -> WkbArray | GeometryArray:
    """Or decoded, where it holds anything but sound polygons."""
    # Arrow's own pool would keep the memory of these steps.
    pool = pa.system_memory_pool()
    chunks = pc.cast(column, pa.large_binary(), memory_pool=pool).chunks
    encoded = pa.concat_arrays(chunks, pool)
    try:
        return WkbArray(_Layer(encoded), None, crs)
    except NotPlain:
        return GeometryArray(decoded(encoded), crs)


def is_encoded(shapes: Any) -> bool:
    """Whether every row of the array has its polygon as bytes."""
    return isinstance(shapes, WkbArray) and not shapes.isna().any()


def as_geopandas(held: Any) -> Any:
    """A frame, series or array with its polygons decoded. Any other is returned as it is."""
    if isinstance(held, WkbArray):
        return GeometryArray(held.objects.copy(), held.crs)
    if isinstance(held, WkbSeries):
        plain = gpd.GeoSeries(as_geopandas(held.array), held.index, name=held.name)
    elif isinstance(held, WkbFrame):
        table = pd.DataFrame(held).copy(deep=False)
        table[held.active_geometry_name] = as_geopandas(held.geometry.array)
        plain = gpd.GeoDataFrame(table, geometry=held.active_geometry_name, copy=False)
    else:
        return held
    plain.attrs = held.attrs
    return plain


def without_measures(shapes: Any) -> Any:
    """The same array if no shape has M values. pyogrio's ordinary reader drops them, and its writers refuse them."""
    if isinstance(shapes, WkbArray) or shapely.geos_version < (3, 12):
        return shapes
    values = np.array(shapes, dtype=object)
    measured = shapely.has_m(values)
    if not measured.any():
        return shapes
    flat = measured & ~shapely.has_z(values)
    raised = measured & ~flat
    with without_collection():
        values[flat] = shapely.force_2d(values[flat])
        values[raised] = shapely.from_wkb(shapely.to_wkb(values[raised], output_dimension=3))
    return GeometryArray(values, getattr(shapes, "crs", None))


class _Layer:
    """All polygons of one file, which the arrays that are cut from it share."""

    def __init__(self, encoded: pa.LargeBinaryArray) -> None:
        self.encoded = encoded
        self.bounds = np.empty((len(encoded), 4))
        self.multiple = np.empty(len(encoded), dtype=bool)
        if len(encoded):
            mapped(self._measure, _blocks(encoded))

    def _measure(self, block: slice) -> None:
        rings = Rings.of(self.encoded[block])
        self.bounds[block] = rings.bounds()
        self.multiple[block] = rings.multiple

    @cached_property
    def shapes(self) -> Array:
        return decoded(self.encoded)


class WkbDtype(ExtensionDtype):
    """Named as geopandas names its own, since that name is how a column of shapes is told from a field."""

    name = "geometry"
    type = shapely.Geometry
    na_value = None

    @classmethod
    def construct_array_type(cls) -> Any:
        return WkbArray

    def _get_common_dtype(self, dtypes: list[Any]) -> Any:
        if all(isinstance(dtype, WkbDtype) for dtype in dtypes):
            return self
        return GeometryDtype() if all(dtype.name == self.name for dtype in dtypes) else None


class WkbArray(ExtensionArray):
    """The ``rows`` of a layer: all if that is None, and −1 for a missing shape. It cannot be changed in place.

    Selecting rows, ``bounds`` and ``rings`` use the bytes. ``np.asarray`` decodes, so select a sample first.
    """

    dtype = WkbDtype()

    def __init__(self, layer: _Layer, rows: Array | None, crs: Any) -> None:
        self._layer = layer
        self._rows = rows
        self.crs = CRS.from_user_input(crs) if crs else None

    def with_crs(self, crs: Any) -> WkbArray:
        return WkbArray(self._layer, self._rows, crs)

    def _layer_rows(self) -> Array:
        return np.arange(len(self)) if self._rows is None else self._rows

    def _own(self, values: Array, missing: Any) -> Array:
        """This array's part of ``values``, which has a row for each shape of the layer."""
        if self._rows is None:
            return values.copy()
        if not len(values):
            return np.full((len(self), *values.shape[1:]), missing, values.dtype)
        own = values[self._rows]
        own[self.isna()] = missing
        return own

    def encoded(self, block: slice = slice(None)) -> pa.LargeBinaryArray:
        if self._rows is None:
            return self._layer.encoded[block]
        rows = self._rows[block]
        return self._layer.encoded.take(pa.array(rows, mask=rows < 0))

    @cached_property
    def objects(self) -> Array:
        """Shapely's polygons. Where many are wanted, the whole layer is decoded, once for all of its arrays."""
        is_small_part = 4 * len(self) < len(self._layer.encoded)
        return decoded(self.encoded()) if is_small_part else self._own(self._layer.shapes, None)

    @property
    def bounds(self) -> Array:
        return self._own(self._layer.bounds, np.nan)

    @property
    def total_bounds(self) -> Array:
        west, south, east, north = self.bounds.T
        return np.array([np.nanmin(west), np.nanmin(south), np.nanmax(east), np.nanmax(north)])

    @property
    def is_empty(self) -> Array:
        return np.zeros(len(self), dtype=bool)

    @property
    def multiple(self) -> Array:
        """Whether each shape is a multipolygon."""
        return self._own(self._layer.multiple, False)

    @property
    def geometry_types(self) -> list[str]:
        multiple = self.multiple
        occurs = {"MultiPolygon": multiple.any(), "Polygon": not multiple.all()}
        return [name for name in occurs if occurs[name]]

    def rings(self) -> tuple[Array, Array, Array, Array]:
        """All vertices, and for each ring their number, its shape and whether it is a hole."""
        encoded = self.encoded()
        blocks = _blocks(encoded)
        by_block = mapped(lambda block: Rings.of(encoded[block]), blocks)
        ends = np.cumsum([0, *(rings.counts.sum() for rings in by_block)])
        points = np.empty((ends[-1], 2))

        def fill(at: int) -> None:
            points[ends[at] : ends[at + 1]] = by_block[at].points()

        mapped(fill, range(len(blocks)))
        counts = np.concatenate([rings.counts for rings in by_block])
        owners = np.concatenate([rings.owners + block.start for rings, block in zip(by_block, blocks, strict=True)])
        holes = np.concatenate([rings.holes for rings in by_block])
        return points, counts, owners, holes

    # What pandas asks of an extension array.

    def __len__(self) -> int:
        return len(self._layer.encoded if self._rows is None else self._rows)

    def __getitem__(self, key: Any) -> Any:
        if pd.api.types.is_integer(key):
            return self.take([key]).objects[0]
        if isinstance(key, slice) and key == slice(None):
            return self.copy()
        rows = self._layer_rows()[pd.api.indexers.check_array_indexer(self, key)]
        return WkbArray(self._layer, rows, self.crs)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.objects)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self.objects.copy() if copy else self.objects

    def __eq__(self, other: Any) -> Any:
        return as_geopandas(self) == as_geopandas(other)

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_bytes, (self.encoded(), self.crs)

    @property
    def nbytes(self) -> int:
        return self._layer.encoded.nbytes

    def isna(self) -> Array:
        return np.zeros(len(self), dtype=bool) if self._rows is None else self._rows < 0

    def copy(self) -> WkbArray:
        return WkbArray(self._layer, self._rows, self.crs)

    def take(self, indices: Any, *, allow_fill: bool = False, fill_value: Any = None) -> WkbArray:
        if allow_fill and not pd.isna(fill_value):
            raise TypeError("Encoded polygons can only be filled with missing values.")
        rows = pd.api.extensions.take(self._layer_rows(), indices, allow_fill=allow_fill, fill_value=-1)
        return WkbArray(self._layer, rows, self.crs)

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        if isinstance(dtype, WkbDtype):
            return self.copy()
        return as_geopandas(self).astype(dtype, copy=False)

    @classmethod
    def _from_sequence(cls, scalars: Any, *, dtype: Any = None, copy: bool = False) -> WkbArray:
        shapes = np.asarray(scalars, dtype=object)
        return _from_bytes(pa.array(shapely.to_wkb(shapes), pa.large_binary()), getattr(scalars, "crs", None))

    @classmethod
    def _from_factorized(cls, values: Array, original: WkbArray) -> WkbArray:
        return cls._from_sequence([None if pd.isna(shape) else shape for shape in values]).with_crs(original.crs)

    @classmethod
    def _concat_same_type(cls, to_concat: Sequence[WkbArray]) -> WkbArray:
        first = to_concat[0]
        if any(part.crs != first.crs for part in to_concat):
            raise ValueError("Shapes in different coordinate systems cannot be joined.")
        if all(part._layer is first._layer for part in to_concat):
            return WkbArray(first._layer, np.concatenate([part._layer_rows() for part in to_concat]), first.crs)
        return _from_bytes(pa.concat_arrays([part.encoded() for part in to_concat]), first.crs)


def _from_bytes(encoded: pa.LargeBinaryArray, crs: Any) -> WkbArray:
    """Of sound polygons and nulls."""
    present = encoded.is_valid().to_numpy(zero_copy_only=False)
    rows = np.where(present, np.cumsum(present) - 1, -1)
    return WkbArray(_Layer(encoded.drop_null()), rows, crs)


class WkbSeries(pd.Series):
    """A ``WkbArray`` in the place of a GeoSeries."""

    @property
    def _constructor(self) -> Any:
        return _series

    @property
    def _constructor_expanddim(self) -> Any:
        return _frame

    @property
    def geometry(self) -> WkbSeries:
        return self

    @property
    def crs(self) -> CRS | None:
        return self.array.crs

    @property
    def is_empty(self) -> pd.Series:
        return pd.Series(self.array.is_empty, self.index)

    @property
    def geom_type(self) -> pd.Series:
        names = np.array(["Polygon", "MultiPolygon"], dtype=object)[self.array.multiple.astype(int)]
        return pd.Series(names, self.index).mask(self.array.isna())

    def __getattr__(self, name: str) -> Any:
        if _is_public(gpd.GeoSeries, name):
            return getattr(as_geopandas(self), name)
        return super().__getattr__(name)


class WkbFrame(pd.DataFrame):
    """A frame with a column that is a ``WkbArray``, in the place of a GeoDataFrame."""

    @property
    def _constructor(self) -> Any:
        return _frame

    @property
    def _constructor_sliced(self) -> Any:
        return _series

    @property
    def active_geometry_name(self) -> Any:
        return _encoded_columns(self)[0]

    @property
    def geometry(self) -> WkbSeries:
        return self[self.active_geometry_name]

    @property
    def crs(self) -> CRS | None:
        return self.geometry.crs

    @property
    def geom_type(self) -> pd.Series:
        return self.geometry.geom_type

    def __getattr__(self, name: str) -> Any:
        if _is_public(gpd.GeoDataFrame, name):
            return getattr(as_geopandas(self), name)
        return super().__getattr__(name)


def _is_public(kind: type, name: str) -> bool:
    """Whether it is one of the names that geopandas adds to those of pandas."""
    is_inherited = hasattr(pd.Series, name) or hasattr(pd.DataFrame, name)
    return not name.startswith("_") and not is_inherited and hasattr(kind, name)


def _encoded_columns(frame: pd.DataFrame) -> list[Any]:
    return [name for name, dtype in frame.dtypes.items() if isinstance(dtype, WkbDtype)]


def _series(*arguments: Any, **options: Any) -> pd.Series:
    series = pd.Series(*arguments, **options)
    return WkbSeries(series) if isinstance(series.dtype, WkbDtype) else series


def _frame(*arguments: Any, **options: Any) -> pd.DataFrame:
    """As ``pd.DataFrame``, but a ``WkbFrame`` if a column is encoded."""
    frame = pd.DataFrame(*arguments, **options)
    return WkbFrame(frame) if _encoded_columns(frame) else frame
