"""What the links of W reveal: a cache-friendly order, components, hidden symmetry, and how dense a factor would be."""

from __future__ import annotations

import copy
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from ..._threads import mapped
from ..tuning import CACHE_BLOCK_ENTRIES, EXACT_LIMIT, ROW_SUM_TOLERANCE
from .csr import (
    by_row,
    inverted,
    link_spans,
    permuted,
    radius_bound,
    row_sums,
    rows_of,
    same_links,
    spans,
    stored,
    with_data,
)
from .types import Array

FEWEST_HUB_LINKS = 50
"""A unit with no more links is ordinary, and counts in judging whether W is a map."""

HUB_TO_MEDIAN = 8
"""A unit with no more than this many times the median number of links is no hub either."""

FILL_SAMPLED_LINKS = 2_000
"""Enough links to tell a map from a random graph, at a cost that does not grow with n."""

MOST_HUB_PRODUCTS = 20_000_000
"""Beyond this many products in W'W, hubs make the factor of S'S too dear."""

MOST_STRAGGLERS = 0.05
"""The share of units that one search may miss and still give an order that is good for the cache."""

ALIKE_ROWS = 512
"""So many neighbouring rows are sorted by length: a product's inner loop is then predicted, and stays in the cache."""

TRIANGLE_UNITS = 16
"""Triangles among so many units show most directed weights up at once, before the full check."""

SYMMETRY_TOLERANCE = 1e-11
"""The relative gap that rounding may leave between a scaled link and its reverse."""

LARGEST_LOG_SCALE = 200.0
"""The scale that makes W symmetric must not overflow when it is squared."""

WIDEST_SCALE_RANGE = 1e3
"""Solving through the symmetrising scale loses as many digits as its range has."""

