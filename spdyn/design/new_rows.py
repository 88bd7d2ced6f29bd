"""A file of rows to predict, whose ids may be absent or may clash with the fit's."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._errors import DataWarning, IdError, warn
from ..linalg.sparse.types import Array
from ..weights._geometry import active_geometry
from .aligned import Design, check_frame
from .formulas.variables import raw_holes
from .joining import Joined, MovedIds, in_crs_of, units_of
from .spanning import Fitted


def without_known_outcome(design: Design, rows: pd.DataFrame) -> pd.DataFrame:
    """If every row has an outcome, the only rows to predict are all of them."""
    check_frame(rows)
    left, right, *_ = design.learned
    own = [name for name in left.columns(design.data) if name not in right.columns(design.data)]
    if any(name not in rows.columns for name in left.columns(design.data)) or raw_holes(
        left, rows, np.arange(len(rows))
    ):
        return rows
    warn(f"Every row to predict already has {design.outcome_name}. Those values were not used.", DataWarning)
    return rows.assign(**{own[0]: np.nan}) if own else rows


def identified(fitted: Fitted, rows: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """``rows`` with ids that tell them from the fitted units, and why ids had to be made up, if they were."""
    design, keys = fitted.design, fitted.design.request.keys
    named = keys.unit is not None and keys.unit in rows.columns
    if keys.time is not None:
        if not named:
            raise IdError(f"The rows to predict need the panel's id column, {keys.unit!r}. Add it.")
        return rows, ""
    old = units_of(design.data, keys)
    if named and rows[keys.unit].notna().all():
        try:
            Joined(design, fitted.shapes, rows, fitted.linked)
        except MovedIds:
            cause = f"The rows to predict use the fit's values of {keys.unit!r} for other places."
        else:
            return rows, ""
    else:
        cause = "The rows to predict have no ids."
    same = _same_shapes(fitted, rows)
    ids = old.append(_fresh_ids(old, len(rows)))[np.where(same >= 0, same, len(old) + np.arange(len(rows)))]
    return rows.set_axis(ids) if keys.unit is None else rows.assign(**{str(keys.unit): ids}), cause


def _fresh_ids(old: pd.Index, count: int) -> pd.Index:
    if old.dtype.kind in "iuf":
        return pd.RangeIndex(int(old.max()) + 1, int(old.max()) + 1 + count)
    prefix = "new "
    while old.astype(str).str.casefold().str.startswith(prefix).any():
        prefix = f"new {prefix}"
    return pd.Index([f"{prefix}{each}" for each in range(1, count + 1)])


def _same_shapes(fitted: Fitted, rows: pd.DataFrame) -> Array:
    """The fitted row that each row is, or −1. Points may coincide, so they count only if every fitted one is there."""
    import shapely

    none, own = np.full(len(rows), -1), active_geometry(rows)
    if own is None or fitted.shapes is None:
        return none
    own = in_crs_of(own, fitted.shapes)
    keys = []
    for shapes in (fitted.shapes, own):
        binary = pd.Series(shapely.to_wkb(shapely.normalize(_whole(shapes.to_numpy()))))
        keys.append(pd.MultiIndex.from_arrays([binary, binary.groupby(binary, dropna=False).cumcount()]))
    same = keys[0].get_indexer(keys[1])
    if (same >= 0).sum() == len(fitted.shapes):
        return same
    return np.where(shapely.get_dimensions(own.to_numpy()) == 2, same, none)


def _whole(shapes: Array) -> Array:
    """Formats differ in whether they store a shape of one part as a collection."""
    import shapely

    return np.where(shapely.get_num_geometries(shapes) == 1, shapely.get_geometry(shapes, 0), shapes)
