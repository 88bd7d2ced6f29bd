"""The expected outcome at new values of the regressors, and the cells for which a fit determines none."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._errors import EstimationError, InferenceWarning, OptionError, listing, warn
from ..._ids import locate
from ...design.gaps import with_stand_ins
from ...design.layout import Layout
from ...design.named_columns import codes_in
from ...estimators.core.effects import PERIODS, UNITS
from ...linalg.derived_engines import VaryingEngine, without_absent
from ...linalg.engine import Engine
from ...linalg.sparse.types import Array
from ..fit import Fit, undetermined_sums


def expected_outcome(fit: Fit, data: pd.DataFrame) -> pd.Series:
    """The reduced form of a cross-section. Where no neighbour enters it, the rows can be any."""
    lag = fit.problem.lag
    if lag is None and not fit.design.durbin and isinstance(data, pd.DataFrame):
        layout = Layout(data.index, np.arange(len(data))[:, None], data.index, None)
    else:
        layout = fit.layout_of(data)
    mean = fit.linear_index(fit.design.regressors_of(data, layout), layout.rows.shape)
    mean += fit.absorbed_index(data, layout.rows)
    unconnected = unconnected_cells(fit, data, layout.rows)
    refuse_unconnected(fit, layout, unconnected, partly=lag is None)
    mean[unconnected] = np.nan
    if lag is not None:
        mean = lag.solve(fit.process.rho, mean)
    return layout.spread(mean, "fitted")


def weights_by_period(fit: Fit, layout: Layout) -> Engine:
    """The W of a static panel in each period of new data."""
    if not fit.period_engines:
        absent = layout.rows < 0
        return without_absent(fit.whole_map(), absent) if absent.any() else fit.whole_map()
    assert layout.periods is not None
    assert fit.design.layout.periods is not None
    known = locate(layout.periods, fit.design.layout.periods)
    if (known < 0).any():
        raise OptionError(f"The fit has no weights for {listing(layout.periods[known < 0])}. Predict its own periods.")
    return VaryingEngine([fit.period_engines[period] for period in known])


def unconnected_cells(fit: Fit, data: pd.DataFrame, rows: Array, periods: pd.Index | None = None) -> Array:
    """Which of these cells of new data join effects whose sum the fit does not determine."""
    design = fit.design
    effects = fit.problem.effects
    codes = {name: codes_in(data, levels, with_stand_ins(rows, rows < 0)) for name, levels in design.levels.items()}
    if periods is not None and design.layout.periods is not None:
        codes[UNITS] = np.arange(len(rows))[:, None]
        codes[PERIODS] = locate(periods, design.layout.periods[design.request.initial_periods :])
    unknown = design.unknown if effects.skipped is None else effects.skipped
    return (rows >= 0) & undetermined_sums(effects, fit.problem.outcome.shape, unknown, codes)


def refuse_unconnected(fit: Fit, layout: Layout, unconnected: Array, partly: bool = False) -> None:
    """With ``partly``, the other rows can be predicted without these, and then a warning will do."""
    if not unconnected.any():
        return
    names = [*fit.problem.effects.levels(fit.problem.outcome.shape)]
    message = (
        f"No prediction for {layout.cells(unconnected)}: no chain of fitted rows connects their levels of "
        f"{listing(names)}, so the sum of those effects is arbitrary. Leave those rows out, or fit fewer effects."
    )
    if not partly or unconnected.all():
        raise EstimationError(message)
    warn(message, InferenceWarning)
