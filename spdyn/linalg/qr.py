"""The triangular factor of a tall matrix given by its columns."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dgeqrf

from .types import Array

_BLOCK_ENTRIES = 8_000


def tall_r(columns: Sequence[Array]) -> Array:
    """Square R with R'R = X'X, by Householder steps on blocks of rows that stay in cache.

    Each array is one column of X, read in C order. Unlike X'X, R keeps its accuracy under large offsets
    and units of measure.
    """
    flat = [column.ravel() for column in columns]
    width, length = len(flat), len(flat[0])
    rows = min(length, max(_BLOCK_ENTRIES // width, 8 * width))
    block = np.zeros((width + rows, width), order="F")
    for start in range(0, length, rows):
        count = min(rows, length - start)
        block[width + count :] = 0
        for index, column in enumerate(flat):
            block[width : width + count, index] = column[start : start + count]
        # The top of the block stays triangular: the reflectors are zero there.
        block = dgeqrf(block, overwrite_a=True)[0]
    return np.triu(block[:width])
