"""Weights in text files: GeoDa's GAL, GWT and KWT, and those of ArcGIS, Stata, MATLAB and GeoBUGS.

libpysal reads most of these too, but it takes seconds to import, does not say where a malformed file goes wrong,
loses islands, and takes a Stata list of neighbours for a matrix when its first unit has as many.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..._errors import FileError
from ...io.files import read_text
from .links import Links, typed_labels
from .tables import parse_delimited

Lines = Iterator[tuple[int, list[str]]]

RECORD_KEY = "ogc_fid"
"""In place of an id column, GeoDa takes it to mean record numbers. But a layer from a database has such a column."""
NO_LAYER = "none"
"""In place of the layer's name, it says that ogc_fid is no column."""

_NO_KEY = ("unknown", "na", "null", "none")
_BUGS_VECTOR = re.compile(r"\b(\w+)\s*=\s*c\(([^)]*)\)")


def _lines(text: str) -> Lines:
    return ((number, words) for number, line in enumerate(text.splitlines(), 1) if (words := line.split()))


def _malformed(path: Path, number: int, words: list[str], expected: str) -> FileError:
    return FileError(f"{path.name}, line {number}: expected {expected}, but found {' '.join(words)[:60]!r}.")


def _is_count(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) < 12


def _header(path: Path, lines: Lines) -> tuple[int, str | None]:
    """The number of units, and the id column if the file names one."""
    number, words = next(lines, (1, []))
    count = ""
    if len(words) == 1:
        count = words[0]
    elif words[:1] in (["0"], ["1"]):
        count = words[1]
    if not _is_count(count) or not int(count):
        raise _malformed(path, number, words, "the number of units, alone or as '0 n layer id-column'")
    key = words[-1].strip("\"'") if len(words) > 3 else ""
    if key.lower() in _NO_KEY or words[2:] == [NO_LAYER, RECORD_KEY]:
        key = ""
    return int(count), key or None


def could_be_feature_ids(labels: pd.Index) -> bool:
    return labels.dtype.kind == "i" and labels.min() >= 1


def _with_key_settled(links: Links) -> Links:
    return replace(links, key=None) if links.key == RECORD_KEY and not could_be_feature_ids(links.labels) else links


def _from_lists(path: Path, neighbours: list[tuple[str, list[str]]], n: int, key: str | None = None) -> Links:
    if len(neighbours) != n:
        raise FileError(f"{path.name} announces {n:,} units but holds {len(neighbours):,}; it may be cut short.")
    units = [unit for unit, _ in neighbours]
    origins = np.repeat(np.array(units, dtype=object), [len(listed) for _, listed in neighbours])
    destinations = list(itertools.chain.from_iterable(listed for _, listed in neighbours))
    return Links.between(path.name, origins, destinations, np.ones(len(origins)), units, n=n, key=key)


def parse_gal(path: Path) -> Links:
    lines = _lines(read_text(path))
    n, key = _header(path, lines)
    neighbours = []
    for number, words in lines:
        if len(words) != 2 or not _is_count(words[1]):
            raise _malformed(path, number, words, "an id without spaces and its number of neighbours")
        unit = words[0]
        count = int(words[1])
        number, listed = next(lines, (number + 1, [])) if count else (number, [])
        if len(listed) != count:
            raise _malformed(path, number, listed, f"the {count} neighbours of {unit!r}")
        # libpysal's Graph writes an island as its own only neighbour.
        neighbours.append((unit, [] if listed == [unit] else listed))
    return _with_key_settled(_from_lists(path, neighbours, n, key))


def _triples(path: Path, lines: Lines, **facts: object) -> Links:
    origins = []
    destinations = []
    values = []
    for number, words in lines:
        try:
            origin, destination, value = words
            values.append(float(value))
        except ValueError:
            raise _malformed(path, number, words, "two ids and a weight with a decimal point") from None
        origins.append(origin)
        destinations.append(destination)
    return Links.between(path.name, origins, destinations, values, None, **facts)


def parse_gwt(path: Path) -> Links:
    lines = _lines(read_text(path))
    n, key = _header(path, lines)
    return _with_key_settled(_triples(path, lines, n=n, key=key))


def parse_dat(path: Path) -> Links:
    """Row, column and value, as MATLAB's spconvert takes them and spdep's write.sn2dat gives them."""
    links = parse_any(path)
    numbered = links.n is None and links.key is None and links.labels.dtype.kind == "i" and links.labels.min() >= 1
    return replace(links, records=True) if numbered and 2 * len(links.labels) > links.labels.max() else links


def _stata(path: Path, n: int, rows: list[list[str]]) -> Links:
    """What spmat and spmatrix export: each unit's id, then its row of the matrix or its neighbours."""
    if len(rows) == n and all(len(words) == n + 1 for words in rows):
        matrix = np.array([words[1:] for words in rows], dtype=float)
        return Links.of_matrix(path.name, matrix, typed_labels([words[0] for words in rows]))
    if rows and len(rows[0]) == n + 1:
        raise FileError(f"{path.name} announces {n:,} units, but its matrix is not whole; it may be cut short.")
    return _from_lists(path, [(words[0], words[1:]) for words in rows], n)


def _geobugs(path: Path, text: str) -> Links:
    vectors = {name: np.array(body.replace(",", " ").split(), dtype=float) for name, body in _BUGS_VECTOR.findall(text)}
    if not {"num", "adj"} <= set(vectors) or vectors["num"].sum() != len(vectors["adj"]):
        raise FileError(f"{path.name} needs GeoBUGS's num and adj, with as many neighbours in adj as num counts.")
    whole = all((vectors[name] % 1 == 0).all() and (vectors[name] >= 0).all() for name in ("num", "adj"))
    if not whole or len(vectors.get("weights", vectors["adj"])) != len(vectors["adj"]):
        raise FileError(f"{path.name} needs whole numbers in num and adj, and one of weights for each of adj.")
    n = len(vectors["num"])
    columns = vectors["adj"].astype(int) - 1
    if not ((columns >= 0) & (columns < n)).all():
        raise FileError(f"{path.name} lists neighbours that are not among its {n:,} units.")
    rows = np.repeat(np.arange(n), vectors["num"].astype(int))
    return Links(pd.RangeIndex(n), rows, columns, vectors.get("weights", np.ones(len(rows))), n, records=True)


def parse_any(path: Path) -> Links:
    """A text file whose name does not tell its format."""
    text = read_text(path)
    if text.lstrip().startswith("list("):
        return _geobugs(path, text)
    lines = _lines(text)
    words = next(lines, (1, []))[1]
    if not words:
        raise FileError(f"{path.name} is empty. Weights come in files such as .gal or .gwt.")
    if words[1:2] == ["banded"]:
        raise FileError(f"{path.name} holds a banded matrix. Export it from Stata as a full one, or with nlist.")
    if len(words) == 1 and _is_count(words[0]):
        return _stata(path, int(words[0]), [row for _, row in lines])
    if len(words) == 1 and not re.search(r"[,;|]", words[0]):
        # ArcGIS names the id field on the first line.
        return _triples(path, lines, key=words[0], records=False)
    return parse_delimited(path)
