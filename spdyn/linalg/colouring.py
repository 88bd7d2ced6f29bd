"""Probes that read off the diagonal of a matrix whose entries fade with distance on a graph."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from .types import Array

_MOST_COLOURS = 96


def colours(links: sp.csr_array, rng: np.random.Generator) -> Array:
    """Colours such that units within two links of each other differ, as far as the limit on colours allows."""
    n = links.shape[0]
    near = sp.csr_array(abs(links) + abs(links.T) + sp.eye_array(n))
    priority = rng.permutation(n).astype(np.int32) + 1

    def largest_nearby(values: Array) -> Array:
        for _ in range(2):
            values = np.maximum.reduceat(values[near.indices], near.indptr[:-1])
        return values

    pattern = sp.csr_array((np.ones(near.nnz, dtype=np.float32), near.indices, near.indptr))
    chosen, colour = np.full(n, -1), 0
    while colour < _MOST_COLOURS and (chosen < 0).mean() > 0.002:
        free = chosen < 0
        # Luby's rounds: a unit joins when it outranks every free unit nearby. Two fill most of a colour.
        for _ in range(2):
            joining = free & (largest_nearby(priority * free) == priority)
            chosen[joining] = colour
            free &= pattern @ (pattern @ joining.astype(np.float32)) == 0
        colour += 1
    return np.where(chosen < 0, rng.integers(colour, size=n), chosen)
