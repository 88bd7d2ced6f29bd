"""Operations on CSR matrices that SciPy lacks or does slowly, a few rows at a time where they are large.

The temporaries of a block stay in cache, so a chain of array operations costs one pass over memory, and blocks run on
separate threads.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._threads import mapped
from ..tuning import CACHE_BLOCK_ENTRIES, ROW_SUM_TOLERANCE
from .types import Array

THREADED_PRODUCT_ENTRIES = 2**19
"""A product with fewer entries is over before threads have started."""


def spans(length: int, width: float = 1) -> list[slice]:
    """Ranges of rows, for rows of about ``width`` entries."""
    step = max(1, int(CACHE_BLOCK_ENTRIES / max(width, 1)))
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def link_spans(matrix: sp.csr_array) -> list[slice]:
    return spans(matrix.shape[0], matrix.nnz / matrix.shape[0])


def stored(matrix: sp.csr_array, span: slice) -> slice:
    """Where the entries of these rows are."""
    return slice(matrix.indptr[span.start], matrix.indptr[span.stop])


def rows_of(matrix: sp.csr_array, span: slice) -> sp.csr_array:
    """A view: indexing, and the constructor too, would copy the entries."""
    entries = stored(matrix, span)
    block = sp.csr_array((span.stop - span.start, matrix.shape[1]), dtype=matrix.dtype)
    block.data = matrix.data[entries]
    block.indices = matrix.indices[entries]
    block.indptr = matrix.indptr[span.start : span.stop + 1] - matrix.indptr[span.start]
    return block


def multiplied(matrix: Any, values: Array) -> Array:
    """``matrix @ values`` for any operator, on threads where it is large and stored by rows."""
    if not isinstance(matrix, sp.csr_array) or values.size < THREADED_PRODUCT_ENTRIES:
        return matrix @ values
    dtype = np.result_type(matrix.dtype, values.dtype)
    values = np.ascontiguousarray(values, dtype)
    result = np.empty((matrix.shape[0], *values.shape[1:]), dtype)

    def fill(span: slice) -> None:
        result[span] = rows_of(matrix, span) @ values

    mapped(fill, spans(len(result), values.size / len(values)))
    return result


def each_multiplied(matrix: Any, columns: Sequence[Array]) -> list[Array]:
    """``matrix`` times each of these n × T arrays. Many at once cost little more than one."""
    if len(columns) == 1:
        return [multiplied(matrix, columns[0])]
    stacked = np.empty((len(columns[0]), sum(column.shape[1] for column in columns)))
    blocks = spans(len(stacked), 4 * stacked.shape[1])
    mapped(lambda span: np.concatenate([column[span] for column in columns], axis=1, out=stacked[span]), blocks)
    stacked = multiplied(matrix, stacked)
    return mapped(np.ascontiguousarray, np.hsplit(stacked, len(columns)), len(blocks) > 1)


def inverted(order: Array) -> Array:
    position = np.empty_like(order)
    position[order] = np.arange(len(order), dtype=order.dtype)
    return position


def permuted(matrix: sp.csr_array, order: Array) -> sp.csr_array:
    """``matrix[order][:, order]``, without the cost of indexing columns."""
    position = inverted(order.astype(matrix.indices.dtype, copy=False))
    pointers = np.zeros_like(matrix.indptr)
    np.cumsum(np.diff(matrix.indptr)[order], out=pointers[1:])
    result = sp.csr_array((np.empty_like(matrix.data), np.empty_like(matrix.indices), pointers), shape=matrix.shape)

    def fill(span: slice) -> None:
        rows = matrix[order[span]]
        entries = stored(result, span)
        result.data[entries] = rows.data
        result.indices[entries] = position.take(rows.indices)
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
    found = np.zeros(matrix.shape[0])
    linked = np.diff(matrix.indptr) > 0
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
    if sums is None or magnitudes is not matrix:
        sums = row_sums(magnitudes)
    bound = float(sums.max())
    # The largest column sum is at least the mean row sum, so it is no tighter where those are all alike.
    if np.ptp(sums) > ROW_SUM_TOLERANCE * bound:
        column_sums = np.ones(len(sums)) @ magnitudes
        bound = min(bound, float(column_sums.max()))
    return 1.0 if abs(bound - 1) <= ROW_SUM_TOLERANCE else bound
