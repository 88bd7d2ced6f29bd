"""The result of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from os import PathLike
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import ConvergenceWarning, EstimationError, OptionError, suggestion
from .._flags import check_flags
from .._threads import serial_blas
from ..design.layout import Layout
from ..estimators.core.extras import Fallback
from ..estimators.core.process import Horizon
from ..linalg.engine import Engine
from ..linalg.sparse.types import Array
from ..linalg.traces.spectrum import CONTRACT
from ..linalg.unit_root import unit_root_part
from ..presentation import result_maps
from ..presentation.facts import summarise
from ..presentation.pysal import to_spreg
from ..presentation.report import report_html
from ..presentation.summary import Summary
from ..weights import Weights
from ..weights.interface import engine_of, is_row_standardised, reordered
from . import hypothesis, layers
from .confidence import ConfidenceSet
from .diagnostics import diagnostics_table
from .fit import Fit
from .impacts import change_of, check_by, impact_table
from .local import local_impact_tables
from .numerics import Numerics, numerics_of
from .shocks import pulse

if TYPE_CHECKING:
    import geopandas as gpd
    from matplotlib.axes import Axes


class Result:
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

    @property
    def residuals(self) -> pd.Series:
        """The innovations e, on the caller's index; NaN in rows that were not used."""
        return self._fit.design.layout.spread(self._fit.innovations(), "residual")

    @property
    def fitted(self) -> pd.Series:
        """The reduced form S⁻¹Xβ, on the caller's index; NaN in rows that were not used."""
        return self._fit.design.layout.spread(self._fit.reduced_form, "fitted")

    @property
    def _current_engine(self) -> Engine:
        return engine_of(layers.needed_weights(self._fit))

    def _horizon(self, horizon: int | str) -> Horizon:
        return 0

    def local_impacts(self, term: str, horizon: str = "short") -> pd.DataFrame:
        """Exact impacts by unit: ``direct``, ``spill_in`` from all other units, and ``spill_out`` to them.

        Parameters
        ----------
        term
            A column of the data, which acts through every term that it enters, or the name of one regressor.
        horizon
            ``"short"``, or for a dynamic panel ``"long"``.
        """
        if not isinstance(horizon, str) or horizon not in ("short", "long"):
            raise OptionError(
                f"Local impacts are for the 'short' or 'long' run, not {horizon!r}. For a path, use shock()."
            )
        if self._fit.estimate.failure is not None:
            raise EstimationError(f"This fit has no impacts, because it did not converge: {self._fit.estimate.failure}")
        changes = {term: change_of(self._fit, term)}
        return local_impact_tables(self._fit, self._current_engine, changes, self._horizon(horizon))[term]

    def residual_clusters(self, level: float = 0.05) -> pd.DataFrame:
        """The local Moran statistic of each residual, within its period, and the ``cluster`` it is in at ``level``."""
        return layers.clusters(self._fit, level)

    def _layer_columns(self) -> dict[str, pd.Series]:
        design = self._fit.design
        return {
            "observed": design.layout.spread(design.outcome, "observed"),
            "fitted": self.fitted,
            "residual": self.residuals,
        }

    def _layer(self, local_impacts: bool | None, wanted: str = "") -> gpd.GeoDataFrame:
        self._fit.geography.shapes()
        return layers.build_layer(self._fit, self._layer_columns(), local_impacts, wanted)

    def to_geodataframe(self, *, local_impacts: bool | None = None) -> gpd.GeoDataFrame:
        """The caller's rows and columns on their shapes, with ``observed``, ``fitted`` and ``residual``.

        Local impacts are added as ``direct_x``, ``spill_in_x`` and ``spill_out_x``; by default up to 1.2 million links
        and 50 regressors, beyond which dummies are left out first.
        """
        return self._layer(local_impacts)

    def on_geometry(self, values: pd.Series | pd.DataFrame) -> gpd.GeoDataFrame:
        """A table from this result, or any other that is keyed by unit, with each row's shape."""
        return self._fit.geography.join(pd.DataFrame(values))

    def to_file(
        self, path: str | PathLike[str], *, values: Any = None, layer: str | None = None, overwrite: bool = False
    ) -> None:
        """Write :meth:`to_geodataframe`, or a table of ``values`` on its geometry, in the format of the suffix.

        An existing file is refused without ``overwrite``. With it, a GeoPackage keeps its other layers.
        """
        from ..io.writing import check_layer_path, write_layer

        check_flags(overwrite=overwrite)
        check_layer_path(Path(path).expanduser(), overwrite)
        write_layer(
            self.to_geodataframe() if values is None else self.on_geometry(values),
            path,
            layer=layer,
            overwrite=overwrite,
        )

    def _one_map(self, column: str, period: Any) -> tuple[gpd.GeoDataFrame, str]:
        """The layer with one row for each unit, and the end of its title."""
        if period is not None:
            raise OptionError("A cross-section has no periods. Leave period= out.")
        return self._layer(False, column), ""

    def _by_unit(self, table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
        return layers.by_unit(self._fit, table)

    def _quick_local_terms(self) -> list[str]:
        return layers.quick_local_terms(self._fit)

    def plot(self, column: Any = "residual", *, period: Any = None, ax: Axes | None = None, **style: Any) -> Any:
        """Map a column of :meth:`to_geodataframe`, ``"cluster"``, or a Series by unit, and return the axes.

        A panel is mapped in one ``period``, by default the last. A table by unit, such as a shock or a forecast,
        gives a figure of small maps on one colour scale. ``style`` goes to geopandas' ``plot``.
        """
        return result_maps.plot(self, column, period, ax, style)

    def explore(self, column: str = "residual", *, period: Any = None, **style: Any) -> Any:
        """As :meth:`plot`, as an interactive folium map. ``style`` goes to geopandas' ``explore``."""
        return result_maps.explore(self, column, period, style)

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
        if design.weights is None or not is_row_standardised(design.weights):
            raise EstimationError("The unstable component belongs to eigenvalues of one. Use row-standardised weights.")
        unstable = share * unit_root_part(engine_of(design.weights), values)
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

    def summary(self) -> Summary:
        """The fit as text, with ``as_html()`` and ``as_latex()``.

        Where a variable enters several terms, it also has the impacts by term and by variable.
        """
        return self._summary(with_impacts=True)

    def _summary(self, with_impacts: bool) -> Summary:
        return summarise(self, with_impacts)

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
        return None if design.weights is None else reordered(design.weights, np.argsort(design.layout.rows[:, -1]))

    def to_spreg(self) -> SimpleNamespace:
        """The result under spreg's attribute names, with arrays in the order of the weights, stacked by period."""
        return to_spreg(self)


def critical_value(level: float, df: float = np.inf) -> float:
    if not isinstance(level, Real) or not 0.5 <= float(level) < 1:
        raise OptionError(f"level is the coverage of an interval, such as 0.95, not {level!r}.")
    return float(special.stdtrit(df, (1 + level) / 2))
