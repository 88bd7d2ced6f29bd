"""A result as its inputs, options and estimate, and those as a result again, by the model's own steps."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

import spdyn

from .._errors import GeometryError
from ..design.alignment import Placement
from ..design.design import Design
from ..estimators.core.problem import Estimate, Extra
from ..estimators.dynamic.extras import WeightsEstimate
from ..estimators.instruments.factors import CommonFactors
from ..estimators.instruments.validity import InstrumentTests
from ..estimators.recentred.fit import Recovered
from ..estimators.static.components import UnitEffects
from ..io.shapes import active_geometry
from ..methods.catalogue import METHODS
from ..models.base import Model
from ..results.classes.result import Result
from ..results.geography import Geography
from ..results.interface import decay_family_of, fit_of, period_engines_of, remarks_of, restore_remarks
from ..weights.interface import engine_of, even_weights, matrices_of, own_kernel
from ..weights.parts import without_code
from .allowance import Allowance
from .archive import Unknown, integers, require
from .formulas import charge_formulas, outlines, with_formulas
from .matrices import charge_eigenvalues

_OPERATIONS_PER_KERNEL_CHARACTER = 30
"""For each link, if the whole text were calls of the slowest function."""


def contents(result: Result) -> dict[str, Any]:
    fit = fit_of(result)
    return {
        "model": fit.model,
        "model_options": fit.model_options,
        "fit_options": fit.fit_options,
        "settings": fit.settings,
        "design": replace(fit.design, sides=()),
        "terms": outlines(fit.design),
        "shapes": _separate_shapes(fit.geography),
        "decay_family": _storable_family(result),
        "period_engines": period_engines_of(result),
        "names": fit.problem.names,
        "estimate": fit.estimate,
        "numerics": result.numerics,
        "remarks": remarks_of(result),
    }


def _storable_family(result: Any) -> Any:
    if (family := decay_family_of(result)) is None or own_kernel(family) is None:
        return family
    searched = matrices_of(family).search_range(0, 0) if "decay" in fit_of(result).problem.extra else None
    return without_code(family, result.decay, searched)


def _separate_shapes(geography: Geography) -> dict[str, Any] | None:
    """None where the shapes are the data's own, or there are none."""
    place = geography.place
    if place is None or place.shape_of_row is None:
        return None
    return {"shapes": place.shapes, "rows": place.shape_of_row}


def _geography(design: Design, separate: dict[str, Any] | None) -> Geography:
    if separate is None:
        try:
            shapes = active_geometry(design.data)
        except GeometryError:
            shapes = None
        return Geography(design, None if shapes is None else Placement(shapes))
    shapes, rows = separate["shapes"], separate["rows"]
    require(shapes.dtype.name == "geometry" and rows.shape == (len(design.data),), "the shapes do not fit the rows")
    return Geography(design, Placement(shapes, integers(rows, 0, len(shapes), "the rows of the shapes")))


@cache
def _without_intake(name: str) -> Any:
    """The model of that name, whose constructor takes a finished design in place of the data."""

    class GivenDesign(Model[Any]):
        def __init__(self, request: Any, data: Design, *_: Any, **__: Any) -> None:
            self._design = data

    return type(name, (getattr(spdyn, name), GivenDesign), {})


def model_on(name: str, design: Design, options: dict[str, Any], family: Any = None, engines: Any = None) -> Any:
    """The model that made ``design``, with no formula evaluated and no check of its rows repeated."""
    # The stored weights are only those of the units in use.
    whole = replace(design, kept=np.arange(len(design.kept)))
    weights = design.weights if family is None else family
    model = _without_intake(name)(design.request.formula, whole, weights, **options)
    model._design, model._options = design if family is None else replace(design, weights=even_weights(family)), options
    if engines is not None:
        model._engines, model._changing = engines, True
    return model


def model_of(result: Result) -> Any:
    """The model that gave ``result``, ready to be fitted again."""
    fit = fit_of(result)
    family, engines = _storable_family(result), fit.period_engines or None
    model = model_on(fit.model, fit.design, fit.model_options, family, engines)
    model._geography = fit.geography
    return model


def _check_design(design: Design, family: Any, engines: Any) -> None:
    layout = design.layout
    rows = integers(layout.rows, -1, len(design.data), "the rows of the units")
    n, width = len(layout.ids), 1 if layout.periods is None else len(layout.periods)
    require(rows.shape == (n, width) and len(layout.index) == len(design.data), "the units do not fit the rows")
    require(integers(design.kept, 0, n + len(design.dropped), "the units in use").shape == (n,), "units are lost")
    later = (n, width - design.request.initial_periods)
    shaped = [(design.outcome, rows.shape), *((each, later) for each in design.regressors.values())]
    shaped += [(each, (rows.shape, later)[at % 2]) for at, side in enumerate(design.second) for each in side.values()]
    require(all(each.dtype == float and each.shape == shape for each, shape in shaped), "a variable has another shape")
    for mask, shape in ((design.no_outcome, rows.shape), (design.no_regressors, later)):
        require(mask is None or (mask.dtype == bool and mask.shape == shape), "the gaps do not fit the cells")
    for name, codes in design.groups.items():
        require(
            integers(codes, 0, len(design.levels[name]), "the levels").shape == later, "levels do not fit the cells"
        )
    if (regimes := design.regimes) is not None:
        require(integers(regimes.codes, 0, len(regimes.levels), "the regimes").shape == later, "regimes do not fit")
    sized = [design.weights, design.error_weights, family, *(engines or ())]
    require(all(each is None or each.n == n for each in sized), "the weights do not fit the units")
    require(engines is None or len(engines) == width, "the weights do not fit the periods")


