"""Reading weights files: which unit each number stands for, and what the values mean."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._errors import FileError, IdError, OptionError, Remarks, check_choice, listing
from ..._ids import counts_from, frame_ids, locate, sequence_ids
from ..._messages import Keyword, Message, Omission, PythonOnly, Setting
from ...io.shapes import in_degrees, required_geometry
from ...linalg.sparse.csr import row_sums
from ...linalg.sparse.types import Array
from .._builders.convert import from_sparse
from .._nearness import Nearness, clearly_nearer, nearness
from .._origin import Numbering, Origin, sampled
from .._weights import Weights, scaled
from .formats import Links, parse
from .links import check_units

AS_IDS = "ids"
Readings = dict[str, Array]
"""For each way to read a file's labels, the position of each among the units."""


# How far from one a sum of weights may be that were stored in single precision.
_SINGLE_PRECISION = 1e-5


def read(
    path: str | PathLike[str],
    records: bool | None = None,
    values: str | None = None,
    *,
    ids: Any = None,
    geometry: Any = None,
    standardize: str | None = "row",
) -> Weights:
    """Read weights from a file that GeoDa, R, ArcGIS, Stata, MATLAB or libpysal wrote.

    Parameters
    ----------
    path : str or path-like
        A ``.gal``, ``.gwt``, ``.kwt``, ``.swm``, ``.mat``, ``.mtx``, ``.dat``, ``.wk1`` or ``.txt`` file, or a matrix
        or a list of links in a ``.csv``, ``.xlsx``, ``.dta``, ``.dbf`` or ``.parquet`` table.
    records : bool, optional
        True if the file numbers the rows of ``ids``, from 0 or 1; False if its numbers are the ids themselves. It is
        needed only where both could be meant and neither the file nor the geometry says which.
    values : {"weights", "binary", "inverse"}, optional
        What to make of each link's value: ``"weights"`` uses it, ``"binary"`` ignores it, and ``"inverse"`` takes it as
        a distance d and uses 1/d. By default it is used, with a warning from the model if it is a distance.
    ids : sequence or hashable, optional
        All units, in the order of the layer that the file was made from. Without them, the ids are the file's: integers
        if all are written as such, and otherwise text.
    geometry : geopandas.GeoDataFrame, optional
        That layer. Its shapes then settle ``records``, and ``ids`` may name one of its columns.
    standardize : {"row", "spectral", None}, default "row"
        Make each row sum to one, divide all weights by the largest eigenvalue, or leave them as they are.

    Returns
    -------
    Weights
        On ``ids``, or on the ids of the file.

    Notes
    -----
    The formats, by the program that writes them:

    - GeoDa and libpysal: .gal, .gwt, .kwt, and a ``Graph``'s .parquet. A kernel file links each unit to itself, which
      gives a warning.
    - R: ``write.nb.gal``, ``write.sn2gwt``, ``write.sn2dat``, ``writeMM``, ``listw2WB``, and a matrix from
      ``write.csv`` or ``write.table``.
    - ArcGIS: .swm with ids of 32 or 64 bits, its text format, and its .dbf table.
    - Stata: the text of ``spmat export`` and ``spmatrix export``, full or as lists of neighbours, and a matrix in a
      .dta.
    - MATLAB: .mat up to version 7 with one square matrix, .dat triples, .mtx and .wk1.
    - Any: .csv, .tsv, .txt or .xlsx with a matrix, or with the columns from, to and weight. A matrix without labels
      always follows the rows.

    Examples
    --------
    >>> tracts = spdyn.read("sample:boston")
    >>> spdyn.weights.queen(tracts, ids="tract").to_file("tracts.gal")
    >>> spdyn.weights.read("tracts.gal").n
    506
    """
    path = Path(path)
    if geometry is not None:
        required_geometry(geometry)
        ids = frame_ids(geometry if geometry.ndim == 2 else geometry.to_frame(), ids)
    return from_links(parse(path), path.name, records, values, ids, geometry, standardize)


