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

_GRID = expit(np.sinh(np.linspace(-3.47, 3.47, 49)))
"""Shares of the admissible interval: even in the middle, and within 1e-7 of either end."""


@dataclass(frozen=True)
class Maximum:
    """``spatial`` has ρ and λ by name. The other fields are as in an ``Estimate``."""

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
        self._nodes = rule.nodes
        self._weights = jacobians * rule.weights
        lower, upper = rule.interval
        lower = max(lower, floor)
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
        peaks = []
        if not rising[0]:
            peaks.append(grid[0])
        if rising[-1]:
            peaks.append(grid[-1])
        for left in np.flatnonzero(rising[:-1] & ~rising[1:]):
            peaks.append(self._root(slope, grid[left], grid[left + 1]))
        if len(peaks) == 1:
            return float(peaks[0])
        return float(max(peaks, key=lambda value: fit(value) + self.jacobian(value)))

    def _root(self, slope: Callable[..., Array], lower: float, upper: float) -> float:
        tolerance = 1e-15 * (self.grid[-1] - self.grid[0])
        try:
            # brentq keeps its function in a reference cycle, so a closure would keep all of W alive.
            return brentq(_score, lower, upper, args=(slope, self), xtol=tolerance)
        except ValueError:  # The score is zero, to rounding, at one end of the bracket.
            return min(lower, upper, key=lambda value: abs(_score(value, slope, self)))


def _score(value: float, slope: Callable[..., Array], search: PeakSearch) -> float:
    return float(slope(value) + search.jacobian_slope(value))


def _lag_ssr(factor: Array, rho: float | Array) -> Array:
    """SSR(ρ), from R of the whitened [Z, Wy, y]."""
    along_lag = factor[-2, -1] - rho * factor[-2, -2]
    return along_lag**2 + factor[-1, -1] ** 2


def lag_slope(factor: Array, size: int, rho: float | Array) -> Array:
    """The slope of −(N/2) ln SSR in ρ, which is N(Wy)'e/e'e."""
    along_lag = factor[-2, -1] - rho * factor[-2, -2]
    return size * factor[-2, -2] * along_lag / _lag_ssr(factor, rho)


def best_lag(factor: Array, size: int, search: PeakSearch) -> float:
    """ρ̂, given R of the whitened [Z, Wy, y]."""

    def fit(rho: float) -> float:
        return float(gaussian_loglik(_lag_ssr(factor, rho), size))

    return search.maximise(fit, lambda rho: lag_slope(factor, size, rho))


Searches = dict[str, PeakSearch]
"""One for each spatial coefficient of the model, by its name."""


