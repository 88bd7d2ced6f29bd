"""The mean and variance of a dynamic panel's adjusted score: for normal errors, other errors and unequal variances.

The mean of Zⱼ'e is then Σᵢ σᵢ²fⱼᵢ, where fⱼ is the diagonal of J tr(MLⱼ), the trace being over periods. Each unit's
own mean square takes the place of σᵢ², which keeps the recentred score's mean at zero for any T.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from ...linalg.kernels.krylov import probes_or_identity
from ...linalg.sparse.types import Array
from ...linalg.traces.spectrum import Spectrum
from ..core.leverage import jackknifed
from ..core.problem import Problem
from ..core.process import Eigenvalues, Process, Space, Units
from ..core.qml import innovation_cumulants

DIAGONAL_PROBE_ENTRIES = 400_000
"""Probes times units for the diagonals in the sandwich, which enter only through sums."""

EXACT_PATH_ENTRIES = 1_500_000
"""Up to this many entries, the response to each unit's shock in each period is held, and sums by unit are exact."""

MOST_PATH_PROBES = 16
"""Beyond that, probes only find the little that a polynomial in W leaves, summed over all units."""

# The mean and the variance of a dynamic panel's score, as polynomials in the lag matrix B.


class Recentring:
    """The T × T algebra. M removes time means, and Lⱼ maps the innovations to their part in the regressor j.

    That of λ is Wu, and λ comes last. The filter I − λW commutes with the other Lⱼ, and leaves them as they are.
    """

    def __init__(self, names: list[str], periods: int) -> None:
        self.names, self._periods = names, periods
        lags = np.arange(periods)
        # [h, t]: the diagonal of MBʰ.
        self.diagonals = (lags[:, None] == 0) - (lags[:, None] + lags < periods) / periods
        self._traces = np.append(self.diagonals.sum(axis=1), 0)

    def process(self, values: Array) -> Process:
        return Process.of(dict(zip(self.names, values, strict=True)))

    def polynomials(self, values: Array, space: Space, start: Array) -> Array:
        """[j, h]: the coefficient of Bʰ in Lⱼ, applied to ``start``."""
        responses = np.array(list(self.process(values).impulse_responses(space, start, self._periods)))
        lagged = np.array([space.lag(each) for each in responses])
        delayed = [np.concatenate([np.zeros_like(each[:1]), each[:-1]]) for each in (responses, lagged)]
        forms = {"tau": delayed[0], "eta": delayed[1], "rho": lagged}
        if "lam" in self.names:
            forms["lam"] = np.zeros_like(lagged)
            forms["lam"][0] = space.lag(space.solve(values[-1], start))
        return np.array([forms[name] for name in self.names])

    def means(self, values: Array, space: Space, start: Array) -> Array:
        """tr(MLⱼ) over the periods, applied to ``start``."""
        current, delayed = np.zeros(start.shape), np.zeros(start.shape)
        for lag, response in enumerate(self.process(values).impulse_responses(space, start, self._periods)):
            current, delayed = current + self._traces[lag] * response, delayed + self._traces[lag + 1] * response
        forms = {"tau": delayed, "eta": space.lag(delayed), "rho": space.lag(current)}
        if "lam" in self.names:
            forms["lam"] = self._traces[0] * space.lag(space.solve(values[-1], start))
        return np.array([forms[name] for name in self.names])

    def kernel(self) -> Array:
        """tr(MBᵃMBᵇ) = T[a + b = 0] − 2(T − a − b)₊/T + (T − a)(T − b)/T²."""
        periods, lags = self._periods, np.arange(self._periods)
        both = np.add.outer(lags, lags)
        kernel = periods * (both == 0) - 2 * np.maximum(periods - both, 0) / periods
        return kernel + np.outer(periods - lags, periods - lags) / periods**2

    def products(self, values: Array, omega: Array) -> Array:
        """tr(MLᵢMLⱼ)."""
        polynomials = self.polynomials(values, Eigenvalues(omega), np.ones(len(omega)))
        return np.einsum("ian,jan->ijn", polynomials, self.kernel() @ polynomials)


# What errors that are not normal add to the variance of a dynamic panel's adjusted score.


