"""Neighbours by distance between centroids."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .._errors import check_choice
from .._progress import announce
from ._geometry import layer
from ._origin import Origin
from ._sites import Sites
from ._weights import Weights, canonical, scaled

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
    source = f"{k} nearest neighbours" + ", made mutual" * symmetric
    origin = Origin.built(source, geometry, index, "knn", k=k, symmetric=symmetric)
    return scaled(canonical(links.maximum(links.T) if symmetric else links), index, standardize)._from(origin)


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
