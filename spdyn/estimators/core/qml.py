"""Quasi-maximum likelihood for any problem that the concentrated likelihood covers."""

from __future__ import annotations

from .information import covariance
from .likelihood import ConcentratedLikelihood
from .problem import Estimate, Problem, Settings


def fit_qml(problem: Problem, settings: Settings) -> Estimate:
    """The maximum of Lee and Yu's (2010) eq. 14.10, with the covariance of Lee's (2004) theorem 3.2."""
    top = ConcentratedLikelihood(problem).maximise(settings)
    sigma2 = top.ssr / problem.size
    cov = covariance(problem, top.coefficients, sigma2, top.spectra, settings)
    return Estimate(top.coefficients, sigma2, cov, top.loglik, top.spectra, top.spatial, top.error, top.failure)
