"""Which regressors get a spatial lag."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import OptionError
from ..estimators.core.rank import INTERCEPT
from ..linalg.sparse.types import Array
from ..weights import Weights
from ..weights.interface import engine_of, matrix_of
from .formulas.sides import Side

Durbin = bool | str | Sequence[str]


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
