"""Vector layers, through GDAL."""

from __future__ import annotations

import json
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio

from ..._errors import FileError, listing
from ..arrow import IS_RECENT_PYOGRIO, read_in_batches
from ..writing.fields import making_way
from ..writing.geopackage import MARK
from .archives import chosen, in_utf8, laid_out
from .cleaning import EXACT_INTEGERS, Spelling, to_frame, typed
from .containment import check_contained, check_driver

_NOT_LAYERS = ("layer_styles", "qgis_projects")
_MADE_UP_KEY = re.compile(r"(?i)fid_*|ogc_fid|_?rowid_?")
_JSON_DRIVERS = ("GeoJSON", "GeoJSONSeq", "JSONFG")
# What GDAL gives every placemark, and its value where the file says nothing.
_KML_DEFAULTS = {"tessellate": -1, "extrude": 0, "visibility": -1} | dict.fromkeys(
    ("id", "Name", "Description", "description", "timestamp", "begin", "end", "altitudeMode", "drawOrder", "icon"), ""
)


def _chosen_layer(source: Path, layer: str | None, path: Path) -> str:
    check_contained(source, path.name)
    kinds = {name: kind for name, kind in pyogrio.list_layers(source) if name not in _NOT_LAYERS}
    names = list(kinds)
    if layer is None and len(names) > 1:
        names = [name for name in names if kinds[name] is not None or not _is_about_a_layer(source, name)]
    # GPX always lists five layers, and KML one for each folder.
    if layer is None and len(names) > 1 and source.suffix.lower() in (".gpx", ".kml"):
        sizes = {name: pyogrio.read_info(source, layer=name, force_feature_count=True)["features"] for name in names}
        names = [name for name in names if sizes[name]]
    return chosen(names, layer, path)


def layer_name(path: Path, layer: str | None) -> str:
    with laid_out(path, layer) as (source, inner):
        return _chosen_layer(source, inner, path)


def read_layer(
    path: Path, layer: str | None, encoding: str | None, spelling: Spelling
) -> tuple[pd.DataFrame, str, str | None]:
    """The table, the name of its layer, and that of its feature ids."""
    with ExitStack() as stack:
        source, inner = stack.enter_context(laid_out(path, layer))
        if source.suffix.lower() in (".geojson", ".json"):
            source = stack.enter_context(in_utf8(source, encoding))
            encoding = None
        name = _chosen_layer(source, inner, path)
        info = pyogrio.read_info(source, layer=name, encoding=encoding)
        check_driver(info["driver"], path.name)
        if encoding is None and info["driver"] == "ESRI Shapefile" and info["encoding"].upper() != "UTF-8":
            table = _read_undeclared(str(source), name)
        else:
            table = _features(str(source), name, encoding, info)
        if info["driver"] == "GeoJSON":
            _check_no_feature_skipped(source, len(table), path.name)
        if info["driver"] == "OpenFileGDB" and len(table) < info["features"]:
            raise FileError(
                f"Only {len(table):,} of the {info['features']:,} rows of {path.name} can be read. It is damaged: copy "
                "the whole folder again."
            )
        if info["driver"] == "KML":
            table = _with_extended_data(table, source, path.name)
    if info["driver"] in ("KML", "LIBKML"):
        table = _from_placemarks(table, path.name, spelling)
    table, key = _with_key(table, info)
    return table, name, key


def _features(source: str, layer: str, encoding: str | None, info: dict[str, Any] | None = None) -> pd.DataFrame:
    """Indexed by feature id, with integers and truths that have gaps in pandas' types for those."""
    info = info or pyogrio.read_info(source, layer=layer, encoding=encoding)
    options: dict[str, Any] = {"layer": layer, "encoding": encoding}
    table = read_in_batches(source, layer, encoding, info)
    if table is None:
        table = pyogrio.read_dataframe(source, fid_as_index=True, use_arrow=False, **options)
        if "geometry" in info["fields"] and info["geometry_type"] is not None:
            # pyogrio puts the shapes in the place of a field of that name.
            field = pyogrio.read_dataframe(source, columns=["geometry"], read_geometry=False, **options)["geometry"]
            table.insert(0, making_way(table.columns, ["geometry"])["geometry"], field.array)
        if not IS_RECENT_PYOGRIO and info["driver"] != "ESRI Shapefile":
            _add_skipped_fields(table, source, options)
    return _with_declared_types(table, source, info, options)


def _with_declared_types(
    table: pd.DataFrame, source: str, info: dict[str, Any], options: dict[str, Any]
) -> pd.DataFrame:
    """Integers and truths that came as floats. Those that a float may have rounded are read again."""
    is_shapefile = info["driver"] == "ESRI Shapefile"
    rounded = []
    for name, declared in zip(info["fields"], info["dtypes"], strict=True):
        if name not in table.columns or table[name].dtype.kind != "f":
            continue
        is_integer = declared.startswith("int")
        if (is_integer or is_shapefile) and table[name].abs().max() >= EXACT_INTEGERS:
            rounded.append(name)
        elif is_integer or declared == "bool":
            table[name] = table[name].astype("Int64" if is_integer else "boolean")
    if rounded:
        # GDAL takes a shapefile's whole numbers for floats if their field is wide, as QGIS makes it.
        options |= {"ADJUST_TYPE": "YES"} if is_shapefile else {}
        exact = to_frame(pyogrio.read_arrow(source, columns=rounded, read_geometry=False, **options)[1])
        for name in rounded:
            table[name] = exact[name].array
    return table


