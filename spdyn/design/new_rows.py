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

# Polygons whose boxes, centres and widths agree to this share of their width are one unit.
_TWIN_SHARE = 0.005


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
    polygons = shapely.get_dimensions(own.to_numpy()) == 2
    same = np.where(polygons, same, none)
    old = np.setdiff1d(np.arange(len(fitted.shapes)), same)
    new = np.flatnonzero(polygons & (same < 0))
    twins = _near_twins(fitted.shapes.to_numpy()[old], own.to_numpy()[new])
    same[new[twins >= 0]] = old[twins[twins >= 0]]
    return same


def _near_twins(old: Array, new: Array) -> Array:
    """The old polygon that each new one repeats but for rounding, heights or further vertices on its edges, or −1."""
    import shapely
    from scipy.spatial import KDTree

    def marks(shapes: Array) -> tuple[Array, Array]:
        rows = np.flatnonzero(shapely.area(shapes) > 0)
        centres = shapely.get_coordinates(shapely.centroid(shapes[rows]))
        found = np.column_stack([shapely.bounds(shapes[rows]), centres, np.sqrt(shapely.area(shapes[rows]))])
        finite = np.isfinite(found).all(axis=1)
        return rows[finite], found[finite]

    twins = np.full(len(new), -1)
    old_rows, old_marks = marks(old)
    new_rows, new_marks = marks(new)
    if len(old_rows) and len(new_rows):
        distances, nearest = KDTree(old_marks).query(new_marks, p=np.inf)
        close = np.flatnonzero(distances <= _TWIN_SHARE * new_marks[:, -1])
        first = close[np.unique(nearest[close], return_index=True)[1]]
        twins[new_rows[first]] = old_rows[nearest[first]]
    return twins


def _whole(shapes: Array) -> Array:
    """Formats differ in whether they store a shape of one part as a collection."""
    import shapely

    return np.where(shapely.get_num_geometries(shapes) == 1, shapely.get_geometry(shapes, 0), shapes)
