"""A spatial lag or a spatial error with the decay γ of its weights estimated (after Benjanuvatra 2012, chapter 3)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from ..._messages import Message, Setting
from ..._progress import announce
from ...linalg.derived_engines import similar_engine, similar_matrix
from ...linalg.engine import Engine
from ...linalg.families import Family
from ...linalg.solvers.factor import DefiniteFactoriser
from ...linalg.sparse.types import Array
from ...linalg.traces.methods import spectrum
from ...linalg.traces.spectrum import Spectrum, log_filter
from ..core.likelihood import ConcentratedLikelihood, Maximum, exact_loglik
from ..core.problem import Estimate, Extra, Problem, Settings
from ..core.qml import WeightsParameter, covariance, fit_qml
from ..tuning import LOWEST_RHO

WEAKEST_DECAY = 0.02
"""The grid starts where the farthest neighbour has 98% of the nearest one's weight."""

STRONGEST_DECAY = 20.0
"""The grid ends where the second nearest has exp(−20) of it."""

PEAK_MARGIN = 3.0
"""A peak within this much log-likelihood of the best may win once it is polished."""

SHARP_PEAKS = 3_000
"""Above this n the profile has one clear peak, and a coarser grid finds it."""

STEEP_PROFILE = 0.5
"""A fall of this times √N from the best point of the grid to the third is many times the error of two probes."""

CLOSE_DECAYS = 0.03
"""Two heights this near in ln γ fix the slope of a steep profile, and so its peak to well within the polishing step."""

MOST_DECAY_TRIALS = 12
"""A spline finds the peak of a steep profile in three or four trials; polishing goes on from wherever it stopped."""

_POLISHING_STEP = 0.01
"""Half the width, in ln γ, of the parabolas through exact values that polish the peak."""

_MOST_PARABOLAS = 8
"""Each costs up to three factorisations, so this bounds the time of polishing."""

ROUGH_PROFILE_UNITS = 8_000
"""Above this n, each point of the profile gets one factorisation, at a ρ found by probes alone."""

ROUGH_PROFILE_OBSERVATIONS = 50_000
"""A smaller map with more observations than this also gets one factorisation for each point."""

ROUGH_COEFFICIENT = 1.0
"""Where the probes' bound on such a rough ρ exceeds this many standard errors, it is found with more care."""

ROUGH_REACH = 0.9
"""Beyond this |ρ|, few probes understate their own error, so a rough ρ is not trusted."""

ROUGH_PROFILE_ERROR = 0.015
"""In standard errors, more than the rough profile has moved γ in any comparison with the exact search."""


@dataclass(frozen=True)
class DecayWeights:
    """W(γ), and the regressors that it lags, each with the name of its lag."""

    family: Family
    durbin: dict[str, str]


@dataclass(frozen=True)
class ProfileHeights(Extra, tag="profile_heights"):
    """The profile log-likelihood at each point of its grid."""

    values: Array


