"""Instruments for the lags of y that are made of strictly exogenous regressors alone."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.signal import lfilter

from ...linalg.sparse.blocks import multiplied
from ...linalg.sparse.types import Array
from ..core.problem import Problem
from ..tuning import INSTRUMENT_DECAYS, REDUNDANT


def least_squares_slopes(factor: Array, k: int) -> Array:
    """β from R of [Z, y]. It is biased, but only says which sum of the regressors to lag."""
    norms = np.linalg.norm(factor[:, :-1], axis=0)
    return (np.linalg.lstsq(factor[:, :-1] / norms, factor[:, -1])[0] / norms)[:k]


def exogenous_instruments(problem: Problem, regressors: Sequence[Array], slopes: Array) -> list[Array]:
    """X, WX and W²Xβ; in a dynamic panel also fading sums of the past of Xβ, and their spatial lags.

    Lagging the one index Xβ keeps the instruments few however many regressors there are. ``regressors`` are net of the
    effects, so the periods before the sample count as average ones.
    """
    if problem.lag is None:
        return list(regressors)
    lag, index = partial(multiplied, problem.lag.weights), np.tensordot(slopes, np.array(regressors), 1)
    outside = [*map(lag, regressors), lag(lag(index))]
    if len(problem.regressors) > len(regressors):
        past = [lfilter([0, 1], [1, -decay], index, axis=1) for decay in INSTRUMENT_DECAYS]
        outside += [*past, *map(lag, past)]
    net = map(problem.effects, outside)
    # What is left of an instrument that the effects absorb is rounding error.
    kept = [a for a, b in zip(net, outside, strict=True) if np.linalg.norm(a) > REDUNDANT * np.linalg.norm(b)]
    return [*regressors, *kept]
