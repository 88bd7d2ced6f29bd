"""The ways to read the labels of periods as times: numbers, parts of years, months by name, dates and counters."""

from __future__ import annotations

import calendar
import datetime as dt
import re
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._errors import PanelError, ignoring_warnings, listing
from .._messages import PythonOnly
from ..linalg.sparse.types import Array

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:end]: at for at, name in enumerate(_MONTH_NAMES.split(), 1) for end in (3, None)} | {"sept": 9}
_MONTH = "|".join(sorted(_MONTHS, key=len, reverse=True))
_WEEKS = 52
_PARTS_OF_YEAR = dict.fromkeys(("q", "qtr", "quarter", "t"), 4) | dict.fromkeys(("h", "s"), 2)
_PARTS_OF_YEAR |= dict.fromkeys(("m", "month"), 12) | dict.fromkeys(("w", "wk", "week", "kw"), _WEEKS)

_YEAR = r"(?:fy ?)?(?P<year>\d{4}|\d\d)"
_PART = r"(?P<part>\d\d?)"
_KIND = rf"(?P<kind>{'|'.join(_PARTS_OF_YEAR)})\.? ?"
_NAMED_PARTS = (
    rf"{_YEAR}\W*{_KIND}{_PART}",
    rf"{_KIND}{_PART}\W+{_YEAR}",
    r"(?P<kind>[qh])(?P<part>\d)(?P<year>\d{4})",
    rf"{_PART}(?:st|nd|rd|th)?\W*{_KIND}\W*{_YEAR}",
)
_NUMBERED_PARTS = (rf"(?P<year>\d{{4}})\W+{_PART}", rf"{_PART}\W+(?P<year>\d{{4}})")
_NAMED_MONTHS = (rf"(?P<month>{_MONTH})\W*(?P<number>\d+)", rf"(?P<number>\d+)\W*(?P<month>{_MONTH})\.?")
_SPLIT_YEAR = r"\D*(\d{4})\s*[-/–]\s*(\d\d|\d{4})"
_COUNTER = r"(\D*?)(\d+(?:\.\d+)?)(\D*)"
_BETWEEN = r"(?:[-/., ]+|(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d))"
_DATE = rf"(\d{{4}}|\d\d?|{_MONTH}){_BETWEEN}(\d\d?|{_MONTH}){_BETWEEN}(\d{{4}}|\d\d?)(?:[ t,]+(\d.*))?"

_LONGEST_LABEL = 100
"""No date is longer, and a pattern or a date parser may take long over what is."""
_YEARS = range(1500, 2500)
"""A number outside these is no year, where nothing else says that it is one."""
_SERIAL_DAYS = range(10_000, 80_000)
"""Excel's days from 1927 to 2119."""
_FEWEST_WORKING_DAYS = 8
"""With fewer, a counter that skips two numbers could pass for serial days around a weekend."""


@dataclass(frozen=True)
class TimeReading:
    """A time for each period, such that periods that follow each other are equally far apart.

    It is ``rough`` if the dates fall on various days of their months. One that is ``far_fetched`` is never taken, but
    it can cast doubt on another.
    """

    clock: Array
    rough: bool = False
    far_fetched: bool = False

    @property
    def order(self) -> Array:
        return np.argsort(self.clock, kind="stable")

    @property
    def steps(self) -> Array:
        return np.diff(np.sort(self.clock))

    @property
    def is_distinct(self) -> bool:
        return bool(self.steps.all())

    @property
    def is_regular(self) -> bool:
        return not self.rough and np.allclose(self.steps, self.steps[:1], rtol=1e-7, atol=0)

    @property
    def is_dense(self) -> bool:
        """Whether at least half of the periods from the first to the last are there."""
        return bool(self.steps.sum() <= 2 * len(self.steps) * self.steps.min(initial=np.ptp(self.clock)))


def label_readings(labels: list[str], column: Hashable) -> list[TimeReading]:
    """All that fit every one of the ``labels``, the likeliest first."""
    texts = [_normal(label) for label in labels]
    if not texts or max(map(len, texts)) > _LONGEST_LABEL:
        return []
    numbers = pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if np.isfinite(numbers).all():
        return _numbers(numbers, texts)
    return _parts_of_years(texts) or _dates(texts, column) or _counters(texts)


