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
    moves, centre = np.diag(steps), function(point)[0]
    sides = np.array([[function(point + move), function(point - move)] for move in moves])
    bends = sides[:, :, 0].sum(axis=1) - 2 * centre
    hessian = np.diag(bends)
    for i, j in zip(*np.tril_indices(len(point), -1), strict=True):
        both = function(point + moves[i] + moves[j])[0] + function(point - moves[i] - moves[j])[0] - 2 * centre
        hessian[i, j] = hessian[j, i] = (both - bends[i] - bends[j]) / 2
    return (sides[:, 0] - sides[:, 1]).T / (2 * steps), hessian / np.outer(steps, steps)


class ErrorProfile:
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

    def structure(self, point: dict[str, float], form: str | None) -> ErrorParameters:
        values = {name: float(value) for name, value in point.items() if name != "rho"}
        return ErrorParameters(
            form, **values | ({"ratio": float(np.expm1(point["ratio"])) / self.periods} if form else {})
        )

    def _factor(self, at: ErrorParameters) -> tuple[Array, float]:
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
            return (-PROFILE_EDGE, PROFILE_EDGE) if name == "phi" else (0.0, 40.0)
        lower, upper = self.spectra["lam" if name == "lam_unit" else name].interval
        return lower * PROFILE_EDGE, upper * PROFILE_EDGE

    def climb(self, start: dict[str, float], form: str | None) -> tuple[float, dict[str, float]]:
        free = [name for name in self.names if name != "rho" and (name != "lam_unit" or form == "general")]
        search = PeakSearch(self.spectra["rho"], self.problem.jacobians) if "rho" in self.spectra else None
        scale = np.array([1.0 if name in ("phi", "ratio") else self.bounds(name)[1] for name in free])
        size, how = self.problem.size, {"jac": "3-point"}
        options = {"ftol": 1e-15, "gtol": 1e-5 / np.sqrt(size), "maxls": 8}
        if form in ("anselin", "general") and len(self.problem.outcome) > DEAR_PROFILE_UNITS:
            # Each value is a factorisation. Measured in standard errors, few steps and one-sided slopes will do.
            scale, size, how = self._spreads(start, free), 1, {}
            options |= {"eps": DEAR_PROFILE_STEP, "gtol": 4 * DEAR_PROFILE_STEP}

        def completed(values: Array) -> dict[str, float]:
            point = dict(zip(free, values * scale, strict=True))
            return point | (
                {"rho": best_lag(self.factor(self.structure(point, form))[0], self.problem.size, search)}
                if search
                else {}
            )

        found = minimize(
            lambda values: -self.evaluate(completed(values), form)[0] / size,
            np.array([start.get(name, 0.0) for name in free]) / scale, method="L-BFGS-B", **how,
            bounds=[np.array(self.bounds(name)) / each for name, each in zip(free, scale, strict=True)],
            options=options,
        )  # fmt: skip
        return -found.fun, completed(found.x)

    def _spreads(self, point: dict[str, float], names: list[str]) -> Array:
        """Rough standard errors, from the curvature under the form that needs no factorisation."""
        step = self.steps(point, ["lam"])[0]
        below, middle, above = (
            self.evaluate(point | {"lam": point["lam"] + each}, "kkp")[0] for each in (-step, 0, step)
        )
        n, bend = len(self.problem.outcome), (2 * middle - below - above) / step**2
        lam = max(bend, n / self.bounds("lam")[1] ** 2 / 10) ** -0.5
        spreads = {"lam": lam, "lam_unit": lam * self.periods**0.5, "ratio": (2 / n) ** 0.5}
        return np.array([spreads.get(name, self.problem.size**-0.5) for name in names])

    def first_peak(self) -> dict[str, float]:
        """From several starts under the form that needs no factorisation, then under the one asked for."""
        cheap, top = self.form and "kkp", self.bounds("lam")[1] if "lam" in self.names else 0.0
        starts = [
            {"lam": lam, "ratio": ratio} for lam in {0.0, 0.7 * top} for ratio in ((0.3, 3.0) if cheap else (0.0,))
        ]
        best = max((self.climb(each, cheap) for each in starts), key=lambda found: found[0])[1]
        if self.form in (None, "kkp"):
            return best
        if len(self.problem.outcome) > DEAR_PROFILE_UNITS:
            # Sharpened now, so that the dear search is not made twice.
            unit_error = 1 / (3 * self.problem.jacobians * self._spreads(best, ["lam"])[0])
            self.spectra = {
                name: rule.improved_at(best[name], unit_error) or rule for name, rule in self.spectra.items()
            }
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
                PROFILE_STEP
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
