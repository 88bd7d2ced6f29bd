"""The instruments of a spatial model, and two-stage least squares on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..._errors import CollinearityError
from ...linalg.engine import Engine
from ...linalg.sparse.csr import each_multiplied
from ...linalg.sparse.types import Array
from ..core.problem import Problem
from ..core.rank import INTERCEPT
from ..tuning import REDUNDANT
from .moments import GMM, InstrumentSpace, Moments, combined, residual_weights


@dataclass(frozen=True, eq=False)
class Instruments:
    """An input of a problem: the names of its ``endogenous`` regressors, and the instruments from ``outside``."""

    endogenous: tuple[str, ...] = ()
    outside: list[Array] = field(default_factory=list)


def instruments_in(problem: Problem) -> Instruments:
    """With the outside instruments on the scale of the regressors, which case weights change."""
    given = problem.find(Instruments) or Instruments()
    assert set(given.endogenous) <= set(problem.regressors)
    scale = problem.effects.scale
    if scale is None:
        return given
    return Instruments(given.endogenous, [column * scale for column in given.outside])


class Lags:
    """Spatial lags of a problem's columns, each made once."""

    def __init__(self, problem: Problem) -> None:
        # Each entry keeps its source, whose id could otherwise pass to another array.
        self._made: dict[tuple[int, int], tuple[Array, Array]] = {}
        if problem.lag is not None:
            self._made[id(problem.lag), id(problem.outcome)] = problem.outcome, problem.columns[-2]
        constant = problem.regressors.get(INTERCEPT)
        if constant is not None and problem.effects.scale is None:
            for engine in problem.engines.values():
                if engine.stochastic:
                    self._made[id(engine), id(constant)] = constant, constant

    def __call__(self, engine: Engine, columns: Sequence[Array]) -> list[Array]:
        new = [column for column in columns if (id(engine), id(column)) not in self._made]
        if new:
            for source, lagged in zip(new, each_multiplied(engine.weights, new), strict=True):
                self._made[id(engine), id(source)] = source, lagged
        return [self._made[id(engine), id(column)][1] for column in columns]


def net_of_effects(problem: Problem, outside: Sequence[Array]) -> list[Array]:
    """J times each instrument that the effects do not absorb."""
    if problem.effects.empty:
        return list(outside)
    return [net for net in map(problem.effects.unless_absorbed, outside) if net is not None]


def _net_regressors(problem: Problem) -> dict[str, Array]:
    return dict(zip(problem.regressors, problem.projected, strict=False))


def exogenous_columns(problem: Problem) -> list[Array]:
    """The regressors that are their own instruments, net of the effects, with any intercept first."""
    regressors = _net_regressors(problem)
    endogenous = instruments_in(problem).endogenous
    intercept_first = sorted(regressors, key=lambda name: name != INTERCEPT)
    return [regressors[name] for name in intercept_first if name not in endogenous]


def spatial_instruments(problem: Problem, lags: Lags) -> list[Array]:
    """X and the outside instruments; with a spatial lag, also their lags by W and W², as in spreg.

    The effects are removed before lagging too, since the lag of what they absorb need not be absorbed.
    """
    given = instruments_in(problem)
    outside = net_of_effects(problem, given.outside)
    if problem.lag is not None:
        left_out = (INTERCEPT, *given.endogenous)
        own = [column for name, column in _net_regressors(problem).items() if name not in left_out]
        once = lags(problem.lag, [*own, *outside])
        twice = lags(problem.lag, once)
        outside += net_of_effects(problem, [*once, *twice])
    return [*exogenous_columns(problem), *outside]


class TwoStage(GMM):
    """δ = (Z'PZ)⁻¹Z'Py: GMM on the moments Q'e with equal weights. Its ``cov`` is (Z'PZ)⁻¹, which lacks σ².

    [Z, y] is the space's columns times ``mixing``, so a fit to filtered columns needs no new pass over the data.
    """

    def __init__(self, space: InstrumentSpace, mixing: Array | None = None) -> None:
        self.space = space
        self.mixing = np.eye(len(space.columns)) if mixing is None else mixing
        self.inside = space.inside @ self.mixing
        self.rest = space.rest @ self.mixing
        super().__init__(Moments.of_linear(self.inside))
        explained = np.abs(self.triangle.diagonal())
        unexplained = np.linalg.norm(self.rest[:, :-1], axis=0)
        if len(explained) < len(unexplained) or (explained <= REDUNDANT * unexplained).any():
            raise CollinearityError(
                "There are fewer independent instruments than coefficients. Each endogenous regressor needs an outside "
                "instrument that is no sum of the regressors and that the fixed effects do not absorb, and Wy needs "
                "a regressor to lag. Add one."
            )

    @property
    def basis(self) -> Array:
        """The instruments times this are orthonormal. The error of δ is ``inverse`` times their product with e."""
        return self.space.combination @ self.used

    def residuals(self, coefficients: Array) -> Array:
        return combined(self.space.columns, self.mixing @ residual_weights(coefficients))

    def products(self, coefficients: Array) -> Array:
        """Z'e."""
        whole = self.space.coordinates @ self.mixing
        return whole[:, :-1].T @ (whole @ residual_weights(coefficients))


def first_stage_fits(problem: Problem, rows: Array | slice = slice(None)) -> dict[str, Array]:
    """What the strictly exogenous regressors and the outside instruments explain of each endogenous regressor."""
    given = instruments_in(problem)
    if not given.endogenous:
        return {}
    regressors = {name: column[rows] for name, column in _net_regressors(problem).items()}
    left_out = (*given.endogenous, *problem.outcome_lags)
    instruments = [column for name, column in regressors.items() if name not in left_out]
    instruments += [column[rows] for column in net_of_effects(problem, given.outside)]
    space = InstrumentSpace(instruments, [regressors[name] for name in given.endogenous])
    return {name: space.values(inside) for name, inside in zip(given.endogenous, space.inside.T, strict=True)}
