"""What a fit warns of at once: doubts of its estimator, and bias that comes from the model or the method."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from ..._errors import ConvergenceWarning, InferenceWarning, Remarks
from ..._messages import Call, Message, Setting
from ...estimators.core.leverage import dummy_sets
from ...estimators.core.problem import Fallback, Overidentification
from ...estimators.core.sandwich import Dependence, Reliability
from ...estimators.dynamic.extras import Uncorrected
from ...estimators.dynamic.qml import largest_root, process_of
from ...estimators.recentred.fit import Recovered
from ...estimators.tuning import GAP_CONTRACT
from ...linalg.traces.spectrum import CONTRACT
from ..fit import Fit
from .dynamics import Stability, outermost_eigenvalues

DROPPED_BIAS = 0.8
"""Dropping a share s of the neighbours at random shrinks ρ or λ by about this times s: 0.04 of 0.5 at a tenth."""

NOTICEABLE_GROWTH = 1.5
"""A root that is significantly past one is warned of if it multiplies y by this over the sample."""

CLEAR_GROWTH = 5
"""An uncorrected root that multiplies y by this over the sample is warned of, whatever its standard error."""

UNIT_ROOT_BIAS_FACTOR = 2.5
"""The correction leaves about 1/T of the bias that it removes, and in simulations of a unit root this much more."""

LOWEST_QML_COVERAGE = 0.89
"""QML warns of persistence where the predicted coverage of the 95% interval of τ is below this."""

QML_BIAS_LEFT = 0.5
"""Simulations show this share of the bias that a first-order argument predicts for a persistent outcome."""

QML_SPREAD_LEFT = 0.8
"""Simulations show this share of the extra spread that a first-order argument predicts for a persistent outcome."""

_NOTICEABLE = 0.5
"""A bias in standard errors. A 95% interval then covers 92%."""

_FEWEST_DUMMIES = 5
"""Fewer cannot move an estimate so far, unless it is too vague to read."""

_MOST_SPENT = 0.2
"""A likelihood does not count dummies against σ². At this share of the rows, standard errors are 10% too small."""

_WITHOUT_ADJUSTED_SCORE = {"moving average", "decay", "regime lags", "random effects", "serial"}


def remark_on_estimate(fit: Fit, remarks: Remarks) -> None:
    """The notes and warnings that any kind of fit may need."""
    estimate = fit.estimate
    if (fallback := estimate.find(Fallback)) is not None:
        remarks.note(f"The hybrid fell back to QML for all parameters: {fallback.reason}.")
    remarks.warnings += (estimate.find(Dependence) or Dependence()).doubts.splitlines()
    for doubt in (estimate.find(Reliability) or Reliability()).warnings.splitlines():
        remarks.warn(doubt, InferenceWarning)
    for bias in _bias_warnings(fit):
        remarks.warn(bias, InferenceWarning)
    contract = GAP_CONTRACT if estimate.find(Recovered) else CONTRACT
    if estimate.failure is not None:
        remarks.warn(estimate.failure, ConvergenceWarning)
    elif estimate.error > contract:
        remarks.warn(
            Message(
                f"Approximate traces may have moved the estimates by {estimate.error:.2g} standard errors, more "
                f"than the usual {contract}. Use ",
                Setting("logdet", "auto"),
                " or an exact method where the weights allow one.",
            ),
            ConvergenceWarning,
        )


# Choices in a model that bias ρ and λ whatever the errors: dropped units, and effects that are taken as known.


def _bias_warnings(fit: Fit) -> list[str]:
    if fit.estimate.failure is not None or fit.is_restored:
        return []
    return [warning for warning in (_dropping_bias(fit), _dummy_bias(fit), _period_bias(fit)) if warning]


def _std_error(fit: Fit, name: str) -> float:
    at = fit.problem.names.index(name)
    return float(np.sqrt(abs(fit.estimate.cov[at, at])))


def _dropping_bias(fit: Fit) -> str | None:
    """Lost neighbours shrink ρ and λ."""
    share = fit.design.lost_share
    if not share:
        return None
    for name in fit.problem.engines:
        error = _std_error(fit, name)
        bias = abs(fit.coefficients[name]) * DROPPED_BIAS * share / (1 - DROPPED_BIAS * share)
        if bias > _NOTICEABLE * error:
            remedy = (
                Message("use ", Setting("missing", "unobserved"))
                if "unobserved" in fit.design.request.gaps
                else "fill in their values"
            )
            return Message(
                f"Dropping units took {share:.0%} of the others' neighbours, which pulls {name} towards zero by about "
                f"{bias / error:.1f} standard errors if those units exist: ",
                remedy,
                ".",
            )
    return None


def _dummy_bias(fit: Fit) -> str | None:
    """An area's dummy takes the part of the errors that neighbours share. That lowers the score by about tr PW, for P
    the projection on the dummies, and the estimate by that times its variance."""
    problem = fit.problem
    by_score = fit.method in ("qml", "adjusted", "robust") and fit.model in ("SAR", "SEM", "SARAR", "SpatialPanel")
    fits_absorbed = not _WITHOUT_ADJUSTED_SCORE & set(fit.features)
    if not (by_score and fits_absorbed and problem.engines and len(problem.regressors) >= _FEWEST_DUMMIES):
        return None
    codes = max(dummy_sets(problem.whitened()), key=np.max, default=None)
    if codes is None or codes.max() < _FEWEST_DUMMIES:
        return None
    sizes = np.bincount(codes.ravel())[codes]
    for name in problem.engines:
        links = fit.whole_map(name).weights.tocoo()
        within = codes[links.row] == codes[links.col]
        trace = links.data @ (within / sizes[links.row]).sum(axis=1)
        bias = trace * _std_error(fit, name)
        if bias > _NOTICEABLE or codes.max() > _MOST_SPENT * problem.size:
            harm = (
                f"pull {name} down by about {bias:.1f} standard errors"
                if bias > _NOTICEABLE
                else "make the standard errors too small"
            )
            return Message(
                f"The {codes.max():,} dummies of one category {harm}, because this method takes them as known. Move "
                "that variable from the formula to ",
                Setting("absorb"),
                ".",
            )
    return None


def _period_bias(fit: Fit) -> str | None:
    """Where rows do not sum to one, period effects are estimated and not transformed away. That lowers the score by
    the mean row sum of G in each period. Whoever asks for the direct approach gets it without a word."""
    if fit.model != "SpatialPanel" or fit.method != "qml" or "period effects" not in fit.features:
        return None
    if fit.options["approach"] == "transform" or fit.fit_options.get("approach") is not None:
        return None
    for name, spatial in fit.problem.filters(fit.estimate.coefficients).items():
        row_sum = spatial.engine.weights.sum() / spatial.engine.n
        feedback_row_sum = row_sum / max(1 - spatial.coefficient * row_sum, 0.05)
        bias = fit.problem.jacobians * feedback_row_sum * _std_error(fit, name)
        if bias > _NOTICEABLE:
            can_adjust = not _WITHOUT_ADJUSTED_SCORE & set(fit.features)
            remedy = (
                Message("use ", Call("fit", "adjusted", spelt='fit("adjusted")'))
                if can_adjust
                else "row-standardise the weights and attach any islands"
            )
            return Message(
                f"Some rows of the weights do not sum to one, and the period effects pull {name} down by about "
                f"{bias:.1f} standard errors: ",
                remedy,
                ".",
            )
    return None


# Warnings for a dynamic panel whose estimator does not suit its size or regime.


def warn_of_dynamic_bias(fit: Fit, state: Stability, remarks: Remarks) -> None:
    for message in (_explosive(fit, state), _too_short(fit) or _too_persistent(fit), _too_many_moments(fit)):
        if message:
            remarks.warn(message, InferenceWarning)


def _explosive(fit: Fit, state: Stability) -> str | None:
    problem = fit.problem
    estimate = fit.estimate
    periods = problem.outcome.shape[1]
    # A correction that is invalid for explosive data must not be what hides them.
    plain = process_of(problem, (estimate.find(Uncorrected) or estimate).coefficients)
    plain_root = float(np.abs(plain.root(outermost_eigenvalues(fit))).max())
    if fit.options.get("serial") or fit.options.get("factors"):
        # Instruments from the regressors can be too weak for their estimate alone to say anything.
        plain_root = 0.0
    clear_root = CLEAR_GROWTH ** (1 / periods)
    significant = state.regime == "explosive" and state.largest_root > NOTICEABLE_GROWTH ** (1 / periods)
    if fit.options["approach"] == "unified":
        root = largest_root(fit.process, estimate.spectra["rho"]) if significant else 0.0
        if root > clear_root:
            return (
                f"Even after the unified transformation a root of {root:.3f} remains, so the standard errors are not "
                "reliable. Model the growth rate or the logarithm of the outcome."
            )
    elif significant or plain_root > clear_root:
        return Message(
            f"The process looks explosive (largest root {max(plain_root, state.largest_root):.3f}), and this approach "
            "is not valid then. Use ",
            Setting("approach", "unified"),
            ", with fixed row-standardised weights.",
        )
    return None


def _too_short(fit: Fit) -> str | None:
    estimate = fit.estimate
    n, periods = fit.problem.outcome.shape
    if fit.method != "qml":
        return None
    shift = estimate.coefficients - (estimate.find(Uncorrected) or estimate).coefficients
    # What the correction leaves is about 1/T of what it removed, and in simulations of a unit root more.
    left = np.abs(shift / np.sqrt(np.abs(estimate.cov.diagonal()[:-1]))).max() / periods
    if fit.process.tau >= 1 - 1 / periods:
        left *= UNIT_ROOT_BIAS_FACTOR
    if n <= periods**3 and not left > _NOTICEABLE:
        return None
    or_gmm = Message(" or ", Setting("method", "gmm")) if list(fit.problem.engines) == ["rho"] else ""
    return Message(
        f"With {n:,} units and only {periods} periods, QML's remaining bias is large against its standard errors, so "
        "its intervals cannot be trusted. With fixed weights, use ",
        Setting("method", "adjusted"),
        or_gmm,
        ".",
    )


def _too_persistent(fit: Fit) -> str | None:
    """The correction is taken at the biased τ̂, and the more persistent the process, the faster it changes with τ.

    If it gains κ for each unit of τ, it falls short by about κ times itself, and spreads the estimate by 1 + κ.
    """
    estimate = fit.estimate
    names = fit.problem.names
    n, periods = fit.problem.outcome.shape
    if fit.method != "qml" or "tau" not in names or estimate.failure is not None:
        return None
    at = names.index("tau")
    lags = np.arange(1, periods - 1)
    tau = estimate.coefficients[at]
    variance = abs(estimate.cov[at, at])
    gain = variance * n * np.sum(lags * (1 - (lags + 1) / periods) * np.clip(tau, 0, 1) ** (lags - 1))
    shift = (tau - (estimate.find(Uncorrected) or estimate).coefficients[at]) / np.sqrt(variance)
    bias = QML_BIAS_LEFT * gain * shift
    spread = 1 + QML_SPREAD_LEFT * gain
    coverage = ndtr((1.96 - bias) / spread) - ndtr((-1.96 - bias) / spread)
    if not coverage < LOWEST_QML_COVERAGE:
        return None
    return Message(
        f"The outcome is too persistent (tau = {tau:.2f}) for QML on {periods} periods, so its intervals for tau and "
        "for long-run impacts cover too seldom. With fixed weights, use ",
        Setting("method", "adjusted"),
        ".",
    )


def _too_many_moments(fit: Fit) -> str | None:
    found = fit.estimate.find(Overidentification)
    surplus = 0 if found is None else found.df
    if fit.options.get("moments") != "many" or surplus**2 < fit.problem.size / 2:
        return None
    return Message(
        f"{surplus:,} surplus moments on {fit.problem.size:,} observations bias GMM towards least squares. Use ",
        Setting("moments", "optimal"),
        " or ",
        Setting("moments", "best", spelt="'best'"),
        ", or ",
        Setting("method", "adjusted"),
        ".",
    )
