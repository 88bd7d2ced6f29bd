"""Weights taken apart and put together again, for storing them. Internal."""

from __future__ import annotations

from typing import Any

import pandas as pd
import scipy.sparse as sp

from ..linalg.engine import Engine
from ..linalg.sparse.types import Array
from ._decay import DecayFamily
from ._origin import Landmarks, Origin
from ._weights import Weights

__all__ = ["Landmarks", "Origin", "family_from", "family_parts", "weights_from", "weights_parts"]


def weights_parts(weights: Weights) -> dict[str, Any]:
    return {"engine": weights._engine, "ids": weights._ids, "divisor": weights._divisor, "origin": weights._origin}


def weights_from(engine: Engine, ids: pd.Index, divisor: Array | float, origin: Origin) -> Weights:
    weights = Weights(engine.weights, ids, divisor, origin)
    weights._engine = engine
    return weights


def family_parts(family: DecayFamily) -> dict[str, Any]:
    rule = {"kernel": family._kernel, "standardize": family._standardize, "unit": family._unit}
    return {"distances": family._links, "ids": family._ids, "origin": family._origin, **rule}


def family_from(distances: sp.csr_array, ids: pd.Index, origin: Origin, **rule: Any) -> DecayFamily:
    family = DecayFamily(distances, ids, **rule)
    family._origin = origin
    return family
