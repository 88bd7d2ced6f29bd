"""Results by unit: exact local impacts, and clusters of residuals."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.special import ndtr

from .._threads import serial_blas
from ..design.formulas.margins import Change
from ..estimators.core.process import Horizon
from ..estimators.core.unit_impacts import settled_filter
from ..linalg.engine import Engine
from ..linalg.filter import feedback_diagonal
from ..linalg.sparse.types import Array
from .fit import Fit

CLUSTERS = ("high-high", "low-low", "high-low", "low-high", "not significant")


def local_impact_tables(
    fit: Fit, engine: Engine, changes: dict[str, Change], horizon: Horizon
) -> dict[str, pd.DataFrame]:
    """The diagonal, and the row and column sums without it, of K(B + WΘ), for the short- or long-run response K.

    B and Θ are diagonal: the change in each unit times β and θ.
    """
    (lag, damping), ones = settled_filter(fit.process, engine, horizon), np.ones(engine.n)
    tables = {}
    with serial_blas():
        # For G = WS⁻¹, S⁻¹ = I + ρG: one diagonal and two solves serve every change that is the same in all units.
        lagged = np.array([feedback_diagonal(lag), lag.feedback(ones), lag.feedback(ones, transpose=True)])
        for label, change in changes.items():
            beta, theta = np.zeros((2, engine.n))
            for name, size in change.items():
                if np.ndim(size):
                    size = size[:, -1] if fit.problem.changing else size.mean(axis=1)
                beta, theta = beta + fit.slopes(name)[0] * size, theta + fit.slopes(name)[1] * size
            echo = beta * lag.coefficient + theta
            direct, rows, columns = (beta + echo * lagged) / damping
            if np.ptp(echo) > 0:
                rows = (beta + lag.feedback(echo)) / damping
            values = {"direct": direct, "spill_in": rows - direct, "spill_out": columns - direct}
            tables[label] = pd.DataFrame(values, fit.design.layout.ids)
    engine.release()
    return tables


def local_moran(weights: sp.csr_array, values: Array, level: float) -> dict[str, Array | pd.Categorical]:
    """Anselin's (1995) local I, with its moments when the other values are permuted (Sokal, Oden and Thomson 1998)."""
    n, z = len(values), (values - values.mean()) / values.std()
    lagged, sums, squares = weights @ z, weights.sum(axis=1), (weights**2).sum(axis=1)
    variance = (squares - sums**2 / (n - 1)) * n / (n - 2) * (1 - z**2 / (n - 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        score = np.sign(z) * (lagged + z * sums / (n - 1)) / np.sqrt(variance)
    pvalues = 2 * ndtr(-np.abs(score))
    quadrant = np.where((z > 0) == (lagged > 0), 0, 2) + (z <= 0)
    cluster = pd.Categorical.from_codes(np.where(pvalues < level, quadrant, 4), CLUSTERS)
    return {"local_i": z * lagged, "z": score, "pvalue": pvalues, "cluster": cluster}
