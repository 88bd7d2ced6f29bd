"""Spreadsheets, as people save them."""

from __future__ import annotations

import re
from pathlib import Path

import pandas as pd

from .._errors import FileError, listing, suggestion
from .absent import with_na_resolved
from .cells import Spelling, typed
from .rows import SAMPLED_ROWS, header_position, holds_numbers, is_data, labelled, without_stray_rows, without_units

_NOTES = re.compile(
    r"(?i)\W*(notes?|read ?me|meta ?data|code ?book|(data )?dictionary|about|contents|cover|sources?|info|legend)\W*"
)


def read_spreadsheet(path: Path, sheet: str | None, spelling: Spelling) -> pd.DataFrame:
    sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object, keep_default_na=False, na_values=[""])
    if sheet is not None and sheet not in sheets:
        raise FileError(f"{path.name} has no sheet {sheet!r}. {suggestion(sheet, sheets)}")
    cells = sheets[_data_sheet(sheets, path.name) if sheet is None else sheet]
    start = header_position(cells.head(SAMPLED_ROWS).to_numpy().tolist(), path.name)
    header = cells.iloc[start].tolist()
    table = (
        labelled(cells[start:], [], path.name) if is_data(header) else labelled(cells[start + 1 :], header, path.name)
    )
    table = without_units(without_stray_rows(table), spelling).infer_objects()
    if not len(table):
        raise FileError(f"{path.name} has a header but no rows of data.")
    mixed = table.loc[:, table.dtypes == "object"].copy()
    for label, column in mixed.items():
        # Numbers among text, or among markers of missing values, go through the same conversion as text.
        table[label] = column.map(lambda cell: _spelt(cell, spelling.decimal or "."), na_action="ignore")
    table = typed(with_na_resolved(table, spelling), path.name, spelling, usual=None)
    for label, column in mixed.items():
        if table[label].dtype.kind == "O":
            floats = column.map(lambda cell: isinstance(cell, float)) & table[label].notna()
            table[label] = table[label].mask(floats, column.map(str))
    return table


def _data_sheet(sheets: dict[str, pd.DataFrame], name: str) -> str:
    """The only sheet with anything on it, or the only one that is not notes."""
    used = [title for title, cells in sheets.items() if cells.notna().any(axis=None)]
    if len(used) < 2:
        return (used or list(sheets))[0]
    tables = [title for title in used if _is_table(sheets[title])]
    tables = tables if len(tables) == 1 else [title for title in tables if not _NOTES.fullmatch(title)]
    if len(tables) != 1:
        raise FileError(f"{name} has several sheets: {listing(used, 12)}. Choose one with layer= (--layer).")
    return tables[0]


def _is_table(cells: pd.DataFrame) -> bool:
    """Whether it has rows of several cells, and a column of numbers under their header and any units."""
    top = cells.dropna(how="all").head(SAMPLED_ROWS)
    rows = top[top.notna().sum(axis=1) > 1]
    rows = rows[2:] if len(rows) > 3 else rows[1:]
    return any(holds_numbers(column) for _, column in rows.items())


def _spelt(cell: object, decimal: str) -> str:
    # The exponent marks a true number's point as a decimal one, which 1.234 alone would leave open.
    return f"{cell:.17e}".replace(".", decimal) if isinstance(cell, float) else str(cell)
