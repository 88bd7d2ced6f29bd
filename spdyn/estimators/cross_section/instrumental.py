"""The spatial lag model without a search: 2SLS, best 2SLS and linearised QML (Lee and Yu 2008, eqs. 10 to 12)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ..._errors import CollinearityError
from ...linalg.sparse.types import Array
from ...linalg.traces.methods import spectrum
from ...linalg.traces.spectrum import feedback
from ..core.information import covariance
from ..core.moments import instrumented
from ..core.problem import Estimate, Problem, Settings, out_of_range
from ..core.rank import INTERCEPT, triangular_factor
from ..core.sandwich import linear_covariance

_ABSORBED = 1e-13


def _instruments(problem: Problem, outside: list[Array]) -> list[Array]:
    """X and ``outside``, net of the effects. What is left of an instrument that they absorb is rounding, and goes."""
    inside, lags = problem.projected[: len(problem.regressors)], list(map(problem.effects, outside))
    if INTERCEPT in problem.regressors:
        # Net of the intercept's column, a regressor's offset cannot pass for a dependence among the instruments.
        constant = inside[list(problem.regressors).index(INTERCEPT)]
        length = np.vdot(constant, constant)

        def centred(column: Array) -> Array:
            return column if column is constant else column - constant * (np.vdot(constant, column) / length)

        inside, lags = list(map(centred, inside)), list(map(centred, lags))
    pairs = zip(lags, outside, strict=True)
    return [*inside, *(net for net, raw in pairs if np.linalg.norm(net) > _ABSORBED * np.linalg.norm(raw))]


def _two_stage(problem: Problem, outside: list[Array], settings: Settings) -> Estimate:
    """With instruments X and ``outside``. σ² = e'e/n, and no covariance has a small-sample factor, both as in spreg."""
    k, instruments = len(problem.regressors), _instruments(problem, outside)
    projected, combination = instrumented(instruments, problem.projected) if instruments else (np.empty((0, 0)),) * 2
    if len(projected) <= k:
        raise CollinearityError(
            "No spatial lag of the regressors can instrument Wy. Add a regressor, or use method='qml'."
        )
    rotation, factor = np.linalg.qr(projected[:, :-1])
    inverse = solve_triangular(factor, np.eye(k + 1))
    coefficients = solve_triangular(factor, rotation.T @ projected[:, -1])
    residuals, size = problem.disturbances(coefficients), problem.size
    cov, own, extras = linear_covariance(
        problem, settings, instruments, residuals, combination @ rotation, inverse, size
    )
    joint = np.vstack([np.eye(k + 1), [-2 * np.vdot(each, residuals) / size for each in problem.projected[:-1]]])
    cov = joint @ cov @ joint.T + block_diag(np.zeros((k + 1, k + 1)), own)
    sigma2 = float(np.vdot(residuals, residuals)) / size
    return Estimate(coefficients, sigma2, cov, np.nan, failure=out_of_range(problem, coefficients), extras=extras)


def fit_2sls(problem: Problem, settings: Settings) -> Estimate:
    """Instruments X, WX and W²X."""
    assert problem.lag is not None
    triangular_factor(problem)
    weights, varying = problem.lag.weights, [each for name, each in problem.regressors.items() if name != INTERCEPT]
    if not varying:
        return _two_stage(problem, [], settings)
    once = weights @ np.hstack(varying)
    lags = [*np.hsplit(once, len(varying)), *np.hsplit(weights @ once, len(varying))]
    return _two_stage(problem, list(map(np.ascontiguousarray, lags)), settings)


def fit_best_2sls(problem: Problem, settings: Settings) -> Estimate:
    """As :func:`fit_2sls`, with P on X and GXβ, the expectation of Wy at the 2SLS estimates."""
    first = fit_2sls(problem, replace(settings, cov_type="normal")).coefficients
    expected = problem.columns[-2] - problem.filters(first)["rho"].feedback(problem.disturbances(first))
    return _two_stage(problem, [expected], settings)


def fit_linearized(problem: Problem, settings: Settings) -> Estimate:
    """θ¹ = θ̃ − H⁻¹g: one Newton step on the full log-likelihood, from the 2SLS estimate θ̃."""
    assert problem.lag is not None
    first = fit_2sls(problem, settings)
    if first.failure is not None:
        return replace(first, failure=f"No Newton step was taken from 2SLS, shown here, because its {first.failure}")
    start, sigma2, factor = first.coefficients, first.sigma2, triangular_factor(problem)
    rho = float(start[-1])
    # The inverse curvature turns an error in tr G into one in ρ.
    unit_error = max(abs(factor[-2, -2]) / np.sqrt(sigma2) / 2, 1)
    rule = spectrum(problem.lag, settings.logdet, settings.seed).admitting(rho)
    rule = rule.resolved(feedback(rho), unit_error).resolved_for_information(rho)
    # In coordinates where Z'Z/σ² is the identity and σ² is one.
    to_natural = block_diag(solve_triangular(factor[:-1, :-1], np.eye(len(start))) * np.sqrt(sigma2), sigma2)
    pull, along = (factor @ np.append(-start, 1))[:-1] / np.sqrt(sigma2), to_natural[-2]
    curvature = block_diag(np.eye(len(start)), problem.size / 2)
    curvature[-1, :-1] = curvature[:-1, -1] = pull
    curvature += rule.trace(lambda omega: feedback(rho)(omega) ** 2) * np.outer(along, along)
    step = to_natural @ np.linalg.solve(curvature, np.append(pull, 0) - rule.trace(feedback(rho)) * along)
    coefficients, sigma2, error = (
        start + step[:-1],
        sigma2 + float(step[-1]),
        float(rule.error(feedback(rho))) / unit_error,
    )
    failure = out_of_range(problem, coefficients) or (
        None if sigma2 > 0 else "The Newton step gave a negative variance."
    )
    if failure is not None:
        return replace(first, coefficients=coefficients, cov=first.cov * np.nan, failure=failure + " Use method='qml'.")
    spectra = {"rho": rule.admitting(coefficients[-1]).resolved_for_information(coefficients[-1])}
    return Estimate(
        coefficients, sigma2, covariance(problem, coefficients, sigma2, spectra, settings), np.nan, spectra, error=error
    )
