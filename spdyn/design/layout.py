"""Which row of the caller's data belongs to which unit of the weights, and to which period."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._errors import IdError, PanelError, Remarks, counted, listing
from .._ids import as_ids, column_or_level, locate, match
from .._messages import Keyword, Message, Setting, Verbatim
from ..linalg.sparse.types import Array
from .periods import time_order

_MOST_EMPTY_CELLS = 50_000_000
"""They take 400 MB in each array. More surely means that unit= or time= names the wrong column."""


@dataclass(frozen=True)
class RowKeys:
    """How rows are identified. With ``by_position`` the weights have no ids of their own."""

    unit: Hashable | None = None
    time: Hashable | None = None
    by_position: bool = False
    consecutive: bool = False
    absent_allowed: bool = False
    """Whether the weights may have units with no row at all."""


@dataclass(frozen=True)
class Layout:
    """``rows[i, t]`` is the position in the data of unit ``ids[i]`` in period t, or −1."""

    index: pd.Index
    rows: Array
    ids: pd.Index
    periods: pd.Index | None

    @property
    def unit_rows(self) -> Array:
        """For each unit, its row in the last period in which it has one, or −1."""
        from_the_end = np.argmax(self.rows[:, ::-1] >= 0, axis=1)
        latest = self.rows.shape[1] - 1 - from_the_end
        return self.rows[np.arange(len(self.rows)), latest]

    def keep(self, units: Array) -> Layout:
        return replace(self, rows=self.rows[units], ids=self.ids[units])

    def until(self, stop: int) -> Layout:
        return replace(self, rows=self.rows[:, :stop], periods=None if self.periods is None else self.periods[:stop])

    def spread(self, values: Array, name: str) -> pd.Series:
        """An n × T array for the last T periods, on the caller's index; NaN in every other row."""
        # The spare last place takes the cells that have no row.
        flat = np.full(len(self.index) + 1, np.nan)
        flat[self.rows[:, self.rows.shape[1] - values.shape[1] :]] = values
        return pd.Series(flat[:-1], self.index, name=name, copy=False)

    def cells(self, marked: Array) -> str:
        """The first few (unit, period) pairs, or units of a cross-section, where ``marked`` is true."""
        units, columns = np.nonzero(marked)
        if self.periods is None:
            return listing(self.ids[units])
        periods = self.periods[len(self.periods) - marked.shape[1] :]
        return listing(pd.MultiIndex.from_arrays([self.ids[units], periods[columns]]))


def unit_labels(data: pd.DataFrame, keys: RowKeys) -> pd.Index:
    """The column or the index that holds the unit of each row, as it stands."""
    return data.index if keys.unit is None else column_or_level(data, keys.unit, "unit")


def units_of(data: pd.DataFrame, keys: RowKeys) -> pd.Index:
    """The unit of each row, with the levels of a MultiIndex as tuples."""
    return unit_labels(data, keys).to_flat_index()


def lay_out(
    data: pd.DataFrame,
    ids: pd.Index,
    keys: RowKeys,
    remarks: Remarks,
    ignored: pd.Index | None = None,
    fitted_periods: pd.Index | None = None,
) -> Layout:
    """Line the rows of ``data`` up with the weights' ``ids``, leaving out those of the ``ignored`` units.

    ``fitted_periods`` help to read the few periods of new data.
    """
    unit_codes, units = _units(data, ids, keys)
    period_codes, periods = _periods(data, keys, fitted_periods)
    if keys.by_position:
        _check_positions(units, ids, unit_codes, None if periods is None else period_codes)
        positions = np.arange(len(units))
        ids = units.rename(keys.unit)
    else:
        positions = _positions_by_id(data, units, ids, keys, remarks, ignored)
    width = 1 if periods is None else len(periods)
    if len(ids) * width > len(data) + _MOST_EMPTY_CELLS:
        raise PanelError(
            f"{len(data):,} rows are far too few for {len(ids):,} units in {width:,} periods. Check that ",
            Keyword("unit", keys.unit),
            " and ",
            Keyword("time", keys.time),
            " name the right columns.",
        )
    used = np.flatnonzero(positions[unit_codes] >= 0)
    cell = positions[unit_codes[used]] * width + period_codes[used]
    rows = np.full(len(ids) * width, -1)
    rows[cell] = used
    layout = Layout(data.index, rows.reshape(-1, width), ids, periods)
    if (rows >= 0).sum() < len(used):
        repeated = (np.bincount(cell, minlength=len(rows)) > 1).reshape(-1, width)
        raise PanelError(
            f"More than one row for the ({keys.unit}, {keys.time}) pairs {layout.cells(repeated)}. "
            "Remove or aggregate the repeats."
        )
    return layout


