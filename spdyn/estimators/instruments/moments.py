"""GMM on linear and quadratic moments of a residual that is linear in the coefficients."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular
from scipy.optimize import least_squares

from ..._threads import mapped
from ...linalg.kernels.krylov import probes_or_identity
from ...linalg.sparse.csr import spans
from ...linalg.sparse.qr import tall_r
from ...linalg.sparse.types import Array
from ..tuning import EXACT_MOMENT_UNITS, REDUNDANT
from .two_stage import independent_directions

MOST_EXACT_PRODUCTS = 5e7
"""Nor are they exact where W² would take more products than this."""

MOMENT_PROBE_ENTRIES = 1_000_000
"""Probes times units, for a relative error of about 1e-3 in those traces."""


def _identity(array: Array) -> tuple[Any, ...]:
    """Equal for views of the same memory."""
    return array.ctypes.data, array.shape, array.strides


def instrumented(instruments: Sequence[Array], columns: Sequence[Array]) -> tuple[Array, Array]:
    """Q'[columns] for an orthonormal basis Q of the instruments, and the combinations of instruments that give Q.

    Instruments that repeat others, as the lag of a constant does, add nothing to the basis.
    """
    count = len(instruments)
    # An exogenous regressor is its own instrument, and would only make the factor singular and slow.
    places = {_identity(each): at for at, each in enumerate(instruments)}
    others = [each for each in columns if _identity(each) not in places]
    places |= {_identity(each): at for at, each in enumerate(others, count)}
    factor = tall_r([*instruments, *others])[:count, [*range(count), *(places[_identity(each)] for each in columns)]]
    spanned, _, combination = independent_directions(factor[:, :count])
    return spanned.T @ factor[:, count:], combination


def grams(columns: Sequence[Array], operators: Callable[[Array], Iterable[Array]]) -> Array:
    """The symmetric part of [columns]'P[columns] for each P. ``operators`` applies them all, so they can share work."""

    def row(moved: Array) -> Array:
        blocks = spans(len(moved), 4 * moved.shape[1])
        return np.sum(mapped(lambda span: [np.vdot(moved[span], each[span]) for each in columns], blocks), axis=0)

    products = np.array([list(map(row, operators(column))) for column in columns]).transpose(1, 0, 2)
    return (products + products.transpose(0, 2, 1)) / 2


@dataclass(frozen=True)
class Moments:
    """With v = (−θ, 1): the moments ``linear @ v`` and v'Av for each symmetric A in ``quadratic``."""

    linear: Array
    quadratic: Array

    def values(self, coefficients: Array) -> Array:
        v = np.append(-coefficients, 1)
        return np.concatenate([self.linear @ v, self.quadratic @ v @ v])

    def slopes(self, coefficients: Array) -> Array:
        return -np.vstack([self.linear, 2 * self.quadratic @ np.append(-coefficients, 1)])[:, :-1]

    def minimise(self, variance: Array, start: Array, factor: Array) -> tuple[Array, Array, float, int]:
        """Estimates, covariance, and Hansen's J with its degrees of freedom. ``factor`` is R of [Z, y]."""
        scale = np.sqrt(np.maximum(variance.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(variance / np.outer(scale, scale))
        kept = values > REDUNDANT * values[-1]
        whiten = (vectors[:, kept] / np.sqrt(values[kept])).T / scale
        to_natural = solve_triangular(factor[:-1, :-1], np.eye(len(start))) * factor[-1, -1]

        def whitened_slopes(shift: Array) -> Array:
            return whiten @ self.slopes(start + to_natural @ shift) @ to_natural

        found = least_squares(
            lambda shift: whiten @ self.values(start + to_natural @ shift), np.zeros(len(start)), whitened_slopes,
            xtol=1e-14, ftol=1e-15, gtol=None,
        )  # fmt: skip
        root = to_natural @ np.linalg.pinv(whitened_slopes(found.x))
        return start + to_natural @ found.x, root @ root.T, float(2 * found.cost), int(kept.sum()) - len(start)


def trace_probes(weights: sp.csr_array, seed: int) -> Any:
    """Z with E[ZZ'] = I, for traces of products of up to four W: the sparse identity itself where W² is affordable."""
    n = weights.shape[0]
    if n <= EXACT_MOMENT_UNITS and (np.diff(weights.indptr) ** 2.0).sum() <= MOST_EXACT_PRODUCTS:
        return sp.eye_array(n, format="csr")
    return probes_or_identity(n, max(1, MOMENT_PROBE_ENTRIES // n), [seed])


def inner_products(matrices: Sequence[Any]) -> Array:
    """Frobenius products of dense or sparse arrays."""
    return np.array([[(a * b).sum() for b in matrices] for a in matrices])
