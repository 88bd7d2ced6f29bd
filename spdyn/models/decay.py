"""The spatial lag model with estimated distance decay."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import pandas as pd

from .._errors import WeightsError
from .._progress import Listener
from ..design.aligned import Request
from ..design.durbin import Durbin
from ..design.layout import RowKeys
from ..design.regimes import regime_request
from ..estimators.core.problem import Problem, Settings
from ..results.decay import DecayResult
from ..weights import DecayFamily
from ..weights.interface import is_row_family
from .decaying import Decaying
from .docstrings import with_shared_entries


@with_shared_entries
class MRSAR(Decaying[DecayResult]):
    """The spatial lag model y = ρW(γ)y + Xβ + e, whose weights fall with distance at an estimated rate γ.

    Parameters
    ----------
    {formula}
    {rows}
    weights : DecayFamily
        A row-standardised family from :func:`spdyn.weights.decay`.
    {unit}
    {design}
    {regimes}
    {case_weights}

    Notes
    -----
    Durbin terms use W(γ) too. At ρ = 0 the decay is not identified, so test for dependence with ``sup_lr_test()``.

    Examples
    --------
    >>> import spdyn
    >>> import geopandas as gpd
    >>> import numpy as np
    >>> places = gpd.points_from_xy(*np.random.default_rng(0).uniform(0, 15, (2, 300)), crs=3857)
    >>> family = spdyn.weights.decay(gpd.GeoDataFrame(geometry=places), "exp", k=20)
    >>> data = spdyn.simulate.cross_section(family.at(2), rho=0.6, sigma=0.1)
    >>> fit = spdyn.MRSAR("y ~ x1", data, family).fit()
    >>> print(fit.params.round(1).to_dict())
    {'Intercept': 1.0, 'x1': 1.0, 'rho': 0.6, 'decay': 2.0}
    """

    _name = "MRSAR"
    _estimates_decay = True
    _takes_instruments = False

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
        case_weights: Hashable | None = None,
        regimes: Hashable | None = None,
        regime_terms: list[str] | None = None,
        regime_lag: bool = False,
        regime_variance: bool = False,
    ) -> None:
        if not is_row_family(weights):
            raise WeightsError(
                "MRSAR needs a row-standardised family of weights: spdyn.weights.decay(gdf), without .at()."
            )
        request = Request(
            formula,
            RowKeys(unit),
            durbin,
            missing,
            reserved=("rho", "decay"),
            case_weights=case_weights,
            regimes=regime_request(regimes, regime_terms, regime_lag, regime_variance),
        )
        super().__init__(request, data, weights, geometry)

    def _features(self) -> set[str]:
        return {"lag"}

    def _problem(self, settings: Settings) -> Problem:
        design = self._design
        return Problem(design.outcome, design.regressors, len(design.outcome), self._engine)

    @with_shared_entries
    def fit(
        self,
        method: str | None = None,
        *,
        decay: float | None = None,
        logdet: str = "auto",
        cov_type: str | None = None,
        seed: int = 0,
        checks: bool = True,
        progress: bool | Listener = False,
    ) -> DecayResult:
        """Estimate ρ, β and the decay together, by quasi-maximum likelihood.

        Parameters
        ----------
        method : str, optional
            ``"qml"`` by default.
        decay : float, optional
            Hold γ at this value. By default all γ are searched, from equal weights to the nearest neighbour alone.
        {cov_type}
        {numerics}
        {checks}

        Returns
        -------
        DecayResult
            The estimates, with the decay's interval and the test of no dependence.

        Raises
        ------
        {refusal}

        Notes
        -----
        It maximises −(n/2) ln e'e + ln|I − ρW(γ)|. The covariance is that of Benjanuvatra (2012, eqs. 3.5.6 and 3.5.7).

        Examples
        --------
        >>> import spdyn
        >>> import geopandas as gpd
        >>> import numpy as np
        >>> places = gpd.points_from_xy(*np.random.default_rng(0).uniform(0, 15, (2, 300)), crs=3857)
        >>> family = spdyn.weights.decay(gpd.GeoDataFrame(geometry=places), "exp", k=20)
        >>> data = spdyn.simulate.cross_section(family.at(2), rho=0.6, sigma=0.1)
        >>> spdyn.MRSAR("y ~ x1", data, family).fit(decay=2).decay
        2.0
        """
        return self._run(method, progress, decay=decay, logdet=logdet, cov_type=cov_type, seed=seed, checks=checks)
