"""The likelihood-ratio test, and which fits are nested."""

from __future__ import annotations

import numpy as np

from .._errors import EstimationError, OptionError, listing
from .fit import Fit
from .hypothesis import HypothesisTest, chi_square_test
from .result import Result


def lr_test(a: Result, b: Result) -> HypothesisTest:
    """The likelihood-ratio test between two nested fits.

    A small p-value says that the larger model fits better than chance would explain.

    Parameters
    ----------
    a, b : Result
        Likelihood fits of the same data, in either order. One must be a special case of the other: it has fewer terms,
        holds the decay fixed, or is the error model within a Durbin model.

    Returns
    -------
    HypothesisTest
        Chi-square, with one degree of freedom for each extra coefficient.

    Raises
    ------
    EstimationError
        If the fits are not nested, differ in their sample, or have no likelihood.

    Notes
    -----
    The statistic is twice the difference of the log-likelihoods, and assumes normal errors. Determinants are factorised
    exactly for it, whatever ``logdet`` the fits used.

    Examples
    --------
    >>> tracts = spdyn.read("data/boston.shp")
    >>> w = spdyn.weights.queen(tracts)
    >>> ols = spdyn.OLS("log(value) ~ rooms", tracts, w).fit()
    >>> sar = spdyn.SAR("log(value) ~ rooms", tracts, w).fit()
    >>> test = spdyn.lr_test(ols, sar)
    >>> print(f"{test.null}: {test.statistic:.1f}")
    rho = 0: 514.6
    """
    if not (isinstance(a, Result) and isinstance(b, Result)):
        raise OptionError("lr_test compares two results: call .fit() on each model first.")
    small, large = sorted((a._fit, b._fit), key=lambda fit: len(fit.problem.names))
    for fit in (small, large):
        if np.isnan(fit.estimate.loglik):
            raise EstimationError(f"method={fit.method!r} has no likelihood. Fit by QML, or use wald_test.")
    _check_same_sample(small, large)
    extra = [name for name in large.problem.names if name not in small.problem.names]
    forms = [fit.options.get("random_effects") for fit in (small, large)]
    df = len(large.problem.names) - len(small.problem.names)
    if large.problem.extra == ("decay",) and small.problem.lag is None:
        raise EstimationError(
            "The decay is not identified at rho = 0, so this ratio is not chi-square. Use sup_lr_test()."
        )
    if extra == ["decay"] and df == 1 and small.family is not None and small.family is large.family:
        null = "the fixed decay"
    elif is_common_factor(small, large):
        null = "the common factor"
    elif (
        df and len(extra) == df and _same_weights(small, large) and (None in forms or forms[1] in (forms[0], "general"))
    ):
        null = ", ".join(f"{name} = {'lam' if (name, forms[0]) == ('lam_unit', 'kkp') else 0}" for name in extra)
    else:
        raise EstimationError(
            f"Neither model is a special case of the other: one has {listing(small.problem.names, 8)} and the other "
            f"{listing(large.problem.names, 8)}, and they must share their weights. Compare aic or bic instead."
        )
    statistic = 2 * (large.exact_loglik() - small.exact_loglik())
    if statistic < -1e-2:
        raise EstimationError("The larger model fits worse, so the two are not nested. Fit both to the same data.")
    return chi_square_test("Likelihood-ratio test", null, max(statistic, 0.0), df)


def _check_same_sample(first: Fit, second: Fit) -> None:
    if first.sample() != second.sample():
        raise EstimationError(
            "The two likelihoods are not comparable: the fits must have the same outcome, observations, effects "
            "and approach. Drop incomplete rows before fitting either."
        )


def _same_matrix(small: Fit, large: Fit, first: str, second: str) -> bool:
    """Judged by the lag of the outcome, which both fits share."""
    lags = [
        np.sort(fit.problem.engines[name].weights @ fit.problem.outcome, axis=None)
        for fit, name in ((small, first), (large, second))
    ]
    return bool(np.abs(lags[0] - lags[1]).max() <= 1e-9 * np.ptp(lags[0]) + 1e-13 * np.abs(lags[0]).max())


def _same_weights(small: Fit, large: Fit) -> bool:
    return all(_same_matrix(small, large, name, name) for name in small.problem.engines)


def is_common_factor(small: Fit, large: Fit) -> bool:
    """Whether ``small`` is the error model nested in the Durbin model ``large`` by θ = −ρβ."""
    lagged = large.design.durbin
    return (
        (list(small.problem.engines), list(large.problem.engines)) == (["lam"], ["rho"])
        and bool(lagged)
        and all(
            name in lagged or (name == "Intercept" and large.problem.engines["rho"].stochastic)
            for name in small.problem.regressors
        )
        and _same_matrix(small, large, "lam", "rho")
    )
