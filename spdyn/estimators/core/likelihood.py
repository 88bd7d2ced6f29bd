"""The one concentrated likelihood behind SAR, SEM, SARAR and the panel models.

    l(ρ, λ) = −(N/2) ln SSR(ρ, λ) + K Σ ln(1 − ρω) + K Σ ln(1 − λω)

with the sums over the retained eigenvalues (Lee and Yu 2010, eq. 14.10). After one QR of the data, an
evaluation costs O(k³) whatever n is. Errors that are a moving average have −K Σ ln(1 + λω) as the last term.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgeqrf, dtrtrs
from scipy.optimize import brentq
from scipy.special import expit

from ...linalg.sparse.types import Array
from ...linalg.traces.composite import InvertedSpectrum
from ...linalg.traces.methods import spectrum
from ...linalg.traces.spectrum import Spectrum, feedback, log_filter
from ..tuning import MOST_REFINEMENTS
from .moving_average import WhitenedSeries
from .problem import Problem, Settings, gaussian_loglik, on_bound
from .rank import INTERCEPT, triangular_factor

ONE_PEAK_STRENGTH = 8.0
"""The regressors' joint z-value above which one search is enough. In simulations, others won only near 1."""

MOVING_AVERAGE_EDGE = 0.999
"""The share of its range in which λ is sought. Closer to a pole, the whitened data lose their digits."""

# Shares of the admissible interval: even in the middle, and within 1e-7 of either end.
_GRID = expit(np.sinh(np.linspace(-3.47, 3.47, 49)))


@dataclass(frozen=True)
class Maximum:
    coefficients: Array
    ssr: float
    loglik: float
    spatial: dict[str, float]
    spectra: dict[str, Spectrum]
    error: float
    failure: str | None


class PeakSearch:
    """Finds the highest maximum of ``fit(c)`` + K ln|I − cW| over the admissible c."""

    def __init__(self, rule: Spectrum, jacobians: int, floor: float = -np.inf) -> None:
        self._nodes, self._weights = rule.nodes, jacobians * rule.weights
        lower, upper = max(rule.interval[0], floor), rule.interval[1]
        self.grid = lower + (upper - lower) * _GRID
        if isinstance(rule, InvertedSpectrum):
            self.grid = np.clip(self.grid, MOVING_AVERAGE_EDGE * lower, MOVING_AVERAGE_EDGE * upper)
        self._grid_slopes = self.jacobian_slope(self.grid)

    def jacobian(self, value: float) -> float:
        return float((log_filter(value)(self._nodes) @ self._weights).real)

    def jacobian_slope(self, value: float | Array) -> Array:
        return -(feedback(value)(self._nodes) @ self._weights).real

    def maximise(self, fit: Callable[[float], float], slope: Callable[..., Array]) -> float:
        """Roots of the score are found to rounding error, which comparing heights alone cannot do."""

        grid = self.grid
        rising = slope(grid) + self._grid_slopes > 0
        peaks = [*grid[:1][~rising[:1]], *grid[-1:][rising[-1:]]]
        for left in np.flatnonzero(rising[:-1] & ~rising[1:]):
            try:
                # brentq keeps its function in a reference cycle, so a closure would keep all of W alive.
                peaks.append(brentq(_score, *grid[left : left + 2], (slope, self), 1e-15 * (grid[-1] - grid[0])))
            except ValueError:  # The score is zero, to rounding, at one end of the bracket.
                peaks.append(min(grid[left : left + 2], key=lambda value: abs(_score(value, slope, self))))
        return float(peaks[0] if len(peaks) == 1 else max(peaks, key=lambda value: fit(value) + self.jacobian(value)))


def _score(value: float, slope: Callable[..., Array], search: PeakSearch) -> float:
    return float(slope(value) + search.jacobian_slope(value))


def _lag_ssr(factor: Array, rho: float | Array) -> Array:
    return (factor[-2, -1] - rho * factor[-2, -2]) ** 2 + factor[-1, -1] ** 2


