"""Operations on CSR matrices that SciPy lacks, or does slowly."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..._threads import mapped
from ..tuning import ROW_SUM_TOLERANCE
from .blocks import link_spans, rows_of, stored
from .types import Array


def inverted(order: Array) -> Array:
    position = np.empty_like(order)
    position[order] = np.arange(len(order), dtype=order.dtype)
    return position


def permuted(matrix: sp.csr_array, order: Array) -> sp.csr_array:
    """``matrix[order][:, order]``, without the cost of indexing columns."""
    position, pointers = inverted(order.astype(matrix.indices.dtype, copy=False)), np.zeros_like(matrix.indptr)
    np.cumsum(np.diff(matrix.indptr)[order], out=pointers[1:])
    result = sp.csr_array((np.empty_like(matrix.data), np.empty_like(matrix.indices), pointers), shape=matrix.shape)

    def fill(span: slice) -> None:
        rows, at = matrix[order[span]], stored(result, span)
        result.data[at], result.indices[at] = rows.data, position.take(rows.indices)
        rows_of(result, span).sort_indices()

    mapped(fill, link_spans(matrix))
    return result


def with_data(matrix: sp.csr_array, data: Array) -> sp.csr_array:
    """A matrix that shares the links of ``matrix`` and has other values."""
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def by_row(matrix: sp.csr_array, values: Array) -> Array:
    """For every stored entry, the value that belongs to its row."""
    return np.repeat(values, np.diff(matrix.indptr))


def reduced_by_row(matrix: sp.csr_array, values: Array, operation: np.ufunc) -> Array:
    """The sum, least or greatest of ``values``, one for each stored entry, in each row; zero in an empty row."""
    found, linked = np.zeros(matrix.shape[0]), np.diff(matrix.indptr) > 0
    found[linked] = operation.reduceat(values, matrix.indptr[:-1][linked])
    return found


def row_sums(matrix: sp.csr_array) -> Array:
    """Unlike a product with ones, this does not follow the links through memory."""
    return reduced_by_row(matrix, matrix.data, np.add)


def same_links(first: sp.csr_array, second: sp.csr_array) -> bool:
    return np.array_equal(first.indptr, second.indptr) and np.array_equal(first.indices, second.indices)


def radius_bound(matrix: sp.csr_array, sums: Array | None = None) -> float:
    """No eigenvalue has a larger modulus. ``sums`` are those of the rows, if they are at hand."""
    magnitudes = matrix if matrix.data.min(initial=0) >= 0 else abs(matrix)
    sums = sums if sums is not None and magnitudes is matrix else row_sums(magnitudes)
    # The largest column sum is at least the mean row sum, so it is no tighter where those are all alike.
    alike = np.ptp(sums) <= ROW_SUM_TOLERANCE * sums.max()
    bound = float(sums.max() if alike else min(sums.max(), (np.ones(len(sums)) @ magnitudes).max()))
    return 1.0 if abs(bound - 1) <= ROW_SUM_TOLERANCE else bound
