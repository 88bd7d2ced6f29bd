"""A result under spreg's attribute names and shapes."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ...estimators.core.rank import INTERCEPT
from ...linalg.sparse.types import Array
from ...weights.interface import origin_of
from ..fit import Fit
from ..r_squared import r2, r2_reduced
from .description import Reportable
from .summary import summarise


def to_spreg(result: Reportable) -> SimpleNamespace:
    fit = result._fit
    weights = fit.design.weights
    summary = summarise(result, with_impacts=False)
    explained = r2(fit)
    # spreg counts rho among the coefficients, but not lam.
    k = len(fit.problem.regressors) + int("rho" in fit.coefficients)
    return SimpleNamespace(
        **_coefficients(fit, result.tidy()),
        **_observations(fit),
        k=k,
        sig2=result.sigma2,
        pr2=explained,
        r2=explained,
        pr2_e=r2_reduced(fit),
        logll=result.loglik,
        aic=2 * k - 2 * result.loglik,
        schwarz=k * np.log(fit.problem.outcome.size) - 2 * result.loglik,
        name_y=fit.design.outcome_name,
        name_w=("" if weights is None else origin_of(weights).source) or "unknown",
        name_ds="unknown",
        title=summary.splitlines()[0],
        method=fit.method,
        summary=summary.as_text(),
        **{name: fit.coefficients[name] for name in fit.problem.engines},
    )


def _coefficients(fit: Fit, table: pd.DataFrame) -> dict[str, Any]:
    """``table`` is from ``tidy``."""
    spreg_names = {INTERCEPT: "CONSTANT", "rho": f"W_{fit.design.outcome_name}", "lam": "lambda"}
    name_x = [spreg_names.get(name, name) for name in table.index]
    tests = list(zip(table["z"], table["p"], strict=True))
    output = {
        "var_names": name_x,
        "coefficients": table["estimate"].to_numpy(),
        "std_err": table["std_error"].to_numpy(),
        "zt_stat": table["z"].to_numpy(),
        "prob": table["p"].to_numpy(),
        "regime": 0,
        "equation": 0,
    }
    return {
        "betas": table["estimate"].to_numpy()[:, None],
        "vm": fit.estimate.cov[:-1, :-1].copy(),
        "vm1": fit.estimate.cov.copy(),
        "std_err": table["std_error"].to_numpy(),
        "z_stat": tests,
        "t_stat": tests,
        "name_x": name_x,
        "output": pd.DataFrame(output),
    }


def _observations(fit: Fit) -> dict[str, Any]:
    """Columns in the order of the weights, or without any in that of the data, stacked by period."""
    problem = fit.problem
    layout = fit.design.layout
    n, periods = problem.outcome.shape
    order = np.argsort(layout.rows.max(axis=1)) if fit.design.weights is None else np.arange(n)

    def stacked(values: Array) -> Array:
        return values[order].T.reshape(-1, 1)

    y = stacked(problem.outcome)
    x = np.hstack([np.empty((len(y), 0)), *map(stacked, problem.regressors.values())])
    u = stacked(fit.disturbances())
    reduced = stacked(fit.reduced_form)
    utu = float(np.sum(u**2))
    xtx = x.T @ x
    return {
        "y": y,
        "x": x,
        "u": u,
        "predy": y - u,
        "predy_e": reduced,
        "e_pred": y - reduced,
        "e_filtered": stacked(fit.innovations()),
        "n": len(y),
        "t": periods,
        "utu": utu,
        "sig2n": utu / len(y),
        "sig2n_k": utu / (len(y) - x.shape[1]),
        "xtx": xtx,
        "xtxi": np.linalg.pinv(xtx),
        "mean_y": float(y.mean()),
        "std_y": float(y.std(ddof=1)),
        "ids": layout.ids[order].tolist(),
    }
