"""Data from the models that spdyn fits. Regressors x1, x2, … and all effects are standard normal."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import OptionError, check_choice
from .._threads import serial_blas
from ..estimators.core.process import Process, Units
from ..linalg.filter import Filter
from ..linalg.sparse.types import Array
from ..weights import Weights
from ..weights.interface import as_weights, engine_of, ids_of, matrix_of
from ._maps import check_panel, check_values

Seed = int | Sequence[int] | np.random.Generator
Errors = str | Callable[[np.random.Generator, int], Array]

_ERRORS: dict[str, Callable[[np.random.Generator, int], Array]] = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "skewed": lambda rng, n: rng.exponential(size=n) - 1,
    "heavy": lambda rng, n: rng.standard_t(6, n) / np.sqrt(1.5),
}


def check_range(weights: Weights, **coefficients: float) -> None:
    engine = engine_of(weights)
    for name, value in coefficients.items():
        if not engine.admits(value):
            lower = 1 / engine.edge(-1)
            upper = 1 / engine.edge(1)
            raise OptionError(f"{name}={value:g} is outside ({lower:.4g}, {upper:.4g}), its range for these weights.")


def _error_filter(weights: Weights, lam: float, error_process: str) -> Filter:
    """A moving average can be drawn with any λ."""
    check_choice("error_process", error_process, ("ar", "ma"))
    if error_process == "ma":
        return Filter(engine_of(weights), -lam, inverted=True)
    check_range(weights, lam=lam)
    return Filter(engine_of(weights), lam)


def innovations(errors: Errors, rng: np.random.Generator, n: int, sigma: float) -> Array:
    if callable(errors):
        return sigma * errors(rng, n)
    check_choice("errors", errors, _ERRORS)
    return sigma * _ERRORS[errors](rng, n)


def _regression(
    weights: Weights,
    rng: np.random.Generator,
    beta: Sequence[float],
    theta: Sequence[float],
    shift: Array | float = 0.0,
) -> tuple[Array, Array]:
    """X, and Xβ + WXθ with θ on the first regressors; ``shift`` is added to the very first."""
    if len(theta) > len(beta):
        raise OptionError(f"theta has {len(theta)} Durbin coefficients, but beta has only {len(beta)} regressors.")
    x = rng.standard_normal((weights.n, len(beta)))
    x[:, :1] += np.reshape(shift, (-1, 1))
    own = x @ np.asarray(beta, dtype=float)
    spilling = x[:, : len(theta)] @ np.asarray(theta, dtype=float)
    return x, own + matrix_of(weights) @ spilling


def _period_effect(rng: np.random.Generator, is_wanted: bool) -> float:
    """Drawn in any case, so that a seed gives the same other values with and without it."""
    effect = rng.standard_normal()
    return effect if is_wanted else 0.0


def long_frame(weights: Weights, values: Array, first_period: int) -> pd.DataFrame:
    """``values`` is [variable, period, unit], with y first."""
    periods, n = values.shape[1:]
    keys = {
        "unit": ids_of(weights).take(np.tile(np.arange(n), periods)),
        "time": np.arange(periods).repeat(n) + first_period,
    }
    names = ["y", *(f"x{number}" for number in range(1, len(values)))]
    variables = {name: variable.ravel() for name, variable in zip(names, values, strict=True)}
    return pd.DataFrame(keys | variables, copy=False)


def cross_section(
    weights: Any,
    *,
    rho: float = 0.0,
    lam: float = 0.0,
    error_process: str = "ar",
    beta: Sequence[float] = (1.0,),
    theta: Sequence[float] = (),
    intercept: float = 1.0,
    sigma: float = 1.0,
    errors: Errors = "normal",
    seed: Seed = 0,
) -> pd.DataFrame:
    """Draw a cross-section from a spatial model with known coefficients.

    Parameters
    ----------
    weights : Weights
        The matrix W. A libpysal graph or a scipy matrix is used as it is.
    rho : float, default 0
        The coefficient ρ of the spatial lag.
    lam : float, default 0
        The coefficient λ of the spatial error.
    error_process : {"ar", "ma"}, default "ar"
        Whether the errors are u = λWu + e, or the moving average u = e + λWe.
    beta : sequence of float, default (1.0,)
        The coefficients β, one for each regressor ``x1``, ``x2``, ….
    theta : sequence of float, optional
        The Durbin coefficients θ of the first regressors.
    intercept : float, default 1
        The constant.
    sigma : float, default 1
        The standard deviation of the innovations e.
    errors : {"normal", "skewed", "heavy"} or callable, default "normal"
        The distribution of the innovations: normal, exponential, or t with 6 degrees of freedom. A function takes a
        generator and n, and returns n draws, which are multiplied by ``sigma``.
    seed : int, sequence of int or numpy.random.Generator, default 0
        The same seed gives the same data. In :func:`monte_carlo`, pass on its generator.

    Returns
    -------
    pandas.DataFrame
        Columns ``y``, ``x1``, ``x2``, …, indexed by the ids of the weights.

    Notes
    -----
    The regressors are standard normal, and::

        y = ρWy + intercept + Xβ + WXθ + u,   u = λWu + e

    Examples
    --------
    >>> w = spdyn.simulate.lattice(40, 40)
    >>> data = spdyn.simulate.cross_section(w, rho=0.5, beta=[2.0])
    >>> spdyn.SAR("y ~ x1", data, w).fit().params.round(1)
    term
    Intercept    0.9
    x1           2.0
    rho          0.5
    Name: estimate, dtype: float64
    """
    weights = as_weights(weights)
    rng = np.random.default_rng(seed)
    check_values(weights.n * (1 + len(beta)), "values")
    check_range(weights, rho=rho)
    x, mean = _regression(weights, rng, beta, theta)
    with serial_blas():
        spatial = _error_filter(weights, lam, error_process)
        disturbances = spatial.colour(innovations(errors, rng, weights.n, sigma))
        y = engine_of(weights).solve(rho, intercept + mean + disturbances)
    regressors = {f"x{number}": column for number, column in enumerate(x.T, 1)}
    return pd.DataFrame({"y": y} | regressors, weights.ids)


def sdpd(
    weights: Any,
    periods: int,
    *,
    rho: float = 0.2,
    tau: float = 0.2,
    eta: float = 0.2,
    lam: float = 0.0,
    beta: Sequence[float] = (1.0,),
    theta: Sequence[float] = (),
    effects: str = "unit",
    sigma: float = 1.0,
    errors: Errors = "normal",
    burn_in: int = 20,
    seed: Seed = 0,
) -> pd.DataFrame:
    """Draw a dynamic spatial panel with known coefficients.

    Parameters
    ----------
    weights : Weights
        The matrix W. A libpysal graph or a scipy matrix is used as it is.
    periods : int
        The number of periods after the initial one.
    rho, tau, eta : float, default 0.2
        The coefficients of the neighbours' outcome (ρ), the unit's own last outcome (τ), and the neighbours' last
        outcome (η).
    lam : float, default 0
        The coefficient λ of a spatial error u = λWu + e.
    beta : sequence of float, default (1.0,)
        The coefficients β, one for each regressor ``x1``, ``x2``, ….
    theta : sequence of float, optional
        The Durbin coefficients θ of the first regressors.
    effects : {"unit", "twoway"}, default "unit"
        Unit effects c alone, or with period effects αₜ.
    sigma : float, default 1
        The standard deviation of the innovations e.
    errors : {"normal", "skewed", "heavy"} or callable, default "normal"
        The distribution of the innovations: normal, exponential, or t with 6 degrees of freedom. A function takes a
        generator and n, and returns n draws, which are multiplied by ``sigma``.
    burn_in : int, default 20
        How many periods before period 0 the process starts.
    seed : int, sequence of int or numpy.random.Generator, default 0
        The same seed gives the same data. In :func:`monte_carlo`, pass on its generator.

    Returns
    -------
    pandas.DataFrame
        A long panel with columns ``unit``, ``time`` (0 to ``periods``), ``y``, ``x1``, ``x2``, ….

    Notes
    -----
    The regressors and effects are standard normal, and::

        yₜ = ρWyₜ + τyₜ₋₁ + ηWyₜ₋₁ + Xₜβ + WXₜθ + c + αₜ + eₜ

    Any regime can be drawn: stable, cointegrated or explosive. The process starts from standard normal values, as in
    Lee and Yu (2010).

    Examples
    --------
    >>> panel = spdyn.simulate.sdpd(spdyn.simulate.lattice(7, 7), 10, tau=0.4)
    >>> list(panel.columns), len(panel)
    (['unit', 'time', 'y', 'x1'], 539)
    """
    check_choice("effects", effects, ("unit", "twoway"))
    weights = as_weights(weights)
    rng = np.random.default_rng(seed)
    check_panel(weights.n, periods, 1 + len(beta), burn_in)
    check_range(weights, rho=rho, lam=lam)
    process = Process(rho, tau, eta)
    space = Units(engine_of(weights))
    unit_effects, y = rng.standard_normal((2, weights.n))
    values = np.empty((1 + len(beta), periods + 1, weights.n))
    with serial_blas():
        for period in range(-burn_in, periods + 1):
            x, mean = _regression(weights, rng, beta, theta)
            mean += unit_effects + _period_effect(rng, effects == "twoway")
            if period > -burn_in:
                disturbances = space.solve(lam, innovations(errors, rng, weights.n, sigma))
                y = process.step(space, y, mean + disturbances)
            if period >= 0:
                values[0, period] = y
                values[1:, period] = x.T
    return long_frame(weights, values, 0)


def static_panel(
    weights: Any,
    periods: int,
    *,
    rho: float = 0.0,
    lam: float = 0.0,
    error_process: str = "ar",
    phi: float = 0.0,
    lam_unit: float = 0.0,
    beta: Sequence[float] = (1.0,),
    theta: Sequence[float] = (),
    effects: str = "unit",
    sigma: float = 1.0,
    sigma_unit: float = 1.0,
    errors: Errors = "normal",
    seed: Seed = 0,
) -> pd.DataFrame:
    """Draw a static spatial panel with known coefficients.

    Parameters
    ----------
    weights : Weights
        The matrix W. A libpysal graph or a scipy matrix is used as it is.
    periods : int
        The number of periods.
    rho : float, default 0
        The coefficient ρ of the spatial lag.
    lam : float, default 0
        The coefficient λ of the spatial error.
    error_process : {"ar", "ma"}, default "ar"
        Whether the errors are u = λWu + e, or the moving average u = e + λWe.
    phi : float, default 0
        The errors' correlation φ from one period to the next, between −1 and 1.
    lam_unit : float, default 0
        The spatial coefficient of the unit effects.
    beta : sequence of float, default (1.0,)
        The coefficients β, one for each regressor ``x1``, ``x2``, ….
    theta : sequence of float, optional
        The Durbin coefficients θ of the first regressors.
    effects : {"unit", "time", "twoway", "random"}, default "unit"
        The effects to add. The first regressor is correlated with any unit effects, unless they are ``"random"``.
    sigma : float, default 1
        The standard deviation of the innovations e.
    sigma_unit : float, default 1
        The standard deviation of the innovations μ of the unit effects.
    errors : {"normal", "skewed", "heavy"} or callable, default "normal"
        The distribution of the innovations: normal, exponential, or t with 6 degrees of freedom. A function takes a
        generator and n, and returns n draws, which are multiplied by ``sigma``.
    seed : int, sequence of int or numpy.random.Generator, default 0
        The same seed gives the same data. In :func:`monte_carlo`, pass on its generator.

    Returns
    -------
    pandas.DataFrame
        A long panel with columns ``unit``, ``time`` (1 to ``periods``), ``y``, ``x1``, ``x2``, ….

    Notes
    -----
    The model is::

        yₜ = ρWyₜ + 1 + Xₜβ + WXₜθ + c + αₜ + uₜ
        uₜ = λWuₜ + vₜ,   vₜ = φvₜ₋₁ + eₜ,   c = lam_unit Wc + μ

    Examples
    --------
    >>> panel = spdyn.simulate.static_panel(spdyn.simulate.lattice(7, 7), 5, rho=0.4, effects="random")
    >>> list(panel.columns), len(panel)
    (['unit', 'time', 'y', 'x1'], 245)
    """
    check_choice("effects", effects, ("unit", "time", "twoway", "random"))
    weights = as_weights(weights)
    rng = np.random.default_rng(seed)
    check_panel(weights.n, periods, 1 + len(beta))
    check_range(weights, rho=rho, lam_unit=lam_unit)
    spatial = _error_filter(weights, lam, error_process)
    if not abs(phi) < 1:
        raise OptionError(f"phi={phi!r} must lie between -1 and 1.")
    engine = engine_of(weights)
    values = np.empty((1 + len(beta), periods, weights.n))
    with serial_blas():
        # Drawn in any case, as the period effects are.
        unit_effects = engine.solve(lam_unit, innovations(errors, rng, weights.n, sigma_unit))
        if effects == "time":
            unit_effects = np.zeros(weights.n)
        shift = 0.0 if effects == "random" else unit_effects / 2
        stationary_sigma = sigma / np.sqrt(1 - phi**2)
        serial = innovations(errors, rng, weights.n, stationary_sigma)
        for period in range(periods):
            x, mean = _regression(weights, rng, beta, theta, shift)
            if period > 0:
                serial = phi * serial + innovations(errors, rng, weights.n, sigma)
            period_effect = _period_effect(rng, effects in ("time", "twoway"))
            mean += 1 + unit_effects + period_effect + spatial.colour(serial)
            values[0, period] = engine.solve(rho, mean)
            values[1:, period] = x.T
    return long_frame(weights, values, 1)
