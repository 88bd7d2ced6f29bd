"""Putting a panel's periods in time order, and finding gaps between them."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._errors import PanelError, listing, plain
from ..linalg.sparse.types import Array
from .period_labels import TimeReading, date_reading, label_readings

_STEP_TOLERANCE = 1e-3
"""Fractions of a year are rounded, most of all in single precision."""
_LONGEST_CYCLE = 366
"""Months, weeks and days of a year are numbered up to this."""
_FIX = "Write them as 2019-07, 2019Q3 or 2019-07-31, number them, or make the column an ordered categorical."


@dataclass(frozen=True)
class _Timeline:
    """``clock`` is only a best guess if there is a ``doubt``, which says why."""

    clock: Array
    doubt: str | None = None


def time_order(periods: pd.Index, column: Hashable, *, even: bool) -> Array:
    """The order that sorts the distinct ``periods`` in time. With ``even``, a gap or a doubtful order is an error."""
    timeline = _timeline(periods, column)
    if even and timeline.doubt is not None:
        raise PanelError(timeline.doubt)
    order = np.argsort(timeline.clock, kind="stable")
    steps = np.diff(timeline.clock[order])
    if (steps == 0).any():
        at = int(np.argmax(steps == 0))
        raise PanelError(f"{column!r} spells one period in two ways: {listing(periods[order[at : at + 2]])}. Use one.")
    if not even or not len(steps):
        return order
    gaps = np.flatnonzero(steps > steps.min() * (1 + _STEP_TOLERANCE))
    if len(gaps):
        ordered = periods[order]
        spans = [(plain(ordered[at]), plain(ordered[at + 1])) for at in gaps]
        raise PanelError(
            f"{column!r} has a gap between {listing(spans, 3)}, and a time lag must not reach across one. Add the "
            "missing periods, keep one unbroken run of them, or number them 1, 2, … if they do follow each other."
        )
    return order


def doubt_of_order(periods: pd.Index) -> str | None:
    """Why a layout's ``periods`` may not be in time order, and the fix; None if they are."""
    try:
        timeline = _timeline(periods, periods.name)
    except PanelError as error:
        return str(error)
    if timeline.doubt is None and (np.diff(timeline.clock) <= 0).any():
        return f"The periods of {periods.name!r} are not in time order: {listing(periods)}. Build the model again."
    return timeline.doubt


def _timeline(periods: pd.Index, column: Hashable) -> _Timeline:
    if isinstance(periods, pd.CategoricalIndex):
        return _of_ordered(periods, column) if periods.ordered else _timeline(pd.Index(list(periods)), column)
    if isinstance(periods, pd.PeriodIndex):
        return _Timeline(periods.asi8.astype(float))
    if periods.dtype.kind == "m":
        return _Timeline(periods.total_seconds().to_numpy())
    if periods.dtype.kind == "M" or periods.inferred_type in ("date", "datetime"):
        # Dates in several time zones are not one index, and are read as text.
        with suppress(ValueError, TypeError):
            return _Timeline(date_reading(pd.DatetimeIndex(periods)).clock)
    # A float32 prints as it was typed, but not once it is a Python float.
    labels = [str(label) for label in (periods.to_numpy() if periods.dtype == np.float32 else periods.tolist())]
    readings = _likely(label_readings(labels, column))
    if not readings:
        doubt = f"Cannot tell the time order of {column!r}, which holds {listing(periods)}. {_FIX}"
        return _Timeline(np.unique([label.strip().casefold() for label in labels], return_inverse=True)[1], doubt)
    first = readings[0]
    for other in readings[1:]:
        if not np.array_equal(first.order, other.order):
            doubt = (
                f"The time order of {column!r} could be {listing(periods[first.order], 4)}, or "
                f"{listing(periods[other.order], 4)}. {_FIX}"
            )
            return _Timeline(first.clock, doubt)
    return _Timeline(first.clock)


def _likely(readings: list[TimeReading]) -> list[TimeReading]:
    """Those that space the periods evenly; or else those that leave few gaps; or else all."""
    readings = [reading for reading in readings if reading.is_distinct] or readings[:1]
    usual = [reading for reading in readings if not reading.far_fetched]
    regular = [reading for reading in usual if reading.is_regular]
    if regular:
        return regular
    if any(reading.is_dense for reading in usual):
        readings = [reading for reading in readings if reading.is_dense]
    return sorted(readings, key=lambda reading: reading.far_fetched)


def _of_ordered(periods: pd.CategoricalIndex, column: Hashable) -> _Timeline:
    """Readable labels go before the order of the categories, which by default would put 't10' before 't2'."""
    as_ordered = _Timeline(periods.codes.astype(float))
    try:
        own = _timeline(pd.Index(list(periods)), column)
    except PanelError:
        return as_ordered
    # Months 7 to 12 and then 1 to 6 were put so on purpose.
    in_order = own.clock[np.argsort(periods.codes)]
    restarts_once = (np.diff(in_order) < 0).sum() == 1 and in_order[-1] < in_order[0]
    crosses_new_year = restarts_once and in_order.max() <= _LONGEST_CYCLE
    return as_ordered if own.doubt is not None or crosses_new_year else own
