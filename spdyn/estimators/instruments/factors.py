"""Instrumental variables for panels whose errors hold common factors (Cui, Sarafidis and Yamagata 2023).

The regressors may move with the factors too. What is left of them without their own principal components is exogenous,
and it and its lags instrument the first stage. The second removes the components of the first's residuals as well.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ..._errors import OptionError
from ..._messages import Keyword
from ...linalg.sparse.types import Array
from ..core.problem import Estimate, Extra, Problem, Settings
from ..core.rank import triangular_factor
from ..dynamic.extras import SerialCorrelation
from ..tuning import REDUNDANT, ROUNDING
from .panel_gmm import ClusteredMoments, exogenous_instruments, least_squares_slopes

MOST_FACTORS = 8
"""The eigenvalue ratio looks no further, as in Ahn and Horenstein (2013)."""

FACTOR_ROUNDS = 3
"""The error of the first stage enters the next at second order, so that few rounds remove it."""


@dataclass(frozen=True, eq=False)
class CommonFactors(Extra, tag="common_factors"):
    """F as T × r with F'F/T = I, and the loadings as n × r. The strongest factor comes first."""

    factors: Array
    loadings: Array

    @property
    def count(self) -> int:
        return self.factors.shape[1]

    def common(self) -> Array:
        return self.loadings @ self.factors.T

    def removed(self, values: Array) -> Array:
        """Without any part along the factors or along the loadings, so that an error in either does no harm."""
        values = values - values @ self.factors @ self.factors.T / len(self.factors)
        directions = self.loadings / np.linalg.norm(self.loadings, axis=0)
        return values - directions @ (directions.T @ values)


