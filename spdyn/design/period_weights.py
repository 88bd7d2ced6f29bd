"""Lining a mapping of period → weights up with a panel."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import IdError, Remarks, WeightsError, listing, plain
from .._ids import locate, match
from ..linalg.engine import Engine
from ..weights import Weights
from ..weights.interface import (
    as_weights,
    canonical,
    ids_of,
    is_bare_matrix,
    origin_of,
    period_engine_of,
    reordered,
    restricted,
    stored_links,
    with_exact_row_sums,
)


class PeriodWeights:
    """Weights by period, all in the order of the first one's ids."""

    def __init__(self, mapping: Mapping[Any, Any]) -> None:
        if not mapping:
            raise WeightsError("The mapping of period → weights is empty.")
        self.bare = all(map(is_bare_matrix, mapping.values()))
        self._keys = pd.Index(list(mapping), tupleize_cols=False)
        given = [with_exact_row_sums(as_weights(weights), Remarks()) for weights in mapping.values()]
        self.ids = ids_of(given[0])
        self._weights = []
        for period, weights in zip(self._keys, given, strict=True):
            names = f"the weights of {plain(self._keys[0])!r}", f"those of {plain(period)!r}"
            try:
                self._weights.append(reordered(weights, match(self.ids, ids_of(weights), names, "", Remarks())))
            except IdError as error:
                cause = error.diagnosis or error
                raise IdError("The units change between periods. ", cause, " Give every period the same ids.") from None

    def union(self) -> Any:
        """Every link of any period, both ways, in the form that the weights were given in."""
        either: Any = sum(stored_links(weights).astype(bool) for weights in self._weights)
        links = canonical(either + either.T)
        return links if self.bare else Weights(links, self.ids, origin=origin_of(self._weights[0]))

    def weights_in(self, periods: pd.Index) -> list[Weights]:
        positions = locate(periods, self._keys)
        if (positions < 0).any():
            raise WeightsError(
                f"There are no weights for the periods {listing(periods[positions < 0])}; the mapping has "
                f"{listing(self._keys, 3)}. Every period needs them, and with eta the initial one too."
            )
        return [self._weights[position] for position in positions]

    def engines(self, periods: pd.Index, kept: np.ndarray | None) -> list[Engine]:
        """``kept`` holds the positions of the units in use, where those are not all in order."""
        chosen = self.weights_in(periods)
        if kept is not None:
            chosen = [_among(weights, kept) for weights in chosen]
        empty = [period for period, weights in zip(periods, chosen, strict=True) if stored_links(weights).nnz == 0]
        if empty:
            raise WeightsError(f"The weights are all zero in {listing(empty)}. Check what they are built from.")
        return [period_engine_of(weights) for weights in chosen]


def _among(weights: Weights, kept: np.ndarray) -> Weights:
    return reordered(weights, kept) if len(kept) == weights.n else restricted(weights, kept)
