"""Average impacts at any horizon: at once, after some periods, or in the long run."""

from __future__ import annotations

from numbers import Integral

import numpy as np
import pandas as pd

from ..._errors import EstimationError, InferenceWarning, OptionError, check_count, warn
from ..._messages import Message, Name, Setting
from ...estimators.core.process import Horizon
from ..fit import Fit
from ..inference.dynamics import stability
from ..inference.hypothesis import critical_value
from .average import Response, check_by, impact_tables, responses_of
from .long_run import BOUNDS, long_run_tables

_MOST_PERIODS = 10_000
"""Each takes a step of the process."""


def checked_horizon(fit: Fit, horizon: int | str, intervals: bool = False) -> Horizon:
    """A static model has the same impacts at every horizon.

    ``intervals`` can be given while any stable process is plausible, even if the estimate is not one.
    """
    if not fit.is_dynamic:
        return 0
    if horizon == "long":
        state = stability(fit)
        if state.regime == "explosive" or not (intervals or state.largest_root < 1):
            raise EstimationError(
                f"Long-run impacts exist only for a stable process, and this one has a root past one ({state}): "
                "a lasting change need not settle. Ask for a number of periods, as in ",
                Setting("horizon", 10),
                ".",
            )
        return "long"
    if horizon != "short" and (isinstance(horizon, bool) or not isinstance(horizon, Integral) or int(horizon) < 0):
        raise OptionError(Name("horizon"), f" must be 'short', 'long' or a number of periods, not {horizon!r}.")
    if horizon in ("short", 0):
        return 0
    check_count("horizon", horizon, most=_MOST_PERIODS)
    return int(horizon)


def _tables(fit: Fit, by: str, horizon: Horizon, by_period: bool) -> list[pd.DataFrame]:
    def groups_of(reference: Fit) -> list[list[Response]]:
        responses = responses_of(reference, horizon)
        return [[response] for response in responses] if by_period else [responses]

    if horizon == "long":
        return long_run_tables(fit, groups_of, by, critical_value(0.95, fit.residual_df))
    return impact_tables(fit, groups_of(fit), by)


def impacts_at(fit: Fit, by: str, horizon: int | str = "short") -> pd.DataFrame:
    """Without warnings, for output that nobody asked for by name."""
    return _tables(fit, by, checked_horizon(fit, horizon, intervals=True), by_period=False)[0]


def checked_impact_tables(fit: Fit, by: str, horizon: int | str, by_period: bool) -> list[pd.DataFrame]:
    """One table, or one for each period's weights, with a warning where they could mislead."""
    checked = checked_horizon(fit, horizon, intervals=True)
    check_by(fit, by)
    tables = _tables(fit, by, checked, by_period)
    if checked == "long" and any(np.isinf(table[BOUNDS].to_numpy()).any() for table in tables):
        warn(
            Message(
                f"A unit root cannot be ruled out ({stability(fit)}), so some long-run impacts have no bound. Read "
                "their intervals and not their standard errors, or ask for a number of periods, as in ",
                Setting("horizon", 10),
                ".",
            ),
            InferenceWarning,
        )
    return tables


def checked_impacts(fit: Fit, by: str, horizon: int | str = "short") -> pd.DataFrame:
    return checked_impact_tables(fit, by, horizon, by_period=False)[0]
