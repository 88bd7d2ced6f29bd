"""All that spdyn's other packages may use of a model besides its public members. Internal.

Studies fit a model again on changed data, and storage takes the steps of a fit around a stored estimate.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

from ..design.design import Design
from ..estimators.core.problem import Estimate, Settings
from ..linalg.engine import Engine
from ..results.classes.result import Result
from ..results.geography import Geography
from .base import Model, Plan


def name_of(model: Model[Any]) -> str:
    """As the methods' records know it."""
    return model._name


def design_of(model: Model[Any]) -> Design:
    return model._design


def geography_of(model: Model[Any]) -> Geography:
    return model._geography


def options_of(model: Model[Any]) -> dict[str, Any]:
    """Its keywords as plain data, without the data, the weights and the geometry."""
    return model._options


def plan_of(model: Model[Any], /, **options: Any) -> Plan:
    """What ``fit(**options)`` would estimate. It raises what that would of the options."""
    return model._plan(**options)


def fitted_quietly(model: Model[Any], /, **options: Any) -> Result:
    """``fit`` without a display of progress."""
    method = options.pop("method", None)
    return model._run(method, False, **options)


def as_it_would_be_fitted(model: Model[Any], /, **options: Any) -> Model[Any]:
    """Without the units that ``fit(**options)`` would drop for lack of a cluster."""
    return model._without_unclustered_units(options.get("cluster"))


def with_design(model: Model[Any], **changes: Any) -> Model[Any]:
    """A copy of the model, with these fields of its design replaced."""
    changed = copy.copy(model)
    changed._design = replace(model._design, **changes)
    return changed


def restore_design(model: Any, design: Design, options: dict[str, Any], engines: list[Engine] | None) -> None:
    """In place of what the constructor made. ``engines`` are those of each period, if the weights change."""
    model._design = design
    model._options = options
    if engines is not None:
        model._engines = engines
        model._changing = True


def restore_geography(model: Model[Any], geography: Geography) -> None:
    model._geography = geography


def plan_as_fitted(model: Model[Any], fit_options: dict[str, Any], settings: Settings) -> Plan:
    """The stored ``settings`` say what the defaults came down to then, which may not be what they do today."""
    plan = model._plan(**fit_options)
    if plan.settings == settings:
        return plan
    settings = replace(settings, options=plan.settings.options | settings.options)
    problem = replace(model._problem(settings), case_weights=model._design.case_weights)
    return replace(plan, settings=settings, problem=problem)


def coefficient_names(model: Model[Any], plan: Plan, estimate: Estimate) -> list[str]:
    """Those that the result would have."""
    return model._gathered(plan, estimate).problem.names


def result_of(model: Model[Any], plan: Plan, estimate: Estimate) -> Result:
    """Nothing is estimated."""
    return model._wrap(plan, estimate)
