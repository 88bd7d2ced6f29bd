"""The result of a dynamic panel fit."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .._errors import EstimationError, OptionError, PanelError, SizeError, check_count
from .._flags import check_flags
from ..design.build import complete
from ..design.layout import Layout
from ..estimators.core.extras import Overidentification
from ..estimators.core.process import Horizon, Units
from ..estimators.dynamic.forecast import path
from ..linalg.engine import Engine
from ..linalg.sparse.types import Array
from . import stability
from .fit import Fit
from .forecast import forecast_table
from .hypothesis import HypothesisTest, chi_square_test
from .impacts import check_by, impact_table
from .misfit import warn_of_misfit
from .panel import PanelResult
from .result import critical_value
from .stability import Stability

_MOST_PERIODS = 10_000
_MOST_PATH_ENTRIES = 200_000_000


class DynamicResult(PanelResult):
    """A :class:`PanelResult` of a dynamic model. ``fitted`` is conditional on the previous period."""

    def __init__(self, fit: Fit) -> None:
        """Internal."""
        super().__init__(fit)
        warn_of_misfit(fit, self.stability(), self._remarks)

    def _setting(self, data: pd.DataFrame, layout: Layout) -> tuple[Engine, Engine, dict[str, Array]]:
        """For new data: the weights of each period and of the one before, and any control functions."""
        return self._current_engine, self._current_engine, {}

    def predict(self, data: pd.DataFrame | None = None) -> pd.Series:
        """One-step predictions for a panel of the fitted units, each from the outcome one period before."""
        if data is None:
            return self.fitted
        fit = self._fit
        layout = fit.layout_of(data)
        assert layout.periods is not None
        if len(layout.periods) < 2:
            raise PanelError("predict needs at least two periods: the first only supplies the lagged outcome.")
        current, earlier, controls = self._setting(data, layout)
        shock = fit.linear_index(
            fit.design.regressors_of(data, layout, 1, current.weights) | controls, layout.rows[:, 1:].shape
        )
        shock += self._effects_in(layout.periods[1:])
        (previous,) = complete(fit.design.learned[0], data, layout.until(-1), layout.rows[:, :-1]).values()
        return layout.spread(fit.process.step(Units(current), previous, shock, Units(earlier)), "fitted")

    def stability(self) -> Stability:
        """The regime and the extreme roots."""
        return stability.stability(self._fit)

    def cointegration_test(self, alternative: str = "two-sided") -> HypothesisTest:
        """The z test of τ + η + ρ = 1. The alternative ``"less"`` is stability, and ``"greater"`` explosion."""
        return stability.cointegration_test(self._fit, alternative)

    def unit_root_test(self) -> HypothesisTest:
        """The Wald test of τ = 1 and ρ + η = 0, under which every unit follows a random walk."""
        return stability.unit_root_test(self._fit)

    def hansen_test(self) -> HypothesisTest:
        """Hansen's J test of the overidentifying moments of a GMM fit."""
        found = self._fit.estimate.find(Overidentification)
        if found is None or found.df < 1:
            raise EstimationError("Hansen's J needs method='gmm' with more moments than coefficients.")
        return chi_square_test("Hansen's J test", "the moment conditions", found.statistic, found.df)

    def _horizon(self, horizon: int | str) -> Horizon:
        if horizon == "long":
            if (state := self.stability()).regime != "stable":
                raise EstimationError(
                    f"Long-run impacts exist only for a stable process, and this one is not shown to be ({state}): "
                    "a lasting change need not settle. Ask for a number of periods, as in horizon=10."
                )
            return "long"
        if horizon != "short" and (isinstance(horizon, bool) or not isinstance(horizon, Integral) or int(horizon) < 0):
            raise OptionError(f"horizon must be 'short', 'long' or a number of periods, not {horizon!r}.")
        if horizon in ("short", 0):
            return 0
        check_count("horizon", horizon, most=_MOST_PERIODS)
        return int(horizon)

    def impacts(self, horizon: int | str = "short", *, by: str = "term") -> pd.DataFrame:
        """Average impacts of a lasting change.

        Parameters
        ----------
        horizon
            At once (``"short"``), after up to 10,000 periods, or in the ``"long"`` run.
        by
            ``"term"`` changes one regressor at a time, and warns if a variable enters several. ``"variable"`` gives
            the average marginal effect of each column of the data, and contrasts for a categorical one.
        """
        self._horizon(horizon)
        check_by(self._fit, by)
        return self._impacts(by, horizon)

    def _impacts(self, by: str, horizon: int | str = "short") -> pd.DataFrame:
        return impact_table(self._fit, self._horizon(horizon), by)

    def shock(
        self, term: str | None, units: Any, *, size: float = 1.0, horizon: int = 10, lasting: bool = False
    ) -> pd.DataFrame:
        """The change in y by unit (rows) and by period since the shock (columns 0 to ``horizon``).

        ``term``, or with None the innovation, rises by ``size`` in ``units``: for one period, or if ``lasting``
        for good. Weights that change by period are held at the last one's. A column of the data rises in every
        term that it enters, from its value in the last period.
        """
        fit = self._fit
        check_flags(lasting=lasting)
        if isinstance(horizon, str):
            raise OptionError(f"A path needs a number of periods as its horizon, not {horizon!r}.")
        periods = int(self._horizon(horizon)) + 1
        if periods * len(fit.design.layout.ids) > _MOST_PATH_ENTRIES:
            raise SizeError(f"Units times periods of a path can be at most {_MOST_PATH_ENTRIES:,}. Lower the horizon.")
        responses = fit.process.impulse_responses(Units(self._current_engine), self._pulse(term, units, size), periods)
        table = pd.DataFrame(np.column_stack(list(responses)), fit.design.layout.ids).rename_axis(columns="horizon")
        return table.cumsum(axis=1) if lasting else table

    def components(self) -> pd.DataFrame:
        """y as ``stable`` + ``unstable`` + ``time`` (Lee and Yu 2010, eq. 14.3), on the caller's index.

        ``time`` is what the period effects have built up since the initial period. ``unstable`` is the part of the
        rest that W leaves unchanged, which is where cointegrated or explosive growth shows.
        """
        fit = self._fit
        engine, outcome = fit.problem.lag, fit.design.outcome
        assert engine is not None
        start = np.zeros(len(outcome))
        effects = np.broadcast_to(self._effects[1].mean(axis=0), fit.problem.outcome.shape)
        time = np.column_stack([start, path(fit.process, [engine] * outcome.shape[1], start, effects)])
        return self._components(outcome - time).assign(time=fit.design.layout.spread(time, "time").to_numpy())

    def forecast(self, data: pd.DataFrame, *, level: float = 0.95, period_effects: Any = None) -> pd.DataFrame:
        """Columns ``forecast``, ``std_error``, ``lower`` and ``upper`` for the periods that follow the panel.

        Parameters
        ----------
        data
            Every unit in each future period, with its regressors.
        period_effects
            The future αₜ, on the scale of :attr:`period_effects`. By default they are extrapolated by an AR(1),
            and their uncertainty widens the intervals.
        """
        critical_value(level)
        return forecast_table(self._fit, data, level, period_effects)
