"""The mean and the higher moments of the score where the weights change by period."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._progress import announce
from ...linalg.engine import Engine
from ...linalg.forms.colouring import colours
from ...linalg.period_engines import VaryingEngine
from ...linalg.sparse.types import Array
from ...linalg.tuning import SIGMAS
from ..core.information import innovation_cumulants
from ..core.problem import Problem
from ..core.process import Process, Units
from ..tuning import EXACT_BIAS_UNITS, MOST_PASSES, NOISE_SAMPLE
from .joint_likelihood import Joint


class Diagonals:
    """Diagonals of products of the period's matrices: exact on a small map, and else from coloured probes."""

    def __init__(self, links: sp.csr_array, seed: int) -> None:
        self.n, self._rng = links.shape[0], np.random.default_rng(seed)
        self.exact = self.n <= EXACT_BIAS_UNITS
        self._colours = np.arange(self.n) if self.exact else colours(links, self._rng)

    def draw(self, every: int = 1) -> tuple[Array, Callable[[Array], Array], Array]:
        """Probes for every so many colours, what reads a diagonal off their product, and the units it is for."""
        units = np.flatnonzero(self._colours % every == 0)
        columns = self._colours[units] // every
        signs = np.ones(len(units)) if self.exact else self._rng.choice([-1.0, 1.0], len(units))
        probes = np.zeros((self.n, columns.max() + 1), float if self.exact else np.float32)
        probes[units, columns] = signs
        return probes, lambda values: values[units, columns] * signs, units


def _memory(
    process: Process, periods: list[Engine], start: Array, read: Callable[[Array], Any], tolerance: float
) -> Array:
    """Σₜ of Rₜ₋₁, Wₜ₋₁Rₜ₋₁ and WₜRₜ over T, for Rₜ = Sₜ⁻¹(I + (τI + ηWₜ₋₁)Rₜ₋₁) applied to ``start``."""
    rows, carried = [], start
    for engine in periods:
        response = engine.solve(process.rho, carried, tolerance=tolerance)
        weights = engine.weights.astype(start.dtype, copy=False) if sp.issparse(engine.weights) else engine.weights
        lagged = weights @ response
        rows.append([read(response), read(lagged)])
        carried = start + process.tau * response + process.eta * lagged
        engine.release()
    by_period = np.array(rows)
    return np.array([*by_period[:-1].sum(axis=0), by_period[:, 1].sum(axis=0)]) / len(periods)


def score_shortfall(
    problem: Problem, process: Process, diagonals: Diagonals, errors: Array, allowed: float
) -> tuple[Array, float]:
    """−E[score] of (τ, η, ρ) by eq. 9, and its error in standard errors, given theirs."""
    assert isinstance(problem.lag, VaryingEngine)
    periods, ones = list(problem.lag.periods), np.ones(diagonals.n)

    def probed(every: int = 1) -> tuple[Array, Array]:
        announce("tracing the bias")
        probes, read, units = diagonals.draw(every)
        return _memory(process, periods, probes, read, 1e-4), units

    passes, error = [probed()[0]], 0.0
    if not diagonals.exact:
        # A second look at some units measures the noise. Each pair shares its noise, which doubles that of the sum.
        again, units = probed(NOISE_SAMPLE)
        noise = np.sqrt(diagonals.n * np.mean((again - passes[0][:, units]) ** 2, axis=1))
        error = float(SIGMAS * np.linalg.norm(noise * errors))
        passes += [probed()[0] for _ in range(min(int((error / max(allowed, 1e-3)) ** 2), MOST_PASSES))]
    shortfall, error = np.mean(passes, axis=0).sum(axis=1), error / np.sqrt(len(passes))
    if problem.effects.space is not None:
        shortfall -= _memory(process, periods, ones, np.mean, 1e-11)
        if not problem.dropped:
            shortfall[2] += sum(Units(each).lag(each.solve(process.rho, ones)).mean() for each in periods)
    return shortfall, error


def excess_variance(problem: Problem, joint: Joint, theta: Array, sigma2: float, diagonals: Diagonals) -> Array:
    """The third- and fourth-moment terms of the score's variance."""
    assert isinstance(problem.lag, VaryingEngine)
    probes, read, _ = diagonals.draw()
    rho, k, p = theta[joint.k - 1], joint.k, joint.p
    own = [read(each.weights @ each.solve(rho, probes, tolerance=1e-4)) for each in problem.lag.periods]
    forms = np.array([np.column_stack(own).ravel(), np.full(problem.outcome.size, 1 / (2 * sigma2))])
    coefficients = np.concatenate([theta[: k - 1], theta[k : k + p], [rho]])
    residuals = problem.disturbances(coefficients)
    third, fourth = innovation_cumulants(residuals, problem)
    along = np.array([forms @ each.ravel() for each in joint.columns])
    # The part of Wy that is its own error belongs to the quadratic form, not to the linear one.
    along[k - 1] -= forms @ (forms[0] * residuals.ravel())
    eps = along[k + 1 : k + 1 + p] - joint.phi(theta).T @ along[k + 1 + p :]
    excess, quadratic = np.zeros((len(theta) + 1,) * 2), [k - 1, len(theta)]
    excess[: len(theta), quadratic] = third * np.vstack(
        [along[:k], eps, -np.kron(along[k + 1 + p :], theta[k : k + p, None])]
    )
    excess[np.ix_(quadratic, quadratic)] += fourth / 2 * forms @ forms.T
    return (excess + excess.T) / sigma2**2
