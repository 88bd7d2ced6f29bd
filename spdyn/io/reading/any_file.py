"""One reader for every kind of file, and points from a table's coordinate columns."""

from __future__ import annotations

import contextlib
import zipfile
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import FileError, GeometryError, OptionError, SizeError, SpdynError, check_choice, listing, suggestion
from ..._ids import label_codes
from ..._messages import Keyword, PythonOnly, Setting
from ..._progress import announce
from ..files import existing
from ..shapes import active_geometry, with_crs, with_shapes
from ..sources import Source, remember
from .cleaning import Spelling, cleaned, with_numbers, with_plain_integers
from .delimited import read_delimited
from .samples import sample_at
from .spreadsheets import read_spreadsheet, read_stata

_DEGREES = ({"lon", "long", "lng", "longitude"}, {"lat", "latitude"})
_DELIMITED = (".csv", ".tsv", ".psv", ".txt", ".tab", ".dat", ".prn")
_SPREADSHEETS = (".xlsx", ".xlsm")
_PARQUET = (".parquet", ".geoparquet")
_TEXT_LAYERS = (".geojson", ".json", ".geojsonl", ".geojsons", ".topojson", ".kml", ".kmz")
# GDAL is given every other file too. For these, a failure means damage and not an unknown format.
_LAYERS = (".shp", ".zip", ".gpkg", ".gdb", ".fgb", ".dbf", ".gml", ".mif", ".sqlite", *_TEXT_LAYERS)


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

    Reads delimited text, xlsx, Stata, (Geo)Parquet, and GDAL's vector formats, zipped too: shapefiles, GeoPackage, file
    geodatabases, GeoJSON, FlatGeobuf, KML, GML, MapInfo and others. One that leads to other files or hosts is refused.
    R's bare ``NA`` is a missing value, except among ids or country codes. A Stata column keeps its numbers unless every
    value has a label.

    Parameters
    ----------
    path : str or path-like
        The file or ``.gdb`` folder, or one of :mod:`spdyn.datasets`, as in ``"sample:boston"``.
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

    Notes
    -----
    Text tables end in .csv, .tsv, .psv, .txt, .tab, .dat or .prn. A layer in a .zip, .kmz or .gz is unpacked into the
    temporary folder. Files are refused above 1 GB for xlsx (unpacked), 2 GB for CSV, GeoJSON and KML, and 20 GB
    otherwise. So are text tables of over 32,767 columns, and those whose stray cells would make millions of empty ones.

    In a table:

    - Delimiters (spaces too), decimal commas, thousands marks, titles, blank rows, and a total or notes at the foot are
      detected. A short row in a table split by spaces is an error, since nothing says which cell is missing.
    - GeoDa's first line is left out. So is a row of units or dashes under the header, with a warning if it could be
      data. Of a workbook with one sheet of data among notes, that sheet is read.
    - Numbers with no header get the names ``column_1``, ``column_2``, …, but a first row of distinct whole numbers is a
      header. R's row names become the index ``row_name``.
    - ``$1,200``, ``(€5)`` and ``12.5%`` are 1200, −5 and 12.5, and ``TRUE`` and ``FALSE`` are logical. Mixed
      currencies, percentages among plain numbers, and codes with leading zeros or of 16 digits or more stay text.
    - ``<Null>``, ``NULL``, ``NaN``, ``#N/A``, ``<undefined>`` and ``.`` are missing. Among numbers, so are ``NA``,
      ``n/a``, ``-`` and ``.a`` to ``.z``.
    - Among text, R's bare ``NA`` is missing and a quoted one is text. In a file without quotes it is text among codes
      of two capitals (Namibia), with a warning unless it is as frequent as the other ids; and in a column without
      repeats, if no column of numbers has an ``NA``. ``na_values="NA"`` always makes it missing.

    In a layer, Parquet or Stata:

    - Blank text and markers such as ``<Null>`` are missing, and other text loses its outer spaces. ``NA`` among text
      stays, since these formats have a missing value of their own.
    - Numbers stored as text stay text, to keep ids as they are. They become numbers if ``n/a`` or a code of
      ``na_values`` is among them, in ``x`` and ``y``, and on the command line where the formula uses them outside
      ``C()``.
    - Whole numbers with gaps are floats, or ``Int64`` where a float would round them.
    - A primary key, ``OBJECTID`` or GeoJSON's ids become the first column. A ``fid`` that only counts the rows is left
      out, but ``--unit fid`` finds it.
    - Shapes keep their heights. Only Parquet keeps their measures.
    - Stata's labelled values are categories in the order of their codes. A repeated label gets its code, as in
      ``Washington (53)``.

    Examples
    --------
    >>> tracts = spdyn.read("sample:boston")
    >>> tracts[["tract", "value", "rooms"]].head(2)
      tract  value  rooms
    0  0001   17.8  6.212
    1  0002   21.7  6.395
    """
    check_choice("decimal", decimal, (None, ".", ","))
    sample = sample_at(path)
    if sample:
        path = sample.path
        x = x or sample.x
        y = y or sample.y
        crs = crs or sample.crs
    path = existing(path)
    _check_size(path)
    announce(f"reading {path.name}")
    codes = [na_values] if isinstance(na_values, str | int | float) else list(na_values)
    spelling = Spelling(decimal, [code for code in codes if isinstance(code, str)])
    suffix = path.suffix.lower()
    is_text = suffix in _SPREADSHEETS or (suffix in _DELIMITED and not _is_mapinfo(path))
    with _explained(path):
        table, name, key = _read(path, is_text, layer, encoding, spelling)
        if not is_text:
            table = cleaned(table, spelling)
        table = _without_codes(table, codes) if codes else table
        table = with_numbers(table, {x, y} - {None}, path.name, decimal)
        integers = with_plain_integers(table, declared=not is_text and suffix != ".dta")
    table = with_points(table, x, y, crs)
    options = {"na_values": codes, "decimal": decimal, "encoding": encoding, "x": x, "y": y, "crs": crs}
    remember(table, Source(path.resolve(), name, options, len(table), tuple(table.columns), key, integers))
    return table


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except SpdynError:
        raise
    except MemoryError as error:
        raise SizeError(
            f"{path.name} does not fit in memory. Keep only the columns that you need. If it is small, it is damaged."
        ) from error
    except UnicodeDecodeError as error:
        raise FileError(
            f"The text in {path.name} is not {error.encoding}, or the file is damaged. Name a layer's code page with ",
            Setting("encoding"),
            PythonOnly(" (--encoding)"),
            ".",
        ) from error
    except Exception as error:  # GDAL, Arrow, openpyxl and zipfile each have their own types for a damaged file.
        if "not recognized as" in str(error) and path.suffix.lower() not in (*_LAYERS, ".tab"):
            raise FileError(
                f"{path.name} is not a kind of file that spdyn reads. Save it as .gpkg, .shp or another of GDAL's "
                f"vector formats, or as one of {' '.join((*_DELIMITED, *_SPREADSHEETS, *_PARQUET))} .dta."
            ) from error
        cause = (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")
        raise FileError(f"Cannot read {path.name}: {cause}. It may be damaged, or not what its name says.") from error


def layer_to_read(path: Path, layer: str | None) -> str:
    """The name of the layer of a GeoPackage that ``read`` would give."""
    from .layers import layer_name

    with _explained(path):
        return layer_name(path, layer)


def _check_size(path: Path) -> None:
    """An archive counts as what it unpacks to, which its directory says without unpacking."""
    suffix = path.suffix.lower()
    if not (path.is_file() or path.is_dir()):
        raise FileError(f"{str(path)!r} is a device or a pipe. Save its content in a file.")
    size = path.stat().st_size
    if suffix == ".gdb" and path.is_dir():
        size = sum(file.stat().st_size for file in path.iterdir() if file.is_file())
    if suffix in (".zip", ".shz", ".kmz", ".ods", *_SPREADSHEETS) and zipfile.is_zipfile(path):
        with _explained(path), zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    limit = _most_bytes(suffix)
    if size > limit:
        raise SizeError(
            f"{path.name} holds {size / 1e9:,.1f} GB; the limit for this format is {limit / 1e9:.0f} GB. "
            "Keep only the columns that you need, or convert it to Parquet."
        )


def _most_bytes(suffix: str) -> float:
    """Text takes several times its size once it is read, and a workbook more."""
    if suffix in (*_SPREADSHEETS, ".ods"):
        return 1e9
    if suffix in (*_DELIMITED, *_TEXT_LAYERS):
        return 2e9
    return 20e9


def _is_mapinfo(path: Path) -> bool:
    """MapInfo shares the suffix .tab with text that is split by tabs."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        if path.suffix.lower() == ".tab":
            start = file.read(64).lstrip(b"\xef\xbb\xbf \r\n")
            return start.lower().startswith(b"!table")
    return False


