"""Reading GAL and GWT files.

libpysal reads these too, but takes seconds to import and does not say where a malformed file goes wrong.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._errors import FileError, IdError, listing
from .._ids import as_ids, locate, sequence_ids
from ..io.files import existing, read_text
from ._convert import from_sparse
from ._export import weights_format
from ._weights import Weights

_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
Lines = Iterator[tuple[int, list[str]]]
Links = tuple[list[str], list[str], list[str], list[float]]
"""The units in file order, then the origin, destination and weight of each link."""


def read(path: str | PathLike[str], *, ids: Any = None, standardize: str | None = "row") -> Weights:
    """Weights from a ``.gal`` or ``.gwt`` file.

    Ids become integers if all are written as such, and otherwise stay text, leading zeros included.

    Parameters
    ----------
    ids
        The units, if the file does not name them as the data do. Where these are the file's own ids they set
        the order. Otherwise they replace the file's record numbers (from 0 or 1).
    standardize
        ``"row"``, ``"spectral"`` or ``None``.
    """
    path = Path(path)
    parse = _parse_gal if weights_format(path) == ".gal" else _parse_gwt
    text = read_text(existing(path))
    lines = ((number, words) for number, line in enumerate(text.splitlines(), 1) if (words := line.split()))
    n, key = _header(path, lines)
    units, origins, destinations, values = parse(path, lines)
    labels = as_ids(units, f"The records of {path.name}")
    rows, columns = labels.get_indexer(origins), labels.get_indexer(destinations)
    if (columns < 0).any():
        unknown = pd.unique(np.array(destinations)[columns < 0])
        raise FileError(f"{path.name} lists neighbours that have no record of their own: {listing(unknown)}.")
    if (repeated := pd.Index(rows * len(labels) + columns).duplicated()).any():
        pairs = [(origins[each], destinations[each]) for each in np.flatnonzero(repeated)]
        raise FileError(f"{path.name} lists a link twice: {listing(pairs)}. Remove the repeats.")
    if all(map(_PLAIN_INTEGER.fullmatch, units)):
        labels = pd.Index([int(each) for each in units])
    if len(labels) > n or (len(labels) < n and (ids is None or parse is _parse_gal)):
        fix = " If the rest are islands, list all units with ids=." if parse is _parse_gwt and len(labels) < n else ""
        raise FileError(f"{path.name} announces {n:,} units but holds {len(labels):,}; it may be cut short.{fix}")
    labels = labels.rename(key)
    if ids is not None:
        positions, labels = _relabelled(labels, sequence_ids(ids, n), path), sequence_ids(ids, n)
        rows, columns = positions[rows], positions[columns]
    return from_sparse(sp.csr_array((values, (rows, columns)), shape=(n, n)), ids=labels, standardize=standardize)


def _relabelled(labels: pd.Index, ids: pd.Index, path: Path) -> np.ndarray:
    if ((positions := locate(labels, ids)) >= 0).all():
        return positions
    if labels.dtype.kind == "i":
        bases = [base for base in (0, 1) if base <= labels.min() and labels.max() < len(ids) + base]
        if len(bases) == 1:
            return labels.to_numpy() - bases[0]
    raise IdError(
        f"{path.name} names units that are neither in ids= nor plain record numbers: {listing(labels[positions < 0])}."
    )


def _malformed(path: Path, number: int, words: list[str], expected: str) -> FileError:
    return FileError(f"{path.name}, line {number}: expected {expected}, but found {' '.join(words)[:60]!r}.")


def _is_count(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) < 12


def _header(path: Path, lines: Lines) -> tuple[int, str | None]:
    """The number of units, and the id column if the file names one."""
    number, words = next(lines, (1, []))
    count = words[0] if len(words) == 1 else words[1] if words[:1] == ["0"] else ""
    if not _is_count(count) or not int(count):
        raise _malformed(path, number, words, "the number of units, alone or as '0 n layer id-column'")
    return int(count), words[-1] if len(words) > 3 and words[-1].lower() != "unknown" else None


def _parse_gal(path: Path, lines: Lines) -> Links:
    units: list[str] = []
    origins: list[str] = []
    destinations: list[str] = []
    for number, words in lines:
        if len(words) != 2 or not _is_count(words[1]):
            raise _malformed(path, number, words, "an id without spaces and its number of neighbours")
        unit, count = words[0], int(words[1])
        units.append(unit)
        if count:
            number, neighbours = next(lines, (number + 1, []))
            if len(neighbours) != count:
                raise _malformed(path, number, neighbours, f"the {count} neighbours of {unit!r}")
            # libpysal's Graph writes an island as its own only neighbour.
            if neighbours != [unit]:
                origins += [unit] * count
                destinations += neighbours
    return units, origins, destinations, [1.0] * len(origins)


def _parse_gwt(path: Path, lines: Lines) -> Links:
    origins, destinations, values = [], [], []
    for number, words in lines:
        try:
            origin, destination, value = words
            values.append(float(value))
        except ValueError:
            raise _malformed(path, number, words, "two ids and a weight with a decimal point") from None
        origins.append(origin)
        destinations.append(destination)
    return list(dict.fromkeys(origins + destinations)), origins, destinations, values
