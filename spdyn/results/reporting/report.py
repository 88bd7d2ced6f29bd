"""What the report of a fit holds. Each table is computed once, for the sentences, the charts and the tables alike."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._messages import Call, Message, Setting, phrased
from ..._progress import announce
from ...presentation import charts
from ...presentation.maps.canvas import Canvas
from ...presentation.maps.choropleth import choropleth
from ...presentation.maps.graph import draw_graph
from ...presentation.report import MAP_INCHES, Drawing, Report, VerdictCard, attempt
from ...presentation.result_maps import theme_of
from ...presentation.tables.impacts import ImpactEstimates, impacts_title
from ...presentation.text.conclusions import clearest_effects, clusters_found, dependence_found, variation_explained
from ...presentation.text.diagnosis import diagnostic_verdicts
from ...presentation.text.naming import ModelDescription
from ...weights import Weights
from ...weights.interface import matrix_of
from ..fit import Fit
from ..impacts.horizons import impacts_at
from ..inference.checks import Assumption, checks_table, warnings_of
from ..inference.clusters import MOST_CLUSTERED_UNASKED, cluster_table
from ..inference.dynamics import stability
from ..layers import in_period, quick_local_terms
from ..r_squared import r2, r2_within
from .charts import coefficient_estimates, moran_scatter, residual_values
from .description import Reportable, describe, impact_estimates
from .maps import layer_by_unit
from .summary import summarise

if TYPE_CHECKING:
    import geopandas as gpd
    from matplotlib.axes import Axes

_MOST_DIAGNOSED = 200_000
"""Observations. Beyond them, the tests of a spatial model would keep the report waiting."""
_VERDICTS = {
    "ok": "The checks found nothing against it.",
    "minor": "It does not quite hold, with little effect on the intervals.",
    "not assumed": "The intervals of this fit do not rest on it.",
}


def report_of(result: Reportable) -> Report:
    announce("making the report")
    fit = result._fit
    model = describe(fit)
    summary = summarise(result, with_impacts=False)
    impact_notes: list[str] = []
    by = "variable" if attempt(lambda: fit.margins().entangled(), impact_notes) else "term"
    impacts = _impacts(fit, by, impact_notes)
    leading = {horizon: estimates for (horizon, way), estimates in impacts.items() if way == by}
    diagnostic_notes: list[str] = []
    tests = _diagnostics(result, diagnostic_notes)
    map_notes: list[str] = []
    clusters = _clusters(result, map_notes)
    maps = _maps(result, model, clusters, map_notes)
    said_by_cards = warnings_of(result._assumptions)
    return Report(
        formula=fit.design.request.formula,
        caution=_caution(result),
        conclusions=_conclusions(result, model, leading),
        cards=[_card(assumption) for assumption in result._assumptions],
        warnings=[warning for warning in result._remarks.warnings if warning not in said_by_cards],
        residual_verdicts=_residual_verdicts(model, tests, clusters),
        effect_charts=_effect_charts(result, leading, by),
        residual_charts=_residual_charts(fit),
        maps=maps,
        map_notes=map_notes,
        summary=summary,
        notes=result._remarks.notes,
        legend=model.legend(),
        impacts=list(impacts.values()),
        impact_notes=impact_notes,
        checks=checks_table(result._assumptions, phrased),
        diagnostics=tests,
        diagnostic_notes=diagnostic_notes,
        weights=None if fit.design.weights is None else fit.design.weights.summary(),
    )


# Tables. What a fit cannot give is left out, and ``notes`` gets why.


def _impacts(fit: Fit, by: str, notes: list[str]) -> dict[tuple[str, str], ImpactEstimates]:
    """For each horizon, those by term and any others that ``by`` asks for."""
    ways = ["term"] if by == "term" else ["term", by]
    found = {}
    for horizon in ("short", "long") if fit.is_dynamic else ("short",):
        for way in ways:
            table = attempt(partial(impacts_at, fit, way, horizon), notes)
            if table is not None and len(table):
                title = impacts_title(fit.is_dynamic, horizon) + (f" by {way}" if len(ways) > 1 else "")
                found[horizon, way] = impact_estimates(fit, table, title, way)
    return found


def _diagnostics(result: Reportable, notes: list[str]) -> pd.DataFrame | None:
    if result.nobs > _MOST_DIAGNOSED and result._fit.problem.engines:
        notes.append(
            Message(f"Beyond {_MOST_DIAGNOSED:,} observations the tests are left to ", Call("diagnostics"), ".")
        )
        return None
    return attempt(result.diagnostics, notes)


def _clusters(result: Reportable, notes: list[str]) -> pd.Series | None:
    weights = result._fit.design.weights
    if weights is None:
        return None
    if result.nobs > MOST_CLUSTERED_UNASKED:
        beyond = f"Beyond {MOST_CLUSTERED_UNASKED:,} observations"
        notes.append(Message(beyond, ", clusters are left to ", Call("residual_clusters"), "."))
        return None
    return attempt(lambda: cluster_table(result._fit, weights)["cluster"], notes)


# Sentences.


def _caution(result: Reportable) -> str | None:
    failed = [assumption.name for assumption in result._assumptions if assumption.verdict == "fails"]
    if failed:
        return f"Read these with care: the checks reject the assumption of {', and of '.join(failed)}. See Verdicts."
    return "Read these with care: the fit gave warnings. See Verdicts." if result._remarks.warnings else None


def _conclusions(result: Reportable, model: ModelDescription, impacts: dict[str, ImpactEstimates]) -> list[str]:
    """``impacts`` are by horizon."""
    fit = result._fit
    if fit.estimate.failure is not None:
        return ["The fit did not converge, so no finding can be drawn from it."]
    sentences = variation_explained(model, result.nobs, r2(fit), r2_within(fit))
    sentences += dependence_found(model, result.tidy())
    if fit.is_dynamic:
        sentences.append(f"Stability over time: {stability(fit)}.")
    if "short" in impacts:
        sentences += clearest_effects(model, impacts["short"], impacts.get("long"))
    return sentences


def _card(assumption: Assumption) -> VerdictCard:
    text: str
    if assumption.verdict == "fails":
        text = Message("Use ", assumption.remedy, ".")
        if assumption.harms:
            text = Message(f"As a result, {' and '.join(assumption.harms)}. ", text)
    elif assumption.verdict == "not tested":
        reasons = [finding.measure for finding in assumption.findings.values() if finding.measure]
        text = "; ".join(map(phrased, reasons)).capitalize()
    else:
        text = _VERDICTS[assumption.verdict]
    name = assumption.name
    heading = name if "rho" in name else name[0].upper() + name[1:]
    return VerdictCard(heading, assumption.verdict, phrased(text))


def _residual_verdicts(model: ModelDescription, tests: pd.DataFrame | None, clusters: pd.Series | None) -> list[str]:
    sentences = [] if tests is None else list(map(phrased, diagnostic_verdicts(model, tests)))
    if clusters is not None:
        sentences.append(clusters_found(model, clusters))
    return sentences


# Pictures.


def _effect_charts(result: Reportable, impacts: dict[str, ImpactEstimates], by: str) -> list[Drawing]:
    fit = result._fit
    drawings: list[Drawing] = [
        partial(charts.coefficients, coefficient_estimates(fit, result.tidy(), 0.95), shown=False)
    ]
    for horizon, estimates in impacts.items():
        # Without spillovers or dynamics, impacts by term are the coefficients again.
        if estimates.table["indirect"].any() or by == "variable" or horizon == "long":
            drawings.append(partial(charts.impacts, estimates, fit.design.outcome_name, shown=False))
    if fit.family is not None:
        drawings.append(partial(_decay_chart, result))
    return drawings


def _decay_chart(result: Reportable) -> Axes:
    curve = result._decay_curve()
    assert curve is not None
    return charts.decay_curve(curve, charts.new_axes(shown=False))


def _residual_charts(fit: Fit) -> list[Drawing]:
    def moran(column: str) -> Axes:
        return charts.moran(moran_scatter(fit, column), shown=False)

    drawings: list[Drawing] = []
    if fit.design.weights is not None:
        drawings += [partial(moran, "observed"), partial(moran, "residual")]
    values = residual_values(fit)
    drawings += [partial(draw, values, charts.new_axes(shown=False)) for draw in charts.residual_charts(values)]
    return drawings


def _maps(result: Reportable, model: ModelDescription, clusters: pd.Series | None, notes: list[str]) -> list[Drawing]:
    fit = result._fit
    periods = fit.design.layout.periods
    spillover = [f"spill_out_{term}" for term in quick_local_terms(fit)[:1] if result.nobs <= MOST_CLUSTERED_UNASKED]
    found = attempt(lambda: layer_by_unit(result, spillover[0] if spillover else "residual", None), notes)
    if found is None:
        del notes[:-1]  # Without a map, nobody misses its clusters.
        return []
    layer, _ = found
    columns = ["observed", "fitted", "residual"]
    if clusters is not None:
        layer = _with_clusters(fit, layer, clusters)
        columns.append("cluster")
    canvas = attempt(lambda: Canvas(layer.geometry), notes)
    if canvas is None:
        return []
    if periods is not None and layer["unit_effect"].nunique() > 1:
        columns.append("unit_effect")
    columns += [*spillover, *(f"effect_{name}" for name in fit.design.groups)]
    drawings: list[Drawing] = []
    for column in columns:
        if column in layer.columns:
            when = "" if periods is None or column == "unit_effect" else f", {periods[-1]}"
            theme = theme_of(model, layer, column, when)
            drawings.append(partial(choropleth, canvas, theme, {}, width=MAP_INCHES, shown=False))
    if fit.design.weights is not None:
        drawings.append(partial(_graph, fit, canvas, fit.design.weights))
    if layer.crs is None:
        notes.append(
            Message(
                "The layer has no CRS. Name one when reading it, with ", Setting("crs"), ", for a true scale and place."
            )
        )
    return drawings


def _with_clusters(fit: Fit, layer: gpd.GeoDataFrame, clusters: pd.Series) -> gpd.GeoDataFrame:
    periods = fit.design.layout.periods
    mapped = clusters if periods is None else in_period(fit, clusters, periods[-1])
    layer = layer.assign(cluster=mapped.array)
    layer.attrs = clusters.attrs
    return layer


def _graph(fit: Fit, canvas: Canvas, weights: Weights) -> Axes:
    """``canvas`` has the last period's rows in the order of the data. It serves if those are just the units."""
    layout = fit.design.layout
    rows = layout.unit_rows
    units = np.flatnonzero(rows >= 0)[np.argsort(rows[rows >= 0])]
    if len(units) != len(canvas.boxes) or not np.array_equal(rows, layout.rows[:, -1]):
        canvas = Canvas(fit.geography.shapes().iloc[rows[units]])
    return draw_graph(canvas, matrix_of(weights), units=units, width=MAP_INCHES, shown=False)
