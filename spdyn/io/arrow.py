"""Large layers to and from GDAL in Arrow batches, which skips a round trip through Python for every value.

Only numbers and text take this way. For dates, flags, lists and curves, pyogrio's two ways give different types.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from .encoded import (
    FEWEST_ROWS,
    WkbArray,
    WkbFrame,
    decoded,
    is_encoded,
    kept_encoded,
    postponed,
    without_collection,
    without_measures,
)
from .reading.cleaning import to_frame
from .wkb import MULTIPOLYGON, POLYGON, as_multipolygons

IS_RECENT_PYOGRIO = tuple(map(int, re.findall(r"\d+", pyogrio.__version__)[:2])) >= (0, 13)
"""Earlier ones may leave out fields of lists and times, and fail to take feature ids from Arrow."""
_BATCH_ROWS = 32_768
# The spatial index is written in no order, and would otherwise fetch each of its pages many times.
_CACHE_MEGABYTES = 64
_NUMBERS = ("float64", "float32", "int64", "int32", "int16")
_FAULTS = (
    pa.ArrowException,
    shapely.errors.ShapelyError,
    DataLayerError,
    DataSourceError,
    OSError,
    ValueError,
    KeyError,
    NotImplementedError,
)
_SHAPES = {0: "Point", 1: "LineString", 3: "Polygon", 4: "MultiPoint", 5: "MultiLineString", 6: "MultiPolygon"}


def _is_plain(info: dict[str, Any]) -> bool:
    subtypes = set(info.get("ogr_subtypes", ()))
    kinds = set(info["dtypes"]) <= {*_NUMBERS, "object"} and "OFSTJSON" not in subtypes
    names = not {"geometry", "wkb_geometry"} & set(info["fields"])
    return kinds and names and info["driver"] in ("ESRI Shapefile", "GPKG") and info["geometry_type"] is not None


def read_in_batches(
    source: str, layer: str, encoding: str | None, info: dict[str, Any] | None = None
) -> gpd.GeoDataFrame | None:
    """Indexed by feature id where the layer has a key.

    None for a layer that is small, not plain, or faulty: the ordinary reader then handles it or names the fault.
    """
    info = info or pyogrio.read_info(source, layer=layer, encoding=encoding)
    if info["features"] < FEWEST_ROWS or not _is_plain(info):
        return None
    # A shapefile's two halves are files of their own, and take about equally long.
    apart = info["driver"] == "ESRI Shapefile" and len(info["fields"]) > 0
    parts: list[dict[str, Any]] = [{"read_geometry": False}, {"columns": []}] if apart else [{}]
    options = {"layer": layer, "encoding": encoding, "batch_size": _BATCH_ROWS, "use_pyarrow": True}
    key = info["fid_column"]
    options["return_fids"] = bool(key)
    try:
        with ExitStack() as stack:
            opened = [stack.enter_context(pyogrio.open_arrow(source, **options, **part)) for part in parts]
            tables = _read_together([reader for _, reader in opened])
        about_shapes, _ = opened[-1]
        column = about_shapes["geometry_name"] or "wkb_geometry"
        crs = about_shapes["crs"]
        to_shapes = decoded if postponed.get() is None else kept_encoded
        geometry = to_shapes(tables[-1][column])
        table = tables[0] if apart else tables[0].drop_columns([column])
        table.validate(full=True)
        index = pd.Index(table[key].to_numpy()) if key else pd.RangeIndex(len(geometry))
        table = table.drop_columns([key]) if key else table
    except _FAULTS:
        return None
    types = [field.type for field in table.schema]
    whole = len(geometry) == info["features"] and (len(table) == len(geometry) or not types)
    if not whole or not all(pa.types.is_primitive(kind) or kind == pa.string() for kind in types):
        return None
    fields = to_frame(table) if types else pd.DataFrame(index=index)
    fields.index = index
    if isinstance(geometry, WkbArray):
        fields["geometry"] = geometry.with_crs(crs)
        return WkbFrame(fields)
    return gpd.GeoDataFrame(fields, geometry=without_measures(geometry), crs=crs, copy=False)


def _read_together(readers: list[pa.RecordBatchReader]) -> list[pa.Table]:
    """GDAL reads without Python's lock, which leaves this thread free for other work."""
    with ThreadPoolExecutor(len(readers)) as pool:
        reading = [pool.submit(reader.read_all) for reader in readers]
        meanwhile = postponed.get()
        if meanwhile is not None:
            meanwhile()
        return [future.result() for future in reading]


