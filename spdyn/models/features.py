"""What a model's features add to its problem: absorbed effects, gaps, instruments, factors and regimes."""

from __future__ import annotations

from collections.abc import Callable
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

# What absorbed effects and gaps add to a static problem.


def cell_features(design: Design, spatial: bool) -> set[str]:
    """``spatial`` says whether the model has a spatial lag or error. Without neighbours, a gap is just a row less."""
    features = {"absorb"} if design.groups else set()
    if design.unknown is not None:
        features.add(
            "unobserved" if design.request.missing == "unobserved" and (spatial or design.durbin) else "absent"
        )
    return features


def stranded_cells(design: Design, lag: VaryingEngine) -> Array:
    """Cells whose neighbours are all absent, so that their lags fall from the level of the data to zero."""
    assert design.weights is not None
    linked = np.diff(matrix_of(design.weights).indptr) > 0
    return linked[:, None] & np.column_stack([np.diff(each.weights.indptr) == 0 for each in lag.periods])


def with_lags_by_period(design: Design, lag: VaryingEngine) -> Design:
    """With each period's own weights in the spatial lags of the regressors."""
    lags = {lagged: lag.weights @ design.regressors[name] for name, lagged in design.durbin.items()}
    design = replace(design, regressors=design.regressors | lags)
    # The design has already allowed for absent units.
    return without_repeated_lags(design, lag.weights) if lags and design.request.missing != "absent" else design


def with_cells(problem: Problem, design: Design, weights: Engine | None) -> Problem:
    """``weights`` is W by period, which Durbin terms use too."""
    features = cell_features(design, bool(problem.engines))
    if not features:
        return problem
    skipped, unobserved = design.unknown if "absent" in features else None, None
    if skipped is not None and isinstance(weights, VaryingEngine) and (problem.lag is not None or design.durbin):
        skipped = skipped | stranded_cells(design, weights)
    if "unobserved" in features:
        assert design.no_outcome is not None
        assert design.no_regressors is not None
        unobserved = Unobserved(design.no_outcome, design.no_regressors, weights if design.durbin else None)
    effects = replace(problem.effects, groups=design.groups, skipped=skipped)
    size = effects.residual_df(problem.outcome.shape)
    size -= 0 if unobserved is None else int((unobserved.outcome | unobserved.regressors).sum())
    return replace(problem, effects=effects, size=size, dropped=0, unobserved=unobserved)


# The ``factors`` keyword of the panel models.


def checked_factors(factors: object) -> int | str | None:
    """A positive number, ``"auto"``, or None for a model without factors. Digits may come as text."""
    if isinstance(factors, str) and factors.isdecimal():
        factors = int(factors)
    if factors is None or (isinstance(factors, str) and factors == "auto"):
        return factors
    if isinstance(factors, bool) or not isinstance(factors, Integral) or int(factors) < 0:
        raise OptionError(Name("factors"), f" must be a number of common factors or 'auto', not {factors!r}.")
    return int(factors) or None


# What ``instruments=`` adds to a problem.


def with_instruments(problem: Problem, design: Design) -> Problem:
    """The Durbin term of an endogenous regressor is instrumented by the lags of the outside instruments."""
    if not design.endogenous:
        return problem
    outside = [each for name, each in design.second[1].items() if name not in (INTERCEPT, *design.regressors)]
    if design.weights is not None and any(name in design.durbin for name in design.endogenous):
        outside += [matrix_of(design.weights) @ each for each in outside]
    return replace(problem, inputs=(*problem.inputs, Instruments(design.endogenous, outside)))


# What regimes add to a model besides regressors: their own spatial lags and variances.


def regime_features(design: Design) -> set[str]:
    if (request := design.request.regimes) is None or design.regimes is None:
        return set()
    # A regime's share of the residuals is its share of the cells only where the effects take alike from every cell.
    uneven = design.unknown is not None or design.groups or np.ptp(design.regimes.codes, axis=1).any()
    in_use = {
        "regimes": True,
        "regime variances": request.variance,
        "uneven regime variances": request.variance and uneven,
        "regime lags": request.lag,
        "Durbin regime lags": request.lag and design.durbin,
    }
    return {name for name, used in in_use.items() if used}


def with_regime_lags(problem: Problem, design: Design) -> Problem:
    request, regimes = design.request.regimes, design.regimes
    if request is None or regimes is None or not request.lag:
        return problem
    lags = RegimeLags(regimes.codes[:, 0], tuple(by_regime("rho", each) for each in regimes.levels), request.variance)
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
    if design.regimes is not None and (own := estimate.find(RegimeWeights)) is not None:
        problem = reweighted(problem, design.regimes.codes, own.weights)
    return problem if problem.find(RegimeLags) is None else FittedLags.of(problem, estimate)
