"""Profile-likelihood intervals for ρ and λ, and whether the usual intervals stand in for them.

Only the regressors tell a spatial lag from a spatial error on the same weights. Where they are weak, the likelihood
is a bent ridge, often with a second peak where ρ and λ have changed places.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq

from ...linalg.sparse.types import Array
from ...linalg.traces.spectrum import log_filter
from ..core.moving_average import WhitenedSeries
from ..core.problem import Estimate, Problem, gaussian_loglik
from ..core.rank import INTERCEPT, triangular_factor
from ..tuning import MOST_REFINEMENTS, PROFILE_EDGE
from .finding import Finding, Verdict

STRONG_REGRESSOR = 30.0
"""With a z-value above this, the likelihood has one peak in ρ and λ, and a large fit is spared the search."""

WEAK_REGRESSOR = 4.0
"""With no z-value above this, the usual intervals of ρ and λ cover about 87% on one set of weights."""

PROFILE_REACH = 3.0
"""A profile interval that reaches this many times as far as the printed one shows a ridge, not mere skewness."""

WEAK_PROFILE_REACH = 1.5
"""Beside weak regressors, a profile interval that reaches this many times as far already shows a ridge."""

RIDGE_CORRELATION = 0.9
"""Beside weak regressors, this correlation between the estimates of ρ and λ shows a ridge too."""

MOVING_AVERAGE_PROFILE_EDGE = 0.98
"""Profile intervals stop here, short of where the likelihood rises again whatever the data."""

PROFILE_HEIGHT_ERROR = 1e-4
"""In the log-likelihood of a profile. It moves the end of an interval by under 1e-4 standard errors."""

FEWEST_FOR_MOVING_AVERAGE = 500
"""Beside ρ, λ's interval covered 0.875 to 0.91 in four of five simulated designs of 200 to 480 observations."""

_CRITICAL = 1.959964

_ZOOMS = 4
"""Grids on the other coefficient, each six times finer than the last, that find the height of a profile."""


class SpatialProfile:
    """The likelihood as a function of ρ and λ alone. A coefficient that the model lacks is held at zero."""

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        self._problem = problem
        self._spectra = dict(estimate.spectra)
        self._factor = triangular_factor(problem)
        self._series = WhitenedSeries(problem, self._factor) if problem.moving_average else None
        places = {name: problem.names.index(name) for name in problem.engines}
        self.centre = {name: float(estimate.coefficients[index]) for name, index in places.items()}
        self.errors = {name: float(np.sqrt(abs(estimate.cov[index, index]))) for name, index in places.items()}

    def _heights(self, rho: Array, lam: Array) -> Array:
        """A row for each ρ and a column for each λ."""
        problem = self._problem
        width = len(problem.columns)
        # For each λ, R of the filtered [X, Wy, y].
        factors = self._factor[None]
        if self._series is not None:
            filtered = np.array([self._series.anywhere(value, PROFILE_HEIGHT_ERROR / problem.size) for value in lam])
            factors = np.asarray(np.linalg.qr(filtered, mode="r"))
        elif problem.error is not None:
            filtered = self._factor[:, :width] - lam[:, None, None] * self._factor[:, width:]
            factors = np.asarray(np.linalg.qr(filtered, mode="r"))
        ssr = factors[None, :, -1, -1] ** 2
        if problem.lag is not None:
            ssr = ssr + (factors[:, -2, -1] - rho[:, None] * factors[:, -2, -2]) ** 2
        heights = gaussian_loglik(ssr, problem.size)
        if "rho" in self._spectra:
            heights = heights + problem.jacobians * self._spectra["rho"].trace(log_filter(rho))[:, None]
        if "lam" in self._spectra:
            heights = heights + problem.jacobians * self._spectra["lam"].trace(log_filter(lam))[None, :]
        return heights

    def _facing(self, name: str, own: Array, other: Array) -> Array:
        return self._heights(own, other) if name == "rho" else self._heights(other, own).T

    def _grid(self, name: str) -> Array:
        """The whole range, and finely around both estimates, since each may be the other's second peak."""
        if name not in self._spectra:
            return np.zeros(1)
        edge = MOVING_AVERAGE_PROFILE_EDGE if name == "lam" and self._series is not None else PROFILE_EDGE
        lower_pole, upper_pole = self._spectra[name].interval
        edge = max(edge, self.centre[name] / lower_pole, self.centre[name] / upper_pole)
        lower = edge * lower_pole
        upper = edge * upper_pole
        steps = np.linspace(-4, 4, 25)
        near = [self.centre[term] + self.errors[term] * steps for term in self.centre]
        return np.unique(np.clip(np.concatenate([np.linspace(lower, upper, 41), *near]), lower, upper))

    def _floor(self, critical: float) -> float:
        top = self._heights(*(np.array([self.centre.get(name, 0.0)]) for name in ("rho", "lam")))
        return float(top[0, 0]) - critical**2 / 2

    def _profile(self, name: str, value: float) -> float:
        others = self._grid("lam" if name == "rho" else "rho")
        for _ in range(_ZOOMS):
            heights = self._facing(name, np.array([value]), others)[0]
            best = int(heights.argmax())
            if len(others) > 1:
                others = np.linspace(others[max(best - 1, 0)], others[min(best + 1, len(others) - 1)], 13)
        return float(heights[best])

    def rough_intervals(self, critical: float) -> dict[str, tuple[float, float]]:
        """The outermost points of a grid that a likelihood-ratio test does not reject."""
        grids = {name: self._grid(name) for name in ("rho", "lam")}
        inside = self._heights(grids["rho"], grids["lam"]) >= self._floor(critical)
        kept = {"rho": grids["rho"][inside.any(axis=1)], "lam": grids["lam"][inside.any(axis=0)]}
        return {
            name: (float(kept[name].min(initial=value)), float(kept[name].max(initial=value)))
            for name, value in self.centre.items()
        }

    def _end(self, name: str, inner: float, side: int, floor: float) -> float:
        grid = self._grid(name)[::side]
        for outer in grid[side * grid > side * inner]:
            if self._profile(name, outer) < floor:
                if self._profile(name, inner) <= floor:
                    break
                precision = 1e-6 * abs(outer - inner)
                return float(brentq(lambda value: self._profile(name, value) - floor, inner, outer, xtol=precision))
            inner = float(outer)
        return inner

    def intervals(self, critical: float) -> dict[str, tuple[float, float]]:
        """Each spans every value whose ratio is under ``critical``². It ends at the admissible range if they do."""
        for _ in range(MOST_REFINEMENTS):
            floor = self._floor(critical)
            found = {
                name: (self._end(name, lower, -1, floor), self._end(name, upper, 1, floor))
                for name, (lower, upper) in self.rough_intervals(critical).items()
            }
            # Approximate determinants were made accurate at the estimate, and must be so at the ends too.
            before = dict(self._spectra)
            for name, ends in found.items():
                unit_error = 1 / (self._problem.jacobians * self.errors[name])
                for end in ends:
                    self._spectra[name] = self._spectra[name].improved_at(end, unit_error) or self._spectra[name]
            if all(self._spectra[name] is spectrum for name, spectrum in before.items()):
                break
        return found


