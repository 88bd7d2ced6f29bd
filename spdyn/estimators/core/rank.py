"""The triangular factor of a problem's variables, refused where they do not identify the coefficients."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from ..._errors import CollinearityError, counted, listing
from ..._messages import Message, Setting
from ...linalg.sparse.csr import each_multiplied
from ...linalg.sparse.qr import tall_r
from ...linalg.sparse.types import Array
from .problem import Problem

COLLINEAR = 1e-7
"""A regressor with less than this share of its variation to itself repeats the others."""

COLLINEAR_LAG = 1e-12
"""Lags of an explosive outcome are nearly collinear by nature, and still identify their coefficients."""

INTERCEPT = "Intercept"


def triangular_factor(problem: Problem, coordinates: Array | None = None) -> Array:
    """R of the projected [Z, Wy, y], followed by their lags by the weights of an autoregressive error.

    ``coordinates`` has the inner products of those columns, where the caller has been over the data already.
    """
    parameters = len(problem.names)
    if problem.size <= parameters:
        raise CollinearityError(
            f"{counted(problem.size, 'effective observation')} cannot identify {counted(parameters, 'coefficient')}"
            f" ({listing(problem.names, 8)}) and a variance. Use fewer terms or more data."
        )
    columns = problem.projected if coordinates is None else list(coordinates.T)
    if coordinates is None and problem.error is not None and not problem.moving_average:
        # A dynamic panel has no period dummies, so its period effects must be gone before uneven weights bend them.
        sources = problem.columns if problem.dynamic_weights is None else problem.projected
        # A panel's periods already share each product.
        batches = [sources] if problem.outcome.shape[1] == 1 else [[source] for source in sources]
        lags = (lagged for batch in batches for lagged in each_multiplied(problem.error.weights, batch))
        columns = [*columns, *map(problem.effects, lags)]
    factor = tall_r(columns)
    width = len(problem.columns)
    _check_rank(problem, factor[:width, :width])
    return factor


def _check_rank(problem: Problem, factor: Array) -> None:
    k = len(problem.regressors)
    spatial_lag = [] if problem.lag is None else ["the spatial lag"]
    names = [*problem.regressors, *spatial_lag, "the outcome"]
    noise = np.array([problem.effects.rounding(column) for column in problem.columns])
    # Judged against its variation, not its level, a regressor with a large offset is not collinear.
    first = int(names[0] == INTERCEPT)
    variation = np.linalg.norm(factor[first:], axis=0)
    flat = [name for name, size, floor in zip(names, variation, noise, strict=True) if size <= floor][first:]
    if flat:
        raise CollinearityError(_no_variation(flat, names[:k], problem))
    lags = problem.outcome_lags
    tolerance = np.array([COLLINEAR_LAG if name in lags or at >= k else COLLINEAR for at, name in enumerate(names)])
    tolerance[-1] = 0
    collinear = np.abs(factor.diagonal()) <= np.maximum(tolerance * variation, noise)
    if collinear.any():
        index = int(collinear.argmax())
        shares = np.abs(solve_triangular(factor[:index, :index], factor[:index, index]))
        shares *= np.linalg.norm(factor[:, :index], axis=0)
        partners = listing([names[at] for at in np.flatnonzero(shares > 1e-5 * variation[index])], 8)
        if index == len(names) - 1:
            raise CollinearityError(
                f"The outcome is an exact linear combination of {partners}, which leaves no error to model. "
                "Remove the term that restates it."
            )
        after = " once the fixed effects are removed" if problem.effects.unit or problem.effects.groups else ""
        name = repr(names[index]) if index < k else "The spatial lag of the outcome"
        explosive = (
            Message(" If the outcome grows explosively, use ", Setting("approach", "unified"), ".") if lags else ""
        )
        raise CollinearityError(f"{name} is collinear with {partners}{after}. Remove one of these terms.", explosive)


def _no_variation(flat: list[str], regressors: list[str], problem: Problem) -> str:
    terms = [name for name in flat if name in regressors]
    effects = problem.effects
    if "the outcome" in flat:
        within = " once the fixed effects are removed" if effects.unit else ""
        return f"The outcome does not vary{within}. Check the left side of the formula."
    if not terms:
        return "The spatial lag of the outcome does not vary, so rho is not identified. Use other weights."
    if effects.groups:
        has_others = effects.unit or effects.space is not None or len(effects.groups) > 1
        others = " and the other effects" if has_others else ""
        return (
            f"The effects of {listing(effects.groups)} absorb {listing(terms, 8)}: there is no variation within their "
            f"levels{others}. Remove it from the formula."
        )
    if not effects.unit and effects.space is not None:
        return f"The period effects absorb {listing(terms, 8)}: there is no variation between units. Remove it."
    if not effects.unit:
        return f"No variation in {listing(terms, 8)}: a constant is collinear with the intercept. Remove it."
    kind = "over time within units" if effects.space is None else "over time within units, or not between units"
    return f"The fixed effects absorb {listing(terms, 8)}: there is no variation {kind}. Remove from the formula."
