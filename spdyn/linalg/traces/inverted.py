"""The spectrum of the filter (I + λM)⁻¹, which whitens a moving average."""

from __future__ import annotations

from ..sparse.types import Array, SpectralFunction
from .spectrum import Spectrum


class InvertedSpectrum(Spectrum):
    """Nodes and weights change sign, so that what gives ln|I − λM| and tr M(I − λM)⁻¹ for an autoregression gives
    −ln|I + λM| and tr M(I + λM)⁻¹. Any other trace must be asked of ``original``, at −λ."""

    def __init__(self, original: Spectrum) -> None:
        self.original = original
        self.method, self.engine, self.dropped = original.method, original.engine, original.dropped
        self.factorisations, self.probes = original.factorisations, original.probes
        self.interval = -original.interval[1], -original.interval[0]
        self.nodes, self.weights = -original.nodes, -original.weights

    def error(self, function: SpectralFunction) -> Array:
        return self.original.error(lambda omega: function(-omega))

    def improved_at(self, rho: float, unit_error: float) -> Spectrum | None:
        better = self.original.improved_at(-rho, unit_error)
        return None if better is None else InvertedSpectrum(better)

    def exact_logdet(self, rho: float) -> float:
        return -self.original.exact_logdet(-rho)


def of_weights(rule: Spectrum) -> Spectrum:
    """The rule for the eigenvalues themselves."""
    return rule.original if isinstance(rule, InvertedSpectrum) else rule