def from_links(
    links: Links, name: str, records: bool | None, values: str | None, ids: Any, geometry: Any, standardize: str | None
) -> Weights:
    check_choice("records", records, (None, True, False))
    check_choice("values", values, (None, "weights", "binary", "inverse"))
    if links.n is not None and len(links.labels) > links.n:
        raise FileError(f"{name} announces {links.n:,} units but holds {len(links.labels):,}.")
    if links.records and records is False:
        raise OptionError(
            f"{name} holds no ids, so its rows can only be records. Leave ", Omission("records", False), " out."
        )
    records = links.records if records is None else records
    links = _with_values(links, name, values)
    numbering: Numbering = "labels"
    if ids is None:
        units, positions, numbering = _own_units(links, name, records)
    else:
        units = sequence_ids(ids, len(ids) if links.n is None and hasattr(ids, "__len__") else links.n or 0)
        positions = _among(units, links, name, records, geometry)
    matrix = _matrix(links, positions, len(units))
    weights = from_sparse(matrix, ids=units, standardize=standardize)
    origin = Origin(numbering, name, values="declared")
    if values is None:
        origin = replace(origin, values="distances" if links.distances or _is_metric(matrix) else "unknown")
    return weights._from(origin)


def _matrix(links: Links, positions: Array, n: int) -> sp.csr_array:
    return sp.csr_array((links.values, (positions[links.rows], positions[links.columns])), shape=(n, n))


def _with_values(links: Links, name: str, values: str | None) -> Links:
    if values in (None, "weights"):
        return links
    # A unit's link to itself marks an island, or is a distance of zero.
    apart = links.rows != links.columns
    rows = links.rows[apart]
    columns = links.columns[apart]
    given = links.values[apart]
    bad = np.flatnonzero(~(given > 0))[:6]
    if values == "inverse" and bad.size:
        pairs = list(zip(links.labels[rows[bad]], links.labels[columns[bad]], strict=True))
        raise FileError(
            f"{name} has distances of zero or less, which have no inverse, for {listing(pairs)}. Merge or move those "
            "units, or use ",
            Setting("values", "binary"),
            ".",
        )
    return replace(links, rows=rows, columns=columns, values=1 / given if values == "inverse" else np.ones(len(given)))


def _own_units(links: Links, name: str, records: bool | None) -> tuple[pd.Index, Array, Numbering]:
    """With no ids given, records become 0, 1, …, as a frame's default index is."""
    labels = links.labels
    if records:
        n = links.n or (labels.max() + (labels.min() == 0) if labels.dtype.kind == "i" else 0)
        check_units(name, n, len(links.rows))
        return pd.RangeIndex(n), _among(pd.RangeIndex(n), links, name, True, None), "positions"
    if links.n is not None and len(labels) < links.n:
        raise FileError(
            f"{name} announces {links.n:,} units but holds {len(labels):,}; it may be cut short. If the rest are "
            "islands, list all units with ",
            Setting("ids"),
            ", and pass ",
            Setting("records", True),
            " if the file numbers the rows.",
        )
    could_be_records = records is None and counts_from(labels) is not None
    numbering: Numbering = "labels" if not could_be_records else "file"
    return labels.rename(links.key), np.arange(len(labels)), numbering


def readings_of(labels: pd.Index, units: pd.Index, records: bool | None = None) -> Readings:
    """Every reading that fits and differs from the others. ``records`` rules some out."""
    readings = {}
    if not records:
        positions = locate(labels, units)
        if (positions >= 0).all():
            readings[AS_IDS] = positions
    if records is not False and labels.dtype.kind == "i":
        numbers = labels.to_numpy()
        # Every program that numbers records without using 0 counts from 1.
        base = min(numbers.min(), 1)
        fits = base >= 0 and numbers.max() < len(units) + base
        if fits and not np.array_equal(readings.get(AS_IDS, ()), numbers - base):
            readings["record numbers"] = numbers - base
    return readings


def settled(readings: Readings, judge: Callable[[Array], Nearness]) -> str | None:
    """The one reading under which linked units lie near each other, if there is just one."""
    judged = {name: judge(positions) for name, positions in readings.items()}
    for name, own in judged.items():
        if all(clearly_nearer(own, other) for other in judged.values() if other is not own):
            return name
    return None