def is_dated(label: str) -> bool:
    """Whether it names a part of a year, or a day with its year first."""
    text = _normal(label)
    return bool(_parts_of_years([text]) or re.fullmatch(r"\d{4}\W\d\d\W\d\d", text))


def _normal(label: str) -> str:
    return label.replace("_", " ").strip().casefold()


def _parts_of_years(texts: list[str]) -> list[TimeReading]:
    return [*_named_parts(texts), *_split_years(texts), *_numbered_parts(texts), *_named_months(texts)]


def with_centuries(years: Array) -> Array:
    """Two-digit years such as 80, 90, 00, 10 cross 2000: their widest gap is not the one that wraps around."""
    ordered = np.unique(years)
    gaps = np.diff(ordered)
    if not len(gaps) or gaps.max() <= ordered[0] + 100 - ordered[-1]:
        return years
    return years + np.where(years > ordered[gaps.argmax()], 1900, 2000)


def _full_years(given: Iterable[str | int]) -> Array:
    years = np.array([int(year) for year in given])
    short = years < 100
    if short.any():
        years[short] = with_centuries(years[short])
    # Within one century, which one matters only for weekdays and leap years.
    century = 1900 if years[short].max(initial=0) >= 50 else 2000
    return np.where(years < 100, years + century, years)


def _all_match(pattern: str, texts: list[str]) -> list[re.Match[str]]:
    found = []
    for text in texts:
        match = re.fullmatch(pattern, text)
        if match is None:
            return []
        found.append(match)
    return found


def _integers(found: list[re.Match[str]], group: str | int) -> Array:
    return np.array([int(match[group]) for match in found])


def _by_weeks(years: Array, weeks: Array) -> TimeReading:
    """A year has 53 weeks if it has in the ISO calendar, or in the data. Some calendars also have a week 0."""
    every_year = np.arange(years.min(), years.max() + 1)
    lengths = np.array([dt.date(max(year, 1), 12, 28).isocalendar().week for year in every_year])
    np.maximum.at(lengths, years - years.min(), weeks)
    has_week_zero = np.isin(every_year, years[weeks == 0])
    starts = np.cumsum(lengths + has_week_zero) - lengths
    return TimeReading(years.min() * _WEEKS + starts[years - years.min()] + weeks)


def _by_parts(years: Array, parts: Array, may_be_quarters: bool) -> list[TimeReading]:
    """Parts of a year that have only a number: quarters if they run from 1 to 4, and else months or weeks."""
    if years.min() < _YEARS.start or years.max() >= _YEARS.stop or parts.max() > _WEEKS + 1:
        return []
    if parts.max() > 12:
        return [_by_weeks(years, parts)]
    if parts.min() < 1:
        return []
    quarters = may_be_quarters and parts.min() == 1 and parts.max() == 4
    return [TimeReading(years * (4 if quarters else 12) + parts)]


def _named_parts(texts: list[str]) -> Iterator[TimeReading]:
    """Such as 2019Q1, Q1-19, 1Q2019, 2019M7 and 2019-W05."""
    for pattern in _NAMED_PARTS:
        found = _all_match(pattern, texts)
        counts = {_PARTS_OF_YEAR[match["kind"]] for match in found}
        if len(counts) != 1:
            continue
        count = counts.pop()
        years = _full_years([match["year"] for match in found])
        parts = _integers(found, "part")
        # 15Q1 is not the fifteenth quarter, but a year of four digits may have a third semester.
        most = _WEEKS + 1 if count == _WEEKS else count
        if parts.max() > most and any(len(match["year"]) == 2 for match in found):
            continue
        yield _by_weeks(years, parts) if count == _WEEKS else TimeReading(years * max(count, parts.max()) + parts)


def _numbered_parts(texts: list[str]) -> Iterator[TimeReading]:
    """Such as 2019-7, 07.2019 and 2019-52."""
    for pattern in _NUMBERED_PARTS:
        if found := _all_match(pattern, texts):
            padded = any(match["part"].startswith("0") for match in found)
            yield from _by_parts(_integers(found, "year"), _integers(found, "part"), may_be_quarters=not padded)


