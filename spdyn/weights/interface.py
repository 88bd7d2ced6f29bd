"""All that spdyn's other packages may use of ``Weights`` and ``DecayFamily`` besides their public members. Internal.

Only ``parts``, which is for storage, also lets another package in. Nothing here is a copy, so what it returns must not
be changed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..linalg.engine import Engine
from ..linalg.families import Family
from ..linalg.sparse.csr import reduced_by_row
from ..linalg.sparse.types import Array
from ._builders.convert import as_weights, is_bare_matrix
from ._builders.distance import spelt_kernel
from ._builders.rules import extended, extended_family, remedy
from ._families.decay import DecayFamily
from ._families.kernels import NEEDS_FUNCTION, OwnKernel
from ._files.formats import parse
from ._files.reading import AS_IDS, from_links, readings_of, settled, with_exact_row_sums
from ._nearness import Nearness, clearly_nearer, follows_a_rule, nearness
from ._origin import Origin
from ._weights import Weights, canonical, scaled

__all__ = [  # noqa: RUF022
    # Weights from what a user gives.
    "as_weights", "is_bare_matrix", "with_exact_row_sums", "canonical", "scaled", "spelt_kernel", "parse", "from_links",
    # What they hold.
    "matrix_of", "stored_links", "ids_of", "origin_of", "engine_of", "period_engine_of", "is_row_standardised",
    "is_scaled_spectrally", "scaling_in_words",
    # The same weights on other units.
    "reordered", "restricted", "relabelled", "extended", "remedy",
    # Whether they belong to a map, and how a file's numbers are to be read.
    "Nearness", "nearness", "clearly_nearer", "follows_a_rule", "AS_IDS", "readings_of", "settled",
    # Decay families.
    "is_row_family", "even_weights", "own_kernel", "NEEDS_FUNCTION", "restricted_family", "extended_family",
    "matrices_of", "support_of", "distance_unit",
]  # fmt: skip


def matrix_of(weights: Weights) -> sp.csr_array:
    return weights._matrix


def stored_links(weights: Weights) -> sp.csr_array:
    """The matrix without the rows that link to every unit, which are never written out."""
    return weights._stored


def ids_of(weights: Weights) -> pd.Index:
    return weights._ids


def origin_of(weights: Weights) -> Origin:
    return weights._origin


def engine_of(weights: Weights) -> Engine:
    """The one engine that every fit on these weights shares."""
    return weights._engine


def period_engine_of(weights: Weights) -> Engine:
    """As one period of weights that change, where rows that link to every unit stay implicit."""
    return weights._period_engine


def is_row_standardised(weights: Weights) -> bool:
    return weights._row_standardised


def is_scaled_spectrally(weights: Weights) -> bool:
    return weights._spectral and not weights._row_standardised


def scaling_in_words(weights: Weights) -> str:
    return weights._scaling


def reordered(weights: Weights, order: Array) -> Weights:
    """The same weights, with the unit at position ``order[i]`` in row i."""
    return weights._reordered(order)


def restricted(weights: Weights, positions: Array) -> Weights:
    """The weights among the units at ``positions``, standardised again."""
    return weights._subset(positions)


def relabelled(weights: Weights, ids: pd.Index) -> Weights:
    """The same matrix, now that the ids behind its numbers are known."""
    return Weights(weights._matrix, ids, weights._divisor, replace(weights._origin, numbering="labels"))


def is_row_family(family: object) -> bool:
    """Whether it is a ``DecayFamily`` whose members are row-standardised."""
    return isinstance(family, DecayFamily) and family._standardize == "row"


def even_weights(family: DecayFamily) -> Weights:
    """Equal weights on the family's links."""
    return (family if family._own is None else family._with_own(None)).at(0)


def own_kernel(family: DecayFamily) -> OwnKernel | None:
    return family._own


def restricted_family(family: DecayFamily, positions: Array) -> DecayFamily:
    return family._subset(positions)


def matrices_of(family: DecayFamily) -> Family:
    """The row-standardised W(γ), as estimators use it."""
    return family._rows


@dataclass(frozen=True)
class Support:
    """The median distances to a unit's nearest and farthest neighbour, and whether any pair is left unlinked."""

    nearest: float
    farthest: float
    truncated: bool


def support_of(family: DecayFamily) -> Support:
    linked = np.diff(family._links.indptr) > 0
    nearest = reduced_by_row(family._links, family._distances, np.minimum)[linked]
    farthest = reduced_by_row(family._links, family._distances, np.maximum)[linked]
    return Support(float(np.median(nearest)), float(np.median(farthest)), family._truncated)


def distance_unit(family: DecayFamily) -> str:
    return family._unit
