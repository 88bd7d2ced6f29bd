"""What ``instruments=`` adds to a problem."""

from __future__ import annotations

from dataclasses import replace

from ..design.aligned import Design
from ..estimators.core.problem import Problem
from ..estimators.core.rank import INTERCEPT
from ..estimators.core.two_stage import Instruments
from ..weights.interface import matrix_of


def with_instruments(problem: Problem, design: Design) -> Problem:
    """The Durbin term of an endogenous regressor is instrumented by the lags of the outside instruments."""
    if not design.endogenous:
        return problem
    outside = [each for name, each in design.second[1].items() if name not in (INTERCEPT, *design.regressors)]
    if design.weights is not None and any(name in design.durbin for name in design.endogenous):
        outside += [matrix_of(design.weights) @ each for each in outside]
    return replace(problem, inputs=(*problem.inputs, Instruments(design.endogenous, outside)))
