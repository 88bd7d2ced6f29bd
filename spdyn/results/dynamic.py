"""The result of a dynamic panel fit."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import PanelError, listing
from .._ids import locate
from ..design.build import complete
from ..estimators.process import Units
from ..linalg.types import Array
from .result import Result

if TYPE_CHECKING:
    import geopandas as gpd
    from matplotlib.axes import Axes


class DynamicResult(Result):
    """A :class:`Result` with unit and period effects. ``fitted`` is conditional on the previous period."""

    @cached_property
    def _effects(self) -> tuple[Array, Array]:
        problem = self._fit.problem
        remainder = problem.disturbances(self._fit.estimate.coefficients, projected=False)
        by_period = remainder.mean(axis=0) - remainder.mean()
        return remainder.mean(axis=1), by_period * (problem.effects.space is not None)

    @property
    def _periods(self) -> pd.Index:
        periods = self._fit.design.layout.periods
        assert periods is not None
        return periods

    @property
    def unit_effects(self) -> pd.Series:
        """c by unit. It includes the overall level."""
        return pd.Series(self._effects[0], self._fit.design.layout.ids, name="unit_effect", copy=True)

    @property
    def period_effects(self) -> pd.Series:
        """αₜ by period, summing to zero; all zero where the model has none."""
        return pd.Series(self._effects[1], self._periods[1:], name="period_effect", copy=True)

    def predict(self, data: pd.DataFrame | None = None) -> pd.Series:
        """One-step predictions for a panel of the fitted units, each from the outcome one period before."""
        if data is None:
            return self.fitted
        fit = self._fit
        layout = fit.design.layout_of(data)
        assert layout.periods is not None
        assert fit.problem.lag is not None
        if len(layout.periods) < 2:
            raise PanelError("predict needs at least two periods: the first only supplies the lagged outcome.")
        shock = fit.linear_index(fit.design.regressors_of(data, layout, 1), layout.rows[:, 1:].shape)
        shock += self._effects[0][:, None]
        if fit.problem.effects.space is not None:
            known = locate(layout.periods[1:], self._periods[1:])
            if (known < 0).any():
                raise PanelError(f"No period effect was estimated for {listing(layout.periods[1:][known < 0])}.")
            shock += self._effects[1][known]
        (previous,) = complete(fit.design.sides[0], data, layout.until(-1), layout.rows[:, :-1]).values()
        return layout.spread(fit.process.step(Units(fit.problem.lag), previous, shock), "fitted")

    def _layer_columns(self) -> dict[str, pd.Series]:
        layout = self._fit.design.layout
        columns = super()._layer_columns()
        columns["unit_effect"] = layout.spread(np.broadcast_to(self._effects[0][:, None], layout.rows.shape), "")
        if self._fit.problem.effects.space is not None:
            columns["period_effect"] = layout.spread(np.broadcast_to(self._effects[1], layout.rows[:, 1:].shape), "")
        return columns

    def to_geodataframe(self, period: Hashable | None = None) -> gpd.GeoDataFrame:
        """The caller's rows on their shapes, with the fit and its effects; with ``period``, that period's only."""
        layer = super().to_geodataframe()
        if period is None:
            return layer
        (position,) = locate(pd.Index([period]), self._periods)
        if position < 0:
            raise PanelError(f"{period!r} is not a period of the panel, which has {listing(self._periods)}.")
        return layer.iloc[np.sort(self._fit.design.layout.rows[:, position])]

    def plot(
        self, column: str = "residual", *, period: Hashable | None = None, ax: Axes | None = None, **style: Any
    ) -> Axes:
        """Map a column of :meth:`to_geodataframe` in one period, by default the last."""
        period = self._periods[-1] if period is None else period
        return self._draw(
            self.to_geodataframe(period), column, "" if column == "unit_effect" else f", {period}", ax, style
        )
