"""One self-contained HTML page about a fit, which leads with what it found."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from .. import __version__
from .._errors import EstimationError, FormulaError, GeometryError, SizeError
from .._messages import Call, Message, Setting
from .._progress import announce
from ..weights.interface import matrix_of
from . import charts as fit_charts
from .maps.canvas import Canvas
from .maps.choropleth import choropleth
from .maps.graph import draw_graph
from .result_maps import theme_of
from .tables.impacts import IMPACTS_NOTE, impact_rows, impacts_title, is_dynamic
from .text.diagnosis import diagnostic_table
from .text.findings import assumption_verdicts, findings, residual_verdicts
from .text.naming import legend
from .text.phrasing import phrased
from .text.summary import formatted, table_html

if TYPE_CHECKING:
    from ..results.classes.decay import DecayResult
    from ..results.classes.dynamic import DynamicResult
    from ..results.classes.panel import PanelResult
    from ..results.classes.result import Result

Made = TypeVar("Made")

_MOST_CLUSTERED = 50_000
"""Residuals. The permutations for more would take longer than all the rest of the report."""
_MOST_DIAGNOSED = 200_000
_MAP_INCHES, _DPI = 6.0, 140
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 66rem; margin: 1.5rem auto; padding: 0 1rem;
  overflow-wrap: anywhere }
h1 { font-size: 1.5rem; line-height: 1.25; margin-bottom: .3rem } h3 { font-size: 1rem; margin-bottom: 0 }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ccc }
li { margin: .3rem 0 } ul { padding-left: 1.2rem }
nav a { margin-right: .9rem; color: #0062a0; display: inline-block } .note, footer { color: #555; font-size: .9rem }
table { border-collapse: collapse; margin: .6rem 0; display: block; overflow-x: auto; font-size: .9rem }
th, td { padding: .15rem .6rem; white-space: nowrap; font-variant-numeric: tabular-nums; vertical-align: top }
.facts td { white-space: normal } thead th { border-bottom: 1px solid #888 } pre { overflow-x: auto }
tbody tr:nth-child(even) { background: #f5f5f5 }
.warning, .verdict { background: #f4f4f4; border-left: 4px solid #888; padding: .5rem .8rem; margin: .5rem 0 }
.warning, .minor { background: #fff4e0; border-color: #e69f00 } .fails { background: #fdeceb; border-color: #b2182b }
.ok { background: #e9f5f0; border-color: #009e73 }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr)); gap: 1rem;
  align-items: start; margin-top: 1rem }
img { width: 100%; break-inside: avoid } img.wide { grid-column: 1 / -1 } footer { margin-top: 2rem }
@media print { nav { display: none } h2, h3 { break-after: avoid } .figures { grid-template-columns: 1fr 1fr } }
"""


def _paragraphs(texts: Iterable[str], kind: str = "note") -> str:
    return "".join(f'<p class="{kind}">{html.escape(phrased(text))}</p>' for text in dict.fromkeys(texts))


def _bullets(texts: list[str]) -> str:
    return f"<ul>{''.join(f'<li>{html.escape(text)}</li>' for text in texts)}</ul>" if texts else ""


def _attempt(make: Callable[[], Made], reasons: list[str]) -> Made | None:
    """What this fit cannot give is left out, and ``reasons`` gets why."""
    try:
        return make()
    except (EstimationError, FormulaError, GeometryError, SizeError) as error:
        reasons.append(Message(error))
        return None


def _picture(ax: Any) -> str:
    figure, buffer = ax.figure, io.BytesIO()
    figure.set_dpi(_DPI)
    (renderer := FigureCanvasAgg(figure)).draw()
    Image.fromarray(np.asarray(renderer.buffer_rgba())).convert("RGB").save(buffer, "png", compress_level=2)
    title = html.escape((figure.get_suptitle() or ax.get_title()).replace(r"\$", "$"))
    wide = ' class="wide"' * bool(figure.get_figwidth() > _MAP_INCHES)
    return f'<img{wide} alt="{title}" src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}">'


def _figures(drawings: Iterable[Callable[[], Any]]) -> str:
    reasons: list[str] = []
    drawn = (_attempt(each, reasons) for each in drawings)
    pictures = "".join(_picture(each) for each in drawn if each is not None)
    return f'<div class="figures">{pictures}</div>' * bool(pictures) + _paragraphs(reasons)