class ConcentratedLikelihood:
    """l(ρ, λ), with δ and σ² at their best. Its *fit* is the part without the Jacobians, −(N/2) ln SSR."""

    def __init__(self, problem: Problem) -> None:
        width = len(problem.columns)
        self._problem = problem
        self._k = len(problem.regressors)
        self.factor = triangular_factor(problem)
        self._plain = self.factor[:, :width]
        self._lagged = self.factor[:, width:]
        self._upper = np.tri(width).T
        self._series = WhitenedSeries(problem, self.factor[:width, :width]) if problem.moving_average else None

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
            unit_errors = self._unit_errors(searches, spatial)
            if refinements == MOST_REFINEMENTS or not refine:
                break
            sharper = _sharpened(spectra, spatial, unit_errors, share)
            if not sharper:
                break
            spectra |= sharper

        rho = spatial.get("rho", 0.0)
        factor = self._factor(spatial.get("lam", 0.0))
        jacobian = sum(searches[name].jacobian(value) for name, value in spatial.items())
        error = sum(float(spectra[name].error(feedback(value))) / unit_errors[name] for name, value in spatial.items())
        return Maximum(
            coefficients=np.concatenate([self._delta(factor, rho), list(spatial.values())]),
            ssr=float(self._ssr(factor, rho)),
            loglik=self._fit(factor, rho) + problem.whitening_jacobian + jacobian,
            spatial=spatial,
            spectra=spectra,
            error=error,
            failure=_failure(spatial, searches, spectra),
        )

    def height(self, name: str, search: PeakSearch) -> float:
        """The maximum over the one spatial coefficient, by a search that several outcomes share."""
        found = self._argmax({name: search})
        factor = self._factor(found.get("lam", 0.0))
        return self._fit(factor, found.get("rho", 0.0)) + search.jacobian(found[name])

    def fit_of_rho(self, rho: Array) -> Array:
        """The likelihood of a lag model without its Jacobian."""
        return gaussian_loglik(self._ssr(self._plain, rho), self._problem.size)

    def fit_of_lam(self, lams: Array) -> Array:
        """The likelihood of an error model without its Jacobian."""
        return np.array([self._fit(self._factor(lam), 0.0) for lam in lams])

    def filtered(self, lam: float) -> tuple[Array, Array]:
        """Small matrices with the inner products of the whitened [Z, Wy, y], and of minus their slope in λ."""
        if self._series is not None:
            return self._series.near(lam)
        return self._plain - lam * self._lagged, self._lagged

    def _factor(self, lam: float) -> Array:
        """R of the whitened [Z, Wy, y]."""
        if self._problem.error is None:
            return self._plain
        whitened, _ = self.filtered(lam)
        packed = dgeqrf(whitened)[0]
        return packed[: len(self._upper)] * self._upper

    def _ssr(self, factor: Array, rho: float | Array) -> Array:
        return factor[-1, -1] ** 2 if self._problem.lag is None else _lag_ssr(factor, rho)

    def _fit(self, factor: Array, rho: float) -> float:
        return float(gaussian_loglik(self._ssr(factor, rho), self._problem.size))

    def _delta(self, factor: Array, rho: float) -> Array:
        """The regression of y − ρWy on Z."""
        k = self._k
        if not k:
            return np.empty(0)
        target = factor[:k, -1] - rho * factor[:k, k]
        # LAPACK directly: a search calls this hundreds of times, and SciPy's checks would take the longest.
        return dtrtrs(factor[:k, :k], target)[0]

    def _lam_slope(self, factor: Array, rho: float, lam: float) -> float:
        """The slope of the fit in λ, which is −N e'(∂e/∂λ)/e'e."""
        of_outcome = [1] if self._problem.lag is None else [-rho, 1]
        weights = np.concatenate([-self._delta(factor, rho), of_outcome])
        whitened, falling = self.filtered(lam)
        errors = whitened @ weights
        return self._problem.size * errors @ (falling @ weights) / self._ssr(factor, rho)

    def _best_rho(self, lam: float, searches: Searches) -> tuple[Array, float]:
        """The factor at λ, and the ρ that is best there."""
        factor = self._factor(lam)
        if "rho" not in searches:
            return factor, 0.0
        return factor, best_lag(factor, self._problem.size, searches["rho"])

    def _best_lam(self, searches: Searches) -> float:
        """The peak of the profile in which ρ is at its best for each λ."""
        search = searches["lam"]

        def profile(lam: float) -> float:
            factor, rho = self._best_rho(lam, searches)
            jacobian = searches["rho"].jacobian(rho) if "rho" in searches else 0
            return self._fit(factor, rho) + jacobian

        def profile_slope(lam: float) -> float:
            factor, rho = self._best_rho(lam, searches)
            return self._lam_slope(factor, rho, lam)

        if self._series is None:
            return search.maximise(profile, np.vectorize(profile_slope, [float]))
        return self._series.peak(
            height=lambda lam: profile(lam) + search.jacobian(lam),
            score=lambda lam: float(profile_slope(lam) + search.jacobian_slope(lam)),
            ends=(search.grid[0], search.grid[-1]),
            may_have_others=lambda lam: self._regressors_are_weak(lam, searches),
        )

    def _regressors_are_weak(self, lam: float, searches: Searches) -> bool:
        """Then ρ and λ can nearly cancel, and there may be a peak on either side of that ridge."""
        if "rho" not in searches:
            return False
        factor, rho = self._best_rho(lam, searches)
        first_slope = int(INTERCEPT in self._problem.regressors)
        explained = (factor[:, -1] - rho * factor[:, -2])[first_slope : self._k]
        chi_square = explained @ explained * self._problem.size / self._ssr(factor, rho)
        return bool(chi_square < ONE_PEAK_STRENGTH**2)

    def _argmax(self, searches: Searches) -> dict[str, float]:
        lam = self._best_lam(searches) if "lam" in searches else 0.0
        _, rho = self._best_rho(lam, searches)
        found = {"rho": rho, "lam": lam}
        return {name: found[name] for name in searches}

    def _scores(self, searches: Searches, point: dict[str, float]) -> Array:
        """The slope of l in each coefficient of ``point``."""
        rho = point.get("rho", 0.0)
        lam = point.get("lam", 0.0)
        factor = self._factor(lam)
        scores = []
        for name, value in point.items():
            of_fit = lag_slope(factor, self._problem.size, rho) if name == "rho" else self._lam_slope(factor, rho, lam)
            scores.append(of_fit + searches[name].jacobian_slope(value))
        return np.array(scores)

    def _unit_errors(self, searches: Searches, spatial: dict[str, float]) -> dict[str, float]:
        """The error in each tr G that would move the estimates by one standard error."""
        if not spatial:
            return {}
        curvature = []
        for name, value in spatial.items():
            lower, upper = searches[name].grid[[0, -1]]
            room = min(value - lower, upper - value)
            step = 1e-4 * max(room, 1e-7 * (upper - lower))
            below = self._scores(searches, spatial | {name: value - step})
            above = self._scores(searches, spatial | {name: value + step})
            curvature.append((below - above) / (2 * step))
        std_errors = np.sqrt(np.abs(np.linalg.pinv(curvature).diagonal()))
        return dict(zip(spatial, 1 / (self._problem.jacobians * std_errors), strict=True))


def _sharpened(
    spectra: dict[str, Spectrum], spatial: dict[str, float], unit_errors: dict[str, float], share: float
) -> dict[str, Spectrum]:
    """Better spectra for the coefficients at which the present ones err by more than their part of ``share``."""
    sharper = {}
    for name, value in spatial.items():
        rule = spectra[name].improved_at(value, unit_errors[name] * share / len(spatial))
        if rule is not None:
            sharper[name] = rule
    return sharper


def _failure(spatial: dict[str, float], searches: Searches, spectra: dict[str, Spectrum]) -> str | None:
    """That of the first coefficient to lie at an end of its search."""
    for name, value in spatial.items():
        if value in searches[name].grid[[0, -1]]:
            return on_bound(name, value, spectra[name].engine, isinstance(spectra[name], InvertedSpectrum))
    return None


def exact_loglik(loglik: float, spectra: dict[str, Spectrum], spatial: dict[str, float], jacobians: int) -> float:
    """``loglik`` with factorised determinants, since probes cannot give its absolute level."""
    shifts = (
        spectra[name].exact_logdet(value) - spectra[name].trace(log_filter(value)) for name, value in spatial.items()
    )
    return loglik + jacobians * float(sum(shifts))