def _among(units: pd.Index, links: Links, name: str, records: bool | None, geometry: Any) -> Array:
    """The position in ``units`` of each of the file's labels."""
    readings = readings_of(links.labels, units, records)
    if not readings:
        what = {
            None: Message("neither in ", Keyword("ids"), " nor plain record numbers"),
            True: "not record numbers",
            False: Message("not in ", Keyword("ids")),
        }
        unknown = links.labels if records else links.labels.difference(units, sort=False)
        raise IdError(f"{name} names units that are ", what[records], f": {listing(unknown)}.")
    if len(readings) == 1:
        if records is None and AS_IDS not in readings and links.key is not None and geometry is None:
            _check_key_is_a_count(links, name)
        return next(iter(readings.values()))

    def judge(positions: Array) -> Nearness:
        shapes = required_geometry(geometry)
        matrix = _matrix(replace(links, values=np.ones(len(links.values))), positions, len(units))
        return nearness(matrix, lambda at: np.asarray(shapes.array[at]), in_degrees(shapes))

    reading = None if geometry is None else settled(readings, judge)
    if reading is not None:
        return readings[reading]
    if links.key is not None and (units.name is None or str(units.name).casefold() == links.key.casefold()):
        return readings[AS_IDS]
    raise IdError(
        f"The numbers in {name} could be the ids, or could number the rows, and the two put the links on different "
        "units. Pass ",
        Setting("records", True),
        PythonOnly(" (--records)"),
        " if they number the rows, as spdep's and GeoDa's do unless they are given an id column, or ",
        Setting("records", False),
        PythonOnly(" (--no-records)"),
        " if they are the ids.",
    )


def _check_key_is_a_count(links: Links, name: str) -> None:
    """A named id column is only a record number if the file lists it in order."""
    if not links.labels.is_monotonic_increasing:
        raise IdError(
            f"{name} names its units by the column {links.key!r}, and ",
            Keyword("ids"),
            " holds other values. Pass that column, or ",
            Setting("records", True),
            " if it numbers the rows.",
        )


def _is_metric(matrix: sp.csr_array) -> bool:
    """Whether the values behave as distances do: the same both ways, and no triangle has a short cut, though some
    come close. Weights that fall with distance fail this."""
    units = sampled(matrix.shape[0], 200)
    rows = matrix[units].tocoo()
    first = np.flatnonzero(np.diff(rows.row) == 0)
    if len(first) < 20:
        return False
    # Two successive neighbours of a unit make a triangle with it.
    one = rows.col[first]
    other = rows.col[first + 1]
    there = matrix[one, other]
    back = matrix[other, one]
    sides = np.sort([rows.data[first], rows.data[first + 1], np.maximum(there, back)], axis=0)
    sides = sides[:, sides[0] > 0]
    mutual = (there > 0) & (back > 0)
    if sides.shape[1] < 20 or not np.allclose(there[mutual], back[mutual], rtol=1e-3):
        return False
    shortest, middle, longest = sides
    flattest = (longest / (shortest + middle)).max()
    return bool(0.95 < flattest < 1.005)


def with_exact_row_sums(weights: Weights, remarks: Remarks) -> Weights:
    """Standardised again if rounding explains why the rows do not sum to one, since estimators rely on that."""
    if weights._row_standardised or not weights._matrix.nnz:
        return weights
    matrix = weights._matrix
    counts = np.diff(matrix.indptr)
    errors = np.abs(row_sums(matrix) - 1)[counts > 0]
    if errors.max() > 0.1 or (errors > _rounding_of_sums(matrix.data, counts[counts > 0])).any():
        return weights
    remarks.note(
        f"The rows of the weights summed to one only up to rounding ({errors.max():.0e}), and were standardised again."
    )
    return scaled(matrix, weights._ids, "row")._from(weights._origin)


def _rounding_of_sums(values: Array, counts: Array) -> Array:
    """The most that a sum of ``counts`` of these values may be off, given how few digits they were stored with."""

    def is_unchanged(rounded: Array) -> bool:
        return np.allclose(values, rounded, rtol=2e-7, atol=0)

    decimals = next((places for places in range(2, 9) if is_unchanged(values.round(places))), None)
    by_decimals = 0 if decimals is None else counts * 0.5001 * 10.0**-decimals
    # With a few significant digits, small weights have many decimals and the error is relative.
    scale = 10.0 ** np.floor(np.log10(np.abs(values)))
    digits = next((kept for kept in (3, 4, 5) if is_unchanged((values / scale).round(kept - 1) * scale)), 9)
    by_digits = 5 * 10.0**-digits
    return np.maximum(by_decimals, max(by_digits, _SINGLE_PRECISION))
