"""Choices in a model that bias ρ and λ whatever the errors: dropped units, and effects that are taken as known."""

from __future__ import annotations

import numpy as np

from ..estimators.core.leverage import dummy_sets
from ..estimators.tuning import DROPPED_BIAS
from .fit import Fit

_NOTICEABLE = 0.5
"""In standard errors. A 95% interval then covers 92%."""

_FEWEST_DUMMIES = 5
"""Fewer cannot move an estimate so far, unless it is too vague to read."""

_MOST_SPENT = 0.2
"""A likelihood does not count dummies against σ². At this share of the rows, standard errors are 10% too small."""

_WITHOUT_ADJUSTED_SCORE = {"moving average", "decay", "regime lags", "random effects", "serial"}


def bias_warnings(fit: Fit) -> list[str]:
    if fit.estimate.failure is not None:
        return []
    return [warning for warning in (_dropping_bias(fit), _dummy_bias(fit), _period_bias(fit)) if warning]


def _std_error(fit: Fit, name: str) -> float:
    at = fit.problem.names.index(name)
    return float(np.sqrt(abs(fit.estimate.cov[at, at])))


def _dropping_bias(fit: Fit) -> str | None:
    """Lost neighbours shrink ρ and λ."""
    share = fit.design.lost_share
    for name in fit.problem.engines if share else ():
        error = _std_error(fit, name)
        bias = abs(fit.coefficients[name]) * DROPPED_BIAS * share / (1 - DROPPED_BIAS * share)
        if bias > _NOTICEABLE * error:
            remedy = "use missing='unobserved'" if "unobserved" in fit.design.request.gaps else "fill in their values"
            return (
                f"Dropping units took {share:.0%} of the others' neighbours, which pulls {name} towards zero by about "
                f"{bias / error:.1f} standard errors if those units exist: {remedy}."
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
            return (
                f"The {codes.max():,} dummies of one category {harm}, because this method takes them as known. "
                "Move that variable from the formula to absorb=."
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
        bias = fit.problem.jacobians * row_sum / max(1 - spatial.coefficient * row_sum, 0.05) * _std_error(fit, name)
        if bias > _NOTICEABLE:
            can_adjust = not _WITHOUT_ADJUSTED_SCORE & set(fit.features)
            remedy = 'use fit("adjusted")' if can_adjust else "row-standardise the weights and attach any islands"
            return (
                f"Some rows of the weights do not sum to one, and the period effects pull {name} down by about "
                f"{bias:.1f} standard errors: {remedy}."
            )
    return None
