"""What OLS, SAR, SEM and SARAR share."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, ClassVar

import pandas as pd

from .._progress import Listener
from ..design.absorbed import absorbed_names
from ..design.aligned import Request
from ..design.durbin import Durbin
from ..design.layout import RowKeys
from ..design.regimes import regime_request
from ..estimators.core.problem import Problem, Settings
from ..results.fit import Fit
from ..results.result import Result
from ..weights.interface import engine_of
from .base import Plan
from .cells import cell_features, with_cells
from .decaying import Decaying
from .docstrings import with_shared_entries
from .regimes import with_regime_lags


class CrossSection(Decaying[Result]):
    """One row for each unit. ``_spatial`` names the spatial coefficients."""

    _spatial: ClassVar[tuple[str, ...]]

    def _features(self) -> set[str]:
        return {{"rho": "lag", "lam": "error"}[name] for name in self._spatial} | cell_features(
            self._design, bool(self._spatial)
        )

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
        return with_cells(problem, design, None if design.weights is None else self._engine)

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
        super().__init__(
            Request(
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
            ),
            data,
            weights,
            geometry,
        )
