"""Weights in ArcGIS's SWM files, and in Matrix Market and Lotus matrices."""

from __future__ import annotations

import io
import struct
from pathlib import Path

import numpy as np

from ..._errors import FileError, ignoring_warnings
from ...io.files import read_text
from .links import Links


def parse_swm(path: Path) -> Links:
    """libpysal's reader fails on a coordinate system whose name is not UTF-8, and holds each link as an object."""
    header, _, body = path.read_bytes().partition(b"\n")
    fields = header.decode(errors="replace").strip().split(";")
    named = dict(each.split("@", 1) for each in fields if "@" in each)
    one_weight_a_row = named.get("FIXEDWEIGHTS", "").strip().lower() == "true"
    key = named.get("UNIQUEID", fields[0])
    # With ids of 64 bits, the counts have as many too.
    width = 8 if named.get("HASID64", "").strip().lower() == "true" else 4
    pair = struct.Struct("<2q" if width == 8 else "<2i")
    units: list[int] = []
    counts: list[int] = []
    neighbours, values = [np.empty(0, dtype=np.int64)], [np.empty(0)]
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
