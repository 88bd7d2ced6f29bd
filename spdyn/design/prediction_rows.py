"""The rows of a prediction: their ids, how they join the fitted rows, and the fitted formula's values on them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import DataWarning, GeometryError, IdError, MissingValueError, Remarks, counted, listing, warn
from .._ids import as_ids, column_or_level, counts_from, locate
from .._messages import PythonOnly, Setting
from ..io.shapes import active_geometry, are_empty
from ..linalg.families import Family
from ..linalg.sparse.types import Array
from ..weights import Weights
from .design import Design, check_frame
from .formulas.sides import Holes, Side, raw_holes
from .gaps import evaluate_known, unknown_cells
from .layout import Layout, RowKeys, lay_out, units_of
from .named_columns import case_weight_holes, case_weights_of, label_holes
from .new_data import check_same_places

if TYPE_CHECKING:
    import geopandas as gpd


# A projection and its inverse disagree by up to a few millimetres, and two choices of datum by a few metres.
_LEAST_ERROR_METRES = 0.005
_MOST_ERROR_METRES = 5.0
# A larger part of a typical shape's diagonal could be a real gap.
_MOST_ERROR_SHARE = 0.01
# How far the error of one vertex may exceed the median.
_ERROR_SPREAD = 10
_EARTH_METRES = 6.371e6
# Polygons whose boxes, centres and widths agree to this share of their width are one unit.
_TWIN_SHARE = 0.005


class MovedIds(IdError):
    """New rows use the ids of fitted units for other places."""


def _positions(labels: pd.Index, among: pd.Index) -> Array:
    codes, distinct = pd.factorize(labels)
    if (codes < 0).any():
        return locate(labels, among)
    return locate(as_ids(distinct, "The data"), among)[codes]


@dataclass(frozen=True)
class Fitted:
    """What a prediction needs to know of the fit.

    Attributes
    ----------
    shapes
        One for each row of the fitted data.
    linked
        Whether neighbours enter the model at all.
    decay, family
        γ and the family, where the weights come from one.
    by_period
        The weights of each fitted period, where they change.
    """

    design: Design
    shapes: gpd.GeoSeries | None
    linked: bool
    decay: float | None = None
    family: Family | None = None
    by_period: list[Weights] | None = None


def in_crs_of(shapes: gpd.GeoSeries, fitted: gpd.GeoSeries | None) -> gpd.GeoSeries:
    if fitted is None or shapes.crs == fitted.crs:
        return shapes
    if shapes.crs is None or fitted.crs is None:
        lacking, other = ("new rows", fitted.crs) if shapes.crs is None else ("fitted data", shapes.crs)
        raise GeometryError(
            f"The {lacking} have no coordinate system, and the others are in {other.name}. Say which they are in with ",
            PythonOnly("set_crs, or with "),
            Setting("crs"),
            PythonOnly(" (--crs)"),
            " when reading them.",
        )
    return _snapped(shapes.to_crs(fitted.crs), fitted)


def _snapped(shapes: gpd.GeoSeries, fitted: gpd.GeoSeries) -> gpd.GeoSeries:
    """Put vertices back on the fitted ones that they miss only through the change of coordinates.

    The usual distance between such pairs measures the error, so that true gaps which are much wider stay open.
    """
    import geopandas as gpd
    import shapely
    from scipy.spatial import KDTree

    old = shapely.get_coordinates(fitted.to_numpy())
    old = old[np.isfinite(old).all(axis=1)]
    moved = shapely.force_2d(shapes.to_numpy())
    new = shapely.get_coordinates(moved)
    if not (len(old) and len(new) and np.isfinite(new).all()):
        return shapes
    boxes = fitted.bounds.to_numpy()
    size = np.nanmedian(np.hypot(*(boxes[:, 2:] - boxes[:, :2]).T))
    are_points = size == 0
    if are_points:
        size = np.hypot(*np.ptp(old, axis=0)) / np.sqrt(len(old))
    unit_metres = fitted.crs.axis_info[0].unit_conversion_factor
    if fitted.crs.is_geographic:
        unit_metres *= _EARTH_METRES  # The factor was to radians.
    reach = min(_MOST_ERROR_SHARE * size, _MOST_ERROR_METRES / unit_metres)
    distances, nearest = KDTree(old, balanced_tree=False).query(new, distance_upper_bound=reach)
    near = np.isfinite(distances)
    if not near.any():
        return shapes
    near &= distances <= max(_ERROR_SPREAD * np.median(distances[near]), _LEAST_ERROR_METRES / unit_metres)
    # A new point may truly lie beside a fitted one, unless the whole map has come again.
    if are_points and len(np.unique(old[nearest[near]], axis=0)) < len(np.unique(old, axis=0)):
        return shapes
    new[near] = old[nearest[near]]
    return gpd.GeoSeries(shapely.set_coordinates(moved, new), shapes.index, crs=shapes.crs)


def _warn_of_strays(shapes: gpd.GeoSeries, fitted: gpd.GeoSeries) -> None:
    box = fitted.total_bounds
    reach = np.linalg.norm(box[2:] - box[:2])
    bounds = shapes.bounds.to_numpy()
    near = ((bounds[:, 2:] >= box[:2] - reach) & (bounds[:, :2] <= box[2:] + reach)).all(axis=1)
    if not near.all():
        warn(
            f"Found {counted(int((~near).sum()), 'new unit')} far outside the fitted area: "
            f"{listing(shapes.index[~near], 3)}. Check their coordinates and coordinate system.",
            DataWarning,
        )


class Joined:
    """``data`` first, and then the fitted rows of every other unit and period.

    Attributes
    ----------
    frame
        Those rows, with the fit's spelling of each id and without geometry.
    new
        The units that the fit's weights lack, but for those that it left out and that still have no shape.
    """

    def __init__(self, design: Design, shapes: gpd.GeoSeries | None, data: pd.DataFrame, linked: bool) -> None:
        """``shapes`` has one for each fitted row. ``linked`` says whether it matters which unit a row is."""
        keys = design.request.keys
        self.keys = replace(keys, by_position=False)
        self._shapes = shapes
        self._data = data
        self._ids, codes, self._old_codes = self._numbered_units(design, linked)
        if keys.time is None:
            others = np.flatnonzero(~np.isin(self._old_codes, codes))
            self.frame = stacked_rows(data, design.data.iloc[others])
        else:
            others, periods = self._other_cells(design, codes)
            self.frame = stacked_rows(data, design.data.iloc[others])
            self.frame[keys.time] = periods
        self._codes = np.concatenate([codes, self._old_codes[others]])
        if keys.unit is None:
            self.frame.index = self._ids[self._codes]
        else:
            self.frame[keys.unit] = self._ids[self._codes]
        outside = locate(self._ids, design.layout.ids) < 0
        self._unplaced = outside & self._lacking_shapes() if linked else np.zeros_like(outside)
        self.new = self._ids[outside & ~self._unplaced]

    def _numbered_units(self, design: Design, linked: bool) -> tuple[pd.Index, Array, Array]:
        """All ids, the fit's first; and the position among them of each row of the data, and of each fitted row."""
        keys = design.request.keys
        old_codes, old = pd.factorize(units_of(design.data, keys))
        if not keys.by_position:
            without_rows = design.layout.ids[locate(design.layout.ids, old) < 0]
            old = old.append(without_rows)
        labels = units_of(self._data, keys)
        as_ids(labels if keys.time is None else labels.unique(), "The data", "Give each unit an id of its own.")
        codes = _positions(labels, old)
        if linked and self._data is not design.data:
            self._check_known(keys, old, old_codes, codes)
        fresh_codes, fresh = pd.factorize(labels[codes < 0])
        codes[codes < 0] = len(old) + fresh_codes
        ids = old.append(fresh) if len(fresh) else old
        return ids.rename(design.layout.ids.name), codes, old_codes

    def _other_cells(self, design: Design, codes: Array) -> tuple[Array, pd.Index]:
        """The fitted rows whose cells the data lack, and the period of each joined row as the fit spells it."""
        old_times = column_or_level(design.data, self.keys.time, "time")
        times = column_or_level(self._data, self.keys.time, "time")
        old_periods, known = pd.factorize(old_times)
        periods = _positions(times, known)
        cells = codes + len(self._ids) * periods
        old_cells = self._old_codes + len(self._ids) * old_periods
        others = np.flatnonzero(~np.isin(old_cells, cells))

        is_new = periods < 0
        spellings = known[periods[~is_new]].append([times[is_new], old_times])
        place_of_row = np.argsort(np.argsort(is_new, kind="stable"))
        return others, spellings[np.concatenate([place_of_row, len(times) + others])]

    def _lacking_shapes(self) -> Array:
        lacking = np.zeros(len(self._ids), dtype=bool)
        if self._shapes is not None:
            lacking[self._old_codes] = are_empty(self._shapes)
        own = active_geometry(self._data)
        if own is not None:
            lacking[self._codes[: len(own)][~are_empty(own)]] = False
        return lacking

    def _check_known(self, keys: RowKeys, old: pd.Index, old_codes: Array, codes: Array) -> None:
        """Rows with the id of a fitted unit must be that unit."""
        units, rows = np.unique(codes, return_index=True)
        rows = rows[units >= 0]
        units = units[units >= 0]
        fix = f"Give new units ids that the fit does not have{'' if keys.unit is None else f' in {keys.unit!r}'}."
        if len(units) and self._shapes is not None and active_geometry(self._data) is not None:
            fitted = np.full(len(old), -1)
            fitted[old_codes] = np.arange(len(old_codes))
            has_fitted_row = fitted[units] >= 0
            rows = rows[has_fitted_row]
            units = units[has_fitted_row]
            before = Layout(old, fitted[units, None], old[units], None)
            now = replace(before, rows=rows[:, None])
            try:
                if len(units):
                    check_same_places(self._shapes, before, self._data, now)
            except IdError:
                raise MovedIds(
                    f"The data share {counted(len(units), 'id')} with the fit, such as {listing(old[units], 3)}, but "
                    f"have them in other places. {fix}"
                ) from None
        elif keys.unit is None and 0 < len(units) < len(old) and counts_from(self._data.index) == 0:
            raise IdError(
                f"The data number their {counted(len(self._data), 'row')} from 0, as the fit does its {len(old):,}, so "
                f"they could be the first fitted units or new ones. Pass all rows, old and new. {fix}"
            )

    def shapes(self) -> gpd.GeoSeries | None:
        """That of every unit by id, if each has one. A fitted unit keeps its own."""
        import geopandas as gpd

        found = np.full(len(self._ids), None, dtype=object)
        own = active_geometry(self._data)
        if own is not None:
            found[self._codes[: len(own)]] = in_crs_of(own, self._shapes).to_numpy()
        if self._shapes is not None:
            present = ~are_empty(self._shapes)
            found[self._old_codes[present]] = self._shapes.to_numpy()[present]
        found = found[~self._unplaced]
        source = own if self._shapes is None else self._shapes
        if source is None or pd.isna(found).any():
            return None
        shapes = gpd.GeoSeries(found, self._ids[~self._unplaced], crs=source.crs)
        if self._shapes is not None and own is not None:
            _warn_of_strays(shapes, self._shapes)
        return shapes

    def layout(self, ids: pd.Index) -> Layout:
        ignored = self._ids[self._unplaced] if self._unplaced.any() else None
        return lay_out(self.frame, ids, replace(self.keys, absent_allowed=True), Remarks(), ignored)


