"""Telling a table's header and data from the titles, units, totals and notes around them."""

from __future__ import annotations

import collections
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..._errors import DataWarning, FileError, SizeError, listing, warn
from .cleaning import Spelling, is_number, means_nothing

SAMPLED_ROWS = 200
# As many as Stata/SE allows, and twice Excel's. Each costs a millisecond or two.
_MOST_COLUMNS = 32_767
# A table may have this many empty cells, and so many more for each that is filled.
_HARMLESS_CELLS = 5_000_000
_MOST_EMPTY_PER_FILLED = 100
# A column of numbers may have a few words among them, such as codes for no data.
_NUMERIC_SHARE = 0.9
_TOTAL = r"(?i)\s*(grand )?totals?:?\s*"
_DASHES = re.compile("[-–—−]+")
_BRACKETED = re.compile(r"[(\[].*[)\]]")
_UNIT = re.compile(r"[(\[].*[)\]]|[%$€£¥°].{0,4}|.{1,12}(?:[²³%]|/\w{1,6})|(?i:units?|per ?cent|pct|in .*)")


def check_extent(rows: int, columns: int, filled_at_most: int, name: str) -> None:
    """Refuse a table before its cells are laid out, if a few stray ones would make millions of them."""
    if columns > _MOST_COLUMNS:
        raise SizeError(
            f"{name} has {columns:,} columns, and at most {_MOST_COLUMNS:,} are read. Check its line ends and its "
            "delimiter, or convert it to Parquet."
        )
    if rows * columns > _HARMLESS_CELLS + _MOST_EMPTY_PER_FILLED * filled_at_most:
        raise SizeError(
            f"{name} spans far more cells than it fills: {rows:,} rows of {columns:,}. Remove what lies far beside or "
            "below the table."
        )


def filled(row: Sequence[Any]) -> int:
    return sum(not pd.isna(cell) and bool(str(cell).strip()) for cell in row)


