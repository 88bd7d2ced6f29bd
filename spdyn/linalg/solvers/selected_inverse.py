"""Chosen entries of the inverse of a sparse definite matrix, by Takahashi's recursion on dense fronts."""

from __future__ import annotations

import itertools

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dtrtri
from scipy.sparse.csgraph import minimum_spanning_tree

from ..sparse.csr import by_row, permuted
from ..sparse.types import Array
from .factor import DefiniteFactoriser

SMALL_FRONT = 48
"""Fronts are merged up to this size in any case, as a step in Python costs more than their zeros."""

LARGE_FRONT = 1_024
"""Fronts are merged up to this size where they share their rows, so that merging adds few zeros."""


def selected_inverse(matrix: sp.csr_array, pattern: sp.csr_array) -> sp.csr_array:
    """``matrix``⁻¹ on ``pattern``, which must be symmetric and include the pattern of ``matrix``."""
    lower, order = DefiniteFactoriser()(matrix).cholesky()
    lower.eliminate_zeros()
    # Row j of these upper triangles is column j of the lower ones.
    factor = lower.T.tocsr()
    wanted = sp.triu(permuted(pattern, order), format="csr")
    parent = _elimination_tree(wanted)
    root = _front_roots(parent, np.diff(factor.indptr))
    grouped = np.argsort(root, kind="stable")
    wanted = wanted[grouped]
    values = _invert_fronts(factor[grouped], wanted, grouped, root, parent)
    rows = order[by_row(wanted, grouped)]
    columns = order[wanted.indices]
    half = sp.csr_array((np.where(rows == columns, values / 2, values), (rows, columns)), shape=matrix.shape)
    return half + half.T


def _elimination_tree(upper: sp.csr_array) -> list[int]:
    """The parent of each column, or −1. Paths to the ancestors are shortened as they are walked."""
    # SciPy 1.15 needs 32-bit indices here.
    indices = upper.indices.astype(np.int32, copy=False)
    pointers = upper.indptr.astype(np.int32, copy=False)
    # Only the lightest spanning tree under the weight max(i, j) matters, which leaves n links to loop over.
    tree = minimum_spanning_tree(sp.csr_array((upper.indices + 1.0, indices, pointers), shape=upper.shape)).tocoo()
    low = np.minimum(tree.row, tree.col)
    high = np.maximum(tree.row, tree.col)
    order = np.argsort(high, kind="stable")
    parent = [-1] * upper.shape[0]
    ancestor = list(range(upper.shape[0]))
    for node, top in zip(low[order].tolist(), high[order].tolist(), strict=True):
        while ancestor[node] != node:
            above = ancestor[node]
            ancestor[node] = top
            node = above
        if node != top:
            parent[node] = ancestor[node] = top
    return parent


def _front_roots(parent: list[int], column_counts: Array) -> Array:
    """Cut the tree into connected pieces worth a dense block each; return each column's topmost mate."""
    counts = column_counts.tolist()
    size = [1] * len(parent)
    root = list(range(len(parent)))
    for node, above in enumerate(parent):
        if above >= 0:
            same_rows = counts[node] > max(counts[above], SMALL_FRONT)
            if size[node] + size[above] <= (LARGE_FRONT if same_rows else SMALL_FRONT):
                size[above] += size[node]
                root[node] = above
    for node in reversed(range(len(parent))):
        root[node] = root[root[node]]
    return np.array(root)


def _front_tree(
    wanted: sp.csr_array, spans: dict[int, tuple[int, int]], root: Array, parent: list[int]
) -> tuple[dict[int, list[int]], dict[int, Array]]:
    """By the top column of each front: its children, and the later rows that it touches. Roots are children of −1."""
    children: dict[int, list[int]] = {top: [] for top in (-1, *spans)}
    border: dict[int, Array] = {}
    for top, (start, stop) in spans.items():
        # Taken from the pattern, not from L, whose small entries can underflow.
        own = wanted.indices[wanted.indptr[start] : wanted.indptr[stop]]
        rows = np.concatenate([own, *(border[child] for child in children[top])])
        border[top] = np.unique(rows[rows > top])
        above = int(root[parent[top]]) if parent[top] >= 0 else -1
        children[above].append(top)
    return children, border


def _front_inverse(block: Array, outer: Array) -> Array:
    """Takahashi's step: the inverse on a front, from its columns [L₁; L₂] of L and the inverse on its border."""
    size, width = block.shape
    pivot_inverse = dtrtri(block[:width], lower=True)[0]
    multipliers = block[width:] @ pivot_inverse
    side = -outer @ multipliers
    inverse = np.empty((size, size))
    inverse[width:, width:] = outer
    inverse[width:, :width] = side
    inverse[:width, width:] = side.T
    inverse[:width, :width] = pivot_inverse.T @ pivot_inverse - multipliers.T @ side
    return inverse


def _invert_fronts(factor: sp.csr_array, wanted: sp.csr_array, columns: Array, root: Array, parent: list[int]) -> Array:
    """Entries of the inverse at ``wanted``. Rows of both matrices are in the order ``columns``."""
    tops, starts = np.unique(root[columns], return_index=True)
    spans = dict(zip(tops.tolist(), itertools.pairwise([*starts, len(columns)]), strict=True))
    children, border = _front_tree(wanted, spans, root, parent)
    position = np.empty(len(columns), dtype=np.intp)

    def entries(matrix: sp.csr_array, start: int, stop: int) -> tuple[slice, Array, Array]:
        stored = slice(matrix.indptr[start], matrix.indptr[stop])
        counts = matrix.indptr[start + 1 : stop + 1] - matrix.indptr[start:stop]
        return stored, position[matrix.indices[stored]], np.repeat(np.arange(stop - start), counts)

    values = np.empty(wanted.nnz)
    pending = [(top, np.empty((0, 0))) for top in children[-1]]
    while pending:
        top, outer = pending.pop()
        start, stop = spans[top]
        members = np.concatenate([columns[start:stop], border[top]])
        position[members] = np.arange(len(members))
        stored, rows, pivots = entries(factor, start, stop)
        block = np.zeros((len(members), stop - start))
        block[rows, pivots] = factor.data[stored]
        inverse = _front_inverse(block, outer)
        stored, rows, pivots = entries(wanted, start, stop)
        values[stored] = inverse[rows, pivots]
        for child in children[top]:
            kept = position[border[child]]
            pending.append((child, inverse.take(kept, 0).take(kept, 1)))
    return values
