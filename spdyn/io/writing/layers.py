"""Writing layers so that nothing is lost and text stays text, and checking that they reached the disk whole.

GDAL does not report a write that fails as the file is closed. These checks read headers and ends, not the shapes.
"""

from __future__ import annotations

import os
import re
import sqlite3
import struct
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from ..._errors import DataWarning, FileError, SpdynError, ignoring_warnings, listing, warn
from ..._messages import Message, Setting
from ..._progress import announce
from ..files import check_writable, replacing, resolved
from ..reading.archives import is_misread
from ..reading.cleaning import are_whole
from ..sources import SHAPEFILE_PARTS, Named, Source, check_spared, same_file, source_of
from .fields import distinct, fitted_to_format, needs_arrow, storable
from .geopackage import PART, PART_OF, Annotations, annotate, keeping_layers, left_by_other_fits, quoted, spelt_as_in
from .own_layer import check_layer_spared, extend_layer, rows_in_layer, shares_geopackage

if TYPE_CHECKING:
    import geopandas as gpd


_DRIVERS = {".gpkg": "GPKG", ".shp": "ESRI Shapefile", ".geojson": "GeoJSON", ".fgb": "FlatGeobuf"}
_FORMATS = (*_DRIVERS, ".parquet", ".csv")


@dataclass(frozen=True)
class OutputLayer:
    """One layer of a fit. ``key`` is the column that was the input's primary key."""

    table: gpd.GeoDataFrame
    annotations: Annotations | None
    key: str | None = None


