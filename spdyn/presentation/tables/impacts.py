"""Impacts laid out as coefficients are, and what a shock adds up to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._errors import counted
from .table import Table, decimals_for, number, row_name

KINDS = ("direct", "indirect", "total")
IMPACTS_NOTE = (
    "Impacts: direct is the effect of a rise of one on the unit itself, indirect the sum of its effects on all other "
    "units, and total both together."
)
# What fits on a screen.
_MOST_UNITS = 10
_MOST_HORIZONS = 7


@dataclass(frozen=True, eq=False)
class ImpactEstimates:
    """The average impacts of one fit at one horizon.

    Attributes
    ----------
    table
        A row for each term or variable, as ``impacts()`` gives it.
    rows
        The same by name and kind, with the columns of ``tidy()``.
    typical_change
        Gives the change in a term or variable that puts its impacts on one scale with the others.
    """

    title: str
    table: pd.DataFrame
    rows: pd.DataFrame
    typical_change: Callable[[str], float]


def impacts_title(dynamic: bool, horizon: str | int) -> str:
    if not dynamic:
        return "Impacts"
    if horizon == "long":
        return "Long-run impacts"
    return "Short-run impacts" if horizon in ("short", 0) else f"Impacts after {counted(int(horizon), 'period')}"


def _horizons(count: int) -> list[int]:
    """The first few, then ever further apart up to the last."""
    if count <= _MOST_HORIZONS:
        return list(range(count))
    return sorted({0, 1, 2, *np.geomspace(3, count - 1, _MOST_HORIZONS - 3).round().astype(int).tolist()})


def shock_tables(responses: pd.DataFrame, shocked: list[int]) -> list[Table]:
    """``responses`` has a column for each period from 0, or just one. ``shocked`` holds the units' positions."""
    values = responses.to_numpy(float)
    is_shocked = np.isin(np.arange(len(responses)), shocked)
    shown = _horizons(values.shape[1])
    header = ["response"] if values.shape[1] == 1 else ["at once", *(f"after {period}" for period in shown[1:])]
    sizes = np.nan_to_num(np.abs(values)).max(axis=1)
    decimals = decimals_for(float(sizes.max())) + 1

    def row(name: str, path: np.ndarray) -> list[str]:
        return [name, *(number(float(path[period]), decimals) for period in shown)]

    parts = {"Shocked units": values[is_shocked], "All other units": values[~is_shocked], "Whole map": values}
    totals = [row(name, np.nansum(part, axis=0)) for name, part in parts.items()]
    largest = []
    for unit in np.argsort(-sizes, kind="stable")[:_MOST_UNITS]:
        if sizes[unit] > 0:
            name = row_name(responses.index[unit])
            largest.append(row(f"{name} (shocked)" if is_shocked[unit] else name, values[unit]))
    return [Table(["Total response", *header], totals), Table(["Largest responses", *header], largest)]
