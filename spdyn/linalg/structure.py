"""What the links of W reveal: a cache-friendly order, components, and hidden symmetry."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .types import Array

ROW_SUM_TOLERANCE = 1e-10
_SYMMETRY_TOLERANCE = 1e-11
_LARGEST_LOG_SCALE = 200.0


def permuted(matrix: sp.csr_array, order: Array) -> sp.csr_array:
    """``matrix[order][:, order]``, without the cost of indexing columns."""
    position = np.empty(len(order), dtype=matrix.indices.dtype)
    position[order] = np.arange(len(order))
    rows = matrix[order]
    result = sp.csr_array((rows.data, position[rows.indices], rows.indptr), shape=matrix.shape)
    result.sort_indices()
    return result


def with_data(matrix: sp.csr_array, data: Array) -> sp.csr_array:
    """A matrix that shares the links of ``matrix`` and has other values."""
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def by_row(matrix: sp.csr_array, values: Array) -> Array:
    """For every stored entry, the value that belongs to its row."""
    return np.repeat(values, np.diff(matrix.indptr))


def same_links(first: sp.csr_array, second: sp.csr_array) -> bool:
    return np.array_equal(first.indptr, second.indptr) and np.array_equal(first.indices, second.indices)


def radius_bound(matrix: sp.csr_array) -> float:
    """No eigenvalue has a larger modulus."""
    magnitudes, ones = matrix if (matrix.data >= 0).all() else abs(matrix), np.ones(matrix.shape[0])
    bound = float(min((magnitudes @ ones).max(), (ones @ magnitudes).max()))
    return 1.0 if abs(bound - 1) <= ROW_SUM_TOLERANCE else bound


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

    def __init__(self, weights: sp.csr_array) -> None:
        self.n = weights.shape[0]
        # Following out-links alone gives a valid order for a directed graph too, and saves a transpose.
        self.order = csgraph.reverse_cuthill_mckee(weights, symmetric_mode=True)
        self.matrix = permuted(weights, self.order)
        transpose = self.matrix.T.tocsr()
        self.mutual = same_links(self.matrix, transpose)
        if not self.mutual:
            self.order = self.order[csgraph.reverse_cuthill_mckee(abs(self.matrix) + abs(transpose), True)]
            self.matrix = permuted(weights, self.order)
        self.n_components, self.labels = csgraph.connected_components(
            self.matrix, directed=True, connection="strong" if self.mutual else "weak"
        )
        self.scale = self._symmetrising_scale(transpose.data) if self.mutual else None
        self.symmetric = None
        if self.scale is not None:
            geometric_mean = np.sqrt(np.abs(self.matrix.data)) * np.sqrt(np.abs(transpose.data))
            self.symmetric = with_data(self.matrix, np.copysign(geometric_mean, self.matrix.data))

    @cached_property
    def _mirror(self) -> Array:
        """For each stored entry of ``matrix``, where its transpose is stored."""
        return with_data(self.matrix, np.arange(self.matrix.nnz)).T.tocsr().data

    def reweighted(self, weights: sp.csr_array, log_sums: Array | None) -> Structure:
        """The structure of other weights on the same links, from symmetric ones with ``log_sums`` by row if given."""
        if self._source is None:
            self._source = permuted(with_data(weights, np.arange(weights.nnz)), self.order).data
        other = object.__new__(Structure)
        shared = ("n", "order", "mutual", "n_components", "labels", "strong_labels", "fills_in")
        vars(other).update({name: getattr(self, name) for name in shared}, scale=None, symmetric=None)
        other.matrix = with_data(self.matrix, data := weights.data[self._source])
        if log_sums is not None and np.ptp(log_sums) < 2 * _LARGEST_LOG_SCALE:
            other.scale = np.exp((log_sums - log_sums.mean()) / 2)[self.order]
            other.symmetric = with_data(self.matrix, np.sqrt(data * data[self._mirror]))
        return other

    @property
    def working(self) -> sp.csr_array:
        """The most convenient matrix that has W's eigenvalues."""
        return self.matrix if self.symmetric is None else self.symmetric

    def restore(self, values: Array) -> Array:
        """Rows of ``values`` from working order back to the original."""
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored

    def _symmetrising_scale(self, mirrored: Array) -> Array | None:
        """√d with dᵢwᵢⱼ = dⱼwⱼᵢ on every link, if there is such a d."""
        matrix = self.matrix

        def balances(d: Array) -> bool:
            forward = by_row(matrix, d) * matrix.data
            return bool((np.abs(forward - d[matrix.indices] * mirrored) <= _SYMMETRY_TOLERANCE * abs(forward)).all())

        degrees = np.maximum(np.diff(matrix.indptr), 1.0)
        if balances(degrees):
            return np.sqrt(degrees)
        if (np.sign(matrix.data) != np.sign(mirrored)).any():
            return None
        log_d = self._walk_forest(np.log(np.abs(mirrored)) - np.log(np.abs(matrix.data)))
        if np.abs(log_d).max() > _LARGEST_LOG_SCALE or not balances(np.exp(log_d)):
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
        while (parent[parent] != parent).any():
            total, parent = total + total[parent], parent[parent]
        return total

    @cached_property
    def row_sums(self) -> Array:
        return self.matrix @ np.ones(self.n)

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
        return radius_bound(self.matrix)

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
    def fills_in(self) -> bool:
        """True for graphs with no small separators, such as social networks, whose factors are nearly dense."""
        linked = np.diff(self.matrix.indptr) > 0
        reach = np.abs(np.flatnonzero(linked) - self.matrix.indices[self.matrix.indptr[:-1][linked]])
        return bool(np.median(reach) > max(2_000, 8 * np.sqrt(self.n)))
