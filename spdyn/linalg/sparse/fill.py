"""Whether a graph's sparse factor would be nearly dense, told without factorising."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from ..tuning import FEWEST_HUB_LINKS, FILL_SAMPLED_LINKS, HUB_TO_MEDIAN
from .blocks import spans
from .csr import with_data
from .types import Array


def _small_separator(n: int) -> float:
    """A few times as many units as it takes to cut a map in two."""
    return max(2_000, 8 * np.sqrt(n))


def is_wide(ordered: sp.csr_array) -> bool:
    """Whether the fronts of a breadth-first search, in whose order the units are, are far longer than a map's."""
    linked = np.diff(ordered.indptr) > 0
    reach = np.abs(np.flatnonzero(linked) - ordered.indices[ordered.indptr[:-1][linked]])
    return bool(linked.any() and np.median(reach) > _small_separator(ordered.shape[0]))


def is_map_with_shortcuts(weights: sp.csr_array) -> bool:
    """Whether taking away a few hubs and long links leaves a map or a forest.

    They shorten every path, so the fronts are wide; but an ordering puts them last, where they add little fill.
    """
    pattern = with_data(weights, np.ones(weights.nnz, dtype=np.float32))
    links = sp.csr_array(pattern + pattern.T)
    degrees = np.diff(links.indptr)
    ordinary = np.flatnonzero(degrees <= max(FEWEST_HUB_LINKS, HUB_TO_MEDIAN * np.median(degrees[degrees > 0])))
    allowed = _small_separator(len(degrees)) - (len(degrees) - len(ordinary))
    links = sp.csr_array(links[ordinary][:, ordinary])
    links.data[:] = 1
    first, second = sp.triu(links, 1).nonzero()
    cycles = len(first) - len(ordinary) + csgraph.connected_components(links, directed=False)[0]
    if cycles <= allowed:
        return True
    sample = slice(None, None, max(1, len(first) // FILL_SAMPLED_LINKS))
    if allowed < 0 or _shortcuts(links, first[sample], second[sample]).mean() * len(first) > 2 * allowed:
        return False
    local = ~_shortcuts(links, first, second)
    if len(first) - local.sum() > allowed:
        return False
    rest = sp.csr_array((np.ones(local.sum(), dtype=np.float32), (first[local], second[local])), links.shape)
    rest = sp.csr_array(rest + rest.T)
    order = csgraph.reverse_cuthill_mckee(rest, symmetric_mode=True)[::-1]
    return not is_wide(sp.csr_array(rest[order][:, order]).sorted_indices())


def _shortcuts(links: sp.csr_array, first: Array, second: Array) -> Array:
    """Which of these links are on no triangle and no square, as those between neighbours on a map are."""
    degrees, found = np.diff(links.indptr), np.zeros(len(first), dtype=bool)
    for span in spans(len(first), links.nnz / links.shape[0]):
        here, there = links[first[span]], links[second[span]]
        bare = np.flatnonzero(here.multiply(there).sum(axis=1) == 0)
        walks = (here[bare] @ links).multiply(there[bare]).sum(axis=1)
        # So many walks of three steps use the link itself.
        found[span.start + bare] = walks == degrees[first[span][bare]] + degrees[second[span][bare]] - 1
    return found
