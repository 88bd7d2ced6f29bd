"""OLS, SAR, SEM and SARAR."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, ClassVar

import pandas as pd

from .._errors import FormulaError, check_choice
from .._flags import check_flags, check_progress
from .._progress import Listener
from ..design.build import Request
from ..design.durbin import Durbin
from ..design.layout import Keys
from ..estimators.core.ols import fit_ols
from ..estimators.core.problem import Estimate, Problem, Settings
from ..estimators.core.qml import fit_qml
from ..estimators.cross_section import error_moments
from ..estimators.cross_section.instrumental import fit_2sls, fit_best_2sls, fit_linearized
from ..results.fit import Fit
from ..results.result import Result
from .base import Model, fitting, settings


class _CrossSection(Model):
    """
    Parameters
    ----------
    formula
        Such as ``"y ~ x1 + log(x2)"``, in formulaic's language.
    data
        One row for each unit, in any order.
    weights
        :class:`~spdyn.Weights`, a libpysal ``Graph`` or ``W`` (all matched by id and used as given), or a
        scipy sparse matrix (matched by position).
    unit
        The column that holds the ids; the index by default.
    geometry
        A GeoDataFrame to map the results on, where ``data`` has no geometry.
    durbin
        ``True`` adds the spatial lag of every regressor, and a list of terms the lags of those. With weights
        whose rows do not sum to one, the list may hold ``"Intercept"``, which R's ``Durbin=TRUE`` lags too.
    missing
        ``"drop"`` leaves out units with missing values and standardises the weights again.
    """

    _spatial: ClassVar[tuple[str, ...]]

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        weights: Any = None,
        *,
        unit: Hashable | None = None,
        geometry: Any = None,
        durbin: Durbin = False,
        missing: str = "raise",
    ) -> None:
        super().__init__(Request(formula, Keys(unit), durbin, missing, reserved=self._spatial), data, weights, geometry)

    def __init_subclass__(cls) -> None:
        cls.__doc__ = (cls.__doc__ or "") + "\n" + (_CrossSection.__doc__ or "")

    def _problem(self) -> Problem:
        design = self._design
        errors = design.weights if design.error_weights is None else design.error_weights
        return Problem(
            design.outcome,
            design.regressors,
            size=len(design.outcome),
            lag=self._engine if "rho" in self._spatial else None,
            error=errors._engine if errors is not None and "lam" in self._spatial else None,
        )

    def fit(
        self,
        method: str = "qml",
        *,
        logdet: str = "auto",
        cov_type: str = "normal",
        seed: int = 0,
        progress: bool | Listener = False,
    ) -> Result:
        """Estimate by quasi-maximum likelihood.

        Parameters
        ----------
        logdet
            ``"auto"``, ``"eigen"``, ``"cholesky"``, ``"lu"`` or ``"lanczos"``.
        cov_type
            ``"normal"``, or ``"qml"`` for the sandwich that allows skewed and heavy-tailed errors.
        seed
            Seeds the probes of approximate traces.
        progress
            ``True`` shows a bar on standard error; a callable is told each step.
        """
        check_choice("method", method, ("qml",))
        return self._result(method, fit_qml, settings(logdet, cov_type, seed), progress)

    def _result(
        self,
        method: str,
        estimator: Callable[[Problem, Settings], Estimate],
        chosen: Settings,
        progress: bool | Listener,
    ) -> Result:
        check_progress(progress)
        problem = self._problem()
        with fitting(progress):
            return Result(
                Fit(self._name, method, self._design, self._geography, problem, chosen, estimator(problem, chosen))
            )


class OLS(_CrossSection):
    """y = Xβ + e, and with ``durbin`` the SLX model. Weights are optional."""

    _name = "OLS"
    _spatial = ()
    _needs_weights = False

    def fit(
        self,
        method: str = "ols",
        *,
        logdet: str = "auto",
        cov_type: str = "normal",
        seed: int = 0,
        progress: bool | Listener = False,
    ) -> Result:
        """Estimate by least squares. ``cov_type="robust"`` allows for heteroskedasticity (HC1)."""
        check_choice("method", method, ("ols",))
        if not self._design.regressors:
            raise FormulaError(f"{self.formula!r} has no regressor and no intercept, so there is nothing to estimate.")
        return self._result(method, fit_ols, settings(logdet, cov_type, seed, ("normal", "qml", "robust")), progress)


class SAR(_CrossSection):
    """The spatial lag model y = ρWy + Xβ + e."""

    _name = "SAR"
    _spatial = ("rho",)

    def fit(
        self,
        method: str = "qml",
        *,
        logdet: str = "auto",
        cov_type: str = "normal",
        seed: int = 0,
        progress: bool | Listener = False,
    ) -> Result:
        """Estimate by ``"qml"``, ``"2sls"``, ``"best2sls"`` or ``"linearized"`` QML.

        The two IV methods also take ``cov_type="robust"``. Other options are as for :meth:`SARAR.fit`.
        """
        estimators = {"qml": fit_qml, "2sls": fit_2sls, "best2sls": fit_best_2sls, "linearized": fit_linearized}
        check_choice("method", method, estimators)
        chosen = settings(logdet, cov_type, seed, ("normal", "qml", *["robust"] * ("2sls" in method)))
        return self._result(method, estimators[method], chosen, progress)


class SEM(_CrossSection):
    """The spatial error model y = Xβ + u, u = λWu + e."""

    _name = "SEM"
    _spatial = ("lam",)

    def fit(
        self,
        method: str = "qml",
        *,
        hybrid: bool = False,
        logdet: str = "auto",
        cov_type: str = "normal",
        seed: int = 0,
        progress: bool | Listener = False,
    ) -> Result:
        """Estimate by ``"qml"``, or by the moments ``"kp"``, ``"kpw"``, ``"bb"``, ``"aw"``, ``"aww"`` or ``"ll"``.

        With ``hybrid``, a moment estimate of λ near its bound is replaced by the whole QML fit. Other options are
        as for :meth:`SARAR.fit`.
        """
        check_choice("method", method, ("qml", *error_moments.METHODS))
        check_flags(hybrid=hybrid)
        estimator = (
            fit_qml if method == "qml" else partial(error_moments.fit_error_moments, method=method, hybrid=hybrid)
        )
        return self._result(method, estimator, settings(logdet, cov_type, seed), progress)


class SARAR(_CrossSection):
    """y = ρWy + Xβ + u, u = λMu + e, where M is ``error_weights`` and by default W."""

    _name = "SARAR"
    _spatial = ("rho", "lam")

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        weights: Any,
        *,
        error_weights: Any = None,
        unit: Hashable | None = None,
        geometry: Any = None,
        durbin: Durbin = False,
        missing: str = "raise",
    ) -> None:
        request = Request(formula, Keys(unit), durbin, missing, reserved=self._spatial)
        Model.__init__(self, request, data, weights, geometry, error_weights)
