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
"""And ends where the second nearest has exp(−20) of it."""

RIVAL_PEAK = 3.0
"""A peak within this much log-likelihood of the best may win once it is polished."""

SHARP_PEAKS = 3_000
"""Above this n the profile has one clear peak, and a coarser grid finds it."""

STEEP_PROFILE = 0.5
"""A fall of this times √N from the best point of the grid to the third is many times the error of two probes."""

CLOSE_DECAYS = 0.03
"""Two heights this near in ln γ fix the slope of a steep profile, and so its peak to well within the polishing step."""

MOST_DECAY_TRIALS = 12
"""A spline finds that peak in three or four trials; polishing goes on from wherever it stopped."""

ROUGH_PROFILE_UNITS = 8_000
"""Above this n, each point of the profile gets one factorisation, at a ρ found by probes alone."""

ROUGH_PROFILE_OBSERVATIONS = 50_000
"""So it does on a smaller map with more observations than this."""

ROUGH_COEFFICIENT = 1.0
"""Where the probes' bound on that ρ exceeds this many standard errors, it is found with more care."""

ROUGH_REACH = 0.9
"""So it is beyond this |ρ|, where few probes understate their own error."""

ROUGH_PROFILE_ERROR = 0.015
"""In standard errors, more than that short cut has moved γ in any comparison with the exact search."""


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
        engine = engine if self.base.effects.scale is None else similar_engine(engine, self.base.effects.scale)
        lags = {lagged: engine.weights @ self.base.regressors[name] for name, lagged in self.durbin.items()}
        lag, error = self.base.lag and engine, self.base.error and engine
        return replace(self.base, regressors=self.base.regressors | lags, lag=lag, error=error)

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
        base, effects = self.base, self.base.effects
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
        engine = top.spectra[self.spatial].engine
        engine.factorise_with(factoriser)
        value = exact_loglik(top.loglik, top.spectra, top.spatial, self.base.jacobians)
        engine.release()
        return value

    def _is_steep(self, heights: Array) -> bool:
        """Whether the profile falls away from its top by far more than the error of quick values."""
        return self._is_large and heights.max() - np.sort(heights)[-3] > STEEP_PROFILE * np.sqrt(self.base.size)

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
            return np.linspace(low, high, len(self.known_heights.values))
        spacing = 1.4 if self._is_large else 0.9 if self.base.size > SHARP_PEAKS else 0.4
        return np.linspace(low, high, int((high - low) / spacing) + 2 if high - low > 4 else 12)

    @cached_property
    def heights(self) -> Array:
        if self.known_heights is not None:
            return self.known_heights.values
        if self._is_large and self._is_steep(quick := np.array([self.rough(each, True).loglik for each in self.grid])):
            return quick
        return np.array([self.rough(each).loglik for each in self.grid])

    def rough_peak(self) -> float:
        grid, heights = self.grid, self.heights
        padded = np.pad(heights, 1, constant_values=-np.inf)
        local = (heights >= padded[:-2]) & (heights >= padded[2:])
        # Between grid points a peak can rise by about as much as it falls to them.
        reach = heights + np.abs(np.gradient(heights)) + RIVAL_PEAK >= heights.max()
        if self._is_steep(heights) and (local & reach).sum() == 1:
            return self._steep_peak()
        peaks = [(heights.max(), grid[heights.argmax()])]
        for at in np.flatnonzero(local & reach).tolist():
            bounds = grid[max(at - 1, 0)], grid[min(at + 1, len(grid) - 1)]
            best = minimize_scalar(lambda each: -self.rough(each).loglik, bounds=bounds, options={"xatol": 1e-2})
            peaks.append((-best.fun, best.x))
        return float(max(peaks)[1])

    def _steep_peak(self) -> float:
        """Quick values at the top of a spline through all those known, until two of them lie close together."""
        from scipy.interpolate import CubicSpline  # Every model imports this module, and few come here.

        known = dict(zip(self.grid.tolist(), self.heights.tolist(), strict=True))
        gap = np.inf
        for _ in range(MOST_DECAY_TRIALS):
            points = sorted(known)
            spline = CubicSpline(points, [known[each] for each in points])
            best = points.index(max(points, key=known.__getitem__))
            low, high = points[max(best - 1, 0)], points[min(best + 1, len(points) - 1)]
            at = float(max([points[best], *(x for x in spline.derivative().roots() if low < x < high)], key=spline))
            if gap < CLOSE_DECAYS or not (gap := min(abs(at - each) for each in points)):
                break
            known[at] = self.rough(at, True).loglik
        return at

    def _parabola(self, at: float, step: float, factoriser: DefiniteFactoriser) -> Sequence[float]:
        """Exact values at −``step``, zero and ``step``. On a steep profile, quick ones give the bend between them."""
        steep = self._is_steep(self.heights)
        # All three are found alike, so that what is left of their errors cancels.
        if (centre := self._good_enough(at, steep)) is None:
            return [self._factorised(self._refined(at + each), DefiniteFactoriser()) for each in (-step, 0, step)]
        if not steep:
            return [
                self._factorised(self.rough(at + each) if each else centre, factoriser) for each in (-step, 0, step)
            ]
        ends, bend = [], 2 * centre.loglik
        for each in (-step, step):
            bend -= (top := self.rough(at + each, True)).loglik
            ends.append(self._factorised(top, factoriser))
        return ends[0], (bend + sum(ends)) / 2, ends[1]

    def peak(self) -> tuple[float, bool]:
        """The global maximum, polished by parabolas through exact values, and whether it is inside the grid."""
        at = self.rough_peak()
        step, factoriser = 0.01, DefiniteFactoriser()
        for _ in range(8):
            if not self.grid[0] + step < at < self.grid[-1] - step:
                return float(self.grid[0] if at < self.grid.mean() else self.grid[-1]), False
            below, middle, above = self._parabola(at, step, factoriser)
            if (bend := 2 * middle - below - above) <= 1e-10:
                break
            at += (shift := float(np.clip(step * (above - below) / (2 * bend), -0.5, 0.5)))
            if abs(shift) < step * (1 if self._has_many_observations else 0.1):
                break
        return at, True

    def interval(self, centre: float, floor: float) -> tuple[float, float]:
        """The outermost γ at which the profile falls to ``floor``; 0 or infinity where it never does."""
        ends = []
        for sign, unbounded in ((-1, 0.0), (1, np.inf)):
            outward = self.grid[::sign][sign * self.grid[::sign] > sign * centre]
            points = [centre, *outward]
            plausible = np.flatnonzero(np.interp(points, self.grid, self.heights) > floor - RIVAL_PEAK)
            at = min(max([0, *plausible]) + 1, len(points) - 1)
            while at > 0 and self.exact(points[at]) < floor:
                at -= 1
            if at == len(points) - 1:
                ends.append(unbounded)
            else:
                ends.append(
                    float(np.exp(brentq(lambda each: self.exact(each) - floor, points[at], points[at + 1], xtol=1e-5)))
                )
        return ends[0], ends[1]

    def surface(self, log_decays: Array, rhos: Array) -> Array:
        """The concentrated log-likelihood, with one row for each decay."""
        rows = []
        for each in log_decays:
            likelihood = ConcentratedLikelihood(problem := self.problem(each))
            fit = likelihood.fit_of_rho(rhos) if self.spatial == "rho" else likelihood.fit_of_lam(rhos)
            rows.append(fit + problem.jacobians * self.rule(problem).trace(log_filter(rhos)))
        return np.array(rows)

    def rule(self, problem: Problem) -> Spectrum:
        return spectrum(problem.engines[self.spatial], self._rough_settings.logdet, self.settings.seed, problem.dropped)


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
    profile, held = Profile.of(problem, settings), settings.options["decay"]
    if held is not None:
        return fit_qml(profile.problem(np.log(held) if held else -np.inf), settings)
    log_decay, interior = profile.peak()
    decay, problem = float(np.exp(log_decay)), replace(profile.problem(log_decay), extra=("decay",))
    top = ConcentratedLikelihood(problem).maximise(profile.settings)
    named, sigma2 = dict(zip(problem.names, top.coefficients, strict=False)), top.ssr / problem.size
    coefficients, slope = np.append(top.coefficients, decay), profile.family.slope(decay)
    slope = slope if problem.effects.scale is None else similar_matrix(slope, problem.effects.scale[:, 0])
    lagged = sum(
        (named[lag] * problem.regressors[name] for name, lag in profile.durbin.items()), np.zeros(problem.outcome.shape)
    )
    extra = WeightsParameter(named[profile.spatial] * slope, slope @ lagged)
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
    error, extras = max(top.error, profile.search_error), (ProfileHeights(profile.heights),)
    return Estimate(coefficients, sigma2, cov, top.loglik, top.spectra, top.spatial, error, failure, extras)
