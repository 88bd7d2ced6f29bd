"""Delimited text and spreadsheets, as people save them."""

from __future__ import annotations

import collections
import csv
import io
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from .._errors import DataWarning, FileError, listing, suggestion, warn
from .cells import Spelling, typed
from .files import read_text

_DELIMITERS = ",;\t|"
_SAMPLED_ROWS = 200
# Later versions always read floats exactly, and warn of the option.
_EXACT_FLOATS = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}
# Anything that pandas' own parser would lose: leading zeros, and more digits than a float holds.
_NEEDS_TEXT = re.compile(r'(?:^|,)[ "]*(?:0\d|\d{16,}[ "]*(?:,|$))', re.MULTILINE)


def _filled(row: Sequence[Any]) -> int:
    return sum(not pd.isna(cell) and bool(str(cell).strip()) for cell in row)


def _header_position(rows: Sequence[Sequence[Any]], name: str) -> int:
    """The first row that is about as full as the body; those above it are titles."""
    filled = [_filled(row) for row in rows]
    if not any(filled):
        raise FileError(f"{name} is empty.")
    width = sorted(count for count in filled if count)[sum(map(bool, filled)) // 2]
    return next(at for at, count in enumerate(filled) if count >= max(width - 1, min(width, 2)))


def _sample(text: str, delimiter: str) -> list[list[str]]:
    lines = io.StringIO(text[:1_000_000], newline="")
    try:
        return list(itertools.islice(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), _SAMPLED_ROWS))
    except csv.Error:
        return []


def _delimiter(text: str) -> str:
    """The one that splits the most rows into the same number of cells, with a header to match."""

    def score(delimiter: str) -> tuple[bool, int, int]:
        widths = collections.Counter(len(row) for row in _sample(text, delimiter) if _filled(row))
        width, rows = max(widths.items(), key=lambda item: item[::-1], default=(0, 0))
        return width > 1, rows, width

    return max(_DELIMITERS, key=score)


def _labelled(body: pd.DataFrame, header: Sequence[Any], name: str) -> pd.DataFrame:
    labels = ["" if pd.isna(cell) else " ".join(str(cell).split()) for cell in header]
    labels += [""] * (body.shape[1] - len(labels))
    body = body.dropna(how="all")
    if repeated := [label for label, count in collections.Counter(labels).items() if label and count > 1]:
        raise FileError(f"{name} has more than one column named {listing(repeated)}. Rename all but one.")
    if body.empty:
        raise FileError(f"{name} has a header but no rows of data.")
    kept = [at for at, label in enumerate(labels) if label or body.iloc[:, at].notna().any()]
    return body.iloc[:, kept].set_axis([labels[at] or f"column_{at + 1}" for at in kept], axis=1).reset_index(drop=True)


def _without_stray_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Drop rows of blanks, repeats of the header, and the total and one-cell notes under a table."""
    text = [label for label in table.columns if table[label].dtype.kind == "O"]
    if not text:
        return table
    filled = table.notna().sum(axis=1) - sum(table[label].astype(str).str.strip().eq("") for label in text)
    stray = filled == 0
    if len(text) == table.shape[1]:
        stray |= (table == table.columns).all(axis=1)
    if table.shape[1] > 2 and (filled > 1).any():
        stray |= (table.index > filled[filled > 1].index[-1]) & table.iloc[:, 0].notna()
    last = table.index[~stray][-1:]
    if (
        len(table) > 2
        and table.loc[last, text].astype(str).stack().str.fullmatch(r"(?i)\s*(grand )?totals?:?\s*").any()
    ):
        warn("The last row of the table is a total, and was left out.", DataWarning)
        stray |= table.index.isin(last)
    return table[~stray].reset_index(drop=True) if stray.any() else table


def read_delimited(path: Path, encoding: str | None, spelling: Spelling) -> pd.DataFrame:
    text = read_text(path, encoding).replace("\r\n", "\n").replace("\r", "\n")
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)
    text = text[declared.end() :] if declared else text
    delimiter = declared[1] if declared else _delimiter(text)
    rows = _sample(text, delimiter)
    if text.strip() and not rows:
        raise FileError(f"{path.name} cannot be split into rows and columns. Look for a quote that is never closed.")
    start = _header_position(rows, path.name)
    native = delimiter == "," and spelling.decimal != "," and not _NEEDS_TEXT.search(text)
    try:
        body = pd.read_csv(
            io.StringIO(text), sep=delimiter, header=None, names=range(max(map(len, rows[start:]))), skiprows=start + 1,
            dtype=None if native else str, keep_default_na=False, na_values=[""], skipinitialspace=True,
            low_memory=False, index_col=False, **_EXACT_FLOATS,
        )  # fmt: skip
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        cause = str(error).rpartition("error: ")[2].strip()
        raise FileError(
            f"{path.name} is not a regular table: {cause}. Look for a stray {delimiter!r} or quote."
        ) from error
    surplus = body.iloc[:, len(rows[start]) :].notna().any(axis=1)
    if surplus.any():
        raise FileError(
            f"{path.name} has more cells than its header has names in data rows {listing(body.index[surplus] + 1)}. "
            f"Put quotes around values that contain {delimiter!r}."
        )
    table = _without_stray_rows(_labelled(body, rows[start], path.name))
    return typed(table, path.name, spelling, usual="." if delimiter == "," else None)


def read_spreadsheet(path: Path, sheet: str | None, spelling: Spelling) -> pd.DataFrame:
    sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object, keep_default_na=False, na_values=[""])
    filled = [name for name, cells in sheets.items() if cells.notna().any(axis=None)]
    if sheet is not None and sheet not in sheets:
        raise FileError(f"{path.name} has no sheet {sheet!r}. {suggestion(sheet, sheets)}")
    if sheet is None and len(filled) > 1:
        raise FileError(f"{path.name} has several sheets: {listing(filled, 12)}. Choose one with layer= (--layer).")
    cells = sheets[sheet if sheet is not None else (filled or list(sheets))[0]]
    start = _header_position(cells.head(_SAMPLED_ROWS).to_numpy().tolist(), path.name)
    table = _without_stray_rows(_labelled(cells.iloc[start + 1 :], cells.iloc[start].tolist(), path.name))
    table = table.infer_objects()
    for label in table.columns[table.dtypes == "object"]:
        # Numbers among text, or among markers of missing values, go through the same conversion as text.
        table[label] = table[label].map(lambda cell: _spelt(cell, spelling.decimal or "."), na_action="ignore")
    return typed(table, path.name, spelling, usual=None)


def _spelt(cell: object, decimal: str) -> str:
    # The exponent marks a true number's point as a decimal one, which 1.234 alone would leave open.
    return f"{cell:.17e}".replace(".", decimal) if isinstance(cell, float) else str(cell)
