"""The result of a dynamic panel whose weights change."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ..._errors import EstimationError, IdError, OptionError, check_flags, listing
from ..._ids import locate
from ..._messages import Call, Setting
from ...design.design import complete
from ...design.layout import Layout
from ...design.period_weights import PeriodWeights
from ...estimators.dynamic.changing_weights import WeightsEquation
from ...estimators.dynamic.extras import WeightsEstimate
from ...linalg.derived_engines import UniformEngine, VaryingEngine
from ...linalg.engine import Engine
from ...linalg.sparse.types import Array
from ..fit import Fit
from ..impacts.horizons import checked_impact_tables
from ..inference.hypothesis import HypothesisTest, chi_square_test, critical_value, in_brief
from ..prediction.forecast import forecast_table
from ..reporting.summary import period_weights_in_words
from .dynamic import DynamicResult


class VaryingResult(DynamicResult):
    """The result of a dynamic panel whose weights change by period.

    Get one from :meth:`SDPD.fit`, when the model has a mapping from periods to weights. With ``endogenous=``,
    ``residuals`` and ``sigma2`` are those left after the controls, and ``loglik`` is joint with the equation of the
    weights variables (Qu, Lee and Yu 2017).

    Examples
    --------
    >>> panel, weights = spdyn.simulate.endogenous_sdpd(spdyn.simulate.lattice(7, 7), 10)
    >>> keys = {"unit": "unit", "time": "time", "effects": "twoway"}
    >>> fit = spdyn.SDPD("y ~ x1", panel, weights, endogenous="z1 ~ x2", **keys).fit()
    >>> fit.params.round(2)
    term
    x1            1.03
    tau           0.22
    eta           0.16
    control_z1    0.48
    rho           0.19
    Name: estimate, dtype: float64
    """

    def __init__(self, fit: Fit, engines: list[Engine], equation: WeightsEquation, estimate: WeightsEstimate) -> None:
        """Internal. ``engines`` has one for every period, the initial one included."""
        self._engines = engines
        self._equation = equation
        self._weights_estimate = estimate
        super().__init__(fit)

    def _endogenous(self) -> list[str]:
        if not self._equation.variables:
            raise EstimationError(
                "This fit takes the weights as exogenous. Name what drives them with ", Setting("endogenous"), "."
            )
        return list(self._equation.variables)

    def _estimates(self) -> pd.DataFrame:
        """With those of the weights' own equation, where there is one."""
        if not self._fit.options.get("endogenous"):
            return self.tidy()
        second = self.weights_equation()
        return pd.concat([self.tidy(), second.set_axis([f"{variable} ~ {term}" for variable, term in second.index])])

    def _own_facts(self) -> dict[str, str]:
        facts = super()._own_facts()
        if self._fit.problem.changing and "absent" not in self._fit.features:
            facts["Weights"] = period_weights_in_words(self._fit.design.weights, self._engines)
            if self._equation.variables:
                facts["Endogeneity"] = in_brief(self.endogeneity_test())
        return facts

    def weights_equation(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients of the equation for the variables that drive endogenous weights.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals, from 0.5 up to but not including 1.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate``, ``std_error``, ``z``, ``p``, ``lower`` and ``upper``, indexed by variable and term.

        Raises
        ------
        EstimationError
            If the model was given no ``endogenous=``.

        Examples
        --------
        >>> panel, weights = spdyn.simulate.endogenous_sdpd(spdyn.simulate.lattice(7, 7), 10)
        >>> keys = {"unit": "unit", "time": "time", "effects": "twoway"}
        >>> fit = spdyn.SDPD("y ~ x1", panel, weights, endogenous="z1 ~ x2", **keys).fit()
        >>> fit.weights_equation()[["estimate", "std_error"]].round(2)
                          estimate  std_error
        variable term
        z1       z1(t-1)      0.22       0.03
                 x2           1.04       0.04
        """
        index = pd.MultiIndex.from_product([self._endogenous(), self._equation.regressors], names=["variable", "term"])
        values = self._weights_estimate.coefficients.T.ravel()
        errors = self._weights_estimate.std_errors.T.ravel()
        half = critical_value(level) * errors
        z = values / errors
        columns = {"estimate": values, "std_error": errors, "z": z, "p": 2 * ndtr(-np.abs(z))}
        return pd.DataFrame(columns | {"lower": values - half, "upper": values + half}, index)

    @property
    def weights_cov(self) -> pd.DataFrame:
        """The covariance of the innovations of the variables that drive endogenous weights."""
        return pd.DataFrame(self._weights_estimate.covariance, self._endogenous(), self._endogenous(), copy=True)

    def endogeneity_test(self) -> HypothesisTest:
        """Test whether the weights are exogenous.

        A small p-value says that what moves the weights also moves the outcome, so that a fit without ``endogenous=``
        is biased.

        Returns
        -------
        HypothesisTest
            The Wald test that the coefficient of every ``control_`` term is zero.

        Raises
        ------
        EstimationError
            If the model was given no ``endogenous=``.

        Examples
        --------
        >>> panel, weights = spdyn.simulate.endogenous_sdpd(spdyn.simulate.lattice(7, 7), 10)
        >>> keys = {"unit": "unit", "time": "time", "effects": "twoway"}
        >>> fit = spdyn.SDPD("y ~ x1", panel, weights, endogenous="z1 ~ x2", **keys).fit()
        >>> fit.endogeneity_test().pvalue < 0.01
        True
        """
        names = [f"control_{variable}" for variable in self._endogenous()]
        z = self.zvalues[names].to_numpy()
        errors = self.std_errors[names].to_numpy()
        correlations = self.cov.loc[names, names].to_numpy() / np.outer(errors, errors)
        statistic = z @ np.linalg.solve(correlations, z)
        return chi_square_test("Endogeneity test", "exogenous weights", float(statistic), len(names))

    def impacts(self, horizon: int | str = "short", *, by_period: bool = False, by: str = "term") -> pd.DataFrame:
        """The direct, indirect and total impacts of a lasting change, with each period's weights held as they are.

        Parameters
        ----------
        horizon : {"short", "long"} or int, default "short"
            The effect at once, in the long run, or after a number of periods up to 10,000.
        by_period : bool, default False
            Index the impacts by period too, in place of averaging them over periods.
        by : {"term", "variable"}, default "term"
            ``"term"`` changes one regressor at a time, and warns if a variable enters several. ``"variable"`` gives the
            average marginal effect of each column of the data, and contrasts for a categorical one.

        Returns
        -------
        pandas.DataFrame
            A row for each term or variable, with ``direct``, ``indirect`` and ``total``, each with its standard error
            (``_se``) and p-value (``_p``). The long run adds 95% intervals, from ``direct_lower`` to ``total_upper``,
            whose ends are infinite where a unit root cannot be ruled out.

        Notes
        -----
        The short-run effects in period t form the matrix (I − ρWₜ)⁻¹(βI + θWₜ). They leave out any effect of the
        regressor on the weights themselves.

        Examples
        --------
        >>> panel, weights = spdyn.simulate.endogenous_sdpd(spdyn.simulate.lattice(7, 7), 10)
        >>> keys = {"unit": "unit", "time": "time", "effects": "twoway"}
        >>> fit = spdyn.SDPD("y ~ x1", panel, weights, endogenous="z1 ~ x2", **keys).fit()
        >>> fit.impacts(by_period=True)[["direct", "indirect"]].tail(2).round(2)
                   direct  indirect
        time term
        9    x1      1.05      0.23
        10   x1      1.05      0.24
        """
        check_flags(by_period=by_period)
        tables = checked_impact_tables(self._fit, by, horizon, by_period)
        return pd.concat(tables, keys=self._periods[1:]) if by_period else tables[0]

    @property
    def _current_engine(self) -> Engine:
        return self._engines[-1]

    def local_impacts(self, term: str, horizon: str = "short") -> pd.DataFrame:
        """The exact impacts of one variable, unit by unit, with the weights of the last period.

        Parameters
        ----------
        term : str
            A column of the data, which acts through every term that it enters, or the name of one regressor.
        horizon : {"short", "long"}, default "short"
            The effect at once or, if the process is stable, in the long run.

        Returns
        -------
        pandas.DataFrame
            By unit: ``direct``, the effect of its own change on itself; ``spill_in``, the effect on it of a change in
            all other units; and ``spill_out``, the summed effect of its change on them.

        Raises
        ------
        EstimationError
            If the weights of a large map have ``empty_rows="uniform"``, whose links are not stored.

        Examples
        --------
        >>> panel, weights = spdyn.simulate.endogenous_sdpd(spdyn.simulate.lattice(7, 7), 10)
        >>> keys = {"unit": "unit", "time": "time", "effects": "twoway"}
        >>> fit = spdyn.SDPD("y ~ x1", panel, weights, endogenous="z1 ~ x2", **keys).fit()
        >>> fit.local_impacts("x1").head(2).round(2)
           direct  spill_in  spill_out
        0    1.04      0.24       0.08
        1    1.04      0.24       0.14
        """
        if isinstance(self._current_engine, UniformEngine):
            raise EstimationError(
                "Local impacts need weights whose links are all stored. Use ", Setting("empty_rows", "zero"), "."
            )
        return super().local_impacts(term, horizon)

    def components(self) -> pd.DataFrame:
        """Not available: the components belong to the eigenvectors of one W, and these weights change.

        Raises
        ------
        EstimationError
            Always. Fit with fixed weights to split the outcome.

        Examples
        --------
        >>> panel, weights = spdyn.simulate.endogenous_sdpd(spdyn.simulate.lattice(7, 7), 10)
        >>> keys = {"unit": "unit", "time": "time", "effects": "twoway"}
        >>> fit = spdyn.SDPD("y ~ x1", panel, weights, endogenous="z1 ~ x2", **keys).fit()
        >>> fit.components()
        Traceback (most recent call last):
        spdyn._errors.EstimationError: The components belong to the eigenvectors of one W. ...
        """
        raise EstimationError("The components belong to the eigenvectors of one W. Fit with fixed weights.")

    def _controls(self, data: pd.DataFrame, layout: Layout, earlier: dict[str, Array] | None) -> dict[str, Array]:
        """ε on new data; ``earlier`` holds z just before its first period, or else that period supplies it."""
        equation = self._equation
        if not equation.variables:
            return {}
        _, _, variables_side, regressors_side = self._fit.design.learned
        z = complete(variables_side, data, layout, layout.rows)
        if earlier is None:
            x = complete(regressors_side, data, layout, layout.rows[:, 1:])
        else:
            z = {name: np.hstack([earlier[name], values]) for name, values in z.items()}
            x = complete(regressors_side, data, layout, layout.rows)
        lags = [values[:, :-1] for values in z.values()]
        new_regressors = [*lags, *(x[name] for name in list(equation.regressors)[len(lags) :])]
        fitted_regressors = list(equation.regressors.values())
        controls = {}
        for name, slopes in zip(z, self._weights_estimate.coefficients.T, strict=True):
            unit_effects = (equation.variables[name] - np.tensordot(slopes, fitted_regressors, 1)).mean(axis=1)
            control = z[name][:, 1:] - np.tensordot(slopes, new_regressors, 1) - unit_effects[:, None]
            if self._fit.problem.effects.space is not None:
                control = control - control.mean(axis=0)
            controls[f"control_{name}"] = control
        return controls

    def _engines_and_controls(self, data: pd.DataFrame, layout: Layout) -> tuple[Engine, Engine, dict[str, Array]]:
        assert layout.periods is not None
        known = locate(layout.periods, self._periods)
        if (known < 0).any():
            raise OptionError(
                f"The fit has no weights for {listing(layout.periods[known < 0])}. Use ", Call("forecast"), "."
            )
        engines = [self._engines[period] for period in known]
        return VaryingEngine(engines[1:]), VaryingEngine(engines[:-1]), self._controls(data, layout, None)

    def forecast(
        self,
        data: pd.DataFrame,
        weights: Mapping[Any, Any] | None = None,
        *,
        level: float = 0.95,
        period_effects: Any = None,
    ) -> pd.DataFrame:
        """Forecast the periods that follow the panel, given their weights.

        Parameters
        ----------
        data : pandas.DataFrame
            Every unit in each future period, with its regressors. With endogenous weights, it also holds the variables
            of their equation.
        weights : mapping
            The weights of each future period, on the ids of the fit. They must be given.
        level : float, default 0.95
            The coverage of the intervals, from 0.5 up to but not including 1.
        period_effects : float or sequence of float, optional
            The future αₜ, on the scale of :attr:`period_effects`. By default they are extrapolated by an AR(1), and
            their uncertainty widens the intervals.

        Returns
        -------
        pandas.DataFrame
            Columns ``forecast``, ``std_error``, ``lower`` and ``upper``, for each unit and future period.

        Examples
        --------
        >>> panel, weights = spdyn.simulate.endogenous_sdpd(spdyn.simulate.lattice(7, 7), 11, delta=0)
        >>> past, future = panel[panel["time"] <= 10], panel[panel["time"] == 11]
        >>> next_weights = {11: weights.pop(11)}
        >>> fit = spdyn.SDPD("y ~ x1", past, weights, unit="unit", time="time", effects="twoway").fit()
        >>> fit.forecast(future, next_weights)[["forecast", "std_error"]].head(2).round(2)
             forecast  std_error
        539      3.16       2.17
        540      1.91       2.17
        """
        critical_value(level)
        if not isinstance(weights, Mapping):
            raise OptionError("The weights change by period, so a forecast needs a mapping of future period → weights.")
        layout = self._fit.layout_of(data)
        future = PeriodWeights(weights)
        assert layout.periods is not None
        kept = self._fit.design.kept if future.bare else locate(layout.ids, future.ids)
        if len(kept) != len(layout.ids) or (kept < 0).any():
            raise IdError("The future weights must have the units of the fit. Build them on the same ids.")
        last = {name: values[:, -1:] for name, values in self._equation.variables.items()}
        engines = [self._engines[-1], *future.engines(layout.periods, kept)]
        return forecast_table(self._fit, data, level, period_effects, engines, self._controls(data, layout, last))
