"""The result of a static panel fit, and the Hausman test."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._errors import EstimationError, InferenceWarning, OptionError, listing, warn
from ..._ids import locate
from ..._messages import Call, Keyword, Setting
from ..._threads import serial_blas
from ...design.layout import Layout
from ...estimators.diagnostics.panel_lm import baltagi_song_koh_tests, panel_lagrange_tests
from ...estimators.static.components import ErrorParameters, UnitVariance
from ...estimators.static.qml import within_and_between
from ...linalg.derived_engines import VaryingEngine, similar_engine, without_absent
from ...linalg.engine import Engine
from ..fit import Fit
from ..inference.diagnostics import diagnostics_table, has_robust_tests, tests_among_known_cells
from ..inference.hypothesis import HypothesisTest, chi_square_test
from ..prediction.missing import refuse_unconnected, unconnected_cells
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
        self.sigma2_unit, self.sigma2_unit_se = variance.value, variance.std_error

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
        lag = self._weights_in(layout)
        mean = fit.linear_index(fit.design.regressors_of(data, layout, lag=lag.weights), layout.rows.shape)
        mean += self._effects_in(layout.periods) + fit.absorbed_index(data, layout.rows)
        if (unknown := np.isnan(mean) & (layout.rows >= 0)).any():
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

    @property
    def _cells_in_use(self) -> Layout:
        design = self._fit.design
        absent = design.unknown if design.request.missing == "absent" else None
        return replace(design.layout, rows=np.zeros_like(design.layout.rows) - (0 if absent is None else absent))

    def _weights_in(self, layout: Layout) -> Engine:
        """W in each period of new data."""
        fit = self._fit
        if not fit.period_engines:
            absent = layout.rows < 0
            return without_absent(fit.whole_map(), absent) if absent.any() else fit.whole_map()
        assert layout.periods is not None
        if ((known := locate(layout.periods, self._periods)) < 0).any():
            raise OptionError(
                f"The fit has no weights for {listing(layout.periods[known < 0])}. Predict its own periods."
            )
        return VaryingEngine([fit.period_engines[each] for each in known])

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
        fit, named = self._fit, self._fit.coefficients
        error = {name: named[name] for name in ("lam", "phi", "lam_unit") if name in named}
        at = ErrorParameters(fit.options["random_effects"] or "kkp", ratio=self.sigma2_unit / self.sigma2, **error)
        within, between = within_and_between(fit.problem, at, fit.process.rho, self.sigma2)
        columns = dict(zip(("within", "within_se", "between", "between_se"), (*within, *between), strict=True))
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
        problem = self._fit.standardised.problem
        with serial_blas():
            if "instruments" in self._fit.features:
                # The LM tests take every regressor as exogenous.
                return diagnostics_table(self._fit, {})
            if has_robust_tests(self._fit):
                without = replace(self._fit.problem, lag=None, error=None)
                tests = tests_among_known_cells(self._fit, without, {}, self._weights_in(self._cells_in_use))
                return diagnostics_table(self._fit, tests)
            scale, engine = problem.effects.scale, self._current_engine
            engine = engine if scale is None else similar_engine(engine, scale)
            rows = panel_lagrange_tests(problem, engine)
            if self._random:
                rows |= baltagi_song_koh_tests(problem, problem.error or self._current_engine, self._fit.settings)
            return diagnostics_table(self._fit, rows)


def hausman(fe: StaticResult, re: StaticResult) -> HypothesisTest:
    """Hausman's test of random against fixed unit effects.

    A small p-value says that the unit effects are related to the regressors, so that fixed effects are the safe choice.

    Parameters
    ----------
    fe, re : StaticResult
        Fits of the same terms to the same panel, with fixed and with random effects. Pair ``effects="twoway"`` with
        random effects that have ``period_effects=True``.

    Returns
    -------
    HypothesisTest
        Chi-square, with one degree of freedom for each slope compared.

    Notes
    -----
    With d the difference between the slopes β that both fits estimate, the statistic is d'(V_fe − V_re)⁻¹d. Both
    covariances use the σ² of the fixed effects. If their difference is not positive definite, the test warns and uses
    only the directions where it is.

    Examples
    --------
    >>> panel, states = spdyn.read("sample:cigar"), spdyn.read("sample:states")
    >>> w = spdyn.weights.queen(states, ids="abbr")
    >>> formula, keys = "log(sales) ~ log(price/cpi)", {"unit": "abbr", "time": "year"}
    >>> fe = spdyn.SpatialPanel(formula, panel, w, effects="unit", **keys).fit()
    >>> re = spdyn.SpatialPanel(formula, panel, w, effects="random", **keys).fit()
    >>> print(f"{spdyn.hausman(fe, re).pvalue:.2f}")
    0.80
    """
    if not all(isinstance(each, StaticResult) for each in (fe, re)) or fe._random == re._random:
        raise OptionError("hausman compares two SpatialPanel results: one with fixed and one with random effects.")
    fe, re = (re, fe) if fe._random else (fe, re)
    if fe._fit.settings.cov_type not in ("normal", "qml"):
        raise EstimationError(
            "Hausman's test needs random effects to be efficient, which they are not under the errors that ",
            Keyword("cov_type", fe._fit.settings.cov_type),
            " allows for. Keep the fixed effects, or add each regressor's unit mean to a fit with ",
            Setting("effects", "time"),
            " and ",
            Setting("cov_type", "cluster"),
            ", and test those terms with ",
            Call("wald_test", spelt="wald_test"),
            ".",
        )
    if not np.array_equal(np.sort(fe._fit.problem.outcome, axis=None), np.sort(re._fit.problem.outcome, axis=None)):
        raise EstimationError("The two fits must have the same outcome and observations.")
    if (
        fe._has_period_effects != re._has_period_effects
        or not fe._fit.problem.effects.unit
        or not fe.params.index.isin(re.params.index).all()
    ):
        raise EstimationError(
            "The fits must differ only in their unit effects: give both the same terms, and pair ",
            Setting("effects", "twoway"),
            " with ",
            Setting("period_effects", True),
            ".",
        )
    names = [name for name in fe.params.index if name in fe._fit.design.regressors]
    if not names:
        raise EstimationError("The Hausman test needs a regressor that varies over time.")
    scale = fe.std_errors[names].to_numpy()
    # One σ² for both keeps the difference positive definite in finite samples, as far as that is possible.
    efficient = re.cov.loc[names, names]
    variance = re._fit.estimate.find(UnitVariance)
    if variance is not None and (loading := variance.ratio_loading) is not None:
        # This part of the observed covariance grows with the very gap under test, and would inflate the statistic.
        efficient -= np.outer(loading[at := re.params.index.get_indexer(names)], loading[at])
    spread = _undercount(fe) * (fe.cov.loc[names, names] - efficient * fe.sigma2 / re.sigma2)
    values, vectors = np.linalg.eigh(spread / np.outer(scale, scale))
    if not (kept := values > 1e-8).all():
        warn(
            "The covariances' difference is not positive definite, so the test uses only the directions where it is.",
            InferenceWarning,
        )
    gap = vectors[:, kept].T @ ((fe.params - re.params)[names].to_numpy() / scale)
    return chi_square_test("Hausman test", "random effects", float(np.sum(gap**2 / values[kept])), int(kept.sum()))


def _undercount(fixed: StaticResult) -> float:
    """By how much the direct approach understates σ²."""
    problem = fixed._fit.problem
    return problem.jacobians / (problem.outcome.shape[1] - 1) if fixed._fit.method == "qml" else 1.0
