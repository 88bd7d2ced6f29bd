"""The weights files of other programs, each parsed into the same list of links."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from ..._errors import FileError, SizeError, SpdynError
from ...io.files import existing
from . import binary, tables, text
from .links import Links

_PARSERS: dict[str, Callable[[Path], Links]] = {
    ".gal": text.parse_gal,
    ".gwt": text.parse_gwt,
    ".kwt": text.parse_gwt,
    ".dat": text.parse_dat,
    ".txt": text.parse_any,
    ".swm": binary.parse_swm,
    ".mat": binary.parse_mat,
    ".mtx": binary.parse_mtx,
    ".wk1": binary.parse_wk1,
    ".csv": tables.parse_delimited,
    ".tsv": tables.parse_delimited,
    ".xlsx": tables.parse_workbook,
    ".dta": tables.parse_table,
    ".dbf": tables.parse_table,
    ".parquet": tables.parse_table,
}


def parse(path: Path) -> Links:
    parser = _PARSERS.get(path.suffix.lower()) if path.suffix else text.parse_any
    if parser is None:
        raise FileError(f"{path.name} is not a weights file that spdyn knows. Save it as one of {' '.join(_PARSERS)}.")
    try:
        return parser(existing(path))
    except SpdynError:
        raise
    except MemoryError as error:
        raise SizeError(f"{path.name} does not fit in memory. If it is small, it is damaged.") from error
    except Exception as error:  # SciPy, libpysal and pandas each have their own types for a damaged file.
        cause = (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")
        raise FileError(f"Cannot read {path.name}: {cause}. It may be damaged, or not what its name says.") from error
