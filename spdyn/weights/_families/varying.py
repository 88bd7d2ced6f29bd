"""Weights that change from period to period."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._errors import (
    IdError,
    MissingValueError,
    OptionError,
    PanelError,
    Remarks,
    WeightsError,
    check_choice,
    listing,
    plain,
)
from ..._ids import as_ids, column_or_level, locate, match
from ..._messages import Keyword, Message, Setting
from ...linalg.derived_engines import UniformEngine
from ...linalg.engine import DENSE_LIMIT, Engine
from ...linalg.sparse.csr import by_row, with_data
from ...linalg.sparse.types import Array
from .._builders.convert import as_weights, from_sparse
from .._geometry import check_links
from .._weights import Weights, canonical, scaled


def inverse_distance(own: Array, other: Array) -> Array:
    """Weight each link by how alike its two units are, 1/|zᵢ − zⱼ|. It serves as ``h`` in :func:`time_varying`.

    Parameters
    ----------
    own, other : numpy.ndarray
        The values zᵢ and zⱼ, with one row for each link. With a column for each of several variables, the distance is
        Euclidean.

    Returns
    -------
    numpy.ndarray
        One weight for each link; infinite where the values are tied.

    Examples
    --------
    >>> import numpy as np
    >>> spdyn.weights.inverse_distance(np.array([1.0, 1.0]), np.array([3.0, 0.5]))
    array([0.5, 2. ])
    """
    return 1 / np.linalg.norm((own - other).reshape(len(own), -1), axis=1)


def price_ratio(own: Array, other: Array) -> Array:
    """Weight each link to a dearer neighbour by the ratio of prices. It serves as ``h`` in :func:`time_varying`.

    Parameters
    ----------
    own, other : numpy.ndarray
        The prices zᵢ and zⱼ, with one entry for each link.

    Returns
    -------
    numpy.ndarray
        zⱼ/zᵢ where zⱼ > zᵢ, and zero otherwise.

    Notes
    -----
    These are the weights for cross-border shopping of Qu, Lee and Yu (2017, section 5.2).

    Examples
    --------
    >>> import numpy as np
    >>> spdyn.weights.price_ratio(np.array([2.0, 2.0]), np.array([3.0, 1.0]))
    array([1.5, 0. ])
    """
    return np.where(other > own, other / own, 0.0)


class UniformWeights(Weights):
    """Row-standardised weights whose empty rows link equally to all other units, without storing those links."""

    def __init__(self, core: Weights) -> None:
        super().__init__(core._stored, core._ids, core._divisor, core._origin)
        self._core = core
        self._row_standardised = True

    def __reduce__(self) -> tuple[Any, ...]:
        return UniformWeights, (self._core,), {"_origin": self._origin}

    def __repr__(self) -> str:
        return f"{repr(self._core)[:-1]}; {len(self._core.islands):,} rows link to all units>"

    @cached_property
    def _matrix(self) -> sp.csr_array:
        empty = np.diff(self._core._matrix.indptr) == 0
        check_links(float(empty.sum()) * self.n, "Writing out the uniform rows", "SDPD uses them without doing so.")
        spread = sp.csr_array(empty[:, None] / (self.n - 1))
        ones = sp.csr_array(np.ones((1, self.n)))
        to_itself = sp.diags_array(empty / (self.n - 1))
        return canonical(self._core._matrix + spread @ ones - to_itself)

    @cached_property
    def _period_engine(self) -> Engine:
        return self._engine if self.n <= DENSE_LIMIT else UniformEngine(self._core._matrix)

    def _subset(self, positions: Array) -> Weights:
        return _with_empty_rows(self._core._subset(positions), "uniform")

    def _reordered(self, order: Array) -> Weights:
        core = self._core._reordered(order)
        return self if core is self._core else UniformWeights(core)


def _with_empty_rows(weights: Weights, empty_rows: str) -> Weights:
    if empty_rows == "uniform" and (np.diff(weights._matrix.indptr) == 0).any():
        return UniformWeights(weights)
    return weights


def _check_empty_rows(empty_rows: str, standardize: str | None) -> None:
    check_choice("empty_rows", empty_rows, ("zero", "uniform"))
    if empty_rows == "uniform" and standardize != "row":
        raise OptionError(
            Keyword("empty_rows", "uniform"),
            " gives rows that sum to one, so it needs ",
            Keyword("standardize", "row"),
            ".",
        )


def time_varying(
    data: pd.DataFrame,
    base: Any,
    h: str | Callable[[Array, Array], Array],
    *,
    on: Hashable | Sequence[Hashable],
    unit: Hashable,
    time: Hashable,
    standardize: str | None = "row",
    empty_rows: str = "zero",
) -> dict[Any, Weights]:
    """Build weights for each period from a variable that changes, such as prices or incomes.

    Parameters
    ----------
    data : pandas.DataFrame
        A long panel, with one row for each unit and period.
    base : Weights
        Which units can be linked. Only its links matter, and not their weights.
    h : {"inverse_distance", "price_ratio"} or callable
        The weight h(zᵢ, zⱼ) that unit i gives to unit j. A function takes two arrays with one row for each link, and
        returns one weight for each.
    on : hashable or list of hashable
        The column that holds z, or a list of columns for several variables.
    unit, time : hashable
        The columns that hold each row's unit and period.
    standardize : {"row", "spectral", None}, default "row"
        Make each row sum to one, divide all weights by the largest eigenvalue, or leave them as they are.
    empty_rows : {"zero", "uniform"}, default "zero"
        ``"uniform"`` links a unit that is left without neighbours equally to all others. It needs
        ``standardize="row"``.

    Returns
    -------
    dict
        The :class:`Weights` of each period, as :class:`~spdyn.SDPD` takes them.

    Notes
    -----
    If z responds to the same shocks as the outcome, the weights are endogenous. Give the model the equation of z with
    ``endogenous=`` (Qu, Lee and Yu 2017).

    Examples
    --------
    >>> panel, states = spdyn.read("sample:cigar"), spdyn.read("sample:states")
    >>> w = spdyn.weights.queen(states, ids="abbr")
    >>> weights = spdyn.weights.time_varying(panel, w, "price_ratio", on="price", unit="abbr", time="year")
    >>> weights[1990]
    <Weights: 46 units, 94 links, row-standardised>
    """
    _check_empty_rows(empty_rows, standardize)
    ready = {"inverse_distance": inverse_distance, "price_ratio": price_ratio}
    if not callable(h):
        check_choice("h", h, ready)
        h = ready[h]
    base = as_weights(base)
    links = base._matrix
    ids = base._ids
    names = on if isinstance(on, list) else [on]
    codes, units = pd.factorize(column_or_level(data, unit, "unit"))
    positions = match(
        as_ids(units, "The data"),
        ids,
        ("the data", "the base weights"),
        Message("Build them with ", Setting("ids", unit), "."),
        Remarks(),
    )[codes]
    absent = [name for name in names if name not in data.columns or data[name].dtype.kind not in "iufb"]
    if absent:
        raise OptionError(
            Keyword("on", absent, spelt=f"on={listing(absent)}"), " is not a numeric column of the data. Add it as one."
        )
    values = data[names].to_numpy(dtype=float, na_value=np.nan)
    origins = by_row(links, np.arange(base.n))
    source = ", ".join(filter(None, [base._origin.source, f"weighted by {' and '.join(map(str, names))}"]))
    origin = replace(base._origin, source=source, values="declared", rule=None)
    built = {}
    for period, rows in pd.Series(positions).groupby(column_or_level(data, time, "time"), sort=False, observed=True):
        z = _values_by_unit(values, rows, ids, period, on)
        z = z if isinstance(on, list) else z[:, 0]
        with np.errstate(all="ignore"):
            entries = np.array(h(z[origins], z[links.indices]), dtype=float)
        _check_entries(entries, links, origins, ids, period, on)
        matrix = canonical(with_data(links.copy(), entries))
        built[period] = _with_empty_rows(scaled(matrix, ids, standardize)._from(origin), empty_rows)
    return built


def _values_by_unit(values: Array, rows: pd.Series, ids: pd.Index, period: Any, on: Any) -> Array:
    """One period's z. ``rows`` gives the position of the unit for each of that period's rows of ``values``."""
    if len(rows) != len(ids) or not rows.is_unique:
        odd = ids[np.bincount(rows, minlength=len(ids)) != 1]
        raise PanelError(f"In period {plain(period)!r}, {listing(odd)} have no row or several. Every unit needs one.")
    z = np.empty((len(ids), values.shape[1]))
    z[rows] = values[rows.index]
    finite = np.isfinite(z).all(axis=1)
    if not finite.all():
        raise MissingValueError(
            f"{on!r} is missing or infinite in period {plain(period)!r} for {listing(ids[~finite])}. Fill it in."
        )
    return z


def _check_entries(entries: Array, links: sp.csr_array, origins: Array, ids: pd.Index, period: Any, on: Any) -> None:
    if entries.shape != (links.nnz,):
        raise OptionError(f"h must return one weight for each of the {links.nnz:,} links, not shape {entries.shape}.")
    bad = np.flatnonzero(~np.isfinite(entries))
    if bad.size:
        pairs = list(zip(ids[origins[bad[:3]]], ids[links.indices[bad[:3]]], strict=True))
        raise WeightsError(
            f"In period {plain(period)!r}, {len(bad):,} weights are infinite or NaN, as for {listing(pairs)}: "
            f"{on!r} is tied or zero there. Use a bounded function, such as 1 / (c + abs(zi - zj))."
        )


def from_long(
    table: pd.DataFrame,
    *,
    time: Hashable = "period",
    origin: Hashable = "from",
    destination: Hashable = "to",
    weight: Hashable = "weight",
    ids: Any = None,
    standardize: str | None = "row",
    empty_rows: str = "zero",
) -> dict[Any, Weights]:
    """Build weights for each period from a table of links, such as flows of trade or migrants.

    Parameters
    ----------
    table : pandas.DataFrame
        One row for each link and period. Absent links are zero.
    time : hashable, default "period"
        The column of periods.
    origin : hashable, default "from"
        The column of the unit whose row of W holds the link: the one that is influenced.
    destination : hashable, default "to"
        The column of its neighbour.
    weight : hashable, default "weight"
        The column of weights.
    ids : sequence, optional
        All units, in case some never appear in the table.
    standardize : {"row", "spectral", None}, default "row"
        Make each row sum to one, divide all weights by the largest eigenvalue, or leave them as they are.
    empty_rows : {"zero", "uniform"}, default "zero"
        ``"uniform"`` links a unit that is left without neighbours equally to all others. It needs
        ``standardize="row"``.

    Returns
    -------
    dict
        The :class:`Weights` of each period, as :class:`~spdyn.SDPD` takes them.

    Examples
    --------
    >>> import pandas as pd
    >>> flows = pd.DataFrame({"period": [1, 1, 2], "from": ["a", "b", "a"], "to": ["b", "a", "b"], "weight": 5.0})
    >>> spdyn.weights.from_long(flows)[2].islands
    ['b']
    """
    _check_empty_rows(empty_rows, standardize)
    periods = column_or_level(table, time, "time")
    origins = column_or_level(table, origin, "origin")
    destinations = column_or_level(table, destination, "destination")
    values = column_or_level(table, weight, "weight")
    if values.dtype.kind not in "iufb":
        raise WeightsError(f"The column {weight!r} must hold numbers, but has {listing(values, 3)}.")
    codes, named = pd.factorize(origins.append(destinations))
    index = as_ids(named if ids is None else ids, "The units").rename(None)
    positions = locate(named, index)
    if (positions < 0).any():
        raise IdError("The table links units that are not in ", Keyword("ids"), f": {listing(named[positions < 0])}.")
    i, j = np.split(positions[codes], 2)
    links = pd.DataFrame({"i": i, "j": j, "w": values.to_numpy(float)})
    built = {}
    for period, rows in links.groupby(periods, sort=False, observed=True):
        repeats = rows[rows.duplicated(["i", "j"])]
        if repeats.size:
            pairs = list(zip(index[repeats["i"]], index[repeats["j"]], strict=True))
            raise WeightsError(
                f"In period {plain(period)!r}, the table lists {listing(pairs)} twice. Sum or remove the repeats."
            )
        matrix = sp.csr_array((rows["w"], (rows["i"], rows["j"])), shape=(len(index),) * 2)
        weights = from_sparse(matrix, ids=index, standardize=standardize)
        built[period] = _with_empty_rows(weights._from(replace(weights._origin, source="a table of links")), empty_rows)
    return built
