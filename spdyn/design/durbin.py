"""Which regressors get a spatial lag."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._errors import OptionError
from ..estimators.core.rank import INTERCEPT
from ..linalg.sparse.csr import by_row, row_sums, with_data
from ..linalg.sparse.qr import tall_r
from ..linalg.sparse.types import Array
from ..linalg.tuning import ROW_SUM_TOLERANCE
from ..weights import Weights
from ..weights.interface import engine_of, matrix_of
from .formulas.sides import Side

Durbin = bool | str | Sequence[str]

_REPEAT_TOLERANCE = 1e-9
"""Of a regressor's variation. A repeat leaves only rounding; a lag that comes close is for the user to judge."""


def durbin_names(
    durbin: Durbin, regressors: dict[str, Array], side: Side, weights: Weights | None, intercepts: Sequence[str] = ()
) -> dict[str, str]:
    """``intercepts`` are those of the regimes."""
    if isinstance(durbin, np.bool_):
        durbin = bool(durbin)
    if durbin is None or durbin is False:
        return {}
    if weights is None:
        raise OptionError("Durbin terms are spatial lags, so they need weights.")
    if durbin is True:
        chosen = set(regressors) - {INTERCEPT, *intercepts}
    elif isinstance(durbin, str | Sequence | pd.Index):
        chosen = {name for term in ([durbin] if isinstance(durbin, str) else durbin) for name in side.named(term)}
    else:
        raise OptionError(f"durbin must be True, False or a list of terms, not {durbin!r}.")
    if INTERCEPT in chosen and INTERCEPT not in regressors:
        raise OptionError(
            "The fixed effects absorb the intercept, so it has no spatial lag. Leave it out of durbin=; with period "
            "effects alone, add the row sums of the weights as a column."
        )
    if INTERCEPT in chosen and engine_of(weights).stochastic:
        raise OptionError(
            "Every row of these weights sums to one, so the spatial lag of the intercept is the intercept. Leave it "
            "out of durbin=."
        )
    return {name: f"W_{name}" for name in regressors if name in chosen}


def with_lags(
    regressors: dict[str, Array], durbin: dict[str, str], weights: Weights | None, lag: Any = None
) -> dict[str, Array]:
    if weights is None:
        return regressors
    return regressors | {
        lagged: (matrix_of(weights) if lag is None else lag) @ regressors[name] for name, lagged in durbin.items()
    }


def with_random_values(weights: Weights) -> sp.csr_array:
    """The same links, row-standardised if they were. A lag that repeats under these does so under any decay too."""
    matrix = matrix_of(weights)
    generic = with_data(matrix, np.random.default_rng(0).uniform(1, 2, matrix.nnz))
    linked = np.diff(matrix.indptr) > 0
    if (np.abs(row_sums(matrix)[linked] - 1) <= ROW_SUM_TOLERANCE).all():
        generic.data /= by_row(generic, row_sums(generic))
    return generic


def repeated_lags(
    own: dict[str, Array], lagged: list[str], constants: list[Array], lag: Any, unknown: Array | None
) -> list[str]:
    """Those of the ``lagged`` columns of one term whose lag adds nothing to the term and to its earlier lags.

    ``constants`` are the intercepts. ``unknown`` cells hold stand-ins, so the lags are taken over the other neighbours.
    """
    if unknown is None:
        columns = [*constants, *own.values(), *(lag @ own[name] for name in lagged)]
    else:
        all_links, known_links = lag @ np.ones(unknown.shape), lag @ (1.0 - unknown)
        used = ~unknown & ((known_links != 0) | (all_links == 0))
        scale = all_links / np.where(known_links != 0, known_links, 1)
        lags = [scale * (lag @ (own[name] * ~unknown)) for name in lagged]
        columns = [column[used] for column in (*constants, *own.values(), *lags)]
    if columns[0].size <= len(columns):
        return []
    # R's columns have the inner products of the long ones.
    coordinates = tall_r(columns).T
    variation = dict(zip(own, np.linalg.norm(coordinates[len(constants) :, len(constants) :], axis=1), strict=False))
    floors = [0.0] * len(constants) + [_REPEAT_TOLERANCE * variation[name] for name in (*own, *lagged)]
    basis = np.zeros_like(coordinates)
    for at, (column, floor) in enumerate(zip(coordinates, floors, strict=True)):
        for _ in range(2):
            column = column - (basis[:at] @ column) @ basis[:at]
        if (length := np.linalg.norm(column)) > floor:
            basis[at] = column / length
    return [name for name, direction in zip(lagged, basis[-len(lagged) :], strict=True) if not direction.any()]
