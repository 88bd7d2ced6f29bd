"""The diagonal of a function of W: from its nearest polynomial, and from probes that colour the map."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..engine import Engine
from ..sparse.csr import multiplied, with_data
from ..sparse.structure import Structure
from ..sparse.types import Array, SpectralFunction
from ..traces.spectrum import Spectrum

COLOURS = 48
"""Each colour costs a probe, and all must fit in one 64-bit mask."""

COLOURING_REACH = 3
"""Units this many links apart get different colours, since most of a probe's noise comes from them."""

MOST_NEAR_UNITS = 64
"""With more units within reach, the colours would run out, so the reach is shortened."""

COLOURING_BATCHES = (128, 8, 1)
"""Batches in each round: many at first, so that few units clash, and fewer for those that did."""

# Probes that read off the diagonal of a matrix whose entries fade with distance on a graph.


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


# The diagonal of a function of W: its nearest polynomial has a known one, so only what that leaves is probed.


def nearest_polynomial(rule: Spectrum, function: SpectralFunction, degree: int) -> Array:
    """Coefficients, from the constant up, that fit ``function`` best on the eigenvalues."""
    norm, roots = rule.engine.norm, np.sqrt(np.abs(rule.weights))
    powers = (rule.nodes[:, None] / norm) ** np.arange(degree + 1) * roots[:, None]
    values = function(rule.nodes) * roots
    fitted = np.linalg.lstsq(np.vstack([powers.real, powers.imag]), np.concatenate([values.real, values.imag]))[0]
    return fitted / norm ** np.arange(degree + 1)


def polynomial_times(engine: Engine, coefficients: Array, values: Array) -> Array:
    structure = engine.structure
    matrix = with_data(structure.matrix, structure.matrix.data.astype(values.dtype, copy=False))
    ordered = values.take(structure.order, axis=0)
    total = float(coefficients[-1]) * ordered
    for each in coefficients[-2::-1]:
        total = multiplied(matrix, total)
        total += float(each) * ordered
    return structure.restore(total)
