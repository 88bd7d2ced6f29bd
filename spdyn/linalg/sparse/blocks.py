"""Work on a large sparse matrix a few rows at a time.

The temporaries of a block stay in cache, so a chain of array operations costs one pass over memory, and blocks run on
separate threads.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._threads import mapped
from ..tuning import CACHE_BLOCK_ENTRIES, THREADED_PRODUCT_ENTRIES
from .types import Array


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
    block, at = sp.csr_array((span.stop - span.start, matrix.shape[1]), dtype=matrix.dtype), stored(matrix, span)
    block.data, block.indices = matrix.data[at], matrix.indices[at]
    block.indptr = matrix.indptr[span.start : span.stop + 1] - matrix.indptr[span.start]
    return block


def multiplied(matrix: Any, values: Array) -> Array:
    """``matrix @ values`` for any operator, on threads where it is large and stored by rows."""
    if not isinstance(matrix, sp.csr_array) or values.size < THREADED_PRODUCT_ENTRIES:
        return matrix @ values
    dtype = np.result_type(matrix.dtype, values.dtype)
    values, result = np.ascontiguousarray(values, dtype), np.empty((matrix.shape[0], *values.shape[1:]), dtype)

    def fill(span: slice) -> None:
        result[span] = rows_of(matrix, span) @ values

    mapped(fill, spans(len(result), values.size / len(values)))
    return result


def each_multiplied(matrix: Any, columns: Sequence[Array]) -> list[Array]:
    """``matrix`` times each of these n × T arrays. Many at once cost little more than one."""
    if len(columns) == 1:
        return [multiplied(matrix, columns[0])]
    stacked = np.empty((len(columns[0]), sum(each.shape[1] for each in columns)))
    blocks = spans(len(stacked), 4 * stacked.shape[1])
    mapped(lambda span: np.concatenate([each[span] for each in columns], axis=1, out=stacked[span]), blocks)
    stacked = multiplied(matrix, stacked)
    return mapped(np.ascontiguousarray, np.hsplit(stacked, len(columns)), len(blocks) > 1)
