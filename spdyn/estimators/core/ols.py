"""Least squares."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ...linalg.sparse.qr import tall_r
from .problem import Estimate, Problem, Settings, gaussian_loglik
from .rank import triangular_factor


def fit_ols(problem: Problem, settings: Settings) -> Estimate:
    """β = (X'X)⁻¹X'y and σ² = e'e/(n − k).

    ``"robust"`` is White's (1980) covariance with the same n/(n − k), known as HC1.
    """
    factor = triangular_factor(problem)
    k, size = len(problem.regressors), problem.size
    inverse = solve_triangular(factor[:k, :k], np.eye(k))
    coefficients = solve_triangular(factor[:k, :k], factor[:k, k])
    residuals = problem.disturbances(coefficients)
    ssr = float(factor[k, k] ** 2)
    sigma2 = ssr / (size - k)
    if settings.cov_type == "robust":
        root = inverse @ (tall_r([column * residuals for column in problem.projected[:k]]) @ inverse).T
        root *= np.sqrt(size / (size - k))
    else:
        root = inverse * np.sqrt(sigma2)
    sigma2_variance = 2 * sigma2**2 / (size - k) if settings.cov_type == "normal" else np.var(residuals**2) / size
    cov = block_diag(root @ root.T, sigma2_variance)
    return Estimate(coefficients, sigma2, cov, float(gaussian_loglik(ssr, size)))
