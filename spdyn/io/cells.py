"""Turning a table's text cells into numbers, by the convention that the whole table follows."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._errors import FileError, listing

# What ArcGIS, databases, R, MATLAB, Excel and Stata write for a missing value, even in a column of text.
_MARKERS = ("<Null>", "<null>", "<NULL>", "NULL", "<NA>", "<undefined>", "<missing>", "#N/A", "NaN", "NaT", ".")
_NO_VALUE = (
    *(marker.lower() for marker in _MARKERS),
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),
    "",
    "na",
    "n/a",
    "n.a.",
    "none",
    "#div/0!",
    "#value!",
    "#num!",
    "#ref!",
    "#null!",
    "..",
    "-",
    "–",
    "—",
)
_SPACES = "[ \u00a0\u202f\u2009'’_]"
_SIGN = "(?:US|[ACR])?[$]|[€£¥₹%]"
_SIGNED = f"[ \u00a0\u202f]*(?:{_SIGN})[ \u00a0\u202f]*"
_LOGICAL = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}
_FULL_WIDTH = "[０-９]"
_IDENTIFIER = r"0\d+|\d{16,}"


def _number_pattern(decimal: str) -> str:
    mark, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    lakhs = rf"[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|{lakhs}|\d{{1,3}}(?:{_SPACES}\d{{3}})+"
    return rf"[-+]?(?:(?:{grouped}|\d+)(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?|[-+]?[iI]nf"


_ANY_NUMBER = re.compile(f"{_number_pattern('.')}|{_number_pattern(',')}")


def is_number(text: str) -> bool:
    """Under either convention."""
    return _ANY_NUMBER.fullmatch(re.sub(_SIGNED, "", text).strip().strip("()").replace("−", "-")) is not None


def means_nothing(text: str) -> bool:
    return text.strip().lower() in _NO_VALUE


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


def _without_signs(values: pd.Series) -> pd.Series:
    """Drop a currency or per cent sign, unless the column mixes signs, or percentages with what may be shares."""
    signed = values.str.contains(_SIGN)
    if not signed.any():
        return values
    signs = set(values[signed].str.extract(f"({_SIGN})", expand=False))
    bare = values[~signed]
    if len(signs) > 1 or ("%" in signs and not (bare.str.lower().isin([*_NO_VALUE, "0"])).all()):
        return values
    if not values[signed].str.fullmatch(rf"[-+(]?{_SIGNED}[^%$€£¥₹]+|[^%$€£¥₹]+{_SIGNED}\)?").all():
        return values
    stripped = values.str.replace(_SIGNED, "", regex=True)
    # Excel's accounting format shows zero as '$ -'.
    return stripped.mask(signed & stripped.isin(["-"]), "0")


def _logical(column: pd.Series) -> pd.Series | None:
    present = column.dropna()
    spellings = [*_LOGICAL] if pd.api.types.infer_dtype(column) == "string" else [True, False]
    if present.empty or not (present[:50].isin(spellings).all() and present.isin(spellings).all()):
        return None
    truth = column.map(lambda cell: _LOGICAL.get(cell, cell), na_action="ignore")
    return truth.astype("boolean" if column.hasnans else bool)


def _candidate(column: pd.Series) -> _Candidate | None:
    codes, distinct = pd.factorize(column)
    values = pd.Series(distinct).astype(str).str.replace("−", "-")
    if values.str.contains(_FULL_WIDTH).any():
        values = values.str.normalize("NFKC")
    values = _without_signs(values)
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
    """Trim the text, and convert each column that holds only numbers or truths. Codes with leading zeros stay text.

    ``usual`` is the decimal mark to assume where the table shows neither.
    """
    table, decimal = table.copy(deep=False), spelling.decimal
    candidates: dict[Hashable, _Candidate] = {}
    for label in table.columns:
        kind = pd.api.types.infer_dtype(table[label])
        if kind == "string":
            trimmed = table[label].str.strip()
            table[label] = trimmed.mask(trimmed.isin(["", *_MARKERS, *spelling.blanks]))
            if (candidate := _candidate(table[label])) is not None:
                candidates[label] = candidate
        if kind in ("string", "boolean") and label not in candidates and (truth := _logical(table[label])) is not None:
            table[label] = truth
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
