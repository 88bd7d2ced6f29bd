"""Fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from .._errors import InferenceWarning, OptionError, warn
from ..presentation.comparison import side_by_side
from ..presentation.summary import Summary
from .comparable import Footing, comparable_groups, remedy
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
        Estimates with standard errors in brackets, measures of fit, and the warnings of every fit. Where not all
        likelihoods can be compared, the row ``Comparable`` groups the fits, and a remark says why.

    Warns
    -----
    InferenceWarning
        If fits of one outcome differ in their observations, effects, approach, case weights or lags of the outcome.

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
    names = [f"({at}) {each._fit.model}" for at, each in enumerate(results, 1)]
    names = list(map(str, fits)) if isinstance(fits, Mapping) else names
    return side_by_side(results, names, *_comparability(results, names))


def _comparability(results: list[Result], names: list[str]) -> tuple[dict[int, int], list[str]]:
    """A number for each group of comparable likelihoods, by the position of the fit, and what sets the groups apart."""
    ranked = [at for at, each in enumerate(results) if np.isfinite(each.loglik)]
    footings = [Footing.of(results[at]._fit) for at in ranked]
    groups = comparable_groups(footings)
    firsts, remarks = sorted({*groups}), []
    outcomes = [results[at]._fit.design.outcome_name for at in ranked]
    for first in firsts[1:]:
        # Set against an earlier fit of the same outcome, if there is one: those are the likelihoods that look alike.
        earlier = next((each for each in firsts if each < first and outcomes[each] == outcomes[first]), 0)
        difference = footings[first].difference(footings[earlier])
        assert difference is not None
        message = (
            f"The log-likelihood, AIC and BIC of {names[ranked[first]]} cannot be compared with those of "
            f"{names[ranked[earlier]]}, since it has {difference}."
        )
        if outcomes[earlier] == outcomes[first]:
            warn(message := f"{message} {remedy(difference)}", InferenceWarning)
        remarks.append(message)
    return {at: firsts.index(group) + 1 for at, group in zip(ranked, groups, strict=True)}, remarks
