"""Delimited text, as people and programs save it."""

from __future__ import annotations

import collections
import csv
import io
import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd

from ..._errors import FileError, listing
from ..files import read_text
from .cleaning import Spelling, is_number, typed, with_na_resolved, with_quoted_na_marked
from .table_rows import (
    SAMPLED_ROWS,
    check_extent,
    filled,
    header_position,
    is_data,
    labelled,
    without_stray_rows,
    without_units,
)

Rows = list[list[str]]

ROW_NAME = "row_name"
_DELIMITERS = ",;\t|"
# Later versions always read floats exactly, and warn of the option.
_EXACT_FLOATS = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}
# Anything that pandas' own parser would lose: leading zeros, and more digits than a float holds.
_NEEDS_TEXT = re.compile(r'(?:^|,)[ "]*(?:0\d|[-+]?\d{16,}[ "]*(?:,|$))', re.MULTILINE)


def read_delimited(path: Path, encoding: str | None, spelling: Spelling) -> pd.DataFrame:
    text, delimiter = _text_and_delimiter(path, encoding)
    rows = _sample(text, delimiter)
    if text.strip() and not rows:
        raise FileError(f"{path.name} cannot be split into rows and columns. Look for a quote that is never closed.")
    start = _spaced_header(rows) if delimiter == " " else _short_header(rows, text, delimiter)
    start = header_position(rows, path.name) if start is None else start
    header = rows[start]
    width = max(map(len, rows[start:]))
    check_extent(text.count("\n"), width, len(text) // 10, path.name)
    if is_data(header):
        header = [""] * len(header)
        start -= 1
    body = _body(with_quoted_na_marked(text, delimiter), delimiter, start + 1, width, spelling, path.name)
    named_rows = _has_row_names(header, rows[start + 1 :], body, text, delimiter)
    if named_rows:
        header = [f"{ROW_NAME}_" if ROW_NAME in header else ROW_NAME, *header]
    _check_widths(body, len(header), text, delimiter, path.name)
    table = labelled(body, header, path.name)
    table = without_units(without_stray_rows(table), spelling)
    if not len(table):
        raise FileError(f"{path.name} has a header but no rows of data.")
    usual = "." if delimiter == "," or (delimiter == " " and "," not in text) else None
    table = typed(with_na_resolved(table, spelling, text), path.name, spelling, usual)
    if named_rows:
        return table.drop(columns=header[0]) if _counts_rows(table[header[0]]) else table.set_index(header[0])
    return table


def _text_and_delimiter(path: Path, encoding: str | None) -> tuple[str, str]:
    """The text with plain line ends and quotes, and without a first line that only describes the file."""
    text = _without_counts(read_text(path, encoding).replace("\r\n", "\n").replace("\r", "\n"))
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() :]
    delimiter = declared[1] if declared else _delimiter(text)
    return _with_doubled_quotes(text, delimiter), delimiter


def _without_counts(text: str) -> str:
    """GeoDa's text files begin with their numbers of rows and columns."""
    counts = re.match(r" *+(\d{1,12})(?: *+, *+| ++)(\d{1,12}) *+\n(.*)\n", text)
    if not counts or len(re.findall(r"[^,\s]+", counts[3])) != int(counts[2]):
        return text
    return text[counts.start(3) :] if text.rstrip().count("\n") == int(counts[1]) + 1 else text


def _with_doubled_quotes(text: str, delimiter: str) -> str:
    """R's write.table puts a backslash before a quote within text, where others double the quote."""
    if '\\"' not in text:
        return text
    edge = re.escape(delimiter) + r"\n"
    cell = rf'(?<![^{edge}])"((?:[^"\n]|(?<=\\)")*)"(?![^{edge}])'
    return re.sub(cell, lambda found: '"' + found[1].replace('\\"', '""') + '"', text)


def _sample(text: str, delimiter: str) -> Rows:
    start = text[: max(1_000_000, 4 * text.find("\n"))]
    if len(start) < len(text):
        start = start.rpartition("\n")[0] or start
    lines = iter(io.StringIO(start, newline=""))
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    try:
        return list(itertools.islice(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), SAMPLED_ROWS))
    except csv.Error:
        return []


def _usual_width(rows: Rows) -> tuple[int, int]:
    """The commonest number of cells, and how many rows have it."""
    widths = collections.Counter(len(row) for row in rows if filled(row))
    return max(widths.items(), key=lambda item: item[::-1], default=(0, 0))