def check_identification(problem: Problem, estimate: Estimate) -> Finding:
    """Whether the profile intervals of a model with both ρ and λ reach far beyond the printed ones."""
    slopes = [index for index, name in enumerate(problem.regressors) if name != INTERCEPT]
    z = estimate.coefficients[slopes] / np.sqrt(estimate.cov.diagonal()[slopes])
    strength = float(np.abs(z).max(initial=0))
    if strength > STRONG_REGRESSOR:
        return Finding("ok", strength, measure="a strong regressor tells rho from lam")
    profile = SpatialProfile(problem, estimate)
    reaches = {
        name: max(abs(end - profile.centre[name]) for end in ends) / (_CRITICAL * profile.errors[name])
        for name, ends in profile.rough_intervals(_CRITICAL).items()
    }
    term = max(reaches, key=lambda name: reaches[name])
    reach = reaches[term]
    covariance = float(estimate.cov[problem.names.index("rho"), problem.names.index("lam")])
    correlation = covariance / (profile.errors["rho"] * profile.errors["lam"])
    weak = strength < WEAK_REGRESSOR
    if reach > (WEAK_PROFILE_REACH if weak else PROFILE_REACH):
        verdict: Verdict = "fails"
        harm = f"{term} may be {reach:.1f} times as far from its estimate as its interval allows"
    else:
        verdict = "fails" if weak and abs(correlation) > RIDGE_CORRELATION else "ok"
        harm = f"their estimates have a correlation of {correlation:.2f} and their standard errors are no guide"
    measure = f"reach of the profile interval of {term} over that of the printed one"
    return Finding(verdict, strength, effect=reach, measure=measure, harm=harm)


def check_size_for_moving_average(problem: Problem) -> Finding:
    """Beside ρ, the likelihood of a moving average is lopsided in a small sample."""
    verdict: Verdict = "fails" if problem.size < FEWEST_FOR_MOVING_AVERAGE else "ok"
    return Finding(verdict, problem.size, measure="observations", harm="lam's 95% interval may cover only 90%")