# Whether a graph's sparse factor would be nearly dense, told without factorising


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
    most_links = max(FEWEST_HUB_LINKS, HUB_TO_MEDIAN * np.median(degrees[degrees > 0]))
    ordinary = np.flatnonzero(degrees <= most_links)
    hubs = len(degrees) - len(ordinary)
    allowed = _small_separator(len(degrees)) - hubs

    links = sp.csr_array(links[ordinary][:, ordinary])
    links.data[:] = 1
    first, second = sp.triu(links, 1).nonzero()
    components, _ = csgraph.connected_components(links, directed=False)
    cycles = len(first) - len(ordinary) + components
    if cycles <= allowed:
        return True
    if allowed < 0:
        return False

    # A sample shows a random graph up before all links are looked at.
    sample = slice(None, None, max(1, len(first) // FILL_SAMPLED_LINKS))
    if _shortcuts(links, first[sample], second[sample]).mean() * len(first) > 2 * allowed:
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
    degrees = np.diff(links.indptr)
    found = np.zeros(len(first), dtype=bool)
    for span in spans(len(first), links.nnz / links.shape[0]):
        here = links[first[span]]
        there = links[second[span]]
        bare = np.flatnonzero(here.multiply(there).sum(axis=1) == 0)
        walks = (here[bare] @ links).multiply(there[bare]).sum(axis=1)
        # So many walks of three steps use the link itself.
        found[span.start + bare] = walks == degrees[first[span][bare]] + degrees[second[span][bare]] - 1
    return found


# The working order and hidden symmetry


def first_search(weights: sp.csr_array) -> Array:
    """The units that links lead to from a well-linked one, nearest first."""
    return csgraph.breadth_first_order(weights, np.diff(weights.indptr[:1000]).argmax(), return_predecessors=False)


def _local_order(weights: sp.csr_array, reached: Array) -> Array:
    """An order in which neighbours are close together, so that products find them in cache."""
    n = weights.shape[0]
    if len(reached) < (1 - MOST_STRAGGLERS) * n:
        return csgraph.reverse_cuthill_mckee(abs(weights) + abs(weights.T), symmetric_mode=True)
    left = np.ones(n, dtype=bool)
    left[reached] = False
    return np.concatenate([reached, np.flatnonzero(left).astype(reached.dtype)])


def _group_by_length(order: Array, weights: sp.csr_array) -> None:
    """In place, within short runs. The first is left alone, since its triangles are looked at."""
    runs = order[ALIKE_ROWS : len(order) // ALIKE_ROWS * ALIKE_ROWS].reshape(-1, ALIKE_ROWS)
    lengths = np.diff(weights.indptr).astype(np.uint8).take(runs)
    runs[:] = np.take_along_axis(runs, lengths.argsort(axis=1, kind="stable"), axis=1)


def _averages_mutual_neighbours(matrix: sp.csr_array) -> bool:
    """Whether W is binary and symmetric before its rows are scaled to one, told without the cost of transposing it."""
    degrees = np.diff(matrix.indptr).astype(float)

    def equal(span: slice) -> bool:
        rows = rows_of(matrix, span)
        return bool(np.abs(by_row(rows, degrees[span]) * rows.data - 1).max(initial=0) <= SYMMETRY_TOLERANCE / 2)

    first, *rest = link_spans(matrix)
    if not (equal(first) and all(mapped(equal, rest))):
        return False
    # Whole numbers, so that a link without its reverse moves a sum by far more than rounding can.
    marks = np.random.default_rng(0).integers(1, 2**30, len(degrees)).astype(float)
    outward, inward = mapped(
        lambda make: make(), [lambda: degrees * (matrix @ marks), lambda: degrees * marks @ matrix]
    )
    return bool(np.abs(outward - inward).max() < 0.5)


def _over_both_ends(matrix: sp.csr_array, scale: Array) -> sp.csr_array:
    """1/(scaleᵢ·scaleⱼ) on each link."""
    inverse = 1 / scale
    data = np.empty(matrix.nnz)

    def fill(span: slice) -> None:
        rows = rows_of(matrix, span)
        np.multiply(by_row(rows, inverse[span]), inverse.take(rows.indices), out=data[stored(matrix, span)])

    mapped(fill, link_spans(matrix))
    return with_data(matrix, data)


def _gathered(values: Array, places: Array) -> Array:
    found = np.empty(len(places))
    mapped(lambda span: values.take(places[span], out=found[span], mode="clip"), spans(len(places)))
    return found


class Structure:
    """W in working order, with the facts about it that do not depend on any parameter.

    Attributes
    ----------
    order
        Working position → original row.
    matrix
        W in working order.
    symmetric, scale
        Where W is similar to a symmetric matrix, that matrix diag(scale) W diag(scale)⁻¹; else None.
    """

    _source: Array | None = None
    _in_order = False

    def __init__(self, weights: sp.csr_array, reached: Array | None = None) -> None:
        """``reached`` is the outcome of :func:`first_search`, if that is at hand."""
        self.n = weights.shape[0]
        reached = first_search(weights) if reached is None else reached
        self.order = _local_order(weights, reached)
        if self.n > EXACT_LIMIT:
            _group_by_length(self.order, weights)
        self.matrix = permuted(weights, self.order)
        self.scale: Array | None = None
        self.symmetric: sp.csr_array | None = None
        if self.matrix.nnz > CACHE_BLOCK_ENTRIES and _averages_mutual_neighbours(self.matrix):
            self.mutual = True
            self.scale = np.sqrt(np.maximum(np.diff(self.matrix.indptr), 1.0))
            self.symmetric = _over_both_ends(self.matrix, self.scale)
            self._know_standardised()
        else:
            transpose = self.matrix.T.tocsr()
            self.mutual = same_links(self.matrix, transpose)

        self.n_components = 1
        self.labels = np.zeros(self.n, dtype=np.int32)
        if len(reached) < self.n:
            self.n_components, self.labels = csgraph.connected_components(
                self.matrix, directed=True, connection="strong" if self.mutual else "weak"
            )

        if self.mutual and self.scale is None:
            self.scale = self._symmetrising_scale(transpose.data)
            if self.scale is not None:
                self.symmetric = self._geometric_means(transpose.data)

    def _know_standardised(self) -> None:
        """Saves the passes over all links that would find these out."""
        self.row_sums = (np.diff(self.matrix.indptr) > 0).astype(float)
        self.nonnegative = True
        self.radius_bound = 1.0

    def in_own_order(self) -> Structure:
        """That of ``matrix``, whose rows need no reordering."""
        other = copy.copy(self)
        other.order = other.position = np.arange(self.n, dtype=self.order.dtype)
        other._source = None
        other._in_order = True
        return other

    def _geometric_means(self, mirrored: Array) -> sp.csr_array:
        """±√(wᵢⱼwⱼᵢ) on each link. It takes over the storage of ``mirrored``, which holds each wⱼᵢ."""
        signed = not self.nonnegative

        def fill(span: slice) -> None:
            weights = self.matrix.data[span]
            means = mirrored[span]
            # Two roots, since the product of two tiny weights could underflow.
            if signed:
                np.copysign(np.sqrt(np.abs(weights)) * np.sqrt(np.abs(means)), weights, out=means)
            else:
                np.sqrt(means, out=means)
                means *= np.sqrt(weights)

        mapped(fill, spans(self.matrix.nnz, 4))
        return with_data(self.matrix, mirrored)

    @cached_property
    def position(self) -> Array:
        """Original row → working position."""
        return inverted(self.order)

    @cached_property
    def _mirror(self) -> Array:
        """For each stored entry of ``matrix``, where its transpose is stored."""
        return with_data(self.matrix, np.arange(self.matrix.nnz)).T.tocsr().data

    def reordered(self, values: sp.csr_array) -> sp.csr_array:
        """Other values on the same links, in working order."""
        if self._in_order:
            return values
        if self._source is None:
            self._source = permuted(with_data(values, np.arange(values.nnz)), self.order).data
        return with_data(self.matrix, _gathered(values.data, self._source))

    def reweighted(self, weights: sp.csr_array, log_sums: Array | None) -> Structure:
        """That of other row-standardised weights on these links, from symmetric ones with ``log_sums`` if given."""
        other = object.__new__(Structure)
        shared = ("n", "order", "mutual", "n_components", "labels", "strong_labels", "has_dense_factor", "fills_in")
        vars(other).update({name: getattr(self, name) for name in shared}, scale=None, symmetric=None)
        other.matrix = self.reordered(weights)
        other._know_standardised()
        if log_sums is not None and np.ptp(log_sums) < 2 * LARGEST_LOG_SCALE:
            other.scale = np.exp((log_sums - log_sums.mean()) / 2)[self.order]
            other.symmetric = other._geometric_means(_gathered(other.matrix.data, self._mirror))
        return other

    @property
    def working(self) -> sp.csr_array:
        """The most convenient matrix that has W's eigenvalues."""
        return self.matrix if self.symmetric is None else self.symmetric

    def restore(self, values: Array) -> Array:
        """Rows of ``values`` from working order back to the original."""
        return values.take(self.position, axis=0)

    @cached_property
    def evenly_scaled(self) -> bool:
        """Whether solving by way of the symmetric matrix loses no accuracy."""
        return self.scale is not None and bool(self.scale.max() <= WIDEST_SCALE_RANGE * self.scale.min())

    def solving_scale(self, transpose: bool) -> Array:
        """The diagonal that turns a solve with S or S' into one with the symmetrised S."""
        assert self.scale is not None
        return (1 / self.scale if transpose else self.scale)[:, None]

    def _symmetrising_scale(self, mirrored: Array) -> Array | None:
        """√d with dᵢwᵢⱼ = dⱼwⱼᵢ on every link, if there is such a d."""
        matrix = self.matrix

        def balanced(d: Array, span: slice) -> bool:
            rows = rows_of(matrix, span)
            forward = by_row(rows, d[span]) * rows.data
            backward = d.take(rows.indices) * mirrored[stored(matrix, span)]
            return bool((np.abs(forward - backward) <= SYMMETRY_TOLERANCE * np.abs(forward)).all())

        def balances(d: Array) -> bool:
            first, *rest = link_spans(matrix)
            return balanced(d, first) and all(mapped(partial(balanced, d), rest))

        degrees = np.maximum(np.diff(matrix.indptr), 1.0)
        if balances(degrees):
            return np.sqrt(degrees)
        if (np.sign(matrix.data) != np.sign(mirrored)).any() or _circulates(matrix, mirrored):
            return None
        log_d = self._walk_forest(np.log(np.abs(mirrored)) - np.log(np.abs(matrix.data)))
        if np.abs(log_d).max() > LARGEST_LOG_SCALE or not balances(np.exp(log_d)):
            return None
        return np.exp(log_d / 2)

    def _walk_forest(self, step: Array) -> Array:
        """Sum ``step``, given per link (child, parent), from each unit up a spanning tree to its root."""
        matrix = self.matrix
        roots = np.unique(self.labels, return_index=True)[1]
        _, parent, _ = csgraph.dijkstra(
            with_data(matrix, np.ones(matrix.nnz)), indices=roots, min_only=True, return_predecessors=True
        )
        parent[roots] = roots
        total = with_data(matrix, step * (matrix.indices == by_row(matrix, parent))).sum(axis=1)
        total[roots] = 0
        # Each round doubles how far up the tree a unit has summed.
        while (parent[parent] != parent).any():
            total = total + total[parent]
            parent = parent[parent]
        return total

    @cached_property
    def row_sums(self) -> Array:
        return row_sums(self.matrix)

    @cached_property
    def nonnegative(self) -> bool:
        return bool((self.matrix.data >= 0).all())

    @cached_property
    def stochastic_components(self) -> Array:
        """Per component, whether its rows all sum to one; each such component has an eigenvalue of one."""
        off = np.abs(self.row_sums - 1) > ROW_SUM_TOLERANCE
        return np.bincount(self.labels[off], minlength=self.n_components) == 0

    @cached_property
    def radius_bound(self) -> float:
        return radius_bound(self.matrix, self.row_sums)

    @cached_property
    def bound_is_eigenvalue(self) -> bool:
        """True if some component has every row sum at the bound, so that its ones are an eigenvector."""
        short = self.row_sums < self.radius_bound * (1 - ROW_SUM_TOLERANCE)
        return bool((np.bincount(self.labels[short], minlength=self.n_components) == 0).any())

    @cached_property
    def strong_labels(self) -> Array:
        """Strongly connected components: W is block triangular in them."""
        if self.mutual:
            return self.labels
        return csgraph.connected_components(self.matrix, directed=True, connection="strong")[1]

    @cached_property
    def has_dense_factor(self) -> bool:
        """True for graphs with no small separators, such as social networks."""
        return is_wide(self.matrix) and not is_map_with_shortcuts(self.matrix)

    @cached_property
    def fills_in(self) -> bool:
        """Whether exact work is dear: the factor is nearly dense, or that of S'S is, which directed weights need."""
        if self.has_dense_factor or self.symmetric is not None:
            return self.has_dense_factor
        # In S'S, all the neighbours of a hub are linked to each other.
        products = np.square(np.diff(self.matrix.indptr), dtype=float).sum()
        return bool(products > MOST_HUB_PRODUCTS) and is_wide(self.matrix)


def _circulates(matrix: sp.csr_array, mirrored: Array) -> bool:
    """Whether some triangle near the first unit weighs more one way round than the other, which no scale can mend."""
    size = min(matrix.shape[0], TRIANGLE_UNITS)
    there = rows_of(matrix, slice(0, size))
    ratios = with_data(there, np.log(np.abs(there.data)) - np.log(np.abs(mirrored[: there.nnz]))).tocoo()
    inside = ratios.col < size
    steps = np.full((size, size), np.nan)
    steps[ratios.row[inside], ratios.col[inside]] = ratios.data[inside]
    round_trips = steps[:, :, None] + steps + steps.T[:, None, :]
    return bool((np.abs(round_trips) > 1e-6).any())
