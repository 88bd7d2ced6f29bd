"""A result as its inputs, options and estimate, and those as a result again, by the model's own steps."""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

import spdyn

from .._errors import GeometryError
from ..design.alignment import Placement
from ..design.design import Design
from ..design.formulas.sides import Side
from ..estimators.core.problem import Estimate, Extra
from ..estimators.dynamic.extras import WeightsEstimate
from ..estimators.instruments.factors import CommonFactors
from ..estimators.instruments.validity import InstrumentTests
from ..estimators.recentred.fit import Recovered
from ..estimators.static.components import UnitEffects
from ..io.shapes import active_geometry
from ..methods.catalogue import METHODS
from ..models.base import Model, Plan
from ..models.interface import coefficient_names, plan_as_fitted, restore_design, restore_geography, result_of
from ..results.classes.result import Result
from ..results.fit import Fit
from ..results.geography import Geography
from ..results.interface import decay_family_of, fit_of, period_engines_of, remarks_of, restore_remarks
from ..weights.interface import engine_of, even_weights, matrices_of, own_kernel
from ..weights.parts import without_code
from .allowance import Allowance
from .archive import Unknown, integers, require
from .formulas import charge_formulas, stored_terms, with_formulas

_OPERATIONS_PER_KERNEL_CHARACTER = 30
"""For each link, if the whole text were calls of the slowest function."""


def contents(result: Result) -> dict[str, Any]:
    """The entries of a file. An entry that is added later must be optional, since earlier files lack it."""
    fit = fit_of(result)
    return {
        "model": fit.model,
        "model_options": fit.model_options,
        "fit_options": fit.fit_options,
        "settings": fit.settings,
        "design": replace(fit.design, sides=()),
        "terms": stored_terms(fit.design),
        "shapes": _separate_shapes(fit.geography),
        "decay_family": _storable_family(result),
        "period_engines": period_engines_of(result),
        "names": fit.problem.names,
        "estimate": fit.estimate,
        "numerics": result.numerics,
        "remarks": remarks_of(result),
    }


def _storable_family(result: Any) -> Any:
    family = decay_family_of(result)
    kernel = None if family is None else own_kernel(family)
    if family is None or kernel is None:
        return family
    is_estimated = "decay" in fit_of(result).problem.extra
    bounds = matrices_of(family).search_range(0, 0) if is_estimated else kernel.bounds
    return without_code(family, result.decay, bounds)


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
    shapes = separate["shapes"]
    rows = separate["rows"]
    require(shapes.dtype.name == "geometry" and rows.shape == (len(design.data),), "the shapes do not fit the rows")
    return Geography(design, Placement(shapes, integers(rows, 0, len(shapes), "the rows of the shapes")))


@cache
def _without_intake(name: str) -> Any:
    """The model of that name, whose constructor takes a finished design in place of the data."""

    class GivenDesign(Model[Any]):
        is_restoring = False

        def __init__(self, request: Any, data: Design, *_: Any, **__: Any) -> None:
            self._design = data

        def _gathered(self, plan: Plan, estimate: Estimate) -> Fit:
            return replace(super()._gathered(plan, estimate), is_restored=self.is_restoring)

    return type(name, (getattr(spdyn, name), GivenDesign), {})


def model_on(name: str, design: Design, options: dict[str, Any], family: Any = None, engines: Any = None) -> Any:
    """The model that made ``design``, with no formula evaluated and no check of its rows repeated."""
    # The stored weights are only those of the units in use.
    whole = replace(design, kept=np.arange(len(design.kept)))
    weights = design.weights if family is None else family
    model = _without_intake(name)(design.request.formula, whole, weights, **options)
    if family is not None:
        design = replace(design, weights=even_weights(family))
    restore_design(model, design, options, engines)
    return model


def model_of(result: Result) -> Any:
    """The model that gave ``result``, ready to be fitted again."""
    fit = fit_of(result)
    engines = fit.period_engines or None
    model = model_on(fit.model, fit.design, fit.model_options, _storable_family(result), engines)
    restore_geography(model, fit.geography)
    return model


def rebuilt(
    stored: dict[str, Any], allowance: Allowance, trust_formula: bool, sides: tuple[Side, ...] | None = None
) -> Result:
    """The result that ``contents`` took apart. Its formula is learned again, unless its ``sides`` are given."""
    _check_contents(stored)
    design = stored["design"]
    estimate = stored["estimate"]
    _charge_problem(allowance, stored)
    charge_formulas(allowance, design)
    if sides is None:
        design = with_formulas(design, stored["terms"], trust_formula, allowance.memory)
    else:
        design = replace(design, sides=sides)

    model = model_on(stored["model"], design, stored["model_options"], stored["decay_family"], stored["period_engines"])
    restore_geography(model, _geography(design, stored["shapes"]))
    model.is_restoring = True
    plan = plan_as_fitted(model, stored["fit_options"], stored["settings"])
    require(coefficient_names(model, plan, estimate) == stored["names"], "the estimates are not of this model")

    result = result_of(model, plan, estimate)
    result.numerics = stored["numerics"]
    restore_remarks(result, stored["remarks"])
    remarks = result.warnings + remarks_of(result).notes
    require(all(isinstance(remark, str) for remark in remarks), "a remark is not text")
    return result


