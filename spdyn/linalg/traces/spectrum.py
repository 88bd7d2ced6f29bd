"""tr f(W) = Σ f(ω) as a weighted sum over nodes: the one view of W's eigenvalues that estimators get."""

from __future__ import annotations

import numpy as np

from ..engine import Engine
from ..kernels.eigen import usable_edge
from ..sparse.types import Array, SpectralFunction

CONTRACT = 0.02
"""Approximation may move an estimate by this many standard errors at most."""


def log_filter(rho: float | Array) -> SpectralFunction:
    """ω → ln(1 − ρω), one row for each ρ."""
    return lambda omega: np.log1p(-np.multiply.outer(rho, omega))


def feedback(rho: float | Array) -> SpectralFunction:
    """ω → ω/(1 − ρω), the eigenvalues of G = WS⁻¹, one row for each ρ."""
    return lambda omega: omega / (1 - np.multiply.outer(rho, omega))


class Spectrum:
    """An immutable quadrature rule for the eigenvalues of W, less ``dropped`` of those equal to one.

    Attributes
    ----------
    interval
        Values of ρ for which I − ρW is known to be invertible.
    """

    method: str
    engine: Engine
    dropped: int
    interval: tuple[float, float]
    nodes: Array
    weights: Array
    factorisations = 0
    probes = 0

    def trace(self, function: SpectralFunction) -> Array:
        return (function(self.nodes) @ self.weights).real

    def error(self, function: SpectralFunction) -> Array:
        """A bound on the error of ``trace`` that chance exceeds less than once in a thousand."""
        return np.zeros(function(self.nodes[:1]).shape[:-1])

    def improved_at(self, rho: float, unit_error: float) -> Spectrum | None:
        """A better spectrum for the likelihood near ``rho``, or None if this one will do or cannot be bettered.

        ``unit_error`` is the error in tr G that would move the estimate by one standard error.
        """
        return None

    def resolved(self, function: SpectralFunction, unit_error: float | Array) -> Spectrum:
        """A spectrum accurate enough for ``function``, where ``unit_error`` is worth one standard error."""
        return self

    def resolved_for_information(self, rho: float) -> Spectrum:
        """A spectrum whose tr G and tr G² at ``rho`` are accurate enough for standard errors."""
        return self

    def admitting(self, rho: float) -> Spectrum:
        """A spectrum whose interval reaches ``rho`` if the true range does."""
        return self

    def exact_logdet(self, rho: float) -> float:
        """ln|I − ρW| with no probing error, whatever it costs."""
        return float(self.trace(log_filter(rho)))

    def outermost(self) -> Array:
        """Eigenvalues, or close estimates, that include the outermost: enough to judge stability."""
        return self.nodes


class EigenSpectrum(Spectrum):
    method = "eigen"

    def __init__(self, engine: Engine, dropped: int) -> None:
        self.engine = engine
        self.dropped = dropped
        eigenvalues = engine.eigenvalues
        structure = engine.structure
        bound = structure.radius_bound
        highest = bound if structure.bound_is_eigenvalue else eigenvalues.real.max()
        self.interval = 1 / usable_edge(eigenvalues.real.min(), -1, bound), 1 / usable_edge(highest, 1, bound)
        retained = eigenvalues[np.argsort(np.abs(eigenvalues - 1))[dropped:]]
        self.nodes, counts = np.unique(retained, return_counts=True)
        self.weights = counts.astype(float)
