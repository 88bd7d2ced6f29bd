"""White's test, and variance inflation factors."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from ...linalg.sparse.qr import tall_r
from ...linalg.sparse.types import Array
from ..tuning import MOST_WHITE_TERMS, MOST_WHITE_WORK, WHITE_BLOCK_ENTRIES
from .two_stage import independent_directions

_DEPENDENT = 1e-12


def is_affordable(regressors: int, rows: int) -> bool:
    """Whether White's test can have all squares and cross-products of so many regressors."""
    terms = regressors * (regressors + 3) // 2
    return terms <= MOST_WHITE_TERMS and rows * terms**2 <= MOST_WHITE_WORK


def white_statistic(residuals: Array, columns: list[Array]) -> tuple[float, int]:
    """White's (1980) nR² of the squared residuals on the ``columns``, their squares and products, and its df.

    Products that repeat others, as those of dummies do, are not counted.
    """
    flat, squares = [each.ravel() for each in columns if np.ptp(each)], residuals.ravel() ** 2
    # The products of any basis span the same space. An orthonormal one keeps offsets from passing for repeats.
    basis = independent_directions(tall_r([np.ones(len(squares)), *flat]))[2] * np.sqrt(len(squares))
    first, second = np.triu_indices(basis.shape[1])
    squares, gram, pull = squares - squares.mean(), np.zeros((len(first),) * 2), np.zeros(len(first))
    for start in range(0, len(squares), step := max(WHITE_BLOCK_ENTRIES // len(first), 1_000)):
        span = slice(start, start + step)
        levels = basis.T @ np.array([np.ones(len(squares[span])), *(each[span] for each in flat)])
        products = levels[first] * levels[second]
        gram += products @ products.T
        pull += products @ squares[span]
    # A product that vanishes, as that of two dummies does, is rounding error and must not be scaled up.
    norms = np.sqrt(np.maximum(gram.diagonal(), len(squares)))
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    kept = values > _DEPENDENT * values[-1]
    explained = np.sum((pull / norms @ vectors[:, kept]) ** 2 / values[kept])
    return float(len(squares) * explained / (squares @ squares)), int(kept.sum()) - 1


def inflation_factors(factor: Array, variations: Array) -> Array:
    """1/(1 − R²) of each regressor on the others, from the regressors' triangular factor and sums of squares."""
    norms = np.linalg.norm(factor, axis=0)
    return (solve_triangular(factor / norms, np.eye(len(factor))) ** 2).sum(axis=1) * variations / norms**2