def _split_years(texts: list[str]) -> Iterator[TimeReading]:
    """Seasons and spans such as 2019/20 or 1990-1994; unlike year-months, each ends a fixed time after it starts."""
    found = _all_match(_SPLIT_YEAR, texts)
    if len({(int(match[2]) - int(match[1])) % 100 for match in found}) == 1:
        yield TimeReading(_integers(found, 1))


def _named_months(texts: list[str]) -> Iterator[TimeReading]:
    """Such as July 2018 and 18-Jul, where 18 may also be a day."""
    found = _all_match(_NAMED_MONTHS[0], texts) or _all_match(_NAMED_MONTHS[1], texts)
    digits = {len(match["number"]) for match in found}
    if not found or not digits <= {1, 2, 4}:
        return
    months = np.array([_MONTHS[match["month"]] for match in found])
    numbers = _integers(found, "number")
    as_days = _days_of_one_year(months, numbers)
    if 1 in digits:
        yield from as_days
        return
    if len(texts) == 12 and all(text.startswith("01") for text in texts):
        # The firsts of twelve months without a year could start in any of them.
        return
    as_years = TimeReading(_full_years(numbers) * 12 + months)
    yield as_years
    # Any two days are evenly spaced, so that says nothing for them.
    if len(texts) <= 2:
        return
    for days in as_days:
        if len(set(numbers)) == 1:
            yield replace(days, far_fetched=True)
        elif days.is_regular or days.steps.min() <= 7 or not as_years.is_dense:
            yield days


def _days_of_one_year(months: Array, days: Array) -> list[TimeReading]:
    """Days without a year, which start after their longest break."""
    year = 2000 if ((months == 2) & (days == 29)).any() else 2001
    lengths = np.array([calendar.monthrange(year, month)[1] for month in range(1, 13)])
    if (days < 1).any() or (days > lengths[months - 1]).any():
        return []
    if len(set(days)) == 1:
        times = months
        cycle = 12
    else:
        days_before = np.cumsum(lengths) - lengths
        times = days_before[months - 1] + days
        cycle = lengths.sum()
    ordered = np.unique(times)
    breaks = np.diff(ordered, prepend=ordered[-1] - cycle)
    # Days that fill the year could start anywhere.
    if len(ordered) > 1 and breaks.max() < 2 * np.sort(breaks)[-2]:
        return []
    return [TimeReading((times - ordered[breaks.argmax()]) % cycle)]


def date_reading(dates: pd.DatetimeIndex) -> TimeReading:
    """In seconds, months, working days or days, whichever the ``dates`` go by."""
    wall = dates.tz_localize(None)
    if (wall != wall.normalize()).any() and not wall.normalize().is_unique:
        return TimeReading(dates.asi8 / (np.timedelta64(1, "s") / np.timedelta64(1, dates.unit)))
    calendar_days = wall.to_numpy().astype("datetime64[D]")
    days = TimeReading(calendar_days.astype(np.int64) + dt.date(1970, 1, 1).toordinal())
    months = (wall.year * 12 + wall.month).to_numpy(dtype=np.int64)
    on_one_day = wall.day.nunique() == 1 or wall.is_month_end.all()
    if len(set(months)) == len(months) and (on_one_day or not days.is_regular):
        return TimeReading(months, rough=not on_one_day)
    if days.steps.min(initial=2) == 1 and wall.day_of_week.max() < 5:
        return TimeReading(np.busday_count(np.datetime64("0001-01-01"), calendar_days))
    return days


def _dates(texts: list[str], column: Hashable) -> list[TimeReading]:
    found = _all_match(_DATE, texts)
    if not found:
        # Without a year, or with day and month as bare numbers, the parser would guess.
        complete = all(re.search(r"\d{4}", text) and re.search(rf"{_MONTH}|^\d{{4}}\W?\d", text) for text in texts)
        dates = _parsed(texts) if complete else None
        return [] if dates is None else [date_reading(dates)]
    by_order = {order: _dates_in_order(found, order) for order in ("dmy", "mdy", "ymd")}
    day_first = by_order["dmy"]
    month_first = by_order["mdy"]
    if day_first is not None and month_first is not None and not day_first.equals(month_first):
        by_order["dmy"] = _settled(day_first, month_first, texts, column)
        by_order["mdy"] = None
    readings = [date_reading(dates) for dates in by_order.values() if dates is not None]
    numbers = [(int(match[1]), int(match[2])) for match in found if len(match[1]) < 3 and match[2].isdecimal()]
    if not readings and numbers and np.min(np.max(numbers, axis=0)) > 12:
        raise PanelError(f"{column!r} mixes day/month with month/day dates. Write them all as 2019-12-31.")
    return readings


