"""Direct and total multipliers with their gradients: on average (LeSage and Pace 2009, section 2.7), and by unit.

A regressor with coefficient β and Durbin coefficient θ acts through K(β + θW), where K is the response of the
process. Its direct impact is β tr K/n + θ tr KW/n, and its total impact has 1'(·)1/n in place of the trace.

A change d that differs by unit moves y by K(βd + θWd). Its direct impact weights d by the diagonals of K and KW, and
its total impact by their column sums.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from ...linalg.derived_engines import UniformEngine
from ...linalg.engine import Engine
from ...linalg.filter import Filter, feedback_diagonal
from ...linalg.kernels.krylov import signs
from ...linalg.sparse.types import Array
from ...linalg.traces.spectrum import Spectrum
from .process import Eigenvalues, Horizon, Process, Space, Units, mean_space

IMPACT_STEP = 1e-2
"""The delta method differences over this share of a standard error, where impacts are all but linear."""

SLOPE_TOLERANCE = 10
"""A slope only enters a standard error, so it may be this many times less accurate than the impact."""

EXACT_RESPONSE_ENTRIES = 50_000_000
"""Up to this many entries of responses, every unit is shocked in turn."""

FEW_SOLVES = 50
"""Every unit of a dense W is shocked in turn, up to this many periods."""

SELECTED_INVERSE_UNITS = 100_000
"""Up to this many units in all, one selected inversion gives the multipliers exactly and soon enough."""

RESPONSE_BLOCK_ENTRIES = 4_000_000
"""Responses are held 32 MB at a time."""

PROBES_AT_ONCE = 4
"""The size of one batch of probes, after which their noise is looked at."""

MOST_RESPONSE_PROBES = 256
"""The probes of all batches together, which bounds their work on a small map."""

RESPONSE_PROBE_ENTRIES = 32_000_000
"""Probes times units, which bounds the work of all batches on a large map."""

WANTED_NOISE = 5e-3
"""The error of one unit's multiplier, relative to their mean. That of an average is √n times smaller."""


@dataclass(frozen=True)
class Multipliers:
    """``values[kind, on]`` for kind in (direct, total) and on in (β, θ); ``slopes`` by process coefficient."""

    values: Array
    slopes: dict[str, Array]


def difference_steps(
    process: Process, std_errors: dict[str, float], rule: Spectrum, horizon: Horizon
) -> dict[str, float]:
    """Steps shrink near the end of the range, where the multipliers bend sharply."""
    pole, damping = _settled(process, horizon)
    room = min(abs(1 - pole / end) for end in rule.interval) * damping
    longest = 1e-4 * room * min(1, rule.interval[1])
    return {name: min(IMPACT_STEP * error, longest) for name, error in std_errors.items()}


def _settled(process: Process, horizon: Horizon) -> tuple[float, float]:
    """c and a number such that the short- or long-run response is (I − cW)⁻¹ over that number."""
    if horizon != "long":
        return process.rho, 1.0
    damping = 1 - process.tau
    return (process.rho + process.eta) / damping, damping


def _moved(process: Process, name: str, step: float) -> Process:
    return replace(process, **{name: getattr(process, name) + step})


def multipliers(
    process: Process, std_errors: dict[str, float], rule: Spectrum, horizon: Horizon, unit_error: float
) -> Multipliers:
    """``unit_error`` is the error in a direct multiplier that would be worth one standard error."""
    engine = rule.engine
    steps = difference_steps(process, std_errors, rule, horizon)
    shifted = [_moved(process, name, sign * step) for name, step in steps.items() for sign in (1, -1)]
    scales = np.array([std_errors[name] / (2 * step) for name, step in steps.items()])

    def kernels(space: Space, ones: Array) -> Array:
        """K1 and WK1, then their changes per standard error of each coefficient."""
        responses = np.array([variant.response(space, ones, horizon) for variant in (process, *shifted)])
        changes = (responses[1::2] - responses[2::2]) * scales[:, None]
        return np.array([[row, space.lag(row)] for row in (responses[0], *changes)])

    def spectral(omega: Array) -> Array:
        return kernels(Eigenvalues(omega), np.ones(len(omega)))

    tolerances = np.append(1, np.full(len(steps), SLOPE_TOLERANCE))
    rule = rule.resolved(spectral, tolerances[:, None] * unit_error * engine.n)
    direct = rule.trace(spectral)
    if rule.dropped:
        direct += rule.dropped * spectral(np.ones(1))[..., 0]
    space, shares = mean_space(engine)
    total = kernels(space, np.ones(len(shares))) @ shares
    stacked = np.stack([direct / engine.n, total], axis=1)
    return Multipliers(stacked[0], {name: row / std_errors[name] for name, row in zip(steps, stacked[1:], strict=True)})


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
            below = _moved(process, name, -step)
            above = _moved(process, name, step)
            slopes[name] = self.difference((below, engine), (above, engine), len(steps)) / (2 * step)
        engine.release()
        return UnitMultipliers(values, slopes, noise)

    def difference(self, below: tuple[Process, Engine], above: tuple[Process, Engine], count: int = 1) -> Array:
        """Only standard errors rest on this, so a few probes do, the same on both sides."""
        repeats = 2 * count * self.repeats
        first, _ = self._values(*below, repeats, PROBES_AT_ONCE)
        second, _ = self._values(*above, repeats, PROBES_AT_ONCE)
        return second - first

    def _values(self, process: Process, engine: Engine, repeats: int, most_probes: int) -> tuple[Array, Array]:
        sums = process.response(Units(engine, transpose=True), np.ones(engine.n), self.horizon)
        solves = 1 if self.horizon == "long" else self.horizon + 1
        noise = np.zeros(2)
        tiny = engine.dense and solves <= FEW_SOLVES
        # For a single solve the selected inverse is exact too, and soon the quicker.
        most_entries = EXACT_RESPONSE_ENTRIES / 10 if solves == 1 else EXACT_RESPONSE_ENTRIES
        if tiny or engine.n**2 * solves * repeats <= most_entries:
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
        n = engine.n
        parts = []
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
        n = engine.n
        known = core.power_diagonals
        known = known / core.norm ** np.arange(len(known))[:, None]
        most_probes = min(most_probes, max(RESPONSE_PROBE_ENTRIES // n, 4 * PROBES_AT_ONCE))
        left = np.zeros((2, n))
        squares = np.zeros(2)
        fit = None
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
            diagonals = fit @ known + left / count
            noise = np.sqrt(2 * squares) / count
            if noise[0] <= WANTED_NOISE * np.abs(diagonals[0]).mean():
                break
        return diagonals, noise


def settled_filter(process: Process, engine: Engine, horizon: Horizon) -> tuple[Filter, float]:
    """S and a number such that the short- or long-run response is S⁻¹ over that number."""
    coefficient, damping = _settled(process, horizon)
    return Filter(engine, coefficient), damping


def _has_sparse_factor(engine: Engine) -> bool:
    return not isinstance(engine, UniformEngine) and engine.exact_is_cheap
