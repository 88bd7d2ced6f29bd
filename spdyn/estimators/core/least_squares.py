"""Ordinary least squares, with any of the covariances."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ...linalg.sparse.types import Array
from .leverage import Groups, informative
from .problem import Estimate, Problem, Settings, gaussian_loglik
from .rank import triangular_factor
from .sandwich import linear_covariance, restoring_factor


def fit_ols(problem: Problem, settings: Settings) -> Estimate:
    """σ² = e'e/(n − k). ``"robust"`` is White's (1980) covariance with the same n/(n − k), known as HC1."""
    factor = triangular_factor(problem)
    k = len(problem.regressors)
    size = problem.size
    inverse = solve_triangular(factor[:k, :k], np.eye(k))
    coefficients = solve_triangular(factor[:k, :k], factor[:k, k])
    residuals = problem.disturbances(coefficients)
    ssr = float(factor[k, k] ** 2)
    sigma2 = ssr / (size - k)
    cov, own, extras = linear_covariance(
        problem, settings, problem.projected[:k], residuals, inverse, inverse, size - k
    )
    if settings.cov_type == "robust":
        cov *= _rest_of_hc1(problem, residuals)
    loglik = float(gaussian_loglik(ssr, size)) + problem.whitening_jacobian
    return Estimate(coefficients, sigma2, block_diag(cov, own), loglik, extras=extras)


def _rest_of_hc1(problem: Problem, residuals: Array) -> float:
    """n/(n − k), where n leaves out the singletons, over the part of it that the sandwich has already applied."""
    groups = Groups.of(problem)
    present = problem.effects.present(residuals.shape)
    factor = np.count_nonzero(groups.without_singletons(present)) / (problem.size - len(problem.regressors))
    if not groups.sets:
        return factor
    used = informative(residuals)
    return factor / restoring_factor(groups.variance_left(used), used)
