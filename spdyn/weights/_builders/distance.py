"""Neighbours by distance between centroids, and kernel weights for spatial HAC covariances."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._errors import OptionError, check_choice
from ..._messages import Keyword
from ..._progress import announce
from ...io.shapes import check_not_empty
from ...linalg.sparse.csr import by_row
from ...linalg.sparse.types import Array
from .._geometry import Sites, layer
from .._origin import Origin
from .._weights import Weights, canonical, scaled

if TYPE_CHECKING:
    import geopandas as gpd


def knn(
    gdf: gpd.GeoDataFrame, k: int, *, symmetric: bool = False, ids: Any = None, standardize: str | None = "row"
) -> Weights:
    """Link each unit to its ``k`` nearest neighbours.

    Parameters
    ----------
    gdf : geopandas.GeoDataFrame
        Points, or polygons whose centroids are used. Distances follow great circles if the CRS is geographic.
    k : int
        The number of neighbours.
    symmetric : bool, default False
        Also link each unit to those that chose it, which allows the faster Cholesky factorisation.
    ids : hashable or sequence, optional
        The name of the id column, or one id for each row. By default the index is used.
    standardize : {"row", "spectral", None}, default "row"
        Make each row sum to one, divide all weights by the largest eigenvalue, or leave them as they are.

    Returns
    -------
    Weights
        Without islands. Links need not be mutual unless ``symmetric``.

    Notes
    -----
    Ties are broken by position and then id, so the order of rows does not matter. Great circles have a radius of 6,371
    km. A layer without a CRS is taken as planar, with a warning if its coordinates could be degrees.

    Examples
    --------
    >>> states = spdyn.read("sample:states")
    >>> spdyn.weights.knn(states, 4, ids="abbr")
    <Weights: 46 units, 184 links, row-standardised>
    """
    check_choice("symmetric", symmetric, (True, False))
    geometry, index = layer(gdf, ids)
    sites = Sites(geometry, index)
    announce("finding nearest neighbours")
    links = sites.nearest_links(k)
    source = f"{k} nearest neighbours"
    if symmetric:
        links = links.maximum(links.T)
        source += ", made mutual"
    origin = Origin.built(source, geometry, index, "knn", k=k, symmetric=symmetric)
    return scaled(canonical(links), index, standardize)._from(origin)


def distance_band(
    gdf: gpd.GeoDataFrame, threshold: float, *, ids: Any = None, standardize: str | None = "row"
) -> Weights:
    """Link all units that lie within a distance of each other.

    Parameters
    ----------
    gdf : geopandas.GeoDataFrame
        Points, or polygons whose centroids are used. Distances follow great circles if the CRS is geographic.
    threshold : float
        The greatest distance: in the units of a projected CRS, or in kilometres for a geographic one.
    ids : hashable or sequence, optional
        The name of the id column, or one id for each row. By default the index is used.
    standardize : {"row", "spectral", None}, default "row"
        Make each row sum to one, divide all weights by the largest eigenvalue, or leave them as they are.

    Returns
    -------
    Weights
        Every link is mutual. A unit with no other in reach is an island.

    Examples
    --------
    These states are projected in metres, so this band is 700 km:

    >>> states = spdyn.read("sample:states")
    >>> spdyn.weights.distance_band(states, 700_000, ids="abbr")
    <Weights: 46 units, 356 links, row-standardised>
    """
    geometry, index = layer(gdf, ids)
    sites = Sites(geometry, index)
    announce("finding neighbours within the band")
    links = canonical(sites.links_within(threshold, "threshold"))
    source = f"neighbours within {threshold:,.10g} {_unit_of(geometry, sites)}".rstrip()
    origin = Origin.built(source, geometry, index, "distance_band", threshold=threshold)
    return scaled(links, index, standardize)._from(origin)


def _unit_of(geometry: gpd.GeoSeries, sites: Sites) -> str:
    if sites.spherical:
        return "km"
    name = geometry.crs.axis_info[0].unit_name if geometry.crs is not None and geometry.crs.axis_info else ""
    return {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "ft"}.get(name, "")


# Kernel weights from their spelling, for spatial HAC covariances.


_SHAPES: dict[str, Callable[[Array], Array]] = {
    "triangular": lambda z: 1 - z,
    "quadratic": lambda z: 1 - z**2,
    "quartic": lambda z: (1 - z**2) ** 2,
    "parzen": lambda z: np.where(z < 0.5, 1 - 6 * z**2 * (1 - z), 2 * (1 - z) ** 3),
    "uniform": np.ones_like,
}
# The bandwidth lies just beyond the farthest neighbour, as libpysal's does.
_MARGIN = 1.0000001


def _parsed(spelling: str) -> tuple[str, float, str]:
    """The kind of reach, its size, and the kernel's shape."""
    found = re.fullmatch(r"(knn:\d+|band:[\d.]+(?:e[-+]?\d+)?)(?::(\w+))?", spelling.strip().lower())
    if found:
        reach, size = found[1].split(":")
        shape = found[2] or "triangular"
        with suppress(ValueError):
            if shape in _SHAPES:
                return reach, float(size), shape
    raise OptionError(
        Keyword("kernel", spelling),
        " is not a kernel. Write 'knn:K' or 'band:DISTANCE', and if wanted a shape, as in 'knn:40:quadratic'. The "
        f"shapes are {', '.join(_SHAPES)}; the first is the default.",
    )


def spelt_kernel(spelling: str, geometry: gpd.GeoSeries, ids: pd.Index) -> tuple[sp.csr_array, str]:
    """The kernel without its diagonal, and its description. Every shape is one at distance zero."""
    reach, size, shape = _parsed(spelling)
    check_not_empty(geometry, ids)
    sites = Sites(geometry, ids)
    announce("building the kernel")
    if reach == "knn":
        links = sites.nearest_links(int(size))
        distances = sites.distances(links)
        bandwidth = by_row(links, distances.reshape(sites.n, -1).max(axis=1) * _MARGIN)
        words = f"on the {size:.0f} nearest neighbours"
    else:
        links = sites.links_within(size, "the kernel's band")
        distances = sites.distances(links)
        bandwidth = np.array(size)
        words = f"within {size:g} km" if sites.spherical else f"within {size:g}"
    np.divide(distances, bandwidth, out=distances, where=bandwidth > 0)
    links.data = _SHAPES[shape](np.minimum(distances, 1, out=distances))
    return links, f"{shape} kernel {words}"
