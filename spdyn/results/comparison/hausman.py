"""Hausman's test of random against fixed effects."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._errors import EstimationError, InferenceWarning, OptionError, warn
from ..._messages import Call, Keyword, Setting
from ...estimators.static.components import UnitVariance
from ..classes.static import StaticResult
from ..fit import Fit
from ..inference.hypothesis import HypothesisTest, chi_square_test

_LEAST_EIGENVALUE = 1e-8
"""Of the covariances' difference, in units of the fixed effects' variances. Anything less is rounding."""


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
    if not all(isinstance(result, StaticResult) for result in (fe, re)) or fe._random == re._random:
        raise OptionError("hausman compares two SpatialPanel results: one with fixed and one with random effects.")
    if fe._random:
        fe, re = re, fe
    _check_pair(fe, re)
    names = [name for name in fe.params.index if name in fe._fit.design.regressors]
    if not names:
        raise EstimationError("The Hausman test needs a regressor that varies over time.")
    scale = fe.std_errors[names].to_numpy()
    values, vectors = np.linalg.eigh(_covariance_of_gap(fe, re, names) / np.outer(scale, scale))
    kept = values > _LEAST_EIGENVALUE
    if not kept.all():
        warn(
            "The covariances' difference is not positive definite, so the test uses only the directions where it is.",
            InferenceWarning,
        )
    gap = (fe.params - re.params)[names].to_numpy() / scale
    statistic = np.sum((vectors[:, kept].T @ gap) ** 2 / values[kept])
    return chi_square_test("Hausman test", "random effects", float(statistic), int(kept.sum()))


def _check_pair(fe: StaticResult, re: StaticResult) -> None:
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


def _covariance_of_gap(fe: StaticResult, re: StaticResult, names: list[str]) -> pd.DataFrame:
    """V_fe − V_re. One σ² for both keeps it positive definite in finite samples, as far as that is possible."""
    efficient = re.cov.loc[names, names]
    variance = re._fit.estimate.find(UnitVariance)
    if variance is not None and variance.ratio_loading is not None:
        # This part of the observed covariance grows with the very gap under test, and would inflate the statistic.
        loading = variance.ratio_loading[re.params.index.get_indexer(names)]
        efficient -= np.outer(loading, loading)
    return _undercount(fe._fit) * (fe.cov.loc[names, names] - efficient * fe.sigma2 / re.sigma2)


def _undercount(fit: Fit) -> float:
    """By how much the direct approach understates σ²."""
    periods = fit.problem.outcome.shape[1]
    return fit.problem.jacobians / (periods - 1) if fit.method == "qml" else 1.0
