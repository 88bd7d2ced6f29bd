"""The spatial lag model with estimated distance decay."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import WeightsError, check_choice, check_positive
from .._flags import check_progress
from .._progress import Listener
from ..design.build import Request
from ..design.durbin import Durbin
from ..design.layout import Keys
from ..estimators.core.problem import Problem
from ..estimators.core.qml import fit_qml
from ..estimators.decay.profile import LOWEST_RHO, Profile, fit_decay
from ..results.decay import DecayResult
from ..results.fit import Fit
from ..weights import DecayFamily
from .base import Model, fitting, settings


class MRSAR(Model):
    """y = ρW(γ)y + Xβ + e, with ρ, β and the decay γ estimated together.

    ``weights`` is a row-standardised family from :func:`spdyn.weights.decay`. Other parameters are as for
    :class:`~spdyn.SAR`; Durbin terms use W(γ) too.
    """

    _name = "MRSAR"

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        weights: DecayFamily,
        *,
        unit: Hashable | None = None,
        geometry: Any = None,
        durbin: Durbin = False,
        missing: str = "raise",
    ) -> None:
        if not isinstance(weights, DecayFamily) or weights._standardize != "row":
            raise WeightsError(
                "MRSAR needs a row-standardised family of weights: spdyn.weights.decay(gdf), without .at()."
            )
        request = Request(formula, Keys(unit), durbin, missing, reserved=("rho", "decay"))
        super().__init__(request, data, weights.at(0), geometry)
        self._family = weights._subset(self._design.kept)

    def fit(
        self,
        method: str = "qml",
        *,
        decay: float | None = None,
        logdet: str = "auto",
        cov_type: str = "normal",
        seed: int = 0,
        progress: bool | Listener = False,
    ) -> DecayResult:
        """Estimate by quasi-maximum likelihood, searching all γ; ``decay`` holds γ fixed."""
        check_progress(progress)
        check_choice("method", method, ("qml",))
        chosen, design, family = settings(logdet, cov_type, seed), self._design, self._family
        base = Problem(design.outcome, design.regressors, size=len(design.outcome), lag=self._engine)
        profile = Profile(base, family._rows, design.durbin, replace(chosen, floor=LOWEST_RHO))
        with fitting(progress):
            if decay is None:
                problem, estimate = fit_decay(profile)
                decay = float(estimate.coefficients[-1])
            else:
                check_positive("decay", decay, or_zero=True)
                problem = profile.problem(np.log(decay) if decay else -np.inf)
                estimate = fit_qml(problem, chosen)
            design = replace(design, weights=family.at(decay), regressors=problem.regressors)
            fit = Fit(self._name, method, design, self._geography, problem, chosen, estimate, family=family._rows)
            return DecayResult(fit, family, profile, float(decay))
