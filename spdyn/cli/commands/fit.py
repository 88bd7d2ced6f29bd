"""``spdyn fit``."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import typer

from ..._errors import GeometryError
from ..analysis import Analysis, Clusters, j_tests
from ..help import cov_type_help, option_help
from ..options import PANELS, Conduct, Workers, call, given, grouped, has_geometry, option
from ..output import Outputs
from ..prediction import Prediction, Validation
from ..source import Keys, Reading
from ..specification import (
    DESCRIPTIONS,
    Correlation,
    Specification,
    base_model,
    has_durbin_terms,
    model_name,
    specified,
)
from ..weights_options import FAMILIES, KINDS, Variation, WeightsRecipe

if TYPE_CHECKING:
    import pandas as pd

# As many as a polygon has on average.
_NEIGHBOURS_OF_POINTS = 6

_WEIGHTS_HELP = {
    ("ols", "sar", "sem", "sarar", PANELS): f"{KINDS}. Default: queen.",
    ("sem", "panel"): "With exp, power or own and no number, the decay is estimated.",
    "mrsar": "The kernel whose decay is estimated: exp (default), power or own.",
}


@dataclass(frozen=True)
class SpatialTerms:
    heading: ClassVar[str] = "Neighbours"

    weights: Annotated[str | None, option(only=_WEIGHTS_HELP)] = None
    error_weights: Annotated[
        str | None, option(only={("sarar", "panel"): "Other weights for the error term, spelt as --weights."})
    ] = None
    rival_weights: Annotated[
        str | None, option(help="Add J tests against the same model on these weights, spelt as --weights.")
    ] = None
    durbin: Annotated[bool, option("--durbin", help="Add the spatial lag of every regressor.")] = False
    durbin_term: Annotated[list[str] | None, option(help="Add the spatial lag of this term. Repeatable.")] = None


@dataclass(frozen=True)
class Estimation:
    """Keywords of ``fit``."""

    heading: ClassVar[str] = "Estimation"

    method: Annotated[str | None, option(help="The estimator.")] = None
    approach: Annotated[str | None, option(only={PANELS: option_help("approach")})] = None
    bias_correction: Annotated[
        bool | None, option("--bias-correction/--no-bias-correction", only={"sdpd": "Correct QML's bias (default)."})
    ] = None
    moments: Annotated[str | None, option(help=option_help("moments"))] = None
    hybrid: Annotated[bool | None, option("--hybrid", only={"sem": "Fall back to QML near the bound."})] = None
    decay: Annotated[float | None, option(help="Hold an estimated decay fixed.")] = None
    logdet: Annotated[str | None, option(help="auto (default), eigen, cholesky, lu or lanczos.")] = None
    cov_type: Annotated[str | None, option(help=f"Default: the method's first. {cov_type_help()}")] = None
    seed: Annotated[int | None, option(help="Seed of the probes. Default: 0.")] = None
    checks: Annotated[
        bool | None, option("--checks/--no-checks", help="Test the assumptions behind the intervals (default).")
    ] = None


def _weights_to_test_with(shapes: Any) -> str | None:
    """The default weights, where the data have shapes. Points have no borders, so they get their nearest neighbours."""
    if not has_geometry(shapes) or (shapes.geometry.isna() | shapes.geometry.is_empty).any():
        return None
    if shapes.geom_type.str.endswith("Polygon").all():
        return "queen"
    return f"knn:{_NEIGHBOURS_OF_POINTS}" if len(shapes) > _NEIGHBOURS_OF_POINTS + 1 else None


def _default_weights(model: str, recipe: WeightsRecipe) -> str:
    if recipe.decay_kernel:
        return "own"
    return "exp" if model == "mrsar" else "queen"


def _spatial_arguments(
    model: str, data: pd.DataFrame, shapes: pd.DataFrame, keys: Keys, terms: SpatialTerms, recipe: WeightsRecipe
) -> dict[str, Any]:
    unit = keys.unit
    durbin = terms.durbin or terms.durbin_term
    if model == "ols" and not (terms.weights or durbin):
        return given(unit=unit, time=keys.time)
    spelling = terms.weights or _default_weights(model, recipe)
    if model == "mrsar" or (model in ("sem", "panel") and spelling.lower() in FAMILIES):
        weights = recipe.family(spelling, shapes, unit)
    else:
        weights = recipe.build(spelling, shapes, unit)
    if unit is None and weights.ids.name in data.columns:
        unit = weights.ids.name
    second = terms.error_weights and recipe.for_errors(terms.error_weights).build(terms.error_weights, shapes, unit)
    return given(weights=weights, unit=unit, time=keys.time, durbin=durbin, error_weights=second)


@grouped
def fit(
    model: Annotated[str, typer.Argument(help=", ".join(DESCRIPTIONS) + ".")],
    file: Annotated[Path, typer.Argument(help="A layer or a table.")],
    formula: Annotated[str, typer.Argument(help='Such as "y ~ x1 + log(x2)".')],
    keys: Keys,
    reading: Reading,
    terms: SpatialTerms,
    recipe: WeightsRecipe,
    variation: Variation,
    specification: Specification,
    estimation: Estimation,
    correlation: Correlation,
    analysis: Analysis,
    clusters: Clusters,
    prediction: Prediction,
    validation: Validation,
    outputs: Outputs,
    workers: Workers,
    conduct: Conduct,
) -> None:
    """Fit a model, print its summary, and put the results on the map."""
    name = model_name(model)
    model = base_model(name)
    if has_durbin_terms(name) and not terms.durbin_term:
        terms = replace(terms, durbin=True)
    outputs.check(conduct.overwrite)
    formulas = specification.checked([formula])
    with conduct.reporting(), workers.working():
        data = reading.read_for(file, formulas, keys)
        data, keys = keys.lengthened(data, formulas, variation.vary_on or [], forecasting=bool(analysis.forecast))
        new_rows = prediction.rows(reading)
        joined = keys.separate_layer()
        drop_empty = specification.missing == "drop" and recipe.needs_shapes(terms.weights)
        shapes = keys.shapes(data, joined, drop_empty=drop_empty)
        if (outputs.out or outputs.map) and not has_geometry(shapes):
            raise GeometryError("--out and --map need geometry, and the data have none. Add a layer with --geometry.")
        if model == "ols" and analysis.diagnostics and not (terms.weights or terms.durbin or terms.durbin_term):
            terms = replace(terms, weights=_weights_to_test_with(shapes))
        arguments = {} if variation.weights_table else _spatial_arguments(model, data, shapes, keys, terms, recipe)
        by_period = variation.builder(arguments.get("weights"), keys, recipe, reading)
        if by_period is not None:
            arguments |= given(
                weights=by_period(data), unit=keys.unit, time=keys.time, durbin=terms.durbin or terms.durbin_term
            )
        arguments |= given(geometry=joined, **asdict(specification))
        dependent = correlation.keywords(shapes, arguments.get("unit"))

        # Serial correlation is a term of a static panel, but a choice of instruments in a dynamic one.
        instruments = given(serial=arguments.pop("serial", None)) if model == "sdpd" else {}

        def fitted(**changes: Any) -> Any:
            unfitted = specified(name, formula, data, **arguments | changes)
            return call(unfitted.fit, name, **given(**asdict(estimation)), **dependent, **instruments)

        result = fitted()
        statistics = analysis.statistics(result, fitted)
        tables = analysis.tables(result, reading, by_period) | clusters.tables(result)
        spelling = terms.rival_weights
        if spelling is not None:
            other_weights = recipe.for_errors(spelling).build(spelling, shapes, arguments.get("unit"))
            tests = j_tests(result, fitted(weights=other_weights), spelling)
            statistics["tests"] = [*statistics.get("tests", []), *tests]
        validation.add(result, prediction.predict_level, statistics, tables)
    outputs.finish(
        result,
        {"model": model, "formula": formula},
        statistics,
        tables,
        partial(prediction.table, result, new_rows),
        conduct,
    )
