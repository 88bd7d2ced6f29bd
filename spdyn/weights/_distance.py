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
    """Link each unit to the ``k`` nearest others.

    Parameters
    ----------
    symmetric
        Also link each unit to those that chose it, which allows the faster Cholesky factorisation.
    ids
        A column name or a sequence; the index by default.
    standardize
        ``"row"``, ``"spectral"`` or ``None``.
    """
    check_choice("symmetric", symmetric, (True, False))
    geometry, index = layer(gdf, ids)
    sites = Sites(geometry, index)
    announce("finding nearest neighbours")
    links = sites.nearest_links(k)
    origin = Origin.built(f"{k} nearest neighbours" + ", made mutual" * symmetric, geometry, index)
    return scaled(canonical(links.maximum(links.T) if symmetric else links), index, standardize)._from(origin)


def distance_band(
    gdf: gpd.GeoDataFrame, threshold: float, *, ids: Any = None, standardize: str | None = "row"
) -> Weights:
    """Link units at most ``threshold`` apart: in CRS units, or great-circle kilometres for a geographic CRS."""
    geometry, index = layer(gdf, ids)
    sites = Sites(geometry, index)
    announce("finding neighbours within the band")
    links = canonical(sites.links_within(threshold, "threshold"))
    source = f"neighbours within {threshold:g}" + " km" * sites.spherical
    return scaled(links, index, standardize)._from(Origin.built(source, geometry, index))