def _delimiter(text: str) -> str:
    """The one that splits the most rows into the same number of cells; spaces only where nothing else can be."""

    def score(delimiter: str) -> tuple[bool, int, int]:
        width, rows = _usual_width(_sample(text, delimiter))
        return width > 1, rows, width

    best = max(_DELIMITERS, key=score)
    rows = [row for row in _sample(_with_doubled_quotes(text[:1_000_000], " "), " ") if row]
    start = _spaced_header(rows)
    if start is None or (len(rows[start]) == 1 and not text.lstrip().startswith('"')):
        return best
    if not score(best)[0]:
        return " " if any(is_number(cell) for row in rows[start + 1 :] for cell in row) else best
    # Decimal commas split rows evenly too, but not the header.
    even = start == 0 and len({len(row) for row in rows[1:]}) == 1 and not any(best in cell for cell in rows[0])
    return " " if even and best == "," and not re.search(r"(?<!\d),|,(?!\d)", _unquoted(text[:100_000])) else best


def _unquoted(text: str) -> str:
    return re.sub(r'"(?:[^"\\\n]|\\.)*"', "", text.rpartition("\n")[0])


def _spaced_header(rows: Rows) -> int | None:
    """The first row with as many words as the body, or one fewer above row names. None if there is no such body."""
    width, count = _usual_width(rows)
    used = [at for at, row in enumerate(rows) if row]
    if width < 2 or 2 * count < len(used):
        return None
    for at, below in itertools.pairwise(used):
        short = len(rows[at]) == width - 1 and any(map(is_number, rows[below]))
        if (len(rows[at]) == width or short) and len(rows[below]) == width and rows[at][0] not in ("#", "%"):
            return at
    return None


def _short_header(rows: Rows, text: str, delimiter: str) -> int | None:
    """One quoted name over row names and one column, which would otherwise pass for a title."""
    lone = len(rows) > 1 and len(rows[0]) == 1 and _usual_width(rows)[0] == 2 and text.startswith('"')
    return 0 if lone and len(rows[1]) == 2 and is_number(rows[1][1]) else None


def _body(text: str, delimiter: str, skipped: int, width: int, spelling: Spelling, name: str) -> pd.DataFrame:
    native = delimiter == "," and spelling.decimal != "," and not _NEEDS_TEXT.search(text)
    try:
        return pd.read_csv(
            io.StringIO(text), sep=r"\s+" if delimiter == " " else delimiter, header=None, names=range(width),
            skiprows=skipped, dtype=None if native else str, keep_default_na=False, na_values=[""],
            skipinitialspace=True, low_memory=False, index_col=False, **_EXACT_FLOATS,
        )  # fmt: skip
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        cause = str(error).rpartition("error: ")[2].strip()
        raise FileError(f"{name} is not a regular table: {cause}. Look for a stray {delimiter!r} or quote.") from error


def _counts_rows(names: pd.Series) -> bool:
    numbers = pd.to_numeric(names, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return names.dtype.kind in "iu" and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _has_row_names(header: list[str], rows: Rows, body: pd.DataFrame, text: str, delimiter: str) -> bool:
    """R's convention: a header one name short, over a first column in which no value repeats."""
    if {len(row) for row in rows if filled(row)} != {len(header) + 1} or body[len(header)].isna().all():
        return False
    names = body.dropna(how="all")[0]
    if names.hasnans or not names.is_unique:
        return False
    # An unquoted decimal comma also adds one cell to every row.
    quoted = re.match(r'\s*".*"\n"', text) is not None
    could_be_decimals = all(row[-1].isdigit() and row[-2].lstrip("-").isdigit() for row in rows if filled(row))
    return delimiter != "," or quoted or (_counts_rows(names) and not could_be_decimals)


def _check_widths(body: pd.DataFrame, width: int, text: str, delimiter: str, name: str) -> None:
    surplus = body.iloc[:, width:].notna().any(axis=1)
    if surplus.any():
        raise FileError(
            f"{name} has more cells than its header has names in data rows {listing(body.index[surplus] + 1)}. "
            f"Put quotes around values that contain {delimiter!r}."
        )
    if delimiter != " ":
        return
    short = body[width - 1].isna()
    ending_in_empty_text = len(re.findall(r'\s""[ \t]*(?:\n|\Z)', text))
    if short.sum() > ending_in_empty_text:
        raise FileError(
            f"{name} is split by spaces, and data rows {listing(body.index[short] + 1)} have too few cells to tell "
            "which is which. Write NA for a missing value, or save the table with commas."
        )
