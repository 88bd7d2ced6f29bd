"""The result of a dynamic panel whose weights change."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from .._errors import EstimationError, IdError, OptionError, listing
from .._flags import check_flags
from .._ids import locate
from ..design.build import complete
from ..design.layout import Layout
from ..design.period_weights import PeriodWeights
from ..estimators.dynamic.extras import WeightsEstimate
from ..estimators.dynamic.joint_likelihood import WeightsEquation
from ..linalg.engine import Engine
from ..linalg.period_engines import UniformEngine, VaryingEngine
from ..linalg.sparse.types import Array
from ..linalg.traces.composite import SumSpectrum
from .dynamic import DynamicResult
from .fit import Fit
from .forecast import forecast_table
from .hypothesis import HypothesisTest, chi_square_test
from .impacts import Response, check_by, impact_tables
from .result import critical_value


class VaryingResult(DynamicResult):
    """A :class:`DynamicResult` with weights by period.

    With ``endogenous=``, ``residuals`` and ``sigma2`` are those left after the controls, and ``loglik`` is joint.
    """

    def __init__(self, fit: Fit, engines: list[Engine], equation: WeightsEquation, estimate: WeightsEstimate) -> None:
        """Internal. ``engines`` has one for every period, the initial one included."""
        self._engines, self._equation, self._weights_estimate = engines, equation, estimate
        super().__init__(fit)

    def _endogenous(self) -> list[str]:
        if not self._equation.variables:
            raise EstimationError("This fit takes the weights as exogenous. Name what drives them with endogenous=.")
        return list(self._equation.variables)

    def weights_equation(self, level: float = 0.95) -> pd.DataFrame:
        """As :meth:`tidy`, for the equation of the weights variables, indexed by variable and term."""
        index = pd.MultiIndex.from_product([self._endogenous(), self._equation.regressors], names=["variable", "term"])
        values, errors = self._weights_estimate.coefficients.T.ravel(), self._weights_estimate.std_errors.T.ravel()
        half, z = critical_value(level) * errors, values / errors
        columns = {"estimate": values, "std_error": errors, "z": z, "p": 2 * ndtr(-np.abs(z))}
        return pd.DataFrame(columns | {"lower": values - half, "upper": values + half}, index)

    @property
    def weights_cov(self) -> pd.DataFrame:
        """The covariance of the weights variables' innovations."""
        return pd.DataFrame(self._weights_estimate.covariance, self._endogenous(), self._endogenous(), copy=True)

    def endogeneity_test(self) -> HypothesisTest:
        """The Wald test that every control's coefficient is zero, so that the weights are exogenous."""
        names = [f"control_{each}" for each in self._endogenous()]
        z, errors = self.zvalues[names].to_numpy(), self.std_errors[names].to_numpy()
        statistic = z @ np.linalg.solve(self.cov.loc[names, names].to_numpy() / np.outer(errors, errors), z)
        return chi_square_test("Endogeneity test", "exogenous weights", float(statistic), len(names))

    def impacts(self, horizon: int | str = "short", *, by_period: bool = False, by: str = "term") -> pd.DataFrame:
        """Impacts with each period's weights held as they are.

        Parameters
        ----------
        horizon, by
            As for :meth:`DynamicResult.impacts`.
        by_period
            Index the impacts by period too, in place of averaging them.
        """
        check_flags(by_period=by_period)
        self._horizon(horizon)
        check_by(self._fit, by)
        if not by_period:
            return self._impacts(by, horizon)
        tables = impact_tables(self._fit, [[each] for each in self._responses(horizon)], by)
        return pd.concat(tables, keys=self._periods[1:])

    def _impacts(self, by: str, horizon: int | str = "short") -> pd.DataFrame:
        return impact_tables(self._fit, [self._responses(horizon)], by)[0]

    def _responses(self, horizon: int | str) -> list[Response]:
        rule, checked = self._fit.spectrum(), self._horizon(horizon)
        assert isinstance(rule, SumSpectrum)
        return [Response(self._fit, checked, part, period) for period, part in enumerate(rule.parts)]

    @property
    def _current_engine(self) -> Engine:
        return self._engines[-1]

    def local_impacts(self, term: str, horizon: str = "short") -> pd.DataFrame:
        """As :meth:`Result.local_impacts`, with the last period's weights."""
        if isinstance(self._current_engine, UniformEngine):
            raise EstimationError("Local impacts need weights whose links are all stored. Use empty_rows='zero'.")
        return super().local_impacts(term, horizon)

    def components(self) -> pd.DataFrame:
        raise EstimationError("The components belong to the eigenvectors of one W. Fit with fixed weights.")

    def _controls(self, data: pd.DataFrame, layout: Layout, earlier: dict[str, Array] | None) -> dict[str, Array]:
        """ε on new data; ``earlier`` holds z just before its first period, or else that period supplies it."""
        if not self._equation.variables:
            return {}
        sides, phi, equation = self._fit.design.learned, self._weights_estimate.coefficients, self._equation
        z = complete(sides[2], data, layout, layout.rows)
        z = {name: values if earlier is None else np.hstack([earlier[name], values]) for name, values in z.items()}
        x = complete(sides[3], data, layout, layout.rows[:, earlier is None :])
        new = [*(each[:, :-1] for each in z.values()), *(x[name] for name in list(equation.regressors)[len(z) :])]
        controls = {}
        for name, column in zip(z, phi.T, strict=True):
            effects = (equation.variables[name] - np.tensordot(column, list(equation.regressors.values()), 1)).mean(
                axis=1
            )
            eps = z[name][:, 1:] - np.tensordot(column, new, 1) - effects[:, None]
            controls[f"control_{name}"] = eps - eps.mean(axis=0) * (self._fit.problem.effects.space is not None)
        return controls

    def _setting(self, data: pd.DataFrame, layout: Layout) -> tuple[Engine, Engine, dict[str, Array]]:
        assert layout.periods is not None
        if ((known := locate(layout.periods, self._periods)) < 0).any():
            raise OptionError(f"The fit has no weights for {listing(layout.periods[known < 0])}. Use forecast().")
        engines = [self._engines[each] for each in known]
        return VaryingEngine(engines[1:]), VaryingEngine(engines[:-1]), self._controls(data, layout, None)

    def forecast(
        self,
        data: pd.DataFrame,
        weights: Mapping[Any, Any] | None = None,
        *,
        level: float = 0.95,
        period_effects: Any = None,
    ) -> pd.DataFrame:
        """As :meth:`DynamicResult.forecast`, given a mapping with the ``weights`` of each future period.

        With endogenous weights, ``data`` also holds the variables of their equation.
        """
        critical_value(level)
        if not isinstance(weights, Mapping):
            raise OptionError("The weights change by period, so a forecast needs a mapping of future period → weights.")
        layout, future = self._fit.layout_of(data), PeriodWeights(weights)
        assert layout.periods is not None
        kept = self._fit.design.kept if future.bare else locate(layout.ids, future.ids)
        if len(kept) != len(layout.ids) or (kept < 0).any():
            raise IdError("The future weights must have the units of the fit. Build them on the same ids.")
        last = {name: values[:, -1:] for name, values in self._equation.variables.items()}
        engines = [self._engines[-1], *future.engines(layout.periods, kept)]
        return forecast_table(self._fit, data, level, period_effects, engines, self._controls(data, layout, last))