@dataclass(frozen=True)
class Profile:
    """The log-likelihood maximised over all else, as a function of ln γ. ``durbin`` maps regressors to their lags."""

    base: Problem
    family: Family
    durbin: dict[str, str]
    settings: Settings
    known_heights: ProfileHeights | None = None

    @classmethod
    def of(cls, problem: Problem, settings: Settings, known_heights: ProfileHeights | None = None) -> Profile:
        weights = problem.require(DecayWeights)
        return cls(
            problem.whitened(), weights.family, weights.durbin, replace(settings, floor=LOWEST_RHO), known_heights
        )

    @property
    def spatial(self) -> str:
        """The name of the one spatial coefficient."""
        return next(iter(self.base.engines))

    def problem(self, log_decay: float) -> Problem:
        return self.problem_on(self.family.engine(np.exp(log_decay)))

    def problem_on(self, engine: Engine) -> Problem:
        base = self.base
        if base.effects.scale is not None:
            engine = similar_engine(engine, base.effects.scale)
        lags = {lagged: engine.weights @ base.regressors[name] for name, lagged in self.durbin.items()}
        lag = None if base.lag is None else engine
        error = None if base.error is None else engine
        return replace(base, regressors=base.regressors | lags, lag=lag, error=error)

    @cached_property
    def _rough_settings(self) -> Settings:
        """One set of probes for every γ keeps their error smooth."""
        return replace(self.settings, logdet="eigen" if self.base.engines[self.spatial].dense else "lanczos")

    @property
    def _is_large(self) -> bool:
        """Whether the map is, so that each trial is dear."""
        return len(self.base.outcome) > ROUGH_PROFILE_UNITS

    @cached_property
    def _ordered(self) -> Profile | None:
        """The same profile, on a large map with its units in working order. Only unit effects are blind to that."""
        base = self.base
        effects = base.effects
        if not (self._is_large and effects.balanced and effects.space is None and effects.scale is None):
            return None
        family, order = self.family.in_working_order()
        regressors = {name: column[order] for name, column in base.regressors.items()}
        return replace(self, base=replace(base, outcome=base.outcome[order], regressors=regressors), family=family)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_ordered"}

    @property
    def _has_many_observations(self) -> bool:
        """Then the profile is sharp, even on a small map with many periods."""
        return self._is_large or self.base.size > ROUGH_PROFILE_OBSERVATIONS

    @property
    def search_error(self) -> float:
        """What the short cuts of :meth:`peak` may move γ by, in standard errors."""
        return ROUGH_PROFILE_ERROR if self._has_many_observations else 0.0

    def rough(self, log_decay: float, quick: bool = False) -> Maximum:
        """A ``quick`` one has the few probes that ``auto`` starts with on a large map."""
        announce(f"trying a decay of {np.exp(log_decay):.4g}")
        settings = replace(self.settings, logdet="auto") if quick else self._rough_settings
        problem = (self._ordered or self).problem(log_decay)
        return ConcentratedLikelihood(problem).maximise(settings, refine=False, glance=quick)

    def _factorised(self, top: Maximum, factoriser: DefiniteFactoriser) -> float:
        """The height of ``top`` with an exact determinant."""
        engine = top.spectra[self.spatial].engine
        engine.factorise_with(factoriser)
        height = exact_loglik(top.loglik, top.spectra, top.spatial, self.base.jacobians)
        engine.release()
        return height

    def _is_steep(self, heights: Array) -> bool:
        """Whether the profile falls away from its top by far more than the error of quick values."""
        if not self._is_large:
            return False
        fall = heights.max() - np.sort(heights)[-3]
        return fall > STEEP_PROFILE * np.sqrt(self.base.size)

    def _good_enough(self, log_decay: float, quick: bool = False) -> Maximum | None:
        """The rough maximum, if one factorisation makes it exact: the error in ρ̂ then counts only squared."""
        if not self._has_many_observations:
            return None
        top = self.rough(log_decay, quick)
        return top if top.error <= ROUGH_COEFFICIENT and abs(top.spatial[self.spatial]) <= ROUGH_REACH else None

    def _refined(self, log_decay: float) -> Maximum:
        return ConcentratedLikelihood(self.problem(log_decay)).maximise(self.settings)

    def exact(self, log_decay: float) -> float:
        return self._factorised(self._good_enough(log_decay) or self._refined(log_decay), DefiniteFactoriser())

    @cached_property
    def grid(self) -> Array:
        """From nearly equal weights to the nearest neighbour alone, whatever the unit of distance."""
        low, high = np.log(self.family.search_range(WEAKEST_DECAY, STRONGEST_DECAY))
        if self.known_heights is not None:
            count = len(self.known_heights.values)
        elif high - low > 4:
            count = int((high - low) / self._grid_spacing) + 2
        else:
            count = 12
        return np.linspace(low, high, count)

    @property
    def _grid_spacing(self) -> float:
        """In ln γ. A small sample can have several peaks."""
        if self._is_large:
            return 1.4
        return 0.9 if self.base.size > SHARP_PEAKS else 0.4

    @cached_property
    def heights(self) -> Array:
        """Rough values on the grid."""
        if self.known_heights is not None:
            return self.known_heights.values
        if self._is_large:
            quick = np.array([self.rough(log_decay, quick=True).loglik for log_decay in self.grid])
            if self._is_steep(quick):
                return quick
        return np.array([self.rough(log_decay).loglik for log_decay in self.grid])

    def rough_peak(self) -> float:
        """ln γ at the highest of the peaks of the rough profile."""
        grid = self.grid
        heights = self.heights
        padded = np.pad(heights, 1, constant_values=-np.inf)
        is_peak = (heights >= padded[:-2]) & (heights >= padded[2:])
        # Between grid points a peak can rise by about as much as it falls to them.
        may_win = heights + np.abs(np.gradient(heights)) + PEAK_MARGIN >= heights.max()
        candidates = np.flatnonzero(is_peak & may_win).tolist()
        if self._is_steep(heights) and len(candidates) == 1:
            return self._steep_peak()

        def depth(log_decay: float) -> float:
            return -self.rough(log_decay).loglik

        peaks = [(heights.max(), grid[heights.argmax()])]
        for index in candidates:
            best = minimize_scalar(depth, bounds=_bracket(grid, index), options={"xatol": 1e-2})
            peaks.append((-best.fun, best.x))
        _, log_decay = max(peaks)
        return float(log_decay)

    def _steep_peak(self) -> float:
        """Quick values at the top of a spline through all those known, until two of them lie close together."""
        heights = dict(zip(self.grid.tolist(), self.heights.tolist(), strict=True))
        gap = np.inf
        for _ in range(MOST_DECAY_TRIALS):
            log_decay = _top_of_spline(heights)
            if gap < CLOSE_DECAYS:
                break
            gap = min(abs(log_decay - known) for known in heights)
            if not gap:
                break
            heights[log_decay] = self.rough(log_decay, quick=True).loglik
        return log_decay

    def _parabola(self, centre: float, step: float, factoriser: DefiniteFactoriser) -> Sequence[float]:
        """Exact values at ``centre`` and a ``step`` to either side, from the lowest decay up.

        All three are found alike, so that what is left of their errors cancels.
        """
        steep = self._is_steep(self.heights)
        top = self._good_enough(centre, quick=steep)
        if top is None:
            points = centre - step, centre, centre + step
            return [self._factorised(self._refined(point), DefiniteFactoriser()) for point in points]
        if not steep:
            below = self._factorised(self.rough(centre - step), factoriser)
            middle = self._factorised(top, factoriser)
            above = self._factorised(self.rough(centre + step), factoriser)
            return below, middle, above
        # Quick values give the bend well enough, which saves the factorisation in the middle.
        bend = 2 * top.loglik
        ends = []
        for point in (centre - step, centre + step):
            side = self.rough(point, quick=True)
            bend -= side.loglik
            ends.append(self._factorised(side, factoriser))
        return ends[0], (bend + sum(ends)) / 2, ends[1]

    def peak(self) -> tuple[float, bool]:
        """The global maximum, polished by parabolas through exact values, and whether it is inside the grid."""
        grid = self.grid
        log_decay = self.rough_peak()
        factoriser = DefiniteFactoriser()
        step = _POLISHING_STEP
        tolerance = step if self._has_many_observations else 0.1 * step
        for _ in range(_MOST_PARABOLAS):
            if not grid[0] + step < log_decay < grid[-1] - step:
                return float(grid[0] if log_decay < grid.mean() else grid[-1]), False
            below, middle, above = self._parabola(log_decay, step, factoriser)
            bend = 2 * middle - below - above
            if bend <= 1e-10:
                break
            shift = float(np.clip(step * (above - below) / (2 * bend), -0.5, 0.5))
            log_decay += shift
            if abs(shift) < tolerance:
                break
        return log_decay, True

    def interval(self, centre: float, floor: float) -> tuple[float, float]:
        """The outermost γ at which the profile falls to ``floor``; 0 or infinity where it never does."""
        lower = self._crossing([centre, *self.grid[self.grid < centre][::-1]], floor)
        upper = self._crossing([centre, *self.grid[self.grid > centre]], floor)
        return 0.0 if lower is None else lower, np.inf if upper is None else upper

    def _crossing(self, outward: list[float], floor: float) -> float | None:
        """The last γ at which the profile falls to ``floor`` along these values of ln γ."""
        last = len(outward) - 1
        plausible = np.flatnonzero(np.interp(outward, self.grid, self.heights) > floor - PEAK_MARGIN)
        inside = min(plausible.max(initial=0) + 1, last)
        while inside > 0 and self.exact(outward[inside]) < floor:
            inside -= 1
        if inside == last:
            return None
        root = brentq(lambda log_decay: self.exact(log_decay) - floor, outward[inside], outward[inside + 1], xtol=1e-5)
        return float(np.exp(root))

    def surface(self, log_decays: Array, rhos: Array) -> Array:
        """The concentrated log-likelihood, with one row for each decay."""
        rows = []
        for log_decay in log_decays:
            problem = self.problem(log_decay)
            likelihood = ConcentratedLikelihood(problem)
            fit = likelihood.fit_of_rho(rhos) if self.spatial == "rho" else likelihood.fit_of_lam(rhos)
            logdets = self.rough_spectrum(problem).trace(log_filter(rhos))
            rows.append(fit + problem.jacobians * logdets)
        return np.array(rows)

    def rough_spectrum(self, problem: Problem) -> Spectrum:
        return spectrum(problem.engines[self.spatial], self._rough_settings.logdet, self.settings.seed, problem.dropped)


