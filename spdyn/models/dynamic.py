"""The spatial dynamic panel."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import OptionError, WeightsError, check_choice, listing
from .._progress import Listener
from ..design.build import Durbin, Request
from ..design.layout import Keys
from ..estimators.adjusted import fit_adjusted
from ..estimators.dynamic import fit_dynamic
from ..estimators.dynamic_gmm import FORMS, fit_dynamic_gmm
from ..estimators.problem import Effects, Problem
from ..linalg.projection import Demeaning, Projection
from ..results.dynamic import DynamicResult
from ..results.fit import Fit
from .base import Model, fitting, settings


class SDPD(Model):
    """yₜ = ρWyₜ + τyₜ₋₁ + ηWyₜ₋₁ + Xₜβ + c + αₜ + eₜ, with unit effects c and optional period effects αₜ.

    Parameters
    ----------
    formula, weights, geometry, durbin, missing
        As for :class:`~spdyn.SAR`. The effects absorb the intercept.
    data
        A balanced panel in long form, in any order. The first period only supplies the lags of y.
    unit, time
        The columns or index levels that identify a row.
    effects
        ``"unit"`` or ``"twoway"``.
    time_lag, space_time_lag
        Whether to include τ and η.
    """

    _name = "SDPD"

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
        geometry: Any = None,
        durbin: Durbin = False,
        missing: str = "raise",
    ) -> None:
        check_choice("effects", effects, ("unit", "twoway"))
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
        )
        super().__init__(request, data, weights, geometry)

    def _approach(self, approach: str | None) -> str:
        check_choice("approach", approach, ("transform", "direct", "unified", None))
        structure = self._engine.structure
        if structure.stochastic or (self._effects == "unit" and approach != "unified"):
            return approach or "transform"
        if approach not in (None, "direct"):
            off = structure.order[np.abs(structure.row_sums - 1) > 1e-10]
            raise WeightsError(
                f"approach={approach!r} needs every row of the weights to sum to one, but those of "
                f"{listing(self._design.layout.ids[np.sort(off)])} do not. Use approach='direct', or row-standardise "
                "the weights and attach any islands."
            )
        return "direct"

    def _problem(self, approach: str) -> Problem:
        design = self._design
        previous, outcome = (np.ascontiguousarray(design.outcome[:, span]) for span in (slice(-1), slice(1, None)))
        lags = {name: previous if name == "tau" else self._engine.weights @ previous for name in self._lags}
        n, periods = outcome.shape
        space: Projection | None = Demeaning(np.zeros(n, dtype=int)) if self._effects == "twoway" else None
        if approach == "unified":
            space = self._engine.unit_projection
        dropped = space.removed if space is not None and approach != "direct" else 0
        return Problem(
            outcome,
            design.regressors | lags,
            size=(n - dropped) * periods,
            lag=self._engine,
            effects=Effects(unit=True, space=space),
            jacobians=periods,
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
        """
        check_choice("method", method, ("qml", "adjusted", "gmm"))
        check_choice("moments", moments, (None, *FORMS) if method == "gmm" else (None,))
        if method != "qml" and not bias_correction:
            raise OptionError(f"bias_correction applies to QML only; method={method!r} has no such bias.")
        chosen = settings(logdet, cov_type, seed, ("normal", "qml", *["robust"] * (method == "gmm")))
        with fitting(progress):
            approach = self._approach(approach)
            problem, details = self._problem(approach), {"Effects": self._effects, "Approach": approach}
            if method == "qml":
                details["Bias correction"] = "yes" if bias_correction else "no"
                estimate = fit_dynamic(problem, chosen, bias_correction)
            elif method == "adjusted":
                estimate = fit_adjusted(problem, chosen)
            else:
                details["Moments"] = moments or "optimal"
                estimate = fit_dynamic_gmm(problem, self._design.outcome, chosen, details["Moments"])
            return DynamicResult(
                Fit(self._name, method, self._design, self._geography, problem, chosen, estimate, details)
            )
