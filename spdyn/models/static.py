"""Static spatial panels."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import OptionError, check_choice
from .._flags import check_flags, check_progress
from .._progress import Listener
from ..design.build import Request
from ..design.durbin import Durbin
from ..design.layout import Keys
from ..estimators.core.ols import fit_ols
from ..estimators.core.problem import Effects, Estimate, Problem, Settings
from ..estimators.core.qml import fit_qml
from ..estimators.core.rank import INTERCEPT
from ..estimators.static.components import FORMS
from ..estimators.static.moments import WEIGHTINGS, fit_panel_moments
from ..estimators.static.qml import fit_error_components
from ..linalg.sparse.projection import Demeaning
from ..results.fit import Fit
from ..results.static import StaticResult
from .base import Model, fitting, settings


class SpatialPanel(Model):
    """yₜ = ρWyₜ + Xₜβ + effects + uₜ, with uₜ = λMuₜ + vₜ and vₜ = φvₜ₋₁ + eₜ.

    Parameters
    ----------
    formula, weights, geometry, durbin, missing
        As for :class:`~spdyn.SAR`. Fixed effects absorb the intercept.
    data, unit, time
        A balanced panel in long form, and the columns or index levels that identify a row.
    lag, error, serial
        Whether to include ρ, λ and φ. M is ``error_weights``, by default W.
    effects
        Fixed ``"unit"``, ``"time"`` or ``"twoway"`` effects, or ``"random"`` unit effects.
    random_effects
        With a spatial error, whether random effects are independent (``"anselin"``, the default for QML), share λ
        (``"kkp"``) or have their own ``lam_unit`` (``"general"``).
    period_effects
        Add period dummies to random effects.
    """

    _name = "SpatialPanel"
    _panel = True

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        weights: Any,
        *,
        unit: Hashable | None = None,
        time: Hashable | None = None,
        lag: bool = True,
        error: bool = False,
        error_weights: Any = None,
        serial: bool = False,
        effects: str = "unit",
        random_effects: str | None = None,
        period_effects: bool = False,
        geometry: Any = None,
        durbin: Durbin = False,
        missing: str = "raise",
    ) -> None:
        check_flags(lag=lag, error=error, serial=serial, period_effects=period_effects)
        check_choice("effects", effects, ("unit", "time", "twoway", "random"))
        check_choice("random_effects", random_effects, (None, *FORMS))
        if time is None:
            raise OptionError("A panel needs time=, the column or index level that holds the periods.")
        if not error and (error_weights is not None or random_effects == "general"):
            raise OptionError("error_weights and random_effects='general' describe a spatial error. Pass error=True.")
        if effects != "random" and (period_effects or random_effects not in (None, "anselin")):
            raise OptionError(
                "period_effects and random_effects go with effects='random'; for fixed ones use 'twoway'."
            )
        self._lag, self._error, self._serial, self._effects = lag, error, serial, effects
        self._form, self._period_effects = random_effects, period_effects
        request = Request(
            formula, Keys(unit, time, consecutive=serial), durbin, missing,
            fewest_periods=1 + (effects != "time") + bool(serial), absorbs_intercept=effects != "random",
            reserved=("rho", "lam", "phi", "lam_unit"),
        )  # fmt: skip
        super().__init__(request, data, weights, geometry, error_weights)

    def _problem(self, approach: str | None) -> tuple[Problem, str]:
        design, (n, periods) = self._design, self._design.outcome.shape
        lag = self._engine if self._lag else None
        error = (
            (self._engine if design.error_weights is None else design.error_weights._engine) if self._error else None
        )
        by_unit, by_period, dummies = (
            self._effects in ("unit", "twoway"),
            self._effects in ("time", "twoway"),
            self._period_effects,
        )
        across = (
            self._period_approach(approach, [each for each in (lag, error) if each is not None]) if by_period else None
        )
        if by_period and error is not None and not error.stochastic:
            # The error filter bends a constant, so that demeaning would not remove the period effects.
            by_period, dummies = False, True
        regressors = dict(design.regressors)
        assert design.layout.periods is not None
        for at, period in enumerate(design.layout.periods):
            if dummies and (at or not (by_unit or INTERCEPT in regressors)):
                regressors[f"period[{period}]"] = np.tile(np.eye(periods)[at], (n, 1))
        dropped, jacobians = int(across == "transform"), periods - (by_unit and approach != "direct")
        effects = Effects(by_unit, Demeaning(np.zeros(n, dtype=int)) if by_period else None)
        extra = ("phi",) * bool(self._serial) + ("lam_unit",) * (self._form == "general")
        label = (
            "transform for units, direct for periods"
            if across == "direct" and jacobians < periods
            else across or approach or "transform"
        )
        return Problem(
            design.outcome, regressors, (n - dropped) * jacobians, lag, error, effects, jacobians, dropped, extra
        ), label

    def _estimate(self, problem: Problem, form: str | None, moments: str | None, chosen: Settings) -> Estimate:
        if moments is not None:
            return fit_panel_moments(problem, form is not None, moments, chosen)
        if form is not None or self._serial:
            return fit_error_components(problem, form, chosen)
        return (fit_qml if problem.engines else fit_ols)(problem, chosen)

    def fit(
        self,
        method: str = "qml",
        *,
        approach: str | None = None,
        moments: str | None = None,
        logdet: str = "auto",
        cov_type: str = "normal",
        seed: int = 0,
        progress: bool | Listener = False,
    ) -> StaticResult:
        """Estimate by ``"qml"``, or a spatial error alone by Kapoor, Kelejian and Prucha's moments, ``"gm"``.

        Parameters
        ----------
        approach
            ``"transform"`` (Lee and Yu) counts only the observations that fixed effects leave, so σ² is consistent
            for any T; it is the default. ``"direct"`` counts all, as spreg and splm do.
        moments
            The weighting for ``"gm"``: ``"initial"`` (the default), ``"weighted"`` or ``"full"``.
        logdet, cov_type, seed, progress
            As for :meth:`spdyn.SARAR.fit`.
        """
        check_progress(progress)
        check_choice("method", method, ("qml", "gm"))
        check_choice("approach", approach, (None, "transform", "direct"))
        check_choice("moments", moments, (None, *WEIGHTINGS) if method == "gm" else (None,))
        if method == "gm" and (
            self._lag or self._serial or not self._error or self._effects == "time" or self._form not in (None, "kkp")
        ):
            raise OptionError("method='gm' needs lag=False, error=True, serial=False, and unit or KKP random effects.")
        chosen = settings(logdet, cov_type, seed, ("normal",) if method == "gm" else ("normal", "qml"))
        form = (self._form or ("kkp" if method == "gm" else "anselin")) if self._effects == "random" else None
        with fitting(progress):
            problem, label = self._problem(approach)
            details = {"Effects": self._effects} | (
                {"Approach": label} if form is None else {"Random effects": form} if self._error else {}
            )
            estimate = self._estimate(problem, form, (moments or "initial") if method == "gm" else None, chosen)
            return StaticResult(
                Fit(self._name, method, self._design, self._geography, problem, chosen, estimate, details)
            )
