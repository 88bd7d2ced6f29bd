"""What a model needs to estimate the decay of its weights."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar, cast

import pandas as pd

from .._errors import OptionError, WeightsError, check_positive
from ..design.aligned import Request
from ..estimators.core.problem import Estimate, Problem
from ..estimators.decay.profile import DecayWeights, Profile, ProfileHeights
from ..results.decay import DecayResult
from ..results.decay_panel import DecayPanelResult
from ..weights import DecayFamily
from ..weights.interface import even_weights, is_row_family, matrices_of, restricted_family
from .base import Model, Outcome, Plan


class Decaying(Model[Outcome]):
    """Given a family of weights, the design is built on its links with equal weights, and the fit puts in W(γ)."""

    _estimates_decay: ClassVar[bool] = False
    _family: DecayFamily | None = None

    def __init__(
        self,
        request: Request,
        data: pd.DataFrame,
        weights: Any,
        geometry: Any,
        error_weights: Any = None,
        **options: Any,
    ) -> None:
        if not (self._estimates_decay and isinstance(weights, DecayFamily)):
            super().__init__(request, data, weights, geometry, error_weights, **options)
            return
        if not is_row_family(weights):
            raise WeightsError("An estimated decay needs a row-standardised family. Or take one member with .at().")
        if error_weights is not None:
            raise OptionError("An estimated decay does not go with error_weights. Take one member with .at().")
        super().__init__(request, data, even_weights(weights), geometry, **options)
        self._family = restricted_family(weights, self._design.kept)

    def _all_features(self) -> set[str]:
        # MRSAR always has one, so its records do not name it.
        return super()._all_features() | ({"decay"} if self._family and self._name != "MRSAR" else set())

    def _with_family(self, plan: Plan) -> Plan:
        if self._family is None or plan.problem.find(DecayWeights) is not None:
            return plan
        weights = DecayWeights(matrices_of(self._family), self._design.durbin)
        return replace(plan, problem=replace(plan.problem, inputs=(*plan.problem.inputs, weights)))

    def _plan(self, method: str | None = None, **options: Any) -> Plan:
        if options.get("decay") is not None:
            if self._family is None:
                raise OptionError("decay= holds the decay of a family of weights fixed: pass spdyn.weights.decay(gdf).")
            check_positive("decay", options["decay"], or_zero=True)
        return self._with_family(super()._plan(method, **options))

    def _fitted_problem(self, plan: Plan, estimate: Estimate) -> Problem:
        if self._family is None:
            return plan.problem
        # The estimator's own engine already holds what it found out about these weights.
        known = [each.engine for each in estimate.spectra.values()]
        engine = known[0] if known else matrices_of(self._family).engine(_decay(plan, estimate))
        unweighted = replace(self._with_family(plan).problem, case_weights=None)
        problem = Profile.of(unweighted, plan.settings).problem_on(engine)
        extra = ("decay",) if plan.settings.options.get("decay") is None else ()
        return replace(problem, extra=extra, case_weights=plan.problem.case_weights)

    def _wrap(self, plan: Plan, estimate: Estimate) -> Outcome:
        if (family := self._family) is None:
            return super()._wrap(plan, estimate)
        plan, decay = self._with_family(plan), _decay(plan, estimate)
        fit, profile = (
            self._gathered(plan, estimate),
            Profile.of(plan.problem, plan.settings, estimate.find(ProfileHeights)),
        )
        regressors = {name: fit.problem.regressors[name] for name in fit.design.regressors}
        fit = replace(
            fit, design=replace(fit.design, weights=family.at(decay), regressors=regressors), family=matrices_of(family)
        )
        return cast(Outcome, (DecayPanelResult if self._panel else DecayResult)(fit, family, profile, decay))


def _decay(plan: Plan, estimate: Estimate) -> float:
    held = plan.settings.options.get("decay")
    return float(estimate.coefficients[-1] if held is None else held)
