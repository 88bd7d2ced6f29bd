"""Fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from .._errors import OptionError
from ..presentation.comparison import side_by_side
from ..presentation.summary import Summary
from .result import Result


def compare(fits: Sequence[Result] | Mapping[str, Result]) -> Summary:
    """Put several fits side by side in one table.

    Parameters
    ----------
    fits : sequence of Result, or mapping from str to Result
        One column for each. A mapping names the columns.

    Returns
    -------
    Summary
        Estimates with standard errors in brackets, measures of fit, and the warnings of every fit.

    Examples
    --------
    >>> tracts = spdyn.read("data/boston.shp")
    >>> w = spdyn.weights.queen(tracts)
    >>> ols = spdyn.OLS("log(value) ~ rooms", tracts, w).fit()
    >>> sar = spdyn.SAR("log(value) ~ rooms", tracts, w).fit()
    >>> table = spdyn.compare({"Plain": ols, "Lag": sar})
    >>> list(table.to_frame().columns[1:])
    ['Plain', 'Lag']
    """
    results = list(fits.values() if isinstance(fits, Mapping) else [fits] if isinstance(fits, Result) else fits)
    if not results or not all(isinstance(each, Result) for each in results):
        raise OptionError("compare takes a list of results, or a mapping from names to results: call .fit() first.")
    return side_by_side(results, list(map(str, fits)) if isinstance(fits, Mapping) else None)
