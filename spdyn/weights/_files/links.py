"""What every weights file comes down to."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._errors import FileError, listing
from ..._ids import as_ids
from ...linalg.sparse.types import Array

_WHOLE_NUMBER = re.compile(r"(0|-?[1-9][0-9]{0,17})(\.0*)?")
# R prints the 100,000th record so.
_ROUND_NUMBER = re.compile(r"[1-9](\.\d+)?e\+\d\d")
_MOST_UNLINKED = 1_000_000
"""Units without a link take no room in a file, so a few bytes could ask for any amount of memory."""


@dataclass(frozen=True)
class Links:
    """The content of a weights file.

    Attributes
    ----------
    labels, rows, columns, values
        The units that the file mentions, and for each link the positions of its ends among them, and its value.
    n
        The number of units, if the file says.
    key
        The name of the id column, if the file says.
    records
        True if the format has no ids, so that the labels number the rows; False if it has nothing else.
    distances
        Whether the file calls its values distances.
    """

    labels: pd.Index
    rows: Array
    columns: Array
    values: Array
    n: int | None = None
    key: str | None = None
    records: bool | None = None
    distances: bool = False

    @classmethod
    def between(
        cls, name: str, origins: Any, destinations: Any, values: Any, units: Sequence[Any] | None = None, **facts: Any
    ) -> Links:
        """From the label at each end of each link. ``units`` lists all labels, where the file does."""
        codes, mentioned = pd.factorize(np.concatenate([np.asarray(end, object) for end in (origins, destinations)]))
        if (codes < 0).any():
            raise FileError(f"{name} has links with an empty id. Fill or remove those rows.")
        mentioned = typed_labels(mentioned)
        labels = mentioned.unique() if units is None else as_ids(typed_labels(units), f"The records of {name}")
        if not len(labels):
            raise FileError(f"{name} holds no links.")
        if mentioned.dtype.kind != labels.dtype.kind:
            mentioned = mentioned.astype(str)
        elif units is None and labels.dtype.kind == "i":
            labels = labels.sort_values()
        positions = labels.get_indexer(mentioned)
        if (positions < 0).any():
            raise FileError(
                f"{name} lists neighbours that have no record of their own: {listing(mentioned[positions < 0])}."
            )
        rows, columns = np.split(positions[codes], 2)
        repeated = pd.Index(rows * len(labels) + columns).duplicated()
        if repeated.any():
            pairs = list(zip(labels[rows[repeated][:6]], labels[columns[repeated][:6]], strict=True))
            raise FileError(f"{name} lists a link twice: {listing(pairs)}. Remove the repeats.")
        return cls(labels, rows, columns, np.asarray(values, dtype=float), **facts)

    @classmethod
    def of_matrix(cls, name: str, matrix: Any, labels: pd.Index | None = None, **facts: Any) -> Links:
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "biuf":
            raise FileError(f"{name} must hold a square matrix of real numbers, but its shape is {matrix.shape}.")
        n = matrix.shape[0]
        if not n:
            raise FileError(f"{name} holds no links.")
        check_units(name, n, matrix.nnz if sp.issparse(matrix) else matrix.size)
        entries = sp.coo_array(matrix.astype(float))
        entries.eliminate_zeros()
        facts = facts if labels is not None else facts | {"records": True}
        return cls(pd.RangeIndex(n) if labels is None else labels, entries.row, entries.col, entries.data, n, **facts)


def check_units(name: str, n: int, links: int) -> None:
    if n > 2 * links + _MOST_UNLINKED:
        raise FileError(
            f"{name} announces {n:,} units but has only {links:,} links; the limit is {_MOST_UNLINKED:,} units without "
            "any. It may be damaged, or its numbers may be ids and not records."
        )


def typed_labels(labels: Any) -> pd.Index:
    """Integers if all are written as such, and otherwise text, leading zeros included."""
    texts = [str(label).strip() for label in (labels.tolist() if hasattr(labels, "tolist") else labels)]
    numbers = []
    for text in texts:
        whole = _WHOLE_NUMBER.fullmatch(text)
        if whole:
            numbers.append(int(whole[1]))
        elif _ROUND_NUMBER.fullmatch(text) and float(text).is_integer() and float(text) < 1e18:
            numbers.append(int(float(text)))
        else:
            return pd.Index(texts)
    return pd.Index(numbers, dtype=np.int64)
