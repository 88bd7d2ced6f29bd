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
from ..cross_section.error_moments import moment_products
from ..static.qml import maximise_components
from .specification import Row, lagrange_tests, symmetric_trace, unexplained


def _least_squares(problem: Problem) -> tuple[Problem, Array]:
    plain, k = replace(problem, lag=None, error=None, extra=()), len(problem.regressors)
    factor = triangular_factor(plain)
    return plain, plain.disturbances(solve_triangular(factor[:k, :k], factor[:k, k]))


def panel_lagrange_tests(problem: Problem, engine: Engine) -> dict[str, Row]:
    """Elhorst's (2010) panel forms, on the degrees of freedom that the fixed effects leave (Debarsy and Ertur 2010)."""
    plain, residuals = _least_squares(problem)
    weights, (n, periods), demeaned = engine.weights, residuals.shape, problem.effects.space is not None
    periods -= problem.effects.unit
    sigma2 = float(np.sum(residuals**2)) / ((n - demeaned) * periods)
    level = np.ones(n) if problem.effects.scale is None else problem.effects.scale[:, 0]
    level = level / np.linalg.norm(level)
    centre = periods * (weights.trace() - demeaned * level @ (weights @ level))
    trace = symmetric_trace(weights)
    if demeaned:
        both = (weights + weights.T) @ level
        trace -= both @ both - (level @ both) ** 2 / 2
    scores = [float(np.vdot(residuals, weights @ each)) / sigma2 - centre for each in (residuals, problem.outcome)]
    signal = unexplained(plain.projected[:-1], problem.effects(weights @ (problem.outcome - residuals))) / sigma2
    return lagrange_tests(scores[0], scores[1], periods * trace, signal)


def _normal(z: float, sides: int) -> Row:
    return Row(float(z), pvalue=float(ndtr(-z) if sides == 1 else 2 * ndtr(-abs(z))), z=float(z))


def baltagi_song_koh_tests(problem: Problem, engine: Engine, settings: Settings) -> dict[str, Row]:
    """Baltagi, Song and Koh (2003, J. Econometrics 117): random effects and spatial errors, alone, jointly and each
    given the other."""
    plain, pooled = _least_squares(problem)
    weights, (n, periods), trace = engine.weights, pooled.shape, symmetric_trace(engine.weights)
    total = np.sum(pooled**2)
    effects = np.sqrt(n * periods / (2 * (periods - 1))) * (np.sum(pooled.sum(axis=1) ** 2) / total - 1)
    errors = n * np.sqrt(periods / trace) * np.vdot(pooled, weights @ pooled) / total
    joint = float(max(effects, 0) ** 2 + max(errors, 0) ** 2)
    rows = {"bsk_joint": Row(joint, pvalue=float(chdtrc(1, joint) / 2 + chdtrc(2, joint) / 4) if joint else 1.0)}
    rows |= {"bsk_effects": _normal(effects, 1), "bsk_error": _normal(errors, 2)}

    top = ConcentratedLikelihood(spatial := replace(plain, error=engine)).maximise(settings)
    lam, sigma2, filter_ = top.spatial["lam"], top.ssr / problem.size, Filter(engine, top.spatial["lam"])
    terms, products = (
        quadratic_terms(spatial, {"lam": filter_}, top.spectra, settings),
        moment_products(engine, settings.seed),
    )
    # B'B and −∂B'B/∂λ, as combinations of I, W'W and (W + W')/2.
    normal, slope = np.array([1, lam**2, -2 * lam]), np.array([0, -2 * lam, 2])
    traces = np.array([n, weights.data @ weights.data, weights.trace()])
    summed = filter_.apply(filter_.apply(spatial.disturbances(top.coefficients).sum(axis=1)), transpose=True)
    information = np.array([[n, 2 * terms.traces[0]], [2 * terms.traces[0], 2 * terms.symmetric[0, 0]]])
    cross = np.array([normal @ traces, slope @ traces])
    variance = periods * (periods * normal @ products @ normal - cross @ np.linalg.solve(information, cross)) / 2
    rows["bsk_effects_given_error"] = _normal(
        (summed @ summed / sigma2 - periods * cross[0]) / 2 / np.sqrt(variance), 1
    )

    residuals = plain.disturbances(maximise_components(plain, "kkp", replace(settings, cov_type="normal")).coefficients)
    means = residuals.mean(axis=1)
    within = residuals - means[:, None]
    inside, between = np.sum(within**2) / (n * (periods - 1)), periods * means @ means / n
    score = inside / between**2 * periods * means @ (weights @ means) + np.vdot(within, weights @ within) / inside
    rows["bsk_error_given_effects"] = _normal(score / np.sqrt((periods - 1 + (inside / between) ** 2) * trace), 2)
    return rows
