"""Large layers to and from GDAL in Arrow batches, which skips a round trip through Python for every value.

Only numbers and text take this way. For dates, flags, lists and curves, pyogrio's two ways give different types.
"""

from __future__ import annotations

import gc
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

# Below this a layer takes a fraction of a second either way.
FEWEST_ROWS = 20_000
_BATCH_ROWS = 32_768
_NUMBERS = ("float64", "float32", "int64", "int32", "int16")
_FAULTS = (
    pa.ArrowException,
    shapely.errors.ShapelyError,
    DataLayerError,
    DataSourceError,
    OSError,
    ValueError,
    NotImplementedError,
)
_POLYGON, _MULTIPOLYGON = 3, 6
_SHAPES = {0: "Point", 1: "LineString", 3: "Polygon", 4: "MultiPoint", 5: "MultiLineString", 6: "MultiPolygon"}


@contextmanager
def _without_collection() -> Iterator[None]:
    """Shapes hold no references, but making them would have the collector walk all earlier ones again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _is_plain(info: dict[str, Any]) -> bool:
    subtypes = set(info.get("ogr_subtypes", ()))
    kinds = set(info["dtypes"]) <= {*_NUMBERS, "object"} and "OFSTJSON" not in subtypes
    names = not {"geometry", "wkb_geometry"} & set(info["fields"])
    return kinds and names and info["driver"] in ("ESRI Shapefile", "GPKG") and info["geometry_type"] is not None


def read_in_batches(source: str, layer: str, encoding: str | None) -> gpd.GeoDataFrame | None:
    """None for a layer that is small, not plain, or faulty: the ordinary reader then handles it or names the fault."""
    info = pyogrio.read_info(source, layer=layer, encoding=encoding)
    if info["features"] < FEWEST_ROWS or not _is_plain(info):
        return None
    options = {"layer": layer, "encoding": encoding, "batch_size": _BATCH_ROWS, "use_pyarrow": True}
    try:
        with (
            _without_collection(),
            pyogrio.open_arrow(source, **options) as (meta, reader),
            ThreadPoolExecutor(1) as pool,
        ):
            column, batches, shapes = meta["geometry_name"] or "wkb_geometry", [], []
            for batch in reader:
                batch.validate(full=True)
                # GDAL reads the next batch meanwhile, without Python's lock.
                shapes.append(pool.submit(_decoded, batch[column]))
                batches.append(batch.drop_columns([column]))
            geometry = np.concatenate([each.result() for each in shapes])
    except _FAULTS:
        return None
    table = pa.Table.from_batches(batches)
    types = [each.type for each in table.schema]
    if len(geometry) != info["features"] or not all(
        pa.types.is_primitive(each) or each == pa.string() for each in types
    ):
        return None
    fields = table.to_pandas() if types else pd.DataFrame(index=pd.RangeIndex(len(geometry)))
    return gpd.GeoDataFrame(fields, geometry=geometry, crs=meta["crs"])


def _decoded(encoded: pa.Array) -> Any:
    return shapely.from_wkb(encoded.to_numpy(zero_copy_only=False))


def _arrow_type(column: pd.Series) -> pa.DataType | None:
    if column.dtype.name in _NUMBERS:
        return pa.from_numpy_dtype(column.dtype)
    return pa.string() if pd.api.types.infer_dtype(column) == "string" else None


def write_in_batches(table: gpd.GeoDataFrame, draft: Path, **options: Any) -> bool:
    """Into a GeoPackage. False, with nothing written, for a layer that is small or not plain."""
    if len(table) < FEWEST_ROWS:
        return False
    types = {name: _arrow_type(table[name]) for name in table.columns.drop("geometry")}
    shapes = np.asarray(table.geometry.values)
    kinds = set(np.unique(shapely.get_type_id(shapes)).tolist()) - {-1}
    if any(each is None for each in types.values()) or shapely.has_z(shapes).any():
        return False
    schema = pa.schema([*types.items(), ("geometry", pa.binary())])

    if kinds == {_POLYGON, _MULTIPOLYGON}:
        # A GeoPackage layer has one type of shape.
        shapes, kinds = shapes.copy(), {_MULTIPOLYGON}
        single = shapely.get_type_id(shapes) == _POLYGON
        with _without_collection():
            shapes[single] = shapely.multipolygons(shapes[single, None])
    if len(kinds) != 1 or (kind := _SHAPES.get(kinds.pop())) is None:
        return False

    def batches() -> Iterator[pa.RecordBatch]:
        for start in range(0, len(table), _BATCH_ROWS):
            rows = slice(start, start + _BATCH_ROWS)
            columns = [pa.array(table[name].iloc[rows], kind, from_pandas=True) for name, kind in types.items()]
            yield from pa.table(
                [*columns, pa.array(shapely.to_wkb(shapes[rows]), pa.binary())], schema=schema
            ).to_batches()

    crs = table.crs and (f"EPSG:{code}" if (code := table.crs.to_epsg()) else table.crs.to_wkt("WKT1_GDAL"))
    pyogrio.write_arrow(
        pa.RecordBatchReader.from_batches(schema, batches()), draft, driver="GPKG", geometry_name="geometry",
        geometry_type=kind, crs=crs, **options,
    )  # fmt: skip
    return True
