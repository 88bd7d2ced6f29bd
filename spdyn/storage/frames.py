"""Frames, indexes, columns and single values, in our own terms so that any release of pandas can rebuild them."""

from __future__ import annotations

import datetime as dt
import re
import struct
import uuid
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from .._errors import DataWarning, warn
from ..linalg.sparse.types import Array
from .allowance import OBJECT_BYTES, Allowance
from .archive import integers, is_storable, offsets, require
from .codec import Codec, Unstorable

# Columns of text and of shapes, each as one run of bytes with offsets.

# The types of WKB. Those above a polygon's hold other shapes.
_POINT = 1
_LINE = 2
_POLYGON = 3
_COLLECTION = 7
_DEEPEST = 200
"""GEOS reads collections by recursion, and would overflow its stack on a very deep one."""
_SMALLEST_COLLECTION = 9
"""Its bytes: the byte order, the type and a count."""
_AUTHORITY_CODE = re.compile(r"\w+:\w+")


def packed(values: Any, kind: pa.DataType) -> dict[str, Array]:
    array = pa.array(values, kind, from_pandas=True)
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    array = array.cast(kind)
    _, pointers, content = array.buffers()
    ends = np.frombuffer(pointers, np.int64)[array.offset :][: len(array) + 1] if len(array) else np.zeros(1, np.int64)
    return {
        "content": np.frombuffer(content or b"", np.uint8)[ends[0] : ends[-1]],
        "ends": ends - ends[0],
        "absent": array.is_null().to_numpy(zero_copy_only=False),
    }


def unpacked(kind: pa.DataType, content: Array, ends: Array, absent: Array) -> pa.Array:
    require(content.dtype == np.uint8 and content.ndim == 1, "text is not stored as bytes")
    ends = offsets(ends, len(content), "the offsets of a column").astype(np.int64, copy=False)
    require(absent.dtype == bool and absent.shape == (len(ends) - 1,), "a column's parts differ in length")
    validity = np.packbits(~absent, bitorder="little")
    buffers = [pa.py_buffer(part) for part in (validity, ends, content)]
    array = pa.Array.from_buffers(kind, len(absent), buffers)
    array.validate(full=True)
    return array


def shapes_parts(shapes: Any) -> dict[str, Any]:
    import shapely

    crs = shapes.crs
    if crs is not None:
        crs = crs.srs if _AUTHORITY_CODE.fullmatch(crs.srs) else crs.to_wkt()
    blobs = shapely.to_wkb(np.asarray(shapes), byte_order=1, flavor="iso")
    return {"crs": crs, **packed(blobs, pa.large_binary())}


def shapes_of(crs: str | None, content: Array, ends: Array, absent: Array) -> Any:
    import pyproj
    import shapely
    from geopandas.array import GeometryArray

    blobs = unpacked(pa.large_binary(), content, ends, absent).to_numpy(zero_copy_only=False)
    may_be_too_deep = (np.diff(ends) > _DEEPEST * _SMALLEST_COLLECTION) & ~absent
    for blob in blobs[may_be_too_deep]:
        _check_depth(blob)
    # A PROJ string could name files to open.
    system = crs if crs is None or _AUTHORITY_CODE.fullmatch(crs) else pyproj.CRS.from_wkt(crs)
    return GeometryArray(shapely.from_wkb(blobs), crs=system)


def _check_depth(blob: bytes) -> None:
    at = 0
    unread = [1]  # For each open collection, the members still to come.
    while unread:
        if not unread[-1]:
            unread.pop()
            continue
        unread[-1] -= 1
        order, code, count = struct.unpack_from("<BII", blob, at)
        extra_axes, kind = divmod(code, 1000)
        require(order == 1 and extra_axes <= 3 and _POINT <= kind <= _COLLECTION, "a shape is not ISO WKB")
        vertex = 8 * (2, 3, 3, 4)[extra_axes]
        at += 5 + vertex if kind == _POINT else 9
        if kind == _LINE:
            at += count * vertex
        elif kind == _POLYGON:
            for _ in range(count):
                at += 4 + struct.unpack_from("<I", blob, at)[0] * vertex
        elif kind != _POINT:
            unread.append(count)
            require(len(unread) <= _DEEPEST, "a shape is nested too deeply")


# Single values that may label a row or fill a cell: dates, periods, decimals and the like.


