"""Results by unit: exact local impacts, and clusters of residuals."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.special import ndtr

from .._threads import serial_blas
from ..estimators.process import Horizon
from ..linalg.engine import Engine
from ..linalg.filter import Filter, feedback_diagonal
from ..linalg.types import Array
from .fit import Fit

CLUSTERS = ("high-high", "low-low", "high-low", "low-high", "not significant")


def local_impact_tables(fit: Fit, engine: Engine, terms: list[str], horizon: Horizon) -> dict[str, pd.DataFrame]:
    """The diagonal, and the row and column sums without it, of K(β + θW), for the short- or long-run response K."""
    process, ones = fit.process, np.ones(engine.n)
    damping = 1 - process.tau if horizon == "long" else 1.0
    lag = Filter(engine, (process.rho + process.eta * (horizon == "long")) / damping)
    with serial_blas():
        # For G = WS⁻¹, S⁻¹ = I + ρG: one diagonal and two solves serve every term.
        lagged = np.array([feedback_diagonal(lag), lag.feedback(ones), lag.feedback(ones, transpose=True)]) / damping
    engine.release()
    tables = {}
    for term in terms:
        beta, theta = fit.coefficients[term], fit.coefficients.get(fit.design.durbin.get(term, ""), 0.0)
        direct, rows, columns = beta / damping + (beta * lag.coefficient + theta) * lagged
        values = {"direct": direct, "spill_in": rows - direct, "spill_out": columns - direct}
        tables[term] = pd.DataFrame(values, fit.design.layout.ids)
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