def _arrow_type(column: pd.Series) -> pa.DataType | None:
    if column.dtype.name in _NUMBERS:
        return pa.from_numpy_dtype(column.dtype)
    if column.dtype.name == "Int64":
        return pa.int64()
    return pa.string() if pd.api.types.infer_dtype(column) == "string" else None


def _encoder(array: Any) -> tuple[str, Callable[[slice], pa.Array]] | None:
    """The one type of shape that a GeoPackage layer has, and what gives some rows in that type as WKB."""
    if is_encoded(array):
        kinds = array.geometry_types
        if len(kinds) == 1:
            return kinds[0], array.encoded
        multiple = array.multiple
        return "MultiPolygon", lambda rows: as_multipolygons(array.encoded(rows), multiple[rows])
    shapes = np.asarray(array)
    codes = set(np.unique(shapely.get_type_id(shapes)).tolist()) - {-1}
    if shapely.has_z(shapes).any():
        return None
    if codes == {POLYGON, MULTIPOLYGON}:
        shapes = shapes.copy()
        codes = {MULTIPOLYGON}
        single = shapely.get_type_id(shapes) == POLYGON
        with without_collection():
            shapes[single] = shapely.multipolygons(shapes[single, None])
    kind = _SHAPES.get(codes.pop()) if len(codes) == 1 else None
    if kind is None:
        return None
    return kind, lambda rows: pa.array(shapely.to_wkb(shapes[rows]), pa.large_binary())


@contextmanager
def _larger_cache() -> Iterator[None]:
    usual = pyogrio.get_gdal_config_option("OGR_SQLITE_CACHE")
    pyogrio.set_gdal_config_options({"OGR_SQLITE_CACHE": usual or _CACHE_MEGABYTES})
    try:
        yield
    finally:
        pyogrio.set_gdal_config_options({"OGR_SQLITE_CACHE": usual})


def _spelt_for_gdal(crs: Any) -> str | None:
    if crs is None:
        return None
    code = crs.to_epsg()
    return f"EPSG:{code}" if code else crs.to_wkt("WKT1_GDAL")


def write_in_batches(table: gpd.GeoDataFrame, temporary: Path, **options: Any) -> bool:
    """Into a GeoPackage. False, with nothing written, for a layer that is small or not plain."""
    if len(table) < FEWEST_ROWS:
        return False
    types = {name: _arrow_type(table[name]) for name in table.columns.drop("geometry")}
    if any(kind is None for kind in types.values()):
        return False
    encoder = _encoder(table.geometry.array)
    if encoder is None:
        return False
    shape, encode = encoder
    schema = pa.schema([*types.items(), ("geometry", pa.large_binary())])

    def batches() -> Iterator[pa.RecordBatch]:
        for start in range(0, len(table), _BATCH_ROWS):
            rows = slice(start, start + _BATCH_ROWS)
            columns = [pa.array(table[name].iloc[rows], kind, from_pandas=True) for name, kind in types.items()]
            yield from pa.table([*columns, encode(rows)], schema=schema).to_batches()

    crs = _spelt_for_gdal(table.crs)
    with _larger_cache():
        pyogrio.write_arrow(
            pa.RecordBatchReader.from_batches(schema, batches()), temporary, driver="GPKG", geometry_name="geometry",
            geometry_type=shape, crs=crs, **options,
        )  # fmt: skip
    return True
