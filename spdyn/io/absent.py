"""R's ``NA`` in a column of text, which is a missing value, or Namibia, or North America."""

from __future__ import annotations

import re

import pandas as pd

from .._errors import DataWarning, warn
from .cells import Spelling

_QUOTED_NA = "NA\x01"
_NOT_TEXT = r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?|TRUE|FALSE"
_SAMPLED_VALUES = 20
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
    numeric = {label for label, values in others.items() if values[:_SAMPLED_VALUES].str.fullmatch(_NOT_TEXT).all()}
    for label, values in others.items():
        if (
            label in numeric
            or "NA" in spelling.blanks
            or _are_quoted(values, text)
            or not _is_code(columns[label], values, na_is_in_use=from_r or bool(numeric))
        ):
            table[label] = columns[label].mask(bare[label])
    for label in columns:
        if (quoted := table[label].isin([_QUOTED_NA])).any():
            table[label] = table[label].mask(quoted, "NA")
    return table


def _are_quoted(values: pd.Series, text: str) -> bool:
    """Whether the writer quotes text that has no need of it, and so would have quoted a text NA too."""
    plain = [value for value in values[:_SAMPLED_VALUES] if not re.search('[,;|"\t\n\x01]', value)]
    start = text[:_SAMPLED_CHARACTERS]
    return bool(plain) and all(f'"{value}"' in start for value in plain)


def _is_code(column: pd.Series, others: pd.Series, na_is_in_use: bool) -> bool:
    counts = column.str.strip().value_counts()
    if others.drop_duplicates().str.fullmatch(r"\s*[A-Z]{2}\s*").mean() <= 0.5:
        return counts.max() == 1 and not na_is_in_use
    # An id comes once, or once in each period.
    if counts["NA"] != counts.mode().max():
        warn(
            f"Column {column.name!r} holds NA among codes of two letters, so it was kept as a code, as for Namibia. "
            "If it means missing, pass na_values='NA' (--na-values NA).",
            DataWarning,
        )
    return True
