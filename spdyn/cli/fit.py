"""``spdyn fit``."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import spdyn

from .._errors import GeometryError, IdError, check_choice
from .._progress import reporting
from . import options as shared
from .options import KINDS, given, option
from .output import as_json, as_text, check_outputs, save_map
from .recipe import WeightsRecipe, call

if TYPE_CHECKING:
    import pandas as pd

_MODELS = {"ols": "OLS", "sar": "SAR", "sem": "SEM", "sarar": "SARAR", "sdpd": "SDPD"}


def fit(
    model: Annotated[str, typer.Argument(help=", ".join(_MODELS) + ".")],
    file: Annotated[Path, typer.Argument(help="A layer or a table.")],
    formula: Annotated[str, typer.Argument(help='Such as "y ~ x1 + log(x2)".')],
    # The data
    unit: Annotated[str | None, option(help="The id column.")] = None,
    time: Annotated[str | None, option(help="The period column of a panel.")] = None,
    geometry: Annotated[Path | None, option(help="A layer to join the table to, by --unit.")] = None,
    geometry_unit: Annotated[str | None, option(help="The layer's id column, if it has another name.")] = None,
    layer: shared.Layer = None,
    geometry_layer: Annotated[str | None, option(help="The layer within --geometry.")] = None,
    encoding: shared.Encoding = None,
    decimal: shared.Decimal = None,
    na_values: Annotated[list[str] | None, option(help="A code for no data, such as -9999. Repeatable.")] = None,
    missing: Annotated[str | None, option(help="raise (default), or drop incomplete units.")] = None,
    # The weights
    weights: Annotated[str | None, option(help=f"{KINDS}. Default: queen.")] = None,
    error_weights: Annotated[str | None, option(help="Other weights for the error term, spelt as --weights.")] = None,
    standardize: shared.Standardize = "row",
    order: shared.Order = None,
    include_lower: shared.IncludeLower = False,
    tolerance: shared.Tolerance = None,
    neighbors: shared.Neighbors = None,
    cutoff: shared.Cutoff = None,
    symmetric: shared.Symmetric = None,
    attach_islands: shared.AttachIslands = False,
    # The model
    durbin: Annotated[bool, option("--durbin", help="Add the spatial lag of every regressor.")] = False,
    durbin_term: Annotated[list[str] | None, option(help="Add the spatial lag of this term. Repeatable.")] = None,
    effects: Annotated[str | None, option(help="Panel effects: unit (default) or twoway.")] = None,
    time_lag: Annotated[bool | None, option("--time-lag/--no-time-lag", help="sdpd: include tau.")] = None,
    space_time_lag: Annotated[
        bool | None, option("--space-time-lag/--no-space-time-lag", help="sdpd: include eta.")
    ] = None,
    # The estimator
    method: Annotated[str | None, option(help="The estimator. Default: qml, or ols for ols.")] = None,
    approach: Annotated[str | None, option(help="Panels: transform or direct.")] = None,
    bias_correction: Annotated[
        bool | None, option("--bias-correction/--no-bias-correction", help="sdpd: correct the 1/T bias (default).")
    ] = None,
    logdet: Annotated[str | None, option(help="auto (default), eigen, cholesky, lu or lanczos.")] = None,
    cov_type: Annotated[str | None, option(help="normal (default), qml, or robust for ols.")] = None,
    seed: Annotated[int | None, option(help="Seed of the probes. Default: 0.")] = None,
    # The output
    impacts: Annotated[bool, option("--impacts", help="Add direct, indirect and total impacts.")] = False,
    wald: Annotated[list[str] | None, option(help='Test restrictions such as "x1 = x2". Repeatable.')] = None,
    json: Annotated[bool, option("--json", help="Print one JSON object in place of the summary.")] = False,
    out: Annotated[Path | None, option(help="Write the layer as .gpkg, .shp, .geojson, .parquet or .csv.")] = None,
    map: Annotated[Path | None, option(help="Draw a map as .png, .pdf or .svg.")] = None,
    map_column: Annotated[str, option(help="What --map shows. Default: residual.")] = "residual",
    overwrite: shared.Overwrite = False,
    progress: shared.Progress = None,
) -> None:
    """Fit a model, print its summary, and put the results on the map."""
    model = model.lower()
    check_choice("MODEL", model, _MODELS)
    check_outputs(overwrite, layer=out, picture=map)
    from ..design.formula import check_plain

    check_plain(formula)
    details = given(
        order=order,
        include_lower=include_lower or None,
        tolerance=tolerance,
        k=neighbors,
        cutoff=cutoff,
        symmetric=symmetric,
    )
    recipe = WeightsRecipe(weights or "queen", standardize, attach_islands, details)
    with reporting(shared.wants_progress(progress)):
        data = spdyn.read(file, layer=layer, na_values=na_values or (), decimal=decimal, encoding=encoding)
        joined = (
            None if geometry is None else _joinable(spdyn.read(geometry, layer=geometry_layer), unit, geometry_unit)
        )
        shapes = _one_row_each(data, unit, time) if joined is None else joined
        if (out or map) and not hasattr(shapes, "geom_type"):
            raise GeometryError("--out and --map need geometry, and the data have none. Add a layer with --geometry.")
        built = None if model == "ols" and not (weights or durbin or durbin_term) else recipe.build(shapes, unit)
        if unit is None and built is not None and built.ids.name in data.columns:
            unit = built.ids.name
        second = None if error_weights is None else replace(recipe, spec=error_weights, options={}).build(shapes, unit)
        specification = given(
            unit=unit, time=time, geometry=joined, missing=missing, durbin=durbin or durbin_term, effects=effects,
            error_weights=second, time_lag=time_lag, space_time_lag=space_time_lag,
        )  # fmt: skip
        estimation = given(
            method=method,
            approach=approach,
            bias_correction=bias_correction,
            logdet=logdet,
            cov_type=cov_type,
            seed=seed,
        )
        specified = call(getattr(spdyn, _MODELS[model]), model, formula, data, built, **specification)
        result = call(specified.fit, model, **estimation)
        extras: dict[str, Any] = given(
            impacts=result.impacts() if impacts else None, wald_tests=wald and [result.wald_test(each) for each in wald]
        )
    # Printed first, so that a file that cannot be written does not cost the estimates.
    print(
        as_json(result, {"model": model, "formula": formula}, extras) if json else as_text(result, extras), flush=True
    )
    with reporting(shared.wants_progress(progress)):
        if out is not None:
            result.to_file(out, overwrite=overwrite)
        if map is not None:
            save_map(lambda: result.plot(map_column), map, overwrite)


def _joinable(shapes: pd.DataFrame, unit: str | None, own_name: str | None) -> pd.DataFrame:
    """The separate layer, with its id column named as in the table."""
    from .._ids import column_or_level

    if unit is None:
        raise IdError("A table is joined to --geometry by id. Name the id column with --unit.")
    ids = column_or_level(shapes, own_name or unit, "--geometry-unit")
    return shapes.assign(**{unit: ids})


def _one_row_each(data: pd.DataFrame, unit: str | None, time: str | None) -> pd.DataFrame:
    """A panel that carries its own geometry repeats every shape."""
    return data.drop_duplicates(unit) if time is not None and unit in data.columns else data