def _read(
    path: Path, is_text: bool, layer: str | None, encoding: str | None, spelling: Spelling
) -> tuple[pd.DataFrame, str | None, str | None]:
    """The table, and the names of its layer and its key if it has them."""
    suffix = path.suffix.lower()
    if suffix in _SPREADSHEETS:
        return read_spreadsheet(path, layer, spelling), layer, None
    if is_text:
        return read_delimited(path, encoding, spelling), None, None
    if suffix == ".dta":
        return read_stata(path, spelling), None, None
    if suffix in _PARQUET:
        from ..geoparquet import read_parquet

        return read_parquet(path), None, None
    from .layers import read_layer

    return read_layer(path, layer, encoding, spelling)


def _without_codes(table: pd.DataFrame, codes: list[float | str]) -> pd.DataFrame:
    numbers = pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").dropna().to_numpy(float)
    words = [str(code) for code in codes]
    for name in table.columns:
        column = table[name]
        if column.dtype.kind in "iuf":
            # A code stored in single precision, such as −999.9, is only close to the one typed.
            values = column.to_numpy(dtype=float, na_value=np.nan)
            coded = np.isin(values, numbers) | np.isin(values, numbers.astype(np.float32))
        elif column.dtype.name == "category" and (stored := label_codes(column.cat.categories)) is not None:
            levels = column.cat.categories
            coded = column.isin(levels[stored.isin(numbers) | levels.isin(words)]).to_numpy()
        else:
            coded = column.dtype.name != "geometry" and column.isin(words).to_numpy()
        if np.any(coded):
            # A gap would turn plain integers into floats, which round long ones.
            table[name] = (column.convert_dtypes() if column.dtype.kind in "iu" else column).mask(coded)
    return table


