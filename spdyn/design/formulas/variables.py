"""Evaluating one side of a formula on the cells of a layout, and what to do about holes."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._errors import DataWarning, Remarks, counted
from ...linalg.sparse.types import Array
from ..layout import Layout
from .sides import Side

_NO_DATA_CODES = (-999, -9999, -99999, -999999, -9999999, -999.9, -9999.9, -32768, -666666666, -999999999)
_FLOAT32_LIMIT = 3.4e38


@dataclass(frozen=True)
class Holes:
    """Cells of the last periods of a layout where ``name`` has no usable value."""

    name: str
    marked: Array
    computed: bool

    def describe(self, layout: Layout) -> str:
        cause = " (a log of zero or less, or a division by zero?)" if self.computed else ""
        where = "for" if layout.periods is None else "at (unit, period)"
        count = counted(int(self.marked.sum()), "row")
        return f"{self.name!r} is missing or infinite{cause} in {count}, {where} {layout.cells(self.marked)}."


def _unusable(column: pd.Series) -> Array:
    if column.dtype.kind == "f":
        return ~np.isfinite(column.to_numpy(dtype=float, na_value=np.nan))
    return column.isna().to_numpy()


def raw_holes(side: Side, data: pd.DataFrame, rows: Array) -> list[Holes]:
    """Checked before evaluation, since center(x) would spread one NaN and a dummy would hide it."""
    unusable = {name: _unusable(data[name]) for name in side.columns(data)}
    found = [Holes(name, marked[rows], False) for name, marked in unusable.items() if marked.any()]
    return [each for each in found if each.marked.any()]


def evaluate(
    side: Side, data: pd.DataFrame, rows: Array, most: float = math.inf
) -> tuple[dict[str, Array], Side, list[Holes]]:
    """Each column of the model matrix as an array shaped like ``rows``."""
    values, learned = side.evaluate(data, rows.ravel(), most)
    shaped = {name: np.ascontiguousarray(column).reshape(rows.shape) for name, column in values.items()}
    holes = [
        Holes(name, ~np.isfinite(column), True) for name, column in shaped.items() if not np.isfinite(column).all()
    ]
    return shaped, learned, holes


def warn_of_no_data_codes(columns: list[str], data: pd.DataFrame, remarks: Remarks) -> None:
    for name in columns:
        if (column := data[name]).dtype.kind in "if":
            values = column.to_numpy(dtype=float, na_value=np.nan)
            lowest = np.nanmin(values, initial=0)
            if (
                any(math.isclose(lowest, code, rel_tol=1e-7) for code in _NO_DATA_CODES)
                or -np.inf < lowest <= -_FLOAT32_LIMIT
            ):
                rest = values[values > lowest]
                # In a variable that really spans such values, the code would have company.
                if len(rest) and rest.min() - lowest > 0.05 * min(np.ptp(rest), -lowest):
                    remarks.warn(
                        f"{name!r} is {lowest:.10g} in {counted(int((values == lowest).sum()), 'row')}, which looks "
                        f"like a code for no data but is used as a number. If it is one, read the file with "
                        f"na_values=[{lowest:.10g}].",
                        DataWarning,
                    )