def _check_contents(stored: dict[str, Any]) -> None:
    """That the parts fit each other, since compiled code will index one by another."""
    design = stored["design"]
    settings = stored["settings"]
    _check_layout(design)
    _check_variables(design)
    _check_weights(design, stored["decay_family"], stored["period_engines"])
    _check_estimate(stored["estimate"], stored["names"], len(design.layout.ids))
    model = stored["model"]
    if not any(model in record.models and record.name == settings.method for record in METHODS):
        raise Unknown(f"the method {settings.method!r:.60} of the model {model!r:.60}")
    _check_extras(stored["estimate"], design.regressor_rows.shape)
    names = [*stored["names"], *settings.options, *stored["model_options"]]
    if design.regimes is not None:
        names += [*design.regimes.parts, *design.regimes.owners]
    require(all(isinstance(name, str) for name in names), "a name is not text")


def _check_layout(design: Design) -> None:
    layout = design.layout
    n = len(layout.ids)
    periods = 1 if layout.periods is None else len(layout.periods)
    rows = integers(layout.rows, -1, len(design.data), "the rows of the units")
    require(rows.shape == (n, periods) and len(layout.index) == len(design.data), "the units do not fit the rows")
    kept = integers(design.kept, 0, n + len(design.dropped), "the units in use")
    require(kept.shape == (n,), "units are lost")


def _check_variables(design: Design) -> None:
    all_cells = design.layout.rows.shape
    n, periods = all_cells
    fitted_cells = (n, periods - design.request.initial_periods)

    variables = [(design.outcome, all_cells)]
    variables += [(regressor, fitted_cells) for regressor in design.regressors.values()]
    # The second formula has an outcome, and then regressors.
    for side, shape in zip(design.second, itertools.cycle([all_cells, fitted_cells])):
        variables += [(variable, shape) for variable in side.values()]
    for variable, shape in variables:
        require(variable.dtype == float and variable.shape == shape, "a variable has another shape")

    for mask, shape in ((design.no_outcome, all_cells), (design.no_regressors, fitted_cells)):
        require(mask is None or (mask.dtype == bool and mask.shape == shape), "the gaps do not fit the cells")
    for name, codes in design.groups.items():
        integers(codes, 0, len(design.levels[name]), "the levels")
        require(codes.shape == fitted_cells, "levels do not fit the cells")
    if design.regimes is not None:
        codes = integers(design.regimes.codes, 0, len(design.regimes.levels), "the regimes")
        require(codes.shape == fitted_cells, "regimes do not fit")


def _check_weights(design: Design, family: Any, engines: Any) -> None:
    n, periods = design.layout.rows.shape
    for weights in (design.weights, design.error_weights, family, *(engines or ())):
        require(weights is None or weights.n == n, "the weights do not fit the units")
    require(engines is None or len(engines) == periods, "the weights do not fit the periods")


def _check_estimate(estimate: Estimate, names: list[str], n: int) -> None:
    count = len(names)
    for values, shape in ((estimate.coefficients, (count,)), (estimate.cov, (count + 1, count + 1))):
        require(values.dtype == float and values.shape == shape, "the estimates do not fit their names")
    require(all(spectrum.engine.n == n for spectrum in estimate.spectra.values()), "a spectrum does not fit the units")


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
    design = stored["design"]
    options = stored["model_options"]
    family = stored["decay_family"]
    cells = design.outcome.size
    periods = design.outcome.shape[1]
    allowance.take("its absorbed effects", memory=16 * cells * len(design.groups) ** 2)
    if design.weights is None:
        return
    engine = engine_of(design.weights)
    errors = engine if design.error_weights is None else engine_of(design.error_weights)
    # An error filter whose rows do not sum to one leaves the period effects to dummies.
    has_period_effects = options.get("effects") in ("time", "twoway")
    needs_dummies = has_period_effects and options.get("error") and not errors.stochastic
    if options.get("period_effects") or needs_dummies:
        allowance.take("its period effects", memory=8 * cells * periods)
    links = engine.weights.nnz + errors.weights.nnz
    allowance.take("its spatial lags", operations=links * periods * (1 + len(design.durbin)))
    if design.request.missing == "absent" and design.no_outcome is not None:
        patterns = {gone.tobytes() for gone in (*design.no_outcome.T, *design.unknown.T)}
        allowance.take("the weights of its periods", memory=12 * links * len(patterns))
    if family is not None:
        allowance.take("its kernel", operations=_OPERATIONS_PER_KERNEL_CHARACTER * links * len(family.kernel))