def lag_slope(factor: Array, size: int, rho: float | Array) -> Array:
    return size * factor[-2, -2] * (factor[-2, -1] - rho * factor[-2, -2]) / _lag_ssr(factor, rho)


def best_lag(factor: Array, size: int, search: PeakSearch) -> float:
    """ρ̂, given R of the whitened [Z, Wy, y]."""
    return search.maximise(
        lambda rho: float(gaussian_loglik(_lag_ssr(factor, rho), size)), lambda rho: lag_slope(factor, size, rho)
    )


class ConcentratedLikelihood:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.factor = factor = triangular_factor(problem)
        width = len(problem.columns)
        self._plain, self._lagged = factor[:, :width], factor[:, width:]
        self._k, self._upper = len(problem.regressors), np.tri(width).T
        self._series = WhitenedSeries(problem, factor[:width, :width]) if problem.moving_average else None

    def filtered(self, lam: float) -> tuple[Array, Array]:
        """Small matrices with the inner products of the whitened [Z, Wy, y], and of minus their slope in λ."""
        return (self._plain - lam * self._lagged, self._lagged) if self._series is None else self._series.near(lam)

    def _factor(self, lam: float) -> Array:
        """R of the whitened [Z, Wy, y]."""
        if self._problem.error is None:
            return self._plain
        return dgeqrf(self.filtered(lam)[0])[0][: len(self._upper)] * self._upper

    def _ssr(self, factor: Array, rho: float | Array) -> Array:
        return factor[-1, -1] ** 2 if self._problem.lag is None else _lag_ssr(factor, rho)

    def _delta(self, factor: Array, rho: float) -> Array:
        k = self._k
        # LAPACK directly: a search calls this hundreds of times, and SciPy's checks would take the longest.
        return dtrtrs(factor[:k, :k], factor[:k, -1] - rho * factor[:k, k])[0] if k else np.empty(0)

    def _lam_slope(self, factor: Array, rho: float, lam: float) -> float:
        combination = np.concatenate([-self._delta(factor, rho), [-rho] * (self._problem.lag is not None), [1]])
        whitened, falling = self.filtered(lam)
        return self._problem.size * (whitened @ combination) @ (falling @ combination) / self._ssr(factor, rho)

    def _fit(self, factor: Array, rho: float) -> float:
        return float(gaussian_loglik(self._ssr(factor, rho), self._problem.size))

    def fit_of_rho(self, rho: Array) -> Array:
        """The likelihood of a lag model without its Jacobian."""
        return gaussian_loglik(self._ssr(self._plain, rho), self._problem.size)

    def fit_of_lam(self, lams: Array) -> Array:
        """The likelihood of an error model without its Jacobian."""
        return np.array([self._fit(self._factor(each), 0.0) for each in lams])

    def height(self, name: str, search: PeakSearch) -> float:
        """The maximum over the one spatial coefficient, by a search that several outcomes share."""
        found = self._argmax({name: search})
        return self._fit(self._factor(found.get("lam", 0.0)), found.get("rho", 0.0)) + search.jacobian(found[name])

    def _argmax(self, searches: dict[str, PeakSearch]) -> dict[str, float]:
        def best_rho(factor: Array) -> float:
            return best_lag(factor, self._problem.size, searches["rho"]) if "rho" in searches else 0.0

        def profile(lam: float) -> float:
            rho = best_rho(factor := self._factor(lam))
            return self._fit(factor, rho) + (searches["rho"].jacobian(rho) if "rho" in searches else 0)

        def profile_slope(lam: float) -> float:
            return self._lam_slope(factor := self._factor(lam), best_rho(factor), lam)

        def weak_regressors(lam: float) -> bool:
            """Then ρ and λ can nearly cancel, and there may be a peak on either side of that ridge."""
            rho = best_rho(factor := self._factor(lam))
            explained = (factor[:, -1] - rho * factor[:, -2])[INTERCEPT in self._problem.regressors : self._k]
            strength = explained @ explained * self._problem.size / self._ssr(factor, rho)
            return "rho" in searches and bool(strength < ONE_PEAK_STRENGTH**2)

        if (search := searches.get("lam")) is None:
            lam = 0.0
        elif self._series is None:
            lam = search.maximise(profile, np.vectorize(profile_slope, [float]))
        else:
            lam = self._series.peak(
                lambda lam: profile(lam) + search.jacobian(lam),
                lambda lam: float(profile_slope(lam) + search.jacobian_slope(lam)),
                (search.grid[0], search.grid[-1]),
                weak_regressors,
            )
        found = {"rho": best_rho(self._factor(lam)), "lam": lam}
        return {name: found[name] for name in searches}

    def _unit_errors(self, searches: dict[str, PeakSearch], spatial: dict[str, float]) -> dict[str, float]:
        """The error in each tr G that would move the estimates by one standard error."""

        def score(point: dict[str, float]) -> Array:
            rho, lam = point.get("rho", 0.0), point.get("lam", 0.0)
            factor = self._factor(lam)
            fits = (
                lag_slope(factor, self._problem.size, rho) if name == "rho" else self._lam_slope(factor, rho, lam)
                for name in point
            )
            return np.array(
                [fit + searches[name].jacobian_slope(point[name]) for name, fit in zip(point, fits, strict=True)]
            )

        if not spatial:
            return {}
        curvature = []
        for name, value in spatial.items():
            grid = searches[name].grid
            step = 1e-4 * max(min(value - grid[0], grid[-1] - value), 1e-7 * (grid[-1] - grid[0]))
            curvature.append(
                (score(spatial | {name: value - step}) - score(spatial | {name: value + step})) / (2 * step)
            )
        variances = np.abs(np.linalg.pinv(curvature).diagonal())
        return dict(zip(spatial, 1 / (self._problem.jacobians * np.sqrt(variances)), strict=True))

    def maximise(self, settings: Settings, share: float = 1.0, refine: bool = True, glance: bool = False) -> Maximum:
        """Optimise, let each spectrum sharpen itself where the optimum fell, and repeat until none needs to.

        ``share`` is the part of the accuracy contract that this step may use. A ``glance`` starts from few probes.
        """
        problem = self._problem
        spectra = {
            name: spectrum(engine, settings.logdet, settings.seed, problem.dropped, glance)
            for name, engine in problem.engines.items()
        }
        if problem.moving_average:
            spectra["lam"] = InvertedSpectrum(spectra["lam"])
        for refinements in range(MOST_REFINEMENTS + 1):
            searches = {name: PeakSearch(rule, problem.jacobians, settings.floor) for name, rule in spectra.items()}
            spatial = self._argmax(searches)
            units = self._unit_errors(searches, spatial)
            if refinements == MOST_REFINEMENTS or not refine:
                break
            sharper = {
                name: rule
                for name, value in spatial.items()
                if (rule := spectra[name].improved_at(value, units[name] * share / len(spatial))) is not None
            }
            if not sharper:
                break
            spectra |= sharper
        rho, factor = spatial.get("rho", 0.0), self._factor(spatial.get("lam", 0.0))
        bounded = [name for name, value in spatial.items() if value in searches[name].grid[[0, -1]]]
        failure = None
        for name in bounded[:1]:
            failure = on_bound(name, spatial[name], spectra[name].engine, isinstance(spectra[name], InvertedSpectrum))
        return Maximum(
            coefficients=np.concatenate([self._delta(factor, rho), list(spatial.values())]),
            ssr=float(self._ssr(factor, rho)),
            loglik=self._fit(factor, rho)
            + problem.whitening_jacobian
            + sum(searches[name].jacobian(value) for name, value in spatial.items()),
            spatial=spatial,
            spectra=spectra,
            error=sum(float(spectra[name].error(feedback(value))) / units[name] for name, value in spatial.items()),
            failure=failure,
        )


def exact_loglik(loglik: float, spectra: dict[str, Spectrum], spatial: dict[str, float], jacobians: int) -> float:
    """``loglik`` with factorised determinants, since probes cannot give its absolute level."""
    shifts = (
        spectra[name].exact_logdet(value) - spectra[name].trace(log_filter(value)) for name, value in spatial.items()
    )
    return loglik + jacobians * float(sum(shifts))
