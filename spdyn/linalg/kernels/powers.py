"""Exact traces of low powers of a sparse matrix."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..._threads import mapped
from ..sparse.csr import row_sums, rows_of, stored, with_data
from ..sparse.types import Array

CHUNK_PRODUCTS = 1_500_000
"""Rows of a power of W are formed this many products at a time, so that the power is never held whole."""

HIGHEST_DEGREE = 8
"""Higher powers fill in faster than they reduce the error of the probes."""

POWER_SAMPLED_ROWS = 64
"""So many rows foretell the cost of a high power."""

POWER_SAMPLED_LINKS = 100_000
"""So many links foretell the cost of the square."""

MOST_SAMPLED_PRODUCTS = 2_000_000
"""Foretelling stops here, where it would itself be dear."""


def power_costs(matrix: sp.csr_array) -> dict[int, float]:
    """Estimated multiplications behind ``power_traces`` for each even degree within reach."""
    n = matrix.shape[0]
    degrees = np.diff(matrix.indptr)
    stride = matrix.nnz // POWER_SAMPLED_LINKS + 1
    sampled_products = float(degrees.take(matrix.indices[::stride]).sum(dtype=np.int64))
    costs = {2: 0.0, 4: sampled_products * stride}
    # Each higher power costs more by as much as the reach of a few rows grows.
    links = with_data(matrix, np.ones(matrix.nnz, dtype=bool))
    reach = links[np.linspace(0, n - 1, POWER_SAMPLED_ROWS).astype(int)]
    first = products = max(degrees[reach.indices].sum(), 1)
    for degree in range(6, HIGHEST_DEGREE + 1, 2):
        if products > MOST_SAMPLED_PRODUCTS:
            break
        reach = reach @ links
        products = degrees[reach.indices].sum()
        costs[degree] = costs[degree - 2] + costs[4] * products / first
    return costs


def _window(matrices: Sequence[sp.csr_array], rows: slice, steps: int) -> slice:
    """A range that holds every unit within ``steps`` links of ``rows``."""
    for _ in range(steps):
        reached = [matrix.indices[stored(matrix, rows)] for matrix in matrices]
        first = min(units.min(initial=rows.start) for units in reached)
        last = max(units.max(initial=rows.stop - 1) for units in reached)
        rows = slice(first, last + 1)
    return rows


def _inner(first: sp.csr_array, second: sp.csr_array) -> float:
    return float(first.data @ first.data if first is second else first.multiply(second).data.sum())


Window = tuple[slice, slice, list[sp.csr_array]]
"""Some rows, the same rows within the matrices that follow, and those: W and W' cut down to what the rows reach."""


def row_windows(matrix: sp.csr_array, degree: int, symmetric: bool, cost: float) -> list[Callable[[], Window]]:
    """Blocks of rows from which rows of W^(degree/2) can be formed; each is cut when it is called."""
    n = matrix.shape[0]
    matrices = [matrix] if symmetric else [matrix, matrix.T.tocsr()]

    def cut(rows: slice) -> Window:
        # SciPy's products clear work arrays as wide as the matrix, which for all of W would cost the most.
        window = _window(matrices, rows, degree // 2)
        if 2 * (window.stop - window.start) > n:
            return rows, rows, matrices
        own = slice(rows.start - window.start, rows.stop - window.start)
        return rows, own, [whole[window, window] for whole in matrices]

    chunks = min(n, int(cost // CHUNK_PRODUCTS) + 1)
    boundaries = np.linspace(0, n, chunks + 1).astype(int)
    return [partial(cut, slice(start, stop)) for start, stop in itertools.pairwise(boundaries)]


def _row_products(first: sp.csr_array, second: sp.csr_array) -> Array:
    return row_sums(with_data(first, first.data**2) if first is second else first.multiply(second))


def _half_powers(window: Window, degree: int, symmetric: bool) -> Iterator[tuple[sp.csr_array, sp.csr_array]]:
    """For k = 2, …, ``degree``, two matrices whose rows' inner products are the diagonal of Wᵏ."""
    _, rows, local = window
    left = rows_of(local[0], rows)
    right = left if symmetric else rows_of(local[1], rows)
    yield left, right
    for _ in range(degree // 2 - 1):
        left = left @ local[0]
        yield left, right
        right = left if symmetric else right @ local[1]
        yield left, right


def power_traces(matrix: sp.csr_array, degree: int, symmetric: bool, cost: float) -> Array:
    """tr W⁰, …, tr W^degree for an even degree, from rows of W^(degree/2) formed a few at a time."""
    shares = mapped(
        lambda cut: list(itertools.starmap(_inner, _half_powers(cut(), degree, symmetric))),
        row_windows(matrix, degree, symmetric, cost),
    )
    return np.concatenate([[matrix.shape[0], matrix.trace()], np.sum(shares, axis=0)])


def power_diagonals(matrix: sp.csr_array, degree: int, symmetric: bool, cost: float) -> Array:
    """As :func:`power_traces`, with a row for each power that holds its diagonal."""
    parts = mapped(
        lambda cut: list(itertools.starmap(_row_products, _half_powers(cut(), degree, symmetric))),
        row_windows(matrix, degree, symmetric, cost),
    )
    return np.vstack([np.ones(matrix.shape[0]), matrix.diagonal(), np.hstack(parts)])
