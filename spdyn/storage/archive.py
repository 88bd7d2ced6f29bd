"""The container: a zip of one JSON manifest and numbered npy arrays, whose sizes are checked before unpacking."""

from __future__ import annotations

import io
import json
import math
import zipfile
from typing import Any

import numpy as np

from ..linalg.sparse.types import Array

MANIFEST = "manifest.json"

_KINDS = "biufcMm"
"""Booleans, numbers and dates: no array of objects, which npy would pickle."""
_CHUNK = 2**24
_NPY_HEADER_BYTES = 128
_LONGEST_NPY_HEADER = 2**14
# A file may unpack to so many times its size, and so many bytes more. Any further is a zip bomb.
_MOST_EXPANSION = 20
_FREE_BYTES = 2**26
# Deflating is slower than a disk, and a file must stay within what a reader agrees to unpack.
_MOST_DEFLATED_MEMBER = 2**21
_MOST_DEFLATED = 2**25


class Damaged(Exception):
    """The file breaks a rule of the format."""


class Unknown(Exception):
    """The file holds something that only a later release knows."""


def require(condition: Any, fault: str) -> None:
    if not condition:
        raise Damaged(fault)


class ArchiveWriter:
    def __init__(self, archive: zipfile.ZipFile, deflate: bool = True) -> None:
        self._archive = archive
        self._arrays = 0
        self._deflatable = _MOST_DEFLATED if deflate else 0

    def _open(self, name: str, size: int) -> Any:
        member = zipfile.ZipInfo(name)
        member.file_size = size
        member.external_attr = 0o644 << 16
        if size <= min(_MOST_DEFLATED_MEMBER, self._deflatable):
            member.compress_type = zipfile.ZIP_DEFLATED
            self._deflatable -= size
        return self._archive.open(member, "w")

    def add_array(self, values: Array) -> str:
        """The name of its member."""
        name = f"arrays/{self._arrays}.npy"
        self._arrays += 1
        with self._open(name, values.nbytes + _NPY_HEADER_BYTES) as member:
            np.lib.format.write_array(member, values, version=(1, 0), allow_pickle=False)
        return name

    def add_manifest(self, manifest: dict[str, Any]) -> None:
        content = json.dumps(manifest, allow_nan=False, separators=(",", ":")).encode("ascii")
        with self._open(MANIFEST, len(content)) as member:
            member.write(content)


class ArchiveReader:
    """Reads each member at most once, into memory and never onto a disk."""

    def __init__(self, archive: zipfile.ZipFile, file_size: int) -> None:
        members = archive.infolist()
        self._archive = archive
        self._unread = {member.filename: member for member in members}
        self.size = sum(member.file_size for member in members)
        require(len(self._unread) == len(members), "two members have one name")
        require(
            self.size <= _FREE_BYTES + _MOST_EXPANSION * file_size,
            f"its {file_size:,} bytes would unpack to {self.size:,}",
        )
        largest = max(member.file_size for member in members)
        require(
            largest <= _MOST_DEFLATED_MEMBER + _MOST_EXPANSION * file_size,
            f"one member of its {file_size:,} bytes would unpack to {largest:,}",
        )

    def _content(self, name: str) -> bytearray:
        require(name in self._unread, f"the member {name!r:.60} is missing or used twice")
        member = self._unread.pop(name)
        require(member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED), f"{name} has another compression")
        content = bytearray()
        with self._archive.open(member) as stream:
            # Without a size, read() unpacks all there is before it looks at the declared length.
            while chunk := stream.read(_CHUNK):
                content += chunk
        return content

    def manifest(self) -> Any:
        return json.loads(self._content(MANIFEST))

    def array(self, name: str) -> Array:
        content = self._content(name)
        header = io.BytesIO(content[:_LONGEST_NPY_HEADER])
        require(np.lib.format.read_magic(header) == (1, 0), f"{name} is not npy 1.0")
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(header)
        require(dtype.kind in _KINDS, f"{name} does not hold numbers")
        require(all(0 <= length <= self.size for length in shape), f"{name} has an impossible shape")
        require(math.prod(shape) * dtype.itemsize == len(content) - header.tell(), f"{name} does not fit its shape")
        values = np.frombuffer(content, dtype, offset=header.tell()).reshape(shape, order="F" if fortran else "C")
        return values.astype(dtype.newbyteorder("="), copy=False)


def is_storable(values: Array) -> bool:
    return values.dtype.kind in _KINDS


def integers(values: Any, low: int, high: int, what: str) -> Array:
    """``values``, once they are known to be an array of integers from ``low`` up to but not including ``high``."""
    require(isinstance(values, np.ndarray) and values.dtype.kind == "i", f"{what} are not integers")
    require(not values.size or (low <= values.min() and values.max() < high), f"{what} are out of range")
    return values


def offsets(values: Any, total: int, what: str) -> Array:
    """``values``, once they are known to cut ``total`` items into consecutive runs."""
    integers(values, 0, total + 1, what)
    require(values.ndim == 1 and len(values) and values[0] == 0 and values[-1] == total, f"{what} do not add up")
    require((np.diff(values) >= 0).all(), f"{what} are not in order")
    return values
