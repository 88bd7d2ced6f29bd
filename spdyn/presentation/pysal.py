"""A result under spreg's attribute names and shapes."""

from __future__ import annotations

from types import SimpleNamespace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..estimators.core.rank import INTERCEPT
from ..linalg.sparse.types import Array
from ..weights.interface import origin_of

if TYPE_CHECKING:
    from ..results.classes.result import Result


def to_spreg(result: Result) -> SimpleNamespace:
    fit = result._fit
    problem, params, (n, periods) = fit.problem, result.params, fit.problem.outcome.shape
    order = np.argsort(fit.design.layout.rows.max(axis=1)) if fit.design.weights is None else np.arange(n)

    def stacked(values: Array) -> Array:
        return values[order].T.reshape(-1, 1)

    names = {INTERCEPT: "CONSTANT", "rho": f"W_{fit.design.outcome_name}", "lam": "lambda"}
    name_x = [names.get(name, name) for name in params.index]
    y, u = stacked(problem.outcome), stacked(fit.disturbances())
    x = np.hstack([np.empty((len(y), 0)), *map(stacked, problem.regressors.values())])
    tests = list(zip(result.zvalues, result.pvalues, strict=True))
    output = pd.DataFrame(
        {"var_names": name_x, "coefficients": params.to_numpy(), "std_err": result.std_errors.to_numpy()}
        | {"zt_stat": result.zvalues.to_numpy(), "prob": result.pvalues.to_numpy(), "regime": 0, "equation": 0}
    )
    k = x.shape[1] + ("rho" in params)  # spreg does not count lam.
    utu, reduced = float(np.sum(u**2)), stacked(fit.reduced_form)
    shared = SimpleNamespace(
        betas=params.to_numpy()[:, None],
        vm=result.cov.to_numpy(),
        vm1=fit.estimate.cov.copy(),
        std_err=result.std_errors.to_numpy(),
        z_stat=tests,
        t_stat=tests,
        y=y,
        x=x,
        u=u,
        predy=y - u,
        predy_e=reduced,
        e_pred=y - reduced,
        e_filtered=stacked(fit.innovations()),
        n=len(y),
        t=periods,
        k=k,
        utu=utu,
        sig2=result.sigma2,
        sig2n=utu / len(y),
        sig2n_k=utu / (len(y) - x.shape[1]),
        xtx=x.T @ x,
        xtxi=np.linalg.pinv(x.T @ x),
        mean_y=float(y.mean()),
        std_y=float(y.std(ddof=1)),
        pr2=result.r2,
        r2=result.r2,
        pr2_e=result.r2_reduced,
        logll=result.loglik,
        aic=2 * k - 2 * result.loglik,
        schwarz=k * np.log(len(y)) - 2 * result.loglik,
        name_y=fit.design.outcome_name,
        name_x=name_x,
        name_w=(origin_of(fit.design.weights).source if fit.design.weights is not None else "") or "unknown",
        name_ds="unknown",
        title=result._summary(with_impacts=False).splitlines()[0],
        method=fit.method,
        output=output,
        summary=result._summary(with_impacts=False).as_text(),
        ids=fit.design.layout.ids[order].tolist(),
    )
    vars(shared).update({name: float(params[name]) for name in problem.engines})
    return shared
