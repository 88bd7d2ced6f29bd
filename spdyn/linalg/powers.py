"""Exact traces of low powers of a sparse matrix."""

from __future__ import annotations

import itertools

import numpy as np
import scipy.sparse as sp

from .structure import with_data
from .threads import mapped
from .types import Array

HIGHEST_DEGREE = 8
_CHUNK_PRODUCTS = 3_000_000
_SAMPLED_ROWS = 64
_MOST_SAMPLED_PRODUCTS = 2_000_000


def power_costs(matrix: sp.csr_array) -> dict[int, float]:
    """Estimated multiplications behind ``power_traces`` for each even degree within reach."""
    n = matrix.shape[0]
    degrees = np.diff(matrix.indptr)
    costs = {2: 0.0, 4: float(degrees[matrix.indices].sum(dtype=np.int64))}
    links = with_data(matrix, np.ones(matrix.nnz, dtype=np.float32))
    reach = links[np.linspace(0, n - 1, _SAMPLED_ROWS).astype(int)]
    first = products = max(degrees[reach.indices].sum(), 1)
    for degree in range(6, HIGHEST_DEGREE + 1, 2):
        if products > _MOST_SAMPLED_PRODUCTS:
            break
        reach = reach @ links
        products = degrees[reach.indices].sum()
        costs[degree] = costs[degree - 2] + costs[4] * products / first
    return costs


def power_traces(matrix: sp.csr_array, degree: int, symmetric: bool, cost: float) -> Array:
    """tr W⁰, …, tr W^degree for an even degree, from rows of W^(degree/2) formed a few at a time."""
    n = matrix.shape[0]
    transpose = matrix if symmetric else matrix.T.tocsr()

    def inner(first: sp.csr_array, second: sp.csr_array) -> float:
        products = first.data**2 if first is second else first.multiply(second).data
        return float(products.sum())

    def share(rows: slice) -> list[float]:
        left = matrix[rows]
        right = left if symmetric else transpose[rows]
        traces = [inner(left, right)]
        for _ in range(degree // 2 - 1):
            left = left @ matrix
            traces.append(inner(left, right))
            right = left if symmetric else right @ transpose
            traces.append(inner(left, right))
        return traces

    edges = np.linspace(0, n, min(n, int(cost // _CHUNK_PRODUCTS) + 1) + 1).astype(int)
    shares = mapped(share, list(itertools.starmap(slice, itertools.pairwise(edges))))
    return np.concatenate([[n, matrix.trace()], np.sum(shares, axis=0)])