def _without_geometry(data: pd.DataFrame) -> pd.DataFrame:
    kept: Any = [dtype.name != "geometry" for dtype in data.dtypes]
    return pd.DataFrame(data).loc[:, kept & ~data.columns.duplicated()]


def stacked_rows(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """With the columns of both, without geometry, and numbered from 0."""
    parts = [_without_geometry(first), _without_geometry(second)]
    # An empty column would turn the other part's numbers into objects.
    filled = [part.dropna(axis=1, how="all") for part in parts if len(part)]
    columns = parts[0].columns.union(parts[1].columns, sort=False)
    return pd.concat(filled, ignore_index=True).reindex(columns=columns)


# A file of rows to predict, whose ids may be absent or may clash with the fit's.


def without_known_outcome(design: Design, rows: pd.DataFrame) -> pd.DataFrame:
    """If every row has an outcome, the only rows to predict are all of them."""
    check_frame(rows)
    left, right, *_ = design.learned
    outcome_columns = left.columns(design.data)
    own = [name for name in outcome_columns if name not in right.columns(design.data)]
    lacks_column = any(name not in rows.columns for name in outcome_columns)
    if lacks_column or raw_holes(left, rows, np.arange(len(rows))):
        return rows
    warn(f"Every row to predict already has {design.outcome_name}. Those values were not used.", DataWarning)
    return rows.assign(**{own[0]: np.nan}) if own else rows


def with_unit_ids(fitted: Fitted, rows: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """``rows`` with ids that tell them from the fitted units, and why ids had to be made up, if they were."""
    design = fitted.design
    keys = design.request.keys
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
    positions = np.where(same >= 0, same, len(old) + np.arange(len(rows)))
    ids = old.append(_fresh_ids(old, len(rows)))[positions]
    if keys.unit is None:
        return rows.set_axis(ids), cause
    return rows.assign(**{str(keys.unit): ids}), cause


def _fresh_ids(old: pd.Index, count: int) -> pd.Index:
    if old.dtype.kind in "iuf":
        return pd.RangeIndex(int(old.max()) + 1, int(old.max()) + 1 + count)
    prefix = "new "
    while old.astype(str).str.casefold().str.startswith(prefix).any():
        prefix = f"new {prefix}"
    return pd.Index([f"{prefix}{number}" for number in range(1, count + 1)])


def _same_shapes(fitted: Fitted, rows: pd.DataFrame) -> Array:
    """The fitted row that each row is, or −1. Points may coincide, so they count only if every fitted one is there."""
    import shapely

    none = np.full(len(rows), -1)
    own = active_geometry(rows)
    if own is None or fitted.shapes is None:
        return none
    own = in_crs_of(own, fitted.shapes)
    same = _exact_keys(fitted.shapes).get_indexer(_exact_keys(own))
    if (same >= 0).sum() == len(fitted.shapes):
        return same
    polygons = shapely.get_dimensions(own.to_numpy()) == 2
    same = np.where(polygons, same, none)
    old = np.setdiff1d(np.arange(len(fitted.shapes)), same)
    new = np.flatnonzero(polygons & (same < 0))
    twins = _near_twins(fitted.shapes.to_numpy()[old], own.to_numpy()[new])
    same[new[twins >= 0]] = old[twins[twins >= 0]]
    return same


def _exact_keys(shapes: gpd.GeoSeries) -> pd.MultiIndex:
    """The bytes of each shape in a normal form, and how many equal ones come before it."""
    import shapely

    binary = pd.Series(shapely.to_wkb(shapely.normalize(_whole(shapes.to_numpy()))))
    return pd.MultiIndex.from_arrays([binary, binary.groupby(binary, dropna=False).cumcount()])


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


# The fitted formula on cells of which some lack values.


@dataclass(frozen=True)
class CellValues:
    """n × T arrays, which hold zero where a value is unknown.

    Attributes
    ----------
    no_regressors
        Also marks the cells without a case weight or an absorbed level.
    holes
        What those cells lack.
    scale
        The roots of the case weights.
    """

    outcome: Array
    no_outcome: Array
    regressors: dict[str, Array]
    no_regressors: Array
    holes: list[Holes]
    scale: Array


def _where_known(side: Side, data: pd.DataFrame, rows: Array) -> tuple[dict[str, Array], list[Holes]]:
    """A learned side's columns, with zero where they have no value, and their holes."""
    holes = raw_holes(side, data, rows)
    known = ~unknown_cells(rows, holes)
    if not known.any():
        return {}, holes
    columns, _, computed = evaluate_known(side, data, rows, known)
    spread = {name: np.zeros(rows.shape) for name in columns}
    for name, column in columns.items():
        spread[name][known] = np.where(np.isfinite(column), column, 0.0)
    return spread, holes + computed


def cell_values(design: Design, data: pd.DataFrame, layout: Layout, absorbed: list[Hashable]) -> CellValues:
    """With the fitted levels and centres. Data without the outcome's columns have no known outcome."""
    left, right, *_ = design.learned
    rows = layout.rows
    weight_column = design.request.case_weights
    data = data.assign(**{name: np.nan for name in left.columns(design.data) if name not in data.columns})
    needed = [*right.columns(design.data), *absorbed]
    if weight_column is not None:
        needed.append(weight_column)
    lacking = [name for name in dict.fromkeys(needed) if name not in data.columns]
    if lacking:
        raise MissingValueError(f"The data have no column {listing(lacking)}, which the fit uses. Add it.")

    outcome, outcome_holes = _where_known(left, data, rows)
    computed = [hole for hole in outcome_holes if hole.computed]
    if computed and design.request.missing == "raise":
        raise MissingValueError(f"{computed[0].describe(layout)} Make the outcome missing there to have it predicted.")
    regressors, holes = _where_known(right, data, rows)
    holes += case_weight_holes(data, weight_column, rows)
    holes += label_holes(data, absorbed, rows)
    no_regressors = unknown_cells(rows, holes)

    scale = np.ones(rows.shape)
    if weight_column is not None and not no_regressors.all():
        case_weights = case_weights_of(data, weight_column, layout, no_regressors)
        assert case_weights is not None
        scale *= np.sqrt(case_weights)
    return CellValues(
        outcome=next(iter(outcome.values()), np.zeros(rows.shape)),
        no_outcome=unknown_cells(rows, outcome_holes),
        regressors={name: regressors.get(name, np.zeros(rows.shape)) for name in design.formula_regressors},
        no_regressors=no_regressors,
        holes=holes,
        scale=scale,
    )
