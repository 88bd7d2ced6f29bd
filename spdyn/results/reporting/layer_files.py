"""Writing the layers of a fit, and what a GeoPackage carries beside them: styles, tables and an account of the fit."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ... import __version__
from ..._errors import EstimationError, FormulaError, SizeError
from ..._messages import Call, Message
from ...io.writing.fields import making_way
from ..fit import Fit
from ..impacts.horizons import impacts_at
from ..inference.checks import checks_table
from ..inference.clusters import MOST_CLUSTERED_UNASKED, cluster_table
from .description import Reportable, describe, impact_rows
from .summary import facts_of, title_of

if TYPE_CHECKING:
    import geopandas as gpd

    from ...io.writing.layers import OutputLayer

_MOST_BY_VARIABLE = 200_000
"""Observations. Impacts by variable evaluate the formula again on all of them."""
_CANNOT = (EstimationError, FormulaError, SizeError)


def write_layers(
    result: Reportable,
    table: gpd.GeoDataFrame,
    path: Path,
    overwrite: bool,
    *,
    whole: bool,
    layer: str | None = None,
    further: dict[str, pd.DataFrame | None] | None = None,
) -> None:
    """``table`` is the ``whole`` layer of the fit, or another.

    ``further`` has tables by unit that go with it; None among them stands for the fitted rows.
    """
    from ...io.writing.layers import OutputLayer, point_out_missing_crs, write_layer

    def prepared(rows: gpd.GeoDataFrame, is_whole: bool) -> OutputLayer:
        return _annotated(result, rows, is_whole) if path.suffix.lower() == ".gpkg" else OutputLayer(rows, None)

    main = prepared(table, whole)
    companions = {}
    for name, values in (further or {}).items():
        rows = result._layer(None) if values is None else result._fit.geography.join(pd.DataFrame(values))
        companions[name] = prepared(rows, values is None)
    write_layer(
        main.table,
        path,
        layer=layer,
        overwrite=overwrite,
        annotations=main.annotations,
        companions=companions,
        data=result._fit.design.data,
        whole=whole,
    )
    point_out_missing_crs(table, path)


def _annotated(result: Reportable, layer: gpd.GeoDataFrame, whole: bool) -> OutputLayer:
    """The ``whole`` layer of a fit gets its clusters and tables. Any other gets styles and metadata alone."""
    from ...io.writing.geopackage import Annotations
    from ...io.writing.layers import OutputLayer
    from ...presentation.qgis import layer_styles

    fit = result._fit
    about = _account(result, layer)
    tables = {}
    if whole:
        layer, about_clusters = _with_clusters(result, layer)
        about |= about_clusters
        tables = _tables(result, about)
    keys = fit.design.request.keys
    styles = partial(
        layer_styles,
        model=describe(fit),
        unit=keys.unit,
        time=keys.time,
        periods=fit.design.layout.periods,
        whole=whole,
    )
    description = f"{title_of(fit)}: {fit.design.request.formula}"
    return OutputLayer(layer, Annotations(description, about, tables, styles))


def _account(result: Reportable, layer: gpd.GeoDataFrame) -> dict[str, str]:
    fit = result._fit
    about = {"Model": title_of(fit), **facts_of(result), "Software": f"spdyn {__version__}"}
    about |= {"Model options": str(fit.model_options), "Fit options": str(fit.fit_options)}
    about["CRS"] = "none: set one in the GIS" if layer.crs is None else layer.crs.name
    about |= {f"Warning {at}": warning for at, warning in enumerate(result._remarks.warnings, 1)}
    about |= {f"Note {at}": note for at, note in enumerate(result._remarks.notes, 1)}
    return about


def _with_clusters(result: Reportable, layer: gpd.GeoDataFrame) -> tuple[gpd.GeoDataFrame, dict[str, str]]:
    """The layer with the clusters of its residuals where they can be had, and what the account says of them."""
    from ...presentation.qgis import CLUSTER_COLUMN
    from ...presentation.result_maps import cluster_rule

    fit = result._fit
    if fit.design.weights is None:
        return layer, {}
    if result.nobs > MOST_CLUSTERED_UNASKED:
        note = Message(f"left out beyond {MOST_CLUSTERED_UNASKED:,} observations; see ", Call("residual_clusters"))
        return layer, {"Clusters": note}
    try:
        found = cluster_table(fit, fit.design.weights)
    except EstimationError:
        return layer, {}
    layer = layer.rename(columns=making_way(layer.columns, [CLUSTER_COLUMN]))
    layer = layer.assign(**{CLUSTER_COLUMN: found["cluster"].array})
    return layer, {"Clusters": f"{CLUSTER_COLUMN}: {cluster_rule(found.attrs)}"}


def _tables(result: Reportable, about: dict[str, str]) -> dict[str, pd.DataFrame]:
    fit = result._fit
    tables = {
        "estimates": result._estimates().rename_axis("term").reset_index(),
        "impacts": _impacts(fit, result.nobs),
        "checks": checks_table(result._assumptions).reset_index() if fit.is_checked else None,
        "about": pd.DataFrame({"item": list(about), "value": list(about.values())}),
    }
    return {name: table for name, table in tables.items() if table is not None and len(table)}


def _impacts(fit: Fit, nobs: int) -> pd.DataFrame | None:
    """A row for each term or variable, horizon and kind."""
    ways = ["term"]
    with suppress(*_CANNOT):
        if nobs <= _MOST_BY_VARIABLE and fit.margins().entangled():
            ways.append("variable")
    parts = []
    for horizon in ("short", "long") if fit.is_dynamic else ("short",):
        for by in ways:
            with suppress(*_CANNOT):
                rows = impact_rows(fit, impacts_at(fit, by, horizon)).rename_axis(["name", "impact"]).reset_index()
                parts.append(rows.assign(by=by, horizon=f"{horizon}-run"))
    if not parts:
        return None
    table = pd.concat(parts)
    return table if fit.is_dynamic else table.drop(columns="horizon")
