"""Weights in ArcGIS's SWM files, and in MATLAB, Matrix Market and Lotus matrices."""

from __future__ import annotations

import struct
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from ..._errors import FileError, ignoring_warnings, listing
from .links import Links


def parse_swm(path: Path) -> Links:
    """libpysal's reader fails on a coordinate system whose name is not UTF-8, and holds each link as an object."""
    header, _, body = path.read_bytes().partition(b"\n")
    fields = header.decode(errors="replace").strip().split(";")
    named = dict(each.split("@", 1) for each in fields if "@" in each)
    one_weight_a_row = named.get("FIXEDWEIGHTS", "").strip().lower() == "true"
    key = named.get("UNIQUEID", fields[0])
    units, counts, neighbours, values, at = [], [], [np.empty(0, dtype=int)], [np.empty(0)], 8
    try:
        for _ in range(struct.unpack_from("<i", body)[0]):
            unit, count = struct.unpack_from("<2i", body, at)
            units.append(unit)
            counts.append(count)
            at += 8
            if count:
                stored = 1 if one_weight_a_row else count
                neighbours.append(np.frombuffer(body, "<i4", count, at))
                values.append(np.broadcast_to(np.frombuffer(body, "<f8", stored, at + 4 * count), count))
                # The row ends with its sum before it was standardised.
                at += 4 * count + 8 * stored + 8
    except (struct.error, ValueError):
        raise FileError(f"{path.name} ends within record {len(units):,}; it is cut short or not an SWM file.") from None
    return Links.between(
        path.name, np.repeat(units, counts), np.concatenate(neighbours), np.concatenate(values), units,
        n=len(units), key=None if key.lower() == "unknown" else key, records=False,
    )  # fmt: skip


def parse_mat(path: Path) -> Links:
    from scipy.io import loadmat

    try:
        variables = loadmat(path)
    except NotImplementedError:
        raise FileError(f"{path.name} is in MATLAB's version 7.3. Save it with save(name, 'W', '-v7').") from None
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
    return Links.of_matrix(path.name, *square.values())


def parse_mtx(path: Path) -> Links:
    from scipy.io import mminfo, mmread

    # The reader allocates what the header announces.
    rows, columns, entries, layout, *_ = mminfo(path)
    if entries > path.stat().st_size:
        raise FileError(
            f"{path.name} announces {entries:,} entries of a {rows:,} × {columns:,} {layout}; it is cut short."
        )
    return Links.of_matrix(path.name, mmread(path))


def parse_wk1(path: Path) -> Links:
    from libpysal.io.iohandlers.wk1 import Wk1IO

    with ignoring_warnings():
        file = Wk1IO(str(path), "r")
        try:
            return Links.of_matrix(path.name, file.read().sparse)
        finally:
            file.close()
