"""The one cleaning of every source's values: blanks, R's ``NA``, whole numbers with gaps, and numbers as text."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._errors import DataWarning, FileError, listing, warn
from ..._messages import Message, PythonOnly, Setting

if TYPE_CHECKING:
    import pyarrow as pa


EXACT_INTEGERS = 2**53
"""From here on a float cannot tell a whole number from the next."""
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
_SAMPLED_VALUES = 50
# The largest float, written out with thousands marks. Matching much longer text could take minutes.
_LONGEST_NUMBER = 450
_WORD = re.compile(r"(?![iI]nf$)[^\W\d]+")
_FULL_WIDTH = "[０-９]"
_IDENTIFIER = r"0\d+|[-+]?\d{16,}"


def _number_pattern(decimal: str) -> str:
    mark, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    lakhs = rf"[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|{lakhs}|\d{{1,3}}(?:{_SPACES}\d{{3}})+"
    return rf"[-+]?(?:(?:{grouped}|\d+)(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?|[-+]?[iI]nf"


_ANY_NUMBER = re.compile(f"{_number_pattern('.')}|{_number_pattern(',')}")


def is_number(text: str) -> bool:
    """Under either convention."""
    if len(text) > _LONGEST_NUMBER:
        return False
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
        return numbers.astype(np.int64) if whole and (np.abs(numbers) < EXACT_INTEGERS).all() else numbers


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
    if present.empty or not (present[:_SAMPLED_VALUES].isin(spellings).all() and present.isin(spellings).all()):
        return None
    truth = column.map(lambda value: _LOGICAL.get(value, value), na_action="ignore")
    return truth.astype("boolean" if column.hasnans else bool)


def _candidate(column: pd.Series) -> _Candidate | None:
    # Most columns of text show it at once.
    if any(isinstance(text, str) and _WORD.fullmatch(text) and not means_nothing(text) for text in column.iloc[:3]):
        return None
    codes, distinct = pd.factorize(column)
    values = pd.Series(distinct).astype(str).str.replace("−", "-")
    if (values.str.len() > _LONGEST_NUMBER).any():
        return None
    if values.str.contains(_FULL_WIDTH).any():
        values = values.str.normalize("NFKC")
    values = _without_signs(values)
    # Accountants write a negative number as (5.5) or 5.5-.
    values = values.str.replace(r"^\(([\d.,]+)\)$", r"-\1", regex=True).str.replace(r"^([\d.,]+)-$", r"-\1", regex=True)
    values = values.mask(values.str.lower().isin(_NO_VALUE))
    present = values.dropna()
    if present.empty or present.str.fullmatch(_IDENTIFIER).any():
        return None
    marks = {mark for mark in ".," if present[:_SAMPLED_VALUES].str.fullmatch(_number_pattern(mark)).all()}
    marks = {mark for mark in marks if present.str.fullmatch(_number_pattern(mark)).all()}
    return _Candidate(codes, values, marks) if marks else None


def _trimmed(text: pd.Series, spelling: Spelling) -> pd.Series:
    """Without outer spaces, and missing where it is empty or a marker for that."""
    trimmed = text.str.strip()
    blank = trimmed.isin(["", *_MARKERS, *spelling.blanks])
    return trimmed.mask(blank) if blank.any() else trimmed


def typed(table: pd.DataFrame, name: str, spelling: Spelling, usual: str | None) -> pd.DataFrame:
    """Trim the text, and convert each column that holds only numbers or truths. Codes with leading zeros stay text.

    ``usual`` is the decimal mark to assume where the table shows neither.
    """
    table = table.copy(deep=False)
    decimal = spelling.decimal
    candidates: dict[Hashable, _Candidate] = {}
    for label in table.columns:
        kind = pd.api.types.infer_dtype(table[label])
        if kind == "string":
            table[label] = _trimmed(table[label], spelling)
            candidate = _candidate(table[label])
            if candidate is not None:
                candidates[label] = candidate
        if kind in ("string", "boolean") and label not in candidates:
            truth = _logical(table[label])
            if truth is not None:
                table[label] = truth
    convention = decimal or _decimal_mark(candidates.values(), usual)
    for label, candidate in candidates.items():
        if decimal is not None and decimal not in candidate.marks:
            continue
        if convention is None and len(candidate.ambiguous):
            raise FileError(
                f"In {name}, column {label!r} holds {listing(candidate.ambiguous, 3)}, where the mark could be for "
                "decimals or for thousands. Say which with ",
                Setting("decimal", "."),
                " or ",
                Setting("decimal", ","),
                PythonOnly(" (--decimal)"),
                ".",
            )
        table[label] = candidate.numbers(convention if convention in candidate.marks else min(candidate.marks))
    return table


def _decimal_mark(candidates: Collection[_Candidate], usual: str | None) -> str | None:
    """The one that the columns show; None if they disagree."""
    shown = {mark for candidate in candidates if len(candidate.marks) == 1 for mark in candidate.marks}
    if not shown:
        return usual
    return shown.pop() if len(shown) == 1 else None


def to_frame(table: pa.Table) -> pd.DataFrame:
    """As ``to_pandas``, which would round long integers that have gaps."""
    import pyarrow as pa

    frame = table.to_pandas()
    for field, column in zip(table.schema, table.columns, strict=True):
        if pa.types.is_integer(field.type) and column.null_count and field.name in frame.columns:
            nullable = pd.UInt64Dtype() if field.type == pa.uint64() else pd.Int64Dtype()
            frame[field.name] = column.to_pandas(types_mapper={field.type: nullable}.get).array
    return frame


def cleaned(table: pd.DataFrame, spelling: Spelling) -> pd.DataFrame:
    """For a format that declares its types: the values that the same table would give as text.

    Text stays text, even if it is all digits, unless only words for a missing number kept it from being numbers.
    """
    for label, column in table.items():
        if not (column.dtype.name == "geometry" or (isinstance(column.dtype, np.dtype) and column.dtype != object)):
            table[label] = _cleaned_column(column, spelling)
    return table


def _cleaned_column(column: pd.Series, spelling: Spelling) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _cleaned_categories(column, spelling)
    kind = pd.api.types.infer_dtype(column)
    if kind == "string":
        numbers = _numbers_among_markers(column, spelling)
        return _trimmed(column, spelling) if numbers is None else numbers
    if kind == "boolean":
        return column.astype("boolean" if column.hasnans else bool)
    if kind == "decimal" and all(value.as_tuple().exponent == 0 and abs(value) < 2**63 for value in column.dropna()):
        return pd.array([None if pd.isna(value) else int(value) for value in column], dtype="Int64")
    if kind in ("decimal", "floating"):
        return column.to_numpy(dtype=float, na_value=np.nan)
    if kind == "date":
        return np.array([None if pd.isna(day) else day for day in column], dtype="datetime64[ms]")
    return column


def _cleaned_categories(column: pd.Series, spelling: Spelling) -> Any:
    levels = column.cat.categories.to_series()
    if pd.api.types.infer_dtype(levels) != "string":
        return column
    trimmed = _trimmed(levels, spelling)
    if trimmed.equals(levels):
        return column
    # Levels that need no trimming stay the objects that they are, since Stata's labels carry their codes.
    names = [old if old == new else new for old, new in zip(levels, trimmed.fillna(""), strict=True)]
    kept = pd.Index(dict.fromkeys(name for name in names if name), dtype=object)
    codes = np.append(kept.get_indexer(names), -1)[column.cat.codes]
    return pd.Categorical.from_codes(codes, kept, ordered=column.cat.ordered)


def _numbers_among_markers(text: pd.Series, spelling: Spelling) -> np.ndarray | None:
    def is_marker(value: str) -> bool:
        return value.strip() in spelling.blanks or means_nothing(value)

    if not all(is_number(value) or is_marker(value) for value in text.iloc[:_SAMPLED_VALUES].dropna()):
        return None
    stripped = text.str.strip()
    if not (stripped.isin(spelling.blanks) | (stripped.str.lower().isin(_NO_VALUE) & (stripped != ""))).any():
        return None
    candidate = _candidate(_trimmed(text, spelling))
    if candidate is None:
        return None
    if spelling.decimal is None:
        return None if len(candidate.ambiguous) else candidate.numbers(min(candidate.marks))
    return candidate.numbers(spelling.decimal) if spelling.decimal in candidate.marks else None


def with_plain_integers(table: pd.DataFrame, *, declared: bool) -> tuple[Hashable, ...]:
    """Give whole numbers numpy's types, and name the columns in which gaps make them floats.

    Those that a float would round keep pandas' type. Unless types are ``declared``, whole floats count as integers.
    """
    with_gaps = []
    for label, column in table.items():
        if column.dtype.kind in "iu" and not isinstance(column.dtype, np.dtype):
            if not column.hasnans:
                needs_unsigned = column.dtype.kind == "u" and column.max() >= 2**63
                table[label] = column.to_numpy(dtype=np.uint64 if needs_unsigned else np.int64)
            elif (column.dropna().astype(float).abs() < EXACT_INTEGERS).all():
                table[label] = column.to_numpy(dtype=float, na_value=np.nan)
                with_gaps.append(label)
        elif not declared and column.dtype.kind == "f" and column.hasnans and are_whole(column):
            with_gaps.append(label)
    return tuple(with_gaps)


def are_whole(numbers: pd.Series) -> bool:
    known = numbers.dropna()
    return len(known) > 0 and bool(((known.abs() < EXACT_INTEGERS) & (known == known.round())).all())


def with_numbers(table: pd.DataFrame, labels: Collection[Hashable], name: str, decimal: str | None) -> pd.DataFrame:
    """Columns that are needed as numbers, converted as a text table's are if a layer declared them as text."""
    text = [label for label in labels if label in table.columns and pd.api.types.infer_dtype(table[label]) == "string"]
    for label, column in typed(pd.DataFrame(table[text]), name, Spelling(decimal), usual=None).items():
        if column.dtype.kind in "iuf":
            table[label] = column
    return table


