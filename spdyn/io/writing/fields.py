"""Fitting a layer's columns to what its format can hold."""

from __future__ import annotations

import datetime
import itertools
import json
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._errors import DataWarning, FileError, counted, listing, warn
from ..._messages import PythonOnly
from ..reading.cleaning import EXACT_INTEGERS

if TYPE_CHECKING:
    import geopandas as gpd

_MOST_FIELDS = {".gpkg": 1_998, ".shp": 2_046}
_SHAPEFILE_NAME_BYTES = 10
# A shapefile writes a float in 24 characters with 15 decimals, and a whole number in 18.
_SHAPEFILE_RANGES = {"f": (-1e22, 1e23), "i": (-(10**17), 10**18), "u": (-1, 10**18)}
_SHAPEFILE_SMALLEST = 1e-9
_RESULT_FIELDS = ("observed", "fitted", "residual")
_IMPACT_PREFIXES = ("direct_", "spill_in_", "spill_out_")


def storable(table: pd.DataFrame, suffix: str) -> Any:
    """Every column in a type that the format has, and otherwise as text."""
    table = table.copy(deep=False)
    for name, dtype in table.dtypes.items():
        if dtype.name != "geometry" and not (isinstance(dtype, np.dtype) and dtype.kind in "bif"):
            table[name] = _storable_column(table[name], suffix)
    return table


def _storable_column(column: pd.Series, suffix: str) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype | pd.ArrowDtype):
        column = column.astype(object)
    kind = pd.api.types.infer_dtype(column)
    if kind == "string":
        return column
    if column.dtype == object:
        column = column.where(column.notna(), None)
        kind = pd.api.types.infer_dtype(column)
    if kind == "empty":
        return column.astype("string")
    if kind in ("integer", "boolean"):
        column = column.convert_dtypes() if column.dtype == object else column
        if column.dtype.kind == "b" or (column.dtype.kind in "iu" and _fits_integers(column, suffix)):
            return column
    if kind in ("floating", "mixed-integer-float"):
        return column.astype(float)
    if suffix == ".parquet" and kind != "period" and _fits_arrow(column):
        return column
    if kind == "datetime":
        column = column.infer_objects()
    if column.dtype.kind == "M":
        return _storable_times(column, suffix)
    if kind in ("string", "date") or (kind == "bytes" and suffix in (".gpkg", ".fgb")):
        return column
    return column.astype(object).map(_as_text, na_action="ignore").astype("string")


def _fits_integers(column: pd.Series, suffix: str) -> bool:
    """geopandas and R read integers that have gaps as floats, which would merge long codes, so those go as text."""
    known = column.dropna()
    if suffix == ".parquet" or known.empty:
        return True
    return max(int(known.max()), -int(known.min())) < (EXACT_INTEGERS if column.hasnans else 2**63)


def _fits_arrow(column: pd.Series) -> bool:
    import pyarrow as pa

    try:
        pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return False
    return True


def _storable_times(column: pd.Series, suffix: str) -> pd.Series:
    """Days as dates. A GeoPackage keeps other times in UTC alone, so one without a zone is marked as that."""
    if suffix == ".csv":
        return column
    known = column.dropna()
    if column.dt.tz is None and len(known) and (known == known.dt.normalize()).all():
        return column.dt.date.where(column.notna(), None)
    if suffix == ".gpkg":
        return column.dt.tz_localize("UTC") if column.dt.tz is None else column.dt.tz_convert("UTC")
    # A shapefile has no field for the time of day, and older versions of Arrow and GDAL mishandle other zones.
    if suffix == ".shp" or (suffix == ".geojson" and column.dt.tz is not None):
        return column.astype(object).map(_as_text, na_action="ignore").astype("string")
    return column if column.dt.tz is None else column.dt.tz_convert("UTC")


def _as_text(value: object) -> str:
    if isinstance(value, bytes):
        return value.hex().upper()
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, list | dict | np.ndarray):
        return json.dumps(value, ensure_ascii=False, default=lambda part: getattr(part, "tolist", part.__str__)())
    return str(value)


def needs_arrow(table: pd.DataFrame) -> bool:
    """pyogrio's ordinary writer turns dates and binary values into text."""
    objects = table.columns[table.dtypes == "object"]
    return any(pd.api.types.infer_dtype(table[name]) in ("date", "bytes") for name in objects)


