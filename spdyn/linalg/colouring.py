"""Probes that read off the diagonal of a matrix whose entries fade with distance on a graph."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .structure import permuted
from .types import Array

_MOST_COLOURS = 96
_REACH = 3


def colours(links: sp.csr_array, rng: np.random.Generator) -> Array:
    """Colours such that units within three links of each other differ, as far as the limit on colours allows."""
    n = links.shape[0]
    near = sp.csr_array(abs(links) + abs(links.T) + sp.eye_array(n), dtype=np.float32)
    order = reverse_cuthill_mckee(near, symmetric_mode=True)
    near = permuted(near, order)
    priority = rng.permutation(n).astype(np.int32) + 1

    def largest_nearby(values: Array) -> Array:
        for _ in range(_REACH):
            values = np.maximum.reduceat(values[near.indices], near.indptr[:-1])
        return values

    chosen, colour = np.full(n, -1), 0
    while colour < _MOST_COLOURS and (chosen < 0).any():
        free = chosen < 0
        # Luby's rounds: a unit joins when it outranks every free unit nearby. Two fill most of a colour.
        for _ in range(2):
            reached = (joining := free & (largest_nearby(priority * free) == priority)).astype(np.float32)
            chosen[joining] = colour
            for _ in range(_REACH):
                reached = near @ reached
            free &= reached == 0
        colour += 1
    return np.where(chosen < 0, rng.integers(colour, size=n), chosen)[np.argsort(order)]
