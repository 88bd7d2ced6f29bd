"""What regimes add to a model besides regressors: their own spatial lags and variances."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..design.aligned import Design
from ..design.regimes import by_regime
from ..estimators.core.extras import RegimeWeights
from ..estimators.core.problem import Estimate, Problem
from ..estimators.regimes.lags import FittedLags, RegimeLags
from ..estimators.regimes.variances import fit_with_variances, reweighted
from ..linalg.sparse.types import Array
from ..methods.record import Method
from ..results.fit import Fit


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
