"""What the results of all panel models share."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._errors import EstimationError, PanelError, listing
from ..._ids import locate
from ..._messages import Call, Keyword
from ...estimators.core.problem import Overidentification
from ...estimators.instruments.factors import CommonFactors
from ...estimators.recentred.fit import Recovered
from ...estimators.static.components import UnitEffects
from ...linalg.sparse.types import Array
from ..fit import panel_effects
from ..inference.hypothesis import HypothesisTest, chi_square_test, in_brief
from ..layers import in_period, unit_column
from .result import Result

if TYPE_CHECKING:
    import geopandas as gpd


class PanelResult(Result):
    """The result of a panel model: a :class:`Result` with unit and period effects, and a layer for each period.

    Fits give one of its two kinds, :class:`StaticResult` or :class:`DynamicResult`.

    Examples
    --------
    >>> panel, states = spdyn.read("sample:cigar"), spdyn.read("sample:states")
    >>> w = spdyn.weights.queen(states, ids="abbr")
    >>> fit = spdyn.SpatialPanel("log(sales) ~ log(price/cpi)", panel, w, unit="abbr", time="year").fit()
    >>> fit.unit_effects[["KY", "UT"]].round(2)
    abbr
    KY    3.56
    UT    2.72
    Name: unit_effect, dtype: float64
    """

    @cached_property
    def _effects(self) -> tuple[Array, Array]:
        """c, and as an n × T array what else the projection absorbed: αₜ, by component if unified."""
        fit = self._fit
        problem = fit.problem
        if not problem.effects.balanced or fit.estimate.find(Recovered) is not None:
            return panel_effects(fit.effects, problem.outcome.shape)
        predicted = fit.estimate.find(UnitEffects)
        random_effects = np.zeros(1) if predicted is None else predicted.values
        remainder = problem.disturbances(fit.estimate.coefficients, projected=False)
        remainder -= fit.disturbances() + random_effects[:, None]
        by_unit = remainder.mean(axis=1) if problem.effects.unit else np.zeros(len(remainder))
        by_period = fit.linear_index(self._dummies, remainder.shape)
        if problem.effects.space is not None:
            by_period += remainder - by_unit[:, None]
        return by_unit + random_effects, by_period

    @property
    def _dummies(self) -> dict[str, Array]:
        return {
            name: column
            for name, column in self._fit.problem.regressors.items()
            if name.startswith("period[") and name not in self._fit.design.regressors
        }

    @property
    def _has_period_effects(self) -> bool:
        return self._fit.problem.effects.space is not None or bool(self._dummies)

    @property
    def _periods(self) -> pd.Index:
        periods = self._fit.design.layout.periods
        assert periods is not None
        return periods

    @property
    def unit_effects(self) -> pd.Series:
        """The effect c by unit. Fixed effects include the overall level; random ones are best linear predictors."""
        return pd.Series(self._effects[0], self._fit.design.layout.ids, name="unit_effect", copy=True)

    @property
    def period_effects(self) -> pd.Series:
        """The effect αₜ by period, summing to zero beside fixed unit effects; all zero where the model has none."""
        _, by_period = self._effects
        return pd.Series(by_period.mean(axis=0), self._periods[-by_period.shape[1] :], name="period_effect", copy=True)

    @property
    def _common(self) -> CommonFactors:
        n, periods = self._fit.problem.outcome.shape
        return self._fit.estimate.find(CommonFactors) or CommonFactors(np.zeros((periods, 0)), np.zeros((n, 0)))

    @property
    def factors(self) -> pd.DataFrame:
        """The common factors by period, strongest first, each of mean square one; no columns if there are none."""
        found = self._common
        names = [f"factor_{at + 1}" for at in range(found.count)]
        return pd.DataFrame(found.factors, self._periods[-len(found.factors) :], names, copy=True)

    @property
    def loadings(self) -> pd.DataFrame:
        """How strongly each of the ``factors`` moves each unit, in the units of the outcome."""
        return pd.DataFrame(self._common.loadings, self._fit.design.layout.ids, self.factors.columns, copy=True)

    def hansen_test(self) -> HypothesisTest:
        """Hansen's J test of the overidentifying moments of a fit by GMM or with common factors.

        A small p-value says that some instruments are not valid, as when the errors are correlated over time.

        Returns
        -------
        HypothesisTest
            Chi-square, with as many degrees of freedom as there are more moments than coefficients.

        Raises
        ------
        EstimationError
            If the fit is not by ``method="gmm"`` or with ``factors``, or has no moments to spare.

        Examples
        --------
        >>> w = spdyn.simulate.lattice(15, 15)
        >>> panel = spdyn.simulate.sdpd(w, 6)
        >>> fit = spdyn.SDPD("y ~ x1", panel, w, unit="unit", time="time").fit(method="gmm")
        >>> fit.hansen_test().pvalue > 0.05
        True
        """
        found = self._fit.estimate.find(Overidentification)
        if found is None or found.df < 1:
            raise EstimationError(
                "Hansen's J needs ",
                Keyword("method", "gmm"),
                " or ",
                Keyword("factors"),
                ", and more moments than coefficients.",
            )
        return chi_square_test("Hansen's J test", "the moment conditions", found.statistic, found.df)

    def _effects_in(self, periods: pd.Index) -> Array:
        """The unit effects plus those of ``periods``, which must have been estimated if the model has any."""
        by_unit, by_period = self._effects
        if self._common.count:
            by_period = by_period + self._common.common()
        elif not self._has_period_effects:
            return by_unit[:, None]
        known = locate(periods, self._periods[-by_period.shape[1] :])
        if (known < 0).any():
            raise PanelError(
                f"No period effect or factor was estimated for {listing(periods[known < 0])}. Predict the fitted "
                "periods only; a dynamic model can also ",
                Call("forecast"),
                ".",
            )
        return by_unit[:, None] + by_period[:, known]

    def _layer_columns(self) -> dict[str, pd.Series]:
        layout = self._fit.design.layout
        columns = super()._layer_columns()
        columns["unit_effect"] = unit_column(self._fit, self._effects[0])
        if self._has_period_effects:
            columns["period_effect"] = layout.spread(self._effects[1], "")
        for at, loadings in enumerate(self._common.loadings.T):
            columns[f"loading_{at + 1}"] = unit_column(self._fit, loadings)
        return columns

    def to_geodataframe(self, period: Hashable | None = None, *, local_impacts: bool | None = None) -> gpd.GeoDataFrame:
        """The panel on its shapes, with the results of the fit as new columns.

        Parameters
        ----------
        period : hashable, optional
            Keep only the rows of this period. By default all are kept, and each shape is repeated.
        local_impacts : bool, optional
            Add ``direct_x``, ``spill_in_x`` and ``spill_out_x`` for each regressor x. By default they are added up to
            1.2 million links and 50 regressors, beyond which dummies are left out first.

        Returns
        -------
        geopandas.GeoDataFrame
            The rows and columns of the data, with ``observed``, ``fitted``, ``residual``, ``unit_effect`` and, if the
            model has them, ``period_effect``.

        Examples
        --------
        >>> panel, states = spdyn.read("sample:cigar"), spdyn.read("sample:states")
        >>> w = spdyn.weights.queen(states, ids="abbr")
        >>> keys = {"unit": "abbr", "time": "year", "geometry": states}
        >>> fit = spdyn.SpatialPanel("log(sales) ~ log(price/cpi)", panel, w, **keys).fit()
        >>> fit.to_geodataframe(1990)[["abbr", "residual", "unit_effect"]].head(2).round(2)
           abbr  residual  unit_effect
        27   AL      0.10         3.21
        57   AZ     -0.09         3.27
        """
        layer = self._layer(local_impacts)
        return layer if period is None else in_period(self._fit, layer, period)

    def _own_facts(self) -> dict[str, str]:
        facts = {}
        if wanted := self._fit.options.get("factors"):
            facts["Factors"] = str(self._common.count) + (", by the eigenvalue ratio" if wanted == "auto" else "")
        found = self._fit.estimate.find(Overidentification)
        if found is not None and found.df > 0:
            facts["Hansen's J"] = in_brief(self.hansen_test())
        return facts
