"""Spreadsheets as people save them, and Stata's files with their value labels."""

from __future__ import annotations

import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import FileError, SizeError, listing, suggestion
from ..._ids import Label
from ..._messages import PythonOnly, Setting
from .cleaning import EXACT_INTEGERS, Spelling, cleaned, typed, with_na_resolved
from .table_rows import (
    SAMPLED_ROWS,
    check_extent,
    header_position,
    holds_numbers,
    is_data,
    labelled,
    without_stray_rows,
    without_units,
)

# Excel's limit.
_MOST_ROWS = 1_048_576
# More than fit in the largest workbook that is read, where a cell takes 10 bytes or more.
_MOST_CELLS = 100_000_000
_ERRORS = ("#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#N/A", "#SPILL!", "#CALC!")
_NOTES = re.compile(
    r"(?i)\W*(notes?|read ?me|meta ?data|code ?book|(data )?dictionary|about|contents|cover|sources?|info|legend)\W*"
)


def _value(cell: object, blanks: tuple[str, ...]) -> object:
    if isinstance(cell, str):
        return np.nan if not cell or cell in blanks else cell
    # A workbook has one type of number. Those beyond 64 bits can only be floats.
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < EXACT_INTEGERS:
        return int(cell)
    if isinstance(cell, int) and abs(cell) >= 2**63:
        return float(cell)
    return np.nan if cell is None else cell


def _cells(sheet: Any, name: str, blanks: tuple[str, ...] = _ERRORS) -> pd.DataFrame:
    """The rows that hold anything. One cell in a far corner would make the whole sheet billions of them."""
    sheet.reset_dimensions()  # Some programs state them wrongly.
    rows: list[list[object]] = []
    width = 0
    visited = 0
    filled = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        visited += len(row)
        if number > _MOST_ROWS or visited > _MOST_CELLS:
            raise SizeError(
                f"The sheet {sheet.title!r} of {name} spans far more cells than it fills. Copy the table to a new one."
            )
        count = len(row) - row.count(None)
        if count:
            last = next(at for at in range(len(row), 0, -1) if row[at - 1] is not None)
            width = max(width, last)
            filled += count
            check_extent(len(rows) + 1, width, filled, name)
            rows.append([_value(cell, blanks) for cell in row[:last]])
    padded = [row + [None] * (width - len(row)) for row in rows]
    return pd.DataFrame(padded, dtype=object).dropna(how="all").reset_index(drop=True)


@contextmanager
def _opened(path: Path) -> Iterator[dict[str, Any]]:
    import openpyxl

    with (
        path.open("rb") as file,
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book,
    ):
        yield {sheet.title: sheet for sheet in book.worksheets}


def cells_by_sheet(path: Path) -> dict[str, pd.DataFrame]:
    """With errors such as #DIV/0! as their text."""
    with _opened(path) as sheets:
        return {title: _cells(sheet, path.name, blanks=()) for title, sheet in sheets.items()}


def _sheet(path: Path, title: str | None) -> pd.DataFrame:
    with _opened(path) as sheets:
        if title is not None and title not in sheets:
            raise FileError(f"{path.name} has no sheet {title!r}. {suggestion(title, sheets)}")
        if title is not None:
            return _cells(sheets[title], path.name)
        tables = {name: _cells(sheet, path.name) for name, sheet in sheets.items()}
    return tables[_data_sheet(tables, path.name)]


def _inferred(table: pd.DataFrame) -> pd.DataFrame:
    """As ``infer_objects``, which would round long integers that have gaps."""
    inferred = table.infer_objects()
    for label, column in table.items():
        if inferred[label].dtype.kind == "f" and pd.api.types.infer_dtype(column.dropna()) == "integer":
            inferred[label] = pd.array([None if pd.isna(cell) else cell for cell in column], dtype="Int64")
    return inferred


def read_spreadsheet(path: Path, sheet: str | None, spelling: Spelling) -> pd.DataFrame:
    cells = _sheet(path, sheet)
    start = header_position(cells.head(SAMPLED_ROWS).to_numpy().tolist(), path.name)
    header = cells.iloc[start].tolist()
    if is_data(header):
        table = labelled(cells[start:], [], path.name)
    else:
        table = labelled(cells[start + 1 :], header, path.name)
    table = _inferred(without_units(without_stray_rows(table), spelling))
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
        raise FileError(
            f"{name} has several sheets: {listing(used, 12)}. Choose one with ",
            Setting("layer"),
            PythonOnly(" (--layer)"),
            ".",
        )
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


# Stata's data files, with their value labels.


_OLD_HEADER_BYTES = 109
_NUMERIC_TYPES = dict(zip(b"bilfd", range(251, 256), strict=True))


def read_stata(path: Path, spelling: Spelling) -> pd.DataFrame:
    """Numbers stay numbers, unless every value has a label. Every kind of missing value becomes NaN."""
    # Stata computes in double precision whatever it stores; in a byte, the square of an age would overflow.
    with pd.read_stata(readable_stata(path), iterator=True, convert_categoricals=False, preserve_dtypes=False) as file:
        reader: Any = file
        reader.variable_labels()  # Reads the header.
        if reader._nobs * reader._nvar > path.stat().st_size:
            raise FileError(f"{path.name} is too short for the {reader._nobs:,} rows that it states. Copy it again.")
        table = reader.read()
        label_sets = reader.value_labels()
        # Nothing public says which set a column uses, and pandas' own conversion fails on repeated labels.
        set_names = reader._lbllist
        from_r = reader.data_label.startswith("Written by R")
    for name, set_name in zip(table.columns, set_names, strict=True):
        column = table[name]
        if column.dtype.kind in "iuf" and set_name in label_sets:
            table[name] = _labelled(column, label_sets[set_name])
    return with_na_resolved(cleaned(table, spelling), spelling, from_r=True) if from_r else table


def readable_stata(path: Path) -> io.BytesIO:
    """In memory, since reading from a file sets aside whatever length a damaged header states.

    pandas 2 does not know format 110, which R writes. It is format 111 with other codes for the columns' types.
    """
    stored = path.read_bytes()
    if stored[:1] != bytes([110]) or pd.__version__ >= "3":
        return io.BytesIO(stored)
    content = bytearray(stored)
    columns = int.from_bytes(content[4:6], "big" if content[1] == 1 else "little")
    types = slice(_OLD_HEADER_BYTES, _OLD_HEADER_BYTES + columns)
    content[0] = 111
    content[types] = bytes(_NUMERIC_TYPES.get(code, code - 127) for code in content[types])
    return io.BytesIO(content)


def _labelled(column: pd.Series, labels: dict[int, str]) -> Any:
    positions, codes = pd.factorize(column, sort=True)
    texts = [labels.get(code, "").strip() for code in codes]
    if not (texts and all(texts)):
        return column
    # Two counties called Washington remain two.
    while len(uses := Counter(texts)) < len(texts):
        texts = [text if uses[text] == 1 else f"{text} ({code:.0f})" for text, code in zip(texts, codes, strict=True)]
    levels = np.array([Label(text, int(code)) for text, code in zip(texts, codes, strict=True)], dtype=object)
    return pd.Categorical.from_codes(positions, pd.Index(levels, dtype=object), ordered=True)
