"""Kernel weights from their spelling, for spatial HAC covariances."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._errors import OptionError
from .._progress import announce
from ..linalg.sparse.csr import by_row
from ..linalg.sparse.types import Array
from ._geometry import check_not_empty
from ._sites import Sites

if TYPE_CHECKING:
    import geopandas as gpd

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
    found = re.fullmatch(r"(?:(knn):(\d+)|(band):([\d.]+(?:e[-+]?\d+)?))(?::(\w+))?", spelling.strip().lower())
    try:
        if found and (found[5] or "triangular") in _SHAPES:
            return found[1] or found[3], float(found[2] or found[4]), found[5] or "triangular"
    except ValueError:
        pass
    raise OptionError(
        f"kernel={spelling!r} is not a kernel. Write 'knn:K' or 'band:DISTANCE', and if wanted a shape, as in "
        f"'knn:40:quadratic'. The shapes are {', '.join(_SHAPES)}; the first is the default."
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
        distances, bandwidth = sites.distances(links), np.array(size)
        words = f"within {size:g}" + " km" * sites.spherical
    np.divide(distances, bandwidth, out=distances, where=bandwidth > 0)
    links.data = _SHAPES[shape](np.minimum(distances, 1, out=distances))
    return links, f"{shape} kernel {words}"
