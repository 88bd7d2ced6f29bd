"""The table of several fits side by side."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .digits import number
from .summary import Summary, Table

if TYPE_CHECKING:
    from ..results.result import Result


def side_by_side(results: list[Result], names: list[str], groups: dict[int, int], cautions: list[str]) -> Summary:
    """``groups`` has the same number for the positions of fits whose likelihoods can be compared."""
    regressors = [name for each in results for name in each._fit.design.regressors]
    rows = []
    for term in dict.fromkeys([*regressors, *(name for each in results for name in each.params.index)]):
        rows.append([term, *(number(each.params.get(term, np.nan)) for each in results)])
        rows.append(["", *(f"({number(each.std_errors[term])})" if term in each.params else "" for each in results)])
    rows.append(["Outcome", *(each._fit.design.outcome_name for each in results)])
    rows.append(["Method", *(each._fit.method for each in results)])
    rows.append(["Observations", *(f"{each.nobs:,}" for each in results)])
    rows.append(["sigma2", *(number(each.sigma2) for each in results)])
    for label, name in (("Log-likelihood", "loglik"), ("AIC", "aic"), ("BIC", "bic")):
        values = [getattr(each, name) for each in results]
        rows.append([label, *(f"{value:.3f}" if np.isfinite(value) else "" for value in values)])
    if cautions:
        rows.append(["Comparable", *(f"group {groups[at]}" if at in groups else "" for at in range(len(results)))])
    header = ["", *names]
    remarks = [f"Warning: {each}" for each in cautions] + [
        f"Warning, {name}: {text}" for name, each in zip(header[1:], results, strict=True) for text in each.warnings
    ]
    return Summary("Comparison of fits", {}, Table(header, rows), remarks)
