"""One fold: a fit that does not see some outcomes, and its predictions of them."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import EstimationError, OptionError, SpdynWarning, ignoring_warnings
from ..design.cell_values import CellValues, cell_values
from ..design.spanning import as_fitted
from ..estimators.core.problem import out_of_range
from ..linalg.sparse.types import Array
from ..models.base import Model
from ..results.fit import Fit
from ..results.prediction import Predictor, absorbed_columns, degrees_of_freedom, fitted_parts
from ..results.result import critical_value

IMPUTATION_ROUNDS = 6
"""Fits to a fold with drawn outcomes. Each leaves a third of the starting values' pull when a fifth is held out."""


def known_cells(model: Model[Any]) -> Array:
    """Those with an outcome and regressors, which can be held out."""
    unknown = model._design.unknown
    return np.ones(model._design.outcome.shape, dtype=bool) if unknown is None else ~unknown


def _changed(model: Model[Any], **changes: Any) -> Model[Any]:
    changed = copy.copy(model)
    changed._design = replace(model._design, **changes)
    return changed


def _filled(model: Model[Any], held: Array) -> Array:
    """The outcome, with nothing left of its held-out values, of which a cell without one may hold a copy."""
    outcome, unknown = model._design.outcome, model._design.no_outcome
    hidden = held if unknown is None else held | unknown
    return np.where(hidden, outcome[~hidden].mean(), outcome)


def unobserving(model: Model[Any], options: dict[str, Any], held: Array) -> Model[Any] | None:
    """The model with the ``held`` outcomes unobserved, if the method that ``options`` name can fit that."""
    design = model._design
    if design.request.missing == "absent" and design.unknown is not None:
        return None
    no_outcome, no_regressors = (
        np.zeros_like(held) if each is None else each for each in (design.no_outcome, design.no_regressors)
    )
    request, outcome = replace(design.request, missing="unobserved"), _filled(model, held)
    hiding = _changed(
        model, request=request, outcome=outcome, no_outcome=no_outcome | held, no_regressors=no_regressors
    )
    try:
        problem = hiding._plan(**options).problem
    except OptionError:
        return None
    return None if problem.unobserved is None and problem.effects.skipped is None else hiding


def _fitted(model: Model[Any], options: dict[str, Any]) -> Fit:
    others = {name: value for name, value in options.items() if name != "method"}
    fit = model._run(options.get("method"), False, **others | {"checks": False})._fit
    if fit.estimate.failure is not None and out_of_range(fit.problem, fit.estimate.coefficients):
        raise EstimationError(fit.estimate.failure)
    return fit


def _predictor(fit: Fit, values: CellValues) -> Predictor:
    return Predictor(fit, as_fitted(fitted_parts(fit)), values)


def _by_drawing(model: Model[Any], options: dict[str, Any], held: Array, values: CellValues, seed: Any) -> Fit:
    """Stochastic EM, for a method that needs every outcome: fit, draw the held-out ones given the rest, and repeat."""
    generator, outcome = np.random.default_rng(seed), _filled(model, held)
    for _ in range(IMPUTATION_ROUNDS - 1):
        with ignoring_warnings(SpdynWarning):
            predictor = _predictor(_fitted(_changed(model, outcome=outcome), options), values)
        outcome, conditional = outcome.copy(), predictor.conditional
        drawn = conditional.draw(generator)
        outcome[predictor.unknown] = np.where(conditional.undetermined(), outcome[predictor.unknown], drawn)
    return _fitted(_changed(model, outcome=outcome), options)


def held_out(model: Model[Any], options: dict[str, Any], held: Array, level: float, seed: Any) -> dict[str, Any]:
    """The ``mean`` and ``errors`` of the ``held`` cells in C order, and the ``critical`` value of their intervals."""
    design = model._design
    values = cell_values(design, design.data, design.layout, absorbed_columns(model._options))
    lacking = values.no_regressors | (~known_cells(model) & (design.request.missing == "absent"))
    values = replace(values, no_outcome=values.no_outcome | held, no_regressors=lacking)
    hiding = unobserving(model, options, held)
    fit = _by_drawing(model, options, held, values, seed) if hiding is None else _fitted(hiding, options)
    mean, errors = _predictor(fit, values).moments()
    critical = critical_value(level, degrees_of_freedom(fit))
    return {"mean": mean[held], "errors": errors[held], "critical": critical, "drawn": hiding is None}
