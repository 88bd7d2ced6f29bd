"""The J test of one fit against an alternative that is not nested in it."""

from __future__ import annotations

import numpy as np

from ..._errors import EstimationError, InferenceWarning, OptionError, warn
from ..._messages import Name
from ..._threads import serial_blas
from ...estimators.core.effects import Effects
from ...estimators.core.leverage import Groups
from ...estimators.core.problem import Problem
from ...estimators.core.rank import INTERCEPT
from ...estimators.core.sandwich import Dependence
from ...estimators.diagnostics.instruments import encompassing_score
from ...linalg.sparse.types import Array
from ...methods.record import FEATURES
from ..classes.result import Result
from ..fit import Fit
from ..inference.hypothesis import HypothesisTest, chi_square_test
from .comparable import Pairing

_TESTABLE = {
    "lag",
    "error",
    "moving average",
    "unit effects",
    "period effects",
    "case weights",
    "changing case weights",
}


def j_test(fit: Result, rival: Result) -> HypothesisTest:
    """Test a fit against an alternative with other weights or other regressors.

    A small p-value says that ``rival`` explains something that ``fit`` misses. Test both ways round: either, both or
    neither may be rejected.

    Parameters
    ----------
    fit : Result
        The model under test: a cross-section or a static fixed-effects panel, fitted by any method.
    rival : Result
        A fit of the same outcome and observations.

    Returns
    -------
    HypothesisTest
        Chi-square, with one degree of freedom for each term that ``rival`` adds.

    Raises
    ------
    EstimationError
        If the samples differ, if ``rival`` adds no term, as when only the weights of the errors differ, or if the
        model is dynamic, has random effects or estimates its decay.

    Notes
    -----
    After Kelejian (2008). The alternative's spatial lag of y and its other regressors are added to the model, and
    tested by 2SLS with the regressors of both and their first two lags by both weights as instruments. Where only the
    weights of the lag differ, that is the same as adding the alternative's prediction. A spatial error is filtered out
    at its estimate. The test allows for unequal variances and serial correlation, and for the clusters or kernel of
    ``fit``.

    Examples
    --------
    >>> true, other = spdyn.simulate.lattice(20, 20), spdyn.simulate.lattice(10, 40)
    >>> data = spdyn.simulate.cross_section(true, rho=0.5)
    >>> right, wrong = (spdyn.SAR("y ~ x1", data, w).fit() for w in (true, other))
    >>> spdyn.j_test(wrong, right).pvalue < 0.05, spdyn.j_test(right, wrong).pvalue < 0.05
    (True, False)
    """
    if not (isinstance(fit, Result) and isinstance(rival, Result)):
        raise OptionError(Name("j_test"), " compares two results: call .fit() on each model first.")
    null = fit._fit
    alternative = rival._fit
    _check_testable(null)
    _check_testable(alternative)
    problem = null.problem
    added, instruments = _terms_and_instruments(problem, alternative.problem, Pairing(null, alternative))
    errors = problem.filters(null.estimate.coefficients).get("lam")
    scale = 1.0 if problem.case_weights is None else np.sqrt(problem.case_weights)

    def whitened(columns: list[Array]) -> list[Array]:
        filtered = columns if errors is None else map(errors.whiten, columns)
        return [_net_or_zero(problem.weighted_effects, column * scale) for column in filtered]

    groups = Groups.of(problem.whitened())
    with serial_blas():
        *explanatory, outcome = whitened(problem.columns)
        statistic, df, reliability = encompassing_score(
            outcome, explanatory, whitened(added), whitened(instruments), null.estimate.find(Dependence), groups
        )
    for doubt in reliability.warnings.splitlines():
        warn(doubt, InferenceWarning)
    return chi_square_test("J test", "no gain from the rival", statistic, df)


def _terms_and_instruments(null: Problem, alternative: Problem, pairing: Pairing) -> tuple[list[Array], list[Array]]:
    """What the alternative adds, and the instruments of the model that holds both. All in the order of ``null``."""
    theirs = {name: pairing.moved(column) for name, column in alternative.regressors.items()}
    sources = [column for name, column in null.regressors.items() if name != INTERCEPT]
    for name, column in theirs.items():
        if name != INTERCEPT and not np.array_equal(column, null.regressors.get(name, ())):
            sources.append(column)
    # The lag of what the effects absorb need not be absorbed.
    sources = [null.effects(column) for column in sources]
    added = list(theirs.values())
    instruments = [*null.regressors.values(), *theirs.values()]
    if null.lag is not None:
        once = [null.lag.weights @ column for column in sources]
        twice = [null.lag.weights @ column for column in once]
        instruments += once + twice
    if alternative.lag is not None:
        once = [pairing.lagged(alternative.lag, column) for column in sources]
        twice = [pairing.lagged(alternative.lag, column) for column in once]
        instruments += once + twice
        added.append(pairing.lagged(alternative.lag, null.outcome))
    return added, instruments


def _net_or_zero(effects: Effects, column: Array) -> Array:
    net = effects.unless_absorbed(column)
    return np.zeros_like(column) if net is None else net


def _check_testable(fit: Fit) -> None:
    obstacles = [FEATURES[feature] for feature in fit.features if feature not in _TESTABLE]
    if fit.is_dynamic:
        obstacles.append("lags of the outcome")
    if "decay" in fit.problem.extra:
        obstacles.append("an estimated decay")
    if obstacles:
        raise EstimationError(
            Name("j_test"),
            f" does not take a model with {obstacles[0]}. Compare the aic of fits that differ only in their weights, "
            "as search does.",
        )
