"""Two-stage least squares in the coordinates of one tall QR, so that refitting on filtered columns is free."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import solve_triangular

from ..._errors import CollinearityError
from ..._threads import mapped
from ...linalg.engine import Engine
from ...linalg.sparse.csr import each_multiplied, spans
from ...linalg.sparse.qr import tall_r
from ...linalg.sparse.types import Array
from ..core.problem import Problem
from ..core.rank import INTERCEPT
from ..tuning import REDUNDANT

_ABSORBED = 1e-13


@dataclass(frozen=True, eq=False)
class Instruments:
    """An input of a problem: the names of its ``endogenous`` regressors, and the instruments from ``outside``."""

    endogenous: tuple[str, ...] = ()
    outside: list[Array] = field(default_factory=list)


def instruments_in(problem: Problem) -> Instruments:
    """With the outside instruments on the scale of the regressors, which case weights change."""
    given, scale = problem.find(Instruments) or Instruments(), problem.effects.scale
    assert set(given.endogenous) <= set(problem.regressors)
    return given if scale is None else Instruments(given.endogenous, [each * scale for each in given.outside])


def combined(columns: Sequence[Array], weights: Array) -> Array:
    """The weighted sum of the columns, in one pass over memory."""
    total = np.zeros_like(columns[0], dtype=float, order="C")

    def fill(span: slice) -> None:
        for column, weight in zip(columns, weights, strict=True):
            if weight:
                total[span] += weight * column[span]

    mapped(fill, spans(len(total), 4 * total.shape[1]))
    return total


class Lags:
    """Spatial lags of a problem's columns, each made once."""

    def __init__(self, problem: Problem) -> None:
        # Each entry keeps its source, whose id could otherwise pass to another array.
        self._made: dict[tuple[int, int], tuple[Array, Array]] = {}
        if problem.lag is not None:
            self._made[id(problem.lag), id(problem.outcome)] = problem.outcome, problem.columns[-2]
        if (constant := problem.regressors.get(INTERCEPT)) is not None and problem.effects.scale is None:
            for engine in (each for each in problem.engines.values() if each.stochastic):
                self._made[id(engine), id(constant)] = constant, constant

    def __call__(self, engine: Engine, columns: Sequence[Array]) -> list[Array]:
        if new := [each for each in columns if (id(engine), id(each)) not in self._made]:
            for source, lagged in zip(new, each_multiplied(engine.weights, new), strict=True):
                self._made[id(engine), id(source)] = source, lagged
        return [self._made[id(engine), id(each)][1] for each in columns]


def net_of_effects(problem: Problem, outside: Sequence[Array]) -> list[Array]:
    """What is left of an instrument that the effects absorb is rounding, and goes."""
    if problem.effects.empty:
        return list(outside)
    return [net for net in map(problem.effects.unless_absorbed, outside) if net is not None]


def exogenous_columns(problem: Problem) -> list[Array]:
    """The regressors that are their own instruments, net of the effects, with any intercept first."""
    named, endogenous = (
        dict(zip(problem.regressors, problem.projected, strict=False)),
        instruments_in(problem).endogenous,
    )
    return [named[name] for name in sorted(named, key=lambda name: name != INTERCEPT) if name not in endogenous]


def spatial_instruments(problem: Problem, lags: Lags) -> list[Array]:
    """X and the outside instruments; with a spatial lag, also their lags by W and W², as in spreg.

    The effects are removed before lagging too, since the lag of what they absorb need not be absorbed.
    """
    given = instruments_in(problem)
    outside = net_of_effects(problem, given.outside)
    if problem.lag is not None:
        named = zip(problem.regressors, problem.projected, strict=False)
        own = [column for name, column in named if name not in (INTERCEPT, *given.endogenous)]
        once = lags(problem.lag, [*own, *outside])
        outside += net_of_effects(problem, [*once, *lags(problem.lag, once)])
    return [*exogenous_columns(problem), *outside]