class PrincipalComponents:
    """Those of an n × T array, from its T × T cross-product. ``dimension`` is the rank that the effects leave it."""

    def __init__(self, values: Array, dimension: int) -> None:
        sizes, directions = np.linalg.eigh(values.T @ values)
        self._values = values
        self._dimension = dimension
        self._sizes = sizes[::-1][:dimension]
        self._directions = directions[:, ::-1]
        self.rank = int((self._sizes > ROUNDING * len(sizes) * self._sizes[0]).sum())

    def ratio_count(self, known: int = 0) -> int:
        """Where one eigenvalue most exceeds the next (Ahn and Horenstein 2013), among those after the ``known`` ones.

        Their mock eigenvalue before the first lets the answer be none.
        """
        most = min(MOST_FACTORS, self._dimension // 3, self.rank - 1) - known
        if most < 1:
            return 0
        sizes = self._sizes[known:]
        sizes = np.append(sizes.sum() / np.log(len(sizes)), sizes[: most + 1])
        return int(np.argmax(sizes[:-1] / sizes[1:]))

    def repeated_ratio_count(self) -> int:
        """The ratio stops at a factor that dwarfs the others. One too many costs little, and one too few does not."""
        count = 0
        while True:
            more = self.ratio_count(count)
            if not more:
                return count
            count += more

    def leading(self, count: int) -> CommonFactors:
        periods = len(self._directions)
        factors = self._directions[:, :count] * np.sqrt(periods)
        # An eigenvector's sign is arbitrary.
        factors = factors * np.sign(factors[np.abs(factors).argmax(axis=0), np.arange(count)])
        return CommonFactors(factors, self._values @ factors / periods)


def _defactored(regressor: Array, dimension: int, fewest: int) -> Array:
    components = PrincipalComponents(regressor, dimension)
    count = max(components.ratio_count(), fewest)
    # A regressor that is itself a product of a unit's and a period's value, as a policy dummy is, would vanish.
    return regressor if components.rank <= max(count, 1) else regressor - components.leading(count).common()


def _net_of_constants(regressors: list[Array], steady: list[bool]) -> list[Array]:
    """Less their fit by those that are ``steady`` over time. An offset times a regime's dummy is no factor."""
    if not any(steady):
        return regressors
    basis = np.linalg.qr(np.column_stack([column[:, 0] for column in compress(regressors, steady)]))[0]
    return [
        column if constant else column - (basis @ (basis.T @ column.mean(axis=1)))[:, None]
        for column, constant in zip(regressors, steady, strict=True)
    ]


def _check_identified(problem: Problem, k: int, columns: list[Array]) -> None:
    for name, before, after in zip(problem.names[:k], problem.projected, columns, strict=False):
        if np.linalg.norm(after) < np.sqrt(REDUNDANT) * np.linalg.norm(before):
            raise OptionError(f"{name!r} cannot be told from a common factor. Remove it, or use fewer factors.")


def _serial_correlation(
    residuals: Array, columns: list[Array], influence: Array, factors: Array
) -> tuple[SerialCorrelation, ...]:
    """The residuals' first autocovariance less what projection gives it, allowing for the error of the estimates."""
    periods = residuals.shape[1]
    within = np.eye(periods) - (1 + factors @ factors.T) / periods
    adjacent = within @ (np.eye(periods, k=1) + np.eye(periods, k=-1)) @ within / 2
    form = adjacent - within * np.trace(adjacent) / np.trace(within)
    if np.trace(within) < 1.5:
        return ()
    moved = residuals @ form
    slopes = -2 * np.array([np.vdot(column, moved) for column in columns[:-1]])
    by_unit = np.einsum("it,it->i", moved + np.tensordot(slopes, influence, 1), residuals)
    per_correlation = 2 * np.sum(form**2) * np.sum(residuals**2) / np.trace(within)
    value = np.vdot(moved, residuals)
    error = np.linalg.norm(by_unit)
    correlation = float(np.clip(value / per_correlation, -1, 1))
    return (SerialCorrelation(float(value / error), correlation, float(error / per_correlation)),)


def fit_common_factors(problem: Problem, settings: Settings) -> Estimate:
    """The errors are Λfₜ + eₜ, and the option ``factors`` is the number of factors or ``"auto"``."""
    wanted = settings.options["factors"]
    lags = problem.outcome_lags
    k = len(problem.regressors) - len(lags)
    n, periods = problem.effects.ranks(problem.outcome.shape)
    dimension = min(n, periods)
    if not k:
        raise OptionError(
            Keyword("factors"), " takes its instruments from the regressors, and the formula has none. Add one."
        )
    fewest = 0 if wanted == "auto" else wanted
    most = dimension // 2
    if fewest > most or dimension < 3:
        fix = f"Use at most {most}." if dimension >= 3 else "Common factors need more of both."
        raise OptionError(Keyword("factors", wanted), f" is too many for so few units or periods. {fix}")
    steady = [np.ptp(column, axis=1).max() <= REDUNDANT * np.abs(column).max() for column in problem.projected[:k]]
    regressors = _net_of_constants(problem.projected[:k], steady)
    regressors = [_defactored(column, dimension, fewest) for column in regressors]
    slopes = least_squares_slopes(triangular_factor(problem), k)
    instruments = exogenous_instruments(problem, regressors, np.where(steady, 0, slopes))
    coefficients = ClusteredMoments(problem, settings, problem.projected, instruments).solve().coefficients

    def common_to(coefficients: Array, count: int | str) -> CommonFactors:
        components = PrincipalComponents(problem.disturbances(coefficients), dimension)
        return components.leading(count if isinstance(count, int) else components.repeated_ratio_count())

    for _ in range(FACTOR_ROUNDS):
        found = common_to(coefficients, wanted)
        columns = [found.removed(column) for column in problem.projected]
        _check_identified(problem, k, columns)
        moments = ClusteredMoments(problem, settings, columns, [found.removed(column) for column in instruments])
        solution = moments.solve()
        coefficients = solution.coefficients
    remedy = "With common factors only the regressors tell the lags of the outcome: add some that move it."
    size = (n - found.count) * (periods - found.count)
    estimate = moments.estimate(solution, size, range(k, len(coefficients)), remedy)
    extras = (*estimate.extras, common_to(coefficients, found.count))
    if lags:
        influence = moments.influence(solution)
        extras += _serial_correlation(moments.residuals(coefficients), columns, influence, found.factors)
    return replace(estimate, extras=extras)
