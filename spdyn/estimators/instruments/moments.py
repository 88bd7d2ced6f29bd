"""The core of every estimator by instruments: one projection, which gives the linear moments, and one GMM solver.

The residual e = y − Zθ is [Z, y] times v = (−θ, 1). Its linear moments Q'e and its quadratic moments e'Pe are therefore
small forms in v, which one pass over the data gives for every θ. An estimator chooses the instruments, the matrices P
and the variance by which the moments are weighted, and :class:`GMM` does the rest.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space, solve_triangular
from scipy.optimize import least_squares

from ..._threads import mapped
from ...linalg.kernels.krylov import probes_or_identity
from ...linalg.sparse.csr import spans
from ...linalg.sparse.qr import tall_r
from ...linalg.sparse.types import Array
from ..core.problem import Overidentification
from ..tuning import REDUNDANT, ROUNDING

EXACT_MOMENT_UNITS = 50_000
"""Up to this n, traces of products of W are exact; above it, a few probes are accurate and far quicker."""

_MOST_EXACT_PRODUCTS = 5e7
"""Those traces are probed at any n where W² would take more products than this."""

_MOMENT_PROBE_ENTRIES = 1_000_000
"""Probes times units, for a relative error of about 1e-3 in those traces."""


def residual_weights(coefficients: Array) -> Array:
    """v = (−θ, 1), which takes [Z, y] to the residual."""
    return np.append(-coefficients, 1)


def combined(columns: Sequence[Array], weights: Array) -> Array:
    """The weighted sum of the columns, in one pass over memory."""
    total = np.zeros_like(columns[0], dtype=float, order="C")

    def fill(span: slice) -> None:
        for column, weight in zip(columns, weights, strict=True):
            if weight:
                total[span] += weight * column[span]

    mapped(fill, spans(len(total), 4 * total.shape[1]))
    return total


def regression_on(rows: Array, factor: Array) -> Array:
    """Least squares of the last column of ``rows`` on the others. ``factor``, R of [Z, y], gives their scale."""
    norms = np.linalg.norm(factor[:, :-1], axis=0)
    return np.linalg.lstsq(rows[:, :-1] / norms, rows[:, -1])[0] / norms


class InstrumentSpace:
    """The projection of ``columns`` on ``instruments``, from one tall QR.

    Attributes
    ----------
    instruments
        Those given, each once.
    combination
        The instruments times this are orthonormal columns Q. One that repeats others, as the lag of a constant does,
        adds nothing to Q.
    inside
        Q'[columns].
    rest
        A few rows with the inner products of what Q leaves of the columns.
    """

    def __init__(self, instruments: Sequence[Array], columns: Sequence[Array]) -> None:
        # An array that comes twice, as an exogenous regressor does, would only make the factor singular and slow.
        distinct = {_memory_of(instrument): instrument for instrument in instruments}
        self.instruments = list(distinct.values())
        self.columns = list(columns)
        distinct |= {_memory_of(column): column for column in columns}
        places = [list(distinct).index(_memory_of(column)) for column in columns]

        factor = tall_r(list(distinct.values()))
        count = len(self.instruments)
        along_instruments = factor[:count, places]
        spanned, repeated, self.combination = independent_directions(factor[:count, :count])
        self.inside = spanned.T @ along_instruments
        self.rest = np.vstack([repeated.T @ along_instruments, factor[count:, places]])

    @property
    def coordinates(self) -> Array:
        """A few rows with the inner products of the columns."""
        return np.vstack([self.inside, self.rest])

    def values(self, directions: Array) -> Array:
        """Q times a vector, by cell."""
        return combined(self.instruments, self.combination @ directions)


def _memory_of(array: Array) -> tuple[Any, ...]:
    """Equal for views of the same memory."""
    return array.ctypes.data, array.shape, array.strides


def independent_directions(factor: Array) -> tuple[Array, Array, Array]:
    """From R of some instruments: orthonormal directions that they span, the others, and what makes the first."""
    count = factor.shape[1]
    # Net of the first, which is any intercept, an offset cannot pass for a dependence among the instruments.
    centring = np.eye(count)
    if count and factor[0, 0]:
        centring[0, 1:] = -factor[0, 1:] / factor[0, 0]
    centred = factor @ centring
    norms = np.linalg.norm(centred, axis=0)
    norms[norms <= ROUNDING * np.linalg.norm(factor, axis=0)] = np.inf
    left, singular, right = np.linalg.svd(centred / norms)
    kept = singular > REDUNDANT * singular.max(initial=0)
    combination = centring @ (right[kept].T / singular[kept] / norms[:, None])
    return left[:, kept], left[:, ~kept], combination


def grams(columns: Sequence[Array], operators: Callable[[Array], Iterable[Array]]) -> Array:
    """The symmetric part of [columns]'P[columns] for each P. ``operators`` applies them all, so they can share work."""

    def row(image: Array) -> Array:
        def share(span: slice) -> list[Any]:
            return [np.vdot(image[span], column[span]) for column in columns]

        return np.sum(mapped(share, spans(len(image), 4 * image.shape[1])), axis=0)

    by_column = np.array([list(map(row, operators(column))) for column in columns])
    products = by_column.transpose(1, 0, 2)
    return (products + products.transpose(0, 2, 1)) / 2