def _bracket(points: Array | list[float], index: int) -> tuple[float, float]:
    """The points on either side of one, as far as there are any."""
    return points[max(index - 1, 0)], points[min(index + 1, len(points) - 1)]


def _top_of_spline(heights: dict[float, float]) -> float:
    """Where a cubic spline through these points is highest, next to the highest of them."""
    from scipy.interpolate import CubicSpline  # Every model imports this module, and few come here.

    points = sorted(heights)
    spline = CubicSpline(points, [heights[point] for point in points])
    best = max(points, key=heights.__getitem__)
    low, high = _bracket(points, points.index(best))
    turning_points = [point for point in spline.derivative().roots() if low < point < high]
    return float(max([best, *turning_points], key=spline))


def on_decay_bound(decay: float, lower: bool, family: Family) -> str:
    limit = family.limits()[not lower]
    return Message(
        f"decay = {decay:.4g} is on the bound of its search: the data favour {limit}, so its standard error is not "
        "valid. Hold it fixed with ",
        Setting("decay"),
        ", or pass such weights in place of the family.",
    )


def fit_decay(problem: Problem, settings: Settings) -> Estimate:
    """The maximum of the profile over γ, unless the option ``decay`` holds γ fixed.

    The covariance is that of Benjanuvatra's (2012) eqs. 3.5.6 and 3.5.7, with the Durbin terms' share in the score
    of γ.
    """
    profile = Profile.of(problem, settings)
    held = settings.options["decay"]
    if held is not None:
        return fit_qml(profile.problem(np.log(held) if held else -np.inf), settings)
    log_decay, interior = profile.peak()
    decay = float(np.exp(log_decay))
    problem = replace(profile.problem(log_decay), extra=("decay",))
    top = ConcentratedLikelihood(problem).maximise(profile.settings)
    coefficients = np.append(top.coefficients, decay)
    sigma2 = top.ssr / problem.size

    named = dict(zip(problem.names, coefficients, strict=True))
    extra = _decay_parameter(profile, problem, named)
    cov = covariance(problem, coefficients, sigma2, top.spectra, profile.settings, extra=extra)
    failure = top.failure
    if failure is not None and named[profile.spatial] < 0:
        failure = Message(
            f"{profile.spatial} is on its bound of -1, so the estimates and their standard errors are not valid: "
            "these data show no positive dependence at any decay. Hold it fixed with ",
            Setting("decay"),
            ", or use fixed weights.",
        )
    elif not interior:
        failure = on_decay_bound(decay, log_decay < profile.grid.mean(), profile.family)
    error = max(top.error, profile.search_error)
    extras = (ProfileHeights(profile.heights),)
    return Estimate(coefficients, sigma2, cov, top.loglik, top.spectra, top.spatial, error, failure, extras)


def _decay_parameter(profile: Profile, problem: Problem, named: dict[str, float]) -> WeightsParameter:
    """How γ enters the score: through ρ∂W/∂γ, and through ∂W/∂γ times the Durbin terms before their lag."""
    slope = profile.family.slope(named["decay"])
    if problem.effects.scale is not None:
        slope = similar_matrix(slope, problem.effects.scale[:, 0])
    durbin = np.zeros(problem.outcome.shape)
    for name, lag in profile.durbin.items():
        durbin += named[lag] * problem.regressors[name]
    return WeightsParameter(named[profile.spatial] * slope, slope @ durbin)
