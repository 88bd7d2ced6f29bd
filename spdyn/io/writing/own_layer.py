"""Writing a fit into the GeoPackage that it was read from, where the input must come to no harm."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._errors import DataWarning, FileError, SpdynError, ignoring_warnings, listing, warn
from ..reading.any_file import read
from ..shapes import active_geometry
from ..sources import Named, Source, same_file, source_of
from .geopackage import (
    RESULT_COLUMNS,
    Annotations,
    add_columns,
    annotate,
    columns_of,
    renew_account,
    replaced_with,
    rows_of_others,
)

if TYPE_CHECKING:
    import geopandas as gpd


def shares_geopackage(source: Path, output: Path) -> bool:
    return source.suffix.lower() == output.suffix.lower() == ".gpkg" and same_file(source, output)


def check_layer_spared(source: Named, layer: str, output: Named, written: Sequence[str], extends: bool) -> None:
    """``written`` names the new layers, the main one first. With ``extends``, that one can add to the input's rows."""
    lost = [*written[1:], *replaced_with(source.path.expanduser().resolve(), written[0])]
    if not extends:
        lost.append(written[0])
    if layer.lower() in map(str.lower, lost):
        raise FileError(
            f"{output} would write over the layer {layer!r} of {source}, which is an input. Choose another name."
        )


def rows_in_layer(
    temporary: Path, path: Path, layer: str, data: pd.DataFrame
) -> tuple[pd.DataFrame, np.ndarray] | None:
    """The layer, and for each of its rows the position in ``data`` or −1. None if the data are not from this layer.

    Data that do not say where they came from count as the layer's if they have all of its rows, columns and numbers.
    """
    source = source_of(data)
    if source is not None and not _is_layer(source, path, layer):
        source = None
    if source is None and (not temporary.exists() or rows_of_others(temporary, layer) != len(data)):
        return None
    try:
        with ignoring_warnings():
            stored = read(temporary, layer=layer, **({} if source is None else source.options))
    except SpdynError:
        if source is None:
            return None
        raise
    rows = _matched(stored, data)
    if source is None:
        known = source_of(stored)
        lacking = set(_fields(stored)) - {*_with_index(data).columns, known.key if known else None}
        was_fitted = bool(columns_of(temporary, layer)[1])
        if rows is None or (lacking and not was_fitted) or _edited(stored, _with_index(data), rows):
            return None
        return stored, rows
    if rows is None:
        raise FileError(
            f"The layer {layer!r} of {path.name} is this fit's input, but its rows can no longer be matched to the "
            "fitted ones, so writing would alter it. Choose another name for the file or the layer."
        )
    return stored, rows


def _is_layer(source: Source, path: Path, layer: str) -> bool:
    return shares_geopackage(source.path, path) and (source.layer or "").lower() == layer.lower()


def _fields(table: pd.DataFrame) -> list[Any]:
    return [name for name, dtype in table.dtypes.items() if dtype.name != "geometry"]


def _with_index(data: pd.DataFrame) -> pd.DataFrame:
    levels = [name for name in data.index.names if name is not None and name not in data.columns]
    table = data.reset_index(levels) if levels else data
    return table.loc[:, ~table.columns.duplicated()].reset_index(drop=True)


