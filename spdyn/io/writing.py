"""Writing layers so that nothing is lost, and text stays text."""

from __future__ import annotations

import contextlib
import re
import sqlite3
import warnings
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from .._errors import DataWarning, FileError, SpdynError, warn
from .._progress import announce
from .files import check_writable, replacing

if TYPE_CHECKING:
    import geopandas as gpd

_DRIVERS = {".gpkg": "GPKG", ".shp": "ESRI Shapefile", ".geojson": "GeoJSON", ".fgb": "FlatGeobuf"}
_FORMATS = (*_DRIVERS, ".parquet", ".csv")
_SHAPEFILE_NAME_BYTES = 10
_STALE_WITH_NEW_SHAPES = (".qix", ".sbn", ".sbx")
_RESULT_FIELDS = ("observed", "fitted", "residual")


def check_layer_path(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise FileError(f"Cannot write a layer as {path.name}. Use a name ending in one of {' '.join(_FORMATS)}.")
    check_writable(path, overwrite)


def write_layer(table: gpd.GeoDataFrame, path: str | PathLike[str], *, layer: str | None, overwrite: bool) -> None:
    path = Path(path).expanduser()
    check_layer_path(path, overwrite)
    announce(f"writing {path.name}")
    suffix, table = path.suffix.lower(), _flattened(table)
    with replacing(path, overwrite) as draft:
        try:
            if suffix == ".csv":
                as_plain_text(pd.DataFrame(table.drop(columns="geometry"))).to_csv(draft, index=False)
            elif suffix == ".parquet":
                table.to_parquet(draft, index=False)
            else:
                if suffix == ".gpkg" and path.exists():
                    _copy_database(path, draft)
                _write_with_gdal(table, draft, layer or path.stem)
        except (SpdynError, OSError):
            raise
        except Exception as error:  # GDAL and Arrow have many types of their own.
            raise FileError(f"Cannot write {path.name}: {error}") from error
    if suffix == ".shp":
        for stale in _STALE_WITH_NEW_SHAPES + (".prj",) * (table.crs is None):
            path.with_suffix(stale).unlink(missing_ok=True)


def _copy_database(source: Path, target: Path) -> None:
    """Through SQLite, because a GIS that has the file open keeps recent edits in a side file."""
    try:
        with contextlib.closing(sqlite3.connect(source)) as old, contextlib.closing(sqlite3.connect(target)) as new:
            old.backup(new)
    except sqlite3.Error as error:
        raise FileError(f"{source.name} cannot be opened as a GeoPackage ({error}). Choose another name.") from error
    if source.with_name(source.name + "-wal").exists():
        raise FileError(f"{source.name} is open in another program. Close it there, or choose another name.")


def _write_with_gdal(table: gpd.GeoDataFrame, draft: Path, layer: str) -> None:
    import pyogrio

    driver = _DRIVERS[draft.suffix.lower()]
    table = _with_field_names(table, _SHAPEFILE_NAME_BYTES if driver == "ESRI Shapefile" else None)
    if driver == "GeoJSON" and table.crs is not None and table.crs.to_epsg() is None:
        table = table.to_crs(4326)
    # GeoPackage takes over the columns with these names, which a user's own may have.
    taken = {name.casefold() for name in table.columns}
    free = {key: next(name + "_" * i for i in range(len(taken) + 1) if name + "_" * i not in taken)
            for key, name in (("FID", "fid"), ("GEOMETRY_NAME", "geom"))}  # fmt: skip
    options = {"layer": layer, "layer_options": free} if driver == "GPKG" else {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="'crs' was not provided")
        pyogrio.write_dataframe(table, draft, driver=driver, **options)


def _flattened(table: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """The index as columns where it holds ids, and every column in a type that files can store."""
    index = table.index
    table = table.reset_index(drop=True).rename(columns=str)
    if any(index.names) or not index.equals(table.index):
        for level, name in reversed(list(enumerate(index.names))):
            values = index.get_level_values(level)
            name = "id" if name is None else str(name)
            while name in table.columns and not pd.Index(table[name]).equals(values):
                name += "_index"
            if name not in table.columns:
                table.insert(0, name, values)
    table = table.set_axis(_distinct(list(table.columns), None), axis=1) if not table.columns.is_unique else table
    for name in table.columns.drop("geometry"):
        if isinstance(table[name].dtype, pd.CategoricalDtype):
            table[name] = table[name].astype(object).infer_objects()
        storable = table[name].dtype.kind in "biufM" or pd.api.types.infer_dtype(table[name]) in ("string", "empty")
        if not storable:
            table[name] = table[name].astype(object).map(str, na_action="ignore")
    return table


def _distinct(names: list[str], most_bytes: int | None) -> list[str]:
    """Names that differ in more than case and fit the limit; those that already do keep theirs."""

    def cut(name: str, ending: str) -> str:
        room = None if most_bytes is None else most_bytes - len(ending)
        return name.encode()[:room].decode(errors="ignore") + ending

    chosen, taken = list(names), set()
    for at in sorted(
        range(len(names)), key=lambda at: (cut(names[at], "") != names[at], names[at] not in _RESULT_FIELDS)
    ):
        endings = ("", *(f"_{number}" for number in range(1, len(names) + 1)))
        chosen[at] = next(name for ending in endings if (name := cut(names[at], ending)).casefold() not in taken)
        taken.add(chosen[at].casefold())
    return chosen


def _with_field_names(table: gpd.GeoDataFrame, most_bytes: int | None) -> gpd.GeoDataFrame:
    fields = list(table.columns.drop("geometry"))
    changed = {old: new for old, new in zip(fields, _distinct(fields, most_bytes), strict=True) if old != new}
    if changed:
        rule = "must differ in more than case" if most_bytes is None else f"have at most {most_bytes} characters"
        mapping = ", ".join(f"{old} -> {new}" for old, new in changed.items())
        warn(f"Field names in this format {rule}, so some were changed: {mapping}.", DataWarning)
    return table.rename(columns=changed)


def as_plain_text(table: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""

    def guarded(cell: object) -> object:
        risky = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) and not re.fullmatch(r"[-+][\d.]+", cell)
        return f"'{cell}" if risky else cell

    table = table.copy(deep=False)
    for name in table.columns[[dtype.kind == "O" for dtype in table.dtypes]]:
        table[name] = table[name].map(guarded)
    return table.rename(columns=guarded)
