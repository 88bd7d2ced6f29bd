"""Lanczos and Arnoldi quadrature rules for z'f(W)z."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_blas_funcs

from ..sparse.types import Array, Operator


def signs(rng: np.random.Generator, shape: tuple[int, int], dtype: type = np.float64) -> Array:
    """Independent ±1 entries."""
    probes: Array = rng.integers(0, 2, shape, dtype=np.int8).astype(dtype)
    probes *= 2
    probes -= 1
    return probes


def probes_or_identity(
    n: int, count: int, seed: list[int] | np.random.Generator, block: range | None = None, dtype: type = float
) -> Array:
    """``count`` columns Z with E[ZZ'] = I: scaled signs, or the identity itself if that is no wider.

    With a ``block``, only those columns are made. Each block then needs a seed of its own.
    """
    count = max(count, 1)
    if block is None:
        block = range(min(count, n))
    if count >= n:
        return np.eye(n, len(block), -block.start, dtype)
    return signs(np.random.default_rng(seed), (n, len(block)), dtype) / float(np.sqrt(count))


def hessenberg(multiply: Operator, start: Array, steps: int, symmetric: bool) -> Array:
    """The operator projected on the Krylov space of ``start``; smaller if that space runs out.

    A block of probes is treated as one long vector, so that one recurrence serves them all.
    """
    dot, axpy = get_blas_funcs(("dot", "axpy"), (start,))
    rounding = 1e3 * np.finfo(start.dtype).eps
    start_norm = start.dtype.type(np.sqrt(dot(start.ravel(), start.ravel())))
    basis = [start.ravel() / start_norm]
    projected = np.zeros((steps + 1, steps))
    for step in range(steps):
        vector = multiply(basis[-1].reshape(start.shape)).ravel()
        for row, earlier in enumerate(basis, start=step + 1 - len(basis)):
            known = symmetric and row < step
            projected[row, step] = projected[step, row] if known else dot(earlier, vector)
            vector = axpy(earlier, vector, a=-projected[row, step])
        norm = np.sqrt(dot(vector, vector))
        so_far = projected[: step + 1, : step + 1]
        if norm <= rounding * np.abs(so_far).max():
            return so_far
        projected[step + 1, step] = norm
        vector /= norm
        # Lanczos needs only the last two vectors, and Arnoldi all.
        basis = [basis[-1], vector] if symmetric else [*basis, vector]
    return projected[:steps]


@dataclass(frozen=True)
class GaussRule:
    """A quadrature rule whose weights sum to one.

    ``embedding @ f(nodes)`` holds the coordinates of f(W)z in the orthonormal Krylov basis: the first is
    z'f(W)z, and their norm measures the probing noise.
    """

    nodes: Array
    embedding: Array

    @classmethod
    def of(cls, projected: Array, symmetric: bool) -> GaussRule:
        if symmetric:
            nodes, vectors = np.linalg.eigh(projected)
            return cls(nodes, vectors * vectors[0])
        nodes, vectors = np.linalg.eig(projected)
        return cls(nodes, vectors * np.linalg.lstsq(vectors, np.eye(len(nodes))[0], rcond=None)[0])

    @classmethod
    def within(cls, projected: Array, symmetric: bool, lowest: float, highest: float) -> GaussRule:
        """The longest rule with no node beyond the given ends of the spectrum.

        Arnoldi nodes can stray outside the spectrum, where ln(1 − ρω) has its pole.
        """
        size = len(projected)
        orders = [size] if symmetric else range(size, size // 2, -1)
        for order in orders:
            rule = cls.of(projected[:order, :order], symmetric)
            if lowest <= rule.nodes.real.min() and rule.nodes.real.max() <= highest:
                return rule
        rule = cls.of(projected, symmetric)
        real = rule.nodes.real
        return cls(rule.nodes + np.clip(real, lowest, highest) - real, rule.embedding)

    @property
    def weights(self) -> Array:
        return self.embedding[0]


def christoffel(projected: Array, points: Array) -> Array:
    """1/Σqⱼ(x)² over the Krylov polynomials: a bound on the share of the spectrum at or beyond each point."""
    polynomials = np.ones((len(projected), len(points)))
    for step in range(len(projected) - 1):
        following = points * polynomials[step] - projected[: step + 1, step] @ polynomials[: step + 1]
        polynomials[step + 1] = np.clip(following / projected[step + 1, step], -1e100, 1e100)
    return 1 / (polynomials**2).sum(axis=0)
