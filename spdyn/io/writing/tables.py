"""Tables for papers and spreadsheets."""

from __future__ import annotations

import datetime
import io
import numbers
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ..._errors import FileError
from ..files import check_writable
from .layers import as_plain_text

_FORMATS = (".tex", ".docx", ".html", ".md", ".xlsx", ".csv")
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_LONGEST_SHEET_NAME = 31
_WIDEST_COLUMN = 90
# Excel's limits.
_MOST_ROWS = 1_048_576
_MOST_COLUMNS = 16_384
_LONGEST_CELL = 32_767
_FIRST_INEXACT_INTEGER = 10**15


def check_table_path(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise FileError(f"Cannot write a table as {path.name}. Use a name ending in one of {' '.join(_FORMATS)}.")
    check_writable(path, overwrite)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    # The mark is what makes Excel read the file as UTF-8.
    as_plain_text(table).to_csv(path, index=False, encoding="utf-8-sig")


def _legal(cell: Any) -> Any:
    """The cell as a workbook can hold it: as text, where it has no such number or date."""
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return None
    if isinstance(cell, datetime.datetime | datetime.time) and cell.tzinfo is not None:
        return cell.isoformat()
    if isinstance(cell, numbers.Integral) and abs(int(cell)) >= _FIRST_INEXACT_INTEGER:
        return str(cell)
    if pd.api.types.is_number(cell) or isinstance(cell, datetime.date | datetime.timedelta):
        return cell
    text = _NOT_IN_XML.sub(" ", str(cell))
    if len(text) > _LONGEST_CELL:
        raise FileError(
            f"A cell of a workbook holds at most {_LONGEST_CELL:,} characters, and the text that starts {text[:30]!r} "
            f"has {len(text):,}. Write .csv instead."
        )
    return text


def _legal_table(table: pd.DataFrame) -> pd.DataFrame:
    if len(table) >= _MOST_ROWS or table.shape[1] > _MOST_COLUMNS:
        raise FileError(
            f"A sheet holds at most {_MOST_ROWS - 1:,} rows and {_MOST_COLUMNS:,} columns, and this table has "
            f"{len(table):,} and {table.shape[1]:,}. Write .csv instead."
        )
    rows = [[_legal(cell) for cell in row] for row in table.astype(object).to_numpy().tolist()]
    return pd.DataFrame(rows, columns=[_legal(name) for name in table.columns], dtype=object)


def _finish(sheet: Any) -> None:
    from openpyxl.styles import Alignment, Border, Font, Side

    for heading, *cells in sheet.iter_cols():
        for cell in (heading, *cells):
            # openpyxl takes text such as '=a' for a formula, and '#N/A' for an error.
            if cell.data_type in ("f", "e"):
                cell.data_type = "s"
        heading.font = Font(bold=True)
        heading.border = Border(bottom=Side("thin"))
        longest = max((len(cell.value) for cell in (heading, *cells) if isinstance(cell.value, str)), default=0)
        sheet.column_dimensions[heading.column_letter].width = min(max(longest + 2, 12), _WIDEST_COLUMN)
        alignment = Alignment("right" if heading.column > 1 else "left", wrap_text=longest > _WIDEST_COLUMN)
        for cell in (heading, *cells):
            cell.alignment = alignment
    sheet.freeze_panes = "A2"


def write_workbook(sheets: Sequence[tuple[str, pd.DataFrame]], path: Path) -> None:
    legal = [(title, _legal_table(table)) for title, table in sheets]
    content = io.BytesIO()
    # Not as a context, which would save an unfinished workbook and raise an error of its own in place of the cause.
    book = pd.ExcelWriter(content, engine="openpyxl")
    try:
        for title, table in legal:
            # The end of a long title is what sets it apart: "by term", "by variable".
            name = title[-_LONGEST_SHEET_NAME:].strip()
            table.to_excel(book, sheet_name=name, index=False)
            _finish(book.sheets[name])
        book.close()
    except (ValueError, TypeError, OverflowError) as error:
        raise FileError(f"Cannot write {path.name}: {error}. Write .csv instead.") from error
    path.write_bytes(content.getbuffer())
