"""Tables and QGIS styles beside a layer in a GeoPackage. Those that anyone else put there are left alone."""

from __future__ import annotations

import html
import re
import sqlite3
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    import geopandas as gpd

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


def renew_account(draft: Path, layer: str, annotations: Annotations) -> None:
    """A layer that spdyn made describes the fit whose results it has now. The user's own metadata are not touched."""
    items = (f'<MDI key="{key}">{html.escape(value)}</MDI>' for key, value in annotations.metadata.items())
    document = f"<GDALMultiDomainMetadata><Metadata>{''.join(items)}</Metadata></GDALMultiDomainMetadata>"
    with closing(sqlite3.connect(draft)) as database, database:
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
        name, taken = f"{layer}_{suffix}", _names(database)
        while name.casefold() in taken:
            name += "_"
        fields = [f"{quoted(str(key))} {'REAL' if each.kind == 'f' else 'TEXT'}" for key, each in table.dtypes.items()]
        _create(database, name, ", ".join(["fid INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL", *fields]), MARK + layer)
        rows = table.astype(object).where(table.notna(), None).itertuples(index=False, name=None)
        database.executemany(f"INSERT INTO {quoted(name)} VALUES (NULL{', ?' * len(fields)})", rows)


def _replace_styles(database: sqlite3.Connection, layer: str, styles: Mapping[str, str]) -> None:
    shapes = "SELECT table_name, column_name FROM gpkg_geometry_columns WHERE table_name = ? COLLATE NOCASE"
    if (found := database.execute(shapes, [layer]).fetchone()) is None:
        return
    table, geometry = found
    if "layer_styles" not in _names(database):
        _create(database, "layer_styles", _STYLE_COLUMNS, "")
    of_layer = "FROM layer_styles WHERE f_table_name = ? COLLATE NOCASE"
    database.execute(f"DELETE {of_layer} AND owner = ?", [layer, _OWNER])
    theirs = dict(database.execute(f"SELECT styleName, useAsDefault {of_layer}", [layer]))
    for at, (name, qml) in enumerate(styles.items()):
        database.execute(
            "INSERT INTO layer_styles (f_table_catalog, f_table_schema, f_table_name, f_geometry_column, styleName, "
            "styleQML, styleSLD, useAsDefault, description, owner) VALUES ('', '', ?, ?, ?, ?, '', ?, ?, ?)",
            [
                table,
                geometry,
                name + " (spdyn)" * (name in theirs),
                qml,
                not at and not any(theirs.values()),
                name,
                _OWNER,
            ],
        )


def annotate(draft: Path, layer: str, tables: Mapping[str, pd.DataFrame], styles: Mapping[str, str]) -> None:
    with closing(sqlite3.connect(draft)) as database, database:
        database.execute("BEGIN")
        _replace_tables(database, layer, tables)
        _replace_styles(database, layer, styles)
