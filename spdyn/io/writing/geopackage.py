"""Adding layers, columns, tables and styles to a copy of a GeoPackage, without losing what others have put in it."""

from __future__ import annotations

import html
import json
import re
import sqlite3
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ..._errors import FileError, listing

if TYPE_CHECKING:
    import geopandas as gpd


# Tables and QGIS styles beside a layer in a GeoPackage. Those that anyone else put there are left alone.


MARK = "spdyn: a table about the layer "
"""How the description of each of our tables starts. The layer's name follows."""
PART_OF = "PART_OF"
PART = "PART"
"""Items of metadata. The layer ``fit_shock`` is the part ``shock`` of ``fit``, and comes and goes with it."""
_OWNER = "spdyn"
_REGISTERS = (
    "gpkg_metadata_reference",
    "gpkg_data_columns",
    "gpkg_extensions",
    "gpkg_geometry_columns",
    "gpkg_ogr_contents",
    "gpkg_contents",
)
_STYLE_COLUMNS = (
    "id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, f_table_catalog TEXT(256), f_table_schema TEXT(256), "
    "f_table_name TEXT(256), f_geometry_column TEXT(256), styleName TEXT(30), styleQML TEXT, styleSLD TEXT, "
    "useAsDefault BOOLEAN, description TEXT, owner TEXT(30), ui TEXT(30), "
    "update_time DATETIME DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ', 'now'))"
)


@dataclass(frozen=True)
class Annotations:
    """``styles`` is given the layer as it is written, and returns QML by name, the default first."""

    description: str
    about: Mapping[str, str]
    tables: Mapping[str, pd.DataFrame]
    styles: Callable[[gpd.GeoDataFrame], dict[str, str]]

    @property
    def metadata(self) -> dict[str, str]:
        items = {re.sub(r"\W+", "_", name.replace("²", "2")).upper(): text for name, text in self.about.items()}
        return items | {"DESCRIPTION": self.description}


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _names(database: sqlite3.Connection) -> set[str]:
    """Tables, views and identifiers, none of which a new table may repeat."""
    rows = database.execute("SELECT name FROM sqlite_master UNION SELECT identifier FROM gpkg_contents")
    return {name.casefold() for (name,) in rows if name}


def _create(database: sqlite3.Connection, name: str, columns: str, description: str) -> None:
    database.execute(f"CREATE TABLE {quoted(name)} ({columns})")
    database.execute(
        "INSERT INTO gpkg_contents (table_name, data_type, identifier, description) VALUES (?, 'attributes', ?, ?)",
        [name, name, description],
    )


def tables_about(database: sqlite3.Connection, layer: str) -> list[str]:
    found = database.execute(
        "SELECT table_name FROM gpkg_contents WHERE description = ? COLLATE NOCASE", [MARK + layer]
    )
    return [name for (name,) in found]


def accounts(database: sqlite3.Connection) -> dict[str, dict[str, str]]:
    """The metadata of each layer that spdyn made."""
    tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
    if not {"gpkg_contents", "gpkg_metadata", "gpkg_metadata_reference"} <= tables:
        return {}
    records = database.execute(
        "SELECT table_name, metadata FROM gpkg_metadata JOIN gpkg_metadata_reference ON id = md_file_id "
        "WHERE table_name IN (SELECT table_name FROM gpkg_contents)"
    )
    found = {}
    for layer, text in records:
        items = {key: html.unescape(value) for key, value in re.findall(r'<MDI key="(\w+)">([^<]*)</MDI>', str(text))}
        if items.get("SOFTWARE", "").startswith(f"{_OWNER} "):
            found[layer] = items
    return found


