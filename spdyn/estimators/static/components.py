"""The error of a static panel as unit effects plus a space–time filter (Lee and Yu 2011).

uₜ = A⁻¹c + B⁻¹vₜ,   vₜ = φvₜ₋₁ + eₜ,   B = I − λM,   A = I − λ₂M

After Prais–Winsten in time, the effects lie along the filtered ones q. What is orthogonal to q is the within part.
Along q is the between part, with covariance κP⁻¹ + Q⁻¹ for P = A'A, Q = B'B and κ = q'q σ_c²/σ². Fixed effects keep
the within part alone.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..._progress import announce
from ...linalg.filter import Filter
from ...linalg.solvers.factor import DefiniteFactoriser
from ...linalg.sparse.csr import with_data
from ...linalg.sparse.qr import tall_r
from ...linalg.sparse.types import Array, Operator
from ..core.problem import Extra, Problem

RANDOM_EFFECTS = ("anselin", "kkp", "general")
"""The forms in which λ₂ is zero, equal to λ, and free."""


@dataclass(frozen=True)
class UnitEffects(Extra, tag="unit_effects"):
    """Those that the projection does not remove: random ones, or GLS's change to fixed ones."""

    values: Array


@dataclass(frozen=True)
class UnitVariance(Extra, tag="unit_variance"):
    """The variance of random effects."""

    value: float
    std_error: float
    ratio_loading: Array | None = None
    """The change in β per standard error of the ratio of this variance to σ²."""


@dataclass(frozen=True)
class ErrorParameters:
    """``form`` is None for fixed effects. ``ratio`` is σ_c²/σ²."""

    form: str | None
    lam: float = 0.0
    phi: float = 0.0
    ratio: float = 0.0
    lam_unit: float = 0.0

    @property
    def unit_lam(self) -> float:
        return self.lam if self.form == "kkp" else self.lam_unit


def prais_winsten(phi: float, periods: int) -> Array:
    """C, with vC white for a stationary AR(1) row v."""
    matrix = np.eye(periods) - phi * np.eye(periods, k=1)
    matrix[0, 0] = np.sqrt(1 - phi**2)
    return matrix


def time_parts(phi: float, periods: int) -> tuple[Array, Array, float]:
    """What takes a row to its within part and to its between coordinate, and q'q."""
    filter_ = prais_winsten(phi, periods)
    ones = filter_.sum(axis=0)
    size = float(ones @ ones)
    along_ones = filter_ @ ones
    within = filter_ - np.outer(along_ones, ones) / size
    return within, along_ones / np.sqrt(size), size


