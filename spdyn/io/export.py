"""Tables for papers and spreadsheets."""

from __future__ import annotations

from os import PathLike
from pathlib import Path

import pandas as pd

from .._errors import FileError
from .files import check_writable, replacing
from .writing import as_plain_text

_FORMATS = (".tex", ".csv", ".xlsx")


def check_table_path(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise FileError(f"Cannot write a table as {path.name}. Use a name ending in one of {' '.join(_FORMATS)}.")
    check_writable(path, overwrite)


def write_table(table: pd.DataFrame, latex: str, path: str | PathLike[str], overwrite: bool) -> None:
    check_table_path(path := Path(path).expanduser(), overwrite)
    with replacing(path, overwrite) as draft:
        if path.suffix.lower() == ".tex":
            draft.write_text(latex + "\n", encoding="utf-8")
        elif path.suffix.lower() == ".csv":
            # The mark is what makes Excel read the file as UTF-8.
            as_plain_text(table).to_csv(draft, index=False, encoding="utf-8-sig")
        else:
            with pd.ExcelWriter(draft, engine="openpyxl") as book:
                table.replace(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", regex=True).to_excel(book, index=False)
                for cell in (cell for row in book.book.active.iter_rows() for cell in row):
                    # openpyxl takes text such as '=a' for a formula, and '#N/A' for an error.
                    if cell.data_type in ("f", "e"):
                        cell.data_type = "s"
