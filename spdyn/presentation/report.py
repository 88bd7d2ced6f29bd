"""One self-contained HTML page about a fit, which leads with what it found."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from .. import __version__
from .._errors import EstimationError, FormulaError, GeometryError, SizeError
from .._messages import Message, phrased
from .tables.impacts import IMPACTS_NOTE, ImpactEstimates
from .tables.markup import table_html
from .tables.table import formatted
from .text.diagnosis import diagnostic_table
from .text.summary import Summary

Made = TypeVar("Made")
Drawing = Callable[[], Axes]
"""Called when its picture is due, so that a report holds one figure at a time."""

MAP_INCHES = 6.0
_DPI = 140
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


@dataclass(frozen=True)
class VerdictCard:
    """What the checks made of one assumption, and what that means for the fit."""

    assumption: str
    verdict: str
    text: str


@dataclass(frozen=True, eq=False)
class Report:
    """All that the page shows, from the top. The ``_notes`` of a section say what it leaves out, and why."""

    formula: str
    caution: str | None
    conclusions: list[str]
    cards: list[VerdictCard]
    warnings: list[str]
    residual_verdicts: list[str]
    effect_charts: Sequence[Drawing]
    residual_charts: Sequence[Drawing]
    maps: Sequence[Drawing]
    map_notes: list[str]
    summary: Summary
    notes: Sequence[str]
    legend: list[str]
    impacts: Sequence[ImpactEstimates]
    impact_notes: list[str]
    checks: pd.DataFrame
    diagnostics: pd.DataFrame | None
    diagnostic_notes: list[str]
    weights: str | None


def _paragraphs(texts: Iterable[str], kind: str = "note") -> str:
    return "".join(f'<p class="{kind}">{html.escape(phrased(text))}</p>' for text in dict.fromkeys(texts))


def _bullets(texts: list[str]) -> str:
    return f"<ul>{''.join(f'<li>{html.escape(text)}</li>' for text in texts)}</ul>" if texts else ""


def attempt(make: Callable[[], Made], reasons: list[str]) -> Made | None:
    """What this fit cannot give is left out, and ``reasons`` gets why."""
    try:
        return make()
    except (EstimationError, FormulaError, GeometryError, SizeError) as error:
        reasons.append(Message(error))
        return None


def _picture(ax: Any) -> str:
    figure = ax.figure
    figure.set_dpi(_DPI)
    renderer = FigureCanvasAgg(figure)
    renderer.draw()
    buffer = io.BytesIO()
    Image.fromarray(np.asarray(renderer.buffer_rgba())).convert("RGB").save(buffer, "png", compress_level=2)
    title = html.escape((figure.get_suptitle() or ax.get_title()).replace(r"\$", "$"))
    wide = ' class="wide"' if figure.get_figwidth() > MAP_INCHES else ""
    return f'<img{wide} alt="{title}" src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}">'


def _figures(drawings: Iterable[Drawing]) -> str:
    reasons: list[str] = []
    drawn = (attempt(drawing, reasons) for drawing in drawings)
    pictures = "".join(_picture(ax) for ax in drawn if ax is not None)
    grid = f'<div class="figures">{pictures}</div>' if pictures else ""
    return grid + _paragraphs(reasons)


def _verdicts(report: Report) -> str:
    cards = "".join(
        f'<p class="verdict {card.verdict}"><b>{html.escape(card.assumption)}: {card.verdict}.</b> '
        f"{html.escape(card.text)}</p>"
        for card in report.cards
    )
    return cards + _paragraphs(report.warnings, "warning") + _bullets(report.residual_verdicts)


def _impacts(report: Report) -> str:
    ends = {"lower": "2.5%", "upper": "97.5%"}
    tables = [table_html(formatted(impacts.rows.rename(columns=ends), impacts.title)) for impacts in report.impacts]
    notes = [IMPACTS_NOTE, *report.impact_notes] if tables else report.impact_notes
    return "".join(tables) + _paragraphs(notes)


def _diagnostics(report: Report) -> str:
    if report.diagnostics is None:
        return _paragraphs(report.diagnostic_notes)
    return table_html(diagnostic_table(report.diagnostics))


def _sections(report: Report) -> dict[str, str]:
    """By heading, without the empty ones."""
    caution = "" if report.caution is None else _paragraphs([report.caution], "warning")
    sections = {
        "Findings": caution + _bullets(report.conclusions),
        "Verdicts": _verdicts(report),
        "Effects": _figures(report.effect_charts),
        "Residuals": _figures(report.residual_charts),
        "Maps": _figures(report.maps) + _paragraphs(report.map_notes),
        "Specification": report.summary._facts_html() + _paragraphs(report.notes),
        "Estimates": table_html(report.summary._table) + _paragraphs(report.legend),
        "Impacts": _impacts(report),
        "Checks": table_html(formatted(report.checks)),
        "Diagnostics": _diagnostics(report),
        "Weights": "" if report.weights is None else f"<pre>{html.escape(report.weights)}</pre>",
    }
    return {heading: content for heading, content in sections.items() if content}


def report_html(report: Report) -> str:
    sections = _sections(report)
    title = html.escape(report.summary._title)
    formula = html.escape(report.formula)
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
