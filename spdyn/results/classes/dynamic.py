"""The result of a dynamic panel fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._errors import OptionError, PanelError, SizeError, check_flags
from ...design.design import complete
from ...design.gaps import with_stand_ins
from ...design.layout import Layout
from ...estimators.core.process import Units
from ...estimators.dynamic.forecast import path
from ...linalg.derived_engines import VaryingEngine, without_absent
from ...linalg.engine import Engine
from ...linalg.sparse.types import Array
from ..fit import Fit
from ..impacts.horizons import checked_horizon, checked_impacts
from ..inference import dynamics
from ..inference.biases import warn_of_dynamic_bias
from ..inference.dynamics import SerialCorrelationTest, Stability, serial_correlation_test
from ..inference.hypothesis import HypothesisTest, critical_value
from ..prediction.expected import refuse_unconnected, unconnected_cells
from ..prediction.forecast import check_predictable, forecast_table
from .panel import PanelResult

_MOST_PATH_ENTRIES = 200_000_000
"""They take 1.6 GB."""


class DynamicResult(PanelResult):
    """The result of a dynamic panel model. Get one from :meth:`SDPD.fit`.

    In ``params``, ``rho`` is the coefficient of the neighbours' outcome, ``tau`` that of the unit's own last outcome,
    and ``eta`` that of the neighbours' last outcome. ``fitted`` is conditional on the period before, so it is NaN in
    the first.

    Examples
    --------
    >>> w = spdyn.simulate.lattice(10, 10)
    >>> panel = spdyn.simulate.sdpd(w, 20, tau=0.4, effects="twoway")
    >>> fit = spdyn.SDPD("y ~ x1", panel, w, unit="unit", time="time", effects="twoway").fit()
    >>> fit.params[["rho", "tau", "eta"]].round(2)
    term
    rho    0.25
    tau    0.43
    eta    0.18
    Name: estimate, dtype: float64
    """

    def __init__(self, fit: Fit) -> None:
        """Internal."""
        super().__init__(fit)
        if not fit.is_restored:
            warn_of_dynamic_bias(fit, self.stability(), self._remarks)

    def _engines_and_controls(self, data: pd.DataFrame, layout: Layout) -> tuple[Engine, Engine, dict[str, Array]]:
        """For new data: the weights of each period and of the one before, and any control functions."""
        absent = layout.rows < 0
        if absent.any():
            engines = without_absent(self._current_engine, absent).periods
            return VaryingEngine(engines[1:]), VaryingEngine(engines[:-1]), {}
        return self._current_engine, self._current_engine, {}

    def predict(self, data: pd.DataFrame | None = None) -> pd.Series:
        """Predict each period from the outcome of the one before. For periods beyond the data, use :meth:`forecast`.

        Parameters
        ----------
        data : pandas.DataFrame, optional
            A long panel of the fitted units, with the outcome and the regressors, over two periods or more. If the
            model has period effects, they must have been estimated for those predicted. Without it, the result is
            ``fitted``.

        Returns
        -------
        pandas.Series
            On the index of ``data``; NaN in its first period, which only supplies the lagged outcome.

        Notes
        -----
        The prediction is (I − ρW)⁻¹(τyₜ₋₁ + ηWyₜ₋₁ + Xₜβ + WXₜθ + c + αₜ).

        Examples
        --------
        >>> w = spdyn.simulate.lattice(10, 10)
        >>> panel = spdyn.simulate.sdpd(w, 20, tau=0.4, effects="twoway")
        >>> fit = spdyn.SDPD("y ~ x1", panel, w, unit="unit", time="time", effects="twoway").fit()
        >>> print(fit.predict(panel[panel["time"] >= 19]).count())
        100
        """
        if data is None:
            return self.fitted
        fit = self._fit
        layout = fit.layout_of(data)
        assert layout.periods is not None
        if len(layout.periods) < 2:
            raise PanelError("predict needs at least two periods: the first only supplies the lagged outcome.")
        current, earlier, controls = self._engines_and_controls(data, layout)
        regressors = fit.design.regressors_of(data, layout, 1, current.weights) | controls
        shock = fit.linear_index(regressors, layout.rows[:, 1:].shape)
        shock += self._effects_in(layout.periods[1:])
        absent = layout.rows < 0
        check_predictable(layout, absent, shock)
        refuse_unconnected(fit, layout, unconnected_cells(fit, data, layout.rows[:, 1:], layout.periods[1:]))
        shock[absent[:, 1:]] = 0
        rows = with_stand_ins(layout.rows[:, :-1], absent[:, :-1])
        (previous,) = complete(fit.design.learned[0], data, layout.until(-1), rows).values()
        return layout.spread(fit.process.step(Units(current), previous, shock, Units(earlier)), "fitted")

    def stability(self) -> Stability:
        """Whether shocks die out, persist or grow.

        Returns
        -------
        Stability
            The regime, judged at the 1% level, and the extreme roots.

        Notes
        -----
        The roots are the eigenvalues of (I − ρW)⁻¹(τI + ηW), which carries one period into the next. Shocks die out if
        all lie inside the unit circle.

        Examples
        --------
        >>> w = spdyn.simulate.lattice(10, 10)
        >>> panel = spdyn.simulate.sdpd(w, 20, tau=0.4, effects="twoway")
        >>> fit = spdyn.SDPD("y ~ x1", panel, w, unit="unit", time="time", effects="twoway").fit()
        >>> fit.stability().regime
        'stable'
        """
        return dynamics.stability(self._fit)

    def cointegration_test(self, alternative: str = "two-sided") -> HypothesisTest:
        """Test for spatial cointegration, τ + η + ρ = 1, under which units share a trend that does not die out.

        Parameters
        ----------
        alternative : {"two-sided", "less", "greater"}, default "two-sided"
            ``"less"`` is stability, and ``"greater"`` explosion.

        Returns
        -------
        HypothesisTest
            A z test.

        Notes
        -----
        The statistic is τ + η + ρ − 1 over its standard error (Lee and Yu 2010, eq. 14.21). Where the largest
        eigenvalue of W is not one, it multiplies η + ρ.

        Examples
        --------
        >>> w = spdyn.simulate.lattice(10, 10)
        >>> panel = spdyn.simulate.sdpd(w, 20, tau=0.4, effects="twoway")
        >>> fit = spdyn.SDPD("y ~ x1", panel, w, unit="unit", time="time", effects="twoway").fit()
        >>> fit.cointegration_test("less").pvalue < 0.01
        True
        """
        return dynamics.cointegration_test(self._fit, alternative)

    def unit_root_test(self) -> HypothesisTest:
        """Test τ = 1 and ρ + η = 0, under which every unit follows a random walk.

        Returns
        -------
        HypothesisTest
            A Wald test with two degrees of freedom.

        Raises
        ------
        EstimationError
            If the model leaves τ out.

        Examples
        --------
        >>> w = spdyn.simulate.lattice(10, 10)
        >>> panel = spdyn.simulate.sdpd(w, 20, tau=0.4, effects="twoway")
        >>> fit = spdyn.SDPD("y ~ x1", panel, w, unit="unit", time="time", effects="twoway").fit()
        >>> fit.unit_root_test().pvalue < 0.01
        True
        """
        return dynamics.unit_root_test(self._fit)

    def serial_correlation_test(self) -> SerialCorrelationTest:
        """Test whether each error is correlated with the one before.

        If it is, last period's outcome is correlated with the error, and ``tau`` is biased under every method but
        ``fit("gmm", serial=True)`` and that of common factors.

        Returns
        -------
        SerialCorrelationTest
            A z test, with the estimated ``correlation``.

        Raises
        ------
        EstimationError
            If the panel has fewer than three periods after the initial one.

        Notes
        -----
        The residuals' own correlation is misleading, since ``tau`` absorbs much of it. The test asks instead whether
        the forward deviations of the errors are uncorrelated with last period's residual, at coefficients that it
        estimates afresh. It holds for any T and for variances that differ by unit.

        Examples
        --------
        >>> w = spdyn.simulate.lattice(15, 15)
        >>> fit = spdyn.SDPD("y ~ x1", spdyn.simulate.sdpd(w, 12), w, unit="unit", time="time").fit()
        >>> fit.serial_correlation_test().pvalue > 0.05
        True
        """
        return serial_correlation_test(self._fit)

    def _own_facts(self) -> dict[str, str]:
        return {"Stability": str(self.stability())} | super()._own_facts()

    def impacts(self, horizon: int | str = "short", *, by: str = "term") -> pd.DataFrame:
        """The average direct, indirect and total impacts of a lasting change in each regressor.

        Parameters
        ----------
        horizon : {"short", "long"} or int, default "short"
            The effect at once, in the long run, or after a number of periods up to 10,000.
        by : {"term", "variable"}, default "term"
            ``"term"`` changes one regressor at a time, and warns if a variable enters several. ``"variable"`` gives the
            average marginal effect of each column of the data, and contrasts for a categorical one.

        Returns
        -------
        pandas.DataFrame
            A row for each term or variable, with ``direct``, ``indirect`` and ``total``, each with its standard error
            (``_se``) and p-value (``_p``). The long run adds 95% intervals, from ``direct_lower`` to ``total_upper``.
            An end is infinite where a unit root cannot be ruled out. If the estimated process is not stable, only the
            intervals are given.

        Raises
        ------
        EstimationError
            For the long run, if the process is explosive.

        Notes
        -----
        The effects of a regressor with coefficient β and Durbin coefficient θ form the matrices::

            short run:  (I − ρW)⁻¹(βI + θW)
            long run:   ((1 − τ)I − (ρ + η)W)⁻¹(βI + θW)

        The direct impact is the mean of the diagonal, the total impact is the mean row sum, and the indirect impact is
        the difference. Standard errors are by the delta method, which misleads in the long run of a persistent process.
        Read the intervals there: they are Fieller's, and are not symmetric.

        Examples
        --------
        >>> w = spdyn.simulate.lattice(10, 10)
        >>> panel = spdyn.simulate.sdpd(w, 20, tau=0.4, effects="twoway")
        >>> fit = spdyn.SDPD("y ~ x1", panel, w, unit="unit", time="time", effects="twoway").fit()
        >>> fit.impacts("long")[["total", "total_lower", "total_upper"]].round(2)
              total  total_lower  total_upper
        term
        x1     7.09         4.81         13.3
        """
        return checked_impacts(self._fit, by, horizon)

    def shock(
        self, term: str | None, units: Any, *, size: float = 1.0, horizon: int = 10, lasting: bool = False
    ) -> pd.DataFrame:
        """How a change in some units spreads across the map and over time.

        Parameters
        ----------
        term : str or None
            What rises. A column of the data rises in every term that it enters, in a panel from its value in the last
            period. The name of a regressor, such as ``"log(x)"``, raises that one alone. None raises the innovation.
        units : id or sequence of ids
            Where it rises.
        size : float, default 1
            By how much it rises.
        horizon : int, default 10
            The number of periods to follow after the shock, at most 10,000.
        lasting : bool, default False
            Keep the change for good. By default it lasts one period.

        Returns
        -------
        pandas.DataFrame
            The change in the outcome by unit (rows) and by period since the shock (columns 0 to ``horizon``). ``plot``
            maps it.

        Notes
        -----
        Each period's response is (I − ρW)⁻¹(τI + ηW) times the one before. Weights that change by period are held at
        those of the last.

        Examples
        --------
        Raise x1 in one unit for one period:

        >>> w = spdyn.simulate.lattice(10, 10)
        >>> panel = spdyn.simulate.sdpd(w, 20, tau=0.4, effects="twoway")
        >>> fit = spdyn.SDPD("y ~ x1", panel, w, unit="unit", time="time", effects="twoway").fit()
        >>> fit.shock("x1", [44], horizon=2).loc[[44, 45]].round(3)
        horizon      0      1      2
        44       1.055  0.471  0.226
        45       0.038  0.066  0.060
        """
        fit = self._fit
        check_flags(lasting=lasting)
        if isinstance(horizon, str):
            raise OptionError(f"A path needs a number of periods as its horizon, not {horizon!r}.")
        periods = int(checked_horizon(fit, horizon)) + 1
        if periods * len(fit.design.layout.ids) > _MOST_PATH_ENTRIES:
            raise SizeError(f"Units times periods of a path can be at most {_MOST_PATH_ENTRIES:,}. Lower the horizon.")
        responses = fit.process.impulse_responses(Units(self._current_engine), self._pulse(term, units, size), periods)
        table = pd.DataFrame(np.column_stack(list(responses)), fit.design.layout.ids).rename_axis(columns="horizon")
        return table.cumsum(axis=1) if lasting else table

    def components(self) -> pd.DataFrame:
        """Split the outcome into a stable part, an unstable part and the trace of the period effects.

        Returns
        -------
        pandas.DataFrame
            Columns ``stable``, ``unstable`` and ``time``, which add up to the outcome, on the index of the data.

        Raises
        ------
        EstimationError
            If the weights are not row-standardised.

        Notes
        -----
        ``time`` is what the period effects have built up since the initial period. ``unstable`` is the part of the rest
        that W leaves unchanged, which is where cointegrated or explosive growth shows (Lee and Yu 2010, eq. 14.3).

        Examples
        --------
        >>> w = spdyn.simulate.lattice(10, 10)
        >>> panel = spdyn.simulate.sdpd(w, 20, tau=0.4, effects="twoway")
        >>> fit = spdyn.SDPD("y ~ x1", panel, w, unit="unit", time="time", effects="twoway").fit()
        >>> fit.components().tail(2).round(2)
              stable  unstable  time
        2098   -5.04      3.33  1.36
        2099   -1.37      3.33  1.36
        """
        fit = self._fit
        engine = self._current_engine
        outcome = fit.design.outcome
        start = np.zeros(len(outcome))
        effects = np.broadcast_to(self._effects[1].mean(axis=0), fit.problem.outcome.shape)
        time = np.column_stack([start, path(fit.process, [engine] * outcome.shape[1], start, effects)])
        parts = dynamics.stable_and_unstable(fit, outcome - time)
        return parts.assign(time=fit.design.layout.spread(time, "time").to_numpy())

    def forecast(self, data: pd.DataFrame, *, level: float = 0.95, period_effects: Any = None) -> pd.DataFrame:
        """Forecast the periods that follow the panel, with intervals.

        Parameters
        ----------
        data : pandas.DataFrame
            Every unit in each future period, with its regressors.
        level : float, default 0.95
            The coverage of the intervals, from 0.5 up to but not including 1.
        period_effects : float or sequence of float, optional
            The future αₜ, on the scale of :attr:`period_effects`. By default they are extrapolated by an AR(1), and
            their uncertainty widens the intervals.

        Returns
        -------
        pandas.DataFrame
            Columns ``forecast``, ``std_error``, ``lower`` and ``upper``, for each unit and future period.

        Notes
        -----
        The model is run forward from the last observed period. Intervals allow for future innovations and for the error
        in the coefficients and unit effects. Above 2,000 units each ``std_error`` is probed, to within a few percent.

        Examples
        --------
        >>> w = spdyn.simulate.lattice(10, 10)
        >>> panel = spdyn.simulate.sdpd(w, 20, tau=0.4, effects="twoway")
        >>> fit = spdyn.SDPD("y ~ x1", panel, w, unit="unit", time="time", effects="twoway").fit()
        >>> coming = panel[panel["time"] == 20].assign(time=21)
        >>> fit.forecast(coming)[["forecast", "lower", "upper"]].head(2).round(2)
              forecast  lower  upper
        2000      5.30   1.76   8.84
        2001      5.11   1.58   8.65
        """
        critical_value(level)
        return forecast_table(self._fit, data, level, period_effects)
