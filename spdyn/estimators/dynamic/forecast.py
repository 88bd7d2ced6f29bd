"""Forecasts of the dynamic panel, and their variance by unit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._progress import announce
from ...linalg.derived_engines import UniformEngine
from ...linalg.engine import Engine
from ...linalg.kernels.krylov import probes_or_identity
from ...linalg.sparse.types import Array
from ..core.process import Process, Units

EXACT_FORECAST_UNITS = 2_000
"""Up to this n, a shock to each unit costs little more than the most probes, and is exact."""

FORECAST_PROBE_ENTRIES = 30_000_000
"""Probes times units for the variance of a forecast, which bounds its time."""

FORECAST_BLOCK_ENTRIES = 4_000_000
"""Those probes are held 32 MB at a time."""


def path(process: Process, engines: Sequence[Engine], last: Array, shocks: Array) -> Array:
    """y in each future period, from the last observed one and n × H shocks. ``engines`` starts with the last's."""
    columns = [last]
    for shock, earlier, engine in zip(shocks.T, engines, engines[1:], strict=False):
        columns.append(process.step(Units(engine), columns[-1], shock, Units(earlier)))
    return np.column_stack(columns[1:])


def _row_squares(values: Array, probes: Array, engine: Engine) -> Array:
    """Squared row norms of a matrix from its product with probes; its best fit by I and W is a control."""
    weights = engine.core.weights if isinstance(engine, UniformEngine) else engine.weights
    basis = np.array([probes, weights @ probes])
    flat = basis.reshape(2, -1)
    a, b = np.linalg.lstsq(flat @ flat.T, flat @ values.ravel())[0]
    known = a * a + 2 * a * b * weights.diagonal() + b * b * (weights**2).sum(axis=1)
    return (values**2 - (a * basis[0] + b * basis[1]) ** 2).sum(axis=1) + known


def error_variances(
    process: Process, engines: Sequence[Engine], periods: int | Array, seed: int, lam: float = 0.0
) -> Array:
    """Per unit of σ², the variance from future innovations and from estimating c on ``periods`` periods.

    ``lam`` is that of a spatial error.
    """
    announce("finding the forecast variances")
    n, horizon, spaces = engines[0].n, len(engines) - 1, [Units(each, 1e-4) for each in engines[1:]]
    count = n if n <= EXACT_FORECAST_UNITS else int(np.clip(FORECAST_PROBE_ENTRIES // n, 64, 1_024))
    width = n if count == n else min(count, max(4, FORECAST_BLOCK_ENTRIES // n))
    # With one W, a later shock repeats the path of the first.
    fixed = all(each is engines[0] for each in engines)
    variances = np.zeros((horizon, n))
    for block in range(blocks := count // width):
        probes = probes_or_identity(n, width, [seed, block])
        lasting = np.zeros((horizon, *probes.shape))
        for origin in range(1 if fixed else horizon):
            response = spaces[origin].solve(process.rho, spaces[origin].solve(lam, probes))
            for step in range(origin, horizon):
                response = response if step == origin else process.step(spaces[step], response, 0.0, spaces[step - 1])
                reached = slice(step, None if fixed else step + 1)
                variances[reached] += _row_squares(response, probes, spaces[step].engine)
                lasting[reached] += response
        variances += [
            _row_squares(each, probes, space.engine) / periods for each, space in zip(lasting, spaces, strict=True)
        ]
    return np.maximum(variances / blocks, 0).T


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
