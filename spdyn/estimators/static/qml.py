"""QML for static panels with random effects or serial correlation.

β, σ² and ρ are concentrated out by the shared likelihood, which leaves a search over at most four parameters of the
error. The covariance is the inverse curvature of that profile, carried back to β and σ².
"""

from __future__ import annotations

import numpy as np

from ...linalg.sparse.types import Array
from ...linalg.traces.spectrum import feedback
from ..core.problem import Estimate, Extra, Problem, Settings, on_bound
from .components import Components, ErrorParameters, UnitEffects, UnitVariance
from .likelihood import ErrorProfile
from .sandwich import excess_variance


def fit_error_components(problem: Problem, settings: Settings) -> Estimate:
    """The maximum of Lee and Yu's (2011) likelihood, with the error that :mod:`.components` writes out."""
    # Without a spatial error, every form of random effects is the same.
    random = settings.options["effects"] == "random"
    return maximise_components(problem, (settings.options["random_effects"] or "kkp") if random else None, settings)


def maximise_components(problem: Problem, form: str | None, settings: Settings) -> Estimate:
    """``problem.extra`` names ``phi`` and ``lam_unit`` where the model has them."""
    profile = ErrorProfile(problem, form, settings)
    point, k = profile.first_peak(), profile.k
    for _ in range(40):
        cov, free = profile.covariance(point)
        errors = dict(zip(free, np.sqrt(np.abs(cov.diagonal()[k + 2 :])), strict=True))
        units = {name: 1 / (problem.jacobians * (errors.get(name) or problem.size**-0.5)) for name in profile.spectra}
        sharper = {
            name: rule.improved_at(point[name], units[name] / len(units)) for name, rule in profile.spectra.items()
        }
        if (
            "lam_unit" in point
            and (wider := profile.spectra["lam"].admitting(point["lam_unit"])) is not profile.spectra["lam"]
        ):
            sharper["lam"] = wider
        if not any(sharper.values()):
            break
        profile.spectra |= {name: rule for name, rule in sharper.items() if rule is not None}
        point = profile.climb(point, profile.form)[1]

    loglik, *beta, sigma2, sigma2_unit = profile.evaluate(point, profile.form)
    coefficients, at = (
        np.array([*beta, *(point[name] for name in problem.names[k:])]),
        profile.structure(point, profile.form),
    )
    if settings.cov_type == "qml":
        cov = cov + cov @ excess_variance(profile, point, free, coefficients, settings.seed) @ cov
    # A parameter that was held gets the row of NaN.
    shown = [*range(k), *(k + 2 + free.index(name) if name in free else -1 for name in problem.names[k:]), k]
    failure, padded = None, np.pad(cov, (0, 1), constant_values=np.nan)
    for name in profile.bounded(point)[:1]:
        engine = problem.engines.get(name.removesuffix("_unit"))
        failure = on_bound(name, point[name], engine) if engine else _BOUNDS[name]
    extras: list[Extra] = [UnitEffects(profile.components.unit_effects(at, problem.disturbances(coefficients)))]
    if form:
        loading = cov[:k, -1] / np.sqrt(abs(cov[-1, -1])) if "ratio" in free else None
        extras.append(UnitVariance(float(sigma2_unit), float(np.sqrt(abs(cov[k + 1, k + 1]))), loading))
    return Estimate(
        coefficients, float(sigma2), padded[np.ix_(shown, shown)], float(loglik), profile.spectra,
        {name: point[name] for name in profile.spectra},
        sum(float(rule.error(feedback(point[name]))) / units[name] for name, rule in profile.spectra.items()), failure,
        tuple(extras),
    )  # fmt: skip


_BOUNDS = {
    "phi": "phi is on its bound: the errors look like a random walk, so the fit is not valid. Difference the data.",
    "ratio": "The variance of the unit effects is on its bound of zero, so these are the pooled estimates.",
}


def within_and_between(problem: Problem, at: ErrorParameters, rho: float, sigma2: float) -> list[tuple[Array, Array]]:
    """β and its standard errors from each part alone, at the fitted ρ and error; NaN where a part is silent."""
    k, parts = len(problem.regressors), []
    roots = Components(problem).factors(at)[:2]
    whole = np.linalg.norm(np.vstack(roots)[:, :k], axis=0)
    for root in roots:
        design = root[:, :k] / whole
        inverse = np.linalg.pinv(design, 1e-10)
        known = np.abs((inverse @ design).diagonal() - 1) < 1e-6
        estimates, errors = inverse @ (root[:, -1] - rho * root[:, k]), np.sqrt(sigma2 * (inverse**2).sum(axis=1))
        parts.append((np.where(known, estimates / whole, np.nan), np.where(known, errors / whole, np.nan)))
    return parts
