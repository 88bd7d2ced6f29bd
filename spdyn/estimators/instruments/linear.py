"""Fits without a search: 2SLS and linear GMM, best 2SLS and linearised QML (Lee and Yu 2008, eqs. 10 to 12)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ..._errors import CollinearityError, OptionError
from ..._messages import Keyword, Message, Setting
from ...linalg.sparse.types import Array
from ...linalg.traces.methods import spectrum
from ...linalg.traces.spectrum import Spectrum, feedback
from ..core.likelihood import lag_slope
from ..core.problem import Estimate, Problem, Settings, out_of_range
from ..core.qml import covariance
from ..core.rank import triangular_factor
from ..core.sandwich import (
    EQUAL_VARIANCES,
    dependence_in,
    freedom_left,
    independent_neighbourhoods,
    linear_covariance,
    moment_variance,
    with_sigma2,
    with_warning,
)
from ..tuning import REDUNDANT
from .moments import GMM, InstrumentSpace, residual_weights
from .two_stage import Instruments, Lags, TwoStage, exogenous_columns, net_of_effects, spatial_instruments
from .validity import bias_warning, with_instrument_tests

GROUPS_PER_MOMENT = 20
"""With fewer independent groups for each instrument, the noise in GMM's weights makes its intervals too short."""

SHORT_OF_MAXIMUM = 1.0
"""Standard errors between linearized QML and the maximum. A bias of one leaves a 95% interval covering 83%."""


def _efficient_step(problem: Problem, settings: Settings, stage: TwoStage) -> tuple[GMM, float]:
    """GMM weighted by the 2SLS residuals, and how many independent groups that weighting rests on."""
    space = stage.space
    residuals = stage.residuals(stage.coefficients)
    dependence = dependence_in(problem, settings)
    variance, reliability = moment_variance(space.instruments, residuals, dependence, space.combination)
    if np.linalg.cond(variance) > 1 / REDUNDANT:
        raise OptionError(
            Keyword("method", "gmm"),
            f" cannot weigh {len(variance)} instruments: there are too few clusters or periods, or a dummy marks a "
            "single one. Use ",
            Setting("method", "2sls"),
            ".",
        )
    groups = reliability.df or independent_neighbourhoods(dependence, len(residuals))
    return GMM(stage.moments, variance), groups


def linear_estimate(problem: Problem, settings: Settings, stage: TwoStage, size: int) -> Estimate:
    """2SLS, or for ``"gmm"`` its efficient second step. σ² = e'e/size, with no small-sample factor, as in spreg."""
    size = freedom_left(problem, size)
    space = stage.space
    count = len(stage.inside)
    solution: GMM = stage
    groups = np.inf
    if settings.method == "gmm" and settings.cov_type not in EQUAL_VARIANCES and count > len(stage.coefficients):
        solution, groups = _efficient_step(problem, settings, stage)
    coefficients = solution.coefficients
    residuals = stage.residuals(coefficients)
    basis = space.combination @ solution.used
    cov, own, extras = linear_covariance(problem, settings, space.instruments, residuals, basis, solution.inverse, size)
    if groups < GROUPS_PER_MOMENT * count:
        extras = with_warning(
            extras,
            Message(
                f"GMM weighs {count} instruments on only {groups:.0f} independent groups, so its standard errors tend "
                "to be too small. Use ",
                Setting("method", "2sls"),
                ".",
            ),
        )
    if problem.find(Instruments) is not None:
        extras = with_instrument_tests(extras, problem, settings, stage, size)
    elif problem.lag is not None:
        extras = with_warning(extras, bias_warning(problem, stage, size))
    cov = with_sigma2(cov, stage.products(coefficients), size, own)
    sigma2 = float(np.vdot(residuals, residuals)) / size
    return Estimate(coefficients, sigma2, cov, np.nan, failure=out_of_range(problem, coefficients), extras=extras)


def _two_stage(problem: Problem, instruments: list[Array]) -> TwoStage:
    space = InstrumentSpace(instruments, problem.projected)
    triangular_factor(problem, space.coordinates)
    if len(space.inside) <= len(problem.regressors) and problem.find(Instruments) is None:
        raise CollinearityError(
            "No spatial lag of the regressors can instrument Wy. Add a regressor, or use ",
            Setting("method", "qml"),
            ".",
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
        return replace(
            first, failure=Message("No Newton step was taken from 2SLS, shown here, because its ", first.failure)
        )
    factor = triangular_factor(problem)
    rho = float(first.coefficients[-1])
    # The inverse curvature turns an error in tr G into one in ρ.
    unit_error = max(abs(factor[-2, -2]) / np.sqrt(first.sigma2) / 2, 1)
    rule = spectrum(problem.lag, settings.logdet, settings.seed).admitting(rho)
    rule = rule.resolved(feedback(rho), unit_error).resolved_for_information(rho)
    error = float(rule.error(feedback(rho))) / unit_error

    step = _newton_step(factor, problem.size, rule, first.coefficients, first.sigma2)
    coefficients = first.coefficients + step[:-1]
    sigma2 = first.sigma2 + float(step[-1])
    failure = out_of_range(problem, coefficients)
    if failure is None and not sigma2 > 0:
        failure = "The Newton step gave a negative variance."
    if failure is not None:
        return replace(
            first,
            coefficients=coefficients,
            cov=first.cov * np.nan,
            failure=failure + Message(" Use ", Setting("method", "qml"), "."),
        )
    spectra = {"rho": rule.admitting(coefficients[-1]).resolved_for_information(coefficients[-1])}
    cov = covariance(problem, coefficients, sigma2, spectra, settings)
    estimate = Estimate(coefficients, sigma2, cov, np.nan, spectra, error=error)
    # How far a second step would go.
    score = _concentrated_score(factor, problem.size, spectra["rho"], coefficients[-1])
    distance = abs(score) * np.sqrt(cov[-2, -2])
    if distance > SHORT_OF_MAXIMUM:
        warning = Message(
            f"One step from 2SLS ended about {distance:.1f} standard errors from the likelihood's maximum, so the "
            "estimates and their intervals cannot be trusted. Use ",
            Setting("method", "qml"),
            ".",
        )
        return replace(estimate, extras=with_warning(estimate.extras, warning))
    return estimate


def _newton_step(factor: Array, size: int, rule: Spectrum, start: Array, sigma2: float) -> Array:
    """−H⁻¹g in (β, ρ, σ²). ``factor`` is R of [X, Wy, y]."""
    count = len(start)
    rho = float(start[-1])
    sigma = np.sqrt(sigma2)
    # In coordinates where Z'Z/σ² is the identity and σ² is one.
    to_natural = block_diag(solve_triangular(factor[:-1, :-1], np.eye(count)) * sigma, sigma2)
    along_rho = to_natural[-2]
    products = (factor @ residual_weights(start))[:-1] / sigma
    score = np.append(products, 0) - rule.trace(feedback(rho)) * along_rho

    curvature = block_diag(np.eye(count), size / 2)
    curvature[-1, :-1] = curvature[:-1, -1] = products
    curvature += rule.trace(lambda omega: feedback(rho)(omega) ** 2) * np.outer(along_rho, along_rho)
    return to_natural @ np.linalg.solve(curvature, score)


def _concentrated_score(factor: Array, size: int, rule: Spectrum, rho: float) -> float:
    """The score of ρ with β and σ² at their best."""
    return float(lag_slope(factor, size, rho) - rule.trace(feedback(rho)))
