"""Spectra made of others."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .engine import EXACT_LIMIT, Engine
from .krylov import hessenberg
from .spectrum import Spectrum, log_filter
from .threads import mapped
from .types import Array, SpectralFunction
from .varying import UniformEngine

_UPDATE_STEPS = 60


class SumSpectrum(Spectrum):
    """The eigenvalues of all ``parts`` together. Their probes are independent, so errors add in squares."""

    def __init__(self, engine: Engine, parts: Sequence[Spectrum]) -> None:
        self.engine, self.parts, self.dropped = engine, parts, sum(each.dropped for each in parts)
        self.method = " and ".join(dict.fromkeys(each.method for each in parts))
        self.interval = max(each.interval[0] for each in parts), min(each.interval[1] for each in parts)
        self.nodes = np.concatenate([each.nodes for each in parts])
        self.weights = np.concatenate([each.weights for each in parts])
        self.factorisations = sum(each.factorisations for each in parts)
        self.probes = sum(each.probes for each in parts)

    def _mapped(self, change: Callable[[Spectrum], Spectrum | None]) -> Spectrum:
        parts = []
        for each in self.parts:
            parts.append(change(each) or each)
            each.engine.release()
        unchanged = all(new is old for new, old in zip(parts, self.parts, strict=True))
        return self if unchanged else self._with(parts)

    def _with(self, parts: Sequence[Spectrum]) -> Spectrum:
        return SumSpectrum(self.engine, parts)

    def error(self, function: SpectralFunction) -> Array:
        return np.linalg.norm([each.error(function) for each in self.parts], axis=0)

    def improved_at(self, rho: float, unit_error: float) -> Spectrum | None:
        better = self._mapped(lambda each: each.improved_at(rho, unit_error / np.sqrt(len(self.parts))))
        return None if better is self else better

    def resolved(self, function: SpectralFunction, unit_error: float | Array) -> Spectrum:
        return self._mapped(lambda each: each.resolved(function, unit_error / np.sqrt(len(self.parts))))

    def resolved_for_information(self, rho: float) -> Spectrum:
        return self._mapped(lambda each: each.resolved_for_information(rho))

    def admitting(self, rho: float) -> Spectrum:
        return self._mapped(lambda each: each.admitting(rho))

    def exact_logdet(self, rho: float) -> float:
        return sum(each.exact_logdet(rho) for each in self.parts)

    def outline(self) -> Array:
        return np.concatenate(mapped(lambda each: each.outline(), self.parts, self.engine.n > EXACT_LIMIT))


class UpdatedSpectrum(SumSpectrum):
    """That of the sparse core, moved by a rank-one term.

    |I − ρW|/|I − ρC| = 1 − ρ1'(I − ρC)⁻¹u, and Arnoldi from u turns that into a ratio of two small determinants,
    whose eigenvalues join the rule with weights +1 and −1.
    """

    def __init__(self, engine: UniformEngine, core: Spectrum, dropped: int) -> None:
        super().__init__(engine, [core])
        self._uniform, self.dropped, self.interval = engine, dropped, (-1.0, 1.0)
        matrix, spread = engine.core.weights, engine.spread
        sums: list[float] = []

        def multiply(vector: Array) -> Array:
            sums.append(float(vector.sum()))
            return matrix @ vector

        before = hessenberg(multiply, spread, _UPDATE_STEPS, symmetric=False)
        after = before.copy()
        after[0] += np.linalg.norm(spread) * np.array(sums)
        # The dropped unit eigenvalue may be the core's or a new one, so it is subtracted, not looked for.
        nodes = np.concatenate([np.linalg.eigvals(after), np.linalg.eigvals(before), np.ones(dropped)])
        self._shift = nodes, np.where(np.arange(len(nodes)) < len(after), 1.0, -1.0)
        self.nodes, self.weights = np.append(self.nodes, self._shift[0]), np.append(self.weights, self._shift[1])

    def _with(self, parts: Sequence[Spectrum]) -> Spectrum:
        return UpdatedSpectrum(self._uniform, parts[0], self.dropped)

    def exact_logdet(self, rho: float) -> float:
        return super().exact_logdet(rho) + float((log_filter(rho)(self._shift[0]) @ self._shift[1]).real)
