"""One object per W: everything that depends on W alone, computed when first needed and then kept."""

from __future__ import annotations

import threading
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._errors import counted
from .._progress import announce
from .._threads import mapped, parallel_blas, serial_blas
from .kernels.eigen import all_eigenvalues, spectral_edge
from .kernels.krylov import hessenberg, signs
from .kernels.powers import power_costs, power_diagonals, power_traces
from .solvers.factor import DefiniteFactoriser, DenseFactor, Factor, SuperluFactor
from .solvers.iterative import iterate
from .sparse.csr import multiplied, radius_bound, row_sums, with_data
from .sparse.projection import Demeaning, Projection, SpatialDifferencing, closed_class_representatives
from .sparse.structure import Structure, first_search
from .sparse.types import Array, Operator
from .tuning import DENSE_LIMIT, EXACT_LIMIT, NEAR_POLE, ROW_SUM_TOLERANCE

FULL_LIMIT = 4_000
"""Up to this n, a W with a tenth of its entries filled is treated as dense too."""

SOLVE_BLOCK_ENTRIES = 12_000_000
"""Right-hand sides are solved about 100 MB at a time."""

_SMALL_CACHES = ("_logdets", "_edges", "_powers", "_krylov", "eigenvalues")


class Engine:
    """Solves with S = I − ρW, and the raw material of spectral traces.

    Every cache holds the value of a pure function, so no result depends on which fits came before.
    """

    def __init__(self, weights: sp.csr_array, structure: Structure | None = None, dense: bool | None = None) -> None:
        self.weights = weights
        if structure is not None:
            self.structure = structure
        self.n = weights.shape[0]
        if dense is None:
            dense = self.n <= DENSE_LIMIT or (self.n <= FULL_LIMIT and weights.nnz > self.n**2 / 10)
        self.dense = dense
        self._logdets: dict[tuple[str, float], float] = {}
        self._edges: dict[int, float] = {}
        self._powers: dict[int, Array] = {}
        self._krylov: dict[tuple[int, ...], Array] = {}
        self._factoriser: DefiniteFactoriser | None = None
        self._factor: tuple[tuple[str, float], Factor] | None = None
        # CHOLMOD overwrites its factor in place, which another thread must not see.
        self._factor_lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        """Everything else is rebuilt when it is next needed."""
        return Engine, (self.weights,)

    def cached_results(self) -> dict[str, Any]:
        """What is small but took long, for a copy of this engine in another process."""
        return {name: value for name, value in vars(self).items() if name in _SMALL_CACHES}

    def adopt(self, results: dict[str, Any]) -> None:
        """Take over the :meth:`cached_results` of a copy."""
        for name, value in results.items():
            merged = getattr(self, name) | value if isinstance(value, dict) else value
            setattr(self, name, merged)

    @cached_property
    def _reached(self) -> Array:
        return first_search(self.weights)

    @cached_property
    def structure(self) -> Structure:
        announce("ordering the units")
        return Structure(self.weights, self._reached)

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
        if "structure" in vars(self) and self.structure.radius_bound == 1:
            return 1.0
        return radius_bound(self.weights, self._row_sums)

    @cached_property
    def _row_sums(self) -> Array:
        return row_sums(self.weights)

    @cached_property
    def n_components(self) -> int:
        # One search is far quicker than the ordering, which moment estimators never need.
        if "structure" not in vars(self) and len(self._reached) == self.n:
            return 1
        return int(self.structure.n_components)

    @cached_property
    def stochastic(self) -> bool:
        """Whether every row sums to one."""
        return bool((np.abs(self._row_sums - 1) <= ROW_SUM_TOLERANCE).all())

    @cached_property
    def island_share(self) -> float | None:
        """Where W1 is one except on islands, which no unit links to, the share of those; otherwise None."""
        if self.stochastic:
            return 0.0
        linked = np.diff(self.weights.indptr) > 0
        w1 = self._row_sums
        ww1 = self.weights @ w1
        simple = (np.abs([w1 - linked, ww1 - linked]) <= ROW_SUM_TOLERANCE).all()
        return float(1 - linked.mean()) if simple else None

    def admits(self, rho: float) -> bool:
        """Whether ``rho`` lies between the poles of (I − ρW)⁻¹ nearest to zero."""
        return abs(rho) * self.norm < 1 or rho * self.edge(1 if rho > 0 else -1) < 1

    def edge(self, sign: int) -> float:
        """The outermost real eigenvalue on that side of zero."""
        if sign not in self._edges:
            announce("finding the range of the spatial coefficient")
            self._edges[sign] = spectral_edge(self.structure, sign)
        return self._edges[sign]

    @cached_property
    def power_costs(self) -> dict[int, float]:
        return power_costs(self.structure.working)

    @property
    def fourth_power_is_cheap(self) -> bool:
        return self.power_costs[4] <= max(30 * self.weights.nnz, 1e7)

    @serial_blas()
    def power_traces(self, degree: int) -> Array:
        if degree not in self._powers:
            announce(f"tracing powers of W up to {degree}")
            self._powers[degree] = power_traces(
                self.structure.working, degree, self.symmetric, self.power_costs[degree]
            )
        return self._powers[degree]

    @cached_property
    def power_diagonals(self) -> Array:
        """Those of W⁰, W¹, …, by row: to the fourth power where W² is sparse, and else to the second."""
        structure = self.structure
        degree = 4 if self.fourth_power_is_cheap else 2
        # In working order products are far quicker, and a similarity by a diagonal matrix leaves diagonals alone.
        found = power_diagonals(structure.working, degree, self.symmetric, self.power_costs[degree])
        return found.take(structure.position, axis=1)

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
        structure = self.structure
        project = self.unit_projection
        return project.removed, lambda values: project(structure.restore(values))[structure.order]

    @serial_blas()
    def krylov(self, seed: int, runs: int, probes: int, steps: int, deflated: int) -> list[Array]:
        """The Hessenberg matrix of each block of ``probes``, with ``deflated`` unit eigenvalues left out."""
        keys = {run: (seed, run, probes, steps, deflated) for run in range(runs)}
        missing = [run for run, key in keys.items() if key not in self._krylov]
        if missing:
            announce(f"probing the spectrum ({counted(probes * runs, 'probe')}, {steps} steps)")
            for run, projected in zip(missing, self._run_krylov(seed, missing, probes, steps, deflated), strict=True):
                self._krylov[keys[run]] = projected
        return [self._krylov[key] for key in keys.values()]

    def _run_krylov(self, seed: int, runs: list[int], probes: int, steps: int, deflated: int) -> list[Array]:
        large = self.n > EXACT_LIMIT
        # Single precision only blurs the small part of a trace that the exact powers leave over.
        dtype = np.float32 if large else np.float64
        matrix = with_data(self.structure.working, self.structure.working.data.astype(dtype, copy=False))
        _, project = self.deflation(deflated)
        symmetric = self.symmetric
        # Threads go to the runs, or else to the products of the only one.
        lag = matrix.dot if len(runs) > 1 else partial(multiplied, matrix)

        def multiply(block: Array) -> Array:
            # Only a directed W leads back into the deflated space.
            return project(lag(block)) if deflated and not symmetric else lag(block)

        def one_run(run: int) -> Array:
            start = project(signs(np.random.default_rng((seed, run)), (self.n, probes), dtype))
            return hessenberg(multiply, np.ascontiguousarray(start), steps, symmetric)

        return mapped(one_run, runs, large)

    def logdet(self, rho: float, method: str) -> float:
        """Exact ln|I − ρW| by ``"cholesky"`` or ``"lu"``."""
        if (method, rho) not in self._logdets:
            announce(f"factorising at {rho:.6g}")
            with self._factor_lock:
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
                factor = self._factoriser(with_data(structure.working, -rho * structure.working.data), shift=1.0)
            else:
                factor = SuperluFactor((sp.eye_array(self.n) - rho * structure.matrix).tocsc(), definite=False)
            self._factor = (method, rho), factor
        return self._factor[1]

    def factorise_with(self, factoriser: DefiniteFactoriser) -> None:
        """Until it is released, use one that may have analysed the same links before."""
        with self._factor_lock:
            self._factor = None
            self._factoriser = factoriser

    def release(self) -> None:
        """Free the factor, by far the largest thing held."""
        with self._factor_lock:
            self._factor = self._factoriser = None

    @serial_blas()
    def solve(self, rho: float, right: Array, *, transpose: bool = False, tolerance: float = 1e-11) -> Array:
        """S⁻¹ or S'⁻¹ times ``right``. ``tolerance`` is the relative error where the solve is iterative."""
        if rho == 0 or not right.size:
            return right.copy()
        columns = right.reshape(self.n, -1).astype(np.float32 if right.dtype == np.float32 else float, copy=False)
        width = max(1, SOLVE_BLOCK_ENTRIES // self.n)
        parts = [
            self._solved(rho, columns[:, start : start + width], transpose, tolerance)
            for start in range(0, columns.shape[1], width)
        ]
        return (parts[0] if len(parts) == 1 else np.hstack(parts)).reshape(right.shape)

    def _solved(self, rho: float, right: Array, transpose: bool, tolerance: float) -> Array:
        structure = self.structure
        near_pole = structure.bound_is_eigenvalue and rho * structure.radius_bound > NEAR_POLE
        direct = self.exact_is_cheap or (near_pole and not structure.fills_in)
        if not direct:
            iterated = iterate(structure, rho, np.ascontiguousarray(right), transpose, tolerance)
            if iterated is not None:
                return iterated
        with self._factor_lock:
            solved = self._substitute(rho, right[structure.order].astype(float, copy=False), transpose)
        return structure.restore(solved).astype(right.dtype, copy=False)

    def _substitute(self, rho: float, right: Array, transpose: bool) -> Array:
        if self.dense:
            return self._factorised(rho, "dense").solve(right, transpose)
        if self.structure.evenly_scaled:
            try:
                scale = self.structure.solving_scale(transpose)
                return self._factorised(rho, "cholesky").solve(right * scale) / scale
            except np.linalg.LinAlgError:
                pass  # ρ is outside the range where S is definite; it may still be invertible.
        return self._factorised(rho, "lu").solve(right, transpose)
