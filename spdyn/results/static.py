"""The result of a static panel fit, and the Hausman test."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._errors import EstimationError, InferenceWarning, OptionError, warn
from .._threads import serial_blas
from ..estimators.static.components import ErrorParameters
from ..estimators.static.extras import UnitVariance
from ..estimators.static.qml import within_and_between
from ..estimators.static.score_tests import baltagi_song_koh_tests, panel_lagrange_tests
from .diagnostics import diagnostics_table
from .fit import Fit
from .hypothesis import HypothesisTest, chi_square_test
from .panel import PanelResult


class StaticResult(PanelResult):
    """A :class:`PanelResult` of a static model.

    Attributes
    ----------
    sigma2_unit, sigma2_unit_se
        The variance of random unit effects and its standard error; NaN for fixed effects.
    """

    def __init__(self, fit: Fit) -> None:
        """Internal."""
        super().__init__(fit)
        variance = fit.estimate.find(UnitVariance) or UnitVariance(np.nan, np.nan)
        self.sigma2_unit, self.sigma2_unit_se = variance.value, variance.std_error

    @property
    def _random(self) -> bool:
        return self._fit.estimate.find(UnitVariance) is not None

    def predict(self, data: pd.DataFrame | None = None) -> pd.Series:
        """The reduced form for a panel of the fitted units, with their effects; period effects must be known."""
        if data is None:
            return self.fitted
        fit = self._fit
        layout = fit.layout_of(data)
        assert layout.periods is not None
        mean = fit.linear_index(fit.design.regressors_of(data, layout), layout.rows.shape)
        mean += self._effects_in(layout.periods)
        return layout.spread(
            mean if fit.problem.lag is None else fit.problem.lag.solve(fit.process.rho, mean), "fitted"
        )

    def within_between(self) -> pd.DataFrame:
        """The ``within`` and ``between`` estimates that random effects pool, with ``_se``, at the fitted error."""
        if not self._random:
            raise EstimationError("Only random effects pool a within and a between estimate. Use effects='random'.")
        fit, named = self._fit, self._fit.coefficients
        error = {name: named[name] for name in ("lam", "phi", "lam_unit") if name in named}
        at = ErrorParameters(fit.options["random_effects"] or "kkp", ratio=self.sigma2_unit / self.sigma2, **error)
        within, between = within_and_between(fit.problem, at, fit.process.rho, self.sigma2)
        columns = dict(zip(("within", "within_se", "between", "between_se"), (*within, *between), strict=True))
        return pd.DataFrame(columns, self._names[: len(within[0])]).assign(pooled=self.params)

    def diagnostics(self) -> pd.DataFrame:
        """The LM tests on the model without spatial terms, and for random effects the Baltagi–Song–Koh tests."""
        problem = self._fit.problem
        with serial_blas():
            rows = panel_lagrange_tests(problem, self._current_engine)
            if self._random:
                rows |= baltagi_song_koh_tests(problem, problem.error or self._current_engine, self._fit.settings)
            return diagnostics_table(self._fit, rows)


def hausman(fe: StaticResult, re: StaticResult) -> HypothesisTest:
    """Hausman's test that random effects are unrelated to the regressors, on the β that both fits estimate."""
    if not all(isinstance(each, StaticResult) for each in (fe, re)) or fe._random == re._random:
        raise OptionError("hausman compares two SpatialPanel results: one with fixed and one with random effects.")
    fe, re = (re, fe) if fe._random else (fe, re)
    if not np.array_equal(np.sort(fe._fit.problem.outcome, axis=None), np.sort(re._fit.problem.outcome, axis=None)):
        raise EstimationError("The two fits must have the same outcome and observations.")
    if (
        fe._has_period_effects != re._has_period_effects
        or not fe._fit.problem.effects.unit
        or not fe.params.index.isin(re.params.index).all()
    ):
        raise EstimationError(
            "The fits must differ only in their unit effects: give both the same terms, and pair effects='twoway' "
            "with period_effects=True."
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
