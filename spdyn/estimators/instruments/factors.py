"""Instrumental variables for panels whose errors hold common factors (Cui, Sarafidis and Yamagata 2023).

The regressors may move with the factors too. What is left of them without their own principal components is exogenous,
and it and its lags instrument the first stage. The second removes the components of the first's residuals as well.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np

from ..._errors import OptionError
from ...linalg.sparse.types import Array
from ..core.problem import Estimate, Problem, Settings
from ..core.rank import triangular_factor
from ..dynamic.extras import SerialCorrelation
from ..tuning import FACTOR_ROUNDS, REDUNDANT
from .clustered import ClusteredMoments
from .components import CommonFactors, PrincipalComponents
from .exogenous import exogenous_instruments, least_squares_slopes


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
    slopes = -2 * np.array([np.vdot(each, moved) for each in columns[:-1]])
    by_unit = np.einsum("it,it->i", moved + np.tensordot(slopes, influence, 1), residuals)
    per_correlation = 2 * np.sum(form**2) * np.sum(residuals**2) / np.trace(within)
    value, error = np.vdot(moved, residuals), np.linalg.norm(by_unit)
    correlation = float(np.clip(value / per_correlation, -1, 1))
    return (SerialCorrelation(float(value / error), correlation, float(error / per_correlation)),)


def fit_common_factors(problem: Problem, settings: Settings) -> Estimate:
    """The errors are Λfₜ + eₜ, and the option ``factors`` is the number of factors or ``"auto"``."""
    wanted, lags, (n, periods) = settings.options["factors"], problem.outcome_lags, problem.outcome.shape
    n, periods = n - (problem.effects.space is not None), periods - problem.effects.unit
    dimension, k = min(n, periods), len(problem.regressors) - len(lags)
    if not k:
        raise OptionError("factors= takes its instruments from the regressors, and the formula has none. Add one.")
    if (1 if wanted == "auto" else wanted) > (most := dimension // 2) or dimension < 3:
        fix = f"Use at most {most}." if dimension >= 3 else "Common factors need more of both."
        raise OptionError(f"factors={wanted!r} is too many for so few units or periods. {fix}")
    steady = [np.ptp(column, axis=1).max() <= REDUNDANT * np.abs(column).max() for column in problem.projected[:k]]
    regressors = _net_of_constants(problem.projected[:k], steady)
    regressors = [_defactored(each, dimension, 0 if wanted == "auto" else wanted) for each in regressors]
    slopes = least_squares_slopes(triangular_factor(problem), k)
    instruments = exogenous_instruments(problem, regressors, np.where(steady, 0, slopes))
    coefficients = ClusteredMoments(problem, settings, problem.projected, instruments).solve()

    def common_to(coefficients: Array, count: int | str) -> CommonFactors:
        components = PrincipalComponents(problem.disturbances(coefficients), dimension)
        return components.leading(count if isinstance(count, int) else components.repeated_ratio_count())

    for _ in range(FACTOR_ROUNDS):
        found = common_to(coefficients, wanted)
        columns = [found.removed(each) for each in problem.projected]
        _check_identified(problem, k, columns)
        moments = ClusteredMoments(problem, settings, columns, [found.removed(each) for each in instruments])
        coefficients = moments.solve()
    remedy = "With common factors only the regressors tell the lags of the outcome: add some that move it."
    size = (n - found.count) * (periods - found.count)
    estimate = moments.estimate(coefficients, size, range(k, len(coefficients)), remedy)
    extras = (*estimate.extras, common_to(coefficients, found.count))
    if lags:
        influence = moments.influence(coefficients)[0]
        extras += _serial_correlation(moments.residuals(coefficients), columns, influence, found.factors)
    return replace(estimate, extras=extras)