class Components:
    """The within and between parts of a panel's [X, Wy, y], for any parameters of its error."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.n, self.periods = problem.outcome.shape
        self.width = len(problem.columns)
        columns = list(problem.projected)
        if problem.error is not None:
            columns += [problem.effects(problem.error.weights @ column) for column in problem.columns]
        if self.n > 2 * len(columns) * self.periods:
            # R of all the period slices is a small panel with the same inner products, for any filter in time.
            factor = tall_r([slice_ for column in columns for slice_ in column.T])
            columns = np.split(factor, len(columns), axis=1)
        self._small = np.array(columns)
        self._factoriser = DefiniteFactoriser()

    def error_filter(self, coefficient: float) -> Operator:
        errors = self.problem.error
        return (lambda values: values) if errors is None else Filter(errors, coefficient).apply

    def _normal(self, values: Array, coefficient: float) -> Array:
        """Q or P times ``values``."""
        if self.problem.error is None:
            return values
        errors = Filter(self.problem.error, coefficient)
        return errors.apply(errors.apply(values), transpose=True)

    @cached_property
    def _normal_terms(self) -> tuple[sp.csr_array, Array]:
        """Where Q has entries, and the values there of I, M + M' and M'M."""
        assert self.problem.error is not None
        weights = self.problem.error.weights
        identity = sp.eye_array(self.n, format="csr")
        step = identity + abs(weights)
        pattern = sp.csr_array(step.T @ step).sorted_indices()
        # An imaginary part keeps every entry of the pattern, where a sum would drop its zeros.
        terms = (1j * pattern + term for term in (identity, weights + weights.T, weights.T @ weights))
        return pattern, np.array([sp.csr_array(term).sorted_indices().data.real for term in terms])

    def between_precision(self, at: ErrorParameters, kappa: float) -> tuple[Operator, float]:
        """Q(κQ + P)⁻¹P, and half its log-determinant less ln|B|."""
        errors = self.problem.error
        if errors is None or at.form == "kkp":
            return lambda values: self._normal(values, at.lam) / (1 + kappa), -self.n / 2 * float(np.log1p(kappa))
        announce(f"factorising the between part at {at.lam:.5g}")
        pattern, terms = self._normal_terms
        powers = kappa * (-at.lam) ** np.arange(3) + (-at.lam_unit) ** np.arange(3)
        factor = self._factoriser(with_data(pattern, powers @ terms))
        own = errors.logdet(at.lam_unit, errors.factorisation) if at.lam_unit else 0.0

        def precision(values: Array) -> Array:
            return self._normal(factor.solve(self._normal(values, at.lam_unit)), at.lam)

        return precision, own - factor.logdet() / 2

    def _time_parts(self, at: ErrorParameters) -> tuple[Array, Array, float]:
        """As :func:`time_parts`. Without unit effects nothing is lost to the between part."""
        within, between, size = time_parts(at.phi, self.periods)
        if at.form is None and not self.problem.effects.unit:
            within = prais_winsten(at.phi, self.periods)
        return within, between, size

    def factors(self, at: ErrorParameters) -> tuple[Array, Array, float]:
        """Roots of the within and between cross-products of [X, Wy, y], and the Jacobian besides those of S and B."""
        problem = self.problem
        width = self.width
        within, between, size = self._time_parts(at)
        filtered = self._small[:width]
        if problem.error is not None:
            filtered = filtered - at.lam * self._small[width:]
        within_root = tall_r(list(filtered @ within))
        serial = float(np.log(1 - at.phi**2)) / 2
        if at.form is None:
            # The transformation approach also accounts for the period that the unit effects take.
            lost = np.log(size / self.periods) / 2 if problem.jacobians < self.periods else 0.0
            return within_root, np.empty((0, width)), (self.n - problem.dropped) * (serial - lost)
        precision, jacobian = self.between_precision(at, size * at.ratio)
        if problem.error is None or at.form == "kkp":
            root = tall_r(list(filtered @ between)) / np.sqrt(1 + size * at.ratio)
        else:
            # Through an orthonormal basis, so that offsets and units of measure do not enter the product.
            basis, scale = np.linalg.qr(np.column_stack([column @ between for column in problem.columns]))
            inner = basis.T @ precision(basis)
            root = np.linalg.cholesky((inner + inner.T) / 2).T @ scale
        return within_root, root, jacobian + self.n * serial

    def precision(self, at: ErrorParameters) -> Operator:
        """σ²Ω⁻¹, on arrays shaped (units, any, periods)."""
        within, between, size = self._time_parts(at)
        along = self.between_precision(at, size * at.ratio)[0] if at.form else None

        def apply(values: Array) -> Array:
            in_time = values @ within @ within.T
            result = self._normal(in_time.reshape(self.n, -1), at.lam).reshape(values.shape)
            return result if along is None else result + along(values @ between)[..., None] * between

        return apply

    def unit_effects(self, at: ErrorParameters, disturbances: Array) -> Array:
        """The best linear predictor of random effects; for fixed ones, what GLS adds to the time means."""
        _, between, size = time_parts(at.phi, self.periods)
        mean = disturbances @ between / np.sqrt(size)
        if at.form is None:
            return mean if self.problem.effects.unit else np.zeros_like(mean)
        weighted = self.between_precision(at, size * at.ratio)[0](mean)
        if self.problem.error is not None:
            effects = Filter(self.problem.error, at.unit_lam)
            weighted = effects.solve(effects.solve(weighted, transpose=True))
        return size * at.ratio * weighted
