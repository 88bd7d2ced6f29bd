"""Warnings for a dynamic panel whose estimator does not suit its size or regime."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from .._errors import InferenceWarning, Remarks
from ..estimators.core.extras import Overidentification
from ..estimators.dynamic.extras import Uncorrected
from ..estimators.dynamic.qml import largest_root, process_of
from ..estimators.tuning import (
    CLEAR_GROWTH,
    LOWEST_QML_COVERAGE,
    NOTICEABLE_GROWTH,
    QML_BIAS_LEFT,
    QML_SPREAD_LEFT,
    TOLERABLE_QML_BIAS,
    UNIT_ROOT_BIAS_FACTOR,
)
from .fit import Fit
from .stability import Stability, whole_outline


def warn_of_misfit(fit: Fit, state: Stability, remarks: Remarks) -> None:
    for message in (_explosive(fit, state), _too_short(fit) or _too_persistent(fit), _too_many_moments(fit)):
        if message:
            remarks.warn(message, InferenceWarning)


def _explosive(fit: Fit, state: Stability) -> str | None:
    problem, estimate = fit.problem, fit.estimate
    periods = problem.outcome.shape[1]
    # A correction that is invalid for explosive data must not be what hides them.
    plain = process_of(problem, (estimate.find(Uncorrected) or estimate).coefficients)
    plain_root = float(np.abs(plain.root(whole_outline(fit))).max())
    # Instruments from the regressors can be too weak for their estimate alone to say anything.
    plain_root *= not (fit.options.get("serial") or fit.options.get("factors"))
    significant = state.regime == "explosive" and state.largest_root > NOTICEABLE_GROWTH ** (1 / periods)
    if fit.options["approach"] == "unified":
        if significant and (root := largest_root(fit.process, estimate.spectra["rho"])) > CLEAR_GROWTH ** (1 / periods):
            return (
                f"Even after the unified transformation a root of {root:.3f} remains, so the standard errors are not "
                "reliable. Model the growth rate or the logarithm of the outcome."
            )
    elif significant or plain_root > CLEAR_GROWTH ** (1 / periods):
        return (
            f"The process looks explosive (largest root {max(plain_root, state.largest_root):.3f}), and this approach "
            "is not valid then. Use approach='unified', with fixed row-standardised weights."
        )
    return None


def _too_short(fit: Fit) -> str | None:
    estimate, (n, periods) = fit.estimate, fit.problem.outcome.shape
    if fit.method != "qml":
        return None
    shift = estimate.coefficients - (estimate.find(Uncorrected) or estimate).coefficients
    # What the correction leaves is about 1/T of what it removed, and in simulations of a unit root more.
    left = np.abs(shift / np.sqrt(np.abs(estimate.cov.diagonal()[:-1]))).max() / periods
    left *= UNIT_ROOT_BIAS_FACTOR if fit.process.tau >= 1 - 1 / periods else 1
    if n <= periods**3 and not left > TOLERABLE_QML_BIAS:
        return None
    or_gmm = " or method='gmm'" * (list(fit.problem.engines) == ["rho"])
    return (
        f"With {n:,} units and only {periods} periods, QML's remaining bias is large against its standard errors, so "
        f"its intervals cannot be trusted. With fixed weights, use method='adjusted'{or_gmm}."
    )


def _too_persistent(fit: Fit) -> str | None:
    """The correction is taken at the biased τ̂, and the more persistent the process, the faster it changes with τ.

    If it gains κ for each unit of τ, it falls short by about κ times itself, and spreads the estimate by 1 + κ.
    """
    estimate, names, (n, periods) = fit.estimate, fit.problem.names, fit.problem.outcome.shape
    if fit.method != "qml" or "tau" not in names or estimate.failure is not None:
        return None
    at, lags = names.index("tau"), np.arange(1, periods - 1)
    tau, variance = estimate.coefficients[at], abs(estimate.cov[at, at])
    gain = variance * n * np.sum(lags * (1 - (lags + 1) / periods) * np.clip(tau, 0, 1) ** (lags - 1))
    shift = (tau - (estimate.find(Uncorrected) or estimate).coefficients[at]) / np.sqrt(variance)
    bias, spread = QML_BIAS_LEFT * gain * shift, 1 + QML_SPREAD_LEFT * gain
    if not ndtr((1.96 - bias) / spread) - ndtr((-1.96 - bias) / spread) < LOWEST_QML_COVERAGE:
        return None
    return (
        f"The outcome is too persistent (tau = {tau:.2f}) for QML on {periods} periods, so its intervals for tau and "
        "for long-run impacts cover too seldom. With fixed weights, use method='adjusted'."
    )


def _too_many_moments(fit: Fit) -> str | None:
    found = fit.estimate.find(Overidentification)
    surplus = 0 if found is None else found.df
    if fit.options.get("moments") != "many" or surplus**2 < fit.problem.size / 2:
        return None
    return (
        f"{surplus:,} surplus moments on {fit.problem.size:,} observations bias GMM towards least squares. "
        "Use moments='optimal' or 'best', or method='adjusted'."
    )
