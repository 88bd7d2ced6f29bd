"""The column that says how precise each row is."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._errors import OptionError, suggestion
from ..linalg.sparse.types import Array
from .formulas.variables import Holes
from .layout import Layout


def _column(data: pd.DataFrame, name: Hashable) -> Array:
    if not isinstance(name, Hashable) or isinstance(name, bool):
        raise OptionError(
            f"case_weights must name a column of the data, not be a {type(name).__name__}. Add it as one."
        )
    if name not in data.columns:
        raise OptionError(f"case_weights={name!r} is not a column of the data. {suggestion(name, data.columns)}")
    if data[name].ndim > 1 or data[name].dtype.kind not in "iuf":
        raise OptionError(f"case_weights={name!r} must be one column of numbers.")
    return data[name].to_numpy(dtype=float, na_value=np.nan)


def case_weight_holes(data: pd.DataFrame, name: Hashable | None, rows: Array) -> list[Holes]:
    if name is None:
        return []
    marked = ~np.isfinite(_column(data, name))[rows]
    return [Holes(str(name), marked, False)] if marked.any() else []


def case_weights_of(data: pd.DataFrame, name: Hashable | None, layout: Layout, unknown: Array | None) -> Array | None:
    """An n × T array, or n × 1 where every period has the same."""
    if name is None:
        return None
    values = _column(data, name)[layout.rows]
    if unknown is not None:
        # Any weight does for a cell that is left out; the unit's own keeps steady weights steady.
        own = np.where(unknown, -np.inf, values).max(axis=1, keepdims=True)
        values = np.where(unknown, np.where(np.isfinite(own), own, np.median(values[~unknown])), values)
    if (bad := ~(np.isfinite(values) & (values > 0))).any():
        raise OptionError(
            f"case_weights={name!r} must be above zero, since a row's variance is sigma2 over its weight, but is not "
            f"for {layout.cells(bad)}. Make those weights missing to leave the rows out with missing='drop'."
        )
    return np.ascontiguousarray(values[:, :1]) if (values == values[:, :1]).all() else values
