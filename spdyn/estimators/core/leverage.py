"""Residuals are smaller than the errors behind them. This is what fixed effects and influential units took."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ...linalg.sparse.qr import tall_r
from ...linalg.sparse.types import Array
from .problem import Problem
from .rank import INTERCEPT

NEGLIGIBLE_LEVERAGE = 1_000
"""With this many units for each column, leaving a unit out changes its residual by under 0.1%."""

HIGHEST_LEVERAGE = 0.8
"""A unit that alone decides a coefficient has no residual to scale up."""

_FITTED_EXACTLY = 1e-6
"""A residual below this share of the usual size is what rounding leaves of zero."""

_ROWS_PER_LEVEL = 50
"""Dummies with more rows than this for each level take under 2% of the errors' variance."""


def informative(residuals: Array) -> Array:
    """False in the cells that the model fits exactly, as it does the only member of an absorbed level."""
    return np.abs(residuals) > _FITTED_EXACTLY * np.sqrt(np.vdot(residuals, residuals) / residuals.size)


class Groups:
    """The groups of cells that have an effect each.

    Parameters
    ----------
    sets
        For each set of dummies, the group of each cell, from 0: n × T.
    scale
        The roots of the case weights, if there are any.
    dummies
        How many of the groups have their dummy among the regressors.
    """

    def __init__(self, sets: Sequence[Array] = (), scale: Array | None = None, dummies: int = 0) -> None:
        self.sets = list(sets)
        self.dummies = dummies
        self._scale = scale

    @classmethod
    def of(cls, problem: Problem) -> Groups:
        """Those that are small enough to matter, whether they are absorbed or have dummies among the regressors."""
        fewest = problem.outcome.size / _ROWS_PER_LEVEL
        absorbed = [
            codes for codes in problem.effects.levels(problem.outcome.shape).values() if codes.max() + 1 >= fewest
        ]
        written = [] if len(problem.regressors) + 1 < fewest else dummy_sets(problem)
        written = [codes for codes in written if codes.max() + 1 >= fewest]
        dummies = sum(int(codes.max()) for codes in written)
        baseline = bool(written) and INTERCEPT in problem.regressors
        return cls([*absorbed, *written], problem.effects.scale, dummies + baseline)

    def without_singletons(self, present: Array) -> Array:
        """``present`` less the cells that are alone in a group, or are once those have gone."""
        while True:
            rest = present.copy()
            for codes in self.sets:
                rest &= np.bincount(codes.ravel(), rest.ravel())[codes] > 1
            if (rest == present).all():
                return rest
            present = rest

    def variance_left(self, used: Array, clusters: Array | None = None, links: sp.csr_array | None = None) -> Array:
        """By cell, the share of its variance that is left in the sum over its cluster once the effects are fitted.

        That is 1 − 1/m for a cell that is a cluster by itself and one of m in its group, and 1 where the whole group
        lies within the cluster. In general it is Σⱼ KᵢⱼJᵢⱼ²/Jᵢᵢ, with J the demeaning and K the kernel.

        Parameters
        ----------
        used
            The cells that count.
        clusters
            The cluster of each cell, in a shape that broadcasts to n × T. By default each cell is its own.
        links
            The kernel between clusters, without its diagonal of ones.
        """
        left = np.ones(used.shape)
        weights = np.broadcast_to(1.0 if self._scale is None else self._scale**2, used.shape)[used]
        cluster = None if clusters is None else np.broadcast_to(clusters, used.shape)[used]
        for group in _finest([codes[used] for codes in self.sets]):
            own = weights / np.bincount(group, weights)[group]
            near = own if cluster is None else _share_within_reach(own, group, cluster, links)
            # A group of one has no residual, and nothing to put back.
            others = np.where(own < 1, 1 - own, 1.0)
            left[used] *= others + own * (near - own) / others
        return left


def _share_within_reach(shares: Array, group: Array, cluster: Array, links: sp.csr_array | None) -> Array:
    """For each cell, the share of its group that lies in its cluster or, by the kernel's weights, in a linked one."""
    count = cluster.max() + 1 if links is None else links.shape[0]
    table = sp.csr_array((shares, (cluster, group)), shape=(count, group.max() + 1))
    if links is not None:
        table = table + links @ table
    return table[cluster, group]


def _finest(sets: list[Array]) -> list[Array]:
    """Without any set whose groups are made of another's, such as states beside counties: it takes nothing more."""
    kept: list[Array] = []
    for codes in sorted(sets, key=lambda codes: -np.count_nonzero(np.bincount(codes))):
        if len(codes) and not any(lies_within(finer, codes) for finer in kept):
            kept.append(codes)
    return kept


def lies_within(finer: Array, coarser: Array) -> bool:
    """Whether the cells of each ``finer`` group all have one ``coarser`` code."""
    parent = np.zeros(finer.max() + 1, dtype=coarser.dtype)
    parent[finer] = coarser
    return bool((parent[finer] == coarser).all())


def dummy_sets(problem: Problem) -> list[Array]:
    """Each run of regressors that mark separate cells, as a category's do. The unmarked cells are group 0."""
    one = 1.0 if problem.effects.scale is None else problem.effects.scale
    known = problem.effects.present(problem.outcome.shape)
    if problem.unobserved is not None:
        known &= ~problem.unobserved.regressors
    first = np.unravel_index(known.argmax(), known.shape)
    runs: list[Array] = []
    for column in problem.regressors.values():
        if column[first] not in (0, np.broadcast_to(one, known.shape)[first]):
            continue
        marked = known & (column == one)
        if (marked == known).all() or not (marked | (column == 0) | ~known).all():
            continue
        if not runs or runs[-1][marked].any():
            runs.append(np.zeros(column.shape, dtype=int))
        runs[-1][marked] = runs[-1].max() + 1
    # A single dummy is a regressor like any other.
    return [codes for codes in runs if codes.max() > 1]


def jackknifed(columns: Sequence[Array], residuals: Array) -> Array:
    """(I − Hᵢᵢ)⁻¹eᵢ for each unit's block of the hat matrix of ``columns``, all n × T.

    Sums of squared scores then have the right size with few or uneven units (HC3; MacKinnon and White 1985).
    """
    if not columns or len(residuals) > NEGLIGIBLE_LEVERAGE * len(columns):
        return residuals
    factor = tall_r(columns)
    norms = np.maximum(np.linalg.norm(factor, axis=0), 1e-300)
    basis = (np.stack(columns, axis=2) / norms) @ np.linalg.pinv(factor / norms, 1e-10)
    if residuals.shape[1] == 1:
        return residuals / (1 - np.minimum((basis**2).sum(axis=2), HIGHEST_LEVERAGE))
    directions, singular, _ = np.linalg.svd(basis, full_matrices=False)
    leverage = np.minimum(singular**2, HIGHEST_LEVERAGE)
    along = np.einsum("itk,it->ik", directions, residuals) * leverage / (1 - leverage)
    return residuals + np.einsum("itk,ik->it", directions, along)