def check_layer_path(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise FileError(f"Cannot write a layer as {path.name}. Use a name ending in one of {' '.join(_FORMATS)}.")
    check_writable(path, overwrite)
    target = resolved(path)
    if path.suffix.lower() != target.suffix.lower():
        raise FileError(f"{path.name} is a link to {target.name}, which is another kind of file. Choose another name.")
    if path.suffix.lower() in _DRIVERS and is_misread(target):
        raise FileError(
            f"GDAL cannot write {str(target)!r}: it takes ! and ; for parts of an address. Choose another name."
        )
    if path.suffix.lower() == ".shp":
        for suffix in (".shx", ".dbf", ".cpg"):
            check_writable(target.with_suffix(suffix), overwrite)


def companion_path(path: Path, name: str) -> Path:
    """Where a format that holds one layer puts a further one."""
    return path.with_stem(f"{path.stem}_{name}")


def check_sources_spared(sources: Sequence[Source], path: Path, layer: str | None, data: pd.DataFrame | None) -> None:
    """``data`` are the fitted rows, if the output holds them. All of a file may be written back, but not part of it."""
    output = Named("The output", path)
    for source in sources:
        named = Named("the file", source.path)
        is_held = data is not None and source_of(data) is source
        if shares_geopackage(source.path, path):
            check_layer_spared(named, source.layer or "", output, [layer or path.stem], extends=is_held)
            continue
        if data is not None and is_held and same_file(source.path, path):
            columns = {*data.columns, *data.index.names}
            if len(data) >= source.rows and columns >= set(source.columns):
                continue
        check_spared([named], output)


def write_layer(
    table: gpd.GeoDataFrame,
    path: str | PathLike[str],
    *,
    layer: str | None,
    overwrite: bool,
    annotations: Annotations | None = None,
    companions: Mapping[str, OutputLayer] | None = None,
    data: pd.DataFrame | None = None,
    whole: bool = False,
) -> None:
    """Only a GeoPackage has a place for ``annotations``. It takes the ``companions``, such as a shock, in one step.

    ``data`` are the fitted rows, and ``whole`` says that ``table`` is those with the results added.
    """
    path = Path(path).expanduser()
    check_layer_path(path, overwrite)
    announce(f"writing {path.name}")
    suffix = path.suffix.lower()
    companions = companions or {}
    source = source_of(data) if whole else None
    if source is not None:
        table = _with_integers(table, source)
    with replacing(path, overwrite, parts=SHAPEFILE_PARTS if suffix == ".shp" else ()) as temporary:
        try:
            if suffix == ".gpkg":
                main = OutputLayer(table, annotations, source.key if source else None)
                _write_geopackage(resolved(path), temporary, layer or path.stem, main, companions, data, whole)
            elif suffix == ".csv":
                fields = _in_format(table, suffix).drop(columns="geometry")
                as_plain_text(pd.DataFrame(fields)).to_csv(temporary, index=False)
            elif suffix == ".parquet":
                from ..geoparquet import write_parquet

                write_parquet(_in_format(table, suffix), temporary)
            else:
                _write_with_gdal(_in_format(table, suffix), temporary, layer or path.stem, None)
        except (SpdynError, OSError):
            raise
        except Exception as error:  # GDAL and Arrow have many types of their own.
            raise FileError(f"Cannot write {path.name}: {error}") from error
    if suffix != ".gpkg":
        for name, companion in companions.items():
            write_layer(companion.table, companion_path(path, name), layer=None, overwrite=overwrite)


def _with_integers(table: gpd.GeoDataFrame, source: Source) -> gpd.GeoDataFrame:
    """Whole numbers that only their gaps made floats go back as they came."""
    table = table.copy(deep=False)
    for name in source.integers:
        column = table.get(name)
        if isinstance(column, pd.Series) and column.dtype.kind == "f" and are_whole(column):
            table[name] = column.astype("Int64")
    return table


def _in_format(table: gpd.GeoDataFrame, suffix: str) -> gpd.GeoDataFrame:
    table = storable(_flattened(table), suffix)
    return fitted_to_format(table, suffix) if suffix in _DRIVERS else table


def _write_geopackage(
    path: Path,
    temporary: Path,
    layer: str,
    main: OutputLayer,
    companions: Mapping[str, OutputLayer],
    data: pd.DataFrame | None,
    whole: bool,
) -> None:
    with keeping_layers(path, temporary, layer):
        layer = spelt_as_in(temporary, layer)
        own = None if data is None else rows_in_layer(temporary, path, layer, data)
        if own is None or data is None:
            _add_layer(temporary, layer, main)
        elif whole and main.annotations is not None:
            extend_layer(temporary, layer, *own, data, main.table, main.annotations, _write_attributes)
        else:
            raise FileError(
                f"The layer {layer!r} of {path.name} holds the fitted data, and this output would write over them. "
                "Choose another name."
            )
        for name, companion in companions.items():
            annotations = companion.annotations
            if annotations is not None:
                annotations = replace(annotations, about={**annotations.about, PART_OF: layer, PART: name})
            _add_layer(temporary, spelt_as_in(temporary, f"{layer}_{name}"), OutputLayer(companion.table, annotations))
    stale = [] if main.annotations is None else left_by_other_fits(temporary, layer, main.annotations.description)
    if stale:
        warn(f"{path.name} still holds {listing(stale)}, from another fit. Remove what is out of date.", DataWarning)


def _add_layer(temporary: Path, name: str, layer: OutputLayer) -> None:
    table = _in_format(layer.table, ".gpkg")
    annotations = layer.annotations
    _write_with_gdal(table, temporary, name, None if annotations is None else annotations.metadata, layer.key)
    if annotations is not None:
        annotate(temporary, name, annotations.tables, annotations.styles(table))


def _geopackage_options(table: pd.DataFrame) -> dict[str, Any]:
    # GeoPackage takes over the columns with these names, which a user's own may have.
    taken = {name.casefold() for name in table.columns}
    layer_options = {"DATETIME_PRECISION": "MILLISECOND"}
    for option, name in (("FID", "fid"), ("GEOMETRY_NAME", "geom")):
        while name in taken:
            name += "_"
        layer_options[option] = name
    # An older QGIS warns of later versions, which add nothing here.
    return {"layer_options": layer_options, "dataset_options": {"VERSION": "1.2"}}


def _can_be_feature_ids(column: pd.Series | None) -> bool:
    """A GeoPackage keeps its rows in the order of their ids."""
    if column is None or column.dtype.kind != "i" or column.hasnans:
        return False
    return bool(column.is_monotonic_increasing and column.is_unique and (column >= 0).all())


def _write_attributes(table: pd.DataFrame, path: Path) -> None:
    import pyogrio

    table = storable(table, ".gpkg")
    pyogrio.write_dataframe(table, path, use_arrow=needs_arrow(table), **_geopackage_options(table))
    if pyogrio.read_info(path, force_feature_count=True)["features"] != len(table):
        raise OSError("only part of it reached the disk, which may be full")


def _write_with_gdal(
    table: gpd.GeoDataFrame, temporary: Path, layer: str, metadata: dict[str, str] | None, key: str | None = None
) -> None:
    import pyogrio

    from ..arrow import IS_RECENT_PYOGRIO, write_in_batches
    from ..encoded import as_geopandas, without_measures

    given_shapes = table.geometry.array
    shapes = without_measures(given_shapes)
    if shapes is not given_shapes:
        warn(
            f"The measures (M) of the shapes were left out of {temporary.name}. Write .parquet to keep them.",
            DataWarning,
        )
        table = table.set_geometry(shapes)
    driver = _DRIVERS[temporary.suffix.lower()]
    if driver == "GeoJSON" and table.crs is not None and table.crs.to_epsg() is None:
        table = table.to_crs(4326)
    options: dict[str, Any] = {}
    use_arrow = needs_arrow(table)
    in_batches = driver == "GPKG"
    if driver == "GPKG":
        options = {"layer": layer, "layer_metadata": metadata, **_geopackage_options(table)}
        if key is not None and _can_be_feature_ids(table.get(key)) and (IS_RECENT_PYOGRIO or not use_arrow):
            in_batches = IS_RECENT_PYOGRIO
            # GDAL takes the feature ids from a field of their name. A named key also stays a column, for geopandas.
            if key.lower() == "fid":
                options["layer_options"]["FID"] = key
            table = table.assign(**{options["layer_options"]["FID"]: table[key].astype("int64")})
    if driver == "FlatGeobuf" and len(table):
        # Its index would put the rows in another order, and has no place for a row without a shape.
        options = {"layer_options": {"SPATIAL_INDEX": "NO"}}
    with ignoring_warnings(UserWarning, "'crs' was not provided"):
        if not (in_batches and write_in_batches(table, temporary, **options)):
            # With Arrow, pyogrio turns single shapes into collections in the table that it is given.
            given = as_geopandas(table.copy() if use_arrow else table)
            pyogrio.write_dataframe(given, temporary, driver=driver, use_arrow=use_arrow, **options)
    if not is_complete(temporary, layer, len(table)):
        raise FileError(
            f"Cannot write {temporary.name}: only part of it reached the disk, which may be full. "
            "Any earlier file was left as it is."
        )
    if driver == "ESRI Shapefile" and temporary.suffix != ".shp":
        # GDAL gives every part a suffix in lower case.
        for part in list(temporary.parent.iterdir()):
            part.rename(temporary if part.suffix == ".shp" else part.with_suffix(part.suffix.upper()))


def _flattened(table: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """The index as columns where it holds ids, and a name of its own for every column."""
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
    table.attrs = {}
    return table if table.columns.is_unique else table.set_axis(distinct(list(table.columns), None), axis=1)


def as_plain_text(table: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""

    def guarded(cell: object) -> object:
        if pd.api.types.is_number(cell):
            return cell
        text = str(cell)
        risky = re.match(r"\s*[=+\-@]|[\t\r]", text) and not re.fullmatch(r"[-+][\d.]+", text)
        return f"'{text}" if risky else cell

    table = table.copy(deep=False)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufcmM":
            cells = [guarded(cell) for cell in table.iloc[:, position].astype(object)]
            table.isetitem(position, pd.Series(cells, table.index, dtype=object))
    return table.rename(columns=guarded)


def point_out_missing_crs(table: gpd.GeoDataFrame, path: Path) -> None:
    if table.crs is None and path.suffix.lower() != ".csv":
        warn(
            Message(
                f"The layer has no CRS, so a GIS cannot place {path.name} on a map. Name the CRS when reading the "
                "data, as in ",
                Setting("crs", "EPSG:4326", spelt="spdyn.read(..., crs='EPSG:4326')"),
                " for longitude and latitude.",
            ),
            DataWarning,
        )


# Whether a layer reached the disk whole.


_SHAPEFILE_HEADER = 100


def is_complete(temporary: Path, layer: str, rows: int) -> bool:
    suffix = temporary.suffix.lower()
    try:
        if suffix == ".shp":
            return (
                _has_all_shapes(temporary, rows)
                and _has_all_attributes(temporary.with_suffix(".dbf"), rows)
                and _has_whole_side_files(temporary)
            )
        if suffix == ".gpkg":
            return _is_whole_geopackage(temporary, layer, rows)
        if suffix == ".geojson":
            return re.search(rb"\n\]\s*\n\}\r?\n\Z", _last_bytes(temporary, 16)) is not None
        return _is_whole_flatgeobuf(temporary, rows)
    except (OSError, struct.error, sqlite3.Error, DataLayerError, DataSourceError):
        return False


def _first_bytes(path: Path, count: int) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


def _last_bytes(path: Path, count: int) -> bytes:
    with path.open("rb") as file:
        file.seek(-count, os.SEEK_END)
        return file.read()


def _has_all_shapes(temporary: Path, rows: int) -> bool:
    """Both files state their length, in words of two bytes."""
    shapes = temporary.with_suffix(".shp")
    index = temporary.with_suffix(".shx")
    stated = [2 * struct.unpack(">24xI", _first_bytes(file, 28))[0] for file in (shapes, index)]
    return stated == [shapes.stat().st_size, index.stat().st_size] and stated[1] == _SHAPEFILE_HEADER + 8 * rows


def _has_all_attributes(table: Path, rows: int) -> bool:
    count, header, record = struct.unpack("<4xIHH", _first_bytes(table, 12))
    return count == rows and table.stat().st_size == header + rows * record + 1  # One byte marks the end.


def _has_whole_side_files(temporary: Path) -> bool:
    if temporary.with_suffix(".cpg").read_bytes().strip() != b"UTF-8":
        return False
    if not temporary.with_suffix(".prj").exists():
        return True
    system = temporary.with_suffix(".prj").read_bytes()
    return system.count(b"[") == system.count(b"]") > 0


def _is_whole_geopackage(temporary: Path, layer: str, rows: int) -> bool:
    """SQLite undoes a step that fails, so what matters is that the last steps, the rows and their index, are there."""
    if temporary.with_name(temporary.name + "-journal").exists():
        return False
    with closing(sqlite3.connect(temporary)) as database:
        found = database.execute(
            "SELECT table_name, column_name FROM gpkg_geometry_columns JOIN gpkg_extensions "
            "USING (table_name, column_name) "
            "WHERE extension_name = 'gpkg_rtree_index' AND table_name = ? COLLATE NOCASE",
            [layer],
        ).fetchone()
        return found is not None and database.execute(f"SELECT count(*) FROM {quoted(layer)}").fetchone() == (rows,)


def _is_whole_flatgeobuf(temporary: Path, rows: int) -> bool:
    if pyogrio.read_info(temporary, force_feature_count=True)["features"] != rows:
        return False
    return rows == 0 or len(pyogrio.read_dataframe(temporary, columns=[], skip_features=rows - 1)) == 1