def _add_skipped_fields(table: pd.DataFrame, source: str, options: dict[str, Any]) -> None:
    with pyogrio.open_arrow(source, read_geometry=False, use_pyarrow=True, **options) as (_, reader):
        at_risk = [field for field in reader.schema if pa.types.is_list(field.type) or pa.types.is_time(field.type)]
        skipped = [field.name for field in at_risk if field.name not in table.columns]
        if skipped:
            fields = reader.read_all()
            for name in skipped:
                table.insert(min(fields.column_names.index(name), table.shape[1]), name, fields[name].to_pandas().array)


def _check_no_feature_skipped(source: Path, rows: int, name: str) -> None:
    """GDAL passes over a feature whose type is misspelt, without a word."""
    content = source.read_bytes()
    if content.count(b'"geometry"') <= rows:
        return
    try:
        features = json.loads(content)["features"]
    except (ValueError, KeyError, TypeError):
        return
    if len(features) > rows:
        odd = [at for at, item in enumerate(features, 1) if not isinstance(item, dict) or item.get("type") != "Feature"]
        raise FileError(
            f"{name} has {len(features):,} features, of which only {rows:,} can be read. "
            f'Each needs "type": "Feature"; look at number {listing(odd)}.'
        )


def _with_key(table: pd.DataFrame, info: dict[str, Any]) -> tuple[pd.DataFrame, str | None]:
    """GDAL keeps a layer's primary key, or GeoJSON's ids, apart from the fields. Ids that it made up stay out."""
    ids = table.index.to_numpy()
    table.index = pd.RangeIndex(len(table))
    is_json = info["driver"] in _JSON_DRIVERS
    name = info["fid_column"] or ("id" if is_json else "")
    if not name or (is_json and np.array_equal(ids, table.index)):
        return table, None
    if not is_json and name in table.columns:
        return table, name
    if is_json or _MADE_UP_KEY.fullmatch(name):
        if not is_json and np.array_equal(ids, table.index + 1):
            return table, name
        for field, column in table.items():
            if column.dtype.kind == "i" and not column.hasnans and np.array_equal(column, ids):
                return table, field
    while name in table.columns:
        name += "_"
    table.insert(0, name, ids)
    return table, name


def _with_extended_data(table: pd.DataFrame, source: Path, name: str) -> pd.DataFrame:
    """Where GDAL was built without libkml, it reads the shapes and names of placemarks but not their attributes."""
    placemarks = ElementTree.parse(source).getroot().findall(".//{*}Placemark")
    records = []
    for placemark in placemarks:
        record = {field.get("name"): field.text for field in placemark.findall(".//{*}SimpleData")}
        records.append(
            record | {field.get("name"): field.findtext("{*}value") for field in placemark.findall(".//{*}Data")}
        )
    if not any(records):
        return table
    if len(records) != len(table):
        raise FileError(
            f"This build of GDAL cannot read the attributes of {name}, which has several folders or placemarks "
            "without shapes. Upgrade pyogrio, or export the layer as a GeoPackage."
        )
    for field, column in pd.DataFrame(records, table.index).items():
        table[field] = column
    return table


def _from_placemarks(table: pd.DataFrame, name: str, spelling: Spelling) -> pd.DataFrame:
    """KML's attributes need have no types, so they are read as the text of a table is."""
    unused = [
        field
        for field, default in _KML_DEFAULTS.items()
        if field in table.columns and (table[field].dropna().astype(object) == default).all()
    ]
    return typed(table.drop(columns=unused), name, spelling, usual=".")


def _is_about_a_layer(source: Path, table: str) -> bool:
    metadata = pyogrio.read_info(source, layer=table)["layer_metadata"] or {}
    return bool(metadata.get("DESCRIPTION", "").startswith(MARK))


def _read_undeclared(source: str, layer: str) -> pd.DataFrame:
    """With no code page marked, text that is valid UTF-8 hardly ever is anything else."""
    table = _features(source, layer, "ISO-8859-1")
    fields = [name for name, dtype in table.dtypes.items() if dtype.name != "geometry"]
    text = [name for name in fields if pd.api.types.infer_dtype(table[name]) == "string"]
    raw = "\n".join([*table.columns, *(value for name in text for value in table[name].dropna().unique())])
    if raw.isascii():
        return table
    try:
        raw.encode("latin-1").decode("utf-8")
    except UnicodeError:
        return _features(source, layer, "cp1252")
    return _features(source, layer, "UTF-8")
