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
    forms = list(filters.values())
    rules = [of_weights(spectra[name]) for name in filters if name in spectra]
    values = np.array([form.coefficient for form in forms])[: len(rules)]
    traces = np.array([rule.trace(feedback(value)) for rule, value in zip(rules, values, strict=True)])
    product = _spectral_products(rules, values, traces, len(forms))

    # The rows of a slope of W sum to zero, so its form has no share in the unit eigenvalues.
    at_one = np.zeros(len(filters))
    if problem.dropped:
        at_one[: len(rules)] = 1 / (1 - values)
    unit_roots = problem.dropped * np.outer(at_one, at_one)
    whole = moments = form_moments(forms, product + unit_roots, settings.seed, settings.cov_type == "qml")
    traces = np.append(traces, whole.diagonals[len(rules) :].sum(axis=1))
    identity = np.ones(len(problem.outcome))
    if problem.effects.space is not None:
        moments, identity = projected_moments(whole, forms, problem.effects.space, settings.seed)
        if not problem.dropped:
            traces -= (whole.diagonals - moments.diagonals).sum(axis=1)
    # Probed diagonals are shifted to their known sum, and their squares keep the allowance for noise.
    shifts = (traces - moments.diagonals.sum(axis=1)) / len(identity)
    diagonals = np.vstack([moments.diagonals + shifts[:, None], identity])
    diagonal_gram = diagonals @ diagonals.T
    diagonal_gram[:-1, :-1] += moments.diagonal_gram - moments.diagonals @ moments.diagonals.T
    symmetric = moments.gram + np.where(np.isnan(product), moments.product - unit_roots, product)
    return QuadraticTerms(traces, symmetric, diagonals, diagonal_gram)


def _spectral_products(rules: list[Spectrum], values: Array, traces: Array, count: int) -> Array:
    """tr FᵢFⱼ for ``count`` forms, where the spectra give it, and otherwise NaN. ``traces`` are the tr Fᵢ."""
    product = np.full((count, count), np.nan)
    for index, (rule, value) in enumerate(zip(rules, values, strict=True)):
        product[index, index] = rule.trace(lambda omega: feedback(value)(omega) ** 2)  # noqa: B023
    if len(rules) == 2 and rules[0].engine is rules[1].engine:
        # Partial fractions keep each pole with the rule that was sharpened for it.
        gap = values[0] - values[1]
        distinct = abs(gap) > DISTINCT_POLES * (rules[0].interval[1] - values.max())
        product[0, 1] = product[1, 0] = (traces[0] - traces[1]) / gap if distinct else product.trace() / 2
    return product


def _without_forms(problem: Problem, seed: int) -> QuadraticTerms:
    identity = np.ones((1, len(problem.outcome)))
    space = problem.effects.space
    if space is not None:
        identity -= (space.complement(np.random.default_rng(seed)) ** 2).sum(axis=1)
    return QuadraticTerms(np.empty(0), np.empty((0, 0)), identity, identity @ identity.T)


