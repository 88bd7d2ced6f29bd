"""The likelihood of a static panel as a function of the parameters of its error, with its peak and curvature."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import minimize

from ...linalg.sparse.types import Array
from ...linalg.traces.methods import spectrum
from ...linalg.traces.spectrum import log_filter
from ..core.likelihood import PeakSearch, best_lag
from ..core.problem import Problem, Settings, gaussian_loglik
from ..core.rank import triangular_factor
from ..tuning import PROFILE_EDGE
from .components import Components, ErrorParameters

DEAR_PROFILE_UNITS = 20_000
"""With more units, a search whose every value needs a factorisation settles for 0.005 standard errors."""

DEAR_PROFILE_STEP = 2.5e-4
"""The step of its one-sided slopes, in standard errors. Half of it is their bias."""

PROFILE_STEP = 5e-4
"""The share of the room to its bound by which a parameter moves for the numerical curvature."""


def _derivatives(function: Callable[[Array], Array], point: Array, steps: Array) -> tuple[Array, Array]:
    """The Jacobian of ``function``, and the Hessian of its first entry, by central differences."""
    moves = np.diag(steps)
    centre = function(point)[0]
    sides = np.array([[function(point + move), function(point - move)] for move in moves])
    bends = sides[:, :, 0].sum(axis=1) - 2 * centre
    hessian = np.diag(bends)
    for i, j in zip(*np.tril_indices(len(point), -1), strict=True):
        both = function(point + moves[i] + moves[j])[0] + function(point - moves[i] - moves[j])[0] - 2 * centre
        hessian[i, j] = hessian[j, i] = (both - bends[i] - bends[j]) / 2
    jacobian = (sides[:, 0] - sides[:, 1]).T / (2 * steps)
    return jacobian, hessian / np.outer(steps, steps)


class ErrorProfile:
    """A point holds ``names``; the variance ratio is searched as ln(1 + Tσ_c²/σ²)."""

    def __init__(self, problem: Problem, form: str | None, settings: Settings) -> None:
        triangular_factor(problem)
        self.problem = problem
        self.form = form
        self.components = Components(problem)
        self.k = len(problem.regressors)
        self.periods = problem.outcome.shape[1]
        self.names = problem.names[self.k :]
        if form:
            self.names.append("ratio")
        self.spectra = {
            name: spectrum(engine, settings.logdet, settings.seed, problem.dropped)
            for name, engine in problem.engines.items()
        }
        self.factor = functools.lru_cache(64)(self._factor)

    def structure(self, point: dict[str, float], form: str | None) -> ErrorParameters:
        values = {name: float(value) for name, value in point.items() if name != "rho"}
        if form:
            values["ratio"] = float(np.expm1(point["ratio"])) / self.periods
        return ErrorParameters(form, **values)

    def _factor(self, at: ErrorParameters) -> tuple[Array, float]:
        """R of the whitened [X, Wy, y], and the Jacobian besides those of S and B."""
        within, between, jacobian = self.components.factors(at)
        return np.linalg.qr(np.vstack([within, between]))[1], jacobian

    def evaluate(self, point: dict[str, float], form: str | None) -> Array:
        """The log-likelihood, then β, σ² and σ_c²."""
        k = self.k
        size = self.problem.size
        at = self.structure(point, form)
        factor, jacobian = self.factor(at)
        target = factor[:, -1] - point.get("rho", 0.0) * factor[:, k]
        beta = solve_triangular(factor[:k, :k], target[:k])
        sigma2 = target[k:] @ target[k:] / size
        logdets = sum(float(rule.trace(log_filter(point[name]))) for name, rule in self.spectra.items())
        jacobian += self.problem.jacobians * logdets
        loglik = gaussian_loglik(sigma2 * size, size) + jacobian
        return np.array([loglik, *beta, sigma2, sigma2 * at.ratio])

    def bounds(self, name: str) -> tuple[float, float]:
        if name == "phi":
            return -PROFILE_EDGE, PROFILE_EDGE
        if name == "ratio":
            return 0.0, 40.0
        lower, upper = self.spectra["lam" if name == "lam_unit" else name].interval
        return lower * PROFILE_EDGE, upper * PROFILE_EDGE

    def climb(self, start: dict[str, float], form: str | None) -> tuple[float, dict[str, float]]:
        """The peak uphill from ``start``: its height, on a scale that depends on the ``form``, and its point."""
        free = [name for name in self.names if name != "rho" and (name != "lam_unit" or form == "general")]
        search = PeakSearch(self.spectra["rho"], self.problem.jacobians) if "rho" in self.spectra else None
        options = {"ftol": 1e-15, "maxls": 8}
        if form in ("anselin", "general") and len(self.problem.outcome) > DEAR_PROFILE_UNITS:
            # Each value is a factorisation. Measured in standard errors, few steps and one-sided slopes will do.
            scales = self._spreads(start, free)
            divisor = 1
            differences = None
            options |= {"eps": DEAR_PROFILE_STEP, "gtol": 4 * DEAR_PROFILE_STEP}
        else:
            scales = np.array([1.0 if name in ("phi", "ratio") else self.bounds(name)[1] for name in free])
            divisor = self.problem.size
            differences = "3-point"
            options |= {"gtol": 1e-5 / np.sqrt(divisor)}

        def completed(values: Array) -> dict[str, float]:
            """The point with these scaled values, and with ρ at its best."""
            point = dict(zip(free, values * scales, strict=True))
            if search is not None:
                factor, _ = self.factor(self.structure(point, form))
                point["rho"] = best_lag(factor, self.problem.size, search)
            return point

        def objective(values: Array) -> float:
            return -self.evaluate(completed(values), form)[0] / divisor

        first = np.array([start.get(name, 0.0) for name in free]) / scales
        bounds = [np.array(self.bounds(name)) / scale for name, scale in zip(free, scales, strict=True)]
        found = minimize(objective, first, method="L-BFGS-B", jac=differences, bounds=bounds, options=options)
        return -found.fun, completed(found.x)

    def _spreads(self, point: dict[str, float], names: list[str]) -> Array:
        """Rough standard errors, from the curvature under the form that needs no factorisation."""
        n = len(self.problem.outcome)
        step = self.steps(point, ["lam"])[0]
        below, middle, above = (
            self.evaluate(point | {"lam": point["lam"] + move}, "kkp")[0] for move in (-step, 0, step)
        )
        curvature = (2 * middle - below - above) / step**2
        least_curvature = n / self.bounds("lam")[1] ** 2 / 10
        of_lam = max(curvature, least_curvature) ** -0.5
        spreads = {"lam": of_lam, "lam_unit": of_lam * self.periods**0.5, "ratio": (2 / n) ** 0.5}
        return np.array([spreads.get(name, self.problem.size**-0.5) for name in names])

    def _highest(self, starts: list[dict[str, float]], form: str | None) -> dict[str, float]:
        peaks = [self.climb(start, form) for start in starts]
        _, point = max(peaks, key=lambda peak: peak[0])
        return point

    def first_peak(self) -> dict[str, float]:
        """From several starts under the form that needs no factorisation, then under the one asked for."""
        cheap_form = "kkp" if self.form else None
        lams = {0.0, 0.7 * self.bounds("lam")[1]} if "lam" in self.names else {0.0}
        ratios = (0.3, 3.0) if self.form else (0.0,)
        best = self._highest([{"lam": lam, "ratio": ratio} for lam in lams for ratio in ratios], cheap_form)
        if self.form == cheap_form:
            return best
        if len(self.problem.outcome) > DEAR_PROFILE_UNITS:
            # Sharpened now, so that the dear search is not made twice.
            unit_error = 1 / (3 * self.problem.jacobians * self._spreads(best, ["lam"])[0])
            self.spectra = {
                name: rule.improved_at(best[name], unit_error) or rule for name, rule in self.spectra.items()
            }
        starts = [best, best | {"lam_unit": best["lam"]}] if self.form == "general" else [best]
        return self._highest(starts, self.form)

    def bounded(self, point: dict[str, float]) -> list[str]:
        """The parameters that are on a bound, or beyond it."""
        names = []
        for name in self.names:
            lower, upper = self.bounds(name)
            room = min(point[name] - lower, upper - point[name])
            if not room >= 1e-7:
                names.append(name)
        return names

    def steps(self, point: dict[str, float], names: list[str]) -> Array:
        """Those of central differences in these parameters."""
        steps = []
        for name in names:
            lower, upper = self.bounds(name)
            below = point[name] - lower
            if name == "ratio":
                # The likelihood goes on a little below a variance of zero.
                below += 1 / self.periods
            steps.append(PROFILE_STEP * min(upper - point[name], below, 1))
        return np.array(steps)

    def covariance(self, point: dict[str, float]) -> tuple[Array, list[str]]:
        """Of (β, σ², σ_c², the names returned); a parameter on its bound is held there."""
        k = self.k
        held = self.bounded(point)
        if "ratio" in held:
            held.append("lam_unit")
        free = [name for name in self.names if name not in held]

        # The covariance if the point were known.
        variances = self.evaluate(point, self.form)[-2:]
        factor, _ = self.factor(self.structure(point, self.form))
        inverse = solve_triangular(factor[:k, :k], np.eye(k))
        of_beta = variances[0] * inverse @ inverse.T
        of_variances = 2 * np.outer(variances, variances) / self.problem.size
        cov = block_diag(of_beta, of_variances, np.zeros((len(free), len(free))))
        if not free:
            return cov, free

        def evaluated(values: Array) -> Array:
            return self.evaluate(point | dict(zip(free, values, strict=True)), self.form)

        centre = np.array([point[name] for name in free])
        jacobian, hessian = _derivatives(evaluated, centre, self.steps(point, free))
        slopes = np.vstack([jacobian[1:], np.eye(len(free))])
        return cov + slopes @ np.linalg.pinv(-hessian) @ slopes.T, free