_ZONE = re.compile(r"(?!dateutil)[A-Za-z][\w+-]*(/[\w+-]+){0,2}")
_MOMENT = re.compile(r"[\d:.T+-]{1,60}")


def zone_label(zone: Any) -> str | float | None:
    """Its IANA name, or else its fixed offset in seconds."""
    if zone is None:
        return None
    in_file = str(getattr(zone, "_filename", "")).partition("zoneinfo/")[2]
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or in_file
    if name:
        return name
    offset = zone.utcoffset(None)
    if offset is None:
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
    number = value.astype(np.int64) if value.dtype.kind in "Mm" else value
    return {"dtype": value.dtype.name, "value": number.item()}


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


# Columns, indexes and frames.


_SHAPE_BYTES = 200
_SHAPE_BYTES_PER_BYTE = 10
"""GEOS takes about so much for a shape, and for each byte of a collection of empty ones."""
_MASKED = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray} | dict.fromkeys("iu", pd.arrays.IntegerArray)
_SCALAR_TYPES = (type(None), float, *(codec.kind for codec in SCALARS))


@dataclass(frozen=True)
class StoredColumn:
    """A column on its way into a file: its ``layout`` names the function in ``_LAYOUTS`` that takes its ``parts``."""

    layout: str
    parts: dict[str, Any]


def _column(values: Any, name: Any = None) -> Any:
    """A Series or a flat Index, as an array of numbers or a ``StoredColumn``."""
    dtype = values.dtype
    array = values.array
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return values.to_numpy()
    if dtype.name == "geometry":
        return StoredColumn("shapes", shapes_parts(array))
    if isinstance(dtype, pd.CategoricalDtype):
        return StoredColumn("categorical", {"codes": array.codes, "levels": array.categories, "ordered": array.ordered})
    if isinstance(dtype, pd.DatetimeTZDtype):
        return StoredColumn("zoned", {"utc": array.tz_convert(None).to_numpy(), "zone": zone_label(dtype.tz)})
    if isinstance(dtype, pd.PeriodDtype):
        return StoredColumn("periods", {"ordinals": array.asi8, "frequency": array.freqstr})
    if isinstance(dtype, pd.IntervalDtype):
        return StoredColumn("intervals", {"left": array.left, "right": array.right, "closed": array.closed})
    if type(array) in _MASKED.values():
        return StoredColumn("nullable", {"values": array.to_numpy(dtype.type, na_value=0), "absent": array.isna()})
    if isinstance(dtype, pd.SparseDtype):
        return StoredColumn("sparse", {"values": _column(pd.Series(array.to_dense()), name), "fill": dtype.fill_value})
    # A lone surrogate has no UTF-8, but JSON can escape it.
    with suppress(UnicodeError):
        if isinstance(dtype, pd.StringDtype):
            flavour = f"string[{dtype.storage}]" if dtype.na_value is pd.NA else "str"
            return StoredColumn("text", {"flavour": flavour, **packed(array, pa.large_string())})
        if dtype == np.dtype(object) and pd.api.types.infer_dtype(values, skipna=False) == "string":
            return StoredColumn("text", {"flavour": "object", **packed(values.to_numpy(), pa.large_string())})
    if isinstance(dtype, pd.ArrowDtype):
        with suppress(ValueError):
            kind = pa.type_for_alias(str(dtype.pyarrow_dtype))
            return _arrow_column(pa.chunked_array(pa.array(array), kind), name)
    return _objects(values.astype(object).tolist(), name)


def _arrow_column(array: pa.ChunkedArray, name: Any) -> StoredColumn:
    absent = array.is_null().to_numpy()
    present = array.drop_null().to_pandas()
    return StoredColumn("arrow", {"kind": str(array.type), "present": _column(present, name), "absent": absent})


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    if isinstance(value, dict):
        return _is_plain(list(value.items()))
    return isinstance(value, _SCALAR_TYPES)


def _are_tuples_alike(items: list[Any]) -> bool:
    """Whether all have the same length, which is not zero."""
    if {type(item) for item in items} != {tuple}:
        return False
    lengths = {len(item) for item in items}
    return len(lengths) == 1 and 0 not in lengths


