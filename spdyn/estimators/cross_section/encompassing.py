"""The score test of further terms in a model fitted by instruments."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._errors import EstimationError
from ...linalg.sparse.types import Array
from ..core.leverage import Groups
from ..core.moments import instrumented
from ..core.sandwich import Dependence, Reliability, moment_variance

_NEW_DIRECTION = 1e-7


def encompassing_score(
    outcome: Array,
    explanatory: Sequence[Array],
    added: Sequence[Array],
    instruments: Sequence[Array],
    dependence: Dependence | None,
    groups: Groups,
) -> tuple[float, int, Reliability]:
    """The chi-square statistic for ``added`` having no effect, and its degrees of freedom.

    Its variance uses the residuals of the model without them, which holds the size better than a Wald test does.
    """
    k = len(explanatory)
    projected, combination = instrumented(instruments, [*explanatory, *added, outcome])
    norms = np.linalg.norm(projected, axis=0)
    norms[norms == 0] = 1
    own, others = np.hsplit(projected[:, :-1] / norms[:-1], [k])
    basis = np.linalg.qr(own)[0]
    directions, sizes, _ = np.linalg.svd(others - basis @ (basis.T @ others), full_matrices=False)
    directions = directions[:, sizes > _NEW_DIRECTION]
    if not directions.shape[1]:
        raise EstimationError(
            "The rival adds no term that the regressors can test: its weights and regressors are those of the fit, "
            "or only the weights of the errors differ, or there is no regressor. Compare aic or bic instead."
        )
    coefficients = np.linalg.lstsq(own, projected[:, -1])[0] / norms[:k]
    residuals = outcome - sum(weight * each for weight, each in zip(coefficients, explanatory, strict=True))
    variance, reliability = moment_variance(instruments, residuals, dependence, combination @ directions, groups=groups)
    score = directions.T @ projected[:, -1]
    return float(score @ np.linalg.lstsq(variance, score)[0]), len(score), reliability
