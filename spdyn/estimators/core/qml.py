"""Quasi-maximum likelihood, with its analytic covariance: Σ⁻¹, or the sandwich Σ⁻¹(Σ + Ω)Σ⁻¹.

Lee (2004, Econometrica 72, theorem 3.2) for cross-sections; Lee and Yu (2010, eqs. 14.12 and 14.17) for panels.
The score of each spatial coefficient is a linear form plus a quadratic form e'Fe in the innovations.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag, solve_triangular

from ...linalg.filter import Filter
from ...linalg.forms.moments import form_moments, projected_moments
from ...linalg.sparse.qr import tall_r
from ...linalg.sparse.types import Array
from ...linalg.traces.composite import of_weights
from ...linalg.traces.spectrum import Spectrum, feedback
from .likelihood import ConcentratedLikelihood
from .problem import Estimate, Problem, Settings

DISTINCT_POLES = 1e-4
"""Where ρ and λ are closer, their partial fractions cancel, and the limit is used."""

WHITENING_TOLERANCE = 1e-9
"""Of the regressors in the information matrix. It leaves four digits of one whose level is 1e5 times its spread."""

# Analytic covariance of the QML estimator: Σ⁻¹, or the sandwich Σ⁻¹(Σ + Ω)Σ⁻¹.


@dataclass(frozen=True)
class WeightsParameter:
    """A further parameter of the one W, whose slope times ρ or λ is ``numerator``. It moves Zδ by ``linear``."""

    numerator: sp.csr_array
    linear: Array


@dataclass(frozen=True)
class QuadraticTerms:
    """For one period: tr JF, tr F'JF + tr FF, and the diagonals of JF with that of J as the last row."""

    traces: Array
    symmetric: Array
    diagonals: Array
    diagonal_gram: Array


def quadratic_terms(
    problem: Problem, filters: dict[str, Filter], spectra: dict[str, Spectrum], settings: Settings
) -> QuadraticTerms:
    if not filters:
        return _without_forms(problem, settings.seed)
    rules = [of_weights(spectra[name]) for name in filters if name in spectra]
    values = np.array([each.coefficient for each in filters.values()])[: len(rules)]
    traces = np.array([rule.trace(feedback(value)) for rule, value in zip(rules, values, strict=True)])
    product = np.full((len(filters),) * 2, np.nan)
    for index, (rule, value) in enumerate(zip(rules, values, strict=True)):
        product[index, index] = rule.trace(lambda omega: feedback(value)(omega) ** 2)  # noqa: B023
    if len(rules) == 2 and rules[0].engine is rules[1].engine:
        # Partial fractions keep each pole with the rule that was sharpened for it.
        gap = values[0] - values[1]
        distinct = abs(gap) > DISTINCT_POLES * (rules[0].interval[1] - values.max())
        product[0, 1] = product[1, 0] = (traces[0] - traces[1]) / gap if distinct else product.trace() / 2

    # The rows of a slope of W sum to zero, so its form has no share in the unit eigenvalues.
    at_one = np.zeros(len(filters))
    if problem.dropped:
        at_one[: len(rules)] = 1 / (1 - values)
    unit_roots = problem.dropped * np.outer(at_one, at_one)
    whole = moments = form_moments(
        list(filters.values()), product + unit_roots, settings.seed, settings.cov_type == "qml"
    )
    traces = np.append(traces, whole.diagonals[len(rules) :].sum(axis=1))
    identity = np.ones(len(problem.outcome))
    if problem.effects.space is not None:
        moments, identity = projected_moments(whole, list(filters.values()), problem.effects.space, settings.seed)
        if not problem.dropped:
            traces -= (whole.diagonals - moments.diagonals).sum(axis=1)
    # Probed diagonals are shifted to their known sum, and their squares keep the allowance for noise.
    diagonals = moments.diagonals + (traces - moments.diagonals.sum(axis=1))[:, None] / len(identity)
    diagonals = np.vstack([diagonals, identity])
    diagonal_gram = diagonals @ diagonals.T
    diagonal_gram[:-1, :-1] += moments.diagonal_gram - moments.diagonals @ moments.diagonals.T
    symmetric = moments.gram + np.where(np.isnan(product), moments.product - unit_roots, product)
    return QuadraticTerms(traces, symmetric, diagonals, diagonal_gram)


def _without_forms(problem: Problem, seed: int) -> QuadraticTerms:
    identity, space = np.ones((1, len(problem.outcome))), problem.effects.space
    if space is not None:
        identity -= (space.complement(np.random.default_rng(seed)) ** 2).sum(axis=1)
    return QuadraticTerms(np.empty(0), np.empty((0, 0)), identity, identity @ identity.T)


