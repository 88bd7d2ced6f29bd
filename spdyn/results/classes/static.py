"""The result of a static panel fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._errors import EstimationError
from ..._messages import Call, Setting
from ...estimators.static.components import ErrorParameters, UnitVariance
from ...estimators.static.qml import within_and_between
from ..fit import Fit
from ..inference.diagnostics import diagnostics_table
from ..prediction.expected import refuse_unconnected, unconnected_cells, weights_by_period
from ..reporting.summary import with_std_error
from .panel import PanelResult


class StaticResult(PanelResult):
    """The result of a static panel model. Get one from :meth:`SpatialPanel.fit`.

    Attributes
    ----------
    sigma2_unit, sigma2_unit_se : float
        The variance of random unit effects and its standard error; NaN for fixed effects.

    Examples
    --------
    >>> panel, states = spdyn.read("sample:cigar"), spdyn.read("sample:states")
    >>> w = spdyn.weights.queen(states, ids="abbr")
    >>> keys = {"unit": "abbr", "time": "year"}
    >>> fit = spdyn.SpatialPanel("log(sales) ~ log(price/cpi)", panel, w, effects="random", **keys).fit()
    >>> print(f"{fit.sigma2_unit:.3f}")
    0.028
    """

    def __init__(self, fit: Fit) -> None:
        """Internal."""
        super().__init__(fit)
        variance = fit.estimate.find(UnitVariance) or UnitVariance(np.nan, np.nan)
        self.sigma2_unit = variance.value
        self.sigma2_unit_se = variance.std_error

    @property
    def _random(self) -> bool:
        return self._fit.estimate.find(UnitVariance) is not None

    def _own_facts(self) -> dict[str, str]:
        facts = {"sigma2_unit": with_std_error(self.sigma2_unit, self.sigma2_unit_se)} if self._random else {}
        return facts | super()._own_facts()

    def predict(self, data: pd.DataFrame | None = None) -> pd.Series:
        """The expected outcome of the fitted units at new values of the regressors.

        Parameters
        ----------
        data : pandas.DataFrame, optional
            A long panel of the fitted units. If the model has period effects, its periods must be among the fitted
            ones. Without it, the result is ``fitted``.

        Returns
        -------
        pandas.Series
            On the index of ``data``.

        Notes
        -----
        This is the reduced form (I − ρW)⁻¹(Xₜβ + WXₜθ + c + αₜ), with the estimated unit and period effects.

        Examples
        --------
        >>> panel, states = spdyn.read("sample:cigar"), spdyn.read("sample:states")
        >>> w = spdyn.weights.queen(states, ids="abbr")
        >>> fit = spdyn.SpatialPanel("log(sales) ~ log(price/cpi)", panel, w, unit="abbr", time="year").fit()
        >>> dearer = fit.predict(panel.assign(price=1.1 * panel["price"]))
        >>> print(f"{(dearer - fit.fitted).mean():.2f}")
        -0.07
        """
        if data is None:
            return self.fitted
        fit = self._fit
        layout = fit.layout_of(data)
        assert layout.periods is not None
        lag = weights_by_period(fit, layout)
        mean = fit.linear_index(fit.design.regressors_of(data, layout, lag=lag.weights), layout.rows.shape)
        mean += self._effects_in(layout.periods) + fit.absorbed_index(data, layout.rows)
        unknown = np.isnan(mean) & (layout.rows >= 0)
        if unknown.any():
            raise EstimationError(
                f"No effect was estimated for {layout.cells(unknown)}, which had no complete row. Use ",
                Call("predict_missing", spelt="predict_missing"),
                ", or fit with ",
                Setting("missing", "drop"),
                ".",
            )
        refuse_unconnected(fit, layout, unconnected_cells(fit, data, layout.rows, layout.periods))
        mean[layout.rows < 0] = 0
        return layout.spread(mean if fit.problem.lag is None else lag.solve(fit.process.rho, mean), "fitted")

    def within_between(self) -> pd.DataFrame:
        """The two estimates that random effects pool: from changes within units, and from differences between them.

        A wide gap between the two suggests that the unit effects are related to the regressors, which :func:`hausman`
        tests. Both are computed at the fitted spatial and error parameters.

        Returns
        -------
        pandas.DataFrame
            Columns ``within``, ``within_se``, ``between``, ``between_se`` and ``pooled``, indexed by term.

        Raises
        ------
        EstimationError
            If the effects are not random.

        Examples
        --------
        >>> panel, states = spdyn.read("sample:cigar"), spdyn.read("sample:states")
        >>> w = spdyn.weights.queen(states, ids="abbr")
        >>> keys = {"unit": "abbr", "time": "year"}
        >>> fit = spdyn.SpatialPanel("log(sales) ~ log(price/cpi)", panel, w, effects="random", **keys).fit()
        >>> fit.within_between()[["within", "between", "pooled"]].tail(1).round(2)
                          within  between  pooled
        term
        log(price / cpi)   -0.53    -0.88   -0.53
        """
        if not self._random:
            raise EstimationError(
                "Only random effects pool a within and a between estimate. Use ", Setting("effects", "random"), "."
            )
        if "instruments" in self._fit.features:
            raise EstimationError(
                "within_between does not take instruments. Compare the fit with ", Setting("effects", "unit"), "."
            )
        fit = self._fit
        named = self._fit.coefficients
        error = {name: named[name] for name in ("lam", "phi", "lam_unit") if name in named}
        at = ErrorParameters(fit.options["random_effects"] or "kkp", ratio=self.sigma2_unit / self.sigma2, **error)
        within, between = within_and_between(fit.problem, at, fit.process.rho, self.sigma2)
        columns = {"within": within[0], "within_se": within[1], "between": between[0], "between_se": between[1]}
        return pd.DataFrame(columns, self._names[: len(within[0])]).assign(pooled=self.params)

    def diagnostics(self) -> pd.DataFrame:
        """The specification tests for a static panel.

        The Lagrange multiplier tests for a spatial lag and a spatial error are made on the model without spatial terms.
        Random effects add the Baltagi–Song–Koh tests. The residuals are tested for normality and constant variance.

        Returns
        -------
        pandas.DataFrame
            A row for each test, with ``statistic``, ``df``, ``pvalue`` and ``z``; NaN where one does not apply.

        Examples
        --------
        >>> panel, states = spdyn.read("sample:cigar"), spdyn.read("sample:states")
        >>> w = spdyn.weights.queen(states, ids="abbr")
        >>> fit = spdyn.SpatialPanel("log(sales) ~ log(price/cpi)", panel, w, unit="abbr", time="year").fit()
        >>> fit.diagnostics()[["statistic", "pvalue"]].head(2).round(2)
                  statistic  pvalue
        test
        lm_lag       132.44     0.0
        lm_error     249.86     0.0
        """
        return diagnostics_table(self._fit)
