"""Average direct and total multipliers (LeSage and Pace 2009, section 2.7), with their gradients.

A regressor with coefficient β and Durbin coefficient θ acts through K(β + θW), where K is the response of the
process. Its direct impact is β tr K/n + θ tr KW/n, and its total impact has 1'(·)1/n in place of the trace.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...linalg.sparse.types import Array
from ...linalg.traces.spectrum import Spectrum
from ..tuning import IMPACT_STEP, SLOPE_TOLERANCE
from .process import Eigenvalues, Horizon, Process, Space, mean_space


@dataclass(frozen=True)
class Multipliers:
    """``values[kind, on]`` for kind in (direct, total) and on in (β, θ); ``slopes`` by process coefficient."""

    values: Array
    slopes: dict[str, Array]


def difference_steps(
    process: Process, std_errors: dict[str, float], rule: Spectrum, horizon: Horizon
) -> dict[str, float]:
    """Steps shrink near the end of the range, where the multipliers bend sharply."""
    pole = process.rho if horizon != "long" else (process.rho + process.eta) / (1 - process.tau)
    room = min(abs(1 - pole / end) for end in rule.interval) * (1 - process.tau if horizon == "long" else 1)
    return {
        name: min(IMPACT_STEP * error, 1e-4 * room * min(1, rule.interval[1])) for name, error in std_errors.items()
    }


def multipliers(
    process: Process, std_errors: dict[str, float], rule: Spectrum, horizon: Horizon, unit_error: float
) -> Multipliers:
    """``unit_error`` is the error in a direct multiplier that would be worth one standard error."""
    engine = rule.engine
    steps = difference_steps(process, std_errors, rule, horizon)
    shifted = [
        replace(process, **{name: getattr(process, name) + sign * step})
        for name, step in steps.items()
        for sign in (1, -1)
    ]
    scales = np.array([std_errors[name] / (2 * step) for name, step in steps.items()])

    def kernels(space: Space, ones: Array) -> Array:
        """K1 and WK1, then their changes per standard error of each coefficient."""
        responses = np.array([each.response(space, ones, horizon) for each in (process, *shifted)])
        changes = (responses[1::2] - responses[2::2]) * scales[:, None]
        return np.array([[row, space.lag(row)] for row in (responses[0], *changes)])

    def spectral(omega: Array) -> Array:
        return kernels(Eigenvalues(omega), np.ones(len(omega)))

    rule = rule.resolved(spectral, np.array([1, *[SLOPE_TOLERANCE] * len(steps)])[:, None] * unit_error * engine.n)
    direct = rule.trace(spectral)
    if rule.dropped:
        direct += rule.dropped * spectral(np.ones(1))[..., 0]
    space, shares = mean_space(engine)
    stacked = np.stack([direct / engine.n, kernels(space, np.ones(len(shares))) @ shares], axis=1)
    return Multipliers(stacked[0], {name: row / std_errors[name] for name, row in zip(steps, stacked[1:], strict=True)})
