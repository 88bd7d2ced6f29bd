"""Least squares on many sparse columns, such as the dummies of fixed effects, which may depend on each other."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from ..._errors import EstimationError
from ..sparse.csr import multiplied
from ..sparse.structure import Structure
from ..sparse.types import Array
from .factor import CholmodFactor, DefiniteFactoriser, SuperluFactor

RIDGE = 1e-10
"""Makes dependent columns factorisable; a second pass removes its trace from the fit."""

SURELY_SPARSE = 5_000
"""With no more columns than this, even a dense factor of D'D is affordable."""

MOST_SPAN_ITERATIONS = 5_000
"""Dummies that need more steps of conjugate gradients are linked by so few rows that they are barely identified."""

SPAN_TOLERANCE = 1e-13
"""Conjugate gradients stop at this squared relative residual; the second pass squares it again."""


def conjugate_gradients(
    gram: sp.csr_array, right: Array, most_iterations: int = MOST_SPAN_ITERATIONS, tolerance: float = SPAN_TOLERANCE
) -> Array | None:
    """A solution for each column of ``right``, or None if that takes longer. ``gram`` may be singular."""
    solution = np.zeros_like(right)
    residual = right.copy()
    direction = right.copy()
    squared_norms = (residual**2).sum(axis=0)
    targets = tolerance * squared_norms
    for _ in range(most_iterations):
        unsolved = squared_norms > targets
        if not unsolved.any():
            return solution
        image = multiplied(gram, direction) + RIDGE * direction
        curvature = np.maximum(np.einsum("ij,ij->j", direction, image), 1e-300)
        step = unsolved * squared_norms / curvature
        solution += step * direction
        residual -= step * image
        previous = np.maximum(squared_norms, 1e-300)
        squared_norms = np.einsum("ij,ij->j", residual, residual)
        direction = residual + squared_norms / previous * direction
    return None


class SparseSpan:
    """The space that the columns of D span, with P the projection on it and J = I − P.

    Parameters
    ----------
    crossed
        The number of sets of dummies among the columns. Several, or one that a spatial filter or gaps tie
        together, can make the factor of D'D dense. Conjugate gradients then take its place.
    """

    def __init__(self, columns: sp.sparray, crossed: int = 0) -> None:
        columns = sp.csr_array(columns)
        norms = np.sqrt(np.bincount(columns.indices, columns.data**2, columns.shape[1]))
        self._used = np.flatnonzero(norms > 1e-12 * norms.max(initial=0))
        self._count = len(norms)
        self._norms = norms[self._used]
        self._crossed = crossed
        columns = columns if len(self._used) == len(norms) else columns[:, self._used]
        self._basis = sp.csr_array(
            (columns.data / self._norms[columns.indices], columns.indices, columns.indptr), columns.shape
        )
        self.orthogonal = bool(np.diff(columns.indptr).max(initial=0) <= 1)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("_factor", "_root")}

    @cached_property
    def _gram(self) -> sp.csr_array:
        return sp.csr_array(self._basis.T @ self._basis)

    @cached_property
    def _iterative(self) -> bool:
        if self.orthogonal or not self._crossed or len(self._used) <= SURELY_SPARSE:
            return False
        return Structure(self._gram).fills_in

    @cached_property
    def _factor(self) -> CholmodFactor | SuperluFactor:
        return DefiniteFactoriser()(self._gram, shift=RIDGE)

    @cached_property
    def rank(self) -> int:
        """Each dependence among the columns adds ln 10 to the determinant of a tenfold ridge."""
        width = len(self._used)
        if self.orthogonal:
            return width
        if self._iterative and self._crossed == 1:
            # One set of dummies repeats only where the columns of gaps cover a whole level.
            return int(csgraph.structural_rank(sp.csr_matrix(self._basis)))
        if self._iterative:
            # Exact for two sets of dummies; each further set is taken to repeat the constant alone.
            labels = csgraph.connected_components(self._gram, directed=False)[1]
            return width - int((np.bincount(labels) > 1).sum()) - (self._crossed - 2)
        stiffer = DefiniteFactoriser()(self._gram, shift=10 * RIDGE).logdet()
        return width - round((stiffer - self._factor.logdet()) / np.log(10))

    def _solve(self, right: Array) -> Array:
        if self.orthogonal:
            return right
        if not self._iterative:
            return self._factor.solve(right)
        solution = conjugate_gradients(self._gram, right)
        if solution is None:
            raise EstimationError("The absorbed variables overlap too little to be told apart. Absorb fewer of them.")
        return solution

    def fit(self, values: Array) -> tuple[Array, Array]:
        """For one column of ``values`` or several: a set of coefficients, and the residuals."""
        residuals = values.reshape(self._basis.shape[0], -1)
        found = np.zeros((len(self._used), residuals.shape[1]))
        for _ in range(1 if self.orthogonal else 2):
            step = self._solve(self._basis.T @ residuals)
            residuals = residuals - multiplied(self._basis, step)
            found += step
        coefficients = np.zeros((self._count, found.shape[1]))
        coefficients[self._used] = found / self._norms[:, None]
        return coefficients, residuals.reshape(values.shape)

    def __call__(self, values: Array) -> Array:
        """J times ``values``."""
        return self.fit(values)[1]

    @property
    def width(self) -> int:
        """The length of the vectors that :meth:`projection_root` takes."""
        return self._basis.shape[0] if self._iterative else len(self._used)

    @cached_property
    def _root(self) -> sp.csr_array:
        lower, order = self._factor.cholesky()
        return sp.csr_array(lower)[np.argsort(order)]

    def projection_root(self, mixtures: Array) -> Array:
        """Y with YY' = P if ``mixtures`` is the identity, and so with E[YY'] = P if it holds random signs."""
        if self._iterative:
            return mixtures - self(mixtures)
        if self.orthogonal:
            return multiplied(self._basis, mixtures)
        # With D'D = LL', Y = D(D'D)⁻¹L.
        return multiplied(self._basis, self._factor.solve(self._root @ mixtures))
