"""Orthogonal projections J that remove eigenvectors of W with eigenvalue one from a cross-section."""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from ..solvers.factor import DefiniteFactoriser, Factor
from .csr import by_row
from .structure import Structure
from .types import Array

MOST_BASIS_ENTRIES = 20_000_000
"""A basis of what a projection removes may take 160 MB; beyond that it is probed."""

MOST_BASIS_COLUMNS = 256
"""Each column of such a basis costs a solve, so their number is bounded on a small map too."""


class Projection(Protocol):
    removed: int
    """Dimensions lost."""

    def __call__(self, values: Array) -> Array:
        """J times the columns of ``values``."""

    def complement(self, rng: np.random.Generator) -> Array:
        """Columns Y such that tr(F(I − J)) and its diagonal follow from YY', for F made from W."""


class Demeaning:
    """Removes group means, or more generally one given direction per group.

    Parameters
    ----------
    labels
        Group of each row. W must not link different groups.
    direction
        The vector to remove; groups where it is zero are left alone.
    """

    def __init__(self, labels: Array, direction: Array | None = None) -> None:
        n = len(labels)
        direction = np.ones(n) if direction is None else direction
        norms = np.sqrt(np.bincount(labels, direction**2))
        self.removed = int(np.count_nonzero(norms))
        self._unit_vectors = direction / np.where(norms > 0, norms, 1)[labels]
        self._basis = sp.csr_array((self._unit_vectors, labels, np.arange(n + 1)), shape=(n, len(norms)))

    def __call__(self, values: Array) -> Array:
        if self._basis.shape[1] == 1:
            along = np.multiply.outer(self._unit_vectors, self._unit_vectors @ values)
        else:
            along = self._basis @ (self._basis.T @ values)
        return np.subtract(values, along, out=along).astype(values.dtype, copy=False)

    def complement(self, rng: np.random.Generator) -> Array:
        # One column serves all groups, because a function of W has no entries between them.
        return self._unit_vectors[:, None]


class SpatialDifferencing:
    """J* = (I − W)'Σ⁺(I − W) of Lee and Yu (2010, eq. 14.8), for a directed, row-stochastic W.

    The null vectors of I − W are the probabilities of ending in each closed class. They are dense, so J* is
    applied as B'(BB')⁻¹B, where B is I − W without one (redundant) row per closed class.
    """

    def __init__(self, weights: sp.csr_array, representatives: Array) -> None:
        self._n = weights.shape[0]
        self.removed = len(representatives)
        kept = np.setdiff1d(np.arange(self._n), representatives)
        self._difference = (sp.eye_array(self._n, format="csr") - weights)[kept]

    @cached_property
    def _factor(self) -> Factor:
        return DefiniteFactoriser()(self._difference @ self._difference.T)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_factor"}

    def __call__(self, values: Array) -> Array:
        projected = self._once(values)
        # BB' squares the condition number; a second pass recovers what that loses.
        return (projected + self._once(values - projected)).astype(values.dtype, copy=False)

    def _once(self, values: Array) -> Array:
        return self._difference.T @ self._factor.solve(self._difference @ values)

    def complement(self, rng: np.random.Generator) -> Array:
        columns = min(self.removed, MOST_BASIS_COLUMNS, max(8, MOST_BASIS_ENTRIES // self._n))
        draws = rng.standard_normal((self._n, columns))
        draws -= self(draws)
        return np.linalg.qr(draws)[0] * np.sqrt(self.removed / columns)


def closed_class_representatives(structure: Structure) -> Array:
    """One unit, by original row, from each set that has links within itself and none leading out."""
    matrix = structure.matrix
    labels = structure.strong_labels
    origins = by_row(matrix, labels)
    leaky = np.unique(origins[origins != labels[matrix.indices]])
    classes, first = np.unique(labels, return_index=True)
    return structure.order[first[~np.isin(classes, leaky)]]
