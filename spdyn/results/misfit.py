"""Warnings for a dynamic panel whose estimator does not suit its size or regime."""

from __future__ import annotations

import numpy as np

from .._errors import InferenceWarning, Remarks
from ..estimators.core.extras import Overidentification
from ..estimators.dynamic.extras import Uncorrected
from ..estimators.dynamic.qml import largest_root, process_of
from .fit import Fit
from .stability import Stability, whole_outline

_NOTICEABLE_GROWTH = 1.5
_CLEAR_GROWTH = 5
_UNIT_ROOT_FACTOR = 2.5
_TOLERABLE_BIAS = 0.5


def warn_of_misfit(fit: Fit, state: Stability, remarks: Remarks) -> None:
    for message in (_explosive(fit, state), _too_short(fit), _too_many_moments(fit)):
        if message:
            remarks.warn(message, InferenceWarning)


def _explosive(fit: Fit, state: Stability) -> str | None:
    problem, estimate = fit.problem, fit.estimate
    periods = problem.outcome.shape[1]
    # A correction that is invalid for explosive data must not be what hides them.
    plain = process_of(problem, (estimate.find(Uncorrected) or estimate).coefficients)
    plain_root = float(np.abs(plain.root(whole_outline(fit))).max())
    significant = state.regime == "explosive" and state.largest_root > _NOTICEABLE_GROWTH ** (1 / periods)
    if fit.options["approach"] == "unified":
        if significant and (root := largest_root(fit.process, estimate.spectra["rho"])) > _CLEAR_GROWTH ** (
            1 / periods
        ):
            return (
                f"Even after the unified transformation a root of {root:.3f} remains, so the standard errors are not "
                "reliable. Model the growth rate or the logarithm of the outcome."
            )
    elif significant or plain_root > _CLEAR_GROWTH ** (1 / periods):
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
    left *= _UNIT_ROOT_FACTOR if fit.process.tau >= 1 - 1 / periods else 1
    if n <= periods**3 and not left > _TOLERABLE_BIAS:
        return None
    return (
        f"With {n:,} units and only {periods} periods, QML's remaining bias is large against its standard errors, so "
        "its intervals cannot be trusted. With fixed weights, use method='adjusted' or method='gmm'."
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