def _check_estimate(estimate: Estimate, names: list[str], n: int) -> None:
    for values, shape in ((estimate.coefficients, (len(names),)), (estimate.cov, (len(names) + 1,) * 2)):
        require(values.dtype == float and values.shape == shape, "the estimates do not fit their names")
    require(all(each.engine.n == n for each in estimate.spectra.values()), "a spectrum does not fit the units")


def _check_extras(estimate: Estimate, cells: tuple[int, ...]) -> None:
    """Arrays that nothing reads until a summary or a prediction is asked for."""
    for extra in estimate.extras:
        match extra:
            case Recovered():
                fits = extra.disturbances.shape == extra.outcome.shape == cells and extra.effects.ndim == 1
            case UnitEffects():
                fits = extra.values.shape == cells[:1]
            case CommonFactors():
                fits = (len(extra.loadings), len(extra.factors)) == cells
            case WeightsEstimate():
                fits = extra.coefficients.size == extra.std_errors.size
            case InstrumentTests():
                fits = extra.positions.shape == extra.first_stage.shape == extra.conditional.shape
            case _:
                fits = isinstance(extra, Extra)
        require(fits, "an extra of the estimate does not fit the data")


def _charge_problem(allowance: Allowance, stored: dict[str, Any]) -> None:
    """The steps of a model that can take far more than its stored arrays do."""
    design, options, family = stored["design"], stored["model_options"], stored["decay_family"]
    cells, periods = design.outcome.size, design.outcome.shape[1]
    allowance.take("its absorbed effects", memory=16 * cells * len(design.groups) ** 2)
    if design.weights is None:
        return
    engine = engine_of(design.weights)
    errors = engine if design.error_weights is None else engine_of(design.error_weights)
    # An error filter whose rows do not sum to one leaves the period effects to dummies.
    bent = options.get("error") and options.get("effects") in ("time", "twoway") and not errors.stochastic
    if options.get("period_effects") or bent:
        allowance.take("its period effects", memory=8 * cells * periods)
    links = engine.weights.nnz + errors.weights.nnz
    allowance.take("its spatial lags", operations=links * periods * (1 + len(design.durbin)))
    if design.request.missing == "absent" and design.no_outcome is not None:
        patterns = {gone.tobytes() for gone in (*design.no_outcome.T, *design.unknown.T)}
        allowance.take("the weights of its periods", memory=12 * links * len(patterns))
    if family is not None:
        allowance.take("its kernel", operations=_OPERATIONS_PER_KERNEL_CHARACTER * links * len(family.kernel))
    # A dynamic fit checks its stability at once, with a new spectrum if its estimator needed none.
    if stored["model"] == "SDPD" and stored["settings"].logdet == "eigen" and not stored["estimate"].spectra:
        for own in stored["period_engines"] or [engine]:
            charge_eigenvalues(allowance, getattr(own, "core", own))


def rebuilt(stored: dict[str, Any], allowance: Allowance, trust_formula: bool) -> Result:
    design, estimate, settings = stored["design"], stored["estimate"], stored["settings"]
    family, engines = stored["decay_family"], stored["period_engines"]
    _check_design(design, family, engines)
    _check_estimate(estimate, stored["names"], len(design.layout.ids))
    name, method = stored["model"], settings.method
    if not any(name in each.models and each.name == method for each in METHODS):
        raise Unknown(f"the method {method!r:.60} of the model {name!r:.60}")
    _check_extras(estimate, design.regressor_rows.shape)
    names = [*stored["names"], *settings.options, *stored["model_options"]]
    names += [] if design.regimes is None else [*design.regimes.parts, *design.regimes.owners]
    require(all(isinstance(name, str) for name in names), "a name is not text")
    _charge_problem(allowance, stored)
    charge_formulas(allowance, design)
    design = with_formulas(design, stored["terms"], trust_formula, allowance.memory)
    model = model_on(name, design, stored["model_options"], family, engines)
    model._geography = _geography(design, stored["shapes"])
    plan = model._plan(**stored["fit_options"])
    if plan.settings != settings:
        # The file says what the defaults came down to when it was fitted.
        settings = replace(settings, options=plan.settings.options | settings.options)
        problem = replace(model._problem(settings), case_weights=design.case_weights)
        plan = replace(plan, settings=settings, problem=problem)
    require(model._gathered(plan, estimate).problem.names == stored["names"], "the estimates are not of this model")
    result = model._wrap(plan, estimate)
    result.numerics = stored["numerics"]
    restore_remarks(result, stored["remarks"])
    require(all(isinstance(each, str) for each in result.warnings + remarks_of(result).notes), "a remark is not text")
    return result
