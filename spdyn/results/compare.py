"""Fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from .._errors import OptionError
from ..presentation.comparison import side_by_side
from ..presentation.summary import Summary
from .result import Result


def compare(fits: Sequence[Result] | Mapping[str, Result]) -> Summary:
    """Estimates with standard errors in brackets, one column for each fit; a mapping names the columns."""
    results = list(fits.values() if isinstance(fits, Mapping) else [fits] if isinstance(fits, Result) else fits)
    if not results or not all(isinstance(each, Result) for each in results):
        raise OptionError("compare takes a list of results, or a mapping from names to results: call .fit() first.")
    return side_by_side(results, list(map(str, fits)) if isinstance(fits, Mapping) else None)
