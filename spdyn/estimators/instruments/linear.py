"""Fits without a search: 2SLS and linear GMM, best 2SLS and linearised QML (Lee and Yu 2008, eqs. 10 to 12)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ..._errors import CollinearityError, OptionError
from ...linalg.sparse.types import Array
from ...linalg.traces.methods import spectrum
from ...linalg.traces.spectrum import feedback
from ..core.problem import Estimate, Problem, Settings, out_of_range
from ..core.qml import covariance
from ..core.rank import triangular_factor
from ..core.sandwich import dependence_in, freedom_left, independent_neighbourhoods, linear_covariance, moment_variance
from ..tuning import REDUNDANT
from .two_stage import (
    Instruments,
    InstrumentSpace,
    Lags,
    TwoStage,
    exogenous_columns,
    net_of_effects,
    spatial_instruments,
)
from .validity import bias_warning, with_instrument_tests, with_warning

GROUPS_PER_MOMENT = 20
"""With fewer independent groups for each instrument, the noise in GMM's weights makes its intervals too short."""

SHORT_OF_MAXIMUM = 1.0
"""Standard errors between linearized QML and the maximum. A bias of one leaves a 95% interval covering 83%."""


def _efficient_step(problem: Problem, settings: Settings, stage: TwoStage) -> tuple[Array, float]:
    """What takes Q'y to the GMM estimate that the 2SLS residuals weigh, and how many groups that weighting rests on."""
    space, residuals = stage.space, stage.residuals(stage.coefficients)
    dependence = dependence_in(problem, settings)
    variance, reliability = moment_variance(space.instruments, residuals, dependence, space.combination)
    if np.linalg.cond(variance) > 1 / REDUNDANT:
        raise OptionError(
            f"method='gmm' cannot weigh {len(variance)} instruments: there are too few clusters or periods, or a dummy "
            "marks a single one. Use method='2sls'."
        )
    weighted = np.linalg.solve(variance, stage.rotation)
    groups = reliability.df or independent_neighbourhoods(dependence, len(residuals))
    return np.linalg.solve(stage.rotation.T @ weighted, weighted.T), groups


def linear_estimate(problem: Problem, settings: Settings, stage: TwoStage, size: int) -> Estimate:
    """2SLS, or for ``"gmm"`` its efficient second step. σ² = e'e/size, with no small-sample factor, as in spreg."""
    size = freedom_left(problem, size)
    space, coefficients, basis, count = stage.space, stage.coefficients, stage.basis, len(stage.inside)
    groups = np.inf
    if settings.method == "gmm" and settings.cov_type not in ("normal", "qml") and count > len(coefficients):
        step, groups = _efficient_step(problem, settings, stage)
        coefficients, basis = stage.inverse @ (step @ stage.inside[:, -1]), space.combination @ step.T
    residuals = stage.residuals(coefficients)
    cov, own, extras = linear_covariance(problem, settings, space.instruments, residuals, basis, stage.inverse, size)
    if groups < GROUPS_PER_MOMENT * count:
        extras = with_warning(
            extras,
            f"GMM weighs {count} instruments on only {groups:.0f} independent groups, so its standard errors tend to "
            "be too small. Use method='2sls'.",
        )
    if problem.find(Instruments) is not None:
        extras = with_instrument_tests(extras, problem, settings, stage, size)
    elif problem.lag is not None:
        extras = with_warning(extras, bias_warning(problem, stage, size))
    joint = np.vstack([np.eye(len(cov)), -2 * stage.products(coefficients) / size])
    cov = joint @ cov @ joint.T + block_diag(np.zeros_like(cov), own)
    sigma2 = float(np.vdot(residuals, residuals)) / size
    return Estimate(coefficients, sigma2, cov, np.nan, failure=out_of_range(problem, coefficients), extras=extras)


def _two_stage(problem: Problem, instruments: list[Array]) -> TwoStage:
    space = InstrumentSpace(instruments, problem.projected)
    triangular_factor(problem, space.coordinates)
    if len(space.inside) <= len(problem.regressors) and problem.find(Instruments) is None:
        raise CollinearityError(
            "No spatial lag of the regressors can instrument Wy. Add a regressor, or use method='qml'."
        )
    return TwoStage(space)


def fit_2sls(problem: Problem, settings: Settings) -> Estimate:
    """Instruments X and any outside ones, and with a spatial lag their lags by W and W²."""
    stage = _two_stage(problem, spatial_instruments(problem, Lags(problem)))
    return linear_estimate(problem, settings, stage, problem.size)


def fit_best_2sls(problem: Problem, settings: Settings) -> Estimate:
    """As :func:`fit_2sls`, with P on X and GXβ, the expectation of Wy at the 2SLS estimates."""
    first = _two_stage(problem, spatial_instruments(problem, Lags(problem))).coefficients
    expected = problem.columns[-2] - problem.filters(first)["rho"].feedback(problem.disturbances(first))
    stage = _two_stage(problem, [*exogenous_columns(problem), *net_of_effects(problem, [expected])])
    return linear_estimate(problem, settings, stage, problem.size)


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
    cov = covariance(problem, coefficients, sigma2, spectra, settings)
    estimate = Estimate(coefficients, sigma2, cov, np.nan, spectra, error=error)
    # How far a second step would go, from the score of ρ with β and σ² at their best.
    rho, (along_lag, along_outcome, rest) = coefficients[-1], (factor[-2, -2], factor[-2, -1], factor[-1, -1])
    misfit = along_outcome - rho * along_lag
    score = problem.size * along_lag * misfit / (misfit**2 + rest**2) - spectra["rho"].trace(feedback(rho))
    if (distance := abs(score) * np.sqrt(cov[-2, -2])) > SHORT_OF_MAXIMUM:
        warning = (
            f"One step from 2SLS ended about {distance:.1f} standard errors from the likelihood's maximum, so the "
            "estimates and their intervals cannot be trusted. Use method='qml'."
        )
        return replace(estimate, extras=with_warning(estimate.extras, warning))
    return estimate
