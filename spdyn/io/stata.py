"""Stata's data files, with their value labels."""

from __future__ import annotations

import io
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._errors import FileError
from .._ids import Label
from .absent import with_na_resolved
from .cells import Spelling, cleaned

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
        table, label_sets = reader.read(), reader.value_labels()
        # Nothing public says which set a column uses, and pandas' own conversion fails on repeated labels.
        set_names, from_r = reader._lbllist, reader.data_label.startswith("Written by R")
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
    content[0], content[types] = 111, bytes(_NUMERIC_TYPES.get(code, code - 127) for code in content[types])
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