def _comparable(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "biuf":
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    return pd.Series(column.astype(object).map(str, na_action="ignore").fillna("").to_numpy(dtype=object))


def _matched(stored: pd.DataFrame, data: pd.DataFrame) -> np.ndarray | None:
    """By values and shapes together; or, where the user has changed one of them, by the other if that is unique."""
    tables = (stored, _with_index(data))
    shared = [name for name in _fields(stored) if name in tables[1].columns]
    values = [[_comparable(table[name]) for name in shared] for table in tables]
    boxes: list[list[pd.Series]] = [[], []]
    if all(active_geometry(table) is not None for table in tables):
        boxes = [[pd.Series(side) for side in table.geometry.array.bounds.T] for table in tables]
    both = [values[0] + boxes[0], values[1] + boxes[1]]
    for columns in (both, boxes, values):
        if not columns[0]:
            continue
        hashes = [pd.util.hash_pandas_object(pd.concat(side, axis=1), index=False) for side in columns]
        if columns is not both and not hashes[0].is_unique:
            continue
        old, new = (pd.MultiIndex.from_arrays([side, side.groupby(side).cumcount()]) for side in hashes)
        rows = new.get_indexer(old)
        if (rows >= 0).sum() == len(data):
            return rows
    return None


def _edited(stored: pd.DataFrame, data: pd.DataFrame, rows: np.ndarray) -> list[Any]:
    """The columns in which the data have other numbers than the layer."""
    edited = []
    for name in _fields(stored):
        if name in data.columns and stored[name].dtype.kind in "iuf" and data[name].dtype.kind in "iuf":
            old = _comparable(stored[name]).to_numpy()[rows >= 0]
            new = _comparable(data[name]).to_numpy()[rows[rows >= 0]]
            if ((old < new) | (old > new)).any():
                edited.append(name)
    return edited


def _free(name: str, taken: Collection[str]) -> str:
    folded = {other.lower() for other in taken}
    while name.lower() in folded:
        name += "_"
    return name


def _earlier_results_renamed(present: list[str], earlier: list[str] | None, results: Collection[str]) -> dict[str, str]:
    """New names for the columns of an earlier fit. Where those are not on record, they are known by their names."""
    if earlier is None:
        earlier = [name for name in present if name.lower() in map(str.lower, results)]
    renamed: dict[str, str] = {}
    for name in earlier:
        renamed[name] = _free(f"{name}_input", [*present, *renamed.values()])
    return renamed


def extend_layer(
    temporary: Path,
    layer: str,
    stored: pd.DataFrame,
    rows: np.ndarray,
    data: pd.DataFrame,
    table: gpd.GeoDataFrame,
    annotations: Annotations,
    write_table: Callable[[pd.DataFrame, Path], None],
) -> None:
    """Add the results as columns. ``table`` has the columns of ``data``, and then those of the results.

    The user's columns keep their names. Those of an earlier fit make way, and get ``_input`` added.
    """
    results = pd.DataFrame(table[_fields(table)].iloc[:, len(_fields(data)) :]).reset_index(drop=True)
    data = _with_index(data)
    edited = _edited(stored, data, rows)
    if edited:
        warn(
            f"The fit used other values of {listing(edited)} than the layer {layer!r} holds, and the layer keeps its "
            "own. To store yours, write to another layer or file.",
            DataWarning,
        )
    present, earlier = columns_of(temporary, layer)
    renamed = _earlier_results_renamed(present, earlier, results.columns)
    taken = [renamed.get(name, name) for name in present]
    additions: dict[str, pd.Series] = {}
    for name in _fields(data):
        if name not in stored.columns and name not in present:
            # Rows that were not fitted get no value, which would turn plain integers into floats.
            column = data[name].astype("Int64") if data[name].dtype.kind == "i" else data[name]
            additions[_free(str(name), [*taken, *results.columns, *additions])] = column
    names = {}
    for name in results.columns:
        is_free = _free(name, [*taken, *additions]) == name
        names[name] = name if is_free else _free(f"{name}_fit", [*taken, *additions])
        additions[names[name]] = results[name]
    moved = [f"{old} -> {new}" for old, new in names.items() if old != new]
    if moved:
        warn(f"The layer {layer!r} keeps its own columns, so results got other names: {', '.join(moved)}.", DataWarning)
    with tempfile.TemporaryDirectory(dir=temporary.parent) as folder:
        write_table(pd.DataFrame(additions).reindex(rows).reset_index(drop=True), Path(folder, "additions.gpkg"))
        add_columns(temporary, layer, Path(folder, "additions.gpkg"), renamed)
    record = pd.DataFrame({"item": [RESULT_COLUMNS], "value": [json.dumps(list(names.values()), ensure_ascii=False)]})
    tables = {**annotations.tables, "about": pd.concat([annotations.tables["about"], record])}
    styles = {name: style for name, style in annotations.styles(table).items() if names.get(name) == name}
    annotate(temporary, layer, tables, styles)
    renew_account(temporary, layer, annotations)
