"""One self-contained HTML page about a fit."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from .. import __version__
from .._errors import EstimationError, FormulaError, GeometryError, SizeError, listing
from .._progress import announce
from ..weights.interface import matrix_of
from .summary import Table, formatted, table_html

if TYPE_CHECKING:
    from ..results.decay import DecayResult
    from ..results.dynamic import DynamicResult
    from ..results.result import Result

_SUMMARISED_ENTRIES = 500_000
_SUMMARISED_REGRESSORS = 100
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ccc }
table { border-collapse: collapse; margin: .6rem 0; display: block; overflow-x: auto }
td { font-variant-numeric: tabular-nums }
th, td { padding: .15rem .6rem } thead th { border-bottom: 1px solid #888 }
tbody tr:nth-child(even) { background: #f5f5f5 }
.warning { background: #fff4e0; border-left: 4px solid #d55e00; padding: .5rem .8rem }
.maps { display: grid; grid-template-columns: repeat(auto-fit, minmax(22rem, 1fr)); gap: 1rem; align-items: start }
img { width: 100% } footer { margin-top: 2rem; color: #666 }
"""


def _paragraph(text: str, kind: str = "note") -> str:
    return f'<p class="{kind}">{html.escape(text)}</p>'


def _or_why_not(render: Callable[[], str]) -> str:
    try:
        return render()
    except (EstimationError, GeometryError, SizeError) as error:
        return _paragraph(str(error))


def _picture(draw: Callable[[], Any]) -> str:
    import matplotlib.pyplot as plt

    with plt.ioff():
        ax, buffer = draw(), io.BytesIO()
    ax.figure.savefig(buffer, format="png", dpi=110, bbox_inches="tight")
    plt.close(ax.figure)
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{html.escape(ax.get_title())}" src="data:image/png;base64,{encoded}">'


def _maps(result: Result) -> list[Callable[[], Any]]:
    from .maps import draw_graph

    design, shapes = result._fit.design, result._fit.geography.shapes()
    columns = ["observed", "fitted", "residual", *["cluster"] * (design.weights is not None)]
    columns += ["unit_effect"] * (design.layout.periods is not None)
    columns += [f"spill_in_{each}" for each in result._quick_local_terms()[:1]]
    maps: list[Callable[[], Any]] = [partial(result.plot, each) for each in columns]
    if design.weights is not None:
        shown = np.flatnonzero((rows := design.layout.unit_rows) >= 0)
        maps.append(partial(draw_graph, shapes.iloc[rows[shown]], matrix_of(design.weights)[shown][:, shown], None))
    if result._fit.family is not None:
        maps.append(cast("DecayResult", result).plot_decay)
    return maps


def _horizons(result: Result) -> dict[str, Callable[[str], Any]]:
    """The impacts that are reported. Each takes ``by``."""
    if not result._fit.design.request.initial_periods:
        return {"Impacts": result._impacts}
    long_run = partial(cast("DynamicResult", result)._impacts, horizon="long")
    return {"Short-run impacts": result._impacts, "Long-run impacts": long_run}


def _impact_tables(result: Result) -> dict[str, Callable[[], Any]]:
    """By term, and by variable too where one enters several terms."""
    tables = _horizons(result).items()
    if not result._fit.margins().entangled():
        return {title: partial(table, "term") for title, table in tables}
    return {f"{title} by {by}": partial(table, by) for title, table in tables for by in ("term", "variable")}


def impact_sections(result: Result) -> tuple[list[Table], list[str]]:
    """The tables and notes that a summary adds where a variable enters several terms."""
    fit = result._fit
    try:
        if not (entangled := fit.margins().entangled()):
            return [], []
    except FormulaError as error:
        return [], [f"Note: {error}"]
    note = f"Note: Several terms hold {listing(entangled)}, so no one coefficient is the effect of the variable."
    # A summary must not keep anyone waiting.
    width = len(fit.design.regressors)
    if result.nobs * width > _SUMMARISED_ENTRIES or width > _SUMMARISED_REGRESSORS:
        return [], [f"{note} That is in impacts(by='variable')."]
    try:
        first = list(_impact_tables(result).items())[:2]
        return [formatted(table().iloc[:, :6], title) for title, table in first], [note]
    except (EstimationError, SizeError) as error:
        return [], [f"{note} {error}"]


def long_run_sections(result: DynamicResult) -> list[Table]:
    """A dynamic panel's long-run impacts with their intervals, where it has any and they come at once."""
    fit, width = result._fit, len(result._fit.design.regressors)
    if not width or result.nobs * width > _SUMMARISED_ENTRIES or width > _SUMMARISED_REGRESSORS:
        return []
    try:
        table = result._impacts("variable" if fit.margins().entangled() else "term", "long")
    except (EstimationError, FormulaError, SizeError):
        return []
    rows = {
        f"{name}, {kind}": row[[kind, f"{kind}_lower", f"{kind}_upper"]].to_numpy()
        for name, row in table.iterrows()
        for kind in ("direct", "indirect", "total")
    }
    return [formatted(pd.DataFrame(rows, ["estimate", "2.5%", "97.5%"]).T, "Long-run impacts")]


def report_html(result: Result) -> str:
    announce("making the report")
    summary, weights = result._summary(with_impacts=False), result._fit.design.weights
    impacts = _impact_tables(result).items()
    sections = {
        "Warnings": "".join(_paragraph(each, "warning") for each in result.warnings),
        "Specification": summary._facts_html() + "".join(map(_paragraph, result._remarks.notes)),
        "Estimates": table_html(summary._table),
        **{title: _or_why_not(lambda table=table: table_html(formatted(table()))) for title, table in impacts},  # type: ignore[misc]
        "Checks": table_html(formatted(result.checks())) if result._is_checked else "",
        "Diagnostics": _or_why_not(lambda: table_html(formatted(result.diagnostics()))),
        "Weights": "" if weights is None else f"<pre>{html.escape(weights.summary())}</pre>",
        "Maps": _or_why_not(lambda: f'<div class="maps">{"".join(map(_picture, _maps(result)))}</div>'),
    }
    title = html.escape(summary._title)
    body = "".join(f"<h2>{heading}</h2>{content}" for heading, content in sections.items() if content)
    return (
        f'<!DOCTYPE html><html lang="en"><head><meta charset="utf-8"><title>{title}</title>'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<style>{_STYLE}</style></head><body><h1>{title}</h1>{body}<footer>spdyn {__version__}</footer></body></html>"
    )
