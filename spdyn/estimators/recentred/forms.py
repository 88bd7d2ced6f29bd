"""The matrix F in each spatial coefficient's score e'Fe, and its diagonal before any effects are removed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.polynomial.polynomial import polyval

from ...linalg.engine import Engine
from ...linalg.filter import Filter, feedback_diagonal
from ...linalg.forms.diagonals import nearest_polynomial, polynomial_times
from ...linalg.kernels.krylov import probes_or_identity
from ...linalg.sparse.types import Array
from ...linalg.traces.composite import SumSpectrum
from ...linalg.traces.spectrum import Spectrum, feedback
from ..tuning import MOST_IDENTITY_PROBES
from .residuals import Cells, by_period, lagged, period_engines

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

    cells: Cells
    rule: Spectrum
    engine: Engine
    coefficient: float
    lam: float = 0.0
    two_sided: bool = False
    numerator: sp.csr_array | None = None

    @property
    def _error(self) -> Engine | None:
        """The error weights, if their filter does not cancel."""
        error = self.cells.problem.error
        return None if error is self.engine or not self.lam else error

    def _bare(self, values: Array, transpose: bool, tolerance: float) -> Array:
        def own(block: Array) -> Array:
            return by_period(
                self.engine,
                lambda each, part: Filter(each, self.coefficient, self.numerator).feedback(part, transpose, tolerance),
                block,
            )

        if (error := self._error) is None:
            return own(values)

        def solved(block: Array) -> Array:
            return by_period(
                error, lambda each, part: each.solve(self.lam, part, transpose=transpose, tolerance=tolerance), block
            )

        if transpose:
            return solved(own(values - self.lam * lagged(error, values, True)))
        values = own(solved(values))
        return values - self.lam * lagged(error, values)

    def __call__(self, values: Array, transpose: bool = False) -> Array:
        power = -1 if transpose else 1
        loose = self.engine.n > MOST_IDENTITY_PROBES
        values, tolerance = (values.astype(np.float32, copy=False), LOOSE_SOLVE) if loose else (values, 1e-11)
        return self.cells.weighted(self._bare(self.cells.weighted(values, -power), transpose, tolerance), power)

    @property
    def _rules(self) -> list[Spectrum]:
        return list(self.rule.parts) if isinstance(self.rule, SumSpectrum) else [self.rule]

    @property
    def is_spectral(self) -> bool:
        """Whether the diagonal is that of a function of W."""
        return self.numerator is None and self._error is None

    def traces(self) -> Array:
        """tr F for each period's weights; F must be similar to a function of W."""
        return np.array([float(rule.trace(feedback(self.coefficient))) for rule in self._rules])

    def _polynomials(self) -> list[Array]:
        """Of W, for each period, such that F is close to it; with a numerator, to that times it."""
        if self.numerator is not None:
            return [nearest_polynomial(self.rule, lambda omega: 1 / (1 - self.coefficient * omega), 1)]
        degrees = (len(each.engine.power_diagonals) - 1 for each in self._rules)
        return [
            nearest_polynomial(rule, feedback(self.coefficient), degree)
            for rule, degree in zip(self._rules, degrees, strict=True)
        ]

    def _with_known_trace(self, diagonal: Array) -> Array:
        return (
            diagonal
            if self.numerator is not None
            else diagonal + (self.traces() - diagonal.sum(axis=0)) / len(diagonal)
        )

    def rough_diagonal(self) -> Array:
        """That of the nearest polynomial, which costs no solve: n × 1, or n × T where the weights change."""
        engines, polynomials = period_engines(self.engine), self._polynomials()
        if self.numerator is not None:
            known = [self.numerator.diagonal(), self.numerator.multiply(self.engine.weights.T).sum(axis=1)]
            return (polynomials[0] @ np.array(known))[:, None]
        return self._with_known_trace(
            np.column_stack([each @ engine.power_diagonals for each, engine in zip(polynomials, engines, strict=True)])
        )

    def foretold_variance(self) -> float:
        """What one probe would leave in each entry of the diagonal, as the eigenvalues tell it."""
        if self.numerator is not None:
            return 0.0
        squares = [
            np.abs(rule.weights) @ np.abs(feedback(self.coefficient)(rule.nodes) - polyval(rule.nodes, each)) ** 2
            for rule, each in zip(self._rules, self._polynomials(), strict=True)
        ]
        return float(np.mean(squares)) / self.engine.n

    @property
    def has_exact_diagonal(self) -> bool:
        engines = period_engines(self.engine)
        return self.engine.n <= MOST_IDENTITY_PROBES or (self.is_spectral and not engines[0].structure.fills_in)

    def exact_diagonal(self) -> Array:
        engines = period_engines(self.engine)
        if self.is_spectral and not engines[0].structure.fills_in:
            return np.column_stack([feedback_diagonal(Filter(each, self.coefficient)) for each in engines])
        n, width = self.engine.n, max(len(engines), len(period_engines(self._error or self.engine)))
        diagonal = np.zeros((n, width))
        for columns in blocks(n, n * width):
            probes = np.repeat(probes_or_identity(n, n, [], columns)[:, None], width, axis=1)
            diagonal += np.einsum("itk,itk->it", self._bare(probes, False, 1e-11), probes)
        return diagonal

    def probed_diagonal(self, count: int, seed: int) -> tuple[Array, float]:
        """The diagonal, and the variance that probing leaves in each of its entries."""
        engines, polynomials = (
            period_engines(self.engine),
            dict(zip(period_engines(self.engine), self._polynomials(), strict=True)),
        )
        n, width = self.engine.n, max(len(engines), len(period_engines(self._error or self.engine)))
        left, squares = np.zeros((n, width)), 0.0

        def control(engine: Engine, block: Array) -> Array:
            fitted = polynomial_times(engine, polynomials[engine], block)
            return fitted if self.numerator is None else self.numerator @ fitted

        for columns in blocks(count, n * width):
            probes = probes_or_identity(n * width, count, [seed, 1, columns.start], columns, np.float32)
            probes = probes.reshape(n, width, -1)
            remainder = self._bare(probes, False, LOOSE_SOLVE) - by_period(self.engine, control, probes)
            left += np.einsum("itk,itk->it", remainder, probes)
            squares += float(np.einsum("itk,itk->", remainder, remainder, dtype=float))
        return self._with_known_trace(self.rough_diagonal() + left), squares / (left.size * count)
