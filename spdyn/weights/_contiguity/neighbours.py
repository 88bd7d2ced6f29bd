"""Queen and rook contiguity."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._errors import DataWarning, OptionError, check_count, check_positive, listing, warn
from ..._messages import Keyword, Message, Name, PythonOnly, Setting
from ..._progress import announce
from .._geometry import check_links, layer
from .._origin import Origin
from .._weights import Weights, canonical, scaled
from .borders import (
    Boundaries,
    has_near_copies,
    has_unmatched_edge,
    missed_borders,
    near_pairs,
    sharing,
    snap_distance,
    snap_together,
    typical_size,
)

if TYPE_CHECKING:
    import geopandas as gpd

# Each order takes a sparse product.
_HIGHEST_ORDER = 50


def queen(
    gdf: gpd.GeoDataFrame,
    *,
    order: int = 1,
    include_lower: bool = False,
    tolerance: float | None = None,
    ids: Any = None,
    standardize: str | None = "row",
) -> Weights:
    """Link polygons that share a vertex: queen contiguity.

    Vertices that differ only by rounding count as one.

    Parameters
    ----------
    gdf : geopandas.GeoDataFrame
        One polygon or multipolygon for each unit.
    order : int, default 1
        Link units exactly this many steps apart: 2 gives the neighbours of neighbours. At most 50.
    include_lower : bool, default False
        Also link units that are fewer than ``order`` steps apart.
    tolerance : float, optional
        Also link shapes that come within this distance, in the layer's coordinates, without sharing a vertex. Zero
        finds those that touch or overlap.
    ids : hashable or sequence, optional
        The name of the id column, or one id for each row. By default the index is used.
    standardize : {"row", "spectral", None}, default "row"
        Make each row sum to one, divide all weights by the largest eigenvalue, or leave them as they are.

    Returns
    -------
    Weights
        Every link is mutual, and all have the same weight before standardising.

    Notes
    -----
    Rounding means up to 1.5e-8, as in spdep, or 1e-13 of the largest coordinate. A sample of the map is searched for
    borders without a shared vertex, with a warning if 1% or more have no link. A ``tolerance`` above zero compares all
    nearby pairs, which is far slower on a large layer. For rook contiguity, such a border must be longer than four
    times the tolerance.

    Examples
    --------
    >>> states = spdyn.read("sample:states")
    >>> spdyn.weights.queen(states, ids="abbr")
    <Weights: 46 units, 188 links, row-standardised>
    """
    return _contiguity(gdf, False, order, include_lower, tolerance, ids, standardize)


def rook(
    gdf: gpd.GeoDataFrame,
    *,
    order: int = 1,
    include_lower: bool = False,
    tolerance: float | None = None,
    ids: Any = None,
    standardize: str | None = "row",
) -> Weights:
    """Link polygons that share an edge: rook contiguity.

    Shapes that meet only at a corner are not neighbours. Vertices that differ only by rounding count as one.

    Parameters
    ----------
    gdf : geopandas.GeoDataFrame
        One polygon or multipolygon for each unit.
    order : int, default 1
        Link units exactly this many steps apart: 2 gives the neighbours of neighbours. At most 50.
    include_lower : bool, default False
        Also link units that are fewer than ``order`` steps apart.
    tolerance : float, optional
        Also link shapes whose borders run within this distance of each other, in the layer's coordinates, without
        sharing vertices.
    ids : hashable or sequence, optional
        The name of the id column, or one id for each row. By default the index is used.
    standardize : {"row", "spectral", None}, default "row"
        Make each row sum to one, divide all weights by the largest eigenvalue, or leave them as they are.

    Returns
    -------
    Weights
        Every link is mutual, and all have the same weight before standardising.

    Examples
    --------
    >>> tracts = spdyn.read("sample:boston")
    >>> spdyn.weights.rook(tracts, ids="tract")
    <Weights: 506 units, 2,676 links, row-standardised>
    """
    return _contiguity(gdf, True, order, include_lower, tolerance, ids, standardize)


def _contiguity(
    gdf: Any, by_edge: bool, order: int, include_lower: bool, tolerance: float | None, ids: Any, standardize: str | None
) -> Weights:
    check_count("order", order, most=_HIGHEST_ORDER)
    if not isinstance(include_lower, bool):
        raise OptionError(Name("include_lower"), f" must be True or False, not {include_lower!r}.")
    if tolerance is not None:
        check_positive("tolerance", tolerance, or_zero=True)
    geometry, index = layer(gdf, ids)
    announce("finding shared borders")
    shapes = geometry.array
    boundaries = Boundaries.of(shapes, index, by_ring=by_edge or tolerance is not None)
    size = typical_size(shapes)
    snap = snap_distance(boundaries.coordinates, size)
    links = _shared(boundaries, len(index), snap, by_edge)
    builder = "rook" if by_edge else "queen"
    source = f"{builder} contiguity"
    caveat = None
    if tolerance is not None:
        shapes = np.asarray(shapes)
        suspects = has_unmatched_edge(shapes, boundaries) if tolerance <= snap else None
        links = links + near_pairs(shapes, tolerance, snap, by_edge, links, suspects)
        source += f" within {tolerance:g}"
    else:
        missed = missed_borders(shapes, boundaries.corners(), size, snap, by_edge, links)
        if missed is not None:
            caveat = _missed_in_words(*missed, index, by_edge)
            warn(caveat, DataWarning)
    if order > 1:
        source += f", order {order} and lower" if include_lower else f", order {order}"
    options = {"order": order, "include_lower": include_lower, "tolerance": tolerance}
    origin = replace(Origin.built(source, geometry, index, builder, **options), caveat=caveat)
    return scaled(canonical(higher_order(links, order, include_lower)), index, standardize)._from(origin)


def _missed_in_words(share: float, needed: float, pair: tuple[int, int], index: pd.Index, by_edge: bool) -> Message:
    return Message(
        f"About {share:.0%} of the borders between these shapes have no link, because the two sides share no "
        f"{'edge between the same vertices' if by_edge else 'vertex'}, as for {listing(index[list(pair)])}. "
        "Pass ",
        Setting("tolerance", float(f"{needed:g}"), spelt=f"tolerance={needed:g}"),
        PythonOnly(f" (--tolerance {needed:g})"),
        " to link them.",
    )


def _shared(boundaries: Boundaries, n: int, snap: float, by_edge: bool) -> sp.csr_array:
    """Links through shared vertices or edges, which are snapped together if they need it."""
    if by_edge:
        snap_together(boundaries.coordinates, snap)
        ends, ring, _ = boundaries.edges()
        links = sharing(ends, boundaries.owners[ring], n)
    else:
        # Most layers are clean, and their distinct vertices show it at a fraction of the cost of snapping all.
        links = sharing(*boundaries.vertices(), n, lambda distinct: not has_near_copies(distinct, snap))
        if links is None:
            snap_together(boundaries.coordinates, snap)
            links = sharing(*boundaries.vertices(), n)
    assert links is not None
    return links


def higher_order(links: sp.csr_array, order: int, include_lower: bool) -> sp.csr_array:
    """From mutual links, those between units exactly or at most ``order`` steps apart."""
    if order == 1:
        return links
    n = links.shape[0]
    # On a map, the units within k steps grow as k².
    check_links(
        min(links.nnz * order * (order + 1) / 2, float(n) ** 2),
        Message(Keyword("order", int(order))),
        "Use a lower order.",
    )
    previous = sp.eye_array(n, dtype=bool, format="csr")
    frontier = reached = links
    for _ in range(order - 1):
        # One step from the frontier leads back at most to the ring before it.
        beyond = (frontier @ links) > (frontier + previous)
        previous = frontier
        frontier = beyond
        reached = reached + frontier if include_lower else frontier
    return reached