def innovation_cumulants(innovations: Array, problem: Problem) -> tuple[float, float]:
    """Third and fourth cumulants of the errors, undoing the averaging that the projection applied to them."""
    squares = innovations**2
    third = (squares * innovations).mean()
    fourth = (squares**2).mean() - 3 * squares.mean() ** 2
    n, periods = innovations.shape
    sizes = [periods] if problem.effects.unit else []
    if problem.effects.space is not None:
        sizes.append(n / problem.effects.space.removed)
    for size in sizes:
        kept = [(1 - 1 / size) ** power + (size - 1) * (-1 / size) ** power for power in (3, 4)]
        # Deviations within a pair are symmetric, and say nothing of skewness.
        third = third / kept[0] if size > 2 else 0.0
        fourth = fourth / kept[1]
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
    k = len(problem.regressors)
    filters = problem.filters(coefficients)
    disturbances = problem.disturbances(coefficients)
    linear = _linear_parts(problem, filters, disturbances, tolerance, extra)
    if extra is not None:
        (spatial_filter,) = filters.values()
        filters["extra"] = replace(spatial_filter, numerator=extra.numerator)

    # In the coordinates φ = R(δ, ρ) the regression block is the identity, whatever the units of measure.
    factor = tall_r(linear) if linear else np.empty((0, 0))
    to_natural = np.eye(len(coefficients) + 1)
    to_natural[:k, : len(linear)] = solve_triangular(factor[:k, :k], np.hstack([np.eye(k), -factor[:k, k:]]))
    to_natural[:k, :k] *= np.sqrt(sigma2)
    to_natural[-1, -1] = sigma2

    # The information of the spatial coefficients and σ².
    terms = quadratic_terms(problem, filters, spectra, settings)
    traces = problem.jacobians * terms.traces
    information = np.block([[problem.jacobians * terms.symmetric, traces[:, None]], [traces, problem.size / 2]])
    unexplained = factor[k:, k:]
    information[: len(unexplained), : len(unexplained)] += unexplained.T @ unexplained / sigma2

    inverse = block_diag(np.eye(k), _inverse(information))
    if settings.cov_type == "qml":
        innovations = problem.effects(filters["lam"].whiten(disturbances)) if "lam" in filters else disturbances
        excess = _excess_variance(problem, innovations, linear, terms, to_natural) / sigma2**2
        inverse += inverse @ excess @ inverse
    return to_natural @ inverse @ to_natural.T


def _linear_parts(
    problem: Problem, filters: dict[str, Filter], disturbances: Array, tolerance: float, extra: WeightsParameter | None
) -> list[Array]:
    """The a in the part a'e of each coefficient's score. That of λ has none, and is left out if it comes last."""
    k = len(problem.regressors)
    linear = problem.projected[:k]
    if "rho" in filters:
        # GZδ = Wy − Gu: solving for the residual keeps large levels out of the solver.
        propagated = filters["rho"].solve(disturbances, tolerance=tolerance)
        linear.append(problem.projected[k] - problem.effects(filters["rho"].lag(propagated)))
        if extra is not None:
            linear.append(problem.effects(extra.numerator @ (problem.outcome - propagated) + extra.linear))
    elif extra is not None:
        linear += [np.zeros_like(disturbances), problem.effects(extra.linear)]
    if "lam" in filters:
        linear = [problem.effects(filters["lam"].whiten(column, tolerance=WHITENING_TOLERANCE)) for column in linear]
    return linear


def _excess_variance(
    problem: Problem, innovations: Array, linear: list[Array], terms: QuadraticTerms, to_natural: Array
) -> Array:
    """σ⁴Ω: what the errors' third and fourth cumulants add to the variance of the scores, in the coordinates φ."""
    k = len(problem.regressors)
    periods = innovations.shape[1]
    third, fourth = innovation_cumulants(innovations, problem)
    # The form of σ² is half of J.
    halved = np.append(np.ones(len(terms.traces)), 0.5)
    tails = np.zeros_like(to_natural)
    tails[k:, k:] = fourth * problem.jacobians**2 / periods * np.outer(halved, halved) * terms.diagonal_gram
    skew = np.zeros_like(to_natural)
    for index, column in enumerate(linear):
        skew[index, k:] = terms.diagonals @ column.sum(axis=1) * halved
    skew = third * to_natural.T @ skew
    return tails + skew + skew.T


def fit_qml(problem: Problem, settings: Settings) -> Estimate:
    """The maximum of Lee and Yu's (2010) eq. 14.10, with the covariance of Lee's (2004) theorem 3.2."""
    top = ConcentratedLikelihood(problem).maximise(settings)
    sigma2 = top.ssr / problem.size
    cov = covariance(problem, top.coefficients, sigma2, top.spectra, settings)
    return Estimate(top.coefficients, sigma2, cov, top.loglik, top.spectra, top.spatial, top.error, top.failure)
