"""Whether dropping units is likely to have biased a fit."""

from __future__ import annotations

import numpy as np

from ..estimators.tuning import DROPPED_BIAS
from .fit import Fit

_NOTICEABLE = 0.5


def dropping_bias(fit: Fit) -> str | None:
    """A warning, if the neighbours that were lost would shrink ρ or λ by half a standard error or more."""
    share, names = fit.design.lost_share, fit.problem.names
    if not share or fit.estimate.failure is not None:
        return None
    for name in fit.problem.engines:
        error = np.sqrt(abs(fit.estimate.cov[names.index(name), names.index(name)]))
        bias = abs(fit.coefficients[name]) * DROPPED_BIAS * share / (1 - DROPPED_BIAS * share)
        if bias > _NOTICEABLE * error:
            remedy = "use missing='unobserved'" if "unobserved" in fit.design.request.gaps else "fill in their values"
            return (
                f"Dropping units took {share:.0%} of the others' neighbours, which pulls {name} towards zero by about "
                f"{bias / error:.1f} standard errors if those units exist: {remedy}."
            )
    return None