def header_position(rows: Sequence[Sequence[Any]], name: str) -> int:
    """The first row that is about as full as the body; those above it are titles."""
    counts = [filled(row) for row in rows]
    if not any(counts):
        raise FileError(f"{name} is empty.")
    widths = sorted(count for count in counts if count)
    width = widths[len(widths) // 2]
    return next(at for at, count in enumerate(counts) if count >= max(width - 1, min(width, 2)))


def is_data(row: Sequence[Any]) -> bool:
    """Whether a first row is numbers that cannot be names, as years or ids can: MATLAB writes no header."""
    cells = [str(cell).strip() for cell in row]
    if not all(is_number(cell) or cell == "NaN" for cell in cells) or any(map(pd.isna, row)):
        return False
    return len(set(cells)) < len(cells) or not all(cell.isdigit() for cell in cells)


def labelled(body: pd.DataFrame, header: Sequence[Any], name: str) -> pd.DataFrame:
    labels = ["" if pd.isna(cell) else " ".join(str(cell).split()) for cell in header]
    labels += [""] * (body.shape[1] - len(labels))
    body = body.dropna(how="all")
    repeated = [label for label, count in collections.Counter(labels).items() if label and count > 1]
    if repeated:
        raise FileError(f"{name} has more than one column named {listing(repeated)}. Rename all but one.")
    if body.empty:
        raise FileError(f"{name} has a header but no rows of data.")
    kept = [at for at, label in enumerate(labels) if label or body.iloc[:, at].notna().any()]
    return body.iloc[:, kept].set_axis([labels[at] or f"column_{at + 1}" for at in kept], axis=1).reset_index(drop=True)


def holds_numbers(cells: pd.Series) -> bool:
    texts = [text for text in map(str, cells[:SAMPLED_ROWS].dropna()) if not means_nothing(text)]
    return bool(texts) and sum(map(is_number, texts)) >= _NUMERIC_SHARE * len(texts)


def _is_dashes(first: dict[Any, str], table: pd.DataFrame) -> bool:
    """Whether a first row rules the header off or says "no unit". With an id of its own it is a unit without data."""
    dashed = [label for label, text in first.items() if _DASHES.fullmatch(text)]
    others = [text for label, text in first.items() if text and label not in dashed]
    if not dashed or not all(map(_BRACKETED.fullmatch, others)):
        return False
    # Among numbers alone, single dashes could as well be a row that is missing.
    has_text = any(table[label][1:].notna().any() and not holds_numbers(table[label][1:]) for label in table.columns)
    return has_text or any(len(first[label]) > 1 or _counts_units(table[label][1:]) for label in dashed)


def _counts_units(cells: pd.Series) -> bool:
    """Whether a column could be ids or periods: whole numbers, of which none is missing."""
    return bool(cells[:SAMPLED_ROWS].astype(str).str.fullmatch(r"\s*\d+\s*", na=False).all())


def without_units(table: pd.DataFrame, spelling: Spelling) -> pd.DataFrame:
    """Drop a first row that has no number, only words over the columns of numbers."""
    first = {label: str(cell).strip() for label, cell in table.iloc[0].dropna().items()} if len(table) > 1 else {}
    if _is_dashes(first, table):
        return table.iloc[1:].reset_index(drop=True)
    first = {label: text for label, text in first.items() if not means_nothing(text) and text not in spelling.blanks}
    numeric = [label for label in first if not is_number(first[label]) and holds_numbers(table[label][1:])]
    if not numeric or any(is_number(text) and not _UNIT.fullmatch(text) for text in first.values()):
        return table
    words = [first[label] for label in numeric]
    # A word that comes again further down, such as 'suppressed', is a code for no data.
    if any(table[label][1:].isin([first[label]]).any() for label in numeric):
        return table
    could_be_id = any(not _UNIT.fullmatch(text) for label, text in first.items() if label not in numeric)
    has_gaps = len(first) < table.shape[1] and not could_be_id
    if len(set(words)) < 2 and not has_gaps and not any(map(_UNIT.fullmatch, words)):
        return table
    if could_be_id:
        warn(f"The row under the header was taken for units, and left out: {listing(first.values())}.", DataWarning)
    return table.iloc[1:].reset_index(drop=True)


def _could_be_ids(cells: pd.Series, above: pd.Series) -> pd.Series:
    """Whether each cell has the form of some id above it. Its row is then a unit without data, and no note."""

    def form(cell: Any) -> str:
        return re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", str(cell).strip()))

    if cells.empty:
        return cells.astype(bool)
    ids = above.dropna().astype(str).str.strip()
    forms = set(map(form, ids[:SAMPLED_ROWS]))
    longest = ids.str.len().max() + 1
    return cells.astype(object).map(lambda cell: form(cell) in forms and len(str(cell).strip()) <= longest).astype(bool)


def without_stray_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Drop rows of blanks, repeats of the header, and the total and one-cell notes under a table."""
    text = [label for label in table.columns if table[label].dtype.kind == "O"]
    if not text:
        return table
    counts = table.notna().sum(axis=1) - sum(table[label].astype(str).str.strip().eq("") for label in text)
    stray = counts == 0
    if len(text) == table.shape[1]:
        stray |= sum(table[label].isin([label]) for label in text) == len(text)
    if table.shape[1] > 2 and (counts > 1).any():
        under = table.index > counts[counts > 1].index[-1]
        first = table.iloc[:, 0]
        is_unit = _could_be_ids(first[under], first[~under]).reindex(first.index, fill_value=False)
        stray |= under & first.notna() & ~is_unit
    last = table.index[~stray][-1:]
    if len(table) > 2 and table.loc[last, text].astype(str).stack().str.fullmatch(_TOTAL).any():
        warn("The last row of the table is a total, and was left out.", DataWarning)
        stray |= table.index.isin(last)
    return table[~stray].reset_index(drop=True) if stray.any() else table