def linearised(problem: Problem, coefficients: Array) -> list[Array]:
    """The projected [Z, y] of a regression that has the model's residual and slopes at ``coefficients``."""
    if (errors := problem.filters(coefficients).get("lam")) is None:
        return problem.projected
    *columns, outcome = (problem.effects.across(errors.apply(each)) for each in problem.projected)
    error_lag = problem.effects.across(errors.lag(problem.disturbances(coefficients)))
    return [*columns, error_lag, outcome + errors.coefficient * error_lag]


def excess_variance(
    problem: Problem, centring: Recentring, coefficients: Array, shares: Array, sigma2: float, seed: int
) -> Array:
    """The third- and fourth-moment terms of Var(g/σ²), which run through the diagonals of MLⱼ − bⱼM."""
    assert problem.process_weights is not None
    n, k = len(problem.outcome), len(coefficients) - len(centring.names)
    project = replace(problem.effects, unit=False)
    halves = []
    for half in range(2):
        probes = probes_or_identity(n, DIAGONAL_PROBE_ENTRIES // (2 * n), [seed, half])
        forms = centring.polynomials(coefficients[k:], Units(problem.process_weights), probes)
        by_lag = np.array([[(project(each) * probes).sum(axis=1) for each in form] for form in forms]).transpose(
            0, 2, 1
        )
        identity = np.outer((probes * project(probes)).sum(axis=1), centring.diagonals[0])
        diagonals = by_lag @ centring.diagonals - shares[k:, None, None] * identity
        halves.append(np.concatenate([diagonals, [identity / (2 * sigma2)]]).reshape(len(forms) + 1, -1))
    *columns, residuals = linearised(problem, coefficients)
    for column, coefficient in zip(columns, coefficients, strict=True):
        residuals = residuals - coefficient * column
    third, fourth = innovation_cumulants(residuals, problem)
    excess = np.zeros((len(coefficients) + 1,) * 2)
    # Two independent halves keep the probing noise out of the squares.
    excess[k:, k:] = fourth / 2 * halves[0] @ halves[1].T
    excess[:-1, k:] += third / 2 * np.array([(halves[0] + halves[1]) @ each.ravel() for each in columns])
    return (excess + excess.T) / sigma2**2


# The adjusted score where each unit has its own variance.


class UnequalVariances:
    """Each diagonal is that of the nearest polynomial in W, which is known, plus a remainder that solves give."""

    def __init__(self, problem: Problem, centring: Recentring, rule: Spectrum, seed: int) -> None:
        assert problem.process_weights is not None
        self._centring, self._engine = centring, problem.process_weights
        self._project = replace(problem.effects, unit=False)
        (n, periods), self._k = problem.outcome.shape, len(problem.names) - len(centring.names)
        self.exact = n * n * periods <= EXACT_PATH_ENTRIES or n <= MOST_PATH_PROBES
        count = n if self.exact else int(np.clip(EXACT_PATH_ENTRIES // (n * periods), 1, MOST_PATH_PROBES))
        self._probes = probes_or_identity(n, count, [seed, 2])
        demeaned = problem.effects.space is not None
        # Period means put a share of every variance into each unit's squares.
        self._per_square = 1 / ((periods - 1) * (1 - 2 * demeaned / n))
        self._size = (n - demeaned) * (periods - 1)

        known = self._engine.power_diagonals
        scales = self._engine.norm ** np.arange(len(known))[:, None]
        column_sums = self._powers(np.ones(n), len(known), transpose=True)
        self._known = known / scales - demeaned * column_sums / n
        self._nodes, roots = rule.nodes, np.sqrt(np.abs(rule.weights))
        basis = (rule.nodes[:, None] / self._engine.norm) ** np.arange(len(known)) * roots[:, None]
        self._fitting = (np.linalg.pinv(basis) * roots).T
        self._remainder = np.zeros((len(centring.names), n))

    def observe(self, columns: list[Array], factor: Array) -> None:
        """Take the variances from the regression on these projected [Z, y], whose R is ``factor``."""
        k, self._columns, self._factor = self._k, columns, factor
        self._explained = solve_triangular(factor[:k, :k], factor[:k, k:])
        self._net = np.array(columns[k:])
        for column, shares in zip(columns, self._explained, strict=False):
            self._net -= shares[:, None, None] * column
        squares = np.einsum("ait,bit->iab", self._net, self._net)
        self._squares = (squares - squares.mean(axis=0)) * self._per_square
        self._known_sums = np.tensordot(self._known, self._squares, 1)
        self._remainder_sums = np.tensordot(self._remainder, self._squares, 1)

    def _powers(self, values: Array, count: int, transpose: bool = False) -> Array:
        space, powers = Units(self._engine, transpose=transpose), [values]
        while len(powers) < count:
            powers.append(space.lag(powers[-1]) / self._engine.norm)
        return np.array(powers)

    def _polynomial(self, values: Array) -> Array:
        return (self._centring.means(values, Eigenvalues(self._nodes), np.ones(len(self._nodes))) @ self._fitting).real

    def _space(self, transpose: bool = False) -> Units:
        return Units(self._engine, 1e-11 if self.exact else 1e-5, transpose)

    def settle(self, values: Array) -> None:
        """Find the remainders at ``values``. They barely move with them, and are held until the next call."""
        images = self._centring.means(values, self._space(), self._probes)
        images -= np.tensordot(self._polynomial(values), self._powers(self._probes, len(self._known)), 1)
        self._remainder = np.array([(self._project(each) * self._probes).sum(axis=1) for each in images])
        self._remainder_sums = np.tensordot(self._remainder, self._squares, 1)

    def excess_mean(self, values: Array) -> Array:
        """Σᵢ (σᵢ² − σ²)fⱼᵢ, which the recentring for equal variances leaves out."""
        v = np.append(-values, 1)
        return (np.tensordot(self._polynomial(values), self._known_sums, 1) + self._remainder_sums) @ v @ v

    def _between_units(self, values: Array, variances: Array) -> Array:
        """Σ σᵢ²σₗ² tr(MLₐ[i, l]MLᵦ[l, i]) over i ≠ l: the covariance of different units' terms in the score."""
        centring, probes, root = self._centring, self._probes, np.sqrt(variances)[:, None]
        start = root * probes
        forward = centring.polynomials(values, self._space(), start)
        for each in forward.reshape(-1, *probes.shape):
            each[:] = self._project(each)
        backward = centring.polynomials(values, self._space(True), self._project(start))
        if self.exact:
            forward[..., np.arange(len(probes)), np.arange(len(probes))] = 0
        else:
            spectral = centring.polynomials(values, Eigenvalues(self._nodes), np.ones(len(self._nodes)))
            own = ((spectral @ self._fitting).real @ self._known)[..., None] * start
            forward -= own
            backward -= own
        forward *= root**2
        shape = (*forward.shape[:2], -1)
        products = np.tensordot(forward.reshape(shape), centring.kernel() @ backward.reshape(shape), ([1, 2], [1, 2]))
        return (products + products.T) / 2

    def covariance(self, values: Array, traces: Array, inverse: Array) -> Array:
        """Of all coefficients and σ². ``traces`` are Σᵢfⱼᵢ, and ``inverse`` turns the score over σ² into errors."""
        k, regressors = self._k, self._columns[: self._k]
        residuals = np.tensordot(np.append(-values, 1), self._net, 1)
        sigma2, n = np.vdot(residuals, residuals) / self._size, len(residuals)
        squares = np.einsum("it,it->i", residuals, residuals)
        variances = sigma2 + (squares - squares.mean()) * self._per_square
        diagonals = self._polynomial(values) @ self._known + self._remainder
        diagonals += traces[:, None] / n - diagonals.mean(axis=1, keepdims=True)
        products = np.einsum("ait,it->ai", self._net[:-1], residuals)
        # A unit pulls the fit towards itself, and its residuals understate its errors.
        lost = jackknifed(self._columns[:-1], residuals) - residuals
        scores = products - diagonals * variances + np.einsum("ait,it->ai", self._net[:-1], lost)
        own = np.reshape([np.einsum("it,it->i", each, residuals + lost) for each in regressors], (k, n))
        triangle = self._factor[:k, :k]
        direct = solve_triangular(triangle, solve_triangular(triangle, own, trans="T"))
        pull = np.vstack([-self._explained[:, :-1], np.eye(len(values)), -2 * products.sum(axis=1) / self._size])
        pull = pull @ inverse / sigma2
        influences = pull @ scores
        influences[:k] += direct
        # The spread of the variances themselves makes this one an upper bound.
        influences[-1] += (squares - squares.mean()) / self._size
        between = pull @ self._between_units(values, np.maximum(variances, 0)) @ pull.T
        return influences @ influences.T + between
