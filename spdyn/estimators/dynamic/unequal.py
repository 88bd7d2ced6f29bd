"""The adjusted score where each unit has its own variance.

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
from ..core.process import Eigenvalues, Units
from ..tuning import EXACT_PATH_ENTRIES, MOST_PATH_PROBES
from .recentring import Recentring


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
