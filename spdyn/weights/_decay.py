"""Weights that fall with distance."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._errors import DataWarning, GeometryError, OptionError, check_choice, counted, listing, warn
from ..linalg.structure import by_row, with_data
from ..linalg.types import Array
from ._geometry import layer
from ._limits import check_positive
from ._sites import Sites
from ._weights import SCALINGS, Weights, canonical, scaled

if TYPE_CHECKING:
    import geopandas as gpd

ALL_PAIRS_LIMIT = 2_000
DEFAULT_NEIGHBOURS = 30
_LARGEST_EXPONENT = 700.0


class DecayFamily:
    """W(γ) = exp(−γd) or d^−γ on a fixed set of links. Get one from :func:`decay`."""

    def __init__(
        self, links: sp.csr_array, distances: Array, ids: pd.Index, kernel: str, standardize: str | None
    ) -> None:
        """Internal."""
        self._links, self._distances, self._ids = links, distances, ids
        self._kernel, self._standardize = kernel, standardize

    def __repr__(self) -> str:
        return f"<DecayFamily: {self._kernel} kernel, {counted(self.n, 'unit')}, {counted(self._links.nnz, 'link')}>"

    @property
    def ids(self) -> pd.Index:
        return self._ids.copy()

    @property
    def n(self) -> int:
        return len(self._ids)

    @property
    def kernel(self) -> str:
        return self._kernel

    def at(self, gamma: float) -> Weights:
        """The weights at one rate of decay; for the exponential kernel, γ is per unit of distance."""
        check_positive("gamma", gamma, or_zero=True)
        links = self._links
        exponents = -gamma * (self._distances if self._kernel == "exp" else np.log(self._distances))
        if self._standardize == "row" and links.nnz:
            # Shifting each row by its largest exponent keeps a remote unit from underflowing into an island.
            linked = np.diff(links.indptr) > 0
            peaks = np.zeros(self.n)
            peaks[linked] = np.maximum.reduceat(exponents, links.indptr[:-1][linked])
            shifted = scaled(
                canonical(with_data(links.copy(), np.exp(exponents - by_row(links, peaks)))), self._ids, "row"
            )
            restoring = np.exp(np.clip(peaks, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
            return Weights(shifted._matrix, self._ids, shifted._divisor * restoring)
        if links.nnz and abs(exponents.max()) > _LARGEST_EXPONENT:
            raise OptionError(
                f"gamma={gamma:g} puts the weights beyond floating point at distances around "
                f"{np.median(self._distances):g}. Use a gamma on that scale, or standardize='row'."
            )
        return scaled(canonical(with_data(links.copy(), np.exp(exponents))), self._ids, self._standardize)


def decay(
    gdf: gpd.GeoDataFrame,
    kernel: str = "exp",
    k: int | None = None,
    cutoff: float | None = None,
    *,
    symmetric: bool = True,
    ids: Any = None,
    standardize: str | None = "row",
) -> DecayFamily:
    """The family of weights exp(−γd) or d^−γ; ``.at(γ)`` gives one member.

    Parameters
    ----------
    kernel
        ``"exp"`` or ``"power"``.
    k, cutoff
        Keep the ``k`` nearest neighbours, those within ``cutoff``, or those that pass both tests. With neither,
        all pairs up to 2,000 units, and above that the 30 nearest, with a warning.
    symmetric
        With ``k``, keep a link if either end is among the other's nearest.
    """
    check_choice("kernel", kernel, ("exp", "power"))
    check_choice("standardize", standardize, SCALINGS)
    sites = Sites(*layer(gdf, ids))
    links = canonical(_support(sites, k, cutoff, symmetric))
    distances = sites.distances(links)
    if kernel == "power" and (coincident := distances <= 1e-9 * sites.spherical).any():
        rows, columns = by_row(links, np.arange(sites.n))[coincident], links.indices[coincident]
        pairs = np.unique(np.sort(np.column_stack([rows, columns])), axis=0)
        raise GeometryError(
            f"Power decay is infinite between coincident points: {listing(sites.ids[np.unique(pairs)], 6)}. "
            "Merge or move them, or use kernel='exp'."
        )
    return DecayFamily(links, distances, sites.ids, kernel, standardize)


def _support(sites: Sites, k: int | None, cutoff: float | None, symmetric: bool) -> sp.csr_array:
    if k is None and cutoff is not None:
        return sites.links_within(cutoff, "cutoff")
    if k is None and sites.n <= ALL_PAIRS_LIMIT:
        return sp.csr_array(1 - np.eye(sites.n))
    if k is None:
        warn(
            f"All pairs of {sites.n:,} units would be {sites.n * (sites.n - 1):,} links, so decay keeps each unit's "
            f"{DEFAULT_NEIGHBOURS} nearest neighbours. Choose the support yourself with k= or cutoff=.",
            DataWarning,
        )
    links = sites.nearest_links(DEFAULT_NEIGHBOURS if k is None else k)
    if cutoff is not None:
        check_positive("cutoff", cutoff)
        links.data[sites.distances(links) > cutoff] = 0
    return links.maximum(links.T) if symmetric else links
