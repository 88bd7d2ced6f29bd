"""QML for static panels with random effects or serial correlation.

β, σ² and ρ are concentrated out by the shared likelihood, which leaves a search over at most four parameters of the
error. The covariance is the inverse curvature of that profile, carried back to β and σ².
"""

from __future__ import annotations

import numpy as np

from ...linalg.sparse.types import Array
from ...linalg.traces.spectrum import Spectrum, feedback
from ..core.problem import Estimate, Extra, Problem, Settings, on_bound
from .components import Components, ErrorParameters, UnitEffects, UnitVariance
from .likelihood import ErrorProfile
from .sandwich import excess_variance

_MOST_CLIMBS = 40
"""Rounds of sharpening the spectra and climbing again."""

_BOUNDS = {
    "phi": "phi is on its bound: the errors look like a random walk, so the fit is not valid. Difference the data.",
    "ratio": "The variance of the unit effects is on its bound of zero, so these are the pooled estimates.",
}


def fit_error_components(problem: Problem, settings: Settings) -> Estimate:
    """The maximum of Lee and Yu's (2011) likelihood, with the error that :mod:`.components` writes out."""
    form = None
    if settings.options["effects"] == "random":
        # Without a spatial error, every form of random effects is the same.
        form = settings.options["random_effects"] or "kkp"
    return maximise_components(problem, form, settings)


def maximise_components(problem: Problem, form: str | None, settings: Settings) -> Estimate:
    """``problem.extra`` names ``phi`` and ``lam_unit`` where the model has them."""
    profile = ErrorProfile(problem, form, settings)
    k = profile.k
    point = profile.first_peak()
    for _ in range(_MOST_CLIMBS):
        cov, free = profile.covariance(point)
        unit_errors = _unit_errors(profile, cov, free)
        sharper = _sharpened(profile, point, unit_errors)
        if not sharper:
            break
        profile.spectra |= sharper
        _, point = profile.climb(point, form)

    loglik, *beta, sigma2, sigma2_unit = profile.evaluate(point, form)
    coefficients = np.array([*beta, *(point[name] for name in problem.names[k:])])
    if settings.cov_type == "qml":
        cov = cov + cov @ excess_variance(profile, point, free, coefficients, settings.seed) @ cov

    unit_effects = profile.components.unit_effects(profile.structure(point, form), problem.disturbances(coefficients))
    extras: list[Extra] = [UnitEffects(unit_effects)]
    if form:
        std_error = float(np.sqrt(abs(cov[k + 1, k + 1])))
        loading = cov[:k, -1] / np.sqrt(abs(cov[-1, -1])) if "ratio" in free else None
        extras.append(UnitVariance(float(sigma2_unit), std_error, loading))
    spectra = profile.spectra
    return Estimate(
        coefficients=coefficients,
        sigma2=float(sigma2),
        cov=_in_reported_order(cov, free, problem),
        loglik=float(loglik),
        spectra=spectra,
        maximiser={name: point[name] for name in spectra},
        error=sum(float(rule.error(feedback(point[name]))) / unit_errors[name] for name, rule in spectra.items()),
        failure=_failure(profile, point),
        extras=tuple(extras),
    )


def _unit_errors(profile: ErrorProfile, cov: Array, free: list[str]) -> dict[str, float]:
    """The error in each tr G that would move the estimates by one standard error."""
    problem = profile.problem
    std_errors = dict(zip(free, np.sqrt(np.abs(cov.diagonal()[profile.k + 2 :])), strict=True))
    typical = problem.size**-0.5
    return {name: 1 / (problem.jacobians * (std_errors.get(name) or typical)) for name in profile.spectra}


def _sharpened(profile: ErrorProfile, point: dict[str, float], unit_errors: dict[str, float]) -> dict[str, Spectrum]:
    """Better spectra where the present ones are too rough at ``point``, or do not reach it."""
    sharper = {}
    for name, rule in profile.spectra.items():
        better = rule.improved_at(point[name], unit_errors[name] / len(unit_errors))
        if better is not None:
            sharper[name] = better
    if "lam_unit" in point:
        wider = profile.spectra["lam"].admitting(point["lam_unit"])
        if wider is not profile.spectra["lam"]:
            sharper["lam"] = wider
    return sharper


def _in_reported_order(cov: Array, free: list[str], problem: Problem) -> Array:
    """From (β, σ², σ_c², ``free``) to the coefficients and σ². A parameter that was held gets a row of NaN."""
    k = len(problem.regressors)
    padded = np.pad(cov, (0, 1), constant_values=np.nan)
    of_error = [k + 2 + free.index(name) if name in free else -1 for name in problem.names[k:]]
    order = [*range(k), *of_error, k]
    return padded[np.ix_(order, order)]


def _failure(profile: ErrorProfile, point: dict[str, float]) -> str | None:
    bounded = profile.bounded(point)
    if not bounded:
        return None
    name = bounded[0]
    engine = profile.problem.engines.get(name.removesuffix("_unit"))
    return on_bound(name, point[name], engine) if engine else _BOUNDS[name]


def within_and_between(problem: Problem, at: ErrorParameters, rho: float, sigma2: float) -> list[tuple[Array, Array]]:
    """β and its standard errors from each part alone, at the fitted ρ and error; NaN where a part is silent."""
    k = len(problem.regressors)
    parts = []
    roots = Components(problem).factors(at)[:2]
    whole = np.linalg.norm(np.vstack(roots)[:, :k], axis=0)
    for root in roots:
        design = root[:, :k] / whole
        inverse = np.linalg.pinv(design, 1e-10)
        known = np.abs((inverse @ design).diagonal() - 1) < 1e-6
        estimates = inverse @ (root[:, -1] - rho * root[:, k])
        errors = np.sqrt(sigma2 * (inverse**2).sum(axis=1))
        parts.append((np.where(known, estimates / whole, np.nan), np.where(known, errors / whole, np.nan)))
    return parts