class _Report:
    """Each table is computed once, for the sentences, the charts and the tables alike."""

    def __init__(self, result: Result) -> None:
        self._result, self._fit = result, result._fit
        self._no_impacts: list[str] = []
        self._no_tests: list[str] = []
        self._no_clusters: list[str] = []
        self._ways = [
            "term",
            *["variable"] * bool(_attempt(lambda: result._fit.margins().entangled(), self._no_impacts)),
        ]
        self._impacts: dict[tuple[str, str], pd.DataFrame] = {}
        for horizon in ("short", "long") if is_dynamic(result) else ("short",):
            for by in self._ways:
                options = {"horizon": horizon} if is_dynamic(result) else {}
                table = _attempt(partial(cast("DynamicResult", result)._impacts, by, **options), self._no_impacts)
                if table is not None and len(table):
                    self._impacts[horizon, by] = table

    @cached_property
    def _tests(self) -> pd.DataFrame | None:
        if self._result.nobs > _MOST_DIAGNOSED and self._fit.problem.engines:
            self._no_tests.append(
                Message(f"Beyond {_MOST_DIAGNOSED:,} observations the tests are left to ", Call("diagnostics"), ".")
            )
            return None
        return _attempt(self._result.diagnostics, self._no_tests)

    @cached_property
    def _clusters(self) -> pd.Series | None:
        if self._fit.design.weights is None:
            return None
        if self._result.nobs > _MOST_CLUSTERED:
            self._no_clusters.append(
                Message(
                    f"Beyond {_MOST_CLUSTERED:,} observations, clusters are left to ", Call("residual_clusters"), "."
                )
            )
            return None
        return _attempt(lambda: self._result.residual_clusters()["cluster"], self._no_clusters)

    def _title(self, horizon: str, by: str) -> str:
        return impacts_title(is_dynamic(self._result), horizon) + f" by {by}" * (len(self._ways) > 1)

    def findings(self) -> str:
        by, result = self._ways[-1], self._result
        sentences = findings(result, self._impacts.get(("short", by)), by, self._impacts.get(("long", by)))
        failed = [each.name for each in result._assumptions if each.verdict == "fails"]
        caution = f"Read these with care: the checks reject the assumption of {', and of '.join(failed)}. See Verdicts."
        doubted = ["Read these with care: the fit gave warnings. See Verdicts."] * bool(result.warnings)
        return _paragraphs([caution] if failed else doubted, "warning") + _bullets(sentences)

    def verdicts(self) -> str:
        cards = "".join(
            f'<p class="verdict {verdict}"><b>{html.escape(name)}: {verdict}.</b> {html.escape(text)}</p>'
            for verdict, name, text in assumption_verdicts(self._result)
        )
        warnings = [each for each in self._result.warnings if each not in self._result._warnings_of_checks]
        residuals = residual_verdicts(self._result, self._tests, self._clusters)
        return cards + _paragraphs(warnings, "warning") + _bullets(residuals)

    def effects(self) -> str:
        result, by = self._result, self._ways[-1]
        drawings: list[Callable[[], Any]] = [partial(fit_charts.coefficients, result, shown=False)]
        for (horizon, way), table in self._impacts.items():
            # Without spillovers or dynamics, impacts by term are the coefficients again.
            if way == by and (table["indirect"].any() or by == "variable" or horizon == "long"):
                drawings.append(partial(fit_charts.impacts, result, table, self._title(horizon, by), by, shown=False))
        if self._fit.family is not None:
            drawings.append(lambda: cast("DecayResult", result).plot_decay(ax=fit_charts.new_axes(shown=False)))
        return _figures(drawings)

    def residuals(self) -> str:
        columns = ("observed", "residual") * (self._fit.design.weights is not None)
        drawings = [partial(fit_charts.moran, self._result, each, shown=False) for each in columns]
        charts = fit_charts.residual_charts(self._result)
        return _figures(drawings + [partial(each, self._result, fit_charts.new_axes(shown=False)) for each in charts])

    def maps(self) -> str:
        result, design, reasons = self._result, self._fit.design, self._no_clusters
        spill = [f"spill_out_{each}" for each in result._quick_local_terms()[:1] if result.nobs <= _MOST_CLUSTERED]
        if (found := _attempt(lambda: result._one_map(spill[0] if spill else "residual", None), reasons)) is None:
            return _paragraphs(reasons[-1:])
        layer, periods = found[0], design.layout.periods
        when = "" if periods is None else f", {periods[-1]}"
        columns = ["observed", "fitted", "residual", *["cluster"] * (self._clusters is not None), "unit_effect", *spill]
        columns += [f"effect_{each}" for each in design.groups]
        if self._clusters is not None:
            clusters = self._clusters.to_frame()
            if periods is not None:
                clusters = cast("PanelResult", result)._in_period(cast("Any", clusters), periods[-1])
            layer = layer.assign(cluster=clusters["cluster"].array)
            layer.attrs = self._clusters.attrs
        if (canvas := _attempt(lambda: Canvas(layer.geometry), reasons)) is None:
            return _paragraphs(reasons)
        themes = [
            theme_of(result, layer, each, "" if each == "unit_effect" else when)
            for each in columns
            if each in layer.columns and (each != "unit_effect" or (periods is not None and layer[each].nunique() > 1))
        ]
        drawings = [partial(choropleth, canvas, each, {}, width=_MAP_INCHES, shown=False) for each in themes]
        if design.weights is not None:
            drawings.append(partial(self._graph, canvas, matrix_of(design.weights)))
        if layer.crs is None:
            reasons.append(
                Message(
                    "The layer has no CRS. Name one when reading it, with ",
                    Setting("crs"),
                    ", for a true scale and place.",
                )
            )
        return _figures(drawings) + _paragraphs(reasons)

    def _graph(self, canvas: Canvas, matrix: Any) -> Any:
        """``canvas`` has the last period's rows in the order of the data. It serves if those are just the units."""
        layout = self._fit.design.layout
        rows = layout.unit_rows
        units = np.flatnonzero(rows >= 0)[np.argsort(rows[rows >= 0])]
        if len(units) != len(canvas.boxes) or not np.array_equal(rows, layout.rows[:, -1]):
            canvas = Canvas(self._fit.geography.shapes().iloc[rows[units]])
        return draw_graph(canvas, matrix, units=units, width=_MAP_INCHES, shown=False)

    def impacts(self) -> str:
        tables = [
            formatted(
                impact_rows(self._result, table).rename(columns={"lower": "2.5%", "upper": "97.5%"}), self._title(*key)
            )
            for key, table in self._impacts.items()
        ]
        return "".join(map(table_html, tables)) + _paragraphs([IMPACTS_NOTE] * bool(tables) + self._no_impacts)

    def diagnostics(self) -> str:
        return _paragraphs(self._no_tests) if self._tests is None else table_html(diagnostic_table(self._tests))