def renew_account(temporary: Path, layer: str, annotations: Annotations) -> None:
    """A layer that spdyn made describes the fit whose results it has now. The user's own metadata are not touched."""
    items = (f'<MDI key="{key}">{html.escape(value)}</MDI>' for key, value in annotations.metadata.items())
    document = f"<GDALMultiDomainMetadata><Metadata>{''.join(items)}</Metadata></GDALMultiDomainMetadata>"
    with closing(sqlite3.connect(temporary)) as database, database:
        if layer not in accounts(database):
            return
        database.execute(
            "UPDATE gpkg_metadata SET metadata = ? WHERE instr(metadata, ?) "
            "AND id IN (SELECT md_file_id FROM gpkg_metadata_reference WHERE table_name = ?)",
            [document, f'"SOFTWARE">{_OWNER} ', layer],
        )
        database.execute(
            "UPDATE gpkg_contents SET description = ? WHERE table_name = ?", [annotations.description, layer]
        )


def remove_table(database: sqlite3.Connection, name: str) -> None:
    """With its spatial index, its metadata and spdyn's styles for it."""
    present = _names(database)
    if "gpkg_geometry_columns" in present:
        shapes = "SELECT column_name FROM gpkg_geometry_columns WHERE table_name = ?"
        for (column,) in database.execute(shapes, [name]).fetchall():
            database.execute(f"DROP TABLE IF EXISTS {quoted(f'rtree_{name}_{column}')}")
    database.execute(f"DROP TABLE IF EXISTS {quoted(name)}")
    if "gpkg_metadata_reference" in present:
        references = "SELECT md_file_id FROM gpkg_metadata_reference WHERE table_name"
        database.execute(
            f"DELETE FROM gpkg_metadata WHERE id IN ({references} = ? EXCEPT {references} IS NOT ?)", [name, name]
        )
    for register in _REGISTERS:
        if register in present:
            database.execute(f"DELETE FROM {register} WHERE table_name = ?", [name])
    if "layer_styles" in present:
        database.execute("DELETE FROM layer_styles WHERE f_table_name = ? AND owner = ?", [name, _OWNER])


def _replace_tables(database: sqlite3.Connection, layer: str, tables: Mapping[str, pd.DataFrame]) -> None:
    for name in tables_about(database, layer):
        remove_table(database, name)
    for suffix, table in tables.items():
        name = f"{layer}_{suffix}"
        taken = _names(database)
        while name.casefold() in taken:
            name += "_"
        fields = [
            f"{quoted(str(key))} {'REAL' if dtype.kind == 'f' else 'TEXT'}" for key, dtype in table.dtypes.items()
        ]
        _create(database, name, ", ".join(["fid INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL", *fields]), MARK + layer)
        rows = table.astype(object).where(table.notna(), None).itertuples(index=False, name=None)
        database.executemany(f"INSERT INTO {quoted(name)} VALUES (NULL{', ?' * len(fields)})", rows)


def _replace_styles(database: sqlite3.Connection, layer: str, styles: Mapping[str, str]) -> None:
    shapes = "SELECT table_name, column_name FROM gpkg_geometry_columns WHERE table_name = ? COLLATE NOCASE"
    found = database.execute(shapes, [layer]).fetchone()
    if found is None:
        return
    table, geometry = found
    if "layer_styles" not in _names(database):
        _create(database, "layer_styles", _STYLE_COLUMNS, "")
    of_layer = "FROM layer_styles WHERE f_table_name = ? COLLATE NOCASE"
    database.execute(f"DELETE {of_layer} AND owner = ?", [layer, _OWNER])
    theirs = dict(database.execute(f"SELECT styleName, useAsDefault {of_layer}", [layer]))
    for at, (name, qml) in enumerate(styles.items()):
        shown = f"{name} (spdyn)" if name in theirs else name
        is_default = at == 0 and not any(theirs.values())
        database.execute(
            "INSERT INTO layer_styles (f_table_catalog, f_table_schema, f_table_name, f_geometry_column, styleName, "
            "styleQML, styleSLD, useAsDefault, description, owner) VALUES ('', '', ?, ?, ?, ?, '', ?, ?, ?)",
            [table, geometry, shown, qml, is_default, name, _OWNER],
        )


def annotate(temporary: Path, layer: str, tables: Mapping[str, pd.DataFrame], styles: Mapping[str, str]) -> None:
    with closing(sqlite3.connect(temporary)) as database, database:
        database.execute("BEGIN")
        _replace_tables(database, layer, tables)
        _replace_styles(database, layer, styles)


