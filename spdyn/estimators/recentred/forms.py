"""The matrix F in each spatial coefficient's score e'Fe, and its diagonal before any effects are removed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.polynomial.polynomial import polyval

from ...linalg.engine import Engine
from ...linalg.filter import Filter, feedback_diagonal
from ...linalg.forms.diagonals import nearest_polynomial, polynomial_times
from ...linalg.forms.probed import MOST_IDENTITY_PROBES
from ...linalg.kernels.krylov import probes_or_identity
from ...linalg.sparse.types import Array
from ...linalg.traces.composite import SumSpectrum
from ...linalg.traces.spectrum import Spectrum, feedback
from .residuals import StackedModel, by_period, lagged, period_engines

LOOSE_SOLVE = 1e-4
"""Single precision suffices for a probe."""

FORM_BLOCK_ENTRIES = 4_000_000
"""Probes are taken in blocks of this many entries, which bounds the memory."""


def blocks(count: int, length: int) -> list[range]:
    """``count`` columns of that length, a few at a time."""
    width = max(1, FORM_BLOCK_ENTRIES // length)
    return [range(start, min(start + width, count)) for start in range(0, count, width)]


@dataclass(frozen=True)
class Form:
    """F = A·N(I − cW)⁻¹·A⁻¹, where N is W unless a ``numerator`` is given.

    For ρ that is the form of Wy. For λ, W is M, and the score's own matrix is JFJ in place of JF: ``two_sided``.
    """

    stacked: StackedModel
    spectrum: Spectrum
    engine: Engine
    coefficient: float
    lam: float = 0.0
    two_sided: bool = False
    numerator: sp.csr_array | None = None

    @property
    def _error(self) -> Engine | None:
        """The error weights, if their filter does not cancel."""
        error = self.stacked.problem.error
        return None if error is self.engine or not self.lam else error

    def __call__(self, values: Array, transpose: bool = False) -> Array:
        """F or F' times an n × T × k array."""
        tolerance = 1e-11
        if self.engine.n > MOST_IDENTITY_PROBES:
            values = values.astype(np.float32, copy=False)
            tolerance = LOOSE_SOLVE
        power = -1 if transpose else 1
        weighted = self.stacked.weighted
        return weighted(self._unweighted(weighted(values, -power), transpose, tolerance), power)

    def _unweighted(self, values: Array, transpose: bool, tolerance: float) -> Array:
        """Without the case weights, which leave the diagonal alone: B·G·B⁻¹, for G = N(I − cW)⁻¹ and B = I − λM."""

        def times_g(engine: Engine, block: Array) -> Array:
            return Filter(engine, self.coefficient, self.numerator).feedback(block, transpose, tolerance)

        def solve_b(engine: Engine, block: Array) -> Array:
            return engine.solve(self.lam, block, transpose=transpose, tolerance=tolerance)

        error = self._error
        if error is None:
            return by_period(self.engine, times_g, values)
        if transpose:
            values = values - self.lam * lagged(error, values, transpose=True)
            values = by_period(self.engine, times_g, values)
            return by_period(error, solve_b, values)
        values = by_period(error, solve_b, values)
        values = by_period(self.engine, times_g, values)
        return values - self.lam * lagged(error, values)

    @property
    def _period_spectra(self) -> list[Spectrum]:
        return list(self.spectrum.parts) if isinstance(self.spectrum, SumSpectrum) else [self.spectrum]

    @property
    def _distinct_periods(self) -> int:
        """T where either set of weights changes by period, and else one."""
        return max(len(period_engines(self.engine)), len(period_engines(self._error or self.engine)))

    @property
    def is_spectral(self) -> bool:
        """Whether the diagonal is that of a function of W."""
        return self.numerator is None and self._error is None

    def traces(self) -> Array:
        """tr F for each period's weights; F must be similar to a function of W."""
        return np.array([float(spectrum.trace(feedback(self.coefficient))) for spectrum in self._period_spectra])

    def _polynomials(self) -> list[Array]:
        """Of W, for each period, such that F is close to it; with a numerator, to that times it."""
        if self.numerator is not None:
            return [nearest_polynomial(self.spectrum, lambda omega: 1 / (1 - self.coefficient * omega), 1)]
        return [
            nearest_polynomial(spectrum, feedback(self.coefficient), len(spectrum.engine.power_diagonals) - 1)
            for spectrum in self._period_spectra
        ]

    def _with_known_trace(self, diagonal: Array) -> Array:
        """Shifted so that it sums to tr F, where the spectrum gives that."""
        if self.numerator is not None:
            return diagonal
        shortfall = self.traces() - diagonal.sum(axis=0)
        return diagonal + shortfall / len(diagonal)

    def rough_diagonal(self) -> Array:
        """That of the nearest polynomial, which costs no solve: n × 1, or n × T where the weights change."""
        polynomials = self._polynomials()
        if self.numerator is not None:
            diagonal_n = self.numerator.diagonal()
            diagonal_nw = self.numerator.multiply(self.engine.weights.T).sum(axis=1)
            return (polynomials[0] @ np.array([diagonal_n, diagonal_nw]))[:, None]
        periods = zip(polynomials, period_engines(self.engine), strict=True)
        diagonal = np.column_stack([polynomial @ engine.power_diagonals for polynomial, engine in periods])
        return self._with_known_trace(diagonal)

    def foretold_variance(self) -> float:
        """What one probe would leave in each entry of the diagonal, as the eigenvalues tell it."""
        if self.numerator is not None:
            return 0.0
        squared_norms = []
        for spectrum, polynomial in zip(self._period_spectra, self._polynomials(), strict=True):
            remainder = feedback(self.coefficient)(spectrum.nodes) - polyval(spectrum.nodes, polynomial)
            squared_norms.append(np.abs(spectrum.weights) @ np.abs(remainder) ** 2)
        return float(np.mean(squared_norms)) / self.engine.n

    @property
    def _has_selected_inverse(self) -> bool:
        return self.is_spectral and not period_engines(self.engine)[0].structure.fills_in

    @property
    def has_exact_diagonal(self) -> bool:
        return self.engine.n <= MOST_IDENTITY_PROBES or self._has_selected_inverse

    def exact_diagonal(self) -> Array:
        if self._has_selected_inverse:
            engines = period_engines(self.engine)
            return np.column_stack([feedback_diagonal(Filter(engine, self.coefficient)) for engine in engines])
        n = self.engine.n
        periods = self._distinct_periods
        diagonal = np.zeros((n, periods))
        for columns in blocks(n, n * periods):
            identity = np.repeat(probes_or_identity(n, n, [], columns)[:, None], periods, axis=1)
            diagonal += np.einsum("itk,itk->it", self._unweighted(identity, False, 1e-11), identity)
        return diagonal

    def probed_diagonal(self, count: int, seed: int) -> tuple[Array, float]:
        """The diagonal, and the variance that probing leaves in each of its entries."""
        n = self.engine.n
        periods = self._distinct_periods
        polynomials = dict(zip(period_engines(self.engine), self._polynomials(), strict=True))

        def control(engine: Engine, block: Array) -> Array:
            fitted = polynomial_times(engine, polynomials[engine], block)
            return fitted if self.numerator is None else self.numerator @ fitted

        # Only the remainder, F less the nearest polynomial, is probed.
        remainder_diagonal = np.zeros((n, periods))
        squared_norm = 0.0
        for columns in blocks(count, n * periods):
            probes = probes_or_identity(n * periods, count, [seed, 1, columns.start], columns, np.float32)
            probes = probes.reshape(n, periods, -1)
            remainder = self._unweighted(probes, False, LOOSE_SOLVE) - by_period(self.engine, control, probes)
            remainder_diagonal += np.einsum("itk,itk->it", remainder, probes)
            squared_norm += float(np.einsum("itk,itk->", remainder, remainder, dtype=float))
        diagonal = self._with_known_trace(self.rough_diagonal() + remainder_diagonal)
        return diagonal, squared_norm / (n * periods * count)
