"""The estimators of Lee and Yu (2008) as their tables show them to have been computed.

This is inferred from the printed numbers. It explains the tables, and is not fit for data.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from ..linalg.sparse.types import Array
from ..models.cross_section import SAR
from ..results.interface import fit_of
from .simulated import starting_below_one

_SERIES_TERMS = 50
"""Where the series for the log-determinant must be cut to give the printed means of QML."""


class PrintedEstimators:
    """For n units in unconnected copies of one dense ``block`` of weights."""

    def __init__(self, block: Array, n: int) -> None:
        self._block = block
        self._copies = n // len(block)
        self._eigenvalues = np.tile(np.linalg.eigvals(block).real, self._copies)

    def fit(self, method: str, model: SAR) -> dict[str, tuple[float, float]]:
        first: Any = model.fit("2sls", checks=False) if method in ("2sls", "qml") else starting_below_one(model)
        columns = np.hstack(fit_of(first).problem.columns)
        z = columns[:, :-1]
        y = columns[:, -1]
        if method == "linearized":
            estimate = self._step(z, y, first.params.to_numpy())
        elif method == "qml" and self._copies > 1:
            estimate = self._with_cut_series(z, y)
        elif method == "2sls":
            estimate = first.params.to_numpy()
        else:
            estimate = model.fit(method, checks=False).params.to_numpy()
        evaluated_at = first.params.to_numpy() if method == "best2sls" else estimate
        sigma2 = float(np.mean((y - z @ estimate) ** 2))
        errors = self._errors(method, z[:, :-1], evaluated_at, sigma2)
        return dict(zip(first.params.index, zip(estimate, errors, strict=True), strict=True))

    def _with_cut_series(self, z: Array, y: Array) -> Array:
        """QML with the first terms of −Σ ρᵏ tr(Wᵏ)/k for the log-determinant."""
        powers = np.arange(1, _SERIES_TERMS + 1)
        series = (self._eigenvalues[:, None] ** powers).sum(axis=0) / powers
        pair = np.column_stack([y, z[:, -1]])
        slopes = np.linalg.lstsq(z[:, :-1], pair, rcond=None)[0]
        residuals = pair - z[:, :-1] @ slopes

        def negative_loglik(rho: float) -> float:
            return float(len(y) * np.log(np.linalg.norm(residuals @ [1, -rho])) + series @ rho**powers)

        rho = minimize_scalar(negative_loglik, bounds=(-1, 1), options={"xatol": 1e-8}).x
        return np.append(slopes @ [1, -rho], rho)

    def _step(self, z: Array, y: Array, start: Array) -> Array:
        """One Newton step, with the wrong sign on the second derivative in σ²."""
        residuals = y - z @ start
        feedback = self._eigenvalues / (1 - start[-1] * self._eigenvalues)
        sigma2 = np.mean(residuals**2)
        score = z.T @ residuals / sigma2
        curvature = z.T @ z / sigma2 + 2 * np.outer(score, score) / len(y)  # The true Hessian subtracts this term.
        score[-1] -= feedback.sum()
        curvature[-1, -1] += feedback @ feedback
        return start + np.linalg.solve(curvature, score)

    def _lag(self, block: Array, values: Array) -> Array:
        return (block @ values.reshape(self._copies, len(block), -1)).reshape(values.shape)

    def _errors(self, method: str, x: Array, estimate: Array, sigma2: float) -> Array:
        """From the paper's limits, with GXβ where a sample would have Wy."""
        feedback = np.linalg.solve(np.eye(len(self._block)) - estimate[-1] * self._block, self._block)
        expected = np.column_stack([x, self._lag(feedback, x @ estimate[:-1])])
        if method == "2sls":
            lagged = self._lag(self._block, x)
            instruments = np.hstack([x, lagged, self._lag(self._block, lagged)])
            basis = np.linalg.qr(instruments)[0]
            expected = basis.T @ expected
        information = expected.T @ expected / sigma2
        if method in ("qml", "linearized"):
            squares = np.sum(feedback * (feedback + feedback.T)) - 2 * feedback.trace() ** 2 / len(feedback)
            information[-1, -1] += self._copies * squares
        return np.sqrt(np.linalg.inv(information).diagonal())
