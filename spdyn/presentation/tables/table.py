"""A table of formatted entries, its plain text, and numbers as a reader wants them."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

_SIGNIFICANT = 4
# Beyond these a number is easier to read with an exponent.
_MOST_DECIMALS = 8
_LARGEST_IN_FULL = 1e10

_SMALLEST_P = 0.001


def _magnitude(value: float) -> int:
    """The power of ten of the leading digit, once the value is rounded."""
    return int(f"{value:.{_SIGNIFICANT - 1}e}".partition("e")[2])


def decimals_for(estimate: float, std_error: float = math.nan) -> int:
    """Enough for four digits of the larger of the two, and for two digits of the standard error."""
    sizes = [abs(value) for value in (estimate, std_error) if math.isfinite(value) and value]
    if not sizes:
        return 0
    wanted = _SIGNIFICANT - 1 - _magnitude(max(sizes))
    if math.isfinite(std_error) and std_error > 0:
        wanted = max(wanted, min(1 - _magnitude(std_error), _MOST_DECIMALS))
    return max(wanted, 0)


def fixed(value: float, decimals: int) -> str:
    """Blank for NaN, and without the sign of a value that rounds to zero."""
    return "" if math.isnan(value) else f"{value:z,.{decimals}f}"


def number(value: float, decimals: int | None = None) -> str:
    """With four significant digits or the ``decimals`` of its row, and an exponent where that would be too long."""
    decimals = decimals_for(value) if decimals is None else decimals
    if math.isfinite(value) and (decimals > _MOST_DECIMALS or abs(value) >= _LARGEST_IN_FULL):
        return f"{value:.{_SIGNIFICANT - 1}e}"
    return fixed(value, decimals)


def pvalue(value: float) -> str:
    if value < _SMALLEST_P:
        return f"< {_SMALLEST_P}"
    return fixed(value, 3)


def p_equals(value: float) -> str:
    """For a sentence: p = 0.032, or p < 0.001."""
    return f"p {pvalue(value)}" if value < _SMALLEST_P else f"p = {pvalue(value) or 'nan'}"


# A table of formatted entries, and its plain text.


_NUMBER = r"-?(?:\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?|inf)"
_FIGURE = re.compile(rf"(?P<body>(?:< )?{_NUMBER}|\((?:< )?{_NUMBER}\)|\[{_NUMBER}, {_NUMBER}\])(?P<stars>[*+†]*)")
_WHOLE_PART = re.compile(r"\(?(?:< )?-?\d[\d,]*")
_ON_THE_ESTIMATES_SCALE = ("estimate", "std_error", "lower", "upper", "2.5%", "97.5%")


@dataclass(frozen=True)
class Table:
    """Entries already formatted.

    Attributes
    ----------
    rules
        The positions of the rows that have a line above them.
    headings
        Those of the rows whose first entry heads the rows below.
    centred
        Whether columns are centred, as those of fits side by side. Otherwise numbers go right and words left.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    rules: tuple[int, ...] = ()
    headings: tuple[int, ...] = ()
    centred: bool = False

    def alignments(self) -> list[str]:
        def side(column: int) -> str:
            entries = [row[column] for row in self.rows if row[column]]
            return "left" if entries and not any(map(figure_in, entries)) else "right"

        return ["left", *("center" if self.centred else side(column) for column in range(1, len(self.header)))]


def figure_in(entry: str) -> tuple[str, str] | None:
    """The number or interval that is all of an entry, and the stars after it."""
    match = _FIGURE.fullmatch(entry)
    return None if match is None else (match["body"], match["stars"])


def _entry(column: str, value: Any, decimals: int | None) -> str:
    if isinstance(value, bool) or not isinstance(value, Real):
        return "" if value is None or value is pd.NA else str(value)
    if isinstance(value, Integral):
        return str(value)
    if column == "df":
        return fixed(float(value), 0)
    if column in ("z", "t"):
        return fixed(float(value), 2)
    if column in ("p", "pvalue", "pvalue_fdr") or column.endswith("_p"):
        return pvalue(float(value))
    return number(float(value), decimals if column in _ON_THE_ESTIMATES_SCALE else None)


def row_name(key: Any) -> str:
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def formatted(frame: pd.DataFrame, corner: str = "") -> Table:
    """An estimate, its standard error and its interval get the same decimals."""
    columns = [row_name(column) for column in frame.columns]
    rows = []
    for key, *values in frame.itertuples(name=None):
        named = dict(zip(columns, values, strict=True))
        estimate = named.get("estimate")
        error = named.get("std_error", np.nan)
        decimals = decimals_for(estimate, error) if isinstance(estimate, float) and isinstance(error, float) else None
        rows.append([row_name(key), *(_entry(*pair, decimals) for pair in zip(columns, values, strict=True))])
    return Table([corner, *columns], rows)


def _whole_digits(entry: str) -> int | None:
    """How many characters stand before the decimal point, if it is a number."""
    match = _WHOLE_PART.match(entry) if figure_in(entry) else None
    return None if match is None else match.end()


def _on_the_point(entries: Sequence[str]) -> list[str]:
    """Numbers padded to one width, with their decimal points in line."""
    wholes = [_whole_digits(entry) for entry in entries]
    parts = [(whole, len(entry) - whole) for entry, whole in zip(entries, wholes, strict=True) if whole is not None]
    before = max((whole for whole, _ in parts), default=0)
    after = max((rest for _, rest in parts), default=0)
    return [
        entry if whole is None else entry[:whole].rjust(before) + entry[whole:].ljust(after)
        for entry, whole in zip(entries, wholes, strict=True)
    ]


def padded_columns(table: Table) -> list[list[str]]:
    """Each column with its heading first, and all its entries of one width."""
    columns = []
    for at, side in enumerate(table.alignments()):
        entries = [row[at] for row in table.rows]
        entries = [table.header[at], *(entries if side == "left" else _on_the_point(entries))]
        pad = {"left": str.ljust, "right": str.rjust, "center": str.center}[side]
        width = max(map(len, entries))
        columns.append([pad(entry, width) for entry in entries])
    return columns


def table_lines(table: Table) -> list[str]:
    header, *rows = ("  ".join(entries) for entries in zip(*padded_columns(table), strict=True))
    rule = "-" * len(header)
    lines = [header.rstrip(), rule]
    for at, row in enumerate(rows):
        if at in table.rules:
            lines.append(rule)
        lines.append(row.rstrip())
    return lines
