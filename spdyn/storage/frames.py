"""Frames, indexes and their columns, described in our own terms so that any release of pandas can rebuild them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from .._errors import DataWarning, warn
from ..linalg.sparse.types import Array
from .allowance import OBJECT_BYTES, Allowance
from .archive import integers, require
from .buffers import packed, shapes_of, shapes_parts, unpacked
from .codec import Codec
from .scalars import SCALARS, zone_label, zone_of

_SHAPE_BYTES = 200
_SHAPE_BYTES_PER_BYTE = 10
"""GEOS takes about so much for a shape, and for each byte of a collection of empty ones."""
_MASKED = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray} | dict.fromkeys("iu", pd.arrays.IntegerArray)
_SCALAR_TYPES = (type(None), float, *(each.kind for each in SCALARS))


@dataclass(frozen=True)
class StoredColumn:
    """A column on its way into a file: its ``layout`` names the function in ``_LAYOUTS`` that takes its ``parts``."""

    layout: str
    parts: dict[str, Any]


def _column(values: Any, name: Any = None) -> Any:
    """A Series or a flat Index, as an array of numbers or a ``StoredColumn``."""
    dtype, array = values.dtype, values.array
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


def _objects(items: list[Any], name: Any) -> StoredColumn:
    if items and all(type(each) is tuple for each in items) and len({*map(len, items)}) == 1 and items[0]:
        members = [_column(pd.Series(each, dtype=object), name) for each in zip(*items, strict=True)]
        return StoredColumn("tuples", {"members": members})
    if {*map(type, items)} == {int} and max(map(abs, items)) < 2**63:
        return StoredColumn("objects", {"items": np.array(items, dtype=np.int64)})
    items = [each.tolist() if isinstance(each, np.ndarray) else each for each in items]
    if odd := sorted({type(each).__name__ for each in items if not _is_plain(each)}):
        where = "An index" if name is None else f"The column {name!r}"
        warn(f"{where} holds {' and '.join(odd)} objects, which are saved as their text.", DataWarning)
        items = [each if _is_plain(each) else str(each) for each in items]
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
    for level, each in zip(levels, codes, strict=True):
        integers(_checked(each), -1, len(level), "the codes of an index")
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
    frame = pd.DataFrame({at: _series(each, rows) for at, each in enumerate(columns)}, rows, copy=False)
    frame.index, frame.columns = index, names
    if geometry is None or geometry not in names:
        return frame
    import geopandas as gpd

    return gpd.GeoDataFrame(frame, geometry=geometry)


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
