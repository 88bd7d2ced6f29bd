"""Columns of text and of shapes, each as one run of bytes with offsets."""

from __future__ import annotations

import re
import struct
from typing import Any

import numpy as np
import pyarrow as pa

from ..linalg.sparse.types import Array
from .archive import offsets, require

_POINT, _LINE, _POLYGON, _COLLECTION = 1, 2, 3, 7
_DEEPEST = 200
_SMALLEST_COLLECTION = 9


def packed(values: Any, kind: pa.DataType) -> dict[str, Array]:
    array = pa.array(values, kind, from_pandas=True)
    array = (array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array).cast(kind)
    _, pointers, content = array.buffers()
    ends = np.frombuffer(pointers, np.int64)[array.offset :][: len(array) + 1] if len(array) else np.zeros(1, np.int64)
    return {
        "content": np.frombuffer(content or b"", np.uint8)[ends[0] : ends[-1]],
        "ends": ends - ends[0],
        "absent": array.is_null().to_numpy(zero_copy_only=False),
    }


def unpacked(kind: pa.DataType, content: Array, ends: Array, absent: Array) -> pa.Array:
    require(content.dtype == np.uint8 and content.ndim == 1, "text is not stored as bytes")
    ends = offsets(ends, len(content), "the offsets of a column").astype(np.int64, copy=False)
    require(absent.dtype == bool and absent.shape == (len(ends) - 1,), "a column's parts differ in length")
    buffers = [pa.py_buffer(each) for each in (np.packbits(~absent, bitorder="little"), ends, content)]
    array = pa.Array.from_buffers(kind, len(absent), buffers)
    array.validate(full=True)
    return array


def shapes_parts(shapes: Any) -> dict[str, Any]:
    import shapely

    crs = shapes.crs
    if crs is not None:
        crs = crs.srs if re.fullmatch(r"\w+:\w+", crs.srs) else crs.to_wkt()
    return {"crs": crs, **packed(shapely.to_wkb(np.asarray(shapes), byte_order=1, flavor="iso"), pa.large_binary())}


def shapes_of(crs: str | None, content: Array, ends: Array, absent: Array) -> Any:
    import pyproj
    import shapely
    from geopandas.array import GeometryArray

    blobs = unpacked(pa.large_binary(), content, ends, absent).to_numpy(zero_copy_only=False)
    # GEOS reads collections by recursion, and would overflow its stack on a very deep one.
    for at in np.flatnonzero((np.diff(ends) > _DEEPEST * _SMALLEST_COLLECTION) & ~absent):
        _check_depth(blobs[at])
    # A PROJ string could name files to open.
    system = crs if crs is None or re.fullmatch(r"\w+:\w+", crs) else pyproj.CRS.from_wkt(crs)
    return GeometryArray(shapely.from_wkb(blobs), crs=system)


def _check_depth(blob: bytes) -> None:
    at, unread = 0, [1]
    while unread:
        if not unread[-1]:
            unread.pop()
            continue
        unread[-1] -= 1
        order, code, count = struct.unpack_from("<BII", blob, at)
        extra_axes, kind = divmod(code, 1000)
        require(order == 1 and extra_axes <= 3 and _POINT <= kind <= _COLLECTION, "a shape is not ISO WKB")
        vertex = 8 * (2, 3, 3, 4)[extra_axes]
        at += 5 + vertex if kind == _POINT else 9
        if kind == _LINE:
            at += count * vertex
        elif kind == _POLYGON:
            for _ in range(count):
                at += 4 + struct.unpack_from("<I", blob, at)[0] * vertex
        elif kind != _POINT:
            unread.append(count)
            require(len(unread) <= _DEEPEST, "a shape is nested too deeply")