def with_points(table: pd.DataFrame, x: str | None, y: str | None, crs: Any) -> pd.DataFrame:
    """Named columns become points; so does the one pair of columns called longitude and latitude, if it fits."""
    if (x is None) != (y is None):
        raise OptionError(
            "Points need both coordinate columns: ",
            Keyword("x"),
            " and ",
            Keyword("y"),
            PythonOnly(" (--x and --y)"),
            ".",
        )
    import geopandas as gpd
    from pyproj.exceptions import CRSError

    degrees = [[name for name in table.columns if str(name).lower() in names] for names in _DEGREES]
    if x is None and active_geometry(table) is None and all(len(names) == 1 for names in degrees):
        found = table[degrees[0] + degrees[1]]
        if all(dtype.kind in "iuf" for dtype in found.dtypes) and (found.abs().max() <= [360, 90]).all():
            x, y = found.columns
    if x is not None:
        for name in (x, y):
            if name not in table.columns:
                raise GeometryError(f"There is no coordinate column {name!r}. {suggestion(name, table.columns)}")
            if table[name].dtype.kind not in "iuf":
                raise GeometryError(
                    f"The coordinates in {name!r} must be numbers, but hold {listing(table[name].dropna(), 3)}."
                )
        values = table[[x, y]].to_numpy(dtype=float, na_value=np.nan)
        points = gpd.points_from_xy(*values.T)
        points[np.isnan(values).any(axis=1)] = None
        table = with_shapes(table.drop(columns="geometry", errors="ignore"), points)
        crs = 4326 if crs is None and x in degrees[0] and y in degrees[1] else crs
    if crs is None:
        return table
    if active_geometry(table) is None:
        raise OptionError(
            Keyword("crs"),
            " needs geometry. Name the coordinate columns with ",
            Setting("x"),
            " and ",
            Setting("y"),
            PythonOnly(" (--x and --y)"),
            ".",
        )
    try:
        return with_crs(table, crs)
    except CRSError:
        raise OptionError(Keyword("crs", crs), " is not a coordinate system. Use a code such as 'EPSG:4326'.") from None