def _dates_in_order(found: list[re.Match[str]], order: str) -> pd.DatetimeIndex | None:
    """``order`` holds for each date whose own year of four digits or month's name does not say otherwise."""
    fields = []
    for match in found:
        if match[1] in _MONTHS:
            own = "mdy"
        elif len(match[1]) == 4:
            own = "ymd"
        elif match[2] in _MONTHS and order == "mdy":
            own = "dmy"
        else:
            own = order
        fields.append(dict(zip(own, match.groups(), strict=False)))
    if not all(field["d"].isdecimal() and len(field["d"]) <= 2 and len(field["y"]) > 1 for field in fields):
        return None
    years = _full_years([field["y"] for field in fields])
    months = [_MONTHS.get(field["m"]) or int(field["m"]) for field in fields]
    if max(months) > 12:
        return None
    parts = zip(years, months, fields, found, strict=True)
    return _parsed([f"{year:04}-{month:02}-{field['d']:0>2} {match[4] or ''}" for year, month, field, match in parts])


def _parsed(texts: list[str]) -> pd.DatetimeIndex | None:
    # Offsets that differ, as around a change to summer time, make one index only in UTC.
    for utc in (False, True):
        try:
            with ignoring_warnings():
                dates = pd.to_datetime([text.strip().upper() for text in texts], format="mixed", utc=utc)
        except (ValueError, OverflowError):
            continue
        if isinstance(dates, pd.DatetimeIndex) and not dates.hasnans:
            return dates
    return None


def _settled(
    day_first: pd.DatetimeIndex, month_first: pd.DatetimeIndex, texts: list[str], column: Hashable
) -> pd.DatetimeIndex:
    """The dates where both ways to read them are valid, if one is plainly meant."""
    if day_first.day.nunique() == day_first.month.nunique() == 1:
        return day_first
    for dates in (day_first, month_first):
        # The other reading is of a few days in January, year after year.
        if (dates.day == 1).all() and (dates.year.nunique() > 1 or dates.month.nunique() == 12):
            return dates
    raise PanelError(
        f"In {column!r}, {listing(texts, 3)} could be day/month or month/day. Write them as 2019-12-31",
        PythonOnly(", or convert them with pandas.to_datetime(..., dayfirst=...)"),
        ".",
    )


def _counters(texts: list[str]) -> list[TimeReading]:
    """Such as t10 and wave 3."""
    found = _all_match(_COUNTER, texts)
    if len({(match[1], match[3]) for match in found}) != 1:
        return []
    return _numbers(np.array([float(match[2]) for match in found]), [match[2] for match in found])


def _numbers(numbers: Array, texts: list[str]) -> list[TimeReading]:
    """The numbers themselves, unless they are dates. A table's reader turns 07.2018 and 072018 into numbers too."""
    plain = TimeReading(numbers)
    if numbers.min() < 0 or numbers.max() >= 1e8 or (len(numbers) > 2 and plain.is_regular and plain.is_distinct):
        return [plain]
    if (numbers % 1 == 0).all():
        readings = list(_packed(numbers.astype(np.int64), texts))
    else:
        readings = list(_dotted(numbers, texts))
    dated = [reading for reading in readings if not reading.far_fetched]
    if any(reading.is_dense for reading in dated):
        return readings
    return [*readings, replace(plain, far_fetched=bool(dated))]


