"""Weights in ArcGIS's SWM files, and in MATLAB, Matrix Market and Lotus matrices."""

from __future__ import annotations

import io
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from ..._errors import FileError, ignoring_warnings, listing
from ...io.files import read_text
from .links import Links

# Weights in MATLAB's files. SciPy's reader trusts their types and sizes, and can crash, so those are checked first.


_HEADER_BYTES = 128
_MATRIX = 14
_COMPRESSED = 15
_NUMBER_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13})
_SPARSE_CLASS = 5
_NUMBER_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800


def parse_mat(path: Path) -> Links:
    from scipy.io import loadmat
    from scipy.io.matlab import matfile_version

    content = path.read_bytes()
    version = matfile_version(io.BytesIO(content))[0]
    if version > 1:
        raise FileError(f"{path.name} is in MATLAB's version 7.3. Save it with save(name, 'W', '-v7').")
    # Version 4 is read by Python code, which from a buffer takes no more memory than there are bytes.
    variables = loadmat(io.BytesIO(_real_matrices(content) if version else content))
    square = {
        name: value
        for name, value in variables.items()
        if (sp.issparse(value) or isinstance(value, np.ndarray))
        and value.ndim == 2
        and value.shape[0] == value.shape[1] > 1
        and value.dtype.kind in "biuf"
    }
    if len(square) != 1:
        held = f"several square matrices: {listing(square)}" if square else "no square matrix"
        raise FileError(f"{path.name} holds {held}. Save the weights alone, with save(name, 'W').")
    (matrix,) = square.values()
    if sp.issparse(matrix) and matrix.format == "csc":
        matrix.check_format(full_check=True)
    return Links.of_matrix(path.name, matrix)


def _real_matrices(content: bytes) -> bytes:
    """The same file of version 5 to 7, unpacked, and with only its sound matrices of real numbers."""
    order = "<" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    kept = [content[:_HEADER_BYTES]]
    for kind, body in _elements(memoryview(content)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            kind, body = next(_elements(memoryview(zlib.decompressobj().decompress(body)), order))
        if kind == _MATRIX and _is_real_matrix(list(_elements(body, order)), order):
            kept += [struct.pack(f"{order}2I", kind, len(body)), bytes(body)]
    return b"".join(kept)


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the bytes of each."""
    at = 0
    while at < len(content):
        kind, size = struct.unpack_from(f"{order}2I", content, at)
        start = at + 8
        # Up to four bytes go inside the tag, with their size beside their type.
        if kind >> 16:
            size, kind = divmod(kind, 2**16)
            start = at + 4
        if start + size > len(content):
            raise ValueError("a variable is cut short")
        yield kind, content[start : start + size]
        at = start + size if kind == _COMPRESSED else 8 * math.ceil((start + size) / 8)


def _is_real_matrix(parts: list[tuple[int, memoryview]], order: str) -> bool:
    """Its parts are the flags, the shape, the name, and the values, which if sparse come after their indices."""
    if not parts:
        return False
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    matrix_class = flags & 0xFF
    if flags & _COMPLEX_FLAG or not (matrix_class == _SPARSE_CLASS or matrix_class in _NUMBER_CLASSES):
        return False
    whole = len(parts[0][1]) == 8 and len(parts) == (6 if matrix_class == _SPARSE_CLASS else 4)
    if not whole or not _NUMBER_TYPES.issuperset(kind for kind, _ in parts[3:]):
        raise ValueError("a matrix does not hold numbers")
    return True


# Weights in ArcGIS's SWM files, and in Matrix Market and Lotus matrices.


def parse_swm(path: Path) -> Links:
    """libpysal's reader fails on a coordinate system whose name is not UTF-8, and holds each link as an object."""
    header, _, body = path.read_bytes().partition(b"\n")
    fields = header.decode(errors="replace").strip().split(";")
    named = dict(field.split("@", 1) for field in fields if "@" in field)
    one_weight_a_row = named.get("FIXEDWEIGHTS", "").strip().lower() == "true"
    key = named.get("UNIQUEID", fields[0])
    # With ids of 64 bits, the counts have as many too.
    width = 8 if named.get("HASID64", "").strip().lower() == "true" else 4
    pair = struct.Struct("<2q" if width == 8 else "<2i")
    units: list[int] = []
    counts: list[int] = []
    neighbours = [np.empty(0, dtype=np.int64)]
    values = [np.empty(0)]
    at = pair.size
    try:
        for _ in range(pair.unpack_from(body)[0]):
            unit, count = pair.unpack_from(body, at)
            units.append(unit)
            counts.append(count)
            at += pair.size
            if not 0 <= count <= len(body):
                raise ValueError(count)
            if count:
                stored = 1 if one_weight_a_row else count
                neighbours.append(np.frombuffer(body, f"<i{width}", count, at))
                values.append(np.broadcast_to(np.frombuffer(body, "<f8", stored, at + width * count), count))
                # The row ends with its sum before it was standardised.
                at += width * count + 8 * stored + 8
    except (struct.error, ValueError):
        raise FileError(f"{path.name} ends within record {len(units):,}; it is cut short or not an SWM file.") from None
    if len(body) - at >= pair.size:
        raise FileError(
            f"{path.name} goes on after the {len(units):,} records that it announces. If it was converted from a "
            "table, sort that by its id field and convert it again, or read the table itself."
        )
    return Links.between(
        path.name, np.repeat(units, counts), np.concatenate(neighbours), np.concatenate(values), units,
        n=len(units), key=None if key.lower() == "unknown" else key, records=False,
    )  # fmt: skip


def parse_mtx(path: Path) -> Links:
    from scipy.io import mminfo, mmread

    # SciPy takes no byte-order mark, no UTF-16 and no lone carriage return. Only comments can need a code page.
    text = read_text(path, "latin-1" if path.read_bytes().startswith(b"%%") else None)
    content = b"\n".join([*text.encode().splitlines(), b""])
    # The reader allocates what the header announces.
    rows, columns, entries, layout, *_ = mminfo(io.BytesIO(content))
    if entries > path.stat().st_size:
        raise FileError(
            f"{path.name} announces {entries:,} entries of a {rows:,} × {columns:,} {layout}; it is cut short."
        )
    return Links.of_matrix(path.name, mmread(io.BytesIO(content)))


def parse_wk1(path: Path) -> Links:
    from libpysal.io.iohandlers.wk1 import Wk1IO

    with ignoring_warnings():
        file = Wk1IO(str(path), "r")
        try:
            return Links.of_matrix(path.name, file.read().sparse)
        finally:
            file.close()
