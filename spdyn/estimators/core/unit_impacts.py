"""Direct and total multipliers by unit, for a change whose size differs from one unit to the next.

A change d in a regressor moves y by K(βd + θWd). Its direct impact weights d by the diagonals of K and KW, and its
total impact by their column sums.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from ...linalg.engine import Engine
from ...linalg.filter import Filter, feedback_diagonal
from ...linalg.kernels.krylov import signs
from ...linalg.period_engines import UniformEngine
from ...linalg.sparse.types import Array
from ..tuning import (
    EXACT_RESPONSE_ENTRIES,
    FEW_SOLVES,
    MOST_RESPONSE_PROBES,
    PROBES_AT_ONCE,
    RESPONSE_BLOCK_ENTRIES,
    RESPONSE_PROBE_ENTRIES,
    SELECTED_INVERSE_UNITS,
    WANTED_NOISE,
)
from .process import Horizon, Process, Units


@dataclass(frozen=True)
class UnitMultipliers:
    """``values[kind, on, unit]`` and ``slopes`` as in :class:`Multipliers`.

    ``noise[on]`` is the standard deviation that probing leaves in the direct multiplier of a unit.
    """

    values: Array
    slopes: dict[str, Array] = field(default_factory=dict)
    noise: Array = field(default_factory=lambda: np.zeros(2))


def without_feedback(weights: sp.csr_array) -> UnitMultipliers:
    ones = np.ones(weights.shape[0])
    return UnitMultipliers(np.array([[ones, weights.diagonal()], [ones, weights.T @ ones]]))


@dataclass(frozen=True)
class UnitResponses:
    """Multipliers at one ``horizon``. ``repeats`` is the number of weights matrices that share the work."""

    horizon: Horizon
    seed: int
    repeats: int = 1

    def multipliers(self, process: Process, engine: Engine, steps: dict[str, float]) -> UnitMultipliers:
        """``steps`` are those of the central differences in each coefficient of the process."""
        values, noise = self._values(process, engine, self.repeats, MOST_RESPONSE_PROBES)
        slopes = {}
        for name, step in steps.items():
            below, above = (replace(process, **{name: getattr(process, name) + each}) for each in (-step, step))
            slopes[name] = self.difference((below, engine), (above, engine), len(steps)) / (2 * step)
        engine.release()
        return UnitMultipliers(values, slopes, noise)

    def difference(self, below: tuple[Process, Engine], above: tuple[Process, Engine], count: int = 1) -> Array:
        """Only standard errors rest on this, so a few probes do, the same on both sides."""
        first, second = (self._values(*each, 2 * count * self.repeats, PROBES_AT_ONCE)[0] for each in (below, above))
        return second - first

    def _values(self, process: Process, engine: Engine, repeats: int, most_probes: int) -> tuple[Array, Array]:
        sums = process.response(Units(engine, transpose=True), np.ones(engine.n), self.horizon)
        solves = 1 if self.horizon == "long" else self.horizon + 1
        noise = np.zeros(2)
        tiny = engine.dense and solves <= FEW_SOLVES
        if tiny or engine.n**2 * solves * repeats <= EXACT_RESPONSE_ENTRIES / (10 if solves == 1 else 1):
            diagonals = self._unit_by_unit(process, engine)
        elif solves == 1 and engine.n * repeats <= SELECTED_INVERSE_UNITS and _has_sparse_factor(engine):
            diagonals = self._by_selected_inverse(process, engine)
        else:
            diagonals, noise = self._probed(process, engine, most_probes)
        return np.array([diagonals, [sums, engine.weights.T @ sums]]), noise

    def _images(self, process: Process, engine: Engine, shocks: Array, tolerance: float = 1e-11) -> Array:
        response = process.response(Units(engine, tolerance), shocks, self.horizon)
        return np.array([response, engine.weights @ response])

    def _unit_by_unit(self, process: Process, engine: Engine) -> Array:
        n, parts = engine.n, []
        width = max(1, RESPONSE_BLOCK_ENTRIES // n)
        for start in range(0, n, width):
            images = self._images(process, engine, np.eye(n, min(width, n - start), -start))
            parts.append(images.diagonal(-start, 1, 2).copy())
        return np.hstack(parts)

    def _by_selected_inverse(self, process: Process, engine: Engine) -> Array:
        lag, damping = settled_filter(process, engine, self.horizon)
        lagged = feedback_diagonal(lag)
        return np.array([1 + lag.coefficient * lagged, lagged]) / damping

    def _probed(self, process: Process, engine: Engine, most_probes: int) -> tuple[Array, Array]:
        """The nearest polynomial in W has a known diagonal, so only the little that it leaves is probed."""
        core = engine.core if isinstance(engine, UniformEngine) else engine
        known, n = core.power_diagonals, engine.n
        known = known / core.norm ** np.arange(len(known))[:, None]
        most_probes = min(most_probes, max(RESPONSE_PROBE_ENTRIES // n, 4 * PROBES_AT_ONCE))
        left, squares, fit = np.zeros((2, n)), np.zeros(2), None
        for count in range(PROBES_AT_ONCE, most_probes + 1, PROBES_AT_ONCE):
            powers = [signs(np.random.default_rng([self.seed, count]), (n, PROBES_AT_ONCE))]
            for _ in known[1:]:
                powers.append(core.weights @ powers[-1] / core.norm)
            basis = np.reshape(powers, (len(powers), -1))
            images = self._images(process, engine, powers[0], 1e-9).reshape(2, -1)
            if fit is None:
                fit = np.linalg.lstsq(basis @ basis.T, basis @ images.T)[0].T
            remainder = (images - fit @ basis).reshape(2, n, -1)
            left += np.einsum("kij,ij->ki", remainder, powers[0])
            squares += np.einsum("kij,kij->k", remainder, remainder) / n
            diagonals, noise = fit @ known + left / count, np.sqrt(2 * squares) / count
            if noise[0] <= WANTED_NOISE * np.abs(diagonals[0]).mean():
                break
        return diagonals, noise


def settled_filter(process: Process, engine: Engine, horizon: Horizon) -> tuple[Filter, float]:
    """S and a number such that the short- or long-run response is S⁻¹ over that number."""
    damping = 1 - process.tau if horizon == "long" else 1.0
    return Filter(engine, (process.rho + process.eta * (horizon == "long")) / damping), damping


def _has_sparse_factor(engine: Engine) -> bool:
    return not isinstance(engine, UniformEngine) and engine.exact_is_cheap
