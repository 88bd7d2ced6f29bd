"""A test of first-order serial correlation in the errors of a dynamic panel, whatever estimated it.

The residuals' own correlation will not do: the unit effects bias it, and τ absorbs much of what there is. Instead, the
forward deviations of the errors must be uncorrelated with the past (Arellano and Bover 1995). The moments of X, y₋₁,
Wy₋₁, last period's residual and e'We are solved afresh, and the statistic is their score for φ in eₜ = φeₜ₋₁ + vₜ. The
fit only picks instruments, so the test keeps its size where the fit is biased.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from ...linalg.sparse.types import Array
from ..core.problem import Problem
from ..dynamic.changing_weights import AllLinks
from ..dynamic.extras import SerialCorrelation
from ..instruments.moments import Moments, residual_weights, whitener
from ..instruments.two_stage import first_stage_fits
from ..tuning import REDUNDANT, SETTLED_STEP

FEWEST_SAMPLED_UNITS = 500
"""A sample keeps at least these, since the variance of its test is clustered by unit."""

TEST_STEPS = 20
"""Moments that are all but linear settle in a few steps, or have no root nearby."""

FEWEST_PERIODS = 3
"""The lagged error takes one period, and the unit effects another."""


def _backward(values: Array) -> Array:
    """Each period less the mean up to it, which removes the unit effect without looking ahead."""
    return values - np.cumsum(values, axis=1) / np.arange(1, values.shape[1] + 1)


def _against_forward(instrument: Array) -> Array:
    """Q with Q'e = instrument'(forward deviations of e). The instrument's last period has no deviation to meet."""
    later = np.arange(instrument.shape[1] - 1, 0, -1)
    scaled = instrument[:, :-1] * np.sqrt(later / (later + 1))
    combined = np.zeros(instrument.shape)
    combined[:, :-1] = scaled
    combined[:, 1:] -= np.cumsum(scaled / later, axis=1)
    return combined


def _instruments(lags: list[str], columns: Array, coefficients: Array, neighbours: Array) -> Array:
    """From the second period on, each of unit length and summing to zero within units. ``neighbours`` is WXβ."""
    k = len(columns) - 2 - len(lags)
    past_error = _backward(np.tensordot(residual_weights(coefficients), columns, 1))[:, :-1]
    # No earlier residual tells the unit effect from the first error, but the change in y does.
    past_error[:, 0] = -np.tensordot(coefficients[:k], columns[:k, :, 0], 1) / 2
    if "tau" in lags:
        past_error[:, 0] += (columns[k, :, 1] - columns[k, :, 0]) / 2
    exogenous = [*columns[:k, :, 1:], neighbours[:, 1:], np.tensordot(coefficients[:k], columns[:k], 1)[:, :-1]]
    instruments = [column - column.mean(axis=1, keepdims=True) for column in exogenous]
    # What X explains of the lags is better left to X, which need not look back only.
    flat = columns[:-2].reshape(len(columns) - 2, -1)
    norms = np.sqrt(np.einsum("ki,ki->k", flat[:k], flat[:k]))[:, None] + 1e-300
    gram = flat[:k] @ flat[:k].T / norms / norms.T
    with_lags = flat[:k] @ flat[k:].T / norms
    shares = np.linalg.lstsq(gram, with_lags)[0] / norms
    own = (flat[k:] - shares.T @ flat[:k]).reshape(-1, *columns.shape[1:])
    instruments += [_against_forward(_backward(lag)[:, 1:]) for lag in own]
    stacked = np.array([*instruments, _against_forward(past_error)])
    lengths = np.sqrt(np.einsum("kit,kit->k", stacked, stacked))
    return stacked / np.maximum(lengths, 1e-300)[:, None, None]


