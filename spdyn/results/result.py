"""The result of a fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Real
from os import PathLike
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import ConvergenceWarning, EstimationError, OptionError, suggestion
from .._flags import check_flags
from .._threads import serial_blas
from ..design.layout import Layout
from ..estimators.core.extras import Fallback
from ..linalg.sparse.types import Array
from ..linalg.traces.spectrum import CONTRACT
from ..linalg.unit_root import unit_root_part
from ..presentation.labels import option_facts
from ..presentation.report import impact_sections, report_html
from ..presentation.summary import Summary, formatted, number
from ..weights import Weights
from . import hypothesis
from .confidence import ConfidenceSet
from .diagnostics import diagnostics_table
from .fit import Fit
from .impacts import check_by, impact_table
from .mapping import Mappable
from .numerics import Numerics, numerics_of
from .pysal import to_spreg
from .shocks import pulse


class Result(Mappable):
    """Estimates, inference and maps. Get one from a model's ``fit``.

    Attributes
    ----------
    sigma2, sigma2_se
        The variance of the innovations and its standard error.
    loglik
        The Gaussian log-likelihood at its maximum.
    nobs
        Units times the periods used for estimation.
    converged
        False if an estimate is on its bound or was not found; a warning says which.
    fell_back
        True if a hybrid estimator turned to QML.
    numerics
        How determinants and traces were computed, and their error.
    """

    def __init__(self, fit: Fit) -> None:
        """Internal."""
        self._fit, estimate = fit, fit.estimate
        self._remarks = fit.design.remarks.copy()
        self._names = pd.Index(fit.problem.names, name="term")
        variances = estimate.cov.diagonal()
        self._errors = np.sqrt(np.where(variances >= 0, variances, np.nan))
        self.sigma2, self.sigma2_se = float(estimate.sigma2), float(self._errors[-1])
        self.loglik = float(estimate.loglik)
        self.nobs = int(fit.problem.outcome.size)
        self.converged = estimate.failure is None
        self.fell_back = (fallback := estimate.find(Fallback)) is not None
        if fallback is not None:
            self._remarks.note(f"The hybrid fell back to QML for all parameters: {fallback.reason}.")
        self.numerics: Numerics = numerics_of(fit)
        for engine in fit.problem.engines.values():
            engine.release()
        if estimate.failure is not None:
            self._remarks.warn(estimate.failure, ConvergenceWarning)
        elif estimate.error > CONTRACT:
            self._remarks.warn(
                f"Approximate traces may have moved the estimates by {estimate.error:.2g} standard errors, more than "
                f"the usual {CONTRACT}. Use logdet='auto' or an exact method where the weights allow one.",
                ConvergenceWarning,
            )

    def __repr__(self) -> str:
        return f"<{self._fit.model} result: {self._fit.design.request.formula}; see .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def params(self) -> pd.Series:
        """The estimates, by term."""
        return pd.Series(self._fit.estimate.coefficients, self._names, name="estimate", copy=True)

    @property
    def std_errors(self) -> pd.Series:
        """Their standard errors, under the ``cov_type`` of the fit."""
        return pd.Series(self._errors[:-1], self._names, name="std_error", copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of ``params``."""
        return pd.DataFrame(self._fit.estimate.cov[:-1, :-1], self._names, self._names, copy=True)

    @property
    def zvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return (self.params / self.std_errors).rename("z")

    @property
    def _residual_df(self) -> float:
        """Least squares has exact t statistics; everything else is asymptotically normal."""
        return self.nobs - len(self._names) if self._fit.record.distribution == "t" else np.inf

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from the normal distribution; for least squares, from Student's t."""
        return pd.Series(2 * special.stdtr(self._residual_df, -self.zvalues.abs().to_numpy()), self._names, name="p")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Confidence intervals, in columns ``lower`` and ``upper``."""
        half = critical_value(level, self._residual_df) * self.std_errors
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})

    def conf_set(self, terms: Sequence[str] | None = None, level: float = 0.95) -> ConfidenceSet:
        """The joint confidence set for some terms, or for all."""
        critical_value(level)
        chosen = list(self._names if terms is None else [terms] if isinstance(terms, str) else terms)
        for unknown in (each for each in chosen if each not in self._names):
            raise OptionError(f"{unknown!r} is not a coefficient. {suggestion(unknown, self._names)}")
        return ConfidenceSet(
            self.params[chosen], self.cov.loc[chosen, chosen], float(special.chdtri(len(chosen), 1 - level))
        )

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Columns ``estimate``, ``std_error``, ``z``, ``p``, ``lower`` and ``upper``, indexed by term."""
        return pd.concat([self.params, self.std_errors, self.zvalues, self.pvalues, self.conf_int(level)], axis=1)

    @property
    def aic(self) -> float:
        """−2 loglik + 2k, where k counts the rows of ``params``."""
        return -2 * self.loglik + 2 * len(self._names)

    @property
    def bic(self) -> float:
        """−2 loglik + k ln ``nobs``."""
        return -2 * self.loglik + float(np.log(self.nobs)) * len(self._names)

    @property
    def warnings(self) -> list[str]:
        """The warnings that the model and its fit gave."""
        return list(self._remarks.warnings)

    def predict(self, data: pd.DataFrame | None = None) -> pd.Series:
        """The reduced form at new values of the regressors, on the index of ``data``.

        Where neighbours enter the mean (a spatial lag or Durbin terms), ``data`` must hold the fitted units.
        """
        if data is None:
            return self.fitted
        fit = self._fit
        if fit.problem.lag is None and not fit.design.durbin and isinstance(data, pd.DataFrame):
            layout = Layout(data.index, np.arange(len(data))[:, None], data.index, None)
        else:
            layout = fit.layout_of(data)
        mean = fit.linear_index(fit.design.regressors_of(data, layout), layout.rows.shape)
        return layout.spread(
            mean if fit.problem.lag is None else fit.problem.lag.solve(fit.process.rho, mean), "fitted"
        )

    def impacts(self, *, by: str = "term") -> pd.DataFrame:
        """Average direct, indirect and total impacts, each with ``_se`` and ``_p`` (delta method).

        Parameters
        ----------
        by
            ``"term"`` changes one regressor at a time, and warns if a variable enters several. ``"variable"`` gives
            the average marginal effect of each column of the data, and contrasts for a categorical one.
        """
        check_by(self._fit, by)
        return self._impacts(by)

    def _impacts(self, by: str) -> pd.DataFrame:
        return impact_table(self._fit, 0, by)

    def _pulse(self, term: str | None, units: Any, size: float) -> Array:
        return pulse(self._fit, term, units, size, lambda: self._current_engine.weights)

    def shock(self, term: str | None, units: Any, *, size: float = 1.0) -> Any:
        """The change in y, by unit, when ``term`` rises by ``size`` in ``units``; with None, the innovation does.

        A column of the data rises in every term that it enters, in a panel from its value in the last period. The
        name of a regressor, such as ``"log(x)"``, raises that one alone.
        """
        fit, push = self._fit, self._pulse(term, units, size)
        response = push if fit.problem.lag is None else fit.problem.lag.solve(fit.process.rho, push)
        return pd.Series(response, fit.design.layout.ids, name="response")

    def _components(self, values: Array, share: float = 1.0) -> pd.DataFrame:
        design = self._fit.design
        if design.weights is None or not design.weights._row_standardised:
            raise EstimationError("The unstable component belongs to eigenvalues of one. Use row-standardised weights.")
        unstable = share * unit_root_part(design.weights._engine, values)
        parts = {"stable": values - unstable, "unstable": unstable}
        return pd.DataFrame(
            {name: design.layout.spread(part, name).to_numpy() for name, part in parts.items()}, design.layout.index
        )

    def components(self) -> pd.DataFrame:
        """y as ``stable`` + ``unstable``, the part that grows as 1/(1 − ρ) (Lee and Yu 2008, eq. 5)."""
        if self._fit.problem.lag is None:
            raise EstimationError("Only a model with a spatial lag has an unstable component. Fit SAR.")
        return self._components(self._fit.problem.outcome, self._fit.process.rho)

    def diagnostics(self) -> pd.DataFrame:
        """The specification tests that suit this fit, by name, with ``statistic``, ``df``, ``pvalue`` and ``z``."""
        with serial_blas():
            return diagnostics_table(self._fit, None if self._fit.design.layout.periods is None else {})

    def wald_test(self, restrictions: str | Sequence[str]) -> hypothesis.HypothesisTest:
        """Test linear restrictions such as ``"rho + tau = 1"``; several go in a list or between commas."""
        return hypothesis.wald_test(self.params, self.cov.to_numpy(), restrictions)

    def _facts(self) -> dict[str, str]:
        fit, design = self._fit, self._fit.design
        n, periods = fit.problem.outcome.shape
        facts = {"Formula": design.request.formula}
        facts["Observations"] = f"{self.nobs:,}" + (f" ({n:,} units × {periods} periods)" if periods > 1 else "")
        for label, weights in (("Weights", design.weights), ("Error weights", design.error_weights)):
            if weights is not None:
                facts[label] = f"{weights._scaling}, {weights._matrix.nnz / n:.1f} neighbours on average"
        facts |= option_facts(fit.options) | {"Covariance": fit.settings.cov_type}
        facts["sigma2"] = f"{number(self.sigma2)} (s.e. {number(self.sigma2_se)})"
        if np.isfinite(self.loglik):
            facts["Log-likelihood"] = f"{self.loglik:.3f} (AIC {self.aic:.3f}, BIC {self.bic:.3f})"
        if fit.estimate.spectra:
            facts["Numerics"] = str(self.numerics)
        return facts

    def _table(self) -> pd.DataFrame:
        return self.tidy()

    def summary(self) -> Summary:
        """The fit as text, with ``as_html()`` and ``as_latex()``.

        Where a variable enters several terms, it also has the impacts by term and by variable.
        """
        return self._summary(with_impacts=True)

    def _summary(self, with_impacts: bool) -> Summary:
        fit, remarks = self._fit, self._remarks
        table = self._table().rename(columns={"lower": "2.5%", "upper": "97.5%"})
        table = table.rename(columns={"z": "t"}) if np.isfinite(self._residual_df) else table
        title = f"{fit.model} of {fit.design.outcome_name}, by {fit.record.label}"
        lines = [*(f"Warning: {each}" for each in remarks.warnings), *(f"Note: {each}" for each in remarks.notes)]
        frame = self._table().rename_axis("term").reset_index()
        sections, notes = impact_sections(self) if with_impacts else ([], [])
        return Summary(title, self._facts(), formatted(table), lines + notes, frame, sections)

    def _reported_impacts(self) -> dict[str, Callable[[str], pd.DataFrame]]:
        """Each takes ``by``."""
        return {"Impacts": self._impacts}

    def report(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write one HTML file that opens offline: specification, estimates, impacts, diagnostics, warnings and maps."""
        from ..io.files import replacing

        check_flags(overwrite=overwrite)
        with replacing(Path(path), overwrite) as draft:
            draft.write_text(report_html(self), encoding="utf-8")

    @property
    def weights(self) -> Weights | None:
        """The weights in use, in the order of the caller's rows, so that they pair with ``residuals`` in esda.

        Where they change by period, these are the links of all periods together.
        """
        design = self._fit.design
        return None if design.weights is None else design.weights._reordered(np.argsort(design.layout.rows[:, -1]))

    def to_spreg(self) -> SimpleNamespace:
        """The result under spreg's attribute names, with arrays in the order of the weights, stacked by period."""
        return to_spreg(self)


def critical_value(level: float, df: float = np.inf) -> float:
    if not isinstance(level, Real) or not 0.5 <= float(level) < 1:
        raise OptionError(f"level is the coverage of an interval, such as 0.95, not {level!r}.")
    return float(special.stdtrit(df, (1 + level) / 2))
