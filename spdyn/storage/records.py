"""Dataclasses, stored field by field, so that a new field or a new extra needs no code here.

A field that a file lacks takes its default.
"""

from __future__ import annotations

import dataclasses
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from .._errors import Remarks
from ..design.design import Design, Request
from ..design.layout import Layout, RowKeys
from ..design.regimes import RegimeRequest, Regimes
from ..estimators.core.problem import Estimate, Settings, extra_kinds
from ..linalg.traces.quadrature import ProbePlan
from ..linalg.traces.refinement import Policy
from ..results.fit import Numerics
from ..weights.parts import Landmarks, Origin
from .archive import Unknown, require
from .codec import Codec

# Files hold these tags, so they stay when a class is renamed. An extra names its own tag.
_TAGGED = {
    "design": Design,
    "request": Request,
    "keys": RowKeys,
    "layout": Layout,
    "remarks": Remarks,
    "settings": Settings,
    "estimate": Estimate,
    "numerics": Numerics,
    "probe_plan": ProbePlan,
    "policy": Policy,
    "origin": Origin,
    "landmarks": Landmarks,
    "design:regime_request": RegimeRequest,
    "design:regimes": Regimes,
}
_ANNOTATED = {"str": str, "int": Integral, "float": Real, "Array": np.ndarray, "pd.Index": pd.Index, "None": type(None)}
_ANNOTATED |= {"dict": dict, "list": list, "tuple": (tuple, list), "pd.DataFrame": pd.DataFrame}


def _parts(record: Any) -> dict[str, Any]:
    return {each.name: getattr(record, each.name) for each in dataclasses.fields(record) if each.init}


def _whole(tag: str, kind: Any, /, **parts: Any) -> Any:
    annotations = {each.name: str(each.type) for each in dataclasses.fields(kind)}
    for name, value in parts.items():
        if name not in annotations:
            raise Unknown(f"the field {name!r:.60} of its {tag}")
        allowed: Any = tuple(_ANNOTATED.get(each.partition("[")[0], object) for each in annotations[name].split(" | "))
        require(isinstance(value, allowed), f"the field {name} of its {tag} has the wrong type")
    return kind(**parts)


def record_codecs() -> list[Codec]:
    kinds: dict[str, type] = _TAGGED | {f"extra:{tag}": kind for tag, kind in extra_kinds().items()}
    return [Codec(tag, kind, _parts, partial(_whole, tag, kind)) for tag, kind in kinds.items()]
