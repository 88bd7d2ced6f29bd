"""What the checks need to know of each unit's links, at a cost in proportion to the links."""

from __future__ import annotations

import numpy as np

from ...linalg.engine import Engine
from ...linalg.period_engines import UniformEngine, VaryingEngine
from ...linalg.similar import SimilarEngine
from ...linalg.sparse.csr import row_sums, with_data
from ...linalg.sparse.types import Array


def _stored(engine: Engine) -> list[Engine]:
    periods = engine.periods if isinstance(engine, VaryingEngine) else [engine]
    # Scaling by case weights changes neither the links nor the diagonals.
    plain = dict.fromkeys(each.original if isinstance(each, SimilarEngine) else each for each in periods)
    return [each.core if isinstance(each, UniformEngine) else each for each in plain]


def neighbour_counts(engine: Engine, rows: Array | slice) -> Array:
    """On average over the periods, where the weights change."""
    pointers = [each.weights.indptr for each in _stored(engine)]
    return np.mean([each[1:][rows] - each[:-1][rows] for each in pointers], axis=0)


def echoes(engine: Engine, rows: Array | slice) -> Array:
    """diag W²: how much of a unit's shock comes straight back to it. The diagonal of W(I − ρW)⁻¹ follows it."""
    found = [_echoes(each, rows) for each in _stored(engine)]
    return found[0] if len(found) == 1 else np.mean(found, axis=0)


def _echoes(engine: Engine, rows: Array | slice) -> Array:
    if engine.dense:
        matrix = engine.weights.toarray()
        return np.einsum("ij,ji->i", matrix, matrix)[rows]
    if not isinstance(rows, slice):
        block = engine.weights[rows]
        back = engine.weights[block.indices, np.repeat(rows, np.diff(block.indptr))] if block.nnz else 0.0
        return row_sums(with_data(block, block.data * back))
    if "structure" not in vars(engine):
        return row_sums(engine.weights.multiply(engine.weights.T).tocsr())
    # A similarity by a diagonal matrix leaves the diagonal alone.
    matrix = engine.structure.working
    products = with_data(matrix, matrix.data**2) if engine.symmetric else matrix.multiply(matrix.T).tocsr()
    return engine.structure.restore(row_sums(products))
