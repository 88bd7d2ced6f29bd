"""Single values that may label a row or fill a cell: dates, periods, decimals and the like."""

from __future__ import annotations

import datetime as dt
import re
import uuid
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from .archive import require
from .codec import Codec, Unstorable

_ZONE = re.compile(r"(?!dateutil)[A-Za-z][\w+-]*(/[\w+-]+){0,2}")
_MOMENT = re.compile(r"[\d:.T+-]{1,60}")


def zone_label(zone: Any) -> str | float | None:
    """Its IANA name, or else its fixed offset in seconds."""
    if zone is None:
        return None
    in_file = str(getattr(zone, "_filename", "")).partition("zoneinfo/")[2]
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None) or in_file:
        return name
    if (offset := zone.utcoffset(None)) is None:
        raise Unstorable("time zone without a name")
    return offset.total_seconds()


def zone_of(label: str | float) -> Any:
    if not isinstance(label, str):
        return dt.timezone(dt.timedelta(seconds=label))
    # pandas would take some names as the path of a file.
    require(_ZONE.fullmatch(label), "a time zone has an impossible name")
    return label


def _timestamp(text: str, unit: str, zone: str | float | None) -> pd.Timestamp:
    require(_MOMENT.fullmatch(text), "a date is not in ISO form")
    moment = pd.Timestamp(text).as_unit(unit)
    return moment if zone is None else moment.tz_convert(zone_of(zone))


def _numpy_parts(value: np.generic) -> dict[str, Any]:
    return {"dtype": value.dtype.name, "value": (value.astype(np.int64) if value.dtype.kind in "Mm" else value).item()}


def _numpy_scalar(dtype: str, value: Any) -> Any:
    require(re.fullmatch(r"(bool|(u?int|float|complex)\d+|(datetime|timedelta)64(\[\w+])?)", dtype), "a bad number")
    require(isinstance(value, int | float | complex), "a bad number")
    return np.array(value).astype(dtype)[()]


def _as_text(tag: str, kind: Any, read: Any, write: Any = str) -> Codec:
    def whole(text: str) -> Any:
        require(isinstance(text, str), f"a value of type {tag} is not stored as text")
        return read(text)

    return Codec(tag, kind, lambda value: {"text": write(value)}, whole)


SCALARS = [
    Codec("na", type(pd.NA), lambda _: {}, lambda: pd.NA),
    Codec("nat", type(pd.NaT), lambda _: {}, lambda: pd.NaT),
    _as_text("text", str, str, str.__str__),
    _as_text("bytes", bytes, bytes.fromhex, bytes.hex),
    Codec("number", (np.number, np.bool_, np.datetime64), _numpy_parts, _numpy_scalar),
    _as_text("integer", int, int, int.__repr__),
    _as_text("complex", complex, complex),
    _as_text("decimal", Decimal, Decimal),
    _as_text("uuid", uuid.UUID, uuid.UUID),
    Codec(
        "timestamp",
        pd.Timestamp,
        lambda value: {"text": value.isoformat(), "unit": value.unit, "zone": zone_label(value.tz)},
        _timestamp,
    ),
    Codec("duration", pd.Timedelta, lambda value: {"value": value.to_timedelta64()}, pd.Timedelta),
    _as_text("datetime", dt.datetime, dt.datetime.fromisoformat),
    _as_text("date", dt.date, dt.date.fromisoformat),
    _as_text("time", dt.time, dt.time.fromisoformat),
    Codec(
        "timespan",
        dt.timedelta,
        lambda value: {"microseconds": value // dt.timedelta(microseconds=1)},
        lambda microseconds: dt.timedelta(microseconds=microseconds),
    ),
    Codec(
        "period",
        pd.Period,
        lambda value: {"ordinal": value.ordinal, "frequency": value.freqstr},
        lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    ),
    Codec(
        "interval",
        pd.Interval,
        lambda value: {"left": value.left, "right": value.right, "closed": value.closed},
        pd.Interval,
    ),
]
