"""GeoParquet, through geopandas unless the polygons can stay encoded."""

from __future__ import annotations

import json
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from .encoded import FEWEST_ROWS, is_encoded, kept_encoded, postponed


def read_parquet(path: Path) -> pd.DataFrame:
    metadata = pq.read_schema(path).metadata or {}
    if b"geo" not in metadata:
        return pd.read_parquet(path)
    columns = json.loads(metadata[b"geo"]).get("columns", {})
    if postponed.get() is None or len(columns) != 1 or pq.read_metadata(path).num_rows < FEWEST_ROWS:
        return gpd.read_parquet(path)
    ((name, about),) = columns.items()
    if about.get("encoding") != "WKB" or about.keys() & {"covering", "edges"}:
        return gpd.read_parquet(path)
    table = pq.read_table(path)
    fields, crs = table.drop_columns([name]).to_pandas(), about.get("crs", "OGC:CRS84")
    fields.insert(min(table.column_names.index(name), fields.shape[1]), name, kept_encoded(table[name], crs))
    return gpd.GeoDataFrame(fields, geometry=name)


def write_parquet(table: gpd.GeoDataFrame, draft: Path) -> None:
    if not is_encoded(shapes := table.geometry.array):
        table.to_parquet(draft, index=False)
        return
    about = {"encoding": "WKB", "geometry_types": shapes.geometry_types, "bbox": shapes.total_bounds.tolist()}
    about["crs"] = table.crs and table.crs.to_json_dict()
    geo = {"version": "1.0.0", "primary_column": "geometry", "columns": {"geometry": about}}
    fields = pa.Table.from_pandas(table.drop(columns="geometry"), preserve_index=False)
    whole = fields.add_column(table.columns.get_loc("geometry"), "geometry", shapes.encoded())
    pq.write_table(whole.replace_schema_metadata(fields.schema.metadata | {b"geo": json.dumps(geo)}), draft)
