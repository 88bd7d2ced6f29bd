"""Our fits of the spatial error model, reported as Benjanuvatra (2012, sections 2.2 and 2.3.1) reports them.

The thesis holds λ̂ within ±0.99 and fits β there. Its σ² is the one that meets the moments, not that of the residuals.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..estimators.cross_section.error_moments import matched_variance
from ..models.cross_section import OLS, SEM
from ..results.interface import fit_of
from ..weights import Weights

THESIS_BOUND = 0.99
_FORMULA = "y ~ x1 + x2"
_TERMS = ["Intercept", "x1", "x2"]
_RESIDUAL_VARIANCE = ("qml", "ll")
"""The methods whose σ² is that of the residuals."""


class ErrorSample:
    """One sample. It keeps its fits, since a hybrid is the plain estimate or else that of QML."""

    def __init__(self, data: pd.DataFrame, weights: Weights) -> None:
        self._data = data
        self._model = SEM(_FORMULA, data, weights)
        self._columns = np.column_stack([np.ones(len(data)), data[["x1", "x2", "y"]]])
        self._lagged = weights.sparse @ self._columns
        self._known: dict[str, dict[str, Any]] = {}

    def estimates(self, estimator: str) -> dict[str, Any]:
        """Each β with its standard error, λ and σ²."""
        method = estimator.split()[0]
        if method not in self._known:
            self._known[method] = self._least_squares() if method == "ols" else self._bounded(method)
        own = self._known[method]
        return self.estimates("qml") if estimator.endswith("hybrid") and abs(own["lam"]) >= THESIS_BOUND else own

    def _least_squares(self) -> dict[str, Any]:
        result = OLS(_FORMULA, self._data).fit(checks=False)
        return {term: (result.params[term], result.std_errors[term]) for term in _TERMS} | {"sigma2": result.sigma2}

    def _bounded(self, method: str) -> dict[str, Any]:
        result = self._model.fit(method, checks=False)
        lam = float(np.clip(result.params["lam"], -THESIS_BOUND, THESIS_BOUND))
        x, y = np.hsplit(self._columns - lam * self._lagged, [len(_TERMS)])
        inverse = np.linalg.inv(x.T @ x)
        beta = result.params[_TERMS].to_numpy() if lam == result.params["lam"] else inverse @ x.T @ y.ravel()
        if method in _RESIDUAL_VARIANCE:
            sigma2 = float(np.mean((y.ravel() - x @ beta) ** 2))
        else:
            sigma2 = matched_variance(fit_of(result).problem, fit_of(result).settings, lam)
        pairs = zip(beta, np.sqrt(sigma2 * inverse.diagonal()), strict=True)
        return dict(zip(_TERMS, pairs, strict=True)) | {"lam": lam, "sigma2": sigma2}