def _objects(items: list[Any], name: Any) -> StoredColumn:
    if _are_tuples_alike(items):
        members = [_column(pd.Series(member, dtype=object), name) for member in zip(*items, strict=True)]
        return StoredColumn("tuples", {"members": members})
    if {*map(type, items)} == {int} and max(map(abs, items)) < 2**63:
        return StoredColumn("objects", {"items": np.array(items, dtype=np.int64)})
    items = [item.tolist() if isinstance(item, np.ndarray) else item for item in items]
    odd = sorted({type(item).__name__ for item in items if not _is_plain(item)})
    if odd:
        where = "An index" if name is None else f"The column {name!r}"
        warn(f"{where} holds {' and '.join(odd)} objects, which are saved as their text.", DataWarning)
        items = [item if _is_plain(item) else str(item) for item in items]
    return StoredColumn("objects", {"items": items})


def _object_array(items: Any) -> Array:
    require(isinstance(items, list | np.ndarray), "a column is not a list")
    return items.astype(object) if isinstance(items, np.ndarray) else np.fromiter(items, object, len(items))


def _text(flavour: str, **buffers: Array) -> Any:
    require(flavour in ("object", "str", "string[python]", "string[pyarrow]"), "a column of text has an unknown type")
    array = unpacked(pa.large_string(), **buffers)
    dtype = pd.api.types.pandas_dtype(flavour)
    # Before pandas 3, "str" is NumPy's.
    return array.to_numpy(zero_copy_only=False) if isinstance(dtype, np.dtype) else dtype.__from_arrow__(array)


def _categorical(codes: Array, levels: pd.Index, ordered: bool) -> pd.Categorical:
    return pd.Categorical.from_codes(integers(codes, -1, len(levels), "the codes of a category"), levels, ordered)


def _arrow(kind: str, present: Any, absent: Array) -> Any:
    require(absent.dtype == bool and len(present) == (~absent).sum(), "a column's parts differ in length")
    values = pa.array(present).cast(pa.type_for_alias(kind))
    return pd.arrays.ArrowExtensionArray(values.take(pa.array(np.cumsum(~absent) - 1, mask=absent)))


_LAYOUTS: dict[str, Any] = {
    "text": _text,
    "shapes": shapes_of,
    "categorical": _categorical,
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone_of(zone)).array,
    "periods": lambda ordinals, frequency: pd.PeriodIndex.from_ordinals(ordinals, freq=frequency).array,
    "intervals": lambda left, right, closed: pd.arrays.IntervalArray.from_arrays(left, right, closed),
    "nullable": lambda values, absent: _MASKED[values.dtype.kind](values, absent),
    "sparse": lambda values, fill: pd.arrays.SparseArray(values, fill_value=fill),
    "arrow": _arrow,
    "tuples": lambda members: _object_array(list(zip(*map(_checked, members), strict=True))),
    "objects": _object_array,
}


def _charge_column(allowance: Allowance, layout: str, **parts: Any) -> None:
    """Some layouts make a Python object of each entry, and a category's text may be copied to each of its rows."""
    memory: Any
    if layout == "tuples":
        memory = OBJECT_BYTES * sum(map(len, parts["members"]))
    elif layout == "objects":
        memory = OBJECT_BYTES * len(parts["items"])
    elif layout == "text":
        memory = OBJECT_BYTES * np.count_nonzero(~parts["absent"])
    elif layout == "shapes":
        memory = _SHAPE_BYTES * np.count_nonzero(~parts["absent"]) + _SHAPE_BYTES_PER_BYTE * len(parts["content"])
    elif layout == "categorical" and parts["levels"].inferred_type == "string":
        lengths = np.append(parts["levels"].str.len(), 0)
        memory = lengths[parts["codes"]].sum()
    else:
        return
    allowance.take("its columns", memory)


def _checked(values: Any) -> Any:
    is_array = isinstance(values, np.ndarray | pd.api.extensions.ExtensionArray)
    require(is_array and values.ndim == 1, "a column is not one-dimensional")
    return values


def _index_parts(index: pd.Index) -> dict[str, Any]:
    dated = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    return {"values": _column(index, index.name), "name": index.name, "frequency": index.freqstr if dated else None}


