"""Tables for papers and spreadsheets."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from .._errors import FileError
from .files import check_writable
from .writing import as_plain_text

_FORMATS = (".tex", ".docx", ".html", ".md", ".xlsx", ".csv")
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_LONGEST_SHEET_NAME = 31
_WIDEST_COLUMN = 90


def check_table_path(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise FileError(f"Cannot write a table as {path.name}. Use a name ending in one of {' '.join(_FORMATS)}.")
    check_writable(path, overwrite)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    # The mark is what makes Excel read the file as UTF-8.
    as_plain_text(table).to_csv(path, index=False, encoding="utf-8-sig")


def _legal(cell: Any) -> Any:
    return _NOT_IN_XML.sub(" ", cell) if isinstance(cell, str) else cell


def _finish(sheet: Any) -> None:
    from openpyxl.styles import Alignment, Border, Font, Side

    for heading, *cells in sheet.iter_cols():
        for cell in (heading, *cells):
            # openpyxl takes text such as '=a' for a formula, and '#N/A' for an error.
            if cell.data_type in ("f", "e"):
                cell.data_type = "s"
        heading.font, heading.border = Font(bold=True), Border(bottom=Side("thin"))
        longest = max((len(each.value) for each in (heading, *cells) if isinstance(each.value, str)), default=0)
        sheet.column_dimensions[heading.column_letter].width = min(max(longest + 2, 12), _WIDEST_COLUMN)
        alignment = Alignment("right" if heading.column > 1 else "left", wrap_text=longest > _WIDEST_COLUMN)
        for cell in (heading, *cells):
            cell.alignment = alignment
    sheet.freeze_panes = "A2"


def write_workbook(sheets: Sequence[tuple[str, pd.DataFrame]], path: Path) -> None:
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        for title, table in sheets:
            # The end of a long title is what sets it apart: "by term", "by variable".
            name = title[-_LONGEST_SHEET_NAME:].strip()
            legal = table.replace(_NOT_IN_XML, " ", regex=True).rename(columns=_legal)
            legal.to_excel(book, sheet_name=name, index=False)
            _finish(book.sheets[name])
