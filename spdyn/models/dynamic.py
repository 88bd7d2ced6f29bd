"""The spatial dynamic panel."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import OptionError, check_choice
from .._flags import check_flags, check_progress
from .._parallel import jobs
from .._progress import Listener
from ..design.build import Request
from ..design.durbin import Durbin
from ..design.layout import Keys
from ..design.period_weights import PeriodWeights
from ..estimators.core.problem import Effects, Problem, Settings
from ..estimators.core.rank import INTERCEPT
from ..estimators.dynamic.adjusted import fit_adjusted
from ..estimators.dynamic.changing_qml import fit_varying
from ..estimators.dynamic.gmm import FORMS, fit_dynamic_gmm
from ..estimators.dynamic.joint_likelihood import WeightsEquation
from ..estimators.dynamic.qml import fit_dynamic
from ..linalg.engine import Engine
from ..linalg.period_engines import VaryingEngine
from ..linalg.sparse.blocks import multiplied
from ..linalg.sparse.projection import Demeaning, Projection
from ..results.changing import VaryingResult
from ..results.dynamic import DynamicResult
from ..results.fit import Fit
from .base import Model, fitting, settings


class SDPD(Model):
    """yₜ = ρWyₜ + τyₜ₋₁ + ηWyₜ₋₁ + Xₜβ + c + αₜ + eₜ, with unit effects c and optional period effects αₜ.

    Parameters
    ----------
    formula, geometry, durbin, missing
        As for :class:`~spdyn.SAR`. The effects absorb the intercept.
    weights
        As there, or a mapping from period to weights, as :func:`spdyn.weights.time_varying` gives.
    data
        A balanced panel in long form, in any order. The first period only supplies the lags of y.
    unit, time
        The columns or index levels that identify a row.
    effects
        ``"unit"`` or ``"twoway"``.
    time_lag, space_time_lag
        Whether to include τ and η.
    endogenous
        The equation of the variables that such weights are built from, as in ``"z1 + z2 ~ x1 + x2"``. Their own
        lags and the effects are added.
    """

    _name = "SDPD"
    _panel = True

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        weights: Any,
        *,
        unit: Hashable | None = None,
        time: Hashable | None = None,
        effects: str = "unit",
        time_lag: bool = True,
        space_time_lag: bool = True,
        endogenous: str | None = None,
        geometry: Any = None,
        durbin: Durbin = False,
        missing: str = "raise",
    ) -> None:
        check_flags(time_lag=time_lag, space_time_lag=space_time_lag)
        check_choice("effects", effects, ("unit", "twoway"))
        if not isinstance(endogenous, str | None):
            raise OptionError(f"endogenous must be a formula such as 'z ~ x', not {endogenous!r}.")
        if time is None:
            raise OptionError("A panel needs time=, the column or index level that holds the periods.")
        if not (time_lag or space_time_lag):
            raise OptionError("Without time_lag and space_time_lag the model is not dynamic. Keep at least one.")
        self._effects = effects
        self._lags = ("tau",) * bool(time_lag) + ("eta",) * bool(space_time_lag)
        request = Request(
            formula,
            Keys(unit, time, consecutive=True),
            durbin,
            missing,
            initial_periods=1,
            fewest_periods=3,
            absorbs_intercept=True,
            reserved=("rho", "tau", "eta"),
            second_formula=endogenous,
        )
        varying = PeriodWeights(weights) if isinstance(weights, Mapping) else None
        super().__init__(request, data, weights if varying is None else varying.union(), geometry)
        self._engines: list[Engine] = []
        periods = self._design.layout.periods
        assert periods is not None
        if varying is not None:
            kept = self._design.kept if len(self._design.dropped) else None
            engines = varying.engines(periods[not space_time_lag :], kept)
            self._engines = engines if space_time_lag else [engines[0], *engines]
            lag, regressors = VaryingEngine(self._engines[1:]).weights, self._design.regressors
            lags = {lagged: lag @ regressors[name] for name, lagged in self._design.durbin.items()}
            self._design = replace(self._design, regressors=regressors | lags)
        elif endogenous is not None:
            self._engines = [self._engine] * len(periods)

    def _weights_equation(self) -> WeightsEquation:
        if not self._design.second:
            return WeightsEquation({}, {})
        variables, regressors = self._design.second
        lags = {f"{name}(t-1)": values[:, :-1] for name, values in variables.items()}
        regressors = {name: values for name, values in regressors.items() if name != INTERCEPT}
        return WeightsEquation({name: values[:, 1:] for name, values in variables.items()}, lags | regressors)

    def _fit_varying(
        self, approach: str, chosen: Settings, bias_correction: bool, details: dict[str, str]
    ) -> VaryingResult:
        design, equation = self._design, self._weights_equation()
        problem, estimate, second = fit_varying(
            self._problem(approach), equation, self._engine.weights, chosen, bias_correction
        )
        if design.request.second_formula:
            details["Endogenous"] = design.request.second_formula
        fit = Fit(self._name, "qml", design, self._geography, problem, chosen, estimate, details)
        return VaryingResult(fit, self._engines, equation, second)

    def _approach(self, approach: str | None) -> str:
        check_choice("approach", approach, ("transform", "direct", "unified", None))
        if self._effects == "unit" and approach != "unified":
            return approach or "transform"
        return self._period_approach(approach, self._engines or [self._engine])

    def _problem(self, approach: str) -> Problem:
        design = self._design
        previous, outcome = (np.ascontiguousarray(design.outcome[:, span]) for span in (slice(-1), slice(1, None)))
        earlier, current = (
            (VaryingEngine(self._engines[:-1]), VaryingEngine(self._engines[1:]))
            if self._engines
            else [self._engine] * 2
        )
        lags = {name: previous if name == "tau" else multiplied(earlier.weights, previous) for name in self._lags}
        n, periods = outcome.shape
        space: Projection | None = Demeaning(np.zeros(n, dtype=int)) if self._effects == "twoway" else None
        if approach == "unified":
            space = self._engine.unit_projection
        dropped = space.removed if space is not None and approach != "direct" else 0
        return Problem(
            outcome,
            design.regressors | lags,
            size=(n - dropped) * periods,
            lag=current,
            effects=Effects(unit=True, space=space),
            jacobians=1 if self._engines else periods,
            dropped=dropped,
        )

    def fit(
        self,
        method: str = "qml",
        *,
        approach: str | None = None,
        bias_correction: bool = True,
        moments: str | None = None,
        logdet: str = "auto",
        cov_type: str = "normal",
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | Listener = False,
    ) -> DynamicResult:
        """Estimate the model.

        Parameters
        ----------
        method
            ``"qml"`` for long panels (Yu, de Jong and Lee 2008); ``"adjusted"`` or ``"gmm"`` for any T.
        approach
            ``"transform"`` removes period effects exactly, and is the default where the rows of W sum to one;
            ``"direct"`` is the default where they do not. ``"unified"`` applies I − W, which also removes
            cointegrated and explosive components (Lee and Yu 2010).
        bias_correction
            For QML, remove the bias of order 1/T that the unit effects cause.
        moments
            For GMM: ``"optimal"`` (the default), ``"best"`` instruments, or ``"many"`` moments.
        logdet, cov_type, seed, progress
            As for :meth:`spdyn.SARAR.fit`. GMM also takes ``cov_type="robust"``, for variances that differ by unit.
        n_jobs
            Workers that share the determinants of weights that change by period. It does not change the result.
        """
        check_flags(bias_correction=bias_correction)
        check_progress(progress)
        check_choice("method", method, ("qml", "adjusted", "gmm"))
        check_choice("moments", moments, (None, *FORMS) if method == "gmm" else (None,))
        if method != "qml" and not bias_correction:
            raise OptionError(f"bias_correction applies to QML only; method={method!r} has no such bias.")
        if self._engines and (method != "qml" or approach == "unified"):
            raise OptionError(
                "Weights that change by period are fitted by method='qml', with approach='transform' or 'direct'."
            )
        chosen = settings(logdet, cov_type, seed, ("normal", "qml", *["robust"] * (method == "gmm")))
        with fitting(progress), jobs(n_jobs):
            approach = self._approach(approach)
            details = {"Effects": self._effects, "Approach": approach}
            details |= {"Bias correction": "yes" if bias_correction else "no"} if method == "qml" else {}
            if self._engines:
                return self._fit_varying(approach, chosen, bias_correction, details)
            problem = self._problem(approach)
            if method == "qml":
                estimate = fit_dynamic(problem, chosen, bias_correction)
            elif method == "adjusted":
                estimate = fit_adjusted(problem, chosen)
            else:
                details["Moments"] = moments or "optimal"
                estimate = fit_dynamic_gmm(problem, self._design.outcome, chosen, details["Moments"])
            return DynamicResult(
                Fit(self._name, method, self._design, self._geography, problem, chosen, estimate, details)
            )
