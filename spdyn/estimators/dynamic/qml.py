"""Bias-corrected QML for the spatial dynamic panel (Lee and Yu 2010, eqs. 14.18 and 14.20)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...linalg.sparse.types import Array
from ...linalg.traces import methods
from ...linalg.traces.spectrum import Spectrum, feedback
from ..core.likelihood import ConcentratedLikelihood
from ..core.problem import Estimate, Problem, Settings, on_bound
from ..core.process import DYNAMICS, Eigenvalues, Process, Space, mean_space, whitening
from ..core.qml import covariance, fit_qml
from .extras import Uncorrected

WILD_CORRECTION = 4
"""A bias correction that multiplies σ² by more has broken down."""


def process_of(problem: Problem, coefficients: Array) -> Process:
    return Process.of(dict(zip(problem.names, coefficients, strict=True)))


def largest_root(process: Process, spectrum: Spectrum) -> float:
    return float(np.abs(process.root(spectrum.outermost())).max())


def process_spectrum(problem: Problem, spectra: dict[str, Spectrum], settings: Settings) -> Spectrum:
    """That of W. A dynamic fit keeps it as ``spectra["rho"]`` even without ρ, since its roots and impacts need it."""
    assert problem.process_weights is not None
    found = spectra.get("rho") or spectra.get("lam")
    return found or methods.spectrum(problem.process_weights, settings.logdet, settings.seed, problem.dropped)


def fit_dynamic(problem: Problem, settings: Settings) -> Estimate:
    """θ¹ = θ̂ + Σ⁻¹a/T (Lee and Yu 2010, eqs. 14.18 and 14.20), with the covariance evaluated at θ¹.

    The regressors include ``tau`` and ``eta``.
    """
    if not settings.options["bias_correction"]:
        plain = fit_qml(problem, settings)
        return replace(plain, spectra=plain.spectra | {"rho": process_spectrum(problem, plain.spectra, settings)})
    top = ConcentratedLikelihood(problem).maximise(settings, share=0.5)
    qml_sigma2 = top.ssr / problem.size
    inverse = covariance(problem, top.coefficients, qml_sigma2, top.spectra, replace(settings, cov_type="normal"), 1e-6)
    spectra = top.spectra | {"rho": process_spectrum(problem, top.spectra, settings)}

    shortfall, error, spectra["rho"] = _score_shortfall(problem, top.coefficients, qml_sigma2, spectra, inverse)
    corrected = np.append(top.coefficients, qml_sigma2) + inverse @ shortfall
    coefficients = corrected[:-1]
    sigma2 = float(corrected[-1])

    spatial = {name: filter_.coefficient for name, filter_ in problem.filters(coefficients).items()}
    spectra |= {name: spectra[name].admitting(value) for name, value in spatial.items()}
    tau_shift = process_of(problem, coefficients - top.coefficients).tau
    plausible = 0 < sigma2 < WILD_CORRECTION * qml_sigma2 and abs(tau_shift) < 1
    failure = top.failure or _failure_of_correction(spatial, spectra, plausible)
    if failure is None:
        spectra |= {name: spectra[name].resolved_for_information(value) for name, value in spatial.items()}
    else:
        failure += " The estimates are shown uncorrected."
        coefficients = top.coefficients
        sigma2 = qml_sigma2

    cov = covariance(problem, coefficients, sigma2, spectra, settings)
    extras = (Uncorrected(top.coefficients),)
    return Estimate(coefficients, sigma2, cov, top.loglik, spectra, top.spatial, top.error + error, failure, extras)


def _failure_of_correction(spatial: dict[str, float], spectra: dict[str, Spectrum], plausible: bool) -> str | None:
    for name, value in spatial.items():
        lower, upper = spectra[name].interval
        if not lower < value < upper:
            return "After bias correction, " + on_bound(name, value, spectra[name].engine)
    return None if plausible else "The bias correction breaks down, as it does for an explosive process."


def _score_shortfall(
    problem: Problem, coefficients: Array, sigma2: float, spectra: dict[str, Spectrum], inverse: Array
) -> tuple[Array, float, Spectrum]:
    """−E[score], the bound on its error in standard errors, and the spectrum that achieved it.

    The filter of a spatial error cancels from the traces of τ, η and ρ. Its own score loses one period.
    """
    n, periods = problem.outcome.shape
    process = process_of(problem, coefficients)
    persistent = largest_root(process, spectra["rho"]) >= 1 - 1 / periods
    rows = [problem.names.index(name) for name in DYNAMICS if name in problem.names]
    present = [name in problem.names for name in DYNAMICS]

    def terms(space: Space, ones: Array) -> Array:
        return _bias_terms(process, space, ones, periods if persistent else None)[present]

    def on_eigenvalues(omega: Array) -> Array:
        return terms(Eigenvalues(omega), np.ones(len(omega)))

    # Whitened by Σ⁻¹, an error in these traces is an error in standard errors.
    whiten = whitening(inverse[np.ix_(rows, rows)])

    def whitened(omega: Array) -> Array:
        return whiten @ on_eigenvalues(omega)

    spectrum = spectra["rho"].resolved(whitened, 0.5 / np.sqrt(len(rows)))
    shortfall = np.zeros(len(coefficients) + 1)
    shortfall[rows] = spectrum.trace(on_eigenvalues)
    shortfall[-1] = (n - problem.dropped) / (2 * sigma2)
    if problem.error is not None:
        shortfall[-2] = spectra["lam"].trace(feedback(coefficients[-1]))

    if problem.effects.space is not None and not problem.dropped:
        # The direct approach estimates T period effects as well (Lee and Yu 2010, Econometric Theory 26).
        space, shares = mean_space(spectrum.engine)
        ones = np.ones(len(shares))
        shortfall[rows] -= terms(space, ones) @ shares
        for name in problem.engines:
            row = problem.names.index(name)
            repeats = periods - 1 if name == "lam" else periods
            shortfall[row] += repeats * space.lag(space.solve(coefficients[row], ones)) @ shares
        shortfall[-1] += (periods - 1) / (2 * sigma2)
    return shortfall, float(np.linalg.norm(spectrum.error(whitened))), spectrum


def _bias_terms(process: Process, space: Space, ones: Array, periods: int | None) -> Array:
    """c(ω) = 1/((1 − ρω)(1 − d)) for τ, ωc for η, and ω(1 + (τ + ηω)c)/(1 − ρω) for ρ.

    Near a unit root the series behind 1/(1 − d) diverges. With ``periods``, it is the sum that it stands for in a
    sample of that length.
    """
    if periods is None:
        c = process.response(space, ones, "long")
    else:
        c = np.zeros(len(ones))
        for lag, response in enumerate(process.impulse_responses(space, ones, periods - 1)):
            c = c + (1 - (lag + 1) / periods) * response
    # The term for ρ reduces to ωc for the infinite series only.
    return np.array([c, space.lag(c), space.lag(process.step(space, c, ones))])
