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
"""The probes of a forecast are held 32 MB at a time."""


def path(process: Process, engines: Sequence[Engine], last: Array, shocks: Array) -> Array:
    """y in each future period, from the last observed one and n × H shocks. ``engines`` starts with the last's."""
    columns = [last]
    for shock, earlier, engine in zip(shocks.T, engines, engines[1:], strict=False):
        columns.append(process.step(Units(engine), columns[-1], shock, Units(earlier)))
    return np.column_stack(columns[1:])


def _row_squares(image: Array, probes: Array, engine: Engine) -> Array:
    """Squared row norms of a matrix from its ``image`` of probes. Its best fit aI + bW is a control."""
    weights = engine.core.weights if isinstance(engine, UniformEngine) else engine.weights
    basis = np.array([probes, weights @ probes])
    flat = basis.reshape(2, -1)
    a, b = np.linalg.lstsq(flat @ flat.T, flat @ image.ravel())[0]
    exact_control = a * a + 2 * a * b * weights.diagonal() + b * b * (weights**2).sum(axis=1)
    probed_rest = (image**2 - (a * basis[0] + b * basis[1]) ** 2).sum(axis=1)
    return probed_rest + exact_control


def error_variances(
    process: Process, engines: Sequence[Engine], periods: int | Array, seed: int, lam: float = 0.0
) -> Array:
    """Per unit of σ², the variance from future innovations and from estimating c on ``periods`` periods.

    ``lam`` is that of a spatial error.
    """
    announce("finding the forecast variances")
    n = engines[0].n
    spaces = [Units(engine, 1e-4) for engine in engines[1:]]
    horizon = len(spaces)
    count = n if n <= EXACT_FORECAST_UNITS else int(np.clip(FORECAST_PROBE_ENTRIES // n, 64, 1_024))
    width = n if count == n else min(count, max(4, FORECAST_BLOCK_ENTRIES // n))
    blocks = count // width
    # With one W, a later shock repeats the path of the first.
    one_w = all(engine is engines[0] for engine in engines)
    origins = 1 if one_w else horizon

    variances = np.zeros((horizon, n))
    for block in range(blocks):
        probes = probes_or_identity(n, width, [seed, block])
        # An error in c is the same shock in every period.
        lasting = np.zeros((horizon, *probes.shape))
        for origin in range(origins):
            response = spaces[origin].solve(process.rho, spaces[origin].solve(lam, probes))
            for step in range(origin, horizon):
                if step > origin:
                    response = process.step(spaces[step], response, 0.0, spaces[step - 1])
                reached = slice(step, None if one_w else step + 1)
                variances[reached] += _row_squares(response, probes, spaces[step].engine)
                lasting[reached] += response
        for step, space in enumerate(spaces):
            variances[step] += _row_squares(lasting[step], probes, space.engine) / periods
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
        if len(effects) > 4:
            phi = _persistence(effects)
            shocks = effects[1:] - phi * effects[:-1]
            df = len(shocks) - 2
        else:
            phi = 0.0
            shocks = effects
            df = len(shocks) - 1
        drift = shocks.mean()
        sigma = np.sqrt(np.sum((shocks - drift) ** 2) / df)

        steps = np.arange(1, horizon + 1)
        responses = np.tril(phi ** np.abs(np.subtract.outer(steps, steps)))
        cumulative = responses.sum(axis=1)
        mean = phi**steps * effects[-1] + cumulative * drift
        # The last shock is the error in the drift.
        loadings = sigma * np.column_stack([responses, cumulative / np.sqrt(len(shocks))])
        return cls(mean, loadings, df)


def _persistence(series: Array) -> float:
    """The coefficient of an AR(1), with Kendall's bias correction, between zero and one."""
    before = series[:-1] - series[:-1].mean()
    after = series[1:] - series[1:].mean()
    if not before @ before > 0:
        return 0.0
    slope = before @ after / (before @ before)
    return float(np.clip(slope + (1 + 3 * slope) / len(series), 0, 1))
