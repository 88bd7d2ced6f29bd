"""GeoParquet, through geopandas unless the polygons can stay encoded."""

from __future__ import annotations

import json
from collections import Counter
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from .._errors import FileError, SizeError, listing
from .encoded import FEWEST_ROWS, WkbArray, WkbFrame, as_geopandas, is_encoded, kept_encoded, postponed
from .reading.cleaning import to_frame
from .wkb import check_nesting

# Compression hides a table's size, and a number takes 8 bytes once read.
_MOST_VALUES = 2_500_000_000


def read_parquet(path: Path) -> pd.DataFrame:
    schema = pq.read_schema(path)
    repeated = [name for name, count in Counter(schema.names).items() if count > 1]
    if repeated:
        raise FileError(f"{path.name} has more than one column named {listing(repeated)}. Rename all but one.")
    rows = pq.read_metadata(path).num_rows
    if rows * len(schema) > _MOST_VALUES:
        raise SizeError(
            f"{path.name} has {rows:,} rows of {len(schema):,} columns, which would take over "
            f"{8 * _MOST_VALUES / 1e9:.0f} GB. Keep only the rows and columns that you need."
        )
    if b"geo" not in (schema.metadata or {}):
        return _with_exact_integers(pd.read_parquet(path), path, schema)
    columns = json.loads(schema.metadata[b"geo"]).get("columns", {})
    if postponed.get() is None or len(columns) != 1 or rows < FEWEST_ROWS:
        return _through_geopandas(path, schema, columns)
    ((name, about),) = columns.items()
    if about.get("encoding") != "WKB" or about.keys() & {"covering", "edges"}:
        return _through_geopandas(path, schema, columns)
    table = pq.read_table(path)
    fields = to_frame(table.drop_columns([name]))
    shapes = kept_encoded(table[name], about.get("crs", "OGC:CRS84"))
    fields.insert(min(table.column_names.index(name), fields.shape[1]), name, shapes)
    return WkbFrame(fields) if isinstance(shapes, WkbArray) else gpd.GeoDataFrame(fields, geometry=name)


def _through_geopandas(path: Path, schema: pa.Schema, columns: dict[str, Any]) -> gpd.GeoDataFrame:
    encoded = [name for name, about in columns.items() if about.get("encoding") == "WKB" and name in schema.names]
    for column in pq.read_table(path, columns=encoded).columns:
        check_nesting(column)
    return _with_exact_integers(gpd.read_parquet(path), path, schema)


def _with_exact_integers(table: pd.DataFrame, path: Path, schema: pa.Schema) -> pd.DataFrame:
    integers = [field.name for field in schema if pa.types.is_integer(field.type) and field.name in table.columns]
    with_gaps = [name for name in integers if table[name].dtype.kind == "f"]
    if with_gaps:
        for name, column in to_frame(pq.read_table(path, columns=with_gaps)).items():
            table[name] = column.array
    return table


def write_parquet(table: gpd.GeoDataFrame, temporary: Path) -> None:
    shapes = table.geometry.array
    if not is_encoded(shapes):
        as_geopandas(table).to_parquet(temporary, index=False)
        return
    about = {"encoding": "WKB", "geometry_types": shapes.geometry_types, "bbox": shapes.total_bounds.tolist()}
    about["crs"] = table.crs and table.crs.to_json_dict()
    geo = {"version": "1.0.0", "primary_column": "geometry", "columns": {"geometry": about}}
    fields = pa.Table.from_pandas(table.drop(columns="geometry"), preserve_index=False)
    whole = fields.add_column(table.columns.get_loc("geometry"), "geometry", shapes.encoded())
    pq.write_table(whole.replace_schema_metadata(fields.schema.metadata | {b"geo": json.dumps(geo)}), temporary)
