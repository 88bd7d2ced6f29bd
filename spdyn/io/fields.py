"""Fitting a layer's columns to what its format can hold."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from .._errors import DataWarning, FileError, counted, listing, warn

if TYPE_CHECKING:
    import geopandas as gpd

_MOST_FIELDS = {".gpkg": 1_998, ".shp": 2_046}
_SHAPEFILE_NAME_BYTES = 10
# A shapefile writes a float in 24 characters with 15 decimals, and a whole number in 18.
_SHAPEFILE_RANGES = {"f": (-1e22, 1e23), "i": (-(10**17), 10**18), "u": (-1, 10**18)}
_SHAPEFILE_SMALLEST = 1e-9
_RESULT_FIELDS = ("observed", "fitted", "residual")
_IMPACT_PREFIXES = ("direct_", "spill_in_", "spill_out_")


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
        f"The layer has {len(fields):,} columns, and this format holds at most {most:,}. "
        "Write .parquet, or choose the columns with values=."
    )


def _check_shapefile_numbers(table: gpd.GeoDataFrame) -> None:
    tiny = []
    for name, column in table.items():
        if column.dtype.kind not in _SHAPEFILE_RANGES:
            continue
        values = column.dropna().to_numpy()
        if not len(values := values[np.isfinite(values)]):
            continue
        low, high = values.min().item(), values.max().item()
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


def distinct(names: list[str], most_bytes: int | None) -> list[str]:
    """Names that differ in more than case and fit the limit; those that already do keep theirs."""

    def cut(name: str, ending: str) -> str:
        room = None if most_bytes is None else most_bytes - len(ending)
        return name.encode()[:room].decode(errors="ignore") + ending

    chosen, taken = list(names), set()
    for at in sorted(
        range(len(names)), key=lambda at: (cut(names[at], "") != names[at], names[at] not in _RESULT_FIELDS)
    ):
        endings = itertools.chain([""], (f"_{number}" for number in itertools.count(1)))
        chosen[at] = next(name for ending in endings if (name := cut(names[at], ending)).casefold() not in taken)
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
