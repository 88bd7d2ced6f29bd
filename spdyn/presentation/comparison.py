"""The table of several fits side by side."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .summary import Summary, Table, number

if TYPE_CHECKING:
    from ..results.result import Result


def side_by_side(results: list[Result], names: list[str] | None) -> Summary:
    names = names or [f"({at}) {each._fit.model}" for at, each in enumerate(results, 1)]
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
    header = ["", *names]
    remarks = [
        f"Warning, {name}: {text}" for name, each in zip(header[1:], results, strict=True) for text in each.warnings
    ]
    return Summary("Comparison of fits", {}, Table(header, rows), remarks)
