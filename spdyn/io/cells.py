"""Turning a table's text cells into numbers, by the convention that the whole table follows."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._errors import FileError, listing

_NO_VALUE = (
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "#n/a",
    "#div/0!",
    "#value!",
    "#num!",
    ".",
    "..",
    "-",
    "–",
    "—",
)
_SPACES = "[ \u00a0\u202f\u2009'’_]"
_IDENTIFIER = r"0\d+|\d{16,}"


def _number_pattern(decimal: str) -> str:
    mark, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    lakhs = rf"[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|{lakhs}|\d{{1,3}}(?:{_SPACES}\d{{3}})+"
    return rf"[-+]?(?:(?:{grouped}|\d+)(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?|[-+]?[iI]nf"


@dataclass(frozen=True)
class Spelling:
    """What the user said of a table: its decimal mark, and its own words for no data."""

    decimal: str | None = None
    blanks: Sequence[str] = ()


@dataclass(frozen=True)
class _Candidate:
    """A text column in which every value is a number under at least one convention."""

    codes: np.ndarray
    values: pd.Series
    marks: set[str]

    @property
    def ambiguous(self) -> pd.Series:
        return self.values[self.values.str.contains("[.,]", na=False)] if len(self.marks) == 2 else self.values[:0]

    def numbers(self, decimal: str) -> np.ndarray:
        digits = self.values.str.replace(_SPACES, "", regex=True).str.replace("," if decimal == "." else ".", "")
        digits = digits.str.replace(",", ".").to_numpy(dtype=object, na_value="nan")
        numbers = np.append(digits.astype(float), np.nan)[self.codes]
        whole = not self.values.str.contains(f"[{decimal}eEi]", na=True).any() and (self.codes >= 0).all()
        return numbers.astype(np.int64) if whole else numbers


def _candidate(column: pd.Series) -> _Candidate | None:
    codes, distinct = pd.factorize(column)
    values = pd.Series(distinct).astype(str).str.replace("−", "-")
    # Accountants write a negative number as (5.5) or 5.5-.
    values = values.str.replace(r"^\(([\d.,]+)\)$", r"-\1", regex=True).str.replace(r"^([\d.,]+)-$", r"-\1", regex=True)
    values = values.mask(values.str.lower().isin(_NO_VALUE))
    present = values.dropna()
    if present.empty or present.str.fullmatch(_IDENTIFIER).any():
        return None
    marks = {mark for mark in ".," if present[:50].str.fullmatch(_number_pattern(mark)).all()}
    marks = {mark for mark in marks if present.str.fullmatch(_number_pattern(mark)).all()}
    return _Candidate(codes, values, marks) if marks else None


def typed(table: pd.DataFrame, name: str, spelling: Spelling, usual: str | None) -> pd.DataFrame:
    """Trim the text, and convert each column that holds only numbers. Codes with leading zeros stay text.

    ``usual`` is the decimal mark to assume where the table shows neither.
    """
    table, decimal = table.copy(deep=False), spelling.decimal
    candidates: dict[Hashable, _Candidate] = {}
    for label in table.columns:
        if pd.api.types.infer_dtype(table[label]) == "string":
            trimmed = table[label].str.strip()
            table[label] = trimmed.mask(trimmed.isin(["", *spelling.blanks]))
            if (candidate := _candidate(table[label])) is not None:
                candidates[label] = candidate
    shown = {mark for each in candidates.values() if len(each.marks) == 1 for mark in each.marks}
    convention = decimal or (shown.pop() if len(shown) == 1 else None if shown else usual)
    for label, candidate in candidates.items():
        if decimal is not None and decimal not in candidate.marks:
            continue
        if convention is None and len(candidate.ambiguous):
            raise FileError(
                f"In {name}, column {label!r} holds {listing(candidate.ambiguous, 3)}, where the mark could be for "
                "decimals or for thousands. Say which with decimal='.' or decimal=',' (--decimal)."
            )
        table[label] = candidate.numbers(convention if convention in candidate.marks else min(candidate.marks))
    return table