def _solved(moments: Callable[[Array], tuple[Array, Array]], start: Array) -> tuple[Array, bool]:
    """Gauss–Newton steps on a function that gives whitened moments and their slopes."""
    for _ in range(TEST_STEPS):
        values, slopes = moments(start)
        step = np.linalg.lstsq(slopes, -values, rcond=REDUNDANT)[0]
        start = start + step
        if np.abs(step).max() < SETTLED_STEP:
            return start, True
        if np.abs(step).max() > 1 / SETTLED_STEP:
            break
    return start, False


def _as_lag_model(problem: Problem, coefficients: Array) -> tuple[list[Array], Array]:
    """[Z, Wy, y] and (δ, ρ) of the same process with white errors. A ρ that the model lacks starts at zero."""
    assert problem.process_weights is not None
    columns = list(problem.projected)
    filters = problem.filters(coefficients)
    if problem.lag is None:
        columns.insert(-1, problem.effects(problem.process_weights.weights @ problem.outcome))
    if "lam" in filters:
        columns = [problem.effects.across(filters["lam"].whiten(column)) for column in columns]
        coefficients = coefficients[:-1]
    if problem.lag is None:
        coefficients = np.append(coefficients, 0.0)
    return columns, coefficients


class _Sample:
    """The moments on every ``stride``-th unit, with the variables scaled to unit length."""

    def __init__(self, problem: Problem, coefficients: Array, stride: int) -> None:
        engine = problem.process_weights
        assert engine is not None
        weights = problem.require(AllLinks).matrix if problem.changing else engine.weights
        whitened, coefficients = _as_lag_model(problem, coefficients)
        rows = weights if stride == 1 else weights[::stride]
        # Control functions follow the lags of y, and belong with X.
        lags = [name for name in problem.regressors if name in ("tau", "eta")]
        order = np.argsort([name in lags for name in problem.regressors], kind="stable")
        projected = [*(whitened[at] for at in order), *whitened[-2:]]
        coefficients = np.append(coefficients[order], coefficients[-1])
        k = len(order) - len(lags)
        columns = np.array([column[::stride] for column in projected])
        self._stride = stride
        self._rows = rows
        self._engine = engine

        # W less a diagonal, so that e'We has a mean of zero.
        own = weights.diagonal()[::stride, None] - _lost_trace(problem, weights)
        moved = np.array([rows @ whole - own * part for whole, part in zip(projected, columns, strict=True)])
        # An endogenous regressor serves as an instrument only through its first stage.
        known = columns.copy()
        around = moved[:k].copy()
        for name, fitted in first_stage_fits(problem).items():
            at = order.tolist().index(list(problem.regressors).index(name))
            known[at] = fitted[::stride]
            around[at] = rows @ fitted - own * fitted[::stride]
        neighbours = np.tensordot(coefficients[:k], around, 1)
        if problem.effects.space is not None:
            neighbours = problem.effects.space(neighbours) if stride == 1 else neighbours - neighbours.mean(axis=0)
        self.instruments = _instruments(lags, known, coefficients, neighbours)

        flat = columns.reshape(len(columns), -1)
        self._norms = np.maximum(np.sqrt(np.einsum("ki,ki->k", flat, flat)), 1e-300)
        self.start = coefficients * self._norms[:-1] / self._norms[-1]
        self.columns = columns
        self._against = self.instruments.reshape(len(self.instruments), -1)
        self.linear = self._products(columns[:, :, 1:])
        self.lagged = self._products(columns[:, :, :-1])
        gram = moved.reshape(flat.shape) @ flat.T / np.outer(self._norms, self._norms)
        self.quadratic = (gram + gram.T)[None] / 2

    def admits(self, scaled: Array) -> bool:
        return self._engine.admits(scaled[-1] * self._norms[-1] / self._norms[-2])

    def _products(self, columns: Array) -> Array:
        return np.array([self._against @ column.ravel() for column in columns]).T / self._norms

    def whitening(self) -> Array:
        """For white errors of equal variance, up to a factor. Redundant instruments lose their row."""
        _, variances = self._variances(self.start)
        of_quadratic = np.sqrt(variances.mean() / max(self._quadratic_variance(variances), 1e-300))
        return block_diag(whitener(self._against @ self._against.T), of_quadratic)

    def _variances(self, scaled: Array) -> tuple[Array, Array]:
        residuals = np.tensordot(residual_weights(scaled) / self._norms, self.columns, 1)
        return residuals, np.einsum("it,it->i", residuals, residuals) / (residuals.shape[1] - 1)

    def _quadratic_variance(self, variances: Array) -> float:
        """Where neighbours are not in the sample, a unit's own variance stands in for theirs."""
        rows = self._rows
        periods = self.columns.shape[2]
        if self._stride > 1:
            return float((periods - 1) * variances**2 @ (rows.power(2) @ np.ones(rows.shape[1])))
        # w(i,j)w(j,i) is left to its bound by the squares: the moment has little weight in the test.
        return float(2 * (periods - 1) * variances @ (rows.power(2) @ variances))

    def variance(self, scaled: Array, combination: Array) -> float:
        """Of a combination of the moments, clustered by unit."""
        residuals, variances = self._variances(scaled)
        by_unit = np.einsum("it,it->i", np.tensordot(combination[:-1], self.instruments, 1), residuals[:, 1:])
        return float(by_unit @ by_unit + combination[-1] ** 2 * self._quadratic_variance(variances))


