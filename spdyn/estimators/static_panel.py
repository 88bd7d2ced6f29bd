"""QML for static panels with random effects or serial correlation.

β, σ² and ρ are concentrated out by the shared likelihood, which leaves a search over at most four parameters of the
error. The covariance is the inverse curvature of that profile, carried back to β and σ².
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import minimize

from ..linalg.forms import Filter
from ..linalg.krylov import signs
from ..linalg.refinement import spectrum
from ..linalg.spectrum import feedback, log_filter
from ..linalg.types import Array
from .components import Components, Structure, prais_winsten
from .information import innovation_cumulants
from .likelihood import Search, best_lag
from .problem import Effects, Estimate, Problem, Settings, gaussian_loglik, on_bound
from .rank import triangular_factor

_EDGE = 1 - 1e-5
_STEP = 5e-4
_PROBE_ENTRIES = 200_000


def _derivatives(function: Callable[[Array], Array], point: Array, steps: Array) -> tuple[Array, Array]:
    """The Jacobian of ``function``, and the Hessian of its first entry, by central differences."""
    moves, centre = np.diag(steps), function(point)[0]
    sides = np.array([[function(point + move), function(point - move)] for move in moves])
    bends = sides[:, :, 0].sum(axis=1) - 2 * centre
    hessian = np.diag(bends)
    for i, j in zip(*np.tril_indices(len(point), -1), strict=True):
        both = function(point + moves[i] + moves[j])[0] + function(point - moves[i] - moves[j])[0] - 2 * centre
        hessian[i, j] = hessian[j, i] = (both - bends[i] - bends[j]) / 2
    return (sides[:, 0] - sides[:, 1]).T / (2 * steps), hessian / np.outer(steps, steps)


class _Profile:
    """A point holds ``names``; the variance ratio is searched as ln(1 + Tσ_c²/σ²)."""

    def __init__(self, problem: Problem, form: str | None, settings: Settings) -> None:
        triangular_factor(problem)
        self.problem, self.form, self.components = problem, form, Components(problem)
        self.k, self.periods = len(problem.regressors), problem.outcome.shape[1]
        self.names = [*problem.names[self.k :], *["ratio"] * bool(form)]
        self.spectra = {
            name: spectrum(each, settings.logdet, settings.seed, problem.dropped)
            for name, each in problem.engines.items()
        }
        self.factor = functools.lru_cache(64)(self._factor)

    def structure(self, point: dict[str, float], form: str | None) -> Structure:
        values = {name: float(value) for name, value in point.items() if name != "rho"}
        return Structure(form, **values | ({"ratio": float(np.expm1(point["ratio"])) / self.periods} if form else {}))

    def _factor(self, at: Structure) -> tuple[Array, float]:
        within, between, jacobian = self.components.factors(at)
        return np.linalg.qr(np.vstack([within, between]))[1], jacobian

    def evaluate(self, point: dict[str, float], form: str | None) -> Array:
        """The log-likelihood, then β, σ² and σ_c²."""
        at, k, problem = self.structure(point, form), self.k, self.problem
        factor, jacobian = self.factor(at)
        target = factor[:, -1] - point.get("rho", 0.0) * factor[:, k]
        sigma2 = target[k:] @ target[k:] / problem.size
        jacobian += problem.jacobians * sum(
            float(rule.trace(log_filter(point[name]))) for name, rule in self.spectra.items()
        )
        beta = solve_triangular(factor[:k, :k], target[:k])
        return np.array(
            [gaussian_loglik(sigma2 * problem.size, problem.size) + jacobian, *beta, sigma2, sigma2 * at.ratio]
        )

    def bounds(self, name: str) -> tuple[float, float]:
        if name in ("phi", "ratio"):
            return (-_EDGE, _EDGE) if name == "phi" else (0.0, 40.0)
        lower, upper = self.spectra["lam" if name == "lam_unit" else name].interval
        return lower * _EDGE, upper * _EDGE

    def climb(self, start: dict[str, float], form: str | None) -> tuple[float, dict[str, float]]:
        free = [name for name in self.names if name != "rho" and (name != "lam_unit" or form == "general")]
        search = Search(self.spectra["rho"], self.problem.jacobians) if "rho" in self.spectra else None
        scale = np.array([1.0 if name in ("phi", "ratio") else self.bounds(name)[1] for name in free])

        def completed(values: Array) -> dict[str, float]:
            point = dict(zip(free, values * scale, strict=True))
            return point | (
                {"rho": best_lag(self.factor(self.structure(point, form))[0], self.problem.size, search)}
                if search
                else {}
            )

        found = minimize(
            lambda values: -self.evaluate(completed(values), form)[0] / self.problem.size,
            np.array([start.get(name, 0.0) for name in free]) / scale, method="L-BFGS-B", jac="3-point",
            bounds=[np.array(self.bounds(name)) / each for name, each in zip(free, scale, strict=True)],
            options={"ftol": 1e-15, "gtol": 1e-5 / np.sqrt(self.problem.size), "maxls": 8},
        )  # fmt: skip
        return -found.fun, completed(found.x)

    def first_peak(self) -> dict[str, float]:
        """From several starts under the form that needs no factorisation, then under the one asked for."""
        cheap, top = self.form and "kkp", self.bounds("lam")[1] if "lam" in self.names else 0.0
        starts = [{"lam": lam, "ratio": ratio} for lam in {0.0, 0.7 * top} for ratio in ((0.3, 3.0) if cheap else (0,))]
        best = max((self.climb(each, cheap) for each in starts), key=lambda found: found[0])[1]
        if self.form in (None, "kkp"):
            return best
        starts = [best, best | {"lam_unit": best["lam"]}] if self.form == "general" else [best]
        return max((self.climb(each, self.form) for each in starts), key=lambda found: found[0])[1]

    def bounded(self, point: dict[str, float]) -> list[str]:
        return [
            name
            for name in self.names
            if min(abs(point[name] - end) for end in self.bounds(name)) < 1e-7
            or not self.bounds(name)[0] < point[name] < self.bounds(name)[1]
        ]

    def steps(self, point: dict[str, float], names: list[str]) -> Array:
        return np.array(
            [
                _STEP
                * min(
                    self.bounds(name)[1] - point[name],
                    point[name] - self.bounds(name)[0] + (name == "ratio") / self.periods,
                    1,
                )
                for name in names
            ]
        )

    def covariance(self, point: dict[str, float]) -> tuple[Array, list[str]]:
        """Of (β, σ², σ_c², the names returned); a parameter on its bound is held there."""
        held = self.bounded(point)
        free = [name for name in self.names if name not in held and not (name == "lam_unit" and "ratio" in held)]
        values, k = self.evaluate(point, self.form), self.k
        inverse = solve_triangular(self.factor(self.structure(point, self.form))[0][:k, :k], np.eye(k))
        variances = 2 * np.outer(values[-2:], values[-2:]) / self.problem.size
        cov = block_diag(values[-2] * inverse @ inverse.T, variances, np.zeros((len(free),) * 2))
        if free:
            slopes, hessian = _derivatives(
                lambda moved: self.evaluate(point | dict(zip(free, moved, strict=True)), self.form),
                np.array([point[name] for name in free]), self.steps(point, free),
            )  # fmt: skip
            slopes = np.vstack([slopes[1:], np.eye(len(free))])
            cov += slopes @ np.linalg.pinv(-hessian) @ slopes.T
        return cov, free


def _excess_variance(
    profile: _Profile, point: dict[str, float], free: list[str], coefficients: Array, seed: int
) -> Array:
    """The third- and fourth-moment terms of the score's variance, for (β, σ², nothing, ``free``).

    Each score is a linear and a quadratic form in u. Probes read their diagonals in terms of e and of c.
    """
    problem, components, k = profile.problem, profile.components, profile.k
    at, sigma2 = profile.structure(point, profile.form), profile.evaluate(point, profile.form)[-2]
    n, periods, rng = components.n, components.periods, np.random.default_rng(seed)
    count = 2 * int(np.clip(_PROBE_ENTRIES // (n * periods), 1, 100))
    filter_, disturbances = prais_winsten(at.phi, periods), problem.disturbances(coefficients)

    def unfiltered(values: Array, lam: float) -> Array:
        return values if problem.error is None else problem.error.solve(lam, values)

    def spread(values: Array) -> Array:
        return (
            values
            if problem.lag is None
            else Filter(problem.lag, point["rho"]).feedback(values.reshape(n, -1)).reshape(values.shape)
        )

    # The cumulants of e come from its within part, and those of c from what the unit means have besides.
    white = components.error_filter(at.lam)(disturbances) @ filter_
    ones, within = filter_.sum(axis=0), replace(problem, effects=Effects(unit=True))
    projector = np.eye(periods) - np.outer(ones, ones) / (ones @ ones) * bool(at.form or problem.effects.unit)
    raw = innovation_cumulants(white @ projector, replace(within, effects=Effects()))
    cumulants = [
        [
            value / each if abs(each := (projector**power).sum() / periods) > 1e-3 else 0.0
            for value, power in zip(raw, (3, 4), strict=True)
        ]
    ]
    draws = [signs(rng, (n, count * periods)).reshape(n, count, periods)]
    loadings = [unfiltered(draws[0] @ np.linalg.inv(filter_), at.lam)]
    if at.form:
        means = components.error_filter(at.unit_lam)(disturbances @ filter_ @ ones / (ones @ ones))
        mixed = innovation_cumulants((means - means.mean())[:, None], replace(within, effects=Effects()))
        cumulants.append(
            [mixed[each] - cumulants[0][each] * np.sum((ones / (ones @ ones)) ** (each + 3)) for each in (0, 1)]
        )
        draws.append(signs(rng, (n, count))[..., None])
        loadings.append(unfiltered(draws[1], at.unit_lam).repeat(periods, axis=2))

    def pulled_back(values: Array, source: int) -> Array:
        lam = (at.lam, at.unit_lam)[source]
        values = values if problem.error is None else problem.error.solve(lam, values, transpose=True)
        return values.sum(axis=2, keepdims=True) if source else values @ np.linalg.inv(filter_).T

    def forms(values: Array) -> list[Array]:
        found = [components.precision(at)(values) / (2 * sigma2), 0 * values]
        for name, step in zip(free, profile.steps(point, free), strict=True):
            if name == "rho":
                found.append(components.precision(at)(spread(values)))
            else:
                below, above = (
                    components.precision(profile.structure(point | {name: point[name] + each}, at.form))(values)
                    for each in (-step, step)
                )
                found.append((below - above) / (4 * step))
        return found

    mean = problem.columns[-1] - (problem.lag.solve(point["rho"], disturbances) if problem.lag else 0)
    linear = [
        *problem.projected[:k],
        *([problem.effects(problem.lag.weights @ mean)] if problem.lag and "rho" in free else []),
    ]
    rows, excess = [*range(k), k + 2][: len(linear)], np.zeros((k + 2 + len(free),) * 2)
    for source, ((third, fourth), draw, loading) in enumerate(zip(cumulants, draws, loadings, strict=True)):
        diagonals = np.array([pulled_back(each, source) * draw for each in forms(loading)])
        first, second = (half.mean(axis=2).reshape(len(half), -1) for half in np.split(diagonals, 2, axis=2))
        excess[k:, k:] += fourth / 2 * first @ second.T
        for row, column in zip(rows, linear, strict=True):
            excess[row, k:] += (
                third / 2 * (first + second) @ pulled_back(components.precision(at)(column[:, None]), source).ravel()
            )
    return (excess + excess.T) / sigma2**2


def fit_error_components(problem: Problem, form: str | None, settings: Settings) -> Estimate:
    """``problem.extra`` names ``phi`` and ``lam_unit`` where the model has them."""
    profile = _Profile(problem, form if problem.error is not None else form and "kkp", settings)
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
        cov = cov + cov @ _excess_variance(profile, point, free, coefficients, settings.seed) @ cov
    # A parameter that was held gets the row of NaN.
    shown = [*range(k), *(k + 2 + free.index(name) if name in free else -1 for name in problem.names[k:]), k]
    failure, padded = None, np.pad(cov, (0, 1), constant_values=np.nan)
    for name in profile.bounded(point)[:1]:
        engine = problem.engines.get(name.removesuffix("_unit"))
        failure = on_bound(name, point[name], engine) if engine else _BOUNDS[name]
    return Estimate(
        coefficients, float(sigma2), padded[np.ix_(shown, shown)], float(loglik), profile.spectra,
        {name: point[name] for name in profile.spectra},
        sum(float(rule.error(feedback(point[name]))) / units[name] for name, rule in profile.spectra.items()), failure,
        ratio_loading=cov[:k, -1] / np.sqrt(abs(cov[-1, -1])) if "ratio" in free else None,
        unit_effects=profile.components.unit_effects(at, problem.disturbances(coefficients)),
        unit_variance=(float(sigma2_unit), float(np.sqrt(abs(cov[k + 1, k + 1])))) if form else None,
    )  # fmt: skip


_BOUNDS = {
    "phi": "phi is on its bound: the errors look like a random walk, so the fit is not valid. Difference the data.",
    "ratio": "The variance of the unit effects is on its bound of zero, so these are the pooled estimates.",
}


def within_and_between(problem: Problem, at: Structure, rho: float, sigma2: float) -> list[tuple[Array, Array]]:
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