# The copy, and the layers and columns that are added to it.


RESULT_COLUMNS = "Columns of results"
"""The item of a fit's account that lists the columns which it added to a layer of the user's."""
_BUSY_SECONDS = 3


@contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """An SQLite file, opened so that nothing is left beside it."""
    in_use = path.with_name(path.name + "-wal").exists()
    address = f"{path.as_uri()}?{'mode=ro' if in_use else 'immutable=1'}"
    with closing(sqlite3.connect(address, uri=True, timeout=_BUSY_SECONDS)) as database:
        database.text_factory = lambda text: text.decode(errors="replace")
        yield database


def _companions(database: sqlite3.Connection, layer: str) -> list[str]:
    """A copy under another name keeps the metadata, but is the user's."""
    return [
        name
        for name, items in accounts(database).items()
        if items.get(PART_OF, "").lower() == layer.lower() and name.lower() == f"{layer}_{items.get(PART)}".lower()
    ]


def replaced_with(path: Path, layer: str) -> list[str]:
    """The other layers and the tables that an earlier fit wrote with ``layer``."""
    with suppress(sqlite3.Error), reading(path) as database:
        companions = _companions(database, layer)
        return [*companions, *(table for name in [layer, *companions] for table in tables_about(database, name))]
    return []


def left_by_other_fits(path: Path, layer: str, description: str) -> list[str]:
    """Layers that are named as if they belonged to ``layer``, but describe another model and are not whole fits."""
    with reading(path) as database:
        return [
            name
            for name, items in accounts(database).items()
            if name.lower().startswith(f"{layer.lower()}_")
            and PART_OF not in items
            and not tables_about(database, name)
            and _description(database, name) != description
        ]


def _description(database: sqlite3.Connection, layer: str) -> str:
    return database.execute("SELECT description FROM gpkg_contents WHERE table_name = ?", [layer]).fetchone()[0]


def spelt_as_in(path: Path, layer: str) -> str:
    """The names of layers ignore case, but pyogrio does not."""
    with suppress(sqlite3.Error), reading(path) as database:
        for (name,) in database.execute(
            "SELECT table_name FROM gpkg_contents WHERE table_name = ? COLLATE NOCASE", [layer]
        ):
            return name
    return layer


def rows_of_others(path: Path, layer: str) -> int | None:
    """The size of the layer, if there is one that spdyn did not make."""
    with suppress(sqlite3.Error), reading(path) as database:
        if layer.lower() not in map(str.lower, accounts(database)):
            return database.execute(f"SELECT count(*) FROM {quoted(layer)}").fetchone()[0]
    return None


@contextmanager
def keeping_layers(path: Path, temporary: Path, layer: str | None = None) -> Iterator[None]:
    """Start ``temporary`` as a copy of ``path``, and check afterwards that it still holds all that ``path`` does.

    Only the layers that an earlier fit wrote along with ``layer`` are left out.
    """
    before = None
    layers = set()
    if path.exists():
        _check_idle(path)
        before = _version(path)
        _copy(path, temporary)
        with closing(sqlite3.connect(temporary)) as database, database:
            for name in [] if layer is None else _companions(database, layer):
                for table in [*tables_about(database, name), name]:
                    remove_table(database, table)
            layers = _layers(database)
    yield
    if path.exists():
        _check_idle(path)
    if _version(path) != before:
        raise FileError(f"Another program changed {path.name} meanwhile, so it was left as it is. Write again.")
    with closing(sqlite3.connect(temporary)) as database:
        # pyogrio starts afresh when it cannot open a file as a set of vector layers.
        lost = layers - _layers(database)
        if lost:
            raise FileError(f"Adding to {path.name} would lose its layers {listing(lost)}. Choose another name.")


