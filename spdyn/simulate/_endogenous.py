"""Data whose weights are endogenous, in the design of Qu, Lee and Yu (2017)."""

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
"""Fewer than for other panels, since each period has weights of its own to keep."""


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
    base = as_weights(base)
    rng = np.random.default_rng(seed)
    correlations = np.atleast_1d(delta)
    shared_variance = correlations @ correlations
    if shared_variance >= 1:
        raise OptionError(f"The squares of delta={delta!r} must sum to less than one.")
    n = base.n
    p = len(correlations)
    check_panel(n, periods, 2 * p + 2, burn_in)
    check_values(matrix_of(base).nnz * int(periods), "weights")

    process = Process(rho, tau, eta)
    # In these and in x, the first row is for the outcome's equation, and the other p for the weights variables'.
    unit_effects, start = rng.standard_normal((2, p + 1, n))
    y = start[0]
    z = start[1:]
    values = np.empty((2 * p + 2, periods + 1, n))
    by_period = {}
    earlier = None
    with serial_blas():
        for period in range(-burn_in, periods + 1):
            x = rng.standard_normal((p + 1, n))
            z_innovations = rng.standard_normal((p, n))
            period_effects = rng.standard_normal((p + 1, 1))
            mean = unit_effects + period_effects if effects == "twoway" else unit_effects
            z = persistence * z + x[1:] + mean[1:] + z_innovations
            weights = _weights_from(base, h, z[0] if p == 1 else z.T)
            check_range(weights, rho=rho)

            own_innovations = innovations(errors, rng, n, np.sqrt(1 - shared_variance))
            shock = beta * x[0] + mean[0] + correlations @ z_innovations + own_innovations
            engine = engine_of(weights)
            y = process.step(Units(engine), y, shock, earlier)
            earlier = Units(engine)
            engine.release()
            if period >= 0:
                values[:, period] = [y, *x, *z]
                by_period[period] = weights
    z_names = {f"x{p + 1 + number}": f"z{number}" for number in range(1, p + 1)}
    return long_frame(base, values, 0).rename(columns=z_names), by_period


def _weights_from(base: Weights, h: Callable[[Array, Array], Array], z: Array) -> Weights:
    """h(zᵢ, zⱼ) on the links of ``base``, row-standardised."""
    links = matrix_of(base)
    own = z[by_row(links, np.arange(base.n))]
    other = z[links.indices]
    raw = canonical(with_data(links.copy(), h(own, other)))
    return scaled(raw, ids_of(base), "row")
