"""Bias-corrected QML for the spatial dynamic panel (Lee and Yu 2010, eqs. 14.18 and 14.20)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...linalg.sparse.types import Array
from ...linalg.traces.methods import spectrum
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


def largest_root(process: Process, rule: Spectrum) -> float:
    return float(np.abs(process.root(rule.outline())).max())


def process_spectrum(problem: Problem, spectra: dict[str, Spectrum], settings: Settings) -> Spectrum:
    """That of W. A dynamic fit keeps it as ``spectra["rho"]`` even without ρ, since its roots and impacts need it."""
    assert problem.process_weights is not None
    found = spectra.get("rho") or spectra.get("lam")
    return found or spectrum(problem.process_weights, settings.logdet, settings.seed, problem.dropped)


def fit_dynamic(problem: Problem, settings: Settings) -> Estimate:
    """θ¹ = θ̂ + Σ⁻¹a/T (Lee and Yu 2010, eqs. 14.18 and 14.20), with the covariance evaluated at θ¹.

    The regressors include ``tau`` and ``eta``.
    """
    if not settings.options["bias_correction"]:
        plain = fit_qml(problem, settings)
        return replace(plain, spectra=plain.spectra | {"rho": process_spectrum(problem, plain.spectra, settings)})
    top = ConcentratedLikelihood(problem).maximise(settings, share=0.5)
    sigma2 = top.ssr / problem.size
    inverse = covariance(problem, top.coefficients, sigma2, top.spectra, replace(settings, cov_type="normal"), 1e-6)
    spectra = top.spectra | {"rho": process_spectrum(problem, top.spectra, settings)}
    shortfall, error, spectra["rho"] = _score_shortfall(problem, top.coefficients, sigma2, spectra, inverse)
    corrected = np.append(top.coefficients, sigma2) + inverse @ shortfall
    coefficients, sigma2 = corrected[:-1], float(corrected[-1])
    spatial, failure = {name: each.coefficient for name, each in problem.filters(coefficients).items()}, top.failure
    for name, value in spatial.items():
        rule = spectra[name] = spectra[name].admitting(value)
        if failure is None and not (rule.interval[0] < value < rule.interval[1]):
            failure = "After bias correction, " + on_bound(name, value, rule.engine)
    if failure is None and not (
        0 < sigma2 < WILD_CORRECTION * top.ssr / problem.size
        and abs(process_of(problem, coefficients - top.coefficients).tau) < 1
    ):
        failure = "The bias correction breaks down, as it does for an explosive process."
    if failure is not None:
        failure += " The estimates are shown uncorrected."
        coefficients, sigma2 = top.coefficients, top.ssr / problem.size
    else:
        spectra |= {name: spectra[name].resolved_for_information(value) for name, value in spatial.items()}
    cov = covariance(problem, coefficients, sigma2, spectra, settings)
    extras = (Uncorrected(top.coefficients),)
    return Estimate(coefficients, sigma2, cov, top.loglik, spectra, top.spatial, top.error + error, failure, extras)


def _score_shortfall(
    problem: Problem, coefficients: Array, sigma2: float, spectra: dict[str, Spectrum], inverse: Array
) -> tuple[Array, float, Spectrum]:
    """−E[score], the bound on its error in standard errors, and the rule that achieved it.

    The filter of a spatial error cancels from the traces of τ, η and ρ. Its own score loses one period.
    """
    (n, periods), rule = problem.outcome.shape, spectra["rho"]
    process = process_of(problem, coefficients)
    persistent = largest_root(process, rule) >= 1 - 1 / periods
    rows = [problem.names.index(name) for name in DYNAMICS if name in problem.names]
    chosen = [name in problem.names for name in DYNAMICS]

    def terms(space: Space, ones: Array) -> Array:
        """c(ω) = 1/((1 − ρω)(1 − d)) for τ, ωc for η, and ω(1 + (τ + ηω)c)/(1 − ρω) for ρ."""
        if persistent:
            # The series behind 1/(1 − d) diverges; this is what it stands for in a sample of T periods.
            responses = enumerate(process.impulse_responses(space, ones, periods - 1))
            memory = sum(((1 - (lag + 1) / periods) * each for lag, each in responses), start=np.zeros(len(ones)))
        else:
            memory = process.response(space, ones, "long")
        # The term for ρ reduces to ωc for the infinite series only.
        return np.array([memory, space.lag(memory), space.lag(process.step(space, memory, ones))])[chosen]

    # Whitened by Σ⁻¹, an error in these traces is an error in standard errors.
    whiten = whitening(inverse[np.ix_(rows, rows)])

    def whitened(omega: Array) -> Array:
        return whiten @ terms(Eigenvalues(omega), np.ones(len(omega)))

    rule = rule.resolved(whitened, 0.5 / np.sqrt(len(rows)))
    shortfall = np.zeros(len(coefficients) + 1)
    shortfall[rows] = rule.trace(lambda omega: terms(Eigenvalues(omega), np.ones(len(omega))))
    shortfall[-1] = (n - problem.dropped) / (2 * sigma2)
    if problem.error is not None:
        shortfall[-2] = spectra["lam"].trace(feedback(coefficients[-1]))
    if problem.effects.space is not None and not problem.dropped:
        # The direct approach estimates T period effects as well (Lee and Yu 2010, Econometric Theory 26).
        space, shares = mean_space(rule.engine)
        ones = np.ones(len(shares))
        shortfall[rows] -= terms(space, ones) @ shares
        for name in problem.engines:
            at = problem.names.index(name)
            shortfall[at] += (periods - (name == "lam")) * space.lag(space.solve(coefficients[at], ones)) @ shares
        shortfall[-1] += (periods - 1) / (2 * sigma2)
    return shortfall, float(np.linalg.norm(rule.error(whitened))), rule
