"""The likelihood-ratio test, and what stands in for it where it is not valid."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._errors import EstimationError, InferenceWarning, OptionError, warn
from ..._messages import Call, Keyword, Message, Setting
from ..._threads import serial_blas
from ...estimators.core.problem import Estimate
from ...estimators.diagnostics.specification import symmetric_trace
from ...estimators.dynamic.extras import Uncorrected
from ...methods.choice import choose, own_options
from ..classes.result import Result
from ..fit import Fit
from ..inference.checks import failures_by_remedy
from ..inference.hypothesis import HypothesisTest, chi_square_test, wald_test
from .comparable import DYNAMICS, LikelihoodBasis, remedy
from .nesting import Restrictions, restrictions_between

HARMLESS_EXCESS = 0.2
"""A statistic whose mean exceeds its chi-square's by this share rejects about 7.5% of true nulls at the 5% level."""

_CLASSICAL = ("normal", "qml")


def lr_test(a: Result, b: Result) -> HypothesisTest:
    """The likelihood-ratio test between two nested fits, or a Wald test where the ratio is not valid.

    A small p-value says that the larger model fits better than chance would explain.

    Parameters
    ----------
    a, b : Result
        Likelihood fits of the same data, in either order. One must be a special case of the other: it has fewer terms,
        holds the decay fixed, or is the error model within a Durbin model.

    Returns
    -------
    HypothesisTest
        Chi-square, with one degree of freedom for each extra coefficient. Its ``name`` says which test it is.

    Raises
    ------
    EstimationError
        If the fits are not nested, have no likelihood, or differ in their sample, effects, approach, case weights or
        weights.

    Warns
    -----
    InferenceWarning
        If a Wald test was made instead, or if the ratio is doubtful. The message names a valid test.

    Notes
    -----
    The statistic is twice the difference of the log-likelihoods, and assumes independent errors of equal variance.
    Determinants are factorised exactly for it, whatever ``logdet`` the fits used.

    The Wald test takes its place where the larger fit has a robust, clustered or HAC covariance, and where two dynamic
    panels differ in their lags of the outcome. For those, the larger model is fitted again by the adjusted score.

    Examples
    --------
    >>> w = spdyn.simulate.lattice(20, 20)
    >>> data = spdyn.simulate.cross_section(w, rho=0.5)
    >>> test = spdyn.lr_test(spdyn.OLS("y ~ x1", data, w).fit(), spdyn.SAR("y ~ x1", data, w).fit())
    >>> test.null, test.pvalue < 0.001
    ('rho = 0', True)
    """
    if not (isinstance(a, Result) and isinstance(b, Result)):
        raise OptionError("lr_test compares two results: call .fit() on each model first.")
    small, large = sorted((a, b), key=lambda result: result._fit.parameter_count)
    difference = _checked_difference(small, large)
    restrictions = restrictions_between(small, large)
    cov_type = large._fit.settings.cov_type
    if difference == DYNAMICS:
        test = _unbiased_wald_test(large._fit, restrictions)
        doubts = [
            "With unit effects, tau and eta raise the likelihood even where they are zero, so the likelihood ratio "
            f"is not valid. This is the {test.name} instead."
        ]
    elif cov_type not in _CLASSICAL:
        test = large.wald_test(list(restrictions.equations.values()))
        doubts = [
            Message(
                "The likelihood ratio does not allow for what ",
                Keyword("cov_type", cov_type),
                " does. This is a Wald test instead.",
            )
        ]
    else:
        statistic = 2 * (large._fit.exact_loglik() - small._fit.exact_loglik())
        if statistic < -1e-2:
            raise EstimationError("The larger model fits worse, so the two are not nested. Fit both to the same data.")
        test = chi_square_test("Likelihood-ratio test", restrictions.null, max(statistic, 0.0), restrictions.df)
        doubts = list(_doubts(small._fit, large._fit, restrictions))
    for doubt in (*doubts, *_failed_checks(large, restrictions)):
        warn(doubt, InferenceWarning)
    return test


def _checked_difference(small: Result, large: Result) -> str | None:
    """None if the likelihoods can be compared, and ``DYNAMICS`` if a Wald test can stand in. Any other is an error."""
    for result in (small, large):
        if np.isnan(result.loglik):
            raise EstimationError(
                Keyword("method", result._fit.method), " has no likelihood. ", _wald_advice(small, large)
            )
    difference = LikelihoodBasis.of(small._fit).difference(LikelihoodBasis.of(large._fit))
    if difference not in (None, DYNAMICS):
        raise EstimationError(
            "The two likelihoods are not comparable: they need the same outcome, observations, effects and approach, "
            f"but one has {difference}. ",
            remedy(difference),
            " ",
            _wald_advice(small, large),
        )
    return difference


