"""The mean and variance of a dynamic panel's adjusted score: for normal errors, other errors and unequal variances.

θ is (τ, η, ρ, λ), as far as the model has them, and B the T × T lag matrix.
"""

from __future__ import annotations

from collections.abc import Iterator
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
"""Where those responses are probed, the probes only find the little that a polynomial in W leaves, over all units."""


class Recentring:
    """The T × T algebra. M removes time means, and Lⱼ maps the innovations to their part in the regressor j.

    That of λ is Wu, and λ comes last. The filter I − λW commutes with the other Lⱼ, and leaves them as they are.
    """

    def __init__(self, names: list[str], periods: int) -> None:
        self.names = names
        self._periods = periods
        lags = np.arange(periods)
        # [h, t]: the diagonal of MBʰ.
        self.diagonals = (lags[:, None] == 0) - (lags[:, None] + lags < periods) / periods
        # tr MBʰ, for h up to T.
        self._traces = np.append(self.diagonals.sum(axis=1), 0)

    def _responses(self, theta: Array, space: Space, start: Array) -> Iterator[Array]:
        """dʰ/(1 − ρω) for each lag h, applied to ``start``."""
        process = Process.of(dict(zip(self.names, theta, strict=True)))
        return process.impulse_responses(space, start, self._periods)

    def polynomials(self, theta: Array, space: Space, start: Array) -> Array:
        """[j, h]: the coefficient of Bʰ in Lⱼ, applied to ``start``."""
        r = np.array(list(self._responses(theta, space, start)))
        wr = np.array([space.lag(response) for response in r])
        forms = {"tau": _delayed(r), "eta": _delayed(wr), "rho": wr}
        if "lam" in self.names:
            forms["lam"] = np.zeros_like(wr)
            forms["lam"][0] = space.lag(space.solve(theta[-1], start))
        return np.array([forms[name] for name in self.names])

    def means(self, theta: Array, space: Space, start: Array) -> Array:
        """tr(MLⱼ) over the periods, applied to ``start``."""
        trace_mr = np.zeros(start.shape)
        trace_mbr = np.zeros(start.shape)
        for lag, response in enumerate(self._responses(theta, space, start)):
            trace_mr = trace_mr + self._traces[lag] * response
            trace_mbr = trace_mbr + self._traces[lag + 1] * response
        forms = {"tau": trace_mbr, "eta": space.lag(trace_mbr), "rho": space.lag(trace_mr)}
        if "lam" in self.names:
            forms["lam"] = self._traces[0] * space.lag(space.solve(theta[-1], start))
        return np.array([forms[name] for name in self.names])

    def kernel(self) -> Array:
        """tr(MBᵃMBᵇ) = T[a + b = 0] − 2(T − a − b)₊/T + (T − a)(T − b)/T²."""
        periods = self._periods
        lags = np.arange(periods)
        a_plus_b = np.add.outer(lags, lags)
        no_mean = periods * (a_plus_b == 0)
        one_mean = 2 * np.maximum(periods - a_plus_b, 0) / periods
        two_means = np.outer(periods - lags, periods - lags) / periods**2
        return no_mean - one_mean + two_means

    def products(self, theta: Array, omega: Array) -> Array:
        """tr(MLᵢMLⱼ)."""
        polynomials = self.polynomials(theta, Eigenvalues(omega), np.ones(len(omega)))
        return np.einsum("ian,jan->ijn", polynomials, self.kernel() @ polynomials)


def _delayed(coefficients: Array) -> Array:
    """Those of B times a polynomial in B."""
    return np.concatenate([np.zeros_like(coefficients[:1]), coefficients[:-1]])


def linearised(problem: Problem, coefficients: Array) -> list[Array]:
    """The projected [Z, y] of a regression that has the model's residual and slopes at ``coefficients``."""
    error = problem.filters(coefficients).get("lam")
    if error is None:
        return problem.projected
    *columns, outcome = (problem.effects.across(error.apply(column)) for column in problem.projected)
    wu = problem.effects.across(error.lag(problem.disturbances(coefficients)))
    return [*columns, wu, outcome + error.coefficient * wu]


def excess_variance(
    problem: Problem, centring: Recentring, coefficients: Array, b: Array, sigma2: float, seed: int
) -> Array:
    """The third- and fourth-moment terms of Var(g/σ²), which run through the diagonals of MLⱼ − bⱼM."""
    k = len(coefficients) - len(centring.names)
    # Two independent halves keep the probing noise out of the squares.
    first, second = (_diagonals(problem, centring, coefficients[k:], b[k:], sigma2, [seed, half]) for half in range(2))
    *columns, residuals = linearised(problem, coefficients)
    for column, coefficient in zip(columns, coefficients, strict=True):
        residuals = residuals - coefficient * column
    third, fourth = innovation_cumulants(residuals, problem)

    excess = np.zeros((len(coefficients) + 1,) * 2)
    excess[k:, k:] = fourth / 2 * first @ second.T
    both = first + second
    excess[:-1, k:] += third / 2 * np.array([both @ column.ravel() for column in columns])
    return (excess + excess.T) / sigma2**2


