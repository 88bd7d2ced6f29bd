"""OLS, SAR, SEM and SARAR."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, ClassVar

import pandas as pd

from .._errors import FormulaError
from .._progress import Listener
from ..design.design import Request
from ..design.layout import RowKeys
from ..design.named_columns import absorbed_names
from ..design.regimes import regime_request
from ..design.regressors import Durbin
from ..estimators.core.problem import Problem, Settings
from ..results.classes.result import Result
from ..results.fit import Fit
from ..weights.interface import engine_of
from .base import Plan, checked_flags
from .decay import Decaying
from .docstrings import with_shared_entries
from .features import effect_and_gap_features, with_effects_and_gaps, with_regime_lags

_FEATURE_OF = {"rho": "lag", "lam": "error"}


class CrossSection(Decaying[Result]):
    """One row for each unit. ``_spatial`` names the spatial coefficients."""

    _spatial: ClassVar[tuple[str, ...]]

    def _features(self) -> set[str]:
        spatial = {_FEATURE_OF[name] for name in self._spatial}
        return spatial | effect_and_gap_features(self._design, bool(spatial))

    def _result(self, fit: Fit, plan: Plan) -> Result:
        return Result(fit)

    def _problem(self, settings: Settings) -> Problem:
        design = self._design
        errors = design.weights if design.error_weights is None else design.error_weights
        problem = Problem(
            design.outcome,
            design.regressors,
            size=len(design.outcome),
            lag=self._engine if "rho" in self._spatial else None,
            error=engine_of(errors) if errors is not None and "lam" in self._spatial else None,
            error_process=self._error_process,
        )
        problem = with_regime_lags(problem, design)
        return with_effects_and_gaps(problem, design, None if design.weights is None else self._engine)

    @with_shared_entries
    def fit(
        self,
        method: str | None = None,
        *,
        logdet: str = "auto",
        cov_type: str | None = None,
        cluster: Hashable | list[Hashable] | None = None,
        kernel: Any = None,
        seed: int = 0,
        checks: bool = True,
        progress: bool | Listener = False,
    ) -> Result:
        """Estimate by quasi-maximum likelihood or by generalised spatial 2SLS.

        Parameters
        ----------
        method : str, optional
            ``"qml"`` by default, or ``"gmm"``, which is the default with ``instruments``.
        {cov_type}
            ``"gmm"`` also takes ``"robust"``, ``"cluster"`` and ``"hac"``.
        {dependence}
        {numerics}
        {checks}

        Returns
        -------
        Result
            The estimates, with their inference, impacts and maps.

        Raises
        ------
        {refusal}

        Notes
        -----
        With S = I − ρW, B = I − λM and e = B(Sy − Xβ), it maximises −(n/2) ln e'e + ln|S| + ln|B|. The covariance is
        that of Lee (2004, theorem 3.2). ``"gmm"`` follows Kelejian and Prucha (2010).

        Examples
        --------
        >>> import spdyn
        >>> w = spdyn.simulate.lattice(40, 40)
        >>> data = spdyn.simulate.cross_section(w, rho=0.5, lam=0.3)
        >>> fit = spdyn.SARAR("y ~ x1", data, w).fit(cov_type="qml")
        >>> print(fit.params.round(1).to_dict())
        {'Intercept': 0.9, 'x1': 1.0, 'rho': 0.5, 'lam': 0.3}
        """
        return self._run(
            method, progress, logdet=logdet, cov_type=cov_type, cluster=cluster, kernel=kernel, seed=seed, checks=checks
        )


class OneMatrixCrossSection(CrossSection):
    """Those that have no second weights for the error."""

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
        case_weights: Hashable | None = None,
        absorb: Hashable | list[Hashable] | None = None,
        instruments: str | None = None,
        regimes: Hashable | None = None,
        regime_terms: list[str] | None = None,
        regime_lag: bool = False,
        regime_variance: bool = False,
    ) -> None:
        request = Request(
            formula,
            RowKeys(unit),
            durbin,
            missing,
            reserved=self._spatial,
            case_weights=case_weights,
            absorb=absorbed_names(absorb),
            instruments=instruments,
            gaps=("unobserved",),
            regimes=regime_request(regimes, regime_terms, regime_lag, regime_variance),
        )
        super().__init__(request, data, weights, geometry)


@with_shared_entries
class OLS(OneMatrixCrossSection):
    """The linear model y = Xβ + e, and with ``durbin`` the SLX model.

    Parameters
    ----------
    {formula}
    {rows}
    {weights}
    {unit}
    {design}
    {regimes}
    {case_weights}
    {absorb}
    {instruments}

    Notes
    -----
    Weights are optional. They give Durbin terms, and the spatial tests of ``diagnostics()``.

    Examples
    --------
    >>> import spdyn
    >>> w = spdyn.simulate.lattice(40, 40)
    >>> data = spdyn.simulate.cross_section(w, theta=[0.5])
    >>> fit = spdyn.OLS("y ~ x1", data, w, durbin=True).fit()
    >>> print(fit.params.round(1).to_dict())
    {'Intercept': 1.0, 'x1': 1.0, 'W_x1': 0.5}
    """

    _name = "OLS"
    _spatial = ()
    _needs_weights = False

    @with_shared_entries
    def fit(
        self,
        method: str | None = None,
        *,
        logdet: str = "auto",
        cov_type: str | None = None,
        cluster: Hashable | list[Hashable] | None = None,
        kernel: Any = None,
        seed: int = 0,
        checks: bool = True,
        progress: bool | Listener = False,
    ) -> Result:
        """Estimate by least squares.

        Parameters
        ----------
        method : str, optional
            ``"ols"`` by default. With ``instruments``, ``"2sls"`` or the two-step ``"gmm"``.
        {cov_type}
            That changes only the standard error of σ² here. ``"robust"`` allows for unequal variances (HC1),
            and ``"cluster"`` and ``"hac"`` also for errors that are correlated within clusters or across space.
        {dependence}
        {numerics}
        {checks}

        Returns
        -------
        Result
            The estimates, with their inference, impacts and maps.

        Raises
        ------
        {refusal}

        Notes
        -----
        β = (X'X)⁻¹X'y and σ² = e'e/(n − k). Intervals and p-values use Student's t.

        Examples
        --------
        >>> import spdyn
        >>> w = spdyn.simulate.lattice(40, 40)
        >>> data = spdyn.simulate.cross_section(w, beta=[2])
        >>> fit = spdyn.OLS("y ~ x1", data).fit(cov_type="robust")
        >>> print(fit.params.round(1).to_dict())
        {'Intercept': 1.0, 'x1': 2.0}
        """
        if not self._design.regressors:
            raise FormulaError(f"{self.formula!r} has no regressor and no intercept, so there is nothing to estimate.")
        return self._run(
            method, progress, logdet=logdet, cov_type=cov_type, cluster=cluster, kernel=kernel, seed=seed, checks=checks
        )


@with_shared_entries
class SAR(OneMatrixCrossSection):
    """The spatial lag model y = ρWy + Xβ + e, and with ``durbin`` the spatial Durbin model.

    Parameters
    ----------
    {formula}
    {rows}
    {weights}
    {unit}
    {design}
    {regimes}
    {case_weights}
    {absorb}
    {instruments}

    Notes
    -----
    A change in one unit spreads to the others, so read ``impacts()`` of the result, and not β alone.

    Examples
    --------
    >>> import spdyn
    >>> w = spdyn.simulate.lattice(40, 40)
    >>> data = spdyn.simulate.cross_section(w, rho=0.5)
    >>> fit = spdyn.SAR("y ~ x1", data, w).fit()
    >>> print(fit.params.round(1).to_dict())
    {'Intercept': 0.9, 'x1': 1.0, 'rho': 0.5}
    """

    _name = "SAR"
    _spatial = ("rho",)

    @with_shared_entries
    def fit(
        self,
        method: str | None = None,
        *,
        logdet: str = "auto",
        cov_type: str | None = None,
        cluster: Hashable | list[Hashable] | None = None,
        kernel: Any = None,
        seed: int = 0,
        checks: bool = True,
        progress: bool | Listener = False,
    ) -> Result:
        """Estimate by quasi-maximum likelihood or by instruments.

        Parameters
        ----------
        method : str, optional
            ``"qml"``, ``"2sls"``, ``"best2sls"``, or ``"linearized"`` QML. By default the first that has the
            ``cov_type``. With ``instruments``, ``"2sls"`` or the two-step ``"gmm"``.
        {cov_type}
            The two IV methods also take ``"robust"``, for unequal variances, and ``"cluster"`` and ``"hac"``, for
            errors that are also correlated within clusters or across space.
        {dependence}
        {numerics}
        {checks}

        Returns
        -------
        Result
            The estimates, with their inference, impacts and maps.

        Raises
        ------
        {refusal}

        Notes
        -----
        QML maximises −(n/2) ln e'e + ln|I − ρW| (Lee 2004). 2SLS instruments Wy by WX and W²X, best 2SLS by its
        expectation, and linearised QML takes one Newton step from 2SLS (Lee and Yu 2008, eqs. 10 to 12).

        Examples
        --------
        >>> import spdyn
        >>> w = spdyn.simulate.lattice(40, 40)
        >>> data = spdyn.simulate.cross_section(w, rho=0.5)
        >>> fit = spdyn.SAR("y ~ x1", data, w).fit("2sls", cov_type="robust")
        >>> print(fit.params.round(1).to_dict())
        {'Intercept': 0.9, 'x1': 1.0, 'rho': 0.5}
        """
        return self._run(
            method, progress, logdet=logdet, cov_type=cov_type, cluster=cluster, kernel=kernel, seed=seed, checks=checks
        )


@with_shared_entries
class SEM(CrossSection):
    """The spatial error model y = Xβ + u, with u = λWu + e or u = e + λWe.

    Parameters
    ----------
    {formula}
    {rows}
    {weights}
    {error_process}
    {unit}
    {design}
    {regimes}
    {case_weights}
    {absorb}
    {instruments}

    Notes
    -----
    Only the errors spread, so without Durbin terms β is the whole impact of a regressor.

    Examples
    --------
    >>> import spdyn
    >>> w = spdyn.simulate.lattice(40, 40)
    >>> data = spdyn.simulate.cross_section(w, lam=0.5)
    >>> fit = spdyn.SEM("y ~ x1", data, w).fit()
    >>> print(fit.params.round(1).to_dict())
    {'Intercept': 0.9, 'x1': 1.0, 'lam': 0.5}
    """

    _estimates_decay = True
    _name = "SEM"
    _spatial = ("lam",)

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        weights: Any = None,
        *,
        error_process: str = "ar",
        unit: Hashable | None = None,
        geometry: Any = None,
        durbin: Durbin = False,
        missing: str = "raise",
        case_weights: Hashable | None = None,
        absorb: Hashable | list[Hashable] | None = None,
        instruments: str | None = None,
        regimes: Hashable | None = None,
        regime_terms: list[str] | None = None,
        regime_lag: bool = False,
        regime_variance: bool = False,
    ) -> None:
        request = Request(
            formula,
            RowKeys(unit),
            durbin,
            missing,
            reserved=self._spatial,
            case_weights=case_weights,
            absorb=absorbed_names(absorb),
            instruments=instruments,
            gaps=("unobserved",),
            regimes=regime_request(regimes, regime_terms, regime_lag, regime_variance),
        )
        super().__init__(request, data, weights, geometry, error_process=error_process)

    @with_shared_entries
    def fit(
        self,
        method: str | None = None,
        *,
        hybrid: bool = False,
        decay: float | None = None,
        logdet: str = "auto",
        cov_type: str | None = None,
        cluster: Hashable | list[Hashable] | None = None,
        kernel: Any = None,
        seed: int = 0,
        checks: bool = True,
        progress: bool | Listener = False,
    ) -> Result:
        """Estimate by quasi-maximum likelihood or by moments.

        Parameters
        ----------
        method : str, optional
            ``"qml"`` by default, or the moments ``"kp"``, ``"kpw"``, ``"bb"``, ``"aw"``, ``"aww"`` or ``"ll"``.
            ``"gmm"`` is generalised spatial 2SLS, and the default with ``instruments``.
        hybrid : bool, default False
            Replace a moment estimate of λ near its bound by the whole QML fit.
        {cov_type}
            ``"gmm"`` also takes ``"robust"``, ``"cluster"`` and ``"hac"``.
        {dependence}
        {decay}
        {numerics}
        {checks}

        Returns
        -------
        Result
            The estimates, with their inference, impacts and maps.

        Raises
        ------
        {refusal}

        Notes
        -----
        QML maximises −(n/2) ln e'e + ln|I − λW|. The moments match quadratic forms e'Pe to their expectations, and
        β is then feasible GLS (Benjanuvatra 2012, section 2.2).

        Examples
        --------
        >>> import spdyn
        >>> w = spdyn.simulate.lattice(40, 40)
        >>> data = spdyn.simulate.cross_section(w, lam=0.5)
        >>> spdyn.SEM("y ~ x1", data, w).fit("bb", hybrid=True).fell_back
        False
        """
        return self._run(
            method,
            progress,
            decay=decay,
            logdet=logdet,
            cov_type=cov_type,
            cluster=cluster,
            kernel=kernel,
            seed=seed,
            checks=checks,
            **checked_flags(hybrid=hybrid),
        )


@with_shared_entries
class SARAR(CrossSection):
    """The model with a spatial lag and a spatial error: y = ρWy + Xβ + u, with u = λMu + e.

    Parameters
    ----------
    {formula}
    {rows}
    {weights}
    {error_weights}
    {error_process}
    {unit}
    {design}
    {regimes}
    {case_weights}
    {absorb}
    {instruments}

    Notes
    -----
    Where M is W, only the regressors tell ρ from λ, so both are imprecise if those explain little.

    Examples
    --------
    >>> import spdyn
    >>> w = spdyn.simulate.lattice(40, 40)
    >>> data = spdyn.simulate.cross_section(w, rho=0.5, lam=0.3)
    >>> fit = spdyn.SARAR("y ~ x1", data, w).fit()
    >>> print(fit.params.round(1).to_dict())
    {'Intercept': 0.9, 'x1': 1.0, 'rho': 0.5, 'lam': 0.3}
    """

    _name = "SARAR"
    _spatial = ("rho", "lam")

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        weights: Any,
        *,
        error_weights: Any = None,
        error_process: str = "ar",
        unit: Hashable | None = None,
        geometry: Any = None,
        durbin: Durbin = False,
        missing: str = "raise",
        case_weights: Hashable | None = None,
        absorb: Hashable | list[Hashable] | None = None,
        instruments: str | None = None,
        regimes: Hashable | None = None,
        regime_terms: list[str] | None = None,
        regime_lag: bool = False,
        regime_variance: bool = False,
    ) -> None:
        request = Request(
            formula,
            RowKeys(unit),
            durbin,
            missing,
            reserved=self._spatial,
            case_weights=case_weights,
            absorb=absorbed_names(absorb),
            instruments=instruments,
            gaps=("unobserved",),
            regimes=regime_request(regimes, regime_terms, regime_lag, regime_variance),
        )
        super().__init__(request, data, weights, geometry, error_weights, error_process=error_process)
