"""The tables of impacts that a summary adds unasked."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from .._errors import EstimationError, FormulaError, SizeError, listing
from .impact_rows import KINDS, impacts_title, is_dynamic
from .summary import Table, formatted

if TYPE_CHECKING:
    from ..results.dynamic import DynamicResult
    from ..results.result import Result

_SUMMARISED_ENTRIES = 500_000
_SUMMARISED_REGRESSORS = 100


def _are_quick(result: Result) -> bool:
    """A summary must not keep anyone waiting."""
    width = len(result._fit.design.regressors)
    return result.nobs * width <= _SUMMARISED_ENTRIES and width <= _SUMMARISED_REGRESSORS


def impact_sections(result: Result) -> tuple[list[Table], list[str]]:
    """The tables and notes that a summary adds where a variable enters several terms."""
    fit = result._fit
    try:
        if not (entangled := fit.margins().entangled()):
            return [], []
    except FormulaError as error:
        return [], [f"Note: {error}"]
    note = f"Note: Several terms hold {listing(entangled)}, so no one coefficient is the effect of the variable."
    if not _are_quick(result):
        return [], [f"{note} That is in impacts(by='variable')."]
    try:
        title = impacts_title(is_dynamic(result), "short")
        return [formatted(result._impacts(by).iloc[:, :6], f"{title} by {by}") for by in ("term", "variable")], [note]
    except (EstimationError, SizeError) as error:
        return [], [f"{note} {error}"]


def long_run_sections(result: DynamicResult) -> list[Table]:
    """A dynamic panel's long-run impacts with their intervals, where it has any and they come at once."""
    fit = result._fit
    if not (fit.design.regressors and _are_quick(result)):
        return []
    try:
        table = result._impacts("variable" if fit.margins().entangled() else "term", "long")
    except (EstimationError, FormulaError, SizeError):
        return []
    rows = {
        f"{name}, {kind}": row[[kind, f"{kind}_lower", f"{kind}_upper"]].to_numpy()
        for name, row in table.iterrows()
        for kind in KINDS
    }
    return [formatted(pd.DataFrame(rows, ["estimate", "2.5%", "97.5%"]).T, "Long-run impacts")]
