"""GMM for a dynamic panel whose units enter and leave the map.

A cell has an equation if its unit is present in that period and the one before. Forward deviations over each unit's
own equations remove its effect, and need no model of the outcome that it entered with.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._errors import PanelError
from ..._messages import Message, Setting
from ...linalg.derived_engines import VaryingEngine
from ...linalg.engine import Engine
from ...linalg.sparse.projection import Demeaning
from ...linalg.sparse.types import Array
from ..core.effects import Effects
from ..core.problem import Estimate, Problem, Settings
from ..core.process import DYNAMICS
from ..instruments.moments import GMM, grams
from ..instruments.panel_gmm import ClusteredMoments, QuadraticMoments, independent_units
from .extras import SerialCorrelation
from .gmm import Quadratics, left_to_instruments, sparse_quadratics


@dataclass(frozen=True)
class Past:
    """For each fitted period, y in the one before, who was present then, and the weights among them."""

    outcome: Array
    present: Array
    engine: Engine


class _Deviations:
    """Each used cell less the mean of its unit's later ones, scaled to keep errors white. A unit's last is zero."""

    def __init__(self, used: Array) -> None:
        later = used[:, ::-1].cumsum(axis=1)[:, ::-1] - used
        self._used = used
        self._later = np.maximum(later, 1)
        self._scale = used * np.sqrt(later / (later + 1))
        self.active = self._scale > 0

    def __call__(self, values: Array) -> Array:
        values = values * self._used
        later_mean = (values.sum(axis=1, keepdims=True) - values.cumsum(axis=1)) / self._later
        return self._scale * (values - later_mean)

    def transposed(self, values: Array) -> Array:
        scaled = values * self._scale
        shares = scaled / self._later
        return self._used * (scaled - shares.cumsum(axis=1) + shares)


def _instruments(problem: Problem, deviations: _Deviations, exogenous: list[Array]) -> list[Array]:
    """y₋₁, Wy₋₁, W²y₋₁, X, WX and X₋₁, each with the weights of its own period."""
    assert problem.lag is not None
    before = problem.require(Past)
    # The mean level says nothing of the dynamics, and would tie the estimates to the origin of y.
    means = (before.present * before.outcome).sum(axis=0) / np.maximum(before.present.sum(axis=0), 1)
    past = [before.present * (before.outcome - means)]
    for _ in range(2):
        past.append(before.engine.weights @ past[-1])
    net = problem.projected[: len(exogenous)]
    spatial_lags = [problem.lag.weights @ column for column in net]
    # The initial period has no X, and the first fitted one stands in for it.
    time_lags = [np.hstack([column[:, :1], column[:, :-1]]) for column in net]
    outside = [*map(deviations.transposed, past), *spatial_lags, *time_lags]
    return [*exogenous, *(deviations(problem.effects(column)) for column in outside)]


def _quadratic_moments(problem: Problem, settings: Settings, active: Array, columns: list[Array]) -> QuadraticMoments:
    """Those of a balanced panel, period by period, among the units that have a deviation then."""
    assert isinstance(problem.lag, VaryingEngine)
    parts: list[tuple[int, Array, Quadratics]] = []
    for period, engine in enumerate(problem.lag.periods):
        units = np.flatnonzero(active[:, period])
        if len(units) <= 2:
            continue
        links = engine.weights[units][:, units]
        if links.nnz:
            space = problem.effects.space and Demeaning(np.zeros(len(units), dtype=int))
            among = replace(problem, lag=Engine(links), effects=Effects(space=space))
            parts.append((period, units, sparse_quadratics(among, settings)))

    def variance(residuals: Array) -> Array:
        by_unit = (residuals**2).sum(axis=1) / np.maximum(active.sum(axis=1), 1)
        return sum((own.variance(by_unit[units]) for _, units, own in parts), start=np.zeros((2, 2)))

    products = [
        grams([column[units, period, None] for column in columns], own.operators) for period, units, own in parts
    ]
    return QuadraticMoments(sum(products, start=np.zeros((2, len(columns), len(columns)))), variance)


def _serial_correlation(problem: Problem, moments: ClusteredMoments, solution: GMM) -> tuple[SerialCorrelation, ...]:
    """Arellano and Bond's (1991) test: changes in uncorrelated errors are uncorrelated two periods apart."""
    assert problem.effects.skipped is not None
    changed = ~(problem.effects.skipped[:, 1:] | problem.effects.skipped[:, :-1])
    pairs = int((changed[:, 2:] & changed[:, :-2]).sum())
    if not pairs:
        return ()
    coefficients = solution.coefficients
    errors: Array = changed * np.diff(problem.disturbances(coefficients))
    by_unit = (errors[:, 2:] * errors[:, :-2]).sum(axis=1)
    changes = (changed * np.diff(column) for column in problem.projected[:-1])
    slopes = [-float(np.sum(change[:, 2:] * errors[:, :-2] + change[:, :-2] * errors[:, 2:])) for change in changes]
    influence = np.tensordot(slopes, moments.influence(solution), 1)
    spread = np.linalg.norm(by_unit + (influence * moments.residuals(coefficients)).sum(axis=1))
    # Errors with a small correlation φ give −φ/2.
    scale = -2 * changed.sum() / (pairs * np.sum(errors**2))
    correlation = float(np.clip(scale * by_unit.sum(), -1, 1))
    return (SerialCorrelation(float(-by_unit.sum() / spread), correlation, float(-scale * spread)),)


def fit_with_absent_cells(problem: Problem, settings: Settings) -> Estimate:
    assert problem.effects.skipped is not None
    deviations = _Deviations(~problem.effects.skipped)
    if problem.size <= len(problem.names):
        raise PanelError(
            "Too few units are present in three periods or more, two of them after another. The unit effects and the "
            "lag use up the rest. Add periods, or fit a static panel."
        )
    columns = list(map(deviations, problem.projected))
    k = sum(name not in DYNAMICS for name in problem.names)
    quadratic = None
    if independent_units(problem, settings):
        quadratic = _quadratic_moments(problem, settings, deviations.active, columns)
    moments = ClusteredMoments(problem, settings, columns, _instruments(problem, deviations, columns[:k]), quadratic)
    solution = moments.solve()
    remedy = Message(
        "Lagged levels say little where the outcome is very persistent. Compare with ", Setting("missing", "drop"), "."
    )
    estimate = moments.estimate(solution, problem.size, left_to_instruments(problem, quadratic), remedy)
    return replace(estimate, extras=(*estimate.extras, *_serial_correlation(problem, moments, solution)))
