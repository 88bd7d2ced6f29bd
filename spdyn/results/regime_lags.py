"""Impacts where each regime has its own ρ."""

from __future__ import annotations

import numpy as np

from .._errors import EstimationError
from ..design.formulas.margins import Change
from ..estimators.core.unit_impacts import UnitResponses
from ..estimators.regimes.lags import RegimeLags
from ..linalg.sparse.types import Array
from ..weights.interface import engine_of, matrix_of
from .fit import Fit

_STEP = 1e-4


class RegimeResponse:
    """As ``impacts.Response``, for the response (I − RW)⁻¹, which differs by unit even for an even change."""

    def __init__(self, fit: Fit) -> None:
        if fit.estimate.failure is not None:
            raise EstimationError(f"This fit has no impacts, because it did not converge: {fit.estimate.failure}")
        assert fit.design.weights is not None
        lags, weights, k = fit.problem.require(RegimeLags), matrix_of(fit.design.weights), len(fit.problem.regressors)
        self._fit, self.parameters = fit, list(lags.names)
        rhos, responses = fit.estimate.coefficients[k:], UnitResponses(0, fit.settings.seed)
        self._units = responses.multipliers(fit.process, fit.whole_map(), {})
        step, slopes = _STEP / engine_of(fit.design.weights).norm, []
        for each in step * np.eye(len(rhos)):
            below, above = ((fit.process, lags.engine(weights, rhos + sign * each)) for sign in (-1, 1))
            slopes.append(responses.difference(below, above, len(rhos)) / (2 * step))
        self._stacked = np.array([self._units.values, *slopes])

    def weighted(self, change: float | Array) -> Array:
        return (self._stacked * np.ravel(change)).mean(axis=-1)

    def probing_variance(self, change: Change) -> float:
        n = self._stacked.shape[-1]
        pushes = sum((self._fit.coefficients[name] * np.ravel(each) for name, each in change.items()), np.zeros(n))
        return float(self._units.noise[0] * np.linalg.norm(pushes) / n) ** 2
