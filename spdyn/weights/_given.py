"""Distances that the user supplies."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._errors import Remarks, WeightsError, check_count, check_positive, listing
from .._ids import as_ids, frame_ids, match, sequence_ids
from ..linalg.sparse.csr import by_row, with_data
from ._limits import check_links


def distance_ids(distances: Any, frame: pd.DataFrame | None, ids: Any) -> pd.Index:
    if frame is not None:
        return frame_ids(frame, ids)
    if ids is None and isinstance(distances, pd.DataFrame):
        return as_ids(distances.index, "The rows of the distances")
    n = distances.shape[0] if hasattr(distances, "shape") else len(distances)
    return pd.RangeIndex(n) if ids is None else sequence_ids(ids, n)


def _entries(distances: Any, ids: pd.Index) -> sp.csr_array:
    """Every stated distance between two different units, zeros included."""
    n = len(ids)
    if isinstance(distances, pd.DataFrame):
        hint = "Label the rows and columns of the distances by id."
        axes = [
            match(ids, as_ids(axis, "The distances"), ("the units", "the distances"), hint, Remarks())
            for axis in distances.axes
        ]
        distances = distances.iloc[axes[0], axes[1]].apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    if getattr(distances, "shape", None) != (n, n):
        raise WeightsError(f"distances must be {n:,} × {n:,}, one row and column for each unit.")
    if sp.issparse(distances):
        stored = sp.coo_array(distances)
        rows, columns, values = stored.row, stored.col, stored.data.astype(float)
    else:
        check_links(float(n) ** 2, "A full table of distances", "Pass a sparse matrix of the near pairs.")
        rows, columns = np.divmod(np.arange(n * n), n)
        values = np.asarray(distances, dtype=float).ravel()
    kept = (rows != columns) & (values != np.inf)
    if (bad := kept & ~(values >= 0)).any():
        raise WeightsError(
            f"The distances from {listing(ids[np.unique(rows[bad])])} are negative or missing. Use inf for no link."
        )
    return sp.csr_array((values[kept], (rows[kept], columns[kept])), shape=(n, n))


def given_distances(
    distances: Any, ids: pd.Index, k: int | None, cutoff: float | None, symmetric: bool
) -> sp.csr_array:
    """The distances on the chosen support."""
    entries = _entries(distances, ids)
    rows, kept = by_row(entries, np.arange(len(ids))), np.ones(entries.nnz, dtype=bool)
    if k is not None:
        check_count("k", k)
        # Ties go by id, not by the order of the rows.
        order = np.lexsort([np.argsort(np.argsort(ids.map(str)))[entries.indices], entries.data, rows])
        kept[order] = np.arange(entries.nnz) - by_row(entries, entries.indptr[:-1]) < k
        if symmetric:
            kept |= with_data(entries, kept)[entries.indices, rows]
    if cutoff is not None:
        check_positive("cutoff", cutoff)
        kept &= entries.data <= cutoff
    return sp.csr_array((entries.data[kept], (rows[kept], entries.indices[kept])), shape=entries.shape)
