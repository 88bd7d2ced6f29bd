"""The dynamic panel with endogenous regressors, on the linear moments of Lee and Yu (2014)."""

from __future__ import annotations

from dataclasses import replace

from ...linalg.traces.methods import spectrum
from ..core.problem import Estimate, Problem, Settings
from ..core.process import DYNAMICS
from ..core.rank import triangular_factor
from ..core.two_stage import InstrumentSpace, Lags, TwoStage, instruments_in, net_of_effects
from ..cross_section.instrumental import linear_estimate
from .gmm import Levels, forward_deviations
from .quadratics import refuse_mixed_errors


def fit_dynamic_instruments(problem: Problem, settings: Settings) -> Estimate:
    """2SLS or GMM in forward deviations, on y₋₁, Wy₋₁, W²y₋₁, and on X, the outside instruments and their lags."""
    assert problem.lag is not None
    refuse_mixed_errors(problem, settings)
    triangular_factor(problem)
    given, lags, columns = instruments_in(problem), Lags(problem), list(map(forward_deviations, problem.projected))
    exogenous = [at for at, name in enumerate(problem.regressors) if name not in (*DYNAMICS, *given.endogenous)]
    levels = problem.require(Levels).values[:, :-2]
    # The mean level says nothing of the dynamics, and would tie the estimates to the origin of y.
    past = [levels - levels.mean(axis=0)]
    for _ in range(2):
        past += lags(problem.lag, past[-1:])
    outside = net_of_effects(problem, given.outside)
    lagged = lags(problem.lag, [*(problem.projected[at] for at in exogenous), *outside])
    instruments = [
        *(columns[at] for at in exogenous),
        *map(forward_deviations, [*outside, *net_of_effects(problem, lagged)]),
        *map(problem.effects.across, past),
    ]
    n, periods = columns[0].shape
    size = (n - (problem.effects.space.removed if problem.effects.space else 0)) * periods
    estimate = linear_estimate(problem, settings, TwoStage(InstrumentSpace(instruments, columns)), size)
    rule = spectrum(problem.lag, settings.logdet, settings.seed, problem.dropped)
    return replace(estimate, spectra={"rho": rule.admitting(estimate.coefficients[-1])})
