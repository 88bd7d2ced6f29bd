"""The triangular factor of a tall matrix given by its columns."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dgeqrf

from ..._threads import mapped
from .csr import spans
from .types import Array

QR_BLOCK_ENTRIES = 8_000
"""A tall QR factorises 64 kB at a time, which stays in the nearest caches."""

QR_SAMPLED_ROWS = 10_007
"""The QR of so many rows whitens a tall matrix well enough for Cholesky to finish the job."""

WORST_CONDITION = 1e5
"""Beyond this condition number of the sample, whitening loses digits, and Householder takes over."""

WORST_WHITENED_CONDITION = 100
"""Beyond this condition number after whitening, the sample missed something, such as a rare dummy."""


def tall_r(columns: Sequence[Array]) -> Array:
    """Square R with R'R = X'X. Each array is one column of X, read in C order.

    Unlike X'X, R keeps its accuracy under large offsets and units of measure.
    """
    flat = [column.ravel() for column in columns]
    quick = _preconditioned(flat) if len(flat[0]) > 8 * QR_SAMPLED_ROWS else None
    return _householder(flat) if quick is None else quick


def _preconditioned(flat: Sequence[Array]) -> Array | None:
    """R of some rows makes the columns nearly orthonormal, and then their cross-product loses nothing.

    None where they are close to collinear, or those rows are not typical, as with a rare dummy.
    """
    rows = np.sort(np.random.default_rng(0).integers(len(flat[0]), size=QR_SAMPLED_ROWS))
    rough = _householder([column[rows] for column in flat])
    norms = np.linalg.norm(rough, axis=0)
    if not (np.isfinite(norms).all() and norms.all() and np.linalg.cond(rough / norms) < WORST_CONDITION):
        return None
    whiten = (np.linalg.inv(rough / norms) / norms[:, None]).T

    def share(span: slice) -> Array:
        block = whiten @ np.array([column[span] for column in flat])
        return block @ block.T

    products = np.sum(mapped(share, spans(len(flat[0]), 4 * len(flat))), axis=0)
    if not (np.isfinite(products).all() and np.linalg.cond(products) < WORST_WHITENED_CONDITION):
        return None
    return np.linalg.cholesky(products).T @ rough


def _householder(flat: Sequence[Array]) -> Array:
    """On blocks of rows that stay in cache."""
    width = len(flat)
    length = len(flat[0])
    rows = min(length, max(QR_BLOCK_ENTRIES // width, 8 * width))
    block = np.zeros((width + rows, width), order="F")
    for start in range(0, length, rows):
        count = min(rows, length - start)
        block[width + count :] = 0
        for index, column in enumerate(flat):
            block[width : width + count, index] = column[start : start + count]
        # The top of the block stays triangular: the reflectors are zero there.
        block = dgeqrf(block, overwrite_a=True)[0]
    return np.triu(block[:width])