def report_html(result: Result) -> str:
    announce("making the report")
    summary, weights, report = result._summary(with_impacts=False), result._fit.design.weights, _Report(result)
    checks = result._phrased_checks()
    sections = {
        "Findings": report.findings(),
        "Verdicts": report.verdicts(),
        "Effects": report.effects(),
        "Residuals": report.residuals(),
        "Maps": report.maps(),
        "Specification": summary._facts_html() + _paragraphs(result._remarks.notes),
        "Estimates": table_html(summary._table) + _paragraphs(legend(result._fit)),
        "Impacts": report.impacts(),
        "Checks": table_html(formatted(checks)),
        "Diagnostics": report.diagnostics(),
        "Weights": "" if weights is None else f"<pre>{html.escape(weights.summary())}</pre>",
    }
    sections = {heading: content for heading, content in sections.items() if content}
    title, formula = html.escape(summary._title), html.escape(result._fit.design.request.formula)
    links = "".join(f'<a href="#{heading.lower()}">{heading}</a>' for heading in sections)
    body = "".join(
        f'<section id="{name.lower()}"><h2>{name}</h2>{content}</section>' for name, content in sections.items()
    )
    return (
        f'<!DOCTYPE html><html lang="en"><head><meta charset="utf-8"><title>{title}</title>'
        f'<meta name="viewport" content="width=device-width, initial-scale=1"><style>{_STYLE}</style></head>'
        f"<body><h1>{title}</h1><p><code>{formula}</code></p><nav>{links}</nav>{body}"
        f"<footer>spdyn {__version__}</footer></body></html>"
    )
