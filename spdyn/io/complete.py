"""Whether a layer reached the disk whole.

GDAL does not report a write that fails as the file is closed. These checks read headers and ends, not the shapes.
"""

from __future__ import annotations

import os
import re
import sqlite3
import struct
from contextlib import closing
from pathlib import Path

import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from .annotations import quoted

_SHAPEFILE_HEADER = 100


def is_complete(draft: Path, layer: str, rows: int) -> bool:
    suffix = draft.suffix.lower()
    try:
        if suffix == ".shp":
            return _shapes(draft, rows) and _attributes(draft.with_suffix(".dbf"), rows) and _notes(draft)
        if suffix == ".gpkg":
            return _geopackage(draft, layer, rows)
        if suffix == ".geojson":
            return re.search(rb"\n\]\s*\n\}\r?\n\Z", _last_bytes(draft, 16)) is not None
        return _flatgeobuf(draft, rows)
    except (OSError, struct.error, sqlite3.Error, DataLayerError, DataSourceError):
        return False


def _first_bytes(path: Path, count: int) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


def _last_bytes(path: Path, count: int) -> bytes:
    with path.open("rb") as file:
        file.seek(-count, os.SEEK_END)
        return file.read()


def _shapes(draft: Path, rows: int) -> bool:
    """Both files state their length, in words of two bytes."""
    shapes, index = draft.with_suffix(".shp"), draft.with_suffix(".shx")
    stated = [2 * struct.unpack(">24xI", _first_bytes(each, 28))[0] for each in (shapes, index)]
    return stated == [shapes.stat().st_size, index.stat().st_size] and stated[1] == _SHAPEFILE_HEADER + 8 * rows


def _attributes(table: Path, rows: int) -> bool:
    count, header, record = struct.unpack("<4xIHH", _first_bytes(table, 12))
    return count == rows and table.stat().st_size == header + rows * record + 1  # One byte marks the end.


def _notes(draft: Path) -> bool:
    if draft.with_suffix(".cpg").read_bytes().strip() != b"UTF-8":
        return False
    if not draft.with_suffix(".prj").exists():
        return True
    system = draft.with_suffix(".prj").read_bytes()
    return system.count(b"[") == system.count(b"]") > 0


def _geopackage(draft: Path, layer: str, rows: int) -> bool:
    """SQLite undoes a step that fails, so what matters is that the last steps, the rows and their index, are there."""
    if draft.with_name(draft.name + "-journal").exists():
        return False
    with closing(sqlite3.connect(draft)) as database:
        found = database.execute(
            "SELECT table_name, column_name FROM gpkg_geometry_columns JOIN gpkg_extensions "
            "USING (table_name, column_name) "
            "WHERE extension_name = 'gpkg_rtree_index' AND table_name = ? COLLATE NOCASE",
            [layer],
        ).fetchone()
        return found is not None and database.execute(f"SELECT count(*) FROM {quoted(layer)}").fetchone() == (rows,)


def _flatgeobuf(draft: Path, rows: int) -> bool:
    if pyogrio.read_info(draft, force_feature_count=True)["features"] != rows:
        return False
    return rows == 0 or len(pyogrio.read_dataframe(draft, columns=[], skip_features=rows - 1)) == 1