def fitted_to_format(table: gpd.GeoDataFrame, suffix: str) -> gpd.GeoDataFrame:
    if suffix in _MOST_FIELDS:
        table = _within_count(table, _MOST_FIELDS[suffix])
    if suffix == ".shp":
        _check_shapefile_numbers(table)
    return _with_field_names(table, _SHAPEFILE_NAME_BYTES if suffix == ".shp" else None)


def _within_count(table: gpd.GeoDataFrame, most: int) -> gpd.GeoDataFrame:
    """Where there are too many columns, local impacts make room: first those of categories' levels, then all."""
    fields = table.columns.drop("geometry")
    if len(fields) <= most:
        return table
    terms = [name.removeprefix(_IMPACT_PREFIXES[0]) for name in fields]
    terms = [term for term in terms if all(prefix + term in fields for prefix in _IMPACT_PREFIXES)]
    for left_out in ([term for term in terms if "[" in term], terms):
        if len(fields) - len(_IMPACT_PREFIXES) * len(left_out) <= most:
            warn(
                f"This format holds at most {most:,} columns, so the local impacts of {counted(len(left_out), 'term')} "
                f"were left out: {listing(left_out, 3)}. Write .parquet to keep them.",
                DataWarning,
            )
            return table.drop(columns=[prefix + term for term in left_out for prefix in _IMPACT_PREFIXES])
    raise FileError(
        f"The layer has {len(fields):,} columns, and this format holds at most {most:,}. Write .parquet",
        PythonOnly(", or choose the columns with values="),
        ".",
    )


def _check_shapefile_numbers(table: gpd.GeoDataFrame) -> None:
    tiny = []
    for name, column in table.items():
        if column.dtype.kind not in _SHAPEFILE_RANGES:
            continue
        values = column.dropna().to_numpy()
        values = values[np.isfinite(values)]
        if not len(values):
            continue
        low = values.min().item()
        high = values.max().item()
        below, above = _SHAPEFILE_RANGES[column.dtype.kind]
        if low <= below or high >= above:
            raise FileError(
                f"A shapefile cannot hold the value {max(low, high, key=abs)!r} of {name!r}. "
                "Write .gpkg or .parquet, or rescale the column."
            )
        if 0 < max(-low, high) < _SHAPEFILE_SMALLEST:
            tiny.append(name)
    if tiny:
        warn(
            f"A shapefile keeps 15 decimals, which leaves {listing(tiny)} few digits or none. Write .gpkg instead.",
            DataWarning,
        )


def making_way(columns: Collection[Any], results: Collection[str]) -> dict[Any, str]:
    """New names for the user's columns that are named as a result is, in any case."""
    taken = {str(name).casefold() for name in columns}
    wanted = {name.casefold() for name in results}
    renamed = {}
    for name in columns:
        if str(name).casefold() in wanted:
            renamed[name] = f"{name}_input"
            while renamed[name].casefold() in taken:
                renamed[name] += "_"
            taken.add(renamed[name].casefold())
    return renamed


def distinct(names: list[str], most_bytes: int | None) -> list[str]:
    """Names that differ in more than case and fit the limit; those that already do keep theirs."""

    def cut(name: str, ending: str) -> str:
        room = None if most_bytes is None else most_bytes - len(ending)
        return name.encode()[:room].decode(errors="ignore") + ending

    def precedence(at: int) -> tuple[bool, bool]:
        return cut(names[at], "") != names[at], names[at] not in _RESULT_FIELDS

    chosen = list(names)
    taken = set()
    for at in sorted(range(len(names)), key=precedence):
        endings = itertools.chain([""], (f"_{number}" for number in itertools.count(1)))
        spellings = (cut(names[at], ending) for ending in endings)
        chosen[at] = next(name for name in spellings if name.casefold() not in taken)
        taken.add(chosen[at].casefold())
    return chosen


def _with_field_names(table: gpd.GeoDataFrame, most_bytes: int | None) -> gpd.GeoDataFrame:
    fields = list(table.columns.drop("geometry"))
    changed = {old: new for old, new in zip(fields, distinct(fields, most_bytes), strict=True) if old != new}
    if changed:
        rule = "must differ in more than case" if most_bytes is None else f"have at most {most_bytes} characters"
        mapping = ", ".join(f"{old} -> {new}" for old, new in changed.items())
        warn(f"Field names in this format {rule}, so some were changed: {mapping}.", DataWarning)
    return table.rename(columns=changed)
