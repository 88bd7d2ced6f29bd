"""QML for a dynamic panel whose weights change, and may be endogenous (Qu, Lee and Yu 2017).

The weights variables follow Zₜ = Zₜ₋₁Υ + X₂ₜΓ + effects + εₜ, and εₜδ joins the regressors as a control. The joint
likelihood (their eq. 5) is a function of one triangular factor of the data and of Σₜ ln|I − ρWₜ|.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from ..._errors import CollinearityError, listing
from ...linalg.sparse.types import Array
from ...linalg.traces.spectrum import CONTRACT, feedback
from ..core.likelihood import ConcentratedLikelihood
from ..core.problem import Estimate, Problem, Settings, out_of_range
from ..core.process import DYNAMICS, Process
from ..core.rank import triangular_factor
from .changing_score import Diagonals, excess_variance, score_shortfall
from .extras import Uncorrected, WeightsEstimate
from .joint_likelihood import Joint, WeightsEquation, scaled_inverse


@dataclass(frozen=True)
class AllLinks:
    """Every link of any period."""

    matrix: sp.csr_array


def _two_step(problem: Problem, equation: WeightsEquation) -> tuple[Array, Problem]:
    """Φ by least squares, and the problem with its residuals as controls."""
    m, columns = len(equation.regressors), []
    for z in equation.variables.values():
        factor = triangular_factor(replace(problem, outcome=z, regressors=equation.regressors, lag=None))
        columns.append(solve_triangular(factor[:m, :m], factor[:m, m]))
    phi = np.array(columns).reshape(len(columns), m).T
    controlled = equation.controlled(problem, phi)
    try:
        triangular_factor(controlled)
    except CollinearityError as error:
        triangular_factor(problem)
        raise CollinearityError(
            f"The endogeneity of {listing(equation.variables)} is not identified: the outcome's regressors already "
            "include it, its lag and everything that explains it. Leave one of those out of the outcome's formula."
        ) from error
    return phi, controlled


def fit_varying(problem: Problem, settings: Settings) -> Estimate:
    """θ¹ = θ̂ − H⁻¹E[score], with the observed Hessian (Qu, Lee and Yu 2017, eqs. 5 and 9).

    The coefficients are those of the problem with the controls among its regressors.
    """
    equation, links = problem.require(WeightsEquation), problem.require(AllLinks).matrix
    bias_correction = settings.options["bias_correction"]
    phi, controlled = _two_step(problem, equation)
    top = ConcentratedLikelihood(controlled).maximise(settings, share=0.5)
    joint, rule, failure = Joint(problem, equation), top.spectra["rho"], top.failure
    k, p, (n, periods) = joint.k, joint.p, problem.outcome.shape
    theta = np.concatenate(
        [top.coefficients[: k - 1], top.coefficients[-1:], top.coefficients[k - 1 : -1], phi.ravel()]
    )
    error = top.error
    for _ in range(20 if p and failure is None else 0):
        theta, converged = joint.climb(theta, rule)
        failure = (
            None if converged else "The joint likelihood was not maximised: the controls are too weakly identified."
        )
        unit_error = 1 / np.sqrt(abs(scaled_inverse(joint.derivatives(theta, rule)[1])[k - 1, k - 1]))
        error = float(rule.error(feedback(theta[k - 1]))) / unit_error
        if (sharper := rule.improved_at(theta[k - 1], unit_error / 2)) is None:
            break
        rule = sharper
    order = [*range(k - 1), *range(k, k + p), k - 1]
    loglik, uncorrected, (xi, eps, _), count = joint.loglik(theta, rule), theta[order], joint.parts(theta), len(theta)
    sigma2, covariance = float(xi @ xi / problem.size), eps.T @ eps / problem.size
    diagonals = Diagonals(links, settings.seed) if bias_correction or settings.cov_type == "qml" else None

    if bias_correction and failure is None and diagonals is not None:
        _, information, observed = joint.derivatives(theta, rule)
        inverse, names = scaled_inverse(information + observed), problem.names
        selection = np.array([[name == each for each in DYNAMICS] for name in names], dtype=float)
        process = Process.of(dict(zip(names, theta, strict=False)))
        traces, noise = score_shortfall(
            problem, process, diagonals, np.sqrt(np.abs(inverse.diagonal()[:k])) @ selection, CONTRACT - error
        )
        rank = n - (problem.effects.space is not None)
        lost, persistence = problem.size - rank * (periods - 1), joint.phi(theta)[:p].T
        own = np.zeros(phi.shape)
        own[:p] = rank * sum(
            (1 - (lag + 1) / periods) * np.linalg.matrix_power(persistence, lag) for lag in range(periods - 1)
        )
        variances = (
            lost / 2 * np.append(1 / sigma2, np.einsum("aij,ij->a", joint.directions, np.linalg.inv(covariance)))
        )
        shift = inverse @ np.concatenate([selection @ traces, np.zeros(p), own.ravel(), variances])
        failure = out_of_range(controlled, (theta + shift[:count])[order])
        if failure is None:
            theta, sigma2, error = theta + shift[:count], sigma2 + float(shift[count]), error + noise
            covariance = covariance + np.tensordot(shift[count + 1 :], joint.directions, 1)
            rule = rule.admitting(theta[k - 1]).resolved_for_information(theta[k - 1])
        else:
            failure = f"After bias correction, {failure} The estimates are shown uncorrected."

    controlled = equation.controlled(problem, joint.phi(theta))
    cov = scaled_inverse(joint.derivatives(theta, rule, (sigma2, covariance))[1][: count + 1, : count + 1])
    if settings.cov_type == "qml" and diagonals is not None:
        cov = cov + cov @ excess_variance(controlled, joint, theta, sigma2, diagonals) @ cov
    shown = [*order, count]
    errors = np.sqrt(np.abs(joint.phi(cov.diagonal()[:count])))
    second = WeightsEstimate(joint.phi(theta), errors, covariance)
    return Estimate(
        theta[order], sigma2, cov[np.ix_(shown, shown)], loglik, {"rho": rule}, {"rho": float(uncorrected[-1])}, error,
        failure, (second, Uncorrected(uncorrected)) if bias_correction else (second,),
    )  # fmt: skip