# R's ``NA`` in a column of text, which is a missing value, or Namibia, or North America.


_QUOTED_NA = "NA\x01"
_NOT_TEXT = r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?|TRUE|FALSE"
_SAMPLED_CODES = 20
_SAMPLED_CHARACTERS = 1_000_000


def with_quoted_na_marked(text: str, delimiter: str) -> str:
    """The parser drops quotes, which are all that tells R's text ``"NA"`` from its missing value."""
    if '"NA"' not in text:
        return text
    edge = re.escape(delimiter) + r"\s"
    return re.sub(rf'"(?<![^{edge}]")NA"(?![^{edge}])', f'"{_QUOTED_NA}"', text)


def with_na_resolved(table: pd.DataFrame, spelling: Spelling, text: str = "", *, from_r: bool = False) -> pd.DataFrame:
    """A bare ``NA`` becomes missing unless it is an id or a code. ``text`` is the file, if it has quotes to show."""
    table = table.copy(deep=False)
    columns = {label: column for label, column in table.items() if pd.api.types.infer_dtype(column) == "string"}
    bare = {label: column.str.strip().isin(["NA"]) for label, column in columns.items()}
    others = {label: columns[label][~mask].dropna() for label, mask in bare.items() if mask.any()}
    numeric = {label for label, values in others.items() if values[:_SAMPLED_CODES].str.fullmatch(_NOT_TEXT).all()}
    for label, values in others.items():
        if (
            label in numeric
            or "NA" in spelling.blanks
            or _are_quoted(values, text)
            or not _is_code(columns[label], values, na_is_in_use=from_r or bool(numeric))
        ):
            table[label] = columns[label].mask(bare[label])
    for label in columns:
        quoted = table[label].isin([_QUOTED_NA])
        if quoted.any():
            table[label] = table[label].mask(quoted, "NA")
    return table


def _are_quoted(values: pd.Series, text: str) -> bool:
    """Whether the writer quotes text that has no need of it, and so would have quoted a text NA too."""
    plain = [value for value in values[:_SAMPLED_CODES] if not re.search('[,;|"\t\n\x01]', value)]
    start = text[:_SAMPLED_CHARACTERS]
    return bool(plain) and all(f'"{value}"' in start for value in plain)


def _is_code(column: pd.Series, others: pd.Series, na_is_in_use: bool) -> bool:
    counts = column.str.strip().value_counts()
    if others.drop_duplicates().str.fullmatch(r"\s*[A-Z]{2}\s*").mean() <= 0.5:
        return counts.max() == 1 and not na_is_in_use
    # An id comes once, or once in each period.
    if counts["NA"] != counts.mode().max():
        warn(
            Message(
                f"Column {column.name!r} holds NA among codes of two letters, so it was kept as a code, as for "
                "Namibia. If it means missing, pass ",
                Setting("na_values", "NA"),
                PythonOnly(" (--na-values NA)"),
                ".",
            ),
            DataWarning,
        )
    return True
