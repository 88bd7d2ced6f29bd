"""P-values of local Moran statistics by conditional permutation, and the local scale that makes residuals alike."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..._threads import mapped
from ...linalg.sparse.types import Array

SETTLED_EXCEEDANCES = 10
"""A p-value that rests on this many draws beyond the observed value is known to about 30%, and gets no more."""

MOST_PERMUTED_VALUES = 100_000_000
"""Bounds the refinement to seconds. With up to 8 neighbours it allows p-values down to 2e-7."""

UNEVEN_SCALE_Z = 2.33
"""Residuals are scaled by their local size where sizes cluster at the 1% level."""

UNEVEN_SCALE_CORRELATION = 0.01
"""To be scaled, neighbours' sizes must also correlate by this much, as when the scale varies by about a tenth."""

SCALE_SMOOTHING_STEPS = 4
"""Averages over about 30 units on a planar map. With 2 the scale's noise makes false discoveries; 8 loses power."""

SCALE_NEIGHBOURHOOD = 20
"""A local scale that rests on fewer residuals is drawn towards the scale of the whole map."""

_BATCH_VALUES = 1_000_000
"""Shuffles are made so many values at a time, which bounds their memory."""

_BLOCK_ENTRIES = 250_000
"""Permuted lags are compared in blocks that stay in the cache."""

_TIE = 1e-5
"""Lags that are this close count as equal, since they are summed in single precision."""


def local_scale(links: sp.csr_array, residuals: Array) -> Array:
    """For each unit, the size of the residuals around it over the usual size; all one unless sizes clearly cluster.

    ``links`` has no diagonal, and ``residuals`` is n × T with mean zero in each period. A size is measured by how far
    a unit lies from its neighbours' mean, so that a patch of high residuals is not mistaken for a patch of noisy ones.
    """
    sums = abs(links).sum(axis=1)
    mean = sp.csr_array(sp.diags_array(1 / np.where(sums > 0, sums, 1)) @ abs(links))
    if not _sizes_cluster(mean, residuals):
        return np.ones(len(residuals))
    noise = mean.power(2).sum(axis=1)
    neighbours = np.divide(1, noise, out=np.zeros(len(noise)), where=noise > 0)
    sizes = np.abs(residuals - mean @ residuals).mean(axis=1) / np.sqrt(1 + noise)
    smooth = np.column_stack([sizes / sizes.mean(), neighbours])
    for _ in range(SCALE_SMOOTHING_STEPS):
        smooth = (smooth + neighbours[:, None] * (mean @ smooth)) / (1 + neighbours[:, None])
    # Where few units are within reach, as on a chain or a small island, their sizes say little.
    component = connected_components(mean, directed=False)[1]
    reach = np.minimum(smooth[:, 1] * (smooth[:, 1] + 1), np.bincount(component)[component] - 1)
    trust = np.minimum(reach * residuals.shape[1] / SCALE_NEIGHBOURHOOD, 1)
    # The floor serves a region whose residuals are all the same.
    return np.maximum(trust * smooth[:, 0] + 1 - trust, 1e-3)


def _sizes_cluster(mean: sp.csr_array, residuals: Array) -> bool:
    """Moran's test on the ranks of the sizes, once the residuals' own spatial correlation is filtered out."""
    from scipy.stats import rankdata

    lagged = mean @ residuals
    twice = mean @ lagged
    # The b at which e − bMe is uncorrelated with its own lag.
    quadratic = [
        np.vdot(lagged, twice),
        -np.vdot(lagged, lagged) - np.vdot(residuals, twice),
        np.vdot(residuals, lagged),
    ]
    roots = np.roots(quadratic).real
    ranks = rankdata(np.abs(residuals - min(roots, key=abs, default=0.0) * lagged), axis=0)
    ranks -= ranks.mean(axis=0)
    if not ranks.any():
        return False
    correlation = np.vdot(ranks, mean @ ranks) / np.vdot(ranks, ranks)
    spread = np.sqrt(2 * (mean.data @ mean.data) / residuals.shape[1]) / len(residuals)
    return bool(correlation > max(UNEVEN_SCALE_Z * spread, UNEVEN_SCALE_CORRELATION))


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
    degrees = np.diff(links.indptr)
    rows = np.zeros((links.shape[0], width), dtype=np.float32)
    rows[np.arange(width) < degrees[:, None]] = links.data
    return -np.sort(-rows, axis=1)


def _exceedances(weights: Array, observed: Array, units: Array, values: Array, drawn: Array) -> Array:
    """For each of ``units``, how many rows of ``drawn`` give a lag of at least ``observed``.

    All units share the rows. Where a unit meets itself in one, the row's last column stands in for it.
    """
    sample = values[drawn[:, :-1]]
    spare = values[drawn[:, -1]]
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
        lags = weights[start : start + step] @ sample.T
        own = slice(*np.searchsorted(rows, [start, start + step]))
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
    n = len(values)
    degrees = np.diff(links.indptr)
    lagged = links @ values
    side = np.where(lagged >= -values * links.sum(axis=1) / (n - 1), 1, -1).astype(np.float32)
    observed = (side * lagged - _TIE * abs(links).sum(axis=1)).astype(np.float32)
    # Units with about as many neighbours share their draws.
    widths = np.minimum(2 ** np.ceil(np.log2(np.maximum(degrees, 8))).astype(int), min(degrees.max(), n - 1))
    order = np.argsort(values, kind="stable").astype(np.int32)
    single = values.astype(np.float32)

    exceeded = np.zeros(n)
    draws = np.zeros(n)
    going = np.flatnonzero(degrees)
    done = 0
    wanted = float(permutations)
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
        affordable = MOST_PERMUTED_VALUES / max(np.unique(widths[going]).sum(), 1)
        wanted = min(10 * (done + 1) - 1, enough, affordable)
    pvalues = np.minimum(2 * (exceeded + 1) / (draws + 1), 1)
    return np.where(degrees > 0, pvalues, np.nan)