def trace_probes(weights: sp.csr_array, seed: int) -> Any:
    """Z with E[ZZ'] = I, for traces of products of up to four W: the sparse identity itself where W² is affordable."""
    n = weights.shape[0]
    if n <= EXACT_MOMENT_UNITS and (np.diff(weights.indptr) ** 2.0).sum() <= _MOST_EXACT_PRODUCTS:
        return sp.eye_array(n, format="csr")
    return probes_or_identity(n, _MOMENT_PROBE_ENTRIES // n, [seed])


def inner_products(matrices: Sequence[Any]) -> Array:
    """Frobenius products of dense or sparse arrays."""
    return np.array([[(left * right).sum() for right in matrices] for left in matrices])


@dataclass(frozen=True)
class Moments:
    """g(θ): the moments ``linear @ v``, and then v'Av for each symmetric A in ``quadratic``."""

    linear: Array
    quadratic: Array

    @classmethod
    def of_linear(cls, linear: Array) -> Moments:
        width = linear.shape[1]
        return cls(linear, np.zeros((0, width, width)))

    def values(self, coefficients: Array) -> Array:
        v = residual_weights(coefficients)
        return np.concatenate([self.linear @ v, self.quadratic @ v @ v])

    def slopes(self, coefficients: Array) -> Array:
        """∂g/∂θ."""
        v = residual_weights(coefficients)
        return -np.vstack([self.linear, 2 * self.quadratic @ v])[:, :-1]


class GMM:
    """The θ that minimises g'V⁻¹g, with its covariance and Hansen's J.

    Parameters
    ----------
    variance
        V. By default it is the identity, which makes 2SLS of the moments Q'e.
    start, factor
        Quadratic moments need a search. It starts here, and takes its scale from R of [Z, y].

    Attributes
    ----------
    whiten
        L, with L'L = V⁻¹.
    rotation, triangle, inverse
        The QR of −L ∂g/∂θ at the minimum, and the inverse of that R.
    """

    def __init__(
        self, moments: Moments, variance: Array | None = None, start: Array | None = None, factor: Array | None = None
    ) -> None:
        self.moments = moments
        self.whiten = np.eye(len(moments.linear) + len(moments.quadratic)) if variance is None else whitener(variance)
        if len(moments.quadratic):
            assert start is not None
            assert factor is not None
            self.coefficients = self._search(start, factor)
            self.rotation, self.triangle = np.linalg.qr(-self.whiten @ moments.slopes(self.coefficients))
        else:
            whitened = self.whiten @ moments.linear
            self.rotation, self.triangle = np.linalg.qr(whitened[:, :-1])
            self.coefficients = _back_substituted(self.triangle, self.rotation.T @ whitened[:, -1])
        self.inverse = _back_substituted(self.triangle, np.eye(len(self.triangle)))

    def _search(self, start: Array, factor: Array) -> Array:
        # In these coordinates Z is orthonormal, and a step of one is as long as the residual of least squares.
        to_natural = solve_triangular(factor[:-1, :-1], np.eye(len(start))) * factor[-1, -1]

        def values(shift: Array) -> Array:
            return self.whiten @ self.moments.values(start + to_natural @ shift)

        def slopes(shift: Array) -> Array:
            return self.whiten @ self.moments.slopes(start + to_natural @ shift) @ to_natural

        found = least_squares(values, np.zeros(len(start)), slopes, xtol=1e-14, ftol=1e-15, gtol=None)
        return start + to_natural @ found.x

    @property
    def objective(self) -> float:
        """g'V⁻¹g at the minimum."""
        whitened = self.whiten @ self.moments.values(self.coefficients)
        return float(whitened @ whitened)

    @property
    def cov(self) -> Array:
        """The covariance of θ if V is the variance of the moments."""
        return self.inverse @ self.inverse.T

    @property
    def used(self) -> Array:
        """The combinations of the moments that θ sets to zero, one to a column."""
        return self.whiten.T @ self.rotation

    @property
    def spare(self) -> Array:
        """The combinations that θ cannot move."""
        return self.whiten.T @ null_space(self.rotation.T)

    @property
    def influence(self) -> Array:
        """The error of θ is this times the moments at the truth, whatever their variance."""
        return self.inverse @ self.used.T

    def hansen(self, spare_variance: Array | None = None) -> tuple[Overidentification, ...]:
        """Hansen's J, as extras. Unless V is the variance of the moments, give that of the ``spare`` combinations.

        There is then no test without spare moments, or where too few clusters weigh them.
        """
        df = len(self.whiten) - len(self.coefficients)
        if spare_variance is None:
            return (Overidentification(self.objective, df),)
        if df < 1:
            return ()
        statistic = wald(self.spare.T @ self.moments.values(self.coefficients), spare_variance)
        return () if np.isnan(statistic) else (Overidentification(statistic, df),)


def whitener(variance: Array) -> Array:
    """L with LVL' = I. It has no row for a moment that repeats the others."""
    diagonal = variance.diagonal()
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = np.linalg.eigh(variance / np.outer(scale, scale))
    kept = values > REDUNDANT * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T / scale


def wald(values: Array, variance: Array) -> float:
    """g'V⁻¹g. NaN where the variance is singular, as it is with fewer clusters than values."""
    scale = np.sqrt(np.maximum(variance.diagonal(), 0))
    if not scale.all() or np.linalg.cond(variance / np.outer(scale, scale)) > 1 / REDUNDANT:
        return np.nan
    return float(values @ np.linalg.solve(variance, values))


def _back_substituted(triangle: Array, right: Array) -> Array:
    """R⁻¹ times ``right``; the shortest solution where the moments do not identify every coefficient."""
    if len(triangle) == triangle.shape[1] and triangle.diagonal().all():
        return solve_triangular(triangle, right)
    return np.linalg.pinv(triangle) @ right