def _units(data: pd.DataFrame, ids: pd.Index, keys: RowKeys) -> tuple[Array, pd.Index]:
    """The position of each row's unit among the distinct units, and those."""
    labels = unit_labels(data, keys)
    if keys.time is not None:
        codes, units = pd.factorize(labels)
        return codes, as_ids(units, "The data")
    codes = np.arange(len(data))
    if keys.by_position and keys.unit is None:
        return codes, pd.RangeIndex(len(data))
    if type(labels) is type(ids) and labels.dtype == ids.dtype and labels.equals(ids):
        # The weights' ids are known to be distinct.
        return codes, labels
    hint = Message("Name the id column with ", Setting("unit"), "; a panel needs a panel model.")
    return codes, as_ids(labels, "The data", hint)


def _periods(data: pd.DataFrame, keys: RowKeys, fitted: pd.Index | None) -> tuple[Array, pd.Index | None]:
    """The position of each row's period among the periods in time order, and those. A cross-section has none."""
    if keys.time is None:
        return np.zeros(len(data), dtype=int), None
    codes, periods = pd.factorize(column_or_level(data, keys.time, "time"))
    try:
        order = time_order(periods, keys.time, even=keys.consecutive)
    except PanelError:
        if fitted is None:
            raise
        # Alone, 01/07/2019 and 01/08/2019 could be days of January.
        joined = periods.append(fitted[~fitted.isin(periods)])
        order = time_order(joined, keys.time, even=keys.consecutive)
        places = np.flatnonzero(order < len(periods))
        if keys.consecutive and np.ptp(places) >= len(periods):
            raise
        order = order[places]
    return np.argsort(order)[codes], periods[order].rename(keys.time)


def _positions_by_id(
    data: pd.DataFrame, units: pd.Index, ids: pd.Index, keys: RowKeys, remarks: Remarks, ignored: pd.Index | None
) -> Array:
    """The position of each of the ``units`` among the weights' ``ids``, and −1 for the ``ignored``."""
    wanted = np.ones(len(units), dtype=bool) if ignored is None else locate(units, ignored) < 0
    positions = np.full(len(units), -1)
    positions[wanted] = match(
        units[wanted], ids, ("the data", "the weights"), _id_hint(data, ids, keys), remarks, keys.absent_allowed
    )
    _check_not_ambiguous(data, ids, keys)
    return positions


def _id_hint(data: pd.DataFrame, ids: pd.Index, keys: RowKeys) -> str:
    if keys.unit is not None:
        return Message(
            "Build the weights on the same ids as the data, for instance with ", Setting("ids", keys.unit), "."
        )
    is_column = ids.name is not None and ids.name in data.columns
    unit = Setting("unit", ids.name) if is_column else Setting("unit", spelt="unit=...")
    return Message("Rows are matched by the index of the data; if the ids are in a column, name it with ", unit, ".")


def _check_not_ambiguous(data: pd.DataFrame, ids: pd.Index, keys: RowKeys) -> None:
    ids_are_a_column = ids.name is not None and ids.name in data.columns and ids.name not in data.index.names
    if keys.unit is None and ids_are_a_column:
        column = pd.Index(data[ids.name])
        if not (column.is_unique and np.array_equal(locate(column, ids), locate(data.index, ids))):
            raise IdError(
                f"The weights' ids came from {ids.name!r}, but that column and the index of the data put the units in "
                "different rows. Pass ",
                Setting("unit", ids.name),
                ".",
            )


def in_one_order(unit_codes: Array, period_codes: Array) -> bool:
    """Whether the units come in the same order in every period, so that they have row numbers at all."""
    order = np.argsort(period_codes, kind="stable")
    backwards = np.diff(unit_codes[order]) < 0
    same_period = np.diff(period_codes[order]) == 0
    return not (backwards & same_period).any()


def _check_positions(units: pd.Index, ids: pd.Index, unit_codes: Array, period_codes: Array | None) -> None:
    """A bare matrix follows the order of the units, which must then be the same in every period."""
    if len(units) != len(ids):
        raise IdError(f"The weights matrix has {len(ids):,} rows, but the data have {counted(len(units), 'unit')}.")
    if period_codes is not None and not in_one_order(unit_codes, period_codes):
        raise IdError(
            "A bare matrix is matched by position, but the units come in different orders in different periods. Give "
            "the matrix ids: ",
            Verbatim("spdyn.weights.from_sparse(matrix, ids=...)"),
            ".",
        )
