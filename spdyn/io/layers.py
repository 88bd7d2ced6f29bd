"""Vector layers, through GDAL."""

from __future__ import annotations

import zipfile
from pathlib import Path, PurePosixPath

import pandas as pd
import pyogrio

from .._errors import FileError, listing, suggestion
from .annotations import MARK
from .batches import read_in_batches

_SHAPEFILE_PARTS = {".shx": "the index of its shapes", ".dbf": "its attribute table"}
_NOT_LAYERS = ("layer_styles", "qgis_projects")


def _check_shapefile(name: PurePosixPath | Path, present: list[str]) -> None:
    folded = {each.casefold() for each in present}
    for suffix, role in _SHAPEFILE_PARTS.items():
        if (part := name.with_suffix(suffix).name).casefold() not in folded:
            raise FileError(f"{name.name} lacks {part}, {role}. Copy all files named {name.stem}.* together.")


def _chosen(names: list[str], layer: str | None, path: Path) -> str:
    if layer is not None and layer not in names:
        raise FileError(f"{path.name} has no layer {layer!r}. {suggestion(layer, names)}")
    if layer is None and len(names) != 1:
        held = f"several layers: {listing(names, 12)}. Choose one with layer= (--layer)" if names else "no layer"
        raise FileError(f"{path.name} holds {held}.")
    return names[0] if layer is None else layer


def _in_archive(path: Path, layer: str | None) -> tuple[str, str | None]:
    with zipfile.ZipFile(path) as archive:
        members = [PurePosixPath(each) for each in archive.namelist() if "__MACOSX" not in each]
    found = [each for each in members if each.suffix.lower() in (".shp", ".gpkg", ".geojson") and each.name[0] != "."]
    unique = len({each.stem for each in found}) == len(found)
    sources = {each.stem if unique else str(each): each for each in found}
    inner = len(found) == 1 and found[0].suffix.lower() == ".gpkg"
    member = sources[_chosen(list(sources), None if inner else layer, path)]
    if member.suffix.lower() == ".shp":
        _check_shapefile(member, [each.name for each in members if each.parent == member.parent])
    return f"/vsizip/{{{path.resolve()}}}/{member}", layer if inner else None


def chosen_layer(source: str, layer: str | None, path: Path) -> str:
    kinds = {name: kind for name, kind in pyogrio.list_layers(source) if name not in _NOT_LAYERS}
    names = list(kinds)
    if layer is None and len(names) > 1:
        names = [name for name in names if kinds[name] is not None or not _is_about_a_layer(source, name)]
    return _chosen(names, layer, path)


def read_layer(path: Path, layer: str | None, encoding: str | None) -> pd.DataFrame:
    source, suffix = str(path.resolve()), path.suffix.lower()
    if suffix == ".zip":
        source, layer = _in_archive(path, layer)
    elif suffix == ".shp":
        _check_shapefile(path, [each.name for each in path.parent.iterdir()])
    layer = chosen_layer(source, layer, path)
    if encoding is None and source.lower().endswith((".shp", ".dbf")) and _undeclared(source, layer):
        return _read_undeclared(source, layer)
    return _features(source, layer, encoding)


def _features(source: str, layer: str, encoding: str | None) -> pd.DataFrame:
    table = read_in_batches(source, layer, encoding)
    return pyogrio.read_dataframe(source, layer=layer, encoding=encoding) if table is None else table


def _is_about_a_layer(source: str, table: str) -> bool:
    metadata = pyogrio.read_info(source, layer=table)["layer_metadata"] or {}
    return bool(metadata.get("DESCRIPTION", "").startswith(MARK))


def _undeclared(source: str, layer: str) -> bool:
    return pyogrio.read_info(source, layer=layer)["encoding"].upper() != "UTF-8"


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
