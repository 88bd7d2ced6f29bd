"""Exact impacts unit by unit, and what a shock to some units adds to the right side of a model."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import IdError, OptionError, listing
from ..._ids import as_ids, locate
from ..._messages import Name
from ..._threads import serial_blas
from ...design.formulas.margins import Change
from ...estimators.core.impacts import settled_filter
from ...estimators.core.process import Horizon
from ...linalg.engine import Engine
from ...linalg.filter import feedback_diagonal
from ...linalg.sparse.types import Array
from ..fit import Fit
from .average import change_of


def local_impact_tables(
    fit: Fit, engine: Engine, changes: dict[str, Change], horizon: Horizon
) -> dict[str, pd.DataFrame]:
    """The diagonal, and the row and column sums without it, of K(B + WΘ), for the short- or long-run response K.

    B and Θ are diagonal: the change in each unit times β and θ.
    """
    lag, damping = settled_filter(fit.process, engine, horizon)
    ones = np.ones(engine.n)
    tables = {}
    with serial_blas():
        # For G = WS⁻¹, S⁻¹ = I + ρG: one diagonal and two solves serve every change that is the same in all units.
        lagged = np.array([feedback_diagonal(lag), lag.feedback(ones), lag.feedback(ones, transpose=True)])
        for label, change in changes.items():
            beta, theta = _slopes_by_unit(fit, change, engine.n)
            echo = beta * lag.coefficient + theta
            direct, rows, columns = (beta + echo * lagged) / damping
            if np.ptp(echo) > 0:
                rows = (beta + lag.feedback(echo)) / damping
            values = {"direct": direct, "spill_in": rows - direct, "spill_out": columns - direct}
            tables[label] = pd.DataFrame(values, fit.design.layout.ids)
    engine.release()
    return tables


def _slopes_by_unit(fit: Fit, change: Change, n: int) -> tuple[Array, Array]:
    """The diagonals of B and Θ."""
    beta, theta = np.zeros((2, n))
    for name, size in change.items():
        if isinstance(size, np.ndarray) and size.ndim:
            size = size[:, -1] if fit.problem.changing else size.mean(axis=1)
        own, lagged = fit.slopes(name)
        beta += own * size
        theta += lagged * size
    return beta, theta


def pulse(fit: Fit, term: str | None, units: Any, size: float, weights: Callable[[], Any]) -> Array:
    """``term``, or with None the innovation, rises by ``size``. ``weights`` gives W, if Durbin terms need it."""
    if not isinstance(size, Real) or not math.isfinite(size):
        raise OptionError(Name("size"), f" must be a finite number, not {size!r}.")
    ids = fit.design.layout.ids
    wanted = as_ids(list(units) if pd.api.types.is_list_like(units) else [units], "The shocked units")
    positions = locate(wanted, ids)
    if (positions < 0).any():
        raise IdError(f"Not among the fitted units: {listing(wanted[positions < 0])}. Ids look like {listing(ids, 2)}.")
    raised = np.zeros(len(ids))
    raised[positions] = size
    if term is None:
        errors = fit.problem.filters(fit.estimate.coefficients).get("lam")
        return raised if errors is None else replace(errors, engine=fit.whole_map("lam")).colour(raised)
    change = fit.margins().raised(term, raised)
    if change is None:
        change = {}
        for name, per_unit in change_of(fit, term).items():
            change[name] = raised * (per_unit[:, -1] if np.ndim(per_unit) else per_unit)
    pushes = (np.outer(fit.slopes(name), rise) for name, rise in change.items())
    own, lagged = sum(pushes, np.zeros((2, len(ids))))
    return own + weights() @ lagged if fit.design.durbin else own
