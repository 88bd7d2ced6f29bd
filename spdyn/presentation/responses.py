"""A shock for reading: what it adds up to, and where it acts most."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .digits import decimals_for, number
from .tables import Table, row_name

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
