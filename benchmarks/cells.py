"""Measurements as Markdown."""

from __future__ import annotations

from typing import Any

Run = dict[str, Any]


def cost(run: Run) -> str:
    if "failure" in run:
        return run["failure"]
    seconds = run["seconds"]
    return f"{seconds:{'.3g' if seconds < 1000 else '.0f'}} s, {run['peak'] / 1e9:.2f} GB"


def error(run: Run, exact: Run) -> str:
    """The distance from the exact estimate, in its standard errors."""
    gap = abs(run["estimate"] - exact["estimate"]) / exact["std_error"]
    return "<0.0001" if gap < 1e-4 else f"{gap:.1g}" if gap < 1 else f"{gap:.1f}"