def columns_of(temporary: Path, layer: str) -> tuple[list[str], list[str] | None]:
    """All columns of a layer, and those that an earlier fit added, if that is on record."""
    with closing(sqlite3.connect(temporary)) as database:
        names = [column[1] for column in database.execute(f"PRAGMA table_info({quoted(layer)})")]
        for table in tables_about(database, layer):
            with suppress(sqlite3.Error, TypeError, ValueError):
                item = database.execute(f"SELECT value FROM {quoted(table)} WHERE item = ?", [RESULT_COLUMNS])
                return names, [name for name in json.loads(item.fetchone()[0]) if name in names]
        return names, None if layer.lower() in map(str.lower, accounts(database)) else []


def add_columns(temporary: Path, layer: str, additions: Path, renamed: Mapping[str, str]) -> None:
    """Give the layer the columns of the GeoPackage ``additions``, whose table ``additions`` has the same rows.

    What the layer held is never decoded and written again, so every key, value and shape stays as it was.
    """
    target = f"main.{quoted(layer)}"
    with closing(sqlite3.connect(temporary)) as database, database:
        database.execute("ATTACH ? AS new", [str(additions)])
        database.execute("BEGIN")
        # Triggers would take this for an edit of every row, and those of the spatial index need GDAL's functions.
        triggers = database.execute(
            "SELECT name, sql FROM main.sqlite_master WHERE type = 'trigger' AND tbl_name = ? COLLATE NOCASE", [layer]
        ).fetchall()
        for name, _ in triggers:
            database.execute(f"DROP TRIGGER main.{quoted(name)}")
        fields = database.execute(
            "SELECT name, type FROM pragma_table_info('additions', 'new') WHERE NOT pk"
        ).fetchall()
        for old, new in renamed.items():
            database.execute(f"ALTER TABLE {target} RENAME COLUMN {quoted(old)} TO {quoted(new)}")
        for name, kind in fields:
            database.execute(f"ALTER TABLE {target} ADD COLUMN {quoted(name)} {kind}")
        names = ", ".join(quoted(name) for name, _ in fields)
        keys = database.execute(f"SELECT _rowid_ FROM {target} ORDER BY _rowid_").fetchall()
        database.executemany(
            f"UPDATE {target} SET ({names}) = (SELECT {names} FROM new.additions WHERE _rowid_ = ?) WHERE _rowid_ = ?",
            ((position, key) for position, (key,) in enumerate(keys, 1)),
        )
        for _, statement in triggers:
            database.execute(statement)
        database.execute(
            "UPDATE main.gpkg_contents SET last_change = strftime('%Y-%m-%dT%H:%M:%fZ', 'now') "
            "WHERE table_name = ? COLLATE NOCASE",
            [layer],
        )


def _version(path: Path) -> tuple[int, int, int] | None:
    if not path.exists():
        return None
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _layers(database: sqlite3.Connection) -> set[str]:
    names = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
    if ("gpkg_contents",) in names:
        # The tables about a layer come and go with it.
        theirs = "SELECT table_name FROM gpkg_contents WHERE instr(coalesce(description, ''), ?) != 1"
        names = database.execute(theirs, [MARK]).fetchall()
    return {name.casefold() for (name,) in names}


def _check_idle(path: Path) -> None:
    busy = FileError(f"{path.name} is open in another program. Close it there, or choose another name.")
    try:
        with closing(sqlite3.connect(path, timeout=_BUSY_SECONDS)) as database:
            database.execute("BEGIN IMMEDIATE")
    except sqlite3.Error as error:
        if error.sqlite_errorname.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            raise busy from error
        raise FileError(f"{path.name} cannot be opened as a GeoPackage ({error}). Choose another name.") from error
    # A GIS that has the file open keeps recent edits in this side file.
    if path.with_name(path.name + "-wal").exists():
        raise busy


def _copy(path: Path, temporary: Path) -> None:
    with closing(sqlite3.connect(path, timeout=_BUSY_SECONDS)) as old, closing(sqlite3.connect(temporary)) as new:
        # Reading first takes a lock with a time limit; the copy by itself would wait for ever.
        old.execute("BEGIN")
        old.execute("SELECT count(*) FROM sqlite_master")
        old.backup(new)
