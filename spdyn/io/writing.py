"""Writing layers so that nothing is lost, and text stays text."""

from __future__ import annotations

import contextlib
import re
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from .._errors import DataWarning, FileError, SpdynError, ignoring_warnings, warn
from .._progress import announce
from .annotations import Annotations, annotate
from .fields import distinct, fitted_to_format
from .files import check_writable, replacing
from .geopackage import keeping_layers

if TYPE_CHECKING:
    import geopandas as gpd

_DRIVERS = {".gpkg": "GPKG", ".shp": "ESRI Shapefile", ".geojson": "GeoJSON", ".fgb": "FlatGeobuf"}
_FORMATS = (*_DRIVERS, ".parquet", ".csv")
_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg", ".qpj", ".qix", ".sbn", ".sbx")


def check_layer_path(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise FileError(f"Cannot write a layer as {path.name}. Use a name ending in one of {' '.join(_FORMATS)}.")
    check_writable(path, overwrite)


def write_layer(
    table: gpd.GeoDataFrame,
    path: str | PathLike[str],
    *,
    layer: str | None,
    overwrite: bool,
    annotations: Annotations | None = None,
) -> None:
    """Only a GeoPackage has a place for ``annotations``."""
    path = Path(path).expanduser()
    check_layer_path(path, overwrite)
    announce(f"writing {path.name}")
    suffix, table = path.suffix.lower(), _flattened(table)
    if suffix in _DRIVERS:
        table = fitted_to_format(table, suffix)
    with replacing(path, overwrite, parts=_SHAPEFILE_PARTS if suffix == ".shp" else ()) as draft:
        try:
            if suffix == ".csv":
                as_plain_text(pd.DataFrame(table.drop(columns="geometry"))).to_csv(draft, index=False)
            elif suffix == ".parquet":
                from .geoparquet import write_parquet

                write_parquet(table, draft)
            else:
                with keeping_layers(path.resolve(), draft) if suffix == ".gpkg" else contextlib.nullcontext():
                    _write_with_gdal(table, draft, layer or path.stem, annotations.metadata if annotations else None)
                    if annotations is not None:
                        annotate(draft, layer or path.stem, table, annotations)
        except (SpdynError, OSError):
            raise
        except Exception as error:  # GDAL and Arrow have many types of their own.
            raise FileError(f"Cannot write {path.name}: {error}") from error


def _write_with_gdal(table: gpd.GeoDataFrame, draft: Path, layer: str, metadata: dict[str, str] | None) -> None:
    import pyogrio

    from .batches import write_in_batches
    from .complete import is_complete

    driver = _DRIVERS[draft.suffix.lower()]
    if driver == "GeoJSON" and table.crs is not None and table.crs.to_epsg() is None:
        table = table.to_crs(4326)
    # GeoPackage takes over the columns with these names, which a user's own may have.
    taken = {name.casefold() for name in table.columns}
    free = {key: next(name + "_" * i for i in range(len(taken) + 1) if name + "_" * i not in taken)
            for key, name in (("FID", "fid"), ("GEOMETRY_NAME", "geom"))}  # fmt: skip
    options: dict[str, Any] = (
        {"layer": layer, "layer_options": free, "layer_metadata": metadata} if driver == "GPKG" else {}
    )
    if driver == "GPKG":
        options["dataset_options"] = {"VERSION": "1.2"}  # An older QGIS warns of later ones, which add nothing here.
    if driver == "FlatGeobuf" and (table.geometry.isna() | table.geometry.is_empty).any():
        options = {"layer_options": {"SPATIAL_INDEX": "NO"}}  # Its index has no place for a row without a shape.
    with ignoring_warnings(UserWarning, "'crs' was not provided"):
        if not (driver == "GPKG" and write_in_batches(table, draft, **options)):
            pyogrio.write_dataframe(table, draft, driver=driver, **options)
    if not is_complete(draft, layer, len(table)):
        raise FileError(
            f"Cannot write {draft.name}: only part of it reached the disk, which may be full. "
            "Any earlier file was left as it is."
        )
    if driver == "ESRI Shapefile" and draft.suffix != ".shp":
        # GDAL gives every part a suffix in lower case.
        for part in list(draft.parent.iterdir()):
            part.rename(draft if part.suffix == ".shp" else part.with_suffix(part.suffix.upper()))


def _flattened(table: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """The index as columns where it holds ids, and every column in a type that files can store."""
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
    table = table.set_axis(distinct(list(table.columns), None), axis=1) if not table.columns.is_unique else table
    for name in table.columns.drop("geometry"):
        if isinstance(table[name].dtype, pd.CategoricalDtype):
            table[name] = table[name].astype(object).infer_objects()
        storable = table[name].dtype.kind in "biufM" or pd.api.types.infer_dtype(table[name]) in ("string", "empty")
        if not storable:
            table[name] = table[name].astype(object).map(str, na_action="ignore")
    return table


def as_plain_text(table: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""

    def guarded(cell: object) -> object:
        risky = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) and not re.fullmatch(r"[-+][\d.]+", cell)
        return f"'{cell}" if risky else cell

    table = table.copy(deep=False)
    for name in table.columns[[dtype.kind == "O" for dtype in table.dtypes]]:
        table[name] = table[name].map(guarded)
    return table.rename(columns=guarded)


def point_out_missing_crs(table: gpd.GeoDataFrame, path: Path) -> None:
    if table.crs is None and path.suffix.lower() != ".csv":
        warn(
            f"The layer has no CRS, so a GIS cannot place {path.name} on a map. Name the CRS when reading the data, "
            "as in spdyn.read(..., crs='EPSG:4326') for longitude and latitude.",
            DataWarning,
        )
