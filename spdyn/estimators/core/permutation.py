"""P-values of spatial lags by conditional permutation, drawn more finely where they are small."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ..._threads import mapped
from ...linalg.sparse.types import Array
from ..tuning import MOST_PERMUTED_VALUES, SETTLED_EXCEEDANCES

_BATCH_VALUES = 1_000_000
_BLOCK_ENTRIES = 250_000
_TIE = 1e-5


def _samples(order: Array, width: int, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Batches of ``count`` rows in all, each of ``width`` different units. One shuffle of the map gives many rows."""
    per_shuffle = len(order) // width
    while count > 0:
        shuffles = min(max(_BATCH_VALUES // len(order), 1), -(-count // per_shuffle))
        shuffled = rng.permuted(np.tile(order, (shuffles, 1)), axis=1)
        rows = shuffled[:, : per_shuffle * width].reshape(-1, width)[:count]
        count -= len(rows)
        yield rows


def _padded(links: sp.csr_array, width: int) -> Array:
    """Each row's weights side by side, largest first so that the order of the units does not matter."""
    degrees, rows = np.diff(links.indptr), np.zeros((links.shape[0], width), dtype=np.float32)
    rows[np.arange(width) < degrees[:, None]] = links.data
    return -np.sort(-rows, axis=1)


def _exceedances(weights: Array, observed: Array, units: Array, values: Array, drawn: Array) -> Array:
    """For each of ``units``, how many rows of ``drawn`` give a lag of at least ``observed``.

    All units share the rows. Where a unit meets itself in one, the row's last column stands in for it.
    """
    sample, spare = values[drawn[:, :-1]], values[drawn[:, -1]]
    position = np.full(len(values), -1, dtype=np.int32)
    position[units] = np.arange(len(units))
    met = position[drawn[:, :-1]]
    draws, columns = np.nonzero(met >= 0)
    by_unit = np.argsort(met[draws, columns], kind="stable")
    draws, columns = draws[by_unit], columns[by_unit]
    rows = met[draws, columns]
    changes = weights[rows, columns] * (spare[draws] - sample[draws, columns])
    step = max(_BLOCK_ENTRIES // len(drawn), 16)

    def count(start: int) -> Array:
        lags, own = weights[start : start + step] @ sample.T, slice(*np.searchsorted(rows, [start, start + step]))
        lags[rows[own] - start, draws[own]] += changes[own]
        return (lags >= observed[start : start + step, None]).sum(axis=1, dtype=np.int32)

    return np.concatenate(mapped(count, range(0, len(units), step), len(units) > 8 * step))


def permutation_pvalues(
    links: sp.csr_array, values: Array, permutations: int, level: float, rng: np.random.Generator
) -> Array:
    """Two-sided, for each unit's lag when the other units' ``values`` are permuted. NaN without neighbours.

    ``links`` has no diagonal, and ``values`` have mean zero and variance one. Every unit gets ``permutations`` draws.
    Those that few draws exceed get ten times as many, again and again (after Besag and Clifford 1991), until their
    p-values are either settled or small enough for a false discovery rate of ``level``. The more units go on, the
    sooner that is so, which keeps the work of each round in proportion to n.
    """
    n, degrees = len(values), np.diff(links.indptr)
    lagged = links @ values
    side = np.where(lagged >= -values * links.sum(axis=1) / (n - 1), 1, -1).astype(np.float32)
    observed = (side * lagged - _TIE * abs(links).sum(axis=1)).astype(np.float32)
    # Units with about as many neighbours share their draws.
    widths = np.minimum(2 ** np.ceil(np.log2(np.maximum(degrees, 8))).astype(int), min(degrees.max(), n - 1))
    order, single = np.argsort(values, kind="stable").astype(np.int32), values.astype(np.float32)
    exceeded, draws = np.zeros(n), np.zeros(n)
    going, done, wanted = np.flatnonzero(degrees), 0, float(permutations)
    while len(going) and wanted >= done + 1:
        for width in np.unique(widths[going]):
            units = going[widths[going] == width]
            weights = _padded(links[units], width) * side[units, None]
            for drawn in _samples(order, width + 1, int(wanted) - done, rng):
                exceeded[units] += _exceedances(weights, observed[units], units, single, drawn)
        draws[going] = done = int(wanted)
        going = going[exceeded[going] < SETTLED_EXCEEDANCES]
        going = going[widths[going] * done < MOST_PERMUTED_VALUES]
        enough = 2 * SETTLED_EXCEEDANCES * n / (level * max(len(going), 1))
        wanted = min(10 * (done + 1) - 1, enough, MOST_PERMUTED_VALUES / max(np.unique(widths[going]).sum(), 1))
    return np.where(degrees > 0, np.minimum(2 * (exceeded + 1) / (draws + 1), 1), np.nan)
