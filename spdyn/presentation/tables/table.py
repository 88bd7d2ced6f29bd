"""A table of formatted cells, its plain text, and numbers as a reader wants them."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

# Numbers as a reader wants them.


_SIGNIFICANT = 4
_MOST_DECIMALS = 8
_LARGEST_IN_FULL = 1e10
_SMALLEST_P = 0.001


def _magnitude(value: float) -> int:
    """The power of ten of the leading digit, once the value is rounded."""
    return int(f"{value:.{_SIGNIFICANT - 1}e}".partition("e")[2])


def decimals_for(estimate: float, std_error: float = math.nan) -> int:
    """Enough for four digits of the larger of the two, and for two digits of the standard error."""
    sizes = [abs(each) for each in (estimate, std_error) if math.isfinite(each) and each]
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


# A table of formatted cells, and its plain text.


_NUMBER = r"-?(?:\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?|inf)"
_FIGURE = re.compile(rf"(?P<body>(?:< )?{_NUMBER}|\((?:< )?{_NUMBER}\)|\[{_NUMBER}, {_NUMBER}\])(?P<stars>[*+†]*)")
_WHOLE_PART = re.compile(r"\(?(?:< )?-?\d[\d,]*")
_ON_THE_ESTIMATES_SCALE = ("estimate", "std_error", "lower", "upper", "2.5%", "97.5%")


@dataclass(frozen=True)
class Table:
    """Cells already formatted.

    Attributes
    ----------
    rules
        The positions of the rows that have a line above them.
    headings
        Those of the rows whose first cell heads the rows below.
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
            cells = [row[column] for row in self.rows if row[column]]
            return "left" if cells and not any(map(figure_in, cells)) else "right"

        return ["left", *("center" if self.centred else side(column) for column in range(1, len(self.header)))]


def figure_in(cell: str) -> tuple[str, str] | None:
    """The number or interval that is all of a cell, and the stars after it."""
    match = _FIGURE.fullmatch(cell)
    return None if match is None else (match["body"], match["stars"])


def _cell(column: str, value: Any, decimals: int | None) -> str:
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
    columns, rows = [row_name(each) for each in frame.columns], []
    for key, *values in frame.itertuples(name=None):
        named = dict(zip(columns, values, strict=True))
        estimate, error = named.get("estimate"), named.get("std_error", np.nan)
        decimals = decimals_for(estimate, error) if isinstance(estimate, float) and isinstance(error, float) else None
        rows.append([row_name(key), *(_cell(*pair, decimals) for pair in zip(columns, values, strict=True))])
    return Table([corner, *columns], rows)


def _on_the_point(cells: Sequence[str]) -> list[str]:
    """Numbers padded to one width, with their decimal points in line."""
    wholes = [match.end() if figure_in(each) and (match := _WHOLE_PART.match(each)) else None for each in cells]
    parts = [(whole, len(cell) - whole) for cell, whole in zip(cells, wholes, strict=True) if whole is not None]
    before, after = (max((part[at] for part in parts), default=0) for at in (0, 1))
    return [
        cell if whole is None else cell[:whole].rjust(before) + cell[whole:].ljust(after)
        for cell, whole in zip(cells, wholes, strict=True)
    ]


def padded_columns(table: Table) -> list[list[str]]:
    """Each column with its heading first, and all its cells of one width."""
    columns = []
    for at, side in enumerate(table.alignments()):
        cells = [row[at] for row in table.rows]
        cells = [table.header[at], *(cells if side == "left" else _on_the_point(cells))]
        pad, width = {"left": str.ljust, "right": str.rjust, "center": str.center}[side], max(map(len, cells))
        columns.append([pad(cell, width) for cell in cells])
    return columns


def table_lines(table: Table) -> list[str]:
    header, *rows = ("  ".join(cells) for cells in zip(*padded_columns(table), strict=True))
    rule = "-" * len(header)
    lines = [header.rstrip(), rule]
    for at, row in enumerate(rows):
        lines += [rule] * (at in table.rules) + [row.rstrip()]
    return lines
