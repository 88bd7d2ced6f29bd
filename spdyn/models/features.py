"""What a model's features add to its problem: absorbed effects, gaps, weights by period, instruments and regimes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Integral

import numpy as np

from .._errors import OptionError
from .._messages import Name
from ..design.design import Design
from ..design.intake import without_repeated_lags
from ..design.regimes import by_regime
from ..estimators.by_regime import FittedLags, RegimeLags, fit_with_variances, reweighted
from ..estimators.core.problem import Estimate, Problem, RegimeWeights, Unobserved
from ..estimators.core.rank import INTERCEPT
from ..estimators.instruments.two_stage import Instruments
from ..linalg.derived_engines import VaryingEngine
from ..linalg.engine import Engine
from ..linalg.sparse.types import Array
from ..methods.record import Method
from ..results.fit import Fit
from ..weights.interface import matrix_of


def in_use(features: Mapping[str, object]) -> set[str]:
    """The names of the features whose condition holds."""
    return {name for name, condition in features.items() if condition}


def effect_and_gap_features(design: Design, spatial: bool) -> set[str]:
    """``spatial`` says whether the model has a spatial lag or error. Without neighbours, a gap is just a row less."""
    has_gaps = design.unknown is not None
    felt_by_neighbours = design.request.missing == "unobserved" and (spatial or design.durbin)
    return in_use(
        {
            "absorb": design.groups,
            "unobserved": has_gaps and felt_by_neighbours,
            "absent": has_gaps and not felt_by_neighbours,
        }
    )


def stranded_cells(design: Design, lag: VaryingEngine) -> Array:
    """Cells whose neighbours are all absent, so that their lags fall from the level of the data to zero."""
    assert design.weights is not None
    linked = np.diff(matrix_of(design.weights).indptr) > 0
    alone = np.column_stack([np.diff(period.weights.indptr) == 0 for period in lag.periods])
    return linked[:, None] & alone


def with_lags_by_period(design: Design, lag: VaryingEngine) -> Design:
    """With each period's own weights in the spatial lags of the regressors."""
    lags = {lagged: lag.weights @ design.regressors[name] for name, lagged in design.durbin.items()}
    design = replace(design, regressors=design.regressors | lags)
    # The design has already allowed for absent units.
    if not lags or design.request.missing == "absent":
        return design
    return without_repeated_lags(design, lag.weights)


def with_effects_and_gaps(problem: Problem, design: Design, weights: Engine | None) -> Problem:
    """``weights`` is W by period, which Durbin terms use too."""
    features = effect_and_gap_features(design, bool(problem.engines))
    if not features:
        return problem
    skipped = design.unknown if "absent" in features else None
    has_lags = problem.lag is not None or design.durbin
    if skipped is not None and has_lags and isinstance(weights, VaryingEngine):
        skipped = skipped | stranded_cells(design, weights)
    unobserved = None
    if "unobserved" in features:
        assert design.no_outcome is not None
        assert design.no_regressors is not None
        unobserved = Unobserved(design.no_outcome, design.no_regressors, weights if design.durbin else None)
    effects = replace(problem.effects, groups=design.groups, skipped=skipped)
    size = effects.residual_df(problem.outcome.shape)
    if unobserved is not None:
        size -= int((unobserved.outcome | unobserved.regressors).sum())
    return replace(problem, effects=effects, size=size, dropped=0, unobserved=unobserved)


def checked_factors(factors: object) -> int | str | None:
    """A positive number, ``"auto"``, or None for a model without factors. Digits may come as text."""
    if isinstance(factors, str) and factors.isdecimal():
        factors = int(factors)
    if factors is None or (isinstance(factors, str) and factors == "auto"):
        return factors
    if isinstance(factors, bool) or not isinstance(factors, Integral) or int(factors) < 0:
        raise OptionError(Name("factors"), f" must be a number of common factors or 'auto', not {factors!r}.")
    return int(factors) or None


def with_instruments(problem: Problem, design: Design) -> Problem:
    """The Durbin term of an endogenous regressor is instrumented by the lags of the outside instruments."""
    if not design.endogenous:
        return problem
    outside = [column for name, column in design.second[1].items() if name not in (INTERCEPT, *design.regressors)]
    if design.weights is not None and any(name in design.durbin for name in design.endogenous):
        outside += [matrix_of(design.weights) @ column for column in outside]
    return replace(problem, inputs=(*problem.inputs, Instruments(design.endogenous, outside)))


def regime_features(design: Design) -> set[str]:
    request = design.request.regimes
    if request is None or design.regimes is None:
        return set()
    # A regime's share of the residuals is its share of the cells only where the effects take alike from every cell.
    uneven = design.unknown is not None or design.groups or np.ptp(design.regimes.codes, axis=1).any()
    features = {
        "regimes": True,
        "regime variances": request.variance,
        "uneven regime variances": request.variance and uneven,
        "regime lags": request.lag,
        "Durbin regime lags": request.lag and design.durbin,
    }
    return in_use(features)


def with_regime_lags(problem: Problem, design: Design) -> Problem:
    request = design.request.regimes
    regimes = design.regimes
    if request is None or regimes is None or not request.lag:
        return problem
    names = tuple(by_regime("rho", level) for level in regimes.levels)
    lags = RegimeLags(regimes.codes[:, 0], names, request.variance)
    return replace(problem, inputs=(*problem.inputs, lags))


def with_regime_variances(
    problem: Problem, design: Design, record: Method, fitted: Callable[[Problem], Fit]
) -> Estimate:
    assert design.regimes is not None
    codes = design.regimes.codes

    def step(weighted: Problem) -> tuple[Estimate, Array]:
        fit = fitted(weighted)
        roots = 1.0 if weighted.case_weights is None else np.sqrt(weighted.case_weights)
        return fit.estimate, fit.innovations() * roots

    spent = len(problem.regressors) / len(design.regimes.levels) if record.distribution == "t" else 0.0
    return fit_with_variances(problem, codes, spent, step)


def at_estimate(problem: Problem, design: Design, estimate: Estimate) -> Problem:
    """With the variances and the lags that were found."""
    own = estimate.find(RegimeWeights)
    if design.regimes is not None and own is not None:
        problem = reweighted(problem, design.regimes.codes, own.weights)
    return problem if problem.find(RegimeLags) is None else FittedLags.of(problem, estimate)
