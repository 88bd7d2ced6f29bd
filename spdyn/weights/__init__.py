"""Spatial weights: built from geometry, read from files, or taken from libpysal and scipy."""

from ._builders.convert import from_graph, from_sparse
from ._builders.distance import distance_band, knn
from ._contiguity.neighbours import queen, rook
from ._families.decay import DecayFamily, decay
from ._families.varying import from_long, inverse_distance, price_ratio, time_varying
from ._files.reading import read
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
