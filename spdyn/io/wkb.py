"""The rings and vertices of polygons, straight from their well-known binary."""

from __future__ import annotations

import struct
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..linalg.sparse.types import Array

POLYGON = 3
MULTIPOLYGON = 6
_LITTLE_ENDIAN = 1
# In bytes. A header is the byte order, the type, and a count of parts or rings.
_HEADER = 9
_COUNT = 4
_POINT = 16
# A triangle, closed.
_FEWEST_POINTS = 4
# The types whose count is of points: line strings and circular strings.
_LINES = (2, 8)
# Real collections go two or three deep, and a thread's stack holds some thousands.
_DEEPEST = 500
_ONE_PART = bytes([_LITTLE_ENDIAN]) + np.array([MULTIPOLYGON, 1], "<u4").tobytes()


class NotPlain(ValueError):
    """Some shape is missing, empty, damaged, or other than a polygon in the plane."""


def _require(condition: Array) -> None:
    if not np.all(condition):
        raise NotPlain


def _at_every_byte(data: Array, kind: str) -> Array:
    """Values of a type that may start anywhere. Index it: ``take`` would copy it whole."""
    return np.ndarray((len(data) - np.dtype(kind).itemsize + 1,), kind, data.data, strides=(1,))


@dataclass(frozen=True)
class Rings:
    """For each ring in stored order: its shape, the byte where its points start, their number, and if it is a hole."""

    data: Array
    multiple: Array
    """For each shape, whether it is a multipolygon."""
    owners: Array
    starts: Array
    counts: Array
    holes: Array

    @classmethod
    def of(cls, encoded: pa.LargeBinaryArray) -> Rings:
        """All shapes are walked in step, one ring at a time."""
        offsets = np.frombuffer(encoded.buffers()[1], np.int64, len(encoded) + 1, 8 * encoded.offset)
        cursor = offsets[:-1]
        end = offsets[1:]
        _require((end - cursor > _HEADER) & (encoded.null_count == 0))
        data = np.frombuffer(encoded.buffers()[2], np.uint8)
        words = _at_every_byte(data, "<u4")
        multiple = (data[cursor] == _LITTLE_ENDIAN) & (words[cursor + 1] == MULTIPOLYGON)
        parts_left = np.where(multiple, words[cursor + 5], 1).astype(np.int64)
        cursor = np.where(multiple, cursor + _HEADER, cursor)
        shapes = np.arange(len(encoded))
        rings_left = np.zeros_like(shapes)
        found = []
        while len(shapes):
            # A polygon opens with a header, which counts its rings.
            opening = rings_left == 0
            headers = cursor[opening]
            cursor = np.where(opening, cursor + _HEADER, cursor)
            _require(cursor + _COUNT <= end)
            _require((data[headers] == _LITTLE_ENDIAN) & (words[headers + 1] == POLYGON))
            rings_left[opening] = words[headers + 5]
            parts_left -= opening

            counts = words[cursor].astype(np.int64)
            found.append((shapes, cursor + _COUNT, counts, ~opening))
            rings_left -= 1
            cursor = cursor + _COUNT + _POINT * counts
            more = (rings_left > 0) | (parts_left > 0)
            _require((counts >= _FEWEST_POINTS) & (rings_left >= 0) & (parts_left >= 0))
            _require(more | (cursor == end))
            shapes, cursor, end, rings_left, parts_left = (
                state[more] for state in (shapes, cursor, end, rings_left, parts_left)
            )
        owners, starts, counts, holes = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(starts, kind="stable")
        return cls(data, multiple, owners[order], starts[order], counts[order], holes[order])

    def points(self) -> Array:
        """One row of x and y for each vertex."""
        ends = np.cumsum(self.counts)
        places = np.repeat(self.starts - _POINT * (ends - self.counts), self.counts)
        places += np.arange(0, _POINT * len(places), _POINT)
        points = _at_every_byte(self.data, "<c16")[places]
        _require(points[ends - self.counts] == points[ends - 1])
        return points.view("<f8").reshape(-1, 2)

    def bounds(self) -> Array:
        points = self.points()
        first_rings = np.flatnonzero(np.diff(self.owners, prepend=-1))
        starts = (np.cumsum(self.counts) - self.counts)[first_rings]
        boxes = np.column_stack([end.reduceat(axis, starts) for end in (np.minimum, np.maximum) for axis in points.T])
        _require(np.isfinite(boxes))
        return boxes


def as_multipolygons(encoded: pa.Array, multiple: Array) -> pa.Array:
    header = pa.scalar(_ONE_PART, encoded.type)
    nothing = pa.scalar(b"", encoded.type)
    return pc.binary_join_element_wise(pc.if_else(multiple, nothing, header), encoded, nothing)


def check_nesting(encoded: pa.Array | pa.ChunkedArray) -> None:
    """GEOS reads collections by recursion, and crashes the process on one that is nested thousands deep."""
    if isinstance(encoded.type, pa.BaseExtensionType):
        encoded = encoded.cast(encoded.type.storage_type)
    # Each level takes a header, so a short shape cannot be deep.
    long = pc.greater(pc.binary_length(encoded), _HEADER * _DEEPEST)
    for shape in encoded.filter(long):
        if not _is_shallow(memoryview(shape.as_buffer()).cast("B")):
            raise ValueError(f"a shape is not well-known binary, or nests collections over {_DEEPEST} deep")


def _is_shallow(shape: memoryview) -> bool:
    at = 0
    parts_left = [1]
    while parts_left and at + _HEADER <= len(shape):
        if len(parts_left) > _DEEPEST or shape[at] > _LITTLE_ENDIAN:
            return False
        word = struct.Struct("<I" if shape[at] == _LITTLE_ENDIAN else ">I")
        (code,) = word.unpack_from(shape, at + 1)
        # Further dimensions are marked by thousands in ISO's form, and by the highest bits in PostGIS's.
        thousands, kind = divmod(code & 0xFFFF, 1000)
        has_z = thousands in (1, 3) or bool(code & 0x80000000)
        has_m = thousands in (2, 3) or bool(code & 0x40000000)
        point = 8 * (2 + has_z + has_m)
        at += 9 if code & 0x20000000 else 5
        parts_left[-1] -= 1
        if kind == 1:
            at += point
        elif at + _COUNT <= len(shape):
            (count,) = word.unpack_from(shape, at)
            at += _COUNT
            if kind in _LINES:
                at += count * point
            elif kind == POLYGON:
                while count and at + _COUNT <= len(shape):
                    at += _COUNT + point * word.unpack_from(shape, at)[0]
                    count -= 1
            else:
                parts_left.append(count)
        while parts_left and not parts_left[-1]:
            parts_left.pop()
    return True
