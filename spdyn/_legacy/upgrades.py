"""From the attributes that an object had in release 0.1 to today's. Importing this gives the classes ``__setstate__``.

A new dataclass field with a default needs nothing here. For any other change, add a step to ``_STEPS``: it gets the
object once its old attributes are in place, and must leave one of today's as it is.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from .._errors import ignoring_warnings
from ..design.design import Design, Request
from ..design.layout import Layout, RowKeys
from ..estimators.core.effects import Effects
from ..estimators.core.problem import Estimate, Extra, Fallback, Overidentification, Problem, Settings
from ..estimators.decay.profile import Profile, ProfileHeights
from ..estimators.dynamic.extras import Uncorrected
from ..estimators.static.components import UnitEffects, UnitVariance
from ..linalg.traces.quadrature import Quadrature
from ..linalg.traces.refinement import ProbedSpectrum
from ..methods.catalogue import methods_of
from ..models.base import Model
from ..results.classes.result import Result
from ..results.fit import Fit
from ..storage.formulas import with_formulas
from ..storage.rebuilding import model_on


class Discarded:
    """Takes the place of a side of a formula, which is learned again from the fitted rows."""

    def __setstate__(self, state: object) -> None:
        pass


def _renamed(**names: str) -> Callable[[Any], None]:
    def rename(item: Any) -> None:
        for old in names.keys() & vars(item).keys():
            vars(item)[names[old]] = vars(item).pop(old)

    return rename


def _design(design: Design) -> None:
    if any(isinstance(side, Discarded) for side in design.sides):
        # Whoever loads a pickle has trusted it with more than a formula.
        with ignoring_warnings():
            vars(design)["sides"] = with_formulas(design, None, trusted=True).sides


def _estimate(estimate: Estimate) -> None:
    old = vars(estimate)
    if "hansen" not in old:
        return
    loading = old.pop("ratio_loading")
    makers: dict[str, Callable[[Any], Extra]] = {
        "uncorrected": Uncorrected,
        "fallback": Fallback,
        "unit_effects": UnitEffects,
        "unit_variance": lambda pair: UnitVariance(pair[0], pair[1], loading),
        "hansen": lambda pair: Overidentification(*pair),
    }
    values = {name: old.pop(name) for name in makers}
    old["extras"] = tuple(makers[name](value) for name, value in values.items() if value is not None)


def _shared_options(name: str, request: Request) -> dict[str, Any]:
    options = {"unit": request.keys.unit, "durbin": request.durbin, "missing": request.missing}
    if name in ("SpatialPanel", "SDPD"):
        options["time"] = request.keys.time
    if name == "SDPD":
        options["endogenous"] = request.second_formula
    return options


def _model(model: Model[Any]) -> None:
    old = vars(model)
    if "_options" in old:
        return
    options = _shared_options(model._name, model._design.request)
    if model._name == "SpatialPanel":
        options |= {name: old[f"_{name}"] for name in ("lag", "error", "serial", "effects", "period_effects")}
        options["random_effects"] = old["_form"]
    if model._name == "SDPD":
        options |= {"effects": old["_effects"], "time_lag": "tau" in old["_lags"]}
        options["space_time_lag"] = "eta" in old["_lags"]
        old["_changing"] = any(engine is not model._engine for engine in old["_engines"])
    # The constructor supplies the attributes that models have gained since.
    fresh = model_on(model._name, model._design, options, old.get("_family"))
    old.update(vars(fresh) | old)


def _options(fit: Fit, details: dict[str, str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords of the model and of its fit, from the lines of the summary and the shape of the problem."""
    problem = fit.problem
    approach = details.get("Approach")
    model = _shared_options(fit.model, fit.design.request)
    added = problem.regressors.keys() - fit.design.regressors.keys()
    own: dict[str, Any] = {}
    if fit.model == "SpatialPanel":
        model |= {"lag": problem.lag is not None, "error": problem.error is not None, "serial": "phi" in problem.extra}
        model |= {"effects": details["Effects"], "random_effects": details.get("Random effects")}
        model["period_effects"] = details["Effects"] == "random" and bool(added)
        own["approach"] = approach if approach in ("transform", "direct") else None
    if fit.model == "SDPD":
        model |= {"effects": details["Effects"], "time_lag": "tau" in added, "space_time_lag": "eta" in added}
        own = {"approach": approach, "moments": details.get("Moments")}
        own["bias_correction"] = details.get("Bias correction") != "no"
    if fit.estimate.find(Fallback):
        own["hybrid"] = True
    records = [record for record in methods_of(fit.model) if record.name == fit.method]
    taken = {option.name for record in records for option in record.options}
    return model, {name: value for name, value in own.items() if name in taken}


def _result(result: Result) -> None:
    """Its fit is upgraded here, since only the result holds a decay and the weights of each period."""
    details = vars(result._fit).pop("details", None)
    vars(result).setdefault("_estimated_by", "0.2.0" if details is None else "0.1.0")
    if details is not None:
        _first_release(result, details)
    result._warn_if_outdated()


def _first_release(result: Result, details: dict[str, str]) -> None:
    fit = result._fit
    old = vars(result)
    model_options, own = _options(fit, details)
    extras = list(fit.estimate.extras)
    if "_family" in old:
        own["decay"] = None if "decay" in fit.problem.extra else old["decay"]
        heights = vars(old["_profile"]).get("heights")
        if heights is not None:
            extras.append(ProfileHeights(heights))
    engines = old.get("_engines")
    if engines is not None:
        extras.append(old["_weights_estimate"])
    model = model_on(fit.model, fit.design, model_options, old.get("_family"))
    if engines is not None and any(engine is not model._engine for engine in engines):
        model = model_on(fit.model, fit.design, model_options, engines=engines)
    given = fit.settings
    plan = model._plan(fit.method, logdet=given.logdet, cov_type=given.cov_type, seed=given.seed, **own)
    vars(fit).update(
        settings=plan.settings,
        problem=dataclasses.replace(fit.problem, inputs=plan.problem.inputs),
        estimate=dataclasses.replace(fit.estimate, extras=tuple(extras)),
        features=tuple(sorted(model._features())),
        model_options=model_options,
        fit_options=plan.fit_options,
    )
    model._geography = fit.geography
    with ignoring_warnings():
        # The constructor supplies the attributes that results have gained since.
        old.update(vars(model._wrap(plan, fit.estimate)) | old)


_STEPS: dict[type, Callable[[Any], None] | None] = {
    **dict.fromkeys((Request, RowKeys, Layout, Effects, Problem, Settings, Profile, Fit)),
    Quadrature: _renamed(recipe="plan"),
    ProbedSpectrum: _renamed(_recipe="_plan", _outline="_outermost"),
    Design: _design,
    Estimate: _estimate,
    Model: _model,
    Result: _result,
}


def _restoring(step: Callable[[Any], None] | None) -> Callable[[Any, dict[str, Any]], None]:
    def restore(self: Any, state: dict[str, Any]) -> None:
        vars(self).update(state)
        fields = dataclasses.fields(self) if dataclasses.is_dataclass(self) else ()
        for field in fields:
            if field.name not in state and field.default_factory is not dataclasses.MISSING:
                vars(self)[field.name] = field.default_factory()
        if step is not None:
            step(self)

    return restore


for _kind, _step in _STEPS.items():
    _kind.__setstate__ = _restoring(_step)  # type: ignore[attr-defined]