def independent_directions(factor: Array) -> tuple[Array, Array, Array]:
    """From R of some instruments: orthonormal directions that they span, the others, and what makes the first."""
    count = factor.shape[1]
    # Net of the first, which is any intercept, an offset cannot pass for a dependence among the instruments.
    centring = np.eye(count)
    if count and factor[0, 0]:
        centring[0, 1:] = -factor[0, 1:] / factor[0, 0]
    centred = factor @ centring
    norms = np.linalg.norm(centred, axis=0)
    norms[norms <= _ABSORBED * np.linalg.norm(factor, axis=0)] = np.inf
    left, singular, right = np.linalg.svd(centred / norms)
    kept = singular > REDUNDANT * singular.max(initial=0)
    combination = centring @ (right[kept].T / singular[kept] / norms[:, None])
    return left[:, kept], left[:, ~kept], combination


class InstrumentSpace:
    """``columns`` split into what the ``instruments`` explain and the rest.

    The instruments times ``combination`` are orthonormal columns Q. ``inside`` is Q'[columns], and ``rest`` has the
    inner products of what Q leaves. Instruments that repeat others add nothing to Q.
    """

    def __init__(self, instruments: Sequence[Array], columns: Sequence[Array]) -> None:
        # An array that comes twice would only make the factor singular and slow.
        distinct = {id(each): each for each in instruments}
        self.instruments, self.columns, count = list(distinct.values()), list(columns), len(distinct)
        distinct |= {id(each): each for each in columns}
        factor = tall_r(list(distinct.values()))
        own, moved = factor[:count, :count], factor[:, [list(distinct).index(id(each)) for each in columns]]
        spanned, repeated, self.combination = independent_directions(own)
        self.inside = spanned.T @ moved[:count]
        self.rest = np.vstack([repeated.T @ moved[:count], moved[count:]])

    @property
    def coordinates(self) -> Array:
        """A few rows with the inner products of the columns."""
        return np.vstack([self.inside, self.rest])


class TwoStage:
    """δ = (Z'PZ)⁻¹Z'Py, where [Z, y] is the space's columns times ``mixing``.

    The error of δ is ``inverse`` times the product of e with the orthonormal columns Q·``rotation``.
    """

    def __init__(self, space: InstrumentSpace, mixing: Array | None = None) -> None:
        self.space, self.mixing = space, np.eye(len(space.columns)) if mixing is None else mixing
        self.inside, self.rest = space.inside @ self.mixing, space.rest @ self.mixing
        count = self.inside.shape[1] - 1
        self.rotation, factor = np.linalg.qr(self.inside[:, :-1])
        unexplained = np.linalg.norm(self.rest[:, :-1], axis=0)
        if len(factor) < count or (np.abs(factor.diagonal()) <= REDUNDANT * unexplained).any():
            raise CollinearityError(
                "There are fewer independent instruments than coefficients. Each endogenous regressor needs an outside "
                "instrument that is no sum of the regressors and that the fixed effects do not absorb, and Wy needs "
                "a regressor to lag. Add one."
            )
        self.inverse = solve_triangular(factor, np.eye(count))
        self.coefficients = solve_triangular(factor, self.rotation.T @ self.inside[:, -1])

    @property
    def basis(self) -> Array:
        """The combinations of the instruments that are Q·``rotation``."""
        return self.space.combination @ self.rotation

    def values(self, weights: Array) -> Array:
        """[Z, y] times ``weights``, by cell."""
        return combined(self.space.columns, self.mixing @ weights)

    def residuals(self, coefficients: Array) -> Array:
        return self.values(np.append(-coefficients, 1))

    def products(self, coefficients: Array) -> Array:
        """Z'e."""
        whole = self.space.coordinates @ self.mixing
        return whole[:, :-1].T @ (whole @ np.append(-coefficients, 1))


def first_stage_fits(problem: Problem, rows: Array | slice = slice(None)) -> dict[str, Array]:
    """What the strictly exogenous regressors and the outside instruments explain of each endogenous regressor."""
    if not (given := instruments_in(problem)).endogenous:
        return {}
    named = {name: each[rows] for name, each in zip(problem.regressors, problem.projected, strict=False)}
    left_out = (*given.endogenous, *problem.outcome_lags)
    instruments = [each for name, each in named.items() if name not in left_out]
    instruments += [each[rows] for each in net_of_effects(problem, given.outside)]
    space = InstrumentSpace(instruments, [named[name] for name in given.endogenous])
    slopes = (space.combination @ space.inside).T
    return {name: combined(space.instruments, each) for name, each in zip(given.endogenous, slopes, strict=True)}
