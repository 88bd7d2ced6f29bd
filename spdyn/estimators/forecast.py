"""Forecasts of the dynamic panel, and their variance by unit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._progress import announce
from ..linalg.engine import Engine
from ..linalg.krylov import probes_or_identity
from ..linalg.types import Array
from .process import Process, Units

_EXACT_UNITS = 2_000
_PROBE_ENTRIES = 30_000_000
_BLOCK_ENTRIES = 4_000_000


def path(process: Process, engine: Engine, last: Array, shocks: Array) -> Array:
    """y in each future period, from the last observed one and an n × H array of shocks."""
    columns = [last]
    for shock in shocks.T:
        columns.append(process.step(Units(engine), columns[-1], shock))
    return np.column_stack(columns[1:])


def error_variances(process: Process, engine: Engine, horizon: int, periods: int, seed: int) -> Array:
    """Per unit of σ², the variance from future innovations and from estimating c on ``periods`` periods.

    Both are squared row norms of functions of W. Past the size where they are exact they are probed, with the
    best fit by I and W, whose row norms are known, as a control.
    """
    announce("finding the forecast variances")
    n, weights, space = engine.n, engine.weights, Units(engine, 1e-4)
    count = n if n <= _EXACT_UNITS else int(np.clip(_PROBE_ENTRIES // n, 64, 1_024))
    width = n if count == n else min(count, max(4, _BLOCK_ENTRIES // n))
    known = np.array([np.ones(n), 2 * weights.diagonal(), (weights**2).sum(axis=1)])
    blocks = count // width
    squares = np.zeros((2, horizon, n))
    for block in range(blocks):
        probes = probes_or_identity(n, width, [seed, block])
        basis = np.array([probes, weights @ probes])
        flat = basis.reshape(2, -1)
        cumulative = np.zeros(probes.shape)
        for step, response in enumerate(process.impulse_responses(space, probes, horizon)):
            cumulative += response
            for kind, values in enumerate((response, cumulative)):
                a, b = np.linalg.lstsq(flat @ flat.T, flat @ values.ravel())[0]
                excess = (values**2 - (a * basis[0] + b * basis[1]) ** 2).sum(axis=1)
                squares[kind, step] += (excess + np.array([a * a, a * b, b * b]) @ known) / blocks
    return np.maximum(np.cumsum(squares[0], axis=0) + squares[1] / periods, 0).T


@dataclass(frozen=True)
class PeriodOutlook:
    """Future period effects: their mean, and loadings on independent standard shocks."""

    mean: Array
    loadings: Array
    df: float = np.inf

    @classmethod
    def extrapolated(cls, effects: Array, horizon: int) -> PeriodOutlook:
        """An AR(1) through the estimated effects, which covers both passing shocks and a drifting level."""
        periods, steps = len(effects), np.arange(1, horizon + 1)
        before, after = effects[:-1] - effects[:-1].mean(), effects[1:] - effects[1:].mean()
        persistence = 0.0
        if periods > 4 and before @ before > 0:
            slope = before @ after / (before @ before)
            persistence = float(np.clip(slope + (1 + 3 * slope) / periods, 0, 1))  # Kendall's bias correction
        changes = effects[1:] - persistence * effects[:-1] if periods > 4 else effects
        df = len(changes) - 1 - (periods > 4)
        spread = np.sqrt(np.sum((changes - changes.mean()) ** 2) / df)
        decay = np.tril(persistence ** np.abs(np.subtract.outer(steps, steps)))
        mean = persistence**steps * effects[-1] + decay.sum(axis=1) * changes.mean()
        return cls(mean, spread * np.column_stack([decay, decay.sum(axis=1) / np.sqrt(len(changes))]), df)
