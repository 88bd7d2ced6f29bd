"""Score tests for static panels, each from the fit of its own null model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtrc, ndtr

from ...linalg.engine import Engine
from ...linalg.filter import Filter
from ...linalg.sparse.types import Array
from ..core.likelihood import ConcentratedLikelihood
from ..core.problem import Problem, Settings
from ..core.qml import quadratic_terms
from ..core.rank import triangular_factor
from ..cross_section.error_moments import moment_products, moment_traces
from ..static.qml import maximise_components
from .specification import Row, lagrange_tests, symmetric_trace, unexplained


def _least_squares(problem: Problem) -> tuple[Problem, Array]:
    """The problem without its spatial terms, and its residuals."""
    plain = replace(problem, lag=None, error=None, extra=())
    k = len(problem.regressors)
    factor = triangular_factor(plain)
    return plain, plain.disturbances(solve_triangular(factor[:k, :k], factor[:k, k]))


def panel_lagrange_tests(problem: Problem, engine: Engine) -> dict[str, Row]:
    """Elhorst's (2010) panel forms, on the degrees of freedom that the fixed effects leave (Debarsy and Ertur 2010)."""
    plain, residuals = _least_squares(problem)
    weights = engine.weights
    effects = problem.effects
    units, periods = effects.ranks(residuals.shape)
    sigma2 = float(np.sum(residuals**2)) / (units * periods)
    # tr JW and tr(JW'JW + JWJW) in one period.
    own_trace = weights.trace()
    trace = symmetric_trace(weights)
    if effects.space is not None:
        level = np.ones(len(residuals)) if effects.scale is None else effects.scale[:, 0]
        level = level / np.linalg.norm(level)
        both = (weights + weights.T) @ level
        own_trace -= level @ (weights @ level)
        trace -= both @ both - (level @ both) ** 2 / 2
    error_score = float(np.vdot(residuals, weights @ residuals)) / sigma2 - periods * own_trace
    lag_score = float(np.vdot(residuals, weights @ problem.outcome)) / sigma2 - periods * own_trace
    lagged_fit = effects(weights @ (problem.outcome - residuals))
    signal = unexplained(plain.projected[:-1], lagged_fit) / sigma2
    return lagrange_tests(error_score, lag_score, periods * trace, signal)


def _normal(z: float, sides: int) -> Row:
    return Row(float(z), pvalue=float(ndtr(-z) if sides == 1 else 2 * ndtr(-abs(z))), z=float(z))


def baltagi_song_koh_tests(problem: Problem, engine: Engine, settings: Settings) -> dict[str, Row]:
    """Baltagi, Song and Koh (2003, J. Econometrics 117): random effects and spatial errors, alone, jointly and each
    given the other."""
    plain, pooled = _least_squares(problem)
    n, periods = pooled.shape
    trace = symmetric_trace(engine.weights)
    ssr = np.sum(pooled**2)
    between_ssr = np.sum(pooled.sum(axis=1) ** 2)
    z_effects = np.sqrt(n * periods / (2 * (periods - 1))) * (between_ssr / ssr - 1)
    z_error = n * np.sqrt(periods / trace) * np.vdot(pooled, engine.weights @ pooled) / ssr
    # One-sided in both, so its distribution is a mixture of chi-squares.
    joint = float(max(z_effects, 0) ** 2 + max(z_error, 0) ** 2)
    joint_pvalue = float(chdtrc(1, joint) / 2 + chdtrc(2, joint) / 4) if joint else 1.0
    return {
        "bsk_joint": Row(joint, pvalue=joint_pvalue),
        "bsk_effects": _normal(z_effects, 1),
        "bsk_error": _normal(z_error, 2),
        "bsk_effects_given_error": _normal(_effects_given_error(plain, engine, settings), 1),
        "bsk_error_given_effects": _normal(_error_given_effects(plain, engine, settings, trace), 2),
    }


def _effects_given_error(plain: Problem, engine: Engine, settings: Settings) -> float:
    """The z-value of the score of σ_c², from the pooled fit with a spatial error."""
    n, periods = plain.outcome.shape
    spatial = replace(plain, error=engine)
    top = ConcentratedLikelihood(spatial).maximise(settings)
    lam = top.spatial["lam"]
    sigma2 = top.ssr / plain.size
    errors = Filter(engine, lam)

    # B'B and −∂B'B/∂λ, as combinations of I, W'W and (W + W')/2.
    normal = np.array([1, lam**2, -2 * lam])
    slope = np.array([0, -2 * lam, 2])
    traces = moment_traces(engine.weights)
    unit_sums = spatial.disturbances(top.coefficients).sum(axis=1)
    weighted = errors.apply(errors.apply(unit_sums), transpose=True)
    score = (weighted @ weighted / sigma2 - periods * (normal @ traces)) / 2

    # The information of σ_c², less what σ² and λ explain of it.
    terms = quadratic_terms(spatial, {"lam": errors}, top.spectra, settings)
    of_others = np.array([[n, 2 * terms.traces[0]], [2 * terms.traces[0], 2 * terms.symmetric[0, 0]]])
    shared = np.array([normal @ traces, slope @ traces])
    own = periods * normal @ moment_products(engine, settings.seed) @ normal
    variance = periods * (own - shared @ np.linalg.solve(of_others, shared)) / 2
    return score / np.sqrt(variance)


def _error_given_effects(plain: Problem, engine: Engine, settings: Settings, trace: float) -> float:
    """The z-value of the score of λ, from the fit with random effects. ``trace`` is tr(W'W + W²)."""
    n, periods = plain.outcome.shape
    estimate = maximise_components(plain, "kkp", replace(settings, cov_type="normal"))
    residuals = plain.disturbances(estimate.coefficients)
    means = residuals.mean(axis=1)
    deviations = residuals - means[:, None]
    within = np.sum(deviations**2) / (n * (periods - 1))
    between = periods * means @ means / n
    of_means = within / between**2 * periods * means @ (engine.weights @ means)
    of_deviations = np.vdot(deviations, engine.weights @ deviations) / within
    variance = (periods - 1 + (within / between) ** 2) * trace
    return (of_means + of_deviations) / np.sqrt(variance)
