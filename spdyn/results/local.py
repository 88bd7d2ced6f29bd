"""Exact impacts, unit by unit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._threads import serial_blas
from ..design.formulas.margins import Change
from ..estimators.core.process import Horizon
from ..estimators.core.unit_impacts import settled_filter
from ..linalg.engine import Engine
from ..linalg.filter import feedback_diagonal
from .fit import Fit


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
