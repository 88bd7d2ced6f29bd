"""Weights as libpysal objects and as GAL or GWT files."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._errors import DataWarning, FileError, ignoring_warnings, listing, warn
from ..._ids import as_ids
from ..._messages import Setting
from ...io.files import replacing
from ...linalg.sparse.csr import by_row
from .links import typed_labels
from .text import NO_LAYER, RECORD_KEY, could_be_feature_ids

if TYPE_CHECKING:
    import libpysal


def with_island_loops(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Links as (row, column, weight), each island listed as a link of weight zero to itself."""
    islands = np.flatnonzero(np.diff(matrix.indptr) == 0)
    at = matrix.indptr[islands]
    rows = by_row(matrix, np.arange(matrix.shape[0]))
    return (np.insert(rows, at, islands), np.insert(matrix.indices, at, islands), np.insert(matrix.data, at, 0.0))


def to_graph(matrix: sp.csr_array, ids: pd.Index, row_standardised: bool) -> libpysal.graph.Graph:
    from libpysal.graph import Graph

    rows, columns, values = with_island_loops(matrix)
    # Graph.sparse follows the order of the levels, so they must be the ids as they are, not sorted.
    links = pd.MultiIndex([ids] * 2, [rows, columns], names=["focal", "neighbor"])
    transformation = "R" if row_standardised else "O"
    return Graph(pd.Series(values, links, name="weight"), transformation, is_sorted=True)


def to_w(matrix: sp.csr_array, index: pd.Index, row_standardised: bool) -> libpysal.weights.W:
    from libpysal.weights import W

    ids = index.tolist()
    spans = dict(zip(ids, map(slice, matrix.indptr[:-1], matrix.indptr[1:]), strict=True))
    neighbours = {unit: [ids[column] for column in matrix.indices[span]] for unit, span in spans.items()}
    values = {unit: matrix.data[span].tolist() for unit, span in spans.items()}
    with ignoring_warnings():
        converted = W(neighbours, values, id_order=ids, silence_warnings=True)
        if row_standardised:
            converted.transform = "r"
    return converted


def weights_format(path: Path) -> str:
    suffix = path.suffix.lower()
    if suffix not in (".gal", ".gwt"):
        raise FileError(f"{path.name} is not a weights file that spdyn knows. Use a name ending in .gal or .gwt.")
    return suffix


def _header(ids: pd.Index, path: Path) -> str:
    """GeoDa looks for the id column that a long header names, but takes a bare count or ogc_fid for record numbers."""
    key, layer = ("_".join(str(name or "").replace('"', " ").split()) for name in (ids.name, path.stem))
    if key:
        return f"0 {len(ids)} {layer or NO_LAYER} {key}\n"
    if weights_format(path) == ".gal":
        return f"{len(ids)}\n"
    # libpysal needs all four fields in a GWT file.
    if not layer or could_be_feature_ids(typed_labels(ids)):
        layer = NO_LAYER
    return f"0 {len(ids)} {layer} {RECORD_KEY}\n"


def write(matrix: sp.csr_array, ids: pd.Index, path: str | PathLike[str], overwrite: bool) -> None:
    path = Path(path)
    kind = weights_format(path)
    names = np.array([str(unit) for unit in ids.tolist()], dtype=object)
    spaced = [name for name in names if name.split() != [name]]
    if spaced:
        raise FileError(
            f"GAL and GWT files cannot hold ids with spaces, such as {listing(spaced)}. Build the weights on a code "
            "column with ",
            Setting("ids"),
            ".",
        )
    as_ids(names, "As text, the weights")
    if kind == ".gal":
        spans = map(slice, matrix.indptr[:-1], matrix.indptr[1:])
        records = (
            f"{name} {span.stop - span.start}\n{' '.join(names[matrix.indices[span]])}\n"
            for name, span in zip(names, spans, strict=True)
        )
        first = matrix.data[by_row(matrix, matrix.indptr[:-1])]
        if not np.allclose(matrix.data, first, rtol=1e-12, atol=0):
            warn(
                f"{path.name} keeps the neighbours but not their unequal weights. Write .gwt to keep both.", DataWarning
            )
    else:
        rows, columns, values = with_island_loops(matrix)
        records = (
            f"{a} {b} {value!r}\n" for a, b, value in zip(names[rows], names[columns], values.tolist(), strict=True)
        )
    with replacing(path, overwrite) as temporary, temporary.open("w", encoding="utf-8", newline="\n") as file:
        file.write(_header(ids, path))
        file.writelines(records)
