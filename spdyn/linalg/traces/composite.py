"""Spectra made of others: sums over periods, updates of low rank, and that of a moving average's filter."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from ..._parallel import has_workers, in_order
from ..._threads import mapped, one_blas_thread
from ..derived_engines import UniformEngine
from ..engine import Engine
from ..kernels.krylov import hessenberg
from ..sparse.types import Array, SpectralFunction
from ..tuning import EXACT_LIMIT
from .spectrum import Spectrum, log_filter

UPDATE_STEPS = 60
"""Arnoldi steps for the rank-one term of rows that link to all units; one vector makes many cheap."""

Value = TypeVar("Value")


def by_period(steps: Sequence[tuple[Engine, Callable[[], Value]]], threads: bool = False) -> list[Value]:
    """The value of part step, which works on its engine and leaves it without a factor.

    Workers, if there are any, go first and send back what their copy of the engine found. The step then only looks
    that up, so its value is the same with or without them.
    """
    if len(steps) > 1 and has_workers():
        found = in_order(_in_worker, [(engine, engine.cached_results(), step) for engine, step in steps])
        for (engine, _), results in zip(steps, found, strict=True):
            engine.adopt(results)
    with one_blas_thread():
        return mapped(lambda task: _taken(*task), steps, threads)


def _taken(engine: Engine, step: Callable[[], Value]) -> Value:
    value = step()
    engine.release()
    return value


def _in_worker(task: tuple[Engine, dict[str, Any], Callable[[], Any]]) -> dict[str, Any]:
    engine, results, step = task
    engine.adopt(results)
    _taken(engine, step)
    return engine.cached_results()


class SumSpectrum(Spectrum):
    """The eigenvalues of all ``parts`` together. Their probes are independent, so errors add in squares."""

    def __init__(self, engine: Engine, parts: Sequence[Spectrum]) -> None:
        self.engine = engine
        self.parts = parts
        self.dropped = sum(part.dropped for part in parts)
        self.method = " and ".join(dict.fromkeys(part.method for part in parts))
        self.factorisations = sum(part.factorisations for part in parts)
        self.probes = sum(part.probes for part in parts)

    # On first use, since a part that was loaded from a file may have yet to find its own.
    @cached_property
    def interval(self) -> tuple[float, float]:  # type: ignore[override]
        return max(part.interval[0] for part in self.parts), min(part.interval[1] for part in self.parts)

    @cached_property
    def nodes(self) -> Array:  # type: ignore[override]
        return np.concatenate([part.nodes for part in self.parts])

    @cached_property
    def weights(self) -> Array:  # type: ignore[override]
        return np.concatenate([part.weights for part in self.parts])

    def _of_parts(self, method: str, *arguments: Any) -> list[Any]:
        return by_period([(part.engine, partial(getattr(part, method), *arguments)) for part in self.parts])

    def _updated(self, changed: Sequence[Spectrum | None]) -> Spectrum:
        parts = [new or old for new, old in zip(changed, self.parts, strict=True)]
        return self if all(new is old for new, old in zip(parts, self.parts, strict=True)) else self._with(parts)

    def _with(self, parts: Sequence[Spectrum]) -> Spectrum:
        return SumSpectrum(self.engine, parts)

    def error(self, function: SpectralFunction) -> Array:
        return np.linalg.norm([part.error(function) for part in self.parts], axis=0)

    def improved_at(self, rho: float, unit_error: float) -> Spectrum | None:
        better = self._updated(self._of_parts("improved_at", rho, unit_error / np.sqrt(len(self.parts))))
        return None if better is self else better

    def resolved(self, function: SpectralFunction, unit_error: float | Array) -> Spectrum:
        # Kept in this process: the function may hold the whole problem.
        share = unit_error / np.sqrt(len(self.parts))
        return self._updated([_taken(part.engine, partial(part.resolved, function, share)) for part in self.parts])

    def resolved_for_information(self, rho: float) -> Spectrum:
        return self._updated(self._of_parts("resolved_for_information", rho))

    def admitting(self, rho: float) -> Spectrum:
        return self._updated([part.admitting(rho) for part in self.parts])

    def exact_logdet(self, rho: float) -> float:
        return sum(self._of_parts("exact_logdet", rho))

    def outermost(self) -> Array:
        return np.concatenate(mapped(lambda part: part.outermost(), self.parts, self.engine.n > EXACT_LIMIT))


class UpdatedSpectrum(SumSpectrum):
    """That of the sparse core, moved by a rank-one term.

    |I − ρW|/|I − ρC| = 1 − ρ1'(I − ρC)⁻¹u, and Arnoldi from u turns that into a ratio of two small determinants,
    whose eigenvalues join the nodes with weights +1 and −1.
    """

    def __init__(
        self, engine: UniformEngine, core: Spectrum, dropped: int, stored: tuple[Array, Array] | None = None
    ) -> None:
        super().__init__(engine, [core])
        self._uniform = engine
        self.dropped = dropped
        self.interval = (-1.0, 1.0)
        self._shift = self._found_shift() if stored is None else stored

    @property
    def shift(self) -> tuple[Array, Array]:
        """The nodes and weights that the update adds to those of the core."""
        return self._shift

    @cached_property
    def nodes(self) -> Array:  # type: ignore[override]
        return np.append(self.parts[0].nodes, self._shift[0])

    @cached_property
    def weights(self) -> Array:  # type: ignore[override]
        return np.append(self.parts[0].weights, self._shift[1])

    def _found_shift(self) -> tuple[Array, Array]:
        """The nodes and weights that the rank-one term adds."""
        matrix = self._uniform.core.weights
        spread = self._uniform.spread
        sums: list[float] = []

        def multiply(vector: Array) -> Array:
            sums.append(float(vector.sum()))
            return matrix @ vector

        before = hessenberg(multiply, spread, UPDATE_STEPS, symmetric=False)
        after = before.copy()
        after[0] += np.linalg.norm(spread) * np.array(sums)
        # The dropped unit eigenvalue may be the core's or a new one, so it is subtracted, not looked for.
        nodes = np.concatenate([np.linalg.eigvals(after), np.linalg.eigvals(before), np.ones(self.dropped)])
        return nodes, np.where(np.arange(len(nodes)) < len(after), 1.0, -1.0)

    def _with(self, parts: Sequence[Spectrum]) -> Spectrum:
        return UpdatedSpectrum(self._uniform, parts[0], self.dropped)

    def exact_logdet(self, rho: float) -> float:
        nodes, weights = self._shift
        return super().exact_logdet(rho) + float((log_filter(rho)(nodes) @ weights).real)


class InvertedSpectrum(Spectrum):
    """That of the filter (I + λM)⁻¹, which whitens a moving average.

    Nodes and weights change sign, so that what gives ln|I − λM| and tr M(I − λM)⁻¹ for an autoregression gives
    −ln|I + λM| and tr M(I + λM)⁻¹. Any other trace must be asked of ``original``, at −λ.
    """

    def __init__(self, original: Spectrum) -> None:
        self.original = original
        self.method = original.method
        self.engine = original.engine
        self.dropped = original.dropped
        self.factorisations = original.factorisations
        self.probes = original.probes

    # On first use, as in a sum.
    @cached_property
    def interval(self) -> tuple[float, float]:  # type: ignore[override]
        return -self.original.interval[1], -self.original.interval[0]

    @cached_property
    def nodes(self) -> Array:  # type: ignore[override]
        return -self.original.nodes

    @cached_property
    def weights(self) -> Array:  # type: ignore[override]
        return -self.original.weights

    def error(self, function: SpectralFunction) -> Array:
        return self.original.error(lambda omega: function(-omega))

    def improved_at(self, rho: float, unit_error: float) -> Spectrum | None:
        better = self.original.improved_at(-rho, unit_error)
        return None if better is None else InvertedSpectrum(better)

    def exact_logdet(self, rho: float) -> float:
        return -self.original.exact_logdet(-rho)


def of_weights(spectrum: Spectrum) -> Spectrum:
    """The spectrum of the eigenvalues themselves."""
    return spectrum.original if isinstance(spectrum, InvertedSpectrum) else spectrum
