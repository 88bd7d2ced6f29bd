"""What a model should say about its weights before it is fitted."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from .._errors import ConnectivityWarning, DataWarning, Remarks, WeightsError, counted, listing
from ..linalg.sparse.csr import by_row
from ..weights import Weights
from ..weights.interface import matrix_of, origin_of


def check_weights(weights: Weights, ids: pd.Index, remarks: Remarks, *, label: str, islands_before: int | None) -> None:
    """``islands_before`` is how many islands there were before units were dropped, if any were."""
    matrix = matrix_of(weights)
    if matrix.nnz == 0:
        raise WeightsError(
            f"The {label} are all zero: no unit has a neighbour. Use a larger distance, a tolerance= for borders "
            "that do not quite touch, or k nearest neighbours."
        )
    if (own := matrix.diagonal() != 0).any():
        if matrix.nnz == own.sum():
            raise WeightsError(f"The {label} have entries on the diagonal only: no unit has a neighbour.")
        remarks.warn(
            f"The {label} have a non-zero diagonal: {listing(ids[own])} are their own neighbours, which mixes own "
            "and spillover effects. Set the diagonal to zero unless that is intended.",
            DataWarning,
        )
    if (negative := matrix.data < 0).any():
        rows = np.unique(by_row(matrix, np.arange(weights.n))[negative])
        remarks.warn(
            f"The {label} of {listing(ids[rows])} are negative in places, so a lag is no average of neighbours. "
            "Check that this is intended.",
            DataWarning,
        )
    if message := _disconnection(weights, ids, label, islands_before):
        remarks.warn(message, ConnectivityWarning)


def _disconnection(weights: Weights, ids: pd.Index, label: str, islands_before: int | None) -> str | None:
    islands = np.diff(matrix_of(weights).indptr) == 0
    if weights.n_components == 1 and not islands.any():
        return None
    parts = []
    if islands.any():
        new = int(islands.sum()) - (islands.sum() if islands_before is None else islands_before)
        since = f" ({new:,} new since units were dropped)" if new > 0 else ""
        parts.append(f"{counted(int(islands.sum()), 'island')}{since} with no neighbour: {listing(ids[islands])}")
    labels = weights.component_labels.to_numpy()
    groups, first, sizes = np.unique(labels, return_index=True, return_counts=True)
    minor = np.array([each for each in groups[np.argsort(-sizes, kind="stable")][1:] if sizes[each] > 1], dtype=int)
    if len(minor):
        members = listing(ids[labels == minor[0]] if len(minor) == 1 else ids[first[minor]])
        parts.append(
            f"{weights.n_components:,} components, the largest with {sizes.max():,} units and others holding {members}"
        )
    advice = _how_to_join(origin_of(weights).source, islands=bool(islands.any()), groups=bool(len(minor)))
    return f"The {label} have {', and '.join(parts)}. The fit and its impacts allow for this. To join them, {advice}."


def _how_to_join(source: str, *, islands: bool, groups: bool) -> str:
    """What suits the rule that the weights came from. Attaching islands does not join larger groups."""
    ways = ["attach islands to their nearest neighbour with weights.attach_islands(gdf)"] * islands
    if source.startswith(("queen contiguity", "rook contiguity")):
        larger = "a larger " * (" within " in source)
        ways += ["use knn weights"] * groups + [f"pass {larger}tolerance= if borders only just fail to touch"]
    elif count := re.match(r"(\d+) nearest neighbours", source):
        ways.append(f"link each unit to more neighbours than {count[1]}")
    elif source.startswith("neighbours within"):
        ways.append("widen the distance band")
    elif source.startswith(("exp decay", "power decay")):
        ways.append("keep more links with a larger k= or cutoff=")
    else:
        ways.append("add links between them where the weights were made")
    return ", or ".join(ways)
