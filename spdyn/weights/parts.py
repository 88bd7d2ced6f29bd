"""Weights taken apart and put together again, for storing them. Internal."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd
import scipy.sparse as sp

from ..linalg.engine import Engine
from ..linalg.sparse.types import Array
from ._families.decay import DecayFamily
from ._families.kernels import OPAQUE, OwnKernel, checked_formula
from ._origin import Landmarks, Origin
from ._weights import Weights

__all__ = [
    "Landmarks",
    "Origin",
    "family_from",
    "family_parts",
    "weights_from",
    "weights_parts",
    "with_code",
    "without_code",
]


def weights_parts(weights: Weights) -> dict[str, Any]:
    return {"engine": weights._engine, "ids": weights._ids, "divisor": weights._divisor, "origin": weights._origin}


def weights_from(engine: Engine, ids: pd.Index, divisor: Array | float, origin: Origin) -> Weights:
    weights = Weights(engine.weights, ids, divisor, origin)
    weights._engine = engine
    return weights


def family_parts(family: DecayFamily) -> dict[str, Any]:
    rule = {"kernel": family._kernel, "standardize": family._standardize, "unit": family._unit}
    own = {} if family._own is None else {"own": (family._own.bounds, family._own.table, family._own.at)}
    return {"distances": family._links, "ids": family._ids, "origin": family._origin, **rule, **own}


def family_from(distances: sp.csr_array, ids: pd.Index, origin: Origin, own: Any = None, **rule: Any) -> DecayFamily:
    family = DecayFamily(distances, ids, **rule)
    family._origin = origin
    if own is not None:
        bounds, table, at = own
        name = OPAQUE if family.kernel == OPAQUE else checked_formula(family.kernel)
        family._own = OwnKernel(name, bounds and tuple(bounds), table=table, at=at)
    return family


def without_code(family: DecayFamily, gamma: float, bounds: tuple[float, float] | None) -> DecayFamily:
    """A function becomes its table at ``gamma``, with the ``bounds`` that the search had."""
    if family._own is None or family._own.function is None:
        return family
    return family._with_own(replace(family._own.stored(gamma, family._distances), bounds=bounds))


def with_code(family: DecayFamily, function: Any) -> DecayFamily:
    return family if family._own is None else family._with_own(family._own.restored(function))
