"""Polygons that stay as their file stored them until something needs them as objects.

Contiguity, maps and writing need only vertices, boxes and bytes. A million objects would take half a gigabyte, and
longer to make and to encode again than the fit takes.
"""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import shapely
from geopandas.array import GeometryArray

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
    return spans(len(encoded), encoded.nbytes / 8 / max(len(encoded), 1))


def decoded(encoded: pa.Array | pa.ChunkedArray) -> Array:
    check_nesting(encoded)
    shapes = np.empty(len(encoded), dtype=object)
    with without_collection():
        for block in _blocks(encoded):
            shapes[block] = shapely.from_wkb(encoded[block].to_numpy(zero_copy_only=False))
    return shapes


class _Layer:
    """All shapes of one file, which the arrays that are cut from it share."""

    def __init__(self, encoded: pa.LargeBinaryArray) -> None:
        def measured(block: slice) -> tuple[Array, Array]:
            rings = Rings.of(encoded[block])
            return rings.bounds(), rings.multiple

        self.encoded = encoded
        self.bounds, self.multiple = map(np.concatenate, zip(*mapped(measured, _blocks(encoded)), strict=True))

    @cached_property
    def shapes(self) -> Array:
        return decoded(self.encoded)


class EncodedShapes(GeometryArray):
    """Whatever is not overridden here asks for ``_data``, and from then on this is an ordinary array."""

    def __init__(self, layer: _Layer, rows: Array | None, crs: Any) -> None:
        self._layer, self._rows, self._sindex, self.crs = layer, rows, None, crs

    @cached_property
    def _data(self) -> Array:
        few = 4 * len(self) < len(self._layer.encoded)
        return decoded(self.encoded()) if few else self._own(self._layer.shapes)

    def _own(self, values: Array) -> Array:
        return values.copy() if self._rows is None else values[self._rows]

    def _cut(self, pick: Callable[[Array], Array]) -> EncodedShapes:
        return EncodedShapes(self._layer, pick(np.arange(len(self)) if self._rows is None else self._rows), self.crs)

    def encoded(self, block: slice = slice(None)) -> pa.LargeBinaryArray:
        return self._layer.encoded[block] if self._rows is None else self._layer.encoded.take(self._rows[block])

    @property
    def multiple(self) -> Array:
        return self._own(self._layer.multiple)

    @property
    def geometry_types(self) -> list[str]:
        multiple = self.multiple
        return ["MultiPolygon"] * bool(multiple.any()) + ["Polygon"] * (not multiple.all())

    def rings(self) -> tuple[Array, Array, Array, Array]:
        """All vertices, and for each ring their number, its shape and whether it is a hole."""
        encoded = self.encoded()
        blocks = _blocks(encoded)
        found = mapped(lambda block: Rings.of(encoded[block]), blocks)
        ends = np.cumsum([0, *(each.counts.sum() for each in found)])
        points = np.empty((ends[-1], 2))
        mapped(lambda at: np.copyto(points[ends[at] : ends[at + 1]], found[at].points()), range(len(found)))
        parts = [
            (each.counts, each.owners + block.start, each.holes) for each, block in zip(found, blocks, strict=True)
        ]
        counts, owners, holes = map(np.concatenate, zip(*parts, strict=True))
        return points, counts, owners, holes

    @property
    def size(self) -> int:
        if not is_encoded(self):
            return super().size
        return len(self._layer.encoded if self._rows is None else self._rows)

    @property
    def bounds(self) -> Array:
        return self._own(self._layer.bounds) if is_encoded(self) else super().bounds

    @property
    def is_empty(self) -> Array:
        return np.zeros(len(self), dtype=bool) if is_encoded(self) else super().is_empty

    def isna(self) -> Array:
        return np.zeros(len(self), dtype=bool) if is_encoded(self) else super().isna()

    def copy(self, *args: Any, **kwargs: Any) -> GeometryArray:
        return EncodedShapes(self._layer, self._rows, self.crs) if is_encoded(self) else super().copy()

    def __getitem__(self, idx: Any) -> Any:
        if not is_encoded(self) or isinstance(idx, tuple):
            return super().__getitem__(idx)
        if pd.api.types.is_integer(idx):
            return self[[idx]]._data[0]
        if isinstance(idx, slice) and idx == slice(None):
            return self.copy()
        return self._cut(lambda rows: rows[pd.api.indexers.check_array_indexer(self, idx)])

    def take(self, indices: Any, allow_fill: bool = False, fill_value: Any = None) -> GeometryArray:
        if not is_encoded(self) or (allow_fill and (np.asarray(indices) < 0).any()):
            return super().take(indices, allow_fill, fill_value)
        return self._cut(lambda rows: rows.take(indices))


def is_encoded(shapes: Any) -> bool:
    return isinstance(shapes, EncodedShapes) and "_data" not in vars(shapes)


def kept_encoded(column: pa.ChunkedArray, crs: Any = None) -> GeometryArray:
    """Or decoded, where it holds anything but sound polygons."""
    # Arrow's own pool would keep the memory of these steps.
    pool = pa.system_memory_pool()
    encoded = pa.concat_arrays(pc.cast(column, pa.large_binary(), memory_pool=pool).chunks, pool)
    try:
        return EncodedShapes(_Layer(encoded), None, crs)
    except NotPlain:
        return GeometryArray(decoded(encoded), crs)


def without_measures(shapes: Any) -> Any:
    """The same array if no shape has M values. pyogrio's ordinary reader drops them, and its writers refuse them."""
    if is_encoded(shapes) or shapely.geos_version < (3, 12):
        return shapes
    values = np.array(shapes, dtype=object)
    if not (measured := shapely.has_m(values)).any():
        return shapes
    flat = measured & ~shapely.has_z(values)
    with without_collection():
        values[flat] = shapely.force_2d(values[flat])
        values[measured & ~flat] = shapely.from_wkb(shapely.to_wkb(values[measured & ~flat], output_dimension=3))
    return GeometryArray(values, getattr(shapes, "crs", None))