def _diagonals(problem: Problem, centring: Recentring, theta: Array, b: Array, sigma2: float, seed: list[int]) -> Array:
    """By cell, the diagonal of the form in the score of each θⱼ and of σ², from half of the probes."""
    assert problem.process_weights is not None
    n = len(problem.outcome)
    project = replace(problem.effects, unit=False)
    probes = probes_or_identity(n, DIAGONAL_PROBE_ENTRIES // (2 * n), seed)

    def diagonal(image: Array) -> Array:
        return (project(image) * probes).sum(axis=1)

    forms = centring.polynomials(theta, Units(problem.process_weights), probes)
    by_lag = np.array([[diagonal(image) for image in form] for form in forms])
    of_ml = by_lag.transpose(0, 2, 1) @ centring.diagonals
    of_m = np.outer(diagonal(probes), centring.diagonals[0])
    of_theta = of_ml - b[:, None, None] * of_m
    return np.concatenate([of_theta, [of_m / (2 * sigma2)]]).reshape(len(theta) + 1, -1)


class UnequalVariances:
    """The adjusted score where each unit has its own variance.

    The mean of Zⱼ'e is then Σᵢ σᵢ²fⱼᵢ, where fⱼ is the diagonal of J tr(MLⱼ), the trace being over periods. Each unit's
    own mean square takes the place of σᵢ², which keeps the recentred score's mean at zero for any T. Each diagonal is
    that of the nearest polynomial in W, which is known, plus a remainder that solves give.
    """

    def __init__(self, problem: Problem, centring: Recentring, spectrum: Spectrum, seed: int) -> None:
        assert problem.process_weights is not None
        n, periods = problem.outcome.shape
        self._centring = centring
        self._engine = engine = problem.process_weights
        self._project = replace(problem.effects, unit=False)
        self._k = len(problem.names) - len(centring.names)

        self.exact = n * n * periods <= EXACT_PATH_ENTRIES or n <= MOST_PATH_PROBES
        count = n if self.exact else int(np.clip(EXACT_PATH_ENTRIES // (n * periods), 1, MOST_PATH_PROBES))
        self._probes = probes_or_identity(n, count, [seed, 2])

        period_means = int(problem.effects.space is not None)
        # Period means put a share of every variance into each unit's squares.
        self._per_square = 1 / ((periods - 1) * (1 - 2 * period_means / n))
        self._size = (n - period_means) * (periods - 1)

        # The diagonals of J(W/‖W‖)ᵖ, by power p.
        powers = np.arange(len(engine.power_diagonals))
        column_sums = self._powers(np.ones(n), len(powers), transpose=True)
        self._known = engine.power_diagonals / engine.norm ** powers[:, None] - period_means * column_sums / n
        self._remainder = np.zeros((len(centring.names), n))

        # From a function's values on the nodes to the coefficients of its nearest polynomial.
        self._nodes = spectrum.nodes
        root_weights = np.sqrt(np.abs(spectrum.weights))
        basis = (spectrum.nodes[:, None] / engine.norm) ** powers * root_weights[:, None]
        self._fitting = (np.linalg.pinv(basis) * root_weights).T

    def observe(self, columns: list[Array], factor: Array) -> None:
        """Take the variances from the regression on these projected [Z, y], whose R is ``factor``."""
        k = self._k
        self._columns = columns
        self._factor = factor
        self._on_x = solve_triangular(factor[:k, :k], factor[:k, k:])
        self._net_of_x = np.array(columns[k:])
        for x, coefficients in zip(columns[:k], self._on_x, strict=True):
            self._net_of_x -= coefficients[:, None, None] * x
        # σᵢ² − σ² is a quadratic form in (−θ, 1), with this matrix for each unit.
        squares = np.einsum("ait,bit->iab", self._net_of_x, self._net_of_x)
        self._squares = (squares - squares.mean(axis=0)) * self._per_square
        self._known_sums = np.tensordot(self._known, self._squares, 1)
        self._remainder_sums = np.tensordot(self._remainder, self._squares, 1)

    def settle(self, theta: Array) -> None:
        """Find the remainders at θ. They barely move with it, and are held until the next call."""
        images = self._centring.means(theta, self._space(), self._probes)
        images -= np.tensordot(self._polynomial(theta), self._powers(self._probes, len(self._known)), 1)
        self._remainder = np.array([(self._project(image) * self._probes).sum(axis=1) for image in images])
        self._remainder_sums = np.tensordot(self._remainder, self._squares, 1)

    def excess_mean(self, theta: Array) -> Array:
        """Σᵢ (σᵢ² − σ²)fⱼᵢ, which the recentring for equal variances leaves out."""
        contrast = np.append(-theta, 1)
        sums = np.tensordot(self._polynomial(theta), self._known_sums, 1) + self._remainder_sums
        return sums @ contrast @ contrast

    def covariance(self, theta: Array, traces: Array, inverse: Array) -> Array:
        """Of all coefficients and σ². ``traces`` are Σᵢfⱼᵢ, and ``inverse`` turns the score over σ² into errors."""
        z = self._net_of_x[:-1]
        e = np.tensordot(np.append(-theta, 1), self._net_of_x, 1)
        sigma2 = np.vdot(e, e) / self._size
        squares = np.einsum("it,it->i", e, e)
        excess_squares = squares - squares.mean()
        variances = sigma2 + excess_squares * self._per_square
        f = self._polynomial(theta) @ self._known + self._remainder
        f += traces[:, None] / len(e) - f.mean(axis=1, keepdims=True)

        # A unit pulls the fit towards itself, and its residuals understate its errors.
        hidden = jackknifed(self._columns[:-1], e) - e
        ze = np.einsum("ait,it->ai", z, e)
        unit_scores = ze - f * variances + np.einsum("ait,it->ai", z, hidden)

        # How (β, θ, σ²) move with θ, and so with the score.
        with_theta = np.vstack([-self._on_x[:, :-1], np.eye(len(theta)), -2 * ze.sum(axis=1) / self._size])
        bread = with_theta @ inverse / sigma2
        influences = bread @ unit_scores
        influences[: self._k] += self._influences_on_beta(e + hidden)
        # The spread of the variances themselves makes this one an upper bound.
        influences[-1] += excess_squares / self._size
        between = bread @ self._between_units(theta, np.maximum(variances, 0)) @ bread.T
        return influences @ influences.T + between

    def _influences_on_beta(self, errors: Array) -> Array:
        """(X'X)⁻¹Xᵢ'eᵢ for each unit, at fixed θ."""
        k = self._k
        xe = np.reshape([np.einsum("it,it->i", x, errors) for x in self._columns[:k]], (k, len(errors)))
        r = self._factor[:k, :k]
        return solve_triangular(r, solve_triangular(r, xe, trans="T"))

    def _between_units(self, theta: Array, variances: Array) -> Array:
        """Σ σᵢ²σₗ² tr(MLₐ[i, l]MLᵦ[l, i]) over i ≠ l: the covariance of different units' terms in the score."""
        centring = self._centring
        sigma = np.sqrt(variances)[:, None]
        start = sigma * self._probes
        forward = centring.polynomials(theta, self._space(), start)
        for image in forward.reshape(-1, *start.shape):
            image[:] = self._project(image)
        backward = centring.polynomials(theta, self._space(transpose=True), self._project(start))

        # Leave out i = l.
        if self.exact:
            units = np.arange(len(start))
            forward[..., units, units] = 0
        else:
            on_nodes = centring.polynomials(theta, Eigenvalues(self._nodes), np.ones(len(self._nodes)))
            diagonals = (on_nodes @ self._fitting).real @ self._known
            own = diagonals[..., None] * start
            forward -= own
            backward -= own

        forward *= sigma**2
        by_lag = (*forward.shape[:2], -1)
        products = np.tensordot(forward.reshape(by_lag), centring.kernel() @ backward.reshape(by_lag), ([1, 2], [1, 2]))
        return (products + products.T) / 2

    def _powers(self, values: Array, count: int, transpose: bool = False) -> Array:
        """(W/‖W‖)ᵖ times ``values``, for p below ``count``."""
        space = Units(self._engine, transpose=transpose)
        powers = [values]
        while len(powers) < count:
            powers.append(space.lag(powers[-1]) / self._engine.norm)
        return np.array(powers)

    def _polynomial(self, theta: Array) -> Array:
        """The coefficients of the polynomial in W/‖W‖ that is nearest to each tr(MLⱼ)."""
        on_nodes = self._centring.means(theta, Eigenvalues(self._nodes), np.ones(len(self._nodes)))
        return (on_nodes @ self._fitting).real

    def _space(self, transpose: bool = False) -> Units:
        return Units(self._engine, 1e-11 if self.exact else 1e-5, transpose)
