"""The names under which dataclasses and their fields are stored.

Files hold these names, so they never change. When a class is renamed or moved, only its import here does. When a field
is renamed, its line gains ``renamed={"stored name": "new name"}``. A new field is added to its line, and needs a
default, which it takes in files that lack it.
"""

from __future__ import annotations

import dataclasses
from functools import cache
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from .._errors import Remarks
from ..design.design import Design, Request
from ..design.layout import Layout, RowKeys
from ..design.regimes import RegimeRequest, Regimes
from ..estimators.core.problem import Estimate, Fallback, Overidentification, RegimeWeights, Settings
from ..estimators.core.sandwich import Dependence, Reliability
from ..estimators.decay.profile import ProfileHeights
from ..estimators.dynamic.extras import ClosestApproach, SerialCorrelation, Uncorrected, WeightsEstimate
from ..estimators.instruments.factors import CommonFactors
from ..estimators.instruments.validity import InstrumentTests
from ..estimators.recentred.fit import Recovered
from ..estimators.static.components import UnitEffects, UnitVariance
from ..linalg.traces.quadrature import ProbePlan
from ..linalg.traces.refinement import Policy
from ..results.fit import Numerics
from ..weights.parts import Landmarks, Origin
from .archive import Unknown, require
from .codec import Codec

_TYPE_OF_ANNOTATION = {
    "str": str,
    "int": Integral,
    "float": Real,
    "None": type(None),
    "dict": dict,
    "list": list,
    "tuple": (tuple, list),
    "Array": np.ndarray,
    "pd.Index": pd.Index,
    "pd.DataFrame": pd.DataFrame,
}
"""What a stored field is checked against. Any other annotation allows anything."""


class StoredClass:
    """A dataclass as files know it: by its ``tag``, and the stored ``names`` of its fields, between spaces."""

    def __init__(self, tag: str, kind: Any, names: str, renamed: dict[str, str] | None = None) -> None:
        self.tag = tag
        self.kind = kind
        self.fields = {name: name for name in names.split()} | (renamed or {})

    def codec(self) -> Codec:
        """Refuses a class that has drifted from its line, since saving it would lose a field without a word."""
        declared = {field.name for field in dataclasses.fields(self.kind) if field.init}
        drifted = declared ^ set(self.fields.values())
        if drifted:
            raise TypeError(f"{self.kind.__name__} and its line in STORED_CLASSES differ in {sorted(drifted)}.")
        return Codec(self.tag, self.kind, self._parts, self._whole)

    def _parts(self, instance: Any) -> dict[str, Any]:
        return {name: getattr(instance, field) for name, field in self.fields.items()}

    def _whole(self, /, **parts: Any) -> Any:
        annotations = {field.name: str(field.type) for field in dataclasses.fields(self.kind)}
        values = {}
        for name, value in parts.items():
            if name not in self.fields:
                raise Unknown(f"the field {name!r:.60} of its {self.tag}")
            field = self.fields[name]
            require(_fits(value, annotations[field]), f"the field {name} of its {self.tag} has the wrong type")
            values[field] = value
        return self.kind(**values)


def _fits(value: Any, annotation: str) -> bool:
    alternatives = [alternative.partition("[")[0] for alternative in annotation.split(" | ")]
    allowed: Any = tuple(_TYPE_OF_ANNOTATION.get(alternative, object) for alternative in alternatives)
    return isinstance(value, allowed)


STORED_CLASSES = [
    StoredClass(
        "design",
        Design,
        "request data layout weights error_weights outcome_name outcome regressors sides second durbin kept dropped "
        "remarks case_weights groups levels no_outcome no_regressors lost_share regimes endogenous",
    ),
    StoredClass(
        "request",
        Request,
        "formula keys durbin missing initial_periods fewest_periods absorbs_intercept reserved second_formula "
        "case_weights absorb gaps regimes instruments",
    ),
    StoredClass("keys", RowKeys, "unit time by_position consecutive absent_allowed"),
    StoredClass("layout", Layout, "index rows ids periods"),
    StoredClass("design:regime_request", RegimeRequest, "column terms lag variance axes"),
    StoredClass("design:regimes", Regimes, "levels codes parts"),
    StoredClass("origin", Origin, "numbering source landmarks geographic values caveat rule"),
    StoredClass("landmarks", Landmarks, "ids centres radii crs"),
    StoredClass("remarks", Remarks, "notes warnings"),
    StoredClass("settings", Settings, "logdet cov_type seed floor method options"),
    StoredClass("estimate", Estimate, "coefficients sigma2 cov loglik spectra maximiser error failure extras"),
    StoredClass("numerics", Numerics, "method backend factorisations probes error loglik_error"),
    StoredClass("probe_plan", ProbePlan, "seed block runs steps degree edges factorisation anchors"),
    StoredClass("policy", Policy, "may_probe may_factorise accuracy curvature"),
    StoredClass("extra:closest_approach", ClosestApproach, "distance"),
    StoredClass("extra:common_factors", CommonFactors, "factors loadings"),
    StoredClass("extra:dependence", Dependence, "kind label clusters lags values columns starts doubts"),
    StoredClass("extra:fallback", Fallback, "reason"),
    StoredClass(
        "extra:instrument_tests",
        InstrumentTests,
        "positions first_stage conditional excluded first_stage_df endogeneity tested endogeneity_df bread",
    ),
    StoredClass("extra:overidentification", Overidentification, "statistic df"),
    StoredClass("extra:profile_heights", ProfileHeights, "values"),
    StoredClass("extra:recovered", Recovered, "disturbances outcome effects"),
    StoredClass("extra:regime_weights", RegimeWeights, "weights"),
    StoredClass("extra:reliability", Reliability, "df warnings"),
    StoredClass("extra:serial_correlation", SerialCorrelation, "statistic correlation std_error"),
    StoredClass("extra:uncorrected", Uncorrected, "coefficients"),
    StoredClass("extra:unit_effects", UnitEffects, "values"),
    StoredClass("extra:unit_variance", UnitVariance, "value std_error ratio_loading"),
    StoredClass("extra:weights_estimate", WeightsEstimate, "coefficients std_errors covariance"),
]


@cache
def record_codecs() -> list[Codec]:
    return [stored.codec() for stored in STORED_CLASSES]
