"""The design of Qu, Lee and Yu (2017)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import OptionError, check_choice, check_count
from .._threads import serial_blas
from ..estimators.core.process import Process, Units
from ..linalg.sparse.csr import by_row, with_data
from ..linalg.sparse.types import Array
from ..weights import Weights, inverse_distance
from ..weights.interface import as_weights, canonical, engine_of, ids_of, matrix_of, scaled
from ._maps import check_panel, check_values
from ._processes import Errors, Seed, check_range, innovations, long_frame

_MOST_PERIODS = 10_000


def endogenous_sdpd(
    base: Any,
    periods: int,
    *,
    rho: float = 0.2,
    tau: float = 0.2,
    eta: float = 0.2,
    beta: float = 1.0,
    delta: float | Sequence[float] = 0.5,
    persistence: float = 0.2,
    h: Callable[[Array, Array], Array] = inverse_distance,
    effects: str = "twoway",
    errors: Errors = "normal",
    burn_in: int = 20,
    seed: Seed = 0,
) -> tuple[pd.DataFrame, dict[int, Weights]]:
    """Draw a dynamic panel whose weights change with variables that share the outcome's shocks.

    Parameters
    ----------
    base : Weights
        Which units can be linked.
    periods : int
        The number of periods after the initial one, at most 10,000.
    rho, tau, eta : float, default 0.2
        The coefficients of the neighbours' outcome (ρ), the unit's own last outcome (τ), and the neighbours' last
        outcome (η).
    beta : float, default 1
        The coefficient of the regressor ``x1``.
    delta : float or sequence of float, default 0.5
        For each weights variable ``z1``, ``z2``, …, the correlation of its innovation with that of y. The squares must
        sum to less than one. Zero makes the weights exogenous.
    persistence : float, default 0.2
        The coefficient of each weights variable on its own lag. Each also follows its own regressor ``x2``, ``x3``, ….
    h : callable, default inverse_distance
        The weight h(zᵢ, zⱼ) of each link, from two arrays with one row for each.
    effects : {"unit", "twoway"}, default "twoway"
        Unit effects alone, or with period effects, in every equation.
    errors : {"normal", "skewed", "heavy"} or callable, default "normal"
        The distribution of the outcome's own innovations: normal, exponential, or t with 6 degrees of freedom. A
        function takes a generator and n, and returns n draws of variance one.
    burn_in : int, default 20
        How many periods before period 0 the process starts.
    seed : int, sequence of int or numpy.random.Generator, default 0
        The same seed gives the same data. In :func:`monte_carlo`, pass on its generator.

    Returns
    -------
    panel : pandas.DataFrame
        A long panel with columns ``unit``, ``time`` (0 to ``periods``), ``y``, ``x1``, ``x2``, … and ``z1``, ….
    weights : dict
        The row-standardised :class:`~spdyn.Weights` of each period.

    Notes
    -----
    This is the design of Qu, Lee and Yu (2017).

    Examples
    --------
    >>> panel, weights = spdyn.simulate.endogenous_sdpd(spdyn.simulate.lattice(7, 7), 10)
    >>> list(panel.columns), len(weights)
    (['unit', 'time', 'y', 'x1', 'x2', 'z1'], 11)
    """
    check_choice("effects", effects, ("unit", "twoway"))
    check_count("periods", periods, _MOST_PERIODS)
    base, rng, correlations = as_weights(base), np.random.default_rng(seed), np.atleast_1d(delta)
    if correlations @ correlations >= 1:
        raise OptionError(f"The squares of delta={delta!r} must sum to less than one.")
    n, p, links, process = base.n, len(correlations), matrix_of(base), Process(rho, tau, eta)
    check_panel(n, periods, 2 * p + 2, burn_in)
    check_values(links.nnz * int(periods), "weights")
    levels, state = rng.standard_normal((2, p + 1, n))
    values, built, earlier = np.empty((2 * p + 2, periods + 1, n)), {}, None
    with serial_blas():
        for period in range(-burn_in, periods + 1):
            x, eps = rng.standard_normal((p + 1, n)), rng.standard_normal((p, n))
            mean = levels + (effects == "twoway") * rng.standard_normal((p + 1, 1))
            state[1:] = persistence * state[1:] + x[1:] + mean[1:] + eps
            z = state[1] if p == 1 else state[1:].T
            weights = scaled(
                canonical(with_data(links.copy(), h(z[by_row(links, np.arange(n))], z[links.indices]))),
                ids_of(base),
                "row",
            )
            check_range(weights, rho=rho)
            shock = (
                beta * x[0]
                + mean[0]
                + correlations @ eps
                + innovations(errors, rng, n, np.sqrt(1 - correlations @ correlations))
            )
            state[0] = process.step(Units(engine_of(weights)), state[0], shock, earlier)
            earlier = Units(engine_of(weights))
            engine_of(weights).release()
            if period >= 0:
                values[:, period], built[period] = [state[0], *x, *state[1:]], weights
    return long_frame(base, values, 0).rename(
        columns={f"x{p + 1 + each}": f"z{each}" for each in range(1, p + 1)}
    ), built
