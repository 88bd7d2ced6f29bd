"""The diagonal of a function of W: from its nearest polynomial, and from probes that colour the map."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..engine import Engine
from ..sparse.csr import by_row, multiplied, with_data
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

    One probe for each colour reads off the diagonal of a matrix whose entries fade with distance. A random batch at a
    time takes colours that no nearby unit has. Units of one batch that then clash try again.
    """
    structure = Structure(links)
    near = _near(structure.matrix)
    # Each colour is one bit, so that those of many units can be joined.
    palette = np.uint64(1) << np.arange(COLOURS, dtype=np.uint64)
    bits = np.zeros(structure.n, dtype=np.uint64)
    waiting = rng.permutation(structure.n)
    for batches in COLOURING_BATCHES:
        if not len(waiting):
            break
        clashing = []
        for batch in np.array_split(waiting, min(batches, len(waiting))):
            rows = near[batch]
            starts = rows.indptr[:-1]
            bits[batch] = 0
            taken = np.bitwise_or.reduceat(bits.take(rows.indices), starts)
            free = (taken[:, None] & palette) == 0
            bits[batch] = palette[(free + rng.random(free.shape, np.float32)).argmax(axis=1)]
            same = bits.take(rows.indices) == by_row(rows, bits[batch])
            # Every unit is near to itself.
            clashing.append(batch[np.add.reduceat(same, starts, dtype=int) > 1])
        waiting = np.concatenate(clashing)
    return structure.restore(np.bitwise_count(bits - np.uint64(1)).astype(int))


def nearest_polynomial(spectrum: Spectrum, function: SpectralFunction, degree: int) -> Array:
    """Coefficients, from the constant up, that fit ``function`` best on the eigenvalues.

    A polynomial in W has a known diagonal, so only what it leaves needs probing.
    """
    norm = spectrum.engine.norm
    powers = np.arange(degree + 1)
    root_weights = np.sqrt(np.abs(spectrum.weights))
    basis = (spectrum.nodes[:, None] / norm) ** powers * root_weights[:, None]
    values = function(spectrum.nodes) * root_weights
    scaled = np.linalg.lstsq(np.vstack([basis.real, basis.imag]), np.concatenate([values.real, values.imag]))[0]
    return scaled / norm**powers


def polynomial_times(engine: Engine, coefficients: Array, values: Array) -> Array:
    """That polynomial in W times ``values``, by Horner's rule."""
    structure = engine.structure
    matrix = with_data(structure.matrix, structure.matrix.data.astype(values.dtype, copy=False))
    ordered = values.take(structure.order, axis=0)
    total = float(coefficients[-1]) * ordered
    for coefficient in coefficients[-2::-1]:
        total = multiplied(matrix, total)
        total += float(coefficient) * ordered
    return structure.restore(total)
