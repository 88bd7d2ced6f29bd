"""Weights that fall with distance, on the map or as the user supplies it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._errors import (
    DataWarning,
    GeometryError,
    OptionError,
    Remarks,
    WeightsError,
    check_choice,
    check_count,
    check_positive,
    counted,
    listing,
    warn,
)
from ..._ids import as_ids, counts_from, frame_ids, match, sequence_ids
from ..._messages import Keyword, Message, Name, PythonOnly, Setting
from ...linalg.families import Family, KernelFamily
from ...linalg.sparse.csr import by_row, with_data
from ...linalg.sparse.types import Array
from .._geometry import Sites, check_links, layer
from .._origin import Origin
from .._weights import SCALINGS, Weights, canonical, scaled
from .kernels import OPAQUE, OwnKernel

if TYPE_CHECKING:
    import geopandas as gpd


# All pairs of this many units are four million links. Above it, each unit keeps its nearest.
ALL_PAIRS_LIMIT = 2_000
DEFAULT_NEIGHBOURS = 30
# exp overflows a little above this.
_LARGEST_EXPONENT = 700.0


class DecayFamily:
    """The weights W(γ) = exp(−γd), d^−γ or f(γ, d) on a fixed set of links, for every γ. Get one from :func:`decay`.

    Examples
    --------
    >>> family = spdyn.weights.decay(spdyn.read("sample:states"), "power", ids="abbr")
    >>> family.kernel, family.n
    ('power', 46)
    """

    _origin = Origin()
    _own: OwnKernel | None = None

    def __init__(self, distances: sp.csr_array, ids: pd.Index, kernel: str, standardize: str | None, unit: str) -> None:
        """Internal. ``distances`` stores one entry for each link, zeros included."""
        self._links = distances
        self._distances = distances.data
        self._ids = ids
        self._kernel = kernel
        self._standardize = standardize
        self._unit = unit
        if kernel == "power":
            self._check_apart()

    def _check_apart(self) -> None:
        # On the sphere, rounding leaves a trace of distance between two copies of a point.
        coincident = self._distances <= (1e-9 if self._unit == "km" else 0.0)
        if coincident.any():
            origins = by_row(self._links, np.arange(self.n))
            units = np.unique([origins[coincident], self._links.indices[coincident]])
            raise GeometryError(
                f"Power decay is infinite between coincident points: {listing(self._ids[units], 6)}. "
                "Merge or move them, or use ",
                PythonOnly("kernel='exp'", instead="exp in place of power"),
                ".",
            )

    @property
    def _costs(self) -> Array:
        return np.log(self._distances) if self._kernel == "power" else self._distances

    @property
    def _truncated(self) -> bool:
        return self._links.nnz < self.n * (self.n - 1)

    @cached_property
    def _rows(self) -> Family:
        if self._own is not None:
            return KernelFamily(self._links, self._own, self._own.bounds, self._own.name != OPAQUE)
        return Family(self._links, self._costs)

    def _with_own(self, own: OwnKernel | None) -> DecayFamily:
        family = DecayFamily(self._links, self._ids, self._kernel, self._standardize, self._unit)
        family._origin = self._origin
        family._own = own
        return family

    def _subset(self, positions: Array) -> DecayFamily:
        if np.array_equal(positions, np.arange(self.n)):
            return self
        # Numbered from one, because indexing would drop a distance of zero.
        kept = with_data(self._links, np.arange(1, self._links.nnz + 1))[positions][:, positions].sorted_indices()
        family = DecayFamily(
            with_data(kept, self._distances[kept.data - 1]),
            self._ids[positions],
            self._kernel,
            self._standardize,
            self._unit,
        )
        family._origin = self._origin
        family._own = self._own
        return family

    def _source_at(self, gamma: float) -> str:
        return ", ".join(filter(None, [f"{self._kernel} decay at {gamma:.4g}", self._origin.source]))

    def __repr__(self) -> str:
        return f"<DecayFamily: {self._kernel} kernel, {counted(self.n, 'unit')}, {counted(self._links.nnz, 'link')}>"

    @property
    def ids(self) -> pd.Index:
        """The unit of each row and column."""
        return self._ids.copy()

    @property
    def n(self) -> int:
        """The number of units."""
        return len(self._ids)

    @property
    def kernel(self) -> str:
        """``"exp"``, ``"power"``, your own kernel as arithmetic, or ``"function"`` if it cannot be written so."""
        return self._kernel

    def at(self, gamma: float) -> Weights:
        """The weights at one rate of decay.

        Parameters
        ----------
        gamma : float
            The rate γ, zero or more. For the exponential kernel it is per unit of distance. With that and the
            power kernel, zero weights all links equally.

        Returns
        -------
        Weights
            Standardised as the family was asked to be.

        Examples
        --------
        Inverse squared distance:

        >>> family = spdyn.weights.decay(spdyn.read("sample:states"), "power", ids="abbr")
        >>> family.at(2)
        <Weights: 46 units, 2,070 links, row-standardised>
        """
        check_positive("gamma", gamma, or_zero=True)
        links = self._links
        origin = replace(self._origin, source=self._source_at(gamma)).then(gamma=float(gamma))
        if self._standardize == "row":
            matrix, log_sums = self._rows.shifted(gamma)
            log_sums = np.clip(np.nan_to_num(log_sums), -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
            return Weights(matrix, self._ids, np.exp(log_sums), origin)
        if self._own is not None:
            raw = canonical(with_data(links.copy(), self._own(gamma, self._distances)))
            return scaled(raw, self._ids, self._standardize)._from(origin)
        exponents = -gamma * self._costs
        if links.nnz and abs(exponents.max()) > _LARGEST_EXPONENT:
            raise OptionError(
                Keyword("gamma", float(f"{gamma:g}"), spelt=f"gamma={gamma:g}"),
                f" puts the weights beyond floating point at distances around {np.median(self._distances):g}. Use a "
                "gamma on that scale, or ",
                Setting("standardize", "row"),
                ".",
            )
        raw = canonical(with_data(links.copy(), np.exp(exponents)))
        return scaled(raw, self._ids, self._standardize)._from(origin)


def decay(
    gdf: gpd.GeoDataFrame | None = None,
    kernel: str | Callable[[float, Array], Any] = "exp",
    k: int | None = None,
    cutoff: float | None = None,
    *,
    symmetric: bool = True,
    distances: Any = None,
    ids: Any = None,
    standardize: str | None = "row",
    bounds: tuple[float, float] | None = None,
) -> DecayFamily:
    """Weights that fall with distance, at a rate γ that is left open.

    Pass the family to :class:`~spdyn.MRSAR`, :class:`~spdyn.SEM` or :class:`~spdyn.SpatialPanel` to estimate γ, or
    take one member with :meth:`DecayFamily.at`.

    Parameters
    ----------
    gdf : geopandas.GeoDataFrame, optional
        Points, or polygons whose centroids are used. Distances are in the units of a projected CRS, or in great-circle
        kilometres for a geographic one. It may be left out if ``distances`` are given.
    kernel : str or callable, default "exp"
        The weight at distance d before standardising: ``"exp"`` for exp(−γd), ``"power"`` for d^−γ, arithmetic such as
        ``"1 / (1 + gamma * d)"``, or a function ``f(gamma, d)`` of a number and an array of distances.
    k : int, optional
        Keep only each unit's ``k`` nearest neighbours. With neither ``k`` nor ``cutoff``, all pairs are kept up to
        2,000 units, and above that the 30 nearest, with a warning.
    cutoff : float, optional
        Keep only neighbours within this distance. With ``k`` too, a link must pass both tests.
    symmetric : bool, default True
        With ``k``, keep a link if either end is among the other's nearest.
    distances : pandas.DataFrame, numpy.ndarray or scipy sparse matrix, optional
        Your own distances, such as travel times, in place of those between centroids: a square DataFrame labelled by
        id, an array in the order of the rows, or a sparse matrix whose stored entries are the possible links.
    ids : hashable or sequence, optional
        The name of the id column, or one id for each row. By default the index is used.
    standardize : {"row", "spectral", None}, default "row"
        Make each row sum to one, divide all weights by the largest eigenvalue, or leave them as they are.
    bounds : pair of float, optional
        With your own kernel, the lowest and highest γ that a model tries. By default, all that change the weights.

    Returns
    -------
    DecayFamily
        The links and their distances.

    Notes
    -----
    Your own kernel returns finite weights that are not negative, and γ may be any positive number: a rate, an exponent
    or a bandwidth. A unit whose weights are all zero keeps its nearest neighbour. Standard errors assume that the
    kernel is smooth in γ.

    A saved fit holds no code. It keeps a kernel made of arithmetic, comparisons and numpy's ``exp``, ``log``, ``sqrt``,
    ``where``, ``minimum``, ``maximum`` and the like as text. Of any other function, such as one with an ``if``, it
    keeps the value and slope on every link at the fitted γ, against which ``spdyn.load(path, kernel=f)`` checks ``f``.

    Examples
    --------
    >>> tracts = spdyn.read("sample:boston")
    >>> spdyn.weights.decay(tracts, "power", k=30)
    <DecayFamily: power kernel, 506 units, 18,922 links>
    """
    own = None if isinstance(kernel, str) and kernel in ("exp", "power") else OwnKernel.of(kernel, bounds)
    if own is None and bounds is not None:
        raise OptionError("bounds= goes with your own kernel, such as 'exp(-gamma * d)'. Leave it out here.")
    kernel = str(kernel) if own is None else own.name
    check_choice("symmetric", symmetric, (True, False))
    check_choice("standardize", standardize, SCALINGS)
    if distances is not None:
        index = _distance_ids(distances, gdf, ids)
        links = _given_distances(distances, index, k, cutoff, symmetric)
        family = DecayFamily(links, index, kernel, standardize, "given units")
        # Distances labelled by id may well be economic ones.
        labelled = isinstance(distances, pd.DataFrame) and counts_from(distances.index) != 0
        positional = not labelled and gdf is None and ids is None
        family._origin = Origin("positions" if positional else "labels", geographic=not labelled, values="declared")
        return family._with_own(own)
    geometry, index = layer(gdf, ids)
    sites = Sites(geometry, index)
    links = canonical(_support(sites, k, cutoff, symmetric))
    unit = "km" if sites.spherical else "CRS units"
    family = DecayFamily(with_data(links, sites.distances(links)), index, kernel, standardize, unit)
    if k is None and cutoff is None and sites.n > ALL_PAIRS_LIMIT:
        k = DEFAULT_NEIGHBOURS
    family._origin = Origin.built(
        _support_in_words(sites.n, k, cutoff),
        geometry,
        index,
        "decay",
        kernel=kernel,
        k=k,
        cutoff=cutoff,
        symmetric=symmetric,
    )
    if kernel == OPAQUE:
        family._origin = replace(family._origin, rule=None)
    return family._with_own(own)


def _support_in_words(n: int, k: int | None, cutoff: float | None) -> str:
    if cutoff is None:
        return "all pairs" if k is None and n <= ALL_PAIRS_LIMIT else f"{k or DEFAULT_NEIGHBOURS} nearest neighbours"
    within = f"neighbours within {cutoff:,.10g}"
    return within if k is None else f"{k} nearest {within}"


def _support(sites: Sites, k: int | None, cutoff: float | None, symmetric: bool) -> sp.csr_array:
    if k is None and cutoff is not None:
        return sites.links_within(cutoff, "cutoff")
    if k is None and sites.n <= ALL_PAIRS_LIMIT:
        return sp.csr_array(1 - np.eye(sites.n))
    if k is None:
        warn(
            Message(
                f"All pairs of {sites.n:,} units would be {sites.n * (sites.n - 1):,} links, so decay keeps each "
                f"unit's {DEFAULT_NEIGHBOURS} nearest neighbours. Choose the support yourself with ",
                Setting("k"),
                " or ",
                Setting("cutoff"),
                ".",
            ),
            DataWarning,
        )
    links = sites.nearest_links(DEFAULT_NEIGHBOURS if k is None else k)
    if cutoff is not None:
        check_positive("cutoff", cutoff)
        links.data[sites.distances(links) > cutoff] = 0
    return links.maximum(links.T) if symmetric else links


# Distances that the user supplies.


def _distance_ids(distances: Any, frame: pd.DataFrame | None, ids: Any) -> pd.Index:
    if frame is not None:
        return frame_ids(frame, ids)
    if ids is None and isinstance(distances, pd.DataFrame):
        return as_ids(distances.index, "The rows of the distances")
    n = distances.shape[0] if hasattr(distances, "shape") else len(distances)
    return pd.RangeIndex(n) if ids is None else sequence_ids(ids, n)


def _entries(distances: Any, ids: pd.Index) -> sp.csr_array:
    """Every stated distance between two different units, zeros included."""
    n = len(ids)
    if isinstance(distances, pd.DataFrame):
        hint = "Label the rows and columns of the distances by id."
        axes = [
            match(ids, as_ids(axis, "The distances"), ("the units", "the distances"), hint, Remarks())
            for axis in distances.axes
        ]
        distances = distances.iloc[axes[0], axes[1]].apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    if getattr(distances, "shape", None) != (n, n):
        raise WeightsError(Name("distances"), f" must be {n:,} × {n:,}, one row and column for each unit.")
    if sp.issparse(distances):
        stored = sp.coo_array(distances)
        rows = stored.row
        columns = stored.col
        values = stored.data.astype(float)
    else:
        check_links(float(n) ** 2, "A full table of distances", "Pass a sparse matrix of the near pairs.")
        rows, columns = np.divmod(np.arange(n * n), n)
        values = np.asarray(distances, dtype=float).ravel()
    kept = (rows != columns) & (values != np.inf)
    bad = kept & ~(values >= 0)
    if bad.any():
        raise WeightsError(
            f"The distances from {listing(ids[np.unique(rows[bad])])} are negative or missing. Use inf for no link."
        )
    return sp.csr_array((values[kept], (rows[kept], columns[kept])), shape=(n, n))


def _given_distances(
    distances: Any, ids: pd.Index, k: int | None, cutoff: float | None, symmetric: bool
) -> sp.csr_array:
    """The distances on the chosen support."""
    entries = _entries(distances, ids)
    rows = by_row(entries, np.arange(len(ids)))
    kept = np.ones(entries.nnz, dtype=bool)
    if k is not None:
        check_count("k", k)
        # Ties go by id, not by the order of the rows.
        rank_of_id = np.argsort(np.argsort(ids.map(str)))
        order = np.lexsort([rank_of_id[entries.indices], entries.data, rows])
        kept[order] = np.arange(entries.nnz) - by_row(entries, entries.indptr[:-1]) < k
        if symmetric:
            kept |= with_data(entries, kept)[entries.indices, rows]
    if cutoff is not None:
        check_positive("cutoff", cutoff)
        kept &= entries.data <= cutoff
    return sp.csr_array((entries.data[kept], (rows[kept], entries.indices[kept])), shape=entries.shape)
