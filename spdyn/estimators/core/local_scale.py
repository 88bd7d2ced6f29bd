"""How the size of residuals varies over the map, where nothing is known of its cause."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...linalg.sparse.types import Array
from ..tuning import SCALE_NEIGHBOURHOOD, SCALE_SMOOTHING_STEPS, UNEVEN_SCALE_CORRELATION, UNEVEN_SCALE_Z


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
