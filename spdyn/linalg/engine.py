"""One object per W: everything that depends on W alone, computed when first needed and then kept."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import LinearOperator, bicgstab, cg

from .._progress import announce
from .eigen import all_eigenvalues, spectral_edge
from .factor import DefiniteFactoriser, DenseFactor, Factor, SuperluFactor
from .krylov import hessenberg, signs
from .powers import power_costs, power_traces
from .projection import Demeaning, Projection, SpatialDifferencing, closed_class_representatives
from .structure import ROW_SUM_TOLERANCE, Structure, radius_bound, with_data
from .threads import WORKERS, mapped, parallel_blas
from .types import Array, Operator

DENSE_LIMIT = 400
"""Up to this n, dense algebra is the quickest."""

FULL_LIMIT = 4_000
"""Up to this n, a W with a tenth of its entries filled is treated as dense too."""

EXACT_LIMIT = 50_000
"""Up to this n, ``auto`` is exact and solves are direct."""

_NEAR_POLE = 0.975
_MOST_ITERATIONS = 600
_WIDEST_SCALE_RANGE = 1e3
_SOLVE_BLOCK_ENTRIES = 5_000_000


class Engine:
    """Solves with S = I − ρW, and the raw material of spectral traces.

    Every cache holds the value of a pure function, so no result depends on which fits came before.
    """

    def __init__(self, weights: sp.csr_array, structure: Structure | None = None) -> None:
        self.weights = weights
        if structure is not None:
            self.structure = structure
        self.n = weights.shape[0]
        self.dense = self.n <= DENSE_LIMIT or (self.n <= FULL_LIMIT and weights.nnz > self.n**2 / 10)
        self._logdets: dict[tuple[str, float], float] = {}
        self._edges: dict[int, float] = {}
        self._powers: dict[int, Array] = {}
        self._krylov: dict[tuple[int, ...], Array] = {}
        self._factoriser: DefiniteFactoriser | None = None
        self._factor: tuple[tuple[str, float], Factor] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Everything else is rebuilt when it is next needed."""
        return Engine, (self.weights,)

    @cached_property
    def structure(self) -> Structure:
        announce("ordering the units")
        return Structure(self.weights)

    @property
    def symmetric(self) -> bool:
        """Whether W is similar to a symmetric matrix."""
        return self.structure.symmetric is not None

    @property
    def factorisation(self) -> str:
        return "cholesky" if self.symmetric else "lu"

    @property
    def exact_is_cheap(self) -> bool:
        return self.dense or (self.n <= EXACT_LIMIT and not self.structure.fills_in)

    @cached_property
    def eigenvalues(self) -> Array:
        announce("finding the eigenvalues")
        with parallel_blas(self.n > DENSE_LIMIT):
            return all_eigenvalues(self.structure)

    @cached_property
    def norm(self) -> float:
        """A bound on the eigenvalues that does not wait for the ordering."""
        return radius_bound(self.weights)

    @cached_property
    def n_components(self) -> int:
        # One search is far quicker than the ordering, which moment estimators never need.
        if (
            "structure" not in vars(self)
            and len(breadth_first_order(self.weights, 0, return_predecessors=False)) == self.n
        ):
            return 1
        return int(self.structure.n_components)

    @cached_property
    def stochastic(self) -> bool:
        """Whether every row sums to one."""
        return bool((np.abs(self.weights @ np.ones(self.n) - 1) <= ROW_SUM_TOLERANCE).all())

    @cached_property
    def island_share(self) -> float | None:
        """Where W1 is one except on islands, which no unit links to, the share of those; otherwise None."""
        sums = self.weights @ np.ones(self.n)
        linked = np.diff(self.weights.indptr) > 0
        simple = (np.abs([sums - linked, self.weights @ sums - linked]) <= ROW_SUM_TOLERANCE).all()
        return float(1 - linked.mean()) if simple else None

    def admits(self, rho: float) -> bool:
        """Whether ``rho`` lies between the poles of (I − ρW)⁻¹ nearest to zero."""
        return abs(rho) * self.norm < 1 or rho * self.edge(1 if rho > 0 else -1) < 1

    def edge(self, sign: int) -> float:
        if sign not in self._edges:
            announce("finding the range of the spatial coefficient")
            self._edges[sign] = spectral_edge(self.structure, sign)
        return self._edges[sign]

    @cached_property
    def power_costs(self) -> dict[int, float]:
        return power_costs(self.structure.working)

    def power_traces(self, degree: int) -> Array:
        if degree not in self._powers:
            announce(f"tracing powers of W up to {degree}")
            self._powers[degree] = power_traces(
                self.structure.working, degree, self.symmetric, self.power_costs[degree]
            )
        return self._powers[degree]

    @cached_property
    def unit_projection(self) -> Projection:
        """Removes the whole null space of I − W, for a W whose rows sum to one."""
        structure = self.structure
        representatives = closed_class_representatives(structure)
        if len(representatives) == structure.n_components:
            return Demeaning(structure.restore(structure.labels))
        return SpatialDifferencing(self.weights, representatives)

    @cached_property
    def _component_deflation(self) -> Demeaning:
        structure = self.structure
        direction = structure.stochastic_components[structure.labels].astype(float)
        return Demeaning(structure.labels, direction if structure.scale is None else direction * structure.scale)

    def deflation(self, at_least: int) -> tuple[int, Operator]:
        """How many unit eigenvalues the probes can skip, and the projection, in working order, that does so."""
        if at_least <= self._component_deflation.removed:
            return self._component_deflation.removed, self._component_deflation
        structure, project = self.structure, self.unit_projection
        return project.removed, lambda values: project(structure.restore(values))[structure.order]

    def krylov(self, seed: int, run: int, probes: int, steps: int, deflated: int) -> Array:
        """The Hessenberg matrix of one block of probes, with ``deflated`` unit eigenvalues left out."""
        key = seed, run, probes, steps, deflated
        if key not in self._krylov:
            announce(f"probing the spectrum ({probes * (run + 1)} probes, {steps} steps)")
            # Single precision only blurs the small part of a trace that the exact powers leave over.
            dtype = np.float32 if self.n > EXACT_LIMIT else np.float64
            matrix = with_data(self.structure.working, self.structure.working.data.astype(dtype, copy=False))
            project = self.deflation(deflated)[1]
            start = project(signs(np.random.default_rng([seed, run]), (self.n, probes), dtype))
            multiply = matrix.dot if self.symmetric or not deflated else lambda block: project(matrix @ block)
            self._krylov[key] = hessenberg(multiply, np.ascontiguousarray(start), steps, self.symmetric)
        return self._krylov[key]

    def logdet(self, rho: float, method: str) -> float:
        """Exact ln|I − ρW| by ``"cholesky"`` or ``"lu"``."""
        if (method, rho) not in self._logdets:
            announce(f"factorising at {rho:.6g}")
            self._logdets[method, rho] = self._factorised(rho, method).logdet()
        return self._logdets[method, rho]

    def _factorised(self, rho: float, method: str) -> Factor:
        """S in working order: symmetrised for ``"cholesky"``, as it is for ``"lu"`` and ``"dense"``."""
        if self._factor is None or self._factor[0] != (method, rho):
            self._factor = None
            structure = self.structure
            factor: Factor
            if method == "dense":
                factor = DenseFactor(np.eye(self.n) - rho * structure.matrix.toarray())
            elif method == "cholesky":
                self._factoriser = self._factoriser or DefiniteFactoriser()
                factor = self._factoriser(self._filter(structure.working, rho))
            else:
                factor = SuperluFactor(self._filter(structure.matrix, rho).tocsc(), definite=False)
            self._factor = (method, rho), factor
        return self._factor[1]

    def _filter(self, matrix: sp.csr_array, rho: float) -> sp.csr_array:
        """I − ρ·matrix, storing the same entries for every ρ: a plain sum would drop those that underflow."""
        tagged = matrix + 1j * sp.eye_array(self.n, format="csr")
        return with_data(tagged, tagged.data.imag - rho * tagged.data.real)

    def release(self) -> None:
        """Free the factor, by far the largest thing held."""
        self._factor = self._factoriser = None

    def solve(self, rho: float, right: Array, *, transpose: bool = False, tolerance: float = 1e-11) -> Array:
        """S⁻¹ or S'⁻¹ times ``right``. ``tolerance`` is the relative residual where the solve is iterative."""
        if rho == 0:
            return right.copy()
        columns = right.reshape(self.n, -1)
        order, count = self.structure.order, columns.shape[1]
        solution = np.empty(columns.shape, np.float32 if columns.dtype == np.float32 else float)
        width = max(1, min(_SOLVE_BLOCK_ENTRIES // self.n, count if self.exact_is_cheap else -(-count // WORKERS)))
        spans = [slice(start, start + width) for start in range(0, count, width)]

        def iterated(span: slice) -> bool:
            solved = self._iterate(rho, columns[order, span], transpose, tolerance)
            if solved is not None:
                solution[order, span] = solved
            return solved is not None

        done = [False] * len(spans) if self.exact_is_cheap else mapped(iterated, spans)
        for span in (span for span, finished in zip(spans, done, strict=True) if not finished):
            solution[order, span] = self._substitute(rho, columns[order, span].astype(float), transpose)
        return solution.reshape(right.shape)

    def _scale(self, transpose: bool) -> Array:
        """The diagonal that turns a solve with S or S' into one with the symmetrised S."""
        scale = self.structure.scale
        assert scale is not None
        return (1 / scale if transpose else scale)[:, None]

    @cached_property
    def _evenly_scaled(self) -> bool:
        scale = self.structure.scale
        return scale is not None and bool(scale.max() <= _WIDEST_SCALE_RANGE * scale.min())

    def _substitute(self, rho: float, right: Array, transpose: bool) -> Array:
        if self.dense:
            return self._factorised(rho, "dense").solve(right, transpose)
        if self._evenly_scaled:
            try:
                scale = self._scale(transpose)
                return self._factorised(rho, "cholesky").solve(right * scale) / scale
            except np.linalg.LinAlgError:
                pass  # ρ is outside the range where S is definite; it may still be invertible.
        return self._factorised(rho, "lu").solve(right, transpose)

    def _iterate(self, rho: float, right: Array, transpose: bool, tolerance: float) -> Array | None:
        """A Krylov solve of all columns as one system, or None where a factorisation is the better way."""
        structure = self.structure
        near_pole = structure.bound_is_eigenvalue and rho * structure.radius_bound > _NEAR_POLE
        if near_pole and not structure.fills_in:
            return None
        scale: Array | float = 1.0
        if self._evenly_scaled:
            matrix, method, scale = structure.working, cg, self._scale(transpose)
        else:
            matrix, method = structure.matrix.T if transpose else structure.matrix, bicgstab
        dtype = np.float32 if tolerance >= 1e-4 else np.float64
        feedback = type(matrix)(((-rho * matrix.data).astype(dtype), matrix.indices, matrix.indptr), matrix.shape)

        def multiply(vector: Array) -> Array:
            product = (feedback @ vector.reshape(right.shape)).ravel()
            product += vector
            return product

        right = right * scale if self._evenly_scaled else right
        norms = np.sqrt(np.einsum("ij,ij->j", right, right))
        norms[norms == 0] = 1
        flat = (right / norms).astype(dtype, copy=False).ravel()
        system = LinearOperator((flat.size, flat.size), multiply, dtype=dtype)
        solution, failed = method(system, flat, rtol=tolerance, maxiter=_MOST_ITERATIONS)
        return None if failed else solution.reshape(right.shape) * (norms / scale if self._evenly_scaled else norms)
