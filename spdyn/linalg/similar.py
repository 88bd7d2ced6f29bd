"""W as it acts on values that have been scaled unit by unit."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from .engine import Engine
from .period_engines import VaryingEngine
from .sparse.csr import by_row, with_data
from .sparse.types import Array


def similar_matrix(matrix: sp.csr_array, scale: Array) -> sp.csr_array:
    """diag(scale) · matrix · diag(scale)⁻¹."""
    return with_data(matrix, matrix.data * by_row(matrix, scale) / scale[matrix.indices])


class SimilarEngine(Engine):
    """diag(scale) W diag(scale)⁻¹. It has W's eigenvalues, so the ``original`` answers for them, and for solves."""

    def __init__(self, original: Engine, scale: Array) -> None:
        super().__init__(similar_matrix(original.weights, scale))
        self.original, self.scale = original, scale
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
        tolerance = max(tolerance * float(np.quantile(self.scale, 0.01) / self.scale.max()), min(tolerance, 1e-11))
        return self.original.solve(rho, right / scale, transpose=transpose, tolerance=tolerance) * scale

    def release(self) -> None:
        self.original.release()


def similar_engine(engine: Engine, scale: Array) -> Engine:
    """For cells multiplied by ``scale``, which is n × 1 or n × T."""
    engines = engine.periods if isinstance(engine, VaryingEngine) else [engine] * scale.shape[1]
    scales = np.broadcast_to(scale, (engine.n, len(engines))).T
    similar = [SimilarEngine(each, np.ascontiguousarray(own)) for each, own in zip(engines, scales, strict=True)]
    return similar[0] if len(similar) == 1 else VaryingEngine(similar)