def innovation_cumulants(innovations: Array, problem: Problem) -> tuple[float, float]:
    """Third and fourth cumulants of the errors, undoing the averaging that the projection applied to them."""
    squares = innovations**2
    third, fourth = (squares * innovations).mean(), (squares**2).mean() - 3 * squares.mean() ** 2
    n, periods = innovations.shape
    sizes = [periods] if problem.effects.unit else []
    if problem.effects.space is not None:
        sizes.append(n / problem.effects.space.removed)
    for size in sizes:
        kept = [(1 - 1 / size) ** power + (size - 1) * (-1 / size) ** power for power in (3, 4)]
        # Deviations within a pair are symmetric, and say nothing of skewness.
        third, fourth = third / kept[0] if size > 2 else 0.0, fourth / kept[1]
    return float(third), float(fourth)


def _inverse(information: Array) -> Array:
    try:
        return np.linalg.inv(information)
    except np.linalg.LinAlgError:  # Only on a bound, which the estimator reports.
        return np.full(information.shape, np.nan)


def covariance(
    problem: Problem,
    coefficients: Array,
    sigma2: float,
    spectra: dict[str, Spectrum],
    settings: Settings,
    tolerance: float = 1e-4,
    extra: WeightsParameter | None = None,
) -> Array:
    """Covariance of (δ, ρ, λ, σ²). ``tolerance`` is that of the one solve, where it is iterative."""
    k, filters = len(problem.regressors), problem.filters(coefficients)
    disturbances = problem.disturbances(coefficients)
    linear = problem.projected[:k]
    if "rho" in filters:
        # GZδ = Wy − Gu: solving for the residual keeps large levels out of the solver.
        propagated = filters["rho"].solve(disturbances, tolerance=tolerance)
        linear = [*linear, problem.projected[k] - problem.effects(filters["rho"].lag(propagated))]
    if extra is not None:
        (spatial_filter,) = filters.values()
        if "rho" in filters:
            linear.append(problem.effects(extra.numerator @ (problem.outcome - propagated) + extra.linear))
        else:
            # The score of λ, which comes between, has no linear part.
            linear = [*linear, np.zeros_like(disturbances), problem.effects(extra.linear)]
        filters["extra"] = replace(spatial_filter, numerator=extra.numerator)
    if "lam" in filters:
        linear = [problem.effects(filters["lam"].whiten(column, tolerance=WHITENING_TOLERANCE)) for column in linear]

    # In the coordinates φ = R(δ, ρ) the regression block is the identity, whatever the units of measure.
    factor = tall_r(linear) if linear else np.empty((0, 0))
    count = len(coefficients) + 1
    to_natural = np.eye(count)
    to_natural[:k, : len(linear)] = solve_triangular(factor[:k, :k], np.hstack([np.eye(k), -factor[:k, k:]]))
    to_natural[:k, :k] *= np.sqrt(sigma2)
    to_natural[-1, -1] = sigma2
    terms = quadratic_terms(problem, filters, spectra, settings)
    spatial = np.block(
        [
            [problem.jacobians * terms.symmetric, problem.jacobians * terms.traces[:, None]],
            [problem.jacobians * terms.traces, problem.size / 2],
        ]
    )
    unexplained = factor[k:, k:]
    spatial[: len(unexplained), : len(unexplained)] += unexplained.T @ unexplained / sigma2
    inverse = block_diag(np.eye(k), _inverse(spatial))
    if settings.cov_type == "qml":
        innovations = problem.effects(filters["lam"].whiten(disturbances)) if "lam" in filters else disturbances
        third, fourth = innovation_cumulants(innovations, problem)
        halved = np.append(np.ones(len(filters)), 0.5)
        periods = innovations.shape[1]
        excess = np.zeros((count, count))
        excess[k:, k:] = (
            fourth / sigma2**2 * problem.jacobians**2 / periods * np.outer(halved, halved) * terms.diagonal_gram
        )
        skew = np.zeros((count, count))
        for index, column in enumerate(linear):
            skew[index, k:] = terms.diagonals @ column.sum(axis=1) * halved
        skew = third / sigma2**2 * to_natural.T @ skew
        inverse += inverse @ (excess + skew + skew.T) @ inverse
    return to_natural @ inverse @ to_natural.T


# Quasi-maximum likelihood for any problem that the concentrated likelihood covers.


def fit_qml(problem: Problem, settings: Settings) -> Estimate:
    """The maximum of Lee and Yu's (2010) eq. 14.10, with the covariance of Lee's (2004) theorem 3.2."""
    top = ConcentratedLikelihood(problem).maximise(settings)
    sigma2 = top.ssr / problem.size
    cov = covariance(problem, top.coefficients, sigma2, top.spectra, settings)
    return Estimate(top.coefficients, sigma2, cov, top.loglik, top.spectra, top.spatial, top.error, top.failure)
