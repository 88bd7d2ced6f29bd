"""Engines made of others: weights by period, empty rows that link to everyone, and W on scaled units."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from .engine import Engine
from .sparse.csr import by_row, row_sums, with_data
from .sparse.types import Array
from .tuning import ROW_SUM_TOLERANCE


class UniformEngine(Engine):
    """W = C + u1'/(n − 1), where u marks the empty rows of a row-standardised matrix and C has −u/(n − 1) on its
    diagonal. Only the sparse C is ever stored or factorised."""

    def __init__(self, matrix: sp.csr_array) -> None:
        n = matrix.shape[0]
        self._stored = matrix
        self.spread = (np.diff(matrix.indptr) == 0) / (n - 1)
        self.core = Engine(sp.csr_array(matrix - sp.diags_array(self.spread)))
        super().__init__(matrix)
        rank_one = aslinearoperator(self.spread[:, None]) @ aslinearoperator(np.ones((1, n)))
        self.weights = aslinearoperator(self.core.weights) + rank_one
        self.norm = 1.0
        self.stochastic = True
        self.island_share = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        # The core is named, so that it stays the one that a spectrum pickled alongside refers to.
        return UniformEngine, (self._stored,), {"core": self.core}

    def edge(self, sign: int) -> float:
        return float(sign)

    def solve(self, rho: float, right: Array, *, transpose: bool = False, tolerance: float = 1e-11) -> Array:
        """By Sherman and Morrison's formula: (A − ρuv')⁻¹b = A⁻¹b + A⁻¹u·ρv'A⁻¹b/(1 − ρv'A⁻¹u), for A = I − ρC."""
        ones = np.ones(self.n)
        u = ones if transpose else self.spread
        v = self.spread if transpose else ones
        solved = self.core.solve(rho, right, transpose=transpose, tolerance=tolerance)
        solved_u = self.core.solve(rho, u, transpose=transpose, tolerance=tolerance)
        return solved + np.multiply.outer(solved_u, rho * (v @ solved) / (1 - rho * v @ solved_u))

    def release(self) -> None:
        self.core.release()

    def cached_results(self) -> dict[str, Any]:
        return self.core.cached_results()

    def adopt(self, results: dict[str, Any]) -> None:
        self.core.adopt(results)


def without_absent(engine: Engine, absent: Array) -> VaryingEngine:
    """For engine column of the n × T ``absent``, W without those units' links; rows that summed to one do so again."""
    engines: dict[bytes, Engine] = {np.zeros(engine.n, dtype=bool).tobytes(): engine}
    linked = np.diff(engine.weights.indptr) > 0
    standardised = (np.abs(row_sums(engine.weights)[linked] - 1) <= ROW_SUM_TOLERANCE).all()
    for gone in absent.T:
        if gone.tobytes() not in engines:
            matrix = engine.weights.copy()
            matrix.data[by_row(matrix, gone) | gone[matrix.indices]] = 0
            matrix.eliminate_zeros()
            if standardised:
                matrix.data /= by_row(matrix, row_sums(matrix))
            engines[gone.tobytes()] = Engine(matrix)
    return VaryingEngine([engines[gone.tobytes()] for gone in absent.T])


class _ByPeriod:
    """Takes the place of W in a product with an n × T array."""

    def __init__(self, engines: Sequence[Engine]) -> None:
        self._engines = engines
        self.shape = (engines[0].n,) * 2

    def __matmul__(self, values: Array) -> Array:
        return np.column_stack(
            [engine.weights @ column for engine, column in zip(self._engines, values.T, strict=True)]
        )


class VaryingEngine(Engine):
    """One W for engine column of an n × T array. What belongs to a single W is asked of the engines in ``periods``."""

    def __init__(self, periods: Sequence[Engine]) -> None:
        super().__init__(_ByPeriod(periods), dense=periods[0].dense)
        self.periods = periods
        self.norm = max(engine.norm for engine in periods)

    def __reduce__(self) -> tuple[Any, ...]:
        return VaryingEngine, (self.periods,)

    def edge(self, sign: int) -> float:
        return sign * max(sign * engine.edge(sign) for engine in self.periods)

    def solve(self, rho: float, right: Array, *, transpose: bool = False, tolerance: float = 1e-11) -> Array:
        solved = []
        for engine, column in zip(self.periods, right.T, strict=True):
            solved.append(engine.solve(rho, column, transpose=transpose, tolerance=tolerance))
            engine.release()
        return np.column_stack(solved)

    def release(self) -> None:
        for engine in self.periods:
            engine.release()


def similar_matrix(matrix: sp.csr_array, scale: Array) -> sp.csr_array:
    """diag(scale) · matrix · diag(scale)⁻¹."""
    return with_data(matrix, matrix.data * by_row(matrix, scale) / scale[matrix.indices])


class SimilarEngine(Engine):
    """diag(scale) W diag(scale)⁻¹. It has W's eigenvalues, so the ``original`` answers for them, and for solves."""

    def __init__(self, original: Engine, scale: Array) -> None:
        super().__init__(similar_matrix(original.weights, scale))
        self.original = original
        self.scale = scale
        self.stochastic = original.stochastic

    def __reduce__(self) -> tuple[Any, ...]:
        return SimilarEngine, (self.original, self.scale)

    @property
    def exact_is_cheap(self) -> bool:
        return self.original.exact_is_cheap

    def edge(self, sign: int) -> float:
        return self.original.edge(sign)

    def logdet(self, rho: float, method: str) -> float:
        return self.original.logdet(rho, self.original.factorisation)

    def solve(self, rho: float, right: Array, *, transpose: bool = False, tolerance: float = 1e-11) -> Array:
        scale = (1 / self.scale if transpose else self.scale).reshape(-1, *[1] * (right.ndim - 1))
        # An error that is small in the original's terms grows by as much as the scales differ.
        scale_ratio = float(np.quantile(self.scale, 0.01) / self.scale.max())
        tolerance = max(tolerance * scale_ratio, min(tolerance, 1e-11))
        return self.original.solve(rho, right / scale, transpose=transpose, tolerance=tolerance) * scale

    def release(self) -> None:
        self.original.release()


def similar_engine(engine: Engine, scale: Array) -> Engine:
    """For cells multiplied by ``scale``, which is n × 1 or n × T."""
    engines = engine.periods if isinstance(engine, VaryingEngine) else [engine] * scale.shape[1]
    scales = np.broadcast_to(scale, (engine.n, len(engines))).T
    similar = [SimilarEngine(own, np.ascontiguousarray(column)) for own, column in zip(engines, scales, strict=True)]
    return similar[0] if len(similar) == 1 else VaryingEngine(similar)
