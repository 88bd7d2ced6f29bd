"""Two ways to solve the normal equations of the unknown outcomes, which have a unit diagonal and may be singular."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..._errors import SizeError
from ...linalg.solvers.factor import DefiniteFactoriser
from ...linalg.solvers.least_squares import conjugate_gradients
from ...linalg.solvers.selected_inverse import selected_inverse
from ...linalg.sparse.structure import Structure
from ...linalg.sparse.types import Array
from ...linalg.tuning import MOST_SPAN_ITERATIONS
from ..tuning import PREDICTION_REFINEMENTS, PREDICTION_RIDGE

MOST_FACTORISED_LEVELS = 2_000
"""Levels that are scattered over the map all end in one dense block, which at this size takes about 250 MB."""
MOST_ITERATED_WORK = 4e10
"""Entries that the iterations for the variances may pass over, which takes about half a minute."""

_PASSES_OVER_A_VECTOR = 12
_BLOCK_ENTRIES = 2**17
"""A block of right-hand sides that stays in the cache."""
_FEWEST_ITERATIONS = 5
_VARIANCE_TOLERANCE = 1e-9
"""Of the squared residual, which a diagonal entry of the inverse errs by."""


class FactorisedEquations:
    def __init__(self, gram: sp.csr_array, singular: bool) -> None:
        self._ridge = PREDICTION_RIDGE if singular else 0.0
        self._gram = sp.csr_array(gram + self._ridge * sp.eye_array(gram.shape[0]))
        self._factor = DefiniteFactoriser()(self._gram)

    def solve(self, right: Array) -> Array:
        """With the pull of the ridge taken back."""
        total = step = self._factor.solve(right)
        for _ in range(PREDICTION_REFINEMENTS if self._ridge else 0):
            step = self._ridge * self._factor.solve(step)
            total = total + step
        return total

    def null_part(self, direction: Array) -> Array:
        for _ in range(PREDICTION_REFINEMENTS + 1):
            direction = self._ridge * self._factor.solve(direction)
        return direction

    def inverse_diagonal(self, wanted: Array) -> Array:
        inverse = 1 / self._gram.diagonal()
        if len(linked := np.flatnonzero(np.diff(self._gram.indptr) > 1)):
            block = self._gram[linked][:, linked].sorted_indices()
            inverse[linked] = selected_inverse(block, block).diagonal()
        return inverse[wanted]


class IteratedEquations:
    """By conjugate gradients, in memory that grows only as the equations do. Each variance takes a solve of its own."""

    def __init__(self, gram: sp.csr_array, levels: int) -> None:
        self._gram, self._levels = gram, levels

    def _once(self, right: Array, *limits: Any) -> Array:
        solution = conjugate_gradients(self._gram, right.reshape(len(right), -1), *limits)
        if solution is None:
            raise self._refusal()
        return solution.reshape(right.shape)

    def _refusal(self) -> SizeError:
        return SizeError(
            f"The {self._levels:,} absorbed levels are scattered over the map, so that predicting these outcomes would "
            f"take a dense matrix (about {60 * self._levels**2 / 1e9:,.1f} GB) or too long. Absorb a coarser "
            "variable, or predict for a part of the map at a time."
        )

    def solve(self, right: Array) -> Array:
        solution = self._once(right)
        return solution + self._once(right - self._gram @ solution)

    def null_part(self, direction: Array) -> Array:
        for _ in range(2):
            direction = direction - self._once(self._gram @ direction)
        return direction

    def inverse_diagonal(self, wanted: Array) -> Array:
        size = self._gram.shape[0]
        work_of_iteration = max(len(wanted), 1) * (self._gram.nnz + _PASSES_OVER_A_VECTOR * size)
        most_iterations = int(min(MOST_ITERATED_WORK / work_of_iteration, MOST_SPAN_ITERATIONS))
        if most_iterations < _FEWEST_ITERATIONS:
            raise self._refusal()
        diagonal = np.empty(len(wanted))
        width = max(_BLOCK_ENTRIES // size, 4)
        for start in range(0, len(wanted), width):
            rows = wanted[start : start + width]
            columns = np.arange(len(rows))
            units = np.zeros((size, len(rows)))
            units[rows, columns] = 1
            diagonal[start : start + width] = self._once(units, most_iterations, _VARIANCE_TOLERANCE)[rows, columns]
            # The first block has shown what the work comes to.
            most_iterations = MOST_SPAN_ITERATIONS
        return diagonal


def _fills_in(gram: sp.csr_array) -> bool:
    """Judged on the largest component, since the many levels that touch no unknown outcome would hide it."""
    labels = connected_components(gram, directed=False)[1]
    largest = np.flatnonzero(labels == np.bincount(labels).argmax())
    return Structure(gram[largest][:, largest].sorted_indices()).fills_in


def solver_for(gram: sp.csr_array, singular: bool, absorbed_levels: int) -> FactorisedEquations | IteratedEquations:
    if absorbed_levels > MOST_FACTORISED_LEVELS and _fills_in(gram):
        return IteratedEquations(gram, absorbed_levels)
    return FactorisedEquations(gram, singular)
