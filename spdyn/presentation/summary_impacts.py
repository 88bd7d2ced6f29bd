"""The tables of impacts that a summary adds unasked."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from .._errors import EstimationError, FormulaError, SizeError, listing
from .summary import Table, formatted

if TYPE_CHECKING:
    from ..results.dynamic import DynamicResult
    from ..results.result import Result

_SUMMARISED_ENTRIES = 500_000
_SUMMARISED_REGRESSORS = 100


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