def _lost_trace(problem: Problem, weights: sp.csr_array) -> float:
    """The multiple of the identity that gives e'We a mean of zero again once period effects are removed."""
    space = problem.effects.space
    if space is None:
        return 0.0
    basis = space.complement(np.random.default_rng(0))
    moved = weights @ basis - weights.diagonal()[:, None] * basis
    return float(np.sum(basis * moved)) / problem.effects.ranks(problem.outcome.shape)[0]


def serial_correlation(
    problem: Problem, coefficients: Array, most_cells: int | None = None
) -> SerialCorrelation | None:
    """None where the data cannot tell. With ``most_cells``, evenly spaced units of about that many cells are used."""
    n, periods = problem.outcome.shape
    if periods < FEWEST_PERIODS:
        return None
    stride = 1 if most_cells is None else max(1, min(n * periods // most_cells, n // FEWEST_SAMPLED_UNITS))
    sample = _Sample(problem, coefficients, stride)
    whiten = sample.whitening()

    def autoregressive(at: Array) -> tuple[Array, Array]:
        """The whitened moments and their slopes, at the scaled coefficients followed by φ."""
        scaled, phi = at[:-1], at[-1]
        moments = Moments(sample.linear - phi * sample.lagged, sample.quadratic)
        in_phi = np.append(-sample.lagged @ residual_weights(scaled), 0)
        slopes = np.column_stack([moments.slopes(scaled), in_phi])
        return whiten @ moments.values(scaled), whiten @ slopes

    def uncorrelated(at: Array) -> tuple[Array, Array]:
        values, slopes = autoregressive(np.append(at, 0))
        return values, slopes[:, :-1]

    null, settled = _solved(uncorrelated, sample.start)
    # The quadratic moment has a second root, beyond the range of ρ.
    if not (settled and sample.admits(null)):
        null = sample.start
    values, slopes = autoregressive(np.append(null, 0))
    # The part of the slope in φ that no change in the other coefficients can imitate.
    in_others, in_phi = slopes[:, :-1], slopes[:, -1]
    spare = in_phi - in_others @ np.linalg.lstsq(in_others, in_phi, rcond=REDUNDANT)[0]
    if not np.linalg.norm(spare) > SETTLED_STEP * np.linalg.norm(in_phi):
        return None
    spare /= -spare @ spare
    step = spare @ values
    error = np.sqrt(sample.variance(null, spare @ whiten))
    found, settled = _solved(autoregressive, np.append(null, 0))
    correlation = found[-1] if settled and found[-1] * step > 0 and sample.admits(found[:-1]) else step
    return SerialCorrelation(float(step / error), float(np.clip(correlation, -1, 1)), float(error))