def _wald_advice(small: Result, large: Result) -> str:
    extra = large.params.index.difference(small.params.index, sort=False)
    if not len(extra) or not small.params.index.isin(large.params.index).all() or {"decay", "lam_unit"} & {*extra}:
        return Message("To test restrictions on one fit, use its ", Call("wald_test", spelt="wald_test"), ".")
    is_biased = large._fit.is_dynamic and large._fit.method == "qml"
    method = Message(", by ", Setting("method", "adjusted"), ",") if is_biased else ""
    test = Call("wald_test", ", ".join(f"{name} = 0" for name in extra))
    return Message("The larger fit alone", method, " can test them: ", test, ".")


def _unbiased(fit: Fit) -> tuple[Estimate, str]:
    """An estimate of a dynamic panel without the bias of order 1/T, and its name."""
    try:
        record = choose(fit.model, fit.features, "adjusted", fit.settings.cov_type)
    except OptionError:
        if fit.estimate.find(Uncorrected) is None:
            raise EstimationError(
                "The likelihood of a dynamic panel is biased, and so are these estimates. Fit the larger model with ",
                Setting("bias_correction", True),
                ".",
            ) from None
        return fit.estimate, "the bias-corrected estimates"
    options = own_options(record, fit.model, fit.features, {}) | fit.options
    try:
        with serial_blas():
            return record.load()(fit.problem, replace(fit.settings, method=record.name, options=options)), record.label
    finally:
        fit.release_engines()


def _unbiased_wald_test(fit: Fit, restrictions: Restrictions) -> HypothesisTest:
    estimate, label = _unbiased(fit)
    if estimate.failure is not None:
        raise EstimationError(
            f"The likelihood ratio is not valid for lags of the outcome, and no Wald test on {label} can stand in: ",
            estimate.failure,
            " Then use ",
            restrictions.call,
            ".",
        )
    params = pd.Series(estimate.coefficients, fit.problem.names)
    test = wald_test(params, estimate.cov[:-1, :-1], list(restrictions.equations.values()))
    return replace(test, name=f"Wald test on {label}")


def _doubts(small: Fit, large: Fit, restrictions: Restrictions) -> Iterator[str]:
    """Why this ratio may not be chi-square."""
    if any(fit.estimate.failure is not None for fit in (small, large)):
        yield "One of the fits did not converge, so the likelihood ratio is not valid. See its warnings."
    elif small.settings.cov_type not in _CLASSICAL:
        yield Message(
            "The likelihood ratio does not allow for what ",
            Keyword("cov_type", small.settings.cov_type),
            " does. Fit the larger model with it too, and use ",
            restrictions.call,
            ".",
        )
    elif large.is_dynamic and _dynamic_excess(large, restrictions) > HARMLESS_EXCESS:
        how = (
            "bias-corrected fit"
            if {"changing weights", "endogenous weights"} & {*large.features}
            else Message(Call("fit", "adjusted"))
        )
        yield Message(
            "In a panel this short, the bias that unit effects give a dynamic model makes the likelihood ratio "
            "reject too often. Use ",
            restrictions.call,
            " on the larger model's ",
            how,
            ".",
        )
    elif large.model == "SpatialPanel" and _direct_excess(large, restrictions) > HARMLESS_EXCESS:
        yield Message(
            "The direct approach counts observations that the fixed effects have used up, which makes the "
            "likelihood ratio reject too often here. Fit both with ",
            Setting("approach", "transform"),
            ", on row-standardised weights.",
        )


def _dynamic_excess(fit: Fit, restrictions: Restrictions) -> float:
    """By what share the mean of the statistic exceeds that of its chi-square, under the null."""
    raw = fit.estimate.find(Uncorrected)
    corrected = fit.estimate
    if raw is None:
        try:
            corrected = _unbiased(fit)[0]
        except EstimationError:
            return np.inf
    tested = [fit.problem.names.index(name) for name in restrictions.equations]
    biased = fit.estimate.coefficients if raw is None else raw.coefficients
    bias = (biased - corrected.coefficients)[tested]
    shift = bias @ np.linalg.solve(corrected.cov[np.ix_(tested, tested)], bias)
    return 1 / (fit.problem.outcome.shape[1] - 1) + shift / np.sqrt(restrictions.df)


def _direct_excess(fit: Fit, restrictions: Restrictions) -> float:
    """That share where the likelihood counts every cell: σ² is too small, and period effects pull ρ and λ down."""
    problem = fit.problem
    n, periods = fit.problem.outcome.shape
    excess = problem.jacobians / (periods - 1) - 1 if problem.effects.unit else 0.0
    if "period effects" in fit.features and not problem.dropped:
        for name, engine in problem.engines.items():
            if name in restrictions.equations:
                excess += periods * (engine.weights.sum() / n) ** 2 / symmetric_trace(engine.weights)
    return float(excess)


def _failed_checks(large: Result, restrictions: Restrictions) -> Iterator[str]:
    for fix, failed in failures_by_remedy(large._assumptions).items():
        names = " and ".join(assumption.name for assumption in failed)
        then = Message(", and then ", restrictions.call) if restrictions.equations else ", and compare the estimates"
        yield Message(
            f"This test assumes {names}, which the checks of the larger fit reject, so its p-value is not valid. Use ",
            fix,
            then,
            ".",
        )
