"""Probes that read off the diagonal of a matrix whose entries fade with distance on a graph."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..sparse.structure import Structure
from ..sparse.types import Array
from ..tuning import COLOURING_BATCHES, COLOURING_REACH, COLOURS, MOST_NEAR_UNITS


def _near(links: sp.csr_array) -> sp.csr_array:
    """The units within three links of each, or within fewer where there are too many."""
    n = links.shape[0]
    near = step = sp.csr_array(abs(links) + abs(links.T) + sp.eye_array(n), dtype=bool)
    for reach in range(2, COLOURING_REACH + 1):
        # On a map, their number grows as the square of the reach.
        if near.nnz / n * (reach / (reach - 1)) ** 2 > MOST_NEAR_UNITS:
            break
        near = near @ step
    return near


def colours(links: sp.csr_array, rng: np.random.Generator) -> Array:
    """Colours such that nearby units differ, as far as the limit on colours allows.

    A random batch at a time takes colours that no nearby unit has. Units of one batch that then clash try again.
    """
    structure = Structure(links)
    near, bits = _near(structure.matrix), np.zeros(structure.n, dtype=np.uint64)
    palette, waiting = np.uint64(1) << np.arange(COLOURS, dtype=np.uint64), rng.permutation(structure.n)
    for batches in COLOURING_BATCHES:
        clashing = []
        for batch in np.array_split(waiting, min(batches, len(waiting))) if len(waiting) else ():
            rows, bits[batch] = near[batch], 0
            free = (np.bitwise_or.reduceat(bits.take(rows.indices), rows.indptr[:-1])[:, None] & palette) == 0
            bits[batch] = palette[(free + rng.random(free.shape, np.float32)).argmax(axis=1)]
            same = bits.take(rows.indices) == np.repeat(bits[batch], np.diff(rows.indptr))
            clashing.append(batch[np.add.reduceat(same, rows.indptr[:-1], dtype=int) > 1])
        waiting = np.concatenate([waiting[:0], *clashing])
    return structure.restore(np.bitwise_count(bits - np.uint64(1)).astype(int))
