"""OLS, SAR, SEM and SARAR."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, ClassVar

import pandas as pd

from .._errors import FormulaError
from .._progress import Listener
from ..design.build import Request
from ..design.durbin import Durbin
from ..design.layout import RowKeys
from ..estimators.core.problem import Problem, Settings
from ..results.fit import Fit
from ..results.result import Result
from ..weights.interface import engine_of
from .base import Model, Plan, checked_flags


class _CrossSection(Model[Result]):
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
        super().__init__(
            Request(formula, RowKeys(unit), durbin, missing, reserved=self._spatial), data, weights, geometry
        )

    def __init_subclass__(cls) -> None:
        cls.__doc__ = (cls.__doc__ or "") + "\n" + (_CrossSection.__doc__ or "")

    def _features(self) -> set[str]:
        return {{"rho": "lag", "lam": "error"}[name] for name in self._spatial}

    def _result(self, fit: Fit, plan: Plan) -> Result:
        return Result(fit)

    def _problem(self, settings: Settings) -> Problem:
        design = self._design
        errors = design.weights if design.error_weights is None else design.error_weights
        return Problem(
            design.outcome,
            design.regressors,
            size=len(design.outcome),
            lag=self._engine if "rho" in self._spatial else None,
            error=engine_of(errors) if errors is not None and "lam" in self._spatial else None,
        )

    def fit(
        self,
        method: str | None = None,
        *,
        logdet: str = "auto",
        cov_type: str | None = None,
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
        return self._run(method, progress, logdet=logdet, cov_type=cov_type, seed=seed)


class OLS(_CrossSection):
    """y = Xβ + e, and with ``durbin`` the SLX model. Weights are optional."""

    _name = "OLS"
    _spatial = ()
    _needs_weights = False

    def fit(
        self,
        method: str | None = None,
        *,
        logdet: str = "auto",
        cov_type: str | None = None,
        seed: int = 0,
        progress: bool | Listener = False,
    ) -> Result:
        """Estimate by least squares. ``cov_type="robust"`` allows for heteroskedasticity (HC1)."""
        if not self._design.regressors:
            raise FormulaError(f"{self.formula!r} has no regressor and no intercept, so there is nothing to estimate.")
        return self._run(method, progress, logdet=logdet, cov_type=cov_type, seed=seed)


class SAR(_CrossSection):
    """The spatial lag model y = ρWy + Xβ + e."""

    _name = "SAR"
    _spatial = ("rho",)

    def fit(
        self,
        method: str | None = None,
        *,
        logdet: str = "auto",
        cov_type: str | None = None,
        seed: int = 0,
        progress: bool | Listener = False,
    ) -> Result:
        """Estimate by ``"qml"``, ``"2sls"``, ``"best2sls"`` or ``"linearized"`` QML.

        The two IV methods also take ``cov_type="robust"``. Other options are as for :meth:`SARAR.fit`.
        """
        return self._run(method, progress, logdet=logdet, cov_type=cov_type, seed=seed)


class SEM(_CrossSection):
    """The spatial error model y = Xβ + u, u = λWu + e."""

    _name = "SEM"
    _spatial = ("lam",)

    def fit(
        self,
        method: str | None = None,
        *,
        hybrid: bool = False,
        logdet: str = "auto",
        cov_type: str | None = None,
        seed: int = 0,
        progress: bool | Listener = False,
    ) -> Result:
        """Estimate by ``"qml"``, or by the moments ``"kp"``, ``"kpw"``, ``"bb"``, ``"aw"``, ``"aww"`` or ``"ll"``.

        With ``hybrid``, a moment estimate of λ near its bound is replaced by the whole QML fit. Other options are
        as for :meth:`SARAR.fit`.
        """
        return self._run(method, progress, logdet=logdet, cov_type=cov_type, seed=seed, **checked_flags(hybrid=hybrid))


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
        request = Request(formula, RowKeys(unit), durbin, missing, reserved=self._spatial)
        Model.__init__(self, request, data, weights, geometry, error_weights)
