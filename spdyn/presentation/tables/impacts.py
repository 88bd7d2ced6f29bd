"""Impacts laid out as coefficients are, and what a shock adds up to."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from ..._errors import DataWarning, OptionError, counted, ignoring_warnings
from ..._messages import Call, Name, Omission
from .table import Table, decimals_for, number, row_name

if TYPE_CHECKING:
    from ...results.classes.result import Result


# Impacts laid out as coefficients are: a row for each, with its standard error and interval.


KINDS = ("direct", "indirect", "total")
IMPACTS_NOTE = (
    "Impacts: direct is the effect of a rise of one on the unit itself, indirect the sum of its effects on all other "
    "units, and total both together."
)


def is_dynamic(result: Result) -> bool:
    return bool(result._fit.design.request.initial_periods)


def horizon_of(impacts: Any) -> str | int:
    """From an ``impacts`` option that is not False."""
    if impacts is True:
        return "short"
    if not (isinstance(impacts, Integral) and int(impacts) >= 0) and not (
        isinstance(impacts, str) and impacts in ("short", "long")
    ):
        raise OptionError(
            Name("impacts"), f" must be True, False, 'short', 'long' or a number of periods, not {impacts!r}."
        )
    return impacts if isinstance(impacts, str) else int(impacts)


def impacts_title(dynamic: bool, horizon: str | int) -> str:
    if not dynamic:
        return "Impacts"
    if horizon == "long":
        return "Long-run impacts"
    return "Short-run impacts" if horizon in ("short", 0) else f"Impacts after {counted(int(horizon), 'period')}"


def impacts_at(result: Result, horizon: str | int, by: str) -> pd.DataFrame:
    """A static model has the same impacts at every horizon."""
    options: dict[str, Any] = {"horizon": horizon} if is_dynamic(result) else {}
    return result.impacts(by=by, **options)


def titled_impacts(result: Result, impacts: Any) -> dict[str, pd.DataFrame]:
    """By term, and by variable too where one enters several terms."""
    if impacts is False:
        return {}
    horizon = horizon_of(impacts)
    title = impacts_title(is_dynamic(result), horizon)
    if not result._fit.margins().entangled():
        return {title: impacts_at(result, horizon, "term")}
    with ignoring_warnings(DataWarning, remedy=Call("impacts", by="variable")):
        return {f"{title} by {by}": impacts_at(result, horizon, by) for by in ("term", "variable")}


def impact_rows(result: Result, impacts: pd.DataFrame, level: float = 0.95) -> pd.DataFrame:
    """With the columns of ``tidy``, by name and kind. Long-run impacts keep their own 95% intervals."""

    def stacked(suffix: str) -> Any:
        return impacts[[kind + suffix for kind in KINDS]].to_numpy(float).ravel()

    estimate, error = stacked(""), stacked("_se")
    with np.errstate(all="ignore"):
        z, p = estimate / error, stacked("_p")
    if "total_lower" not in impacts:
        # As for the coefficients, so that a direct impact that equals one has its stars and interval too.
        p = 2 * stdtr(result._residual_df, -np.abs(z))
        half = stdtrit(result._residual_df, (1 + level) / 2) * error
        lower, upper = estimate - half, estimate + half
    elif level == 0.95:
        lower, upper = stacked("_lower"), stacked("_upper")
    else:
        raise OptionError("The intervals of long-run impacts are at 95%. Leave ", Omission("level"), " out.")
    columns = {"estimate": estimate, "std_error": error, "z": z, "p": p}
    index = pd.MultiIndex.from_product([[row_name(each) for each in impacts.index], KINDS])
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, index)


# A shock for reading: what it adds up to, and where it acts most.


_LARGEST = 10
_MOST_HORIZONS = 7


def _horizons(count: int) -> list[int]:
    """The first few, then ever further apart up to the last."""
    if count <= _MOST_HORIZONS:
        return list(range(count))
    return sorted({0, 1, 2, *np.geomspace(3, count - 1, _MOST_HORIZONS - 3).round().astype(int).tolist()})


def shock_tables(responses: pd.DataFrame, shocked: list[int]) -> list[Table]:
    """``responses`` has a column for each period from 0, or just one. ``shocked`` holds the units' positions."""
    values, is_shocked = responses.to_numpy(float), np.isin(np.arange(len(responses)), shocked)
    shown = _horizons(values.shape[1])
    header = ["response"] if values.shape[1] == 1 else ["at once", *(f"after {each}" for each in shown[1:])]
    sizes = np.nan_to_num(np.abs(values)).max(axis=1)
    decimals = decimals_for(float(sizes.max())) + 1

    def row(name: str, path: np.ndarray) -> list[str]:
        return [name, *(number(float(path[each]), decimals) for each in shown)]

    parts = {"Shocked units": values[is_shocked], "All other units": values[~is_shocked], "Whole map": values}
    largest = [each for each in np.argsort(-sizes, kind="stable")[:_LARGEST] if sizes[each] > 0]
    units = [row(row_name(responses.index[at]) + " (shocked)" * bool(is_shocked[at]), values[at]) for at in largest]
    return [
        Table(["Total response", *header], [row(name, np.nansum(part, axis=0)) for name, part in parts.items()]),
        Table(["Largest responses", *header], units),
    ]
