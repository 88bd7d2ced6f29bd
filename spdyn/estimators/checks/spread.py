"""Tests of whether the size of the residuals goes with something else, which long tails do not fool.

The size is the distance from the median, capped. Unlike a square, it is bounded, so one outlier at a point of high
leverage proves nothing; unlike the distance from zero, it does not feel the error in β when the errors are skewed.
Variances are those under a permutation of the units, and of the periods within each.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import chdtrc, ndtr

from ...linalg.sparse.types import Array
from ..tuning import LARGEST_SPREAD, REDUNDANT


def size_measure(residuals: Array) -> Callable[[Array], Array]:
    """The size of a residual, with the centre and the scale of these."""
    centre = np.partition(residuals, len(residuals) // 2)[len(residuals) // 2]
    return partial(_size, centre=centre, cap=LARGEST_SPREAD * np.abs(residuals - centre).mean())


def _size(values: Array, centre: float, cap: float) -> Array:
    sizes = values - centre
    return np.minimum(np.abs(sizes, out=sizes), cap, out=sizes)


class Spread:
    """The ``sizes`` of the residuals in the cells that are ``used``. Candidates are shaped k × units × periods."""

    def __init__(self, sizes: Array, used: Array) -> None:
        self._used, self._cells, periods = used, np.count_nonzero(used), sizes.shape[1]
        self._sizes = self.centred(sizes[None])[0]
        squares, totals = self._sizes**2, self._sizes.sum(axis=1)
        whole, between = squares.sum() / self._cells, totals @ totals / self._cells
        self._own = (periods * whole - between) / (periods - 1) if periods > 1 else whole
        self._shared = (between - self._own) / periods
        self._third = np.vdot(squares, self._sizes) / self._cells

    def centred(self, candidates: Array) -> Array:
        means = candidates.reshape(len(candidates), -1) @ self._used.ravel() / self._cells
        return (candidates - means[:, None, None]) * self._used

    def each(self, candidates: Array, inflation: Array | float = 1.0) -> tuple[Array, Array]:
        """z and the two-sided p-value of each. ``inflation`` multiplies a variance that leaves some pairs out."""
        centred = self.centred(candidates)
        flat, totals = centred.reshape(len(centred), -1), centred.sum(axis=2)
        squares = flat**2
        variance = inflation * (self._own * squares.sum(axis=1) + self._shared * np.einsum("ki,ki->k", totals, totals))
        constant = squares.sum(axis=1) <= REDUNDANT**2 * np.einsum("kit,kit->k", candidates, candidates)
        error = np.where(constant | ~(variance > 0), np.inf, np.sqrt(np.abs(variance)))
        z = flat @ self._sizes.ravel() / error
        skewness = self._third * np.einsum("kc,kc->k", squares, flat) / error**3
        # A few cells may carry the whole sum. Its long tail is then that of a chi-square with the same skewness.
        df = 8 / np.maximum(skewness * np.sign(z), 1e-3) ** 2
        return z, np.minimum(2 * np.maximum(chdtrc(df, df + np.abs(z) * np.sqrt(2 * df)), ndtr(-np.abs(z))), 1)

    def joint(self, candidates: Array) -> tuple[float, int, Array]:
        """The chi-square statistic, its degrees of freedom, and the mix of the candidates that fits the sizes best."""
        centred = self.centred(candidates)
        flat, totals = centred.reshape(len(centred), -1), centred.sum(axis=2)
        variance = self._own * (flat @ flat.T) + self._shared * (totals @ totals.T)
        varies = np.einsum("kc,kc->k", flat, flat) > 1e-26 * np.einsum("kit,kit->k", candidates, candidates)
        scales = np.where(varies & (variance.diagonal() > 0), np.sqrt(np.abs(variance.diagonal())), np.inf)
        values, vectors = np.linalg.eigh(variance / np.outer(scales, scales))
        whiten = (vectors[:, values > REDUNDANT] / np.sqrt(values[values > REDUNDANT])).T / scales
        scores = whiten @ (flat @ self._sizes.ravel())
        return float(scores @ scores), len(scores), (scores @ whiten @ flat).reshape(self._sizes.shape)