def _index(values: Any, name: Any, frequency: str | None) -> pd.Index:
    index = pd.Index(_checked(values), dtype=values.dtype, name=name, tupleize_cols=False)
    if frequency is not None:
        # pandas checks a frequency date by date, and a repeated date takes no room in a file.
        require(index.is_unique, "dates with a frequency are repeated")
        with suppress(ValueError):  # pandas renames its frequencies now and then.
            index = type(index)(index, freq=frequency)
    return index


def _multi_index(levels: list[pd.Index], codes: list[Array], names: list[Any]) -> pd.MultiIndex:
    for level, level_codes in zip(levels, codes, strict=True):
        integers(_checked(level_codes), -1, len(level), "the codes of an index")
    return pd.MultiIndex(levels, codes, names=names)


def _series(values: Any, index: pd.Index, name: Any = None) -> pd.Series:
    require(isinstance(index, pd.Index) and len(_checked(values)) == len(index), "a column does not fit its index")
    if values.dtype.name == "geometry":
        import geopandas as gpd

        return gpd.GeoSeries(values, index, name=name)
    return pd.Series(values, index, dtype=values.dtype, name=name, copy=False)


def _frame_parts(frame: pd.DataFrame) -> dict[str, Any]:
    return {
        "index": frame.index,
        "names": frame.columns,
        "columns": [_column(column, name) for name, column in frame.items()],
        "geometry": getattr(frame, "active_geometry_name", None) if hasattr(type(frame), "crs") else None,
    }


def _frame(index: pd.Index, names: pd.Index, columns: list[Any], geometry: Any) -> pd.DataFrame:
    rows = pd.RangeIndex(len(index))
    by_position = {position: _series(column, rows) for position, column in enumerate(columns)}
    frame = pd.DataFrame(by_position, rows, copy=False)
    frame.index = index
    frame.columns = names
    if geometry is None or geometry not in names:
        return frame
    import geopandas as gpd

    return gpd.GeoDataFrame(frame, geometry=geometry)


def is_stored_exactly(table: pd.DataFrame | pd.Series | pd.Index) -> bool:
    """Whether it is sure to come back as it is, but for its ``attrs``. Its labels and levels are judged on their own.

    Much else comes back equal, but with another class of time zone, say, or a list for an array.
    """
    if type(table).__module__.partition(".")[0] not in ("pandas", "geopandas"):
        return False
    if isinstance(table, pd.RangeIndex | pd.MultiIndex):
        return True
    if isinstance(table, pd.Index):
        # The name of a frequency does not tell its holidays.
        has_frequency = isinstance(table, pd.DatetimeIndex | pd.TimedeltaIndex) and table.freq is not None
        return not has_frequency and _is_exact_column(table)
    if not table.flags.allows_duplicate_labels:
        return False
    # Only shapes make a table come back as one of geopandas.
    is_layer = hasattr(type(table), "crs")
    if isinstance(table, pd.Series):
        return _is_exact_column(table) and is_layer == (table.dtype.name == "geometry")
    if is_layer and table.active_geometry_name not in table.columns:
        return False
    return all(_is_exact_column(column) for _, column in table.items())


def _is_exact_column(values: pd.Series | pd.Index) -> bool:
    dtype = values.dtype
    if isinstance(dtype, np.dtype):
        return is_storable(values.to_numpy()) or {*map(type, values.to_numpy())} <= {str}
    if isinstance(dtype, pd.StringDtype | pd.CategoricalDtype | pd.PeriodDtype):
        return True
    return dtype.name == "geometry" or type(values.array) in _MASKED.values()


FRAMES = [
    Codec(
        "column",
        StoredColumn,
        lambda column: {"layout": column.layout, **column.parts},
        lambda layout, **parts: _LAYOUTS[layout](**parts),
        charge=_charge_column,
    ),
    Codec(
        "range",
        pd.RangeIndex,
        lambda index: {"start": index.start, "stop": index.stop, "step": index.step, "name": index.name},
        lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    ),
    Codec(
        "multi_index",
        pd.MultiIndex,
        lambda index: {"levels": list(index.levels), "codes": list(index.codes), "names": list(index.names)},
        _multi_index,
        shared=True,
    ),
    Codec("index", pd.Index, _index_parts, _index, shared=True),
    Codec(
        "series",
        pd.Series,
        lambda series: {"values": _column(series, series.name), "index": series.index, "name": series.name},
        _series,
        shared=True,
    ),
    Codec("frame", pd.DataFrame, _frame_parts, _frame, shared=True),
]
