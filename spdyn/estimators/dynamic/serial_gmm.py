"""GMM for a dynamic panel whose errors may be serially correlated in any way.

No lag of y is a valid instrument then. Lags and spatial lags of strictly exogenous regressors are, and so is any
quadratic moment that pairs only different units: here neighbours of the first and second order, in the same period and
one period apart.
"""

from __future__ import annotations

import numpy as np

from ..._errors import OptionError
from ...linalg.sparse.types import Array
from ..core.moments import grams
from ..core.problem import Estimate, Problem, Settings
from ..core.process import DYNAMICS
from ..core.rank import triangular_factor
from ..instruments.clustered import ClusteredMoments, QuadraticMoments, independent_units
from ..instruments.exogenous import exogenous_instruments, least_squares_slopes
from .quadratics import sparse_quadratics


def _adjacent(values: Array) -> Array:
    """The mean of the periods before and after: the symmetric part of the lag matrix."""
    total = np.zeros_like(values)
    total[:, 1:] += values[:, :-1]
    total[:, :-1] += values[:, 1:]
    return total / 2


def _quadratic_moments(problem: Problem, settings: Settings) -> QuadraticMoments:
    in_space = sparse_quadratics(problem, settings)

    def operators(values: Array) -> list[Array]:
        lagged = list(in_space.operators(values))
        return [*lagged, *map(_adjacent, lagged)]

    def variance(residuals: Array) -> Array:
        """tr(AΩᵢBΩⱼ) is the product of the two units' variances and a factor, which all pairs of units estimate."""
        sides = np.array([residuals, _adjacent(residuals)])
        pooled, own = residuals.T @ sides, np.einsum("it,ait->ai", residuals, sides)
        in_time = np.einsum("ast,bts->ab", pooled, pooled) - own @ own.T
        return np.kron(in_time / (own[0].sum() ** 2 - own[0] @ own[0]), in_space.variance(own[0]))

    # Two periods leave one contrast, in which both kinds of moment are the same.
    if problem.outcome.shape[1] < 3:
        return QuadraticMoments(grams(problem.projected, in_space.operators), lambda e: variance(e)[:2, :2])
    return QuadraticMoments(grams(problem.projected, operators), variance)


def fit_under_serial_correlation(problem: Problem, settings: Settings) -> Estimate:
    k = sum(name not in DYNAMICS for name in problem.names)
    if not k:
        raise OptionError("serial=True takes its instruments from the regressors, and the formula has none. Add one.")
    instruments = exogenous_instruments(
        problem, problem.projected[:k], least_squares_slopes(triangular_factor(problem), k)
    )
    quadratic = _quadratic_moments(problem, settings) if independent_units(problem, settings) else None
    moments = ClusteredMoments(problem, settings, problem.projected, instruments, quadratic)
    n, periods = problem.outcome.shape
    size = (n - (problem.effects.space.removed if problem.effects.space else 0)) * (periods - 1)
    # The quadratic moments identify η and ρ, but hardly τ.
    needy = [at for at, name in enumerate(problem.names) if name in (DYNAMICS if quadratic is None else ["tau"])]
    remedy = "Under serial correlation only the regressors' past tells tau: add regressors that move the outcome."
    return moments.estimate(moments.solve(), size, needy, remedy)
