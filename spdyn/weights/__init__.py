"""Spatial weights: built from geometry, read from files, or taken from libpysal and scipy."""

from ._contiguity import queen, rook
from ._convert import from_graph, from_sparse
from ._decay import DecayFamily, decay
from ._distance import distance_band, knn
from ._files import read
from ._varying import from_long, inverse_distance, price_ratio, time_varying
from ._weights import Weights

__all__ = [
    "DecayFamily",
    "Weights",
    "decay",
    "distance_band",
    "from_graph",
    "from_long",
    "from_sparse",
    "inverse_distance",
    "knn",
    "price_ratio",
    "queen",
    "read",
    "rook",
    "time_varying",
]
