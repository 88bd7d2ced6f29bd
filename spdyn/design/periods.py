"""Putting a panel's periods in time order, however they are spelt, and finding gaps between them."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._errors import PanelError, listing, plain
from ..linalg.sparse.types import Array

_PARTS_OF_YEAR = {"q": 4, "h": 2, "s": 2, "m": 12}
_YEAR_THEN_PART = re.compile(r"(?P<year>\d{4})\W*(?P<kind>[qhsm])(?P<part>\d\d?)")
_PART_THEN_YEAR = re.compile(r"(?P<kind>[qhsm])(?P<part>\d\d?)\W+(?P<year>\d{4})")
_WEEK = re.compile(r"(\d{4})\W*w(\d\d?)")
_SPLIT_YEAR = re.compile(r"\D*(\d{4})\s*[-/–]\s*(\d\d|\d{4})")
_COUNTER = re.compile(r"(\D*?)(\d+(?:\.\d+)?)(\D*)")
_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/. ]+(\d\d?)[-/. ]+(\d{4}|\d\d)(\s.*)?")


def time_order(periods: pd.Index, column: Hashable, *, even: bool) -> Array:
    """The order that sorts the distinct ``periods`` in time. With ``even``, a gap is an error."""
    clock = _clock(periods, column, even)
    order = np.argsort(clock, kind="stable")
    steps = np.diff(clock[order])
    if (steps == 0).any():
        at = int(np.argmax(steps == 0))
        raise PanelError(f"{column!r} spells one period in two ways: {listing(periods[order[at : at + 2]])}. Use one.")
    if even and len(steps) and (gaps := np.flatnonzero(steps > steps.min() * (1 + 1e-3))).size:
        ordered = periods[order]
        spans = [(plain(ordered[at]), plain(ordered[at + 1])) for at in gaps]
        raise PanelError(
            f"{column!r} has a gap between {listing(spans, 3)}, and a time lag must not reach across one. Add the "
            "missing periods, keep one unbroken run of them, or number them 1, 2, … if they do follow each other."
        )
    return order


def _clock(periods: pd.Index, column: Hashable, order_matters: bool = True) -> Array:
    """A number for each period, such that periods that follow each other are equally far apart."""
    if isinstance(periods, pd.CategoricalIndex):
        if periods.ordered:
            try:
                own = _clock(pd.Index(list(periods)), column)
            except PanelError:
                return periods.codes.astype(float)
            # Sorted text categories would put 't10' before 't2'.
            return own
        periods = pd.Index(list(periods))
    if isinstance(periods, pd.PeriodIndex):
        return periods.asi8.astype(float)
    if periods.dtype.kind == "m":
        return periods.total_seconds().to_numpy()
    if periods.dtype.kind == "M" or periods.inferred_type in ("date", "datetime"):
        return _date_clock(pd.DatetimeIndex(periods))
    texts = [str(each).strip().casefold() for each in periods.tolist()]
    numbers = pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if np.isfinite(numbers).all():
        return _number_clock(numbers)
    for reading in (_parts_of_years, _weeks, _split_years, _dates, _counters):
        if (clock := reading(texts, column)) is not None:
            return np.asarray(clock, dtype=float)
    if not order_matters:
        return np.unique(texts, return_inverse=True)[1]
    raise PanelError(
        f"Cannot tell the time order of {column!r}, which holds {listing(periods)}. Use numbers, dates, labels "
        "such as '2019Q1' or 't10', or an ordered categorical."
    )


def _number_clock(numbers: Array) -> Array:
    """The numbers themselves, unless they are packed dates such as 20191, 201912 or 20191231."""
    if (numbers % 1 != 0).any() or len(set(np.diff(np.sort(numbers)))) <= 1:
        return numbers
    for digits, parts in ((10, 4), (100, 12)):
        year, part = np.divmod(numbers, digits)
        if ((year > 1500) & (year < 2500) & (part >= 1) & (part <= parts)).all():
            quarters = parts == 12 and part.max() == 4 and part.min() == 1 and len(numbers) > 4
            return year * (4 if quarters else parts) + part
    dates = pd.to_datetime([f"{each:.0f}" for each in numbers], format="%Y%m%d", errors="coerce")
    return numbers if dates.hasnans or numbers.min() < 1e7 else _date_clock(dates)


def _date_clock(dates: pd.DatetimeIndex) -> Array:
    wall = dates.tz_localize(None)
    if (wall != wall.normalize()).any() and not wall.normalize().is_unique:
        return (dates - dates.min()).total_seconds().to_numpy()
    days = (wall.normalize() - wall.normalize().min()).days.to_numpy(dtype=float)
    months = (wall.year * 12 + wall.month).to_numpy(dtype=float)
    steps = np.diff(np.sort(days))
    if len(set(steps)) > 1 and len(set(months)) == len(months):
        return months
    if len(steps) and steps.min() == 1 and wall.day_of_week.max() < 5:
        calendar = wall.to_numpy().astype("datetime64[D]")
        return np.busday_count(calendar.min(), calendar).astype(float)
    return days


def _all_match(pattern: re.Pattern[str], texts: list[str]) -> list[re.Match[str]]:
    found = [match for text in texts if (match := pattern.fullmatch(text))]
    return found if len(found) == len(texts) else []


def _parts_of_years(texts: list[str], column: Hashable) -> list[int] | None:
    found = _all_match(_YEAR_THEN_PART, texts) or _all_match(_PART_THEN_YEAR, texts)
    if len({each["kind"] for each in found}) != 1:
        return None
    parts = max(_PARTS_OF_YEAR[found[0]["kind"]], *(int(each["part"]) for each in found))
    return [int(each["year"]) * parts + int(each["part"]) for each in found]


def _weeks(texts: list[str], column: Hashable) -> list[int] | None:
    try:
        return [
            pd.Timestamp.fromisocalendar(int(a[1]), int(a[2]), 1).toordinal() for a in _all_match(_WEEK, texts)
        ] or None
    except ValueError:
        return None


def _split_years(texts: list[str], column: Hashable) -> list[int] | None:
    """Seasons and spans such as 2019/20 or 1990-1994; unlike year-months, each ends a fixed time after it starts."""
    found = _all_match(_SPLIT_YEAR, texts)
    lengths = {(int(each[2]) - int(each[1])) % 100 for each in found}
    return [int(each[1]) for each in found] if len(lengths) == 1 else None


def _dates(texts: list[str], column: Hashable) -> Array | None:
    if not all(re.search(r"\d\W+\d+\W+\d|\d{4}\W+\d|\d\W+\d{4}|[a-z]{3}.*\d|\d.*[a-z]{3}", text) for text in texts):
        return None
    if found := _all_match(_DAY_AND_MONTH, texts):
        first, second = ([int(each[group]) for each in found] for group in (1, 2))
        if max(first) <= 12 and max(second) <= 12 and first != second and len(set(zip(first, second, strict=True))) > 1:
            raise PanelError(
                f"In {column!r}, {listing(texts, 3)} could be day/month or month/day. Write them as 2019-12-31, or "
                "convert them with pandas.to_datetime(..., dayfirst=...)."
            )
        if max(first) > 12 and max(second) > 12:
            raise PanelError(f"{column!r} mixes day/month with month/day dates. Write them all as 2019-12-31.")
    day_first = bool(found) and max(int(each[1]) for each in found) > 12
    # 'Jan-19' is a month of 2019, as spreadsheets write it, and not the 19th.
    short = pd.to_datetime([re.sub(r"\W+", "-", text) for text in texts], format="%b-%y", errors="coerce")
    try:
        dates = pd.to_datetime(texts, format="mixed", dayfirst=day_first) if short.hasnans else short
    except (ValueError, OverflowError):
        return None
    return None if dates.hasnans else _date_clock(dates)


def _counters(texts: list[str], column: Hashable) -> Array | None:
    found = _all_match(_COUNTER, texts)
    if len({(each[1], each[3]) for each in found}) != 1:
        return None
    return _number_clock(np.array([float(each[2]) for each in found]))
