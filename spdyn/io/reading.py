"""One reader for every kind of file."""

from __future__ import annotations

import contextlib
import zipfile
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._errors import FileError, SizeError, SpdynError, check_choice
from .._ids import label_codes
from .._progress import announce
from .cells import Spelling
from .files import existing
from .points import with_points
from .samples import sample_at
from .sheets import read_spreadsheet
from .sources import Source, remember
from .stata import read_stata
from .tables import read_delimited

_DELIMITED = (".csv", ".tsv", ".txt", ".tab", ".dat", ".prn")
_LAYERS = (".shp", ".zip", ".gpkg", ".geojson", ".json", ".fgb", ".dbf")
_OTHERS = (".xlsx", ".xlsm", ".parquet", ".geoparquet", ".dta")


def read(
    path: str | PathLike[str],
    *,
    layer: str | None = None,
    na_values: float | str | Sequence[float | str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
) -> pd.DataFrame:
    """Read a layer as a GeoDataFrame, or a table as a DataFrame.

    Reads shapefiles (zipped too), GeoPackage, GeoJSON, FlatGeobuf, (Geo)Parquet, delimited text, xlsx, Stata and dbf.
    R's bare ``NA`` is a missing value, except among ids or country codes. A Stata column keeps its numbers unless every
    value has a label.

    Parameters
    ----------
    path : str or path-like
        The file, whose suffix gives its format, or one of :mod:`spdyn.datasets`, as in ``"sample:boston"``.
    layer : str, optional
        The layer or sheet, where the file has several.
    na_values : float, str or a sequence of them, optional
        Codes such as −9999 that stand for no data.
    decimal : {".", ","}, optional
        The decimal mark, where a text file leaves that open.
    encoding : str, optional
        The encoding of the text, where it is neither marked, UTF-8 nor cp1252.
    x, y : str, optional
        Coordinate columns that make a table a layer of points. Longitude and latitude are found by their names.
    crs : str, int or pyproj.CRS, optional
        The coordinate system, such as ``"EPSG:4326"``, where the file has none or the wrong one.

    Returns
    -------
    geopandas.GeoDataFrame or pandas.DataFrame
        Indexed from 0, or by R's row names if they are more than a count of the rows.

    Raises
    ------
    FileError
        If the file is missing, damaged or not what its name says.

    Examples
    --------
    >>> tracts = spdyn.read("sample:boston")
    >>> tracts[["tract", "value", "rooms"]].head(2)
      tract  value  rooms
    0  0001   17.8  6.212
    1  0002   21.7  6.395
    """
    check_choice("decimal", decimal, (None, ".", ","))
    if sample := sample_at(path):
        path, x, y, crs = sample.path, x or sample.x, y or sample.y, crs or sample.crs
    path = existing(path)
    _check_size(path)
    announce(f"reading {path.name}")
    codes = [na_values] if isinstance(na_values, str | int | float) else list(na_values)
    with _explained(path):
        table = _read(path, layer, decimal, encoding, [code for code in codes if isinstance(code, str)])
    table = with_points(_without_codes(table, codes) if codes else table, x, y, crs)
    if path.suffix.lower() == ".gpkg":
        layer = layer_to_read(path, layer)
    options = {"na_values": codes, "encoding": encoding, "x": x, "y": y, "crs": crs}
    remember(table, Source(path.resolve(), layer, options, len(table), tuple(table.columns)))
    return table


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (SpdynError, MemoryError):
        raise
    except Exception as error:  # GDAL, Arrow, openpyxl and zipfile each have their own types for a damaged file.
        cause = (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")
        raise FileError(f"Cannot read {path.name}: {cause}. It may be damaged, or not what its name says.") from error


def layer_to_read(path: Path, layer: str | None) -> str:
    """The name of the layer of a GeoPackage that ``read`` would give."""
    from .layers import chosen_layer

    with _explained(path):
        return chosen_layer(str(path.resolve()), layer, path)


def _check_size(path: Path) -> None:
    """An archive counts as what it unpacks to, which its directory says without unpacking."""
    size, suffix = path.stat().st_size, path.suffix.lower()
    if suffix in (".zip", ".xlsx", ".xlsm") and zipfile.is_zipfile(path):
        with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            size = sum(each.file_size for each in archive.infolist())
    limit = 1e9 if suffix in (".xlsx", ".xlsm") else 2e9 if suffix in (*_DELIMITED, ".geojson", ".json") else 20e9
    if size > limit:
        raise SizeError(
            f"{path.name} holds {size / 1e9:,.1f} GB; the limit for this format is {limit / 1e9:.0f} GB. "
            "Keep only the columns that you need, or convert it to Parquet."
        )


def _read(path: Path, layer: str | None, decimal: str | None, encoding: str | None, blanks: list[str]) -> pd.DataFrame:
    suffix = path.suffix.lower()
    if suffix in _LAYERS:
        from .layers import read_layer

        return read_layer(path, layer, encoding)
    spelling = Spelling(decimal, blanks)
    if suffix in _DELIMITED:
        return read_delimited(path, encoding, spelling)
    if suffix in (".xlsx", ".xlsm"):
        return read_spreadsheet(path, layer, spelling)
    if suffix == ".dta":
        return read_stata(path, spelling)
    if suffix in _OTHERS:
        from .geoparquet import read_parquet

        return read_parquet(path)
    known = " ".join(_LAYERS + _DELIMITED + _OTHERS)
    raise FileError(f"{path.name} is not a kind of file that spdyn reads. Save it as one of {known}.")


def _without_codes(table: pd.DataFrame, codes: list[float | str]) -> pd.DataFrame:
    numbers = pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").dropna().to_numpy(float)
    for name in table.columns:
        column = table[name]
        if column.dtype.kind in "iuf":
            # A code stored in single precision, such as −999.9, is only close to the one typed.
            values = column.to_numpy(dtype=float, na_value=np.nan)
            coded = np.isin(values, numbers) | np.isin(values, numbers.astype(np.float32))
        elif column.dtype.name == "category" and (stored := label_codes(levels := column.cat.categories)) is not None:
            coded = column.isin(levels[stored.isin(numbers) | levels.isin([str(each) for each in codes])]).to_numpy()
        else:
            coded = column.dtype.name != "geometry" and column.isin([str(each) for each in codes]).to_numpy()
        if np.any(coded):
            table[name] = column.mask(coded)
    return table