def _packed(numbers: Array, texts: list[str]) -> Iterator[TimeReading]:
    """Whole numbers such as 20191, 201907, 72019, 20190731 and Excel's 43677."""
    if numbers.max() >= 100_000:
        # 20189 is followed by 201810.
        scale = np.where(numbers < 100_000, 10, 100)
        yield from _by_parts(numbers // scale, numbers % scale, may_be_quarters=len(numbers) > 4)
    elif numbers.min() >= 10_000:
        yield from _by_parts(numbers // 10, numbers % 10, may_be_quarters=True)
    yield from _by_parts(numbers % 10_000, numbers // 10_000, may_be_quarters=not any(text[0] == "0" for text in texts))
    yield from _packed_dates(numbers)
    if _SERIAL_DAYS.start <= numbers.min() and numbers.max() < _SERIAL_DAYS.stop:
        yield from _serial_days(numbers)
    if numbers.max() < 100:
        yield from _years_across_2000(numbers, texts)
    if 100 <= numbers.max() < 10_000:
        yield from _short_years(numbers // 100, numbers % 100)


def _years_across_2000(numbers: Array, texts: list[str]) -> Iterator[TimeReading]:
    years = with_centuries(numbers)
    if years.max() >= 100:
        # 00 is written so only as a year, but 0 may be the start of anything.
        as_years = all(len(text) == 2 for text in texts) and numbers.min() < 10
        yield TimeReading(years, far_fetched=not as_years)


def _packed_dates(numbers: Array) -> Iterator[TimeReading]:
    short = numbers.max() < 1_000_000
    digits = [f"{number:06}" if short else f"{number:08}" for number in numbers]
    forms = ("%y%m%d", "%d%m%y", "%m%d%y") if short else ("%Y%m%d", "%d%m%Y", "%m%d%Y")
    for form in forms:
        dates = pd.to_datetime(digits, format=form, errors="coerce")
        if numbers.max() >= 10_000 and not dates.hasnans and dates.year.isin(_YEARS).all():
            yield replace(date_reading(dates), far_fetched=short)


def _serial_days(numbers: Array) -> Iterator[TimeReading]:
    """Only where they are months or working days. Otherwise the numbers say all that the dates would."""
    dates = pd.to_datetime(numbers, unit="D", origin="1899-12-30")
    reading = date_reading(dates)
    monthly = dates.day.nunique() == 1 or dates.is_month_end.all()
    if monthly or (len(numbers) >= _FEWEST_WORKING_DAYS and reading.is_regular):
        yield reading


def _short_years(first: Array, second: Array) -> Iterator[TimeReading]:
    """A month and a year of two digits, in either order, which a number holds only by a stretch."""
    for months, years in ((first, second), (second, first)):
        if years.max() < 100 and months.max() <= 12:
            readings = _by_parts(_full_years(years), months, may_be_quarters=True)
            yield from (replace(reading, far_fetched=True) for reading in readings)


def _dotted(numbers: Array, texts: list[str]) -> Iterator[TimeReading]:
    """Numbers such as 7.2018 and 2018.07, which have lost any zeros at their ends."""
    whole = np.floor(numbers).astype(np.int64)
    decimals = np.round((numbers - whole) * 10_000).astype(np.int64)
    if not np.allclose(whole + decimals / 10_000, numbers, rtol=0, atol=1e-9):
        return
    yield from _by_parts(decimals, whole, may_be_quarters=not any(text[0] == "0" for text in texts))
    if (decimals % 100).any():
        return
    hundredths = decimals // 100
    yield from _short_years(whole, hundredths)
    if hundredths.max() <= 12 or (hundredths % 10 != 0).sum() > 4 * len(set(whole)):
        # Months with two digits, or weeks: a year has at most four quarters or tenths that end in 5.
        yield from _by_parts(whole, hundredths, may_be_quarters=False)
    # Without a leading zero, 2018.1 is January, October or a first quarter.
    written = [text.partition(".")[2] for text in texts]
    if all(re.fullmatch(r"[1-9]|1[0-2]", part) for part in written):
        parts = np.array([int(part) for part in written])
        plain_order = TimeReading(numbers).order
        for reading in _by_parts(whole, parts, may_be_quarters=True):
            spelt_out = 10 in parts or np.array_equal(reading.order, plain_order)
            yield replace(reading, far_fetched=not spelt_out)
        for reading in _by_parts(whole, np.where(parts == 1, 10, parts), may_be_quarters=False):
            yield replace(reading, far_fetched=True)
