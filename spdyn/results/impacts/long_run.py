"""Long-run impacts, with intervals that stay honest near a unit root.

With a = 1 − τ and b = ρ + η, a long-run impact is m(c)'β/a, where m holds the multipliers of a static model at
c = b/a. It has a pole where a root reaches one, so the delta method fails near there. The intervals are instead the
range of the impact over the stable processes in the coefficients' confidence ellipsoid. For a ratio, such as the total
impact, that is Fieller's (1954) interval.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...design.formulas.margins import Change
from ...estimators.tuning import PROFILE_EDGE, ROUNDING
from ...linalg.sparse.types import Array
from ...linalg.traces.spectrum import Spectrum
from ..fit import Fit
from ..inference.dynamics import stability
from .average import KINDS, Loadings, Response, impact_row, tabulated

STAND_IN_SHARE = 0.9
"""For an estimate that is not stable, multipliers are taken this far towards the pole, near where intervals lie."""

LONG_RUN_POINTS = 201
"""The values of (ρ + η)/(1 − τ) over which the extremes of an impact are sought. They crowd at the ends."""

BOUNDS = [f"{kind}_{side}" for kind in KINDS for side in ("lower", "upper")]


def fieller(means: Array, cov: Array, radius2: Array | float) -> Array:
    """The lowest and highest N/D with D > 0 in an ellipse around ``means`` = (N, D); NaN if it has no such point.

    Further axes come last.
    """
    top, bottom = means
    (top_variance, covariance), (_, bottom_variance) = cov
    # The ends r solve square × r² − 2 linear × r + constant = 0.
    square = bottom**2 - radius2 * bottom_variance
    linear = top * bottom - radius2 * covariance
    constant = top**2 - radius2 * top_variance
    # (linear² − square × constant) / radius2, without the cancellation. It is positive if the origin is outside.
    determinant = top_variance * bottom_variance - covariance**2
    distance = top**2 * bottom_variance - 2 * top * bottom * covariance + bottom**2 * top_variance
    clearance = distance - radius2 * determinant
    with np.errstate(divide="ignore", invalid="ignore"):
        far = linear + np.copysign(np.sqrt(np.maximum(radius2 * clearance, 0)), linear)
        low, high = np.sort([far / square, np.where(far == 0, 0, constant / far)], axis=0)
    # Where the ellipse reaches D = 0, the ratio runs off to the side on which N then lies.
    rising = top * bottom_variance > covariance * bottom
    open_low = np.where(rising & (clearance > 0), high, -np.inf)
    open_high = np.where(~rising & (clearance > 0), low, np.inf)
    ends = np.where(square > 0, [low, high], [open_low, open_high])
    is_empty = (np.asarray(radius2) < 0) | ((square > 0) & (bottom < 0))
    return np.where(is_empty, np.nan, ends)


def _direct_shape(rule: Spectrum, points: Array) -> Array:
    """The direct multipliers of β and θ at each c."""

    def response(omega: Array) -> Array:
        inverse = 1 / (1 - np.multiply.outer(points, omega))
        return np.array([inverse, omega * inverse])

    dropped = rule.dropped * response(np.ones(1))[..., 0] if rule.dropped else 0
    return (rule.trace(response) + dropped) / rule.engine.n


def _spatial_term(fit: Fit) -> str | None:
    """One of the coefficients in b."""
    return next((name for name in ("rho", "eta") if name in fit.problem.names), None)


def _own_lag_bounds(fit: Fit, reference: Fit, loadings: Loadings, critical: float) -> Array:
    """Without ρ and η, every impact is a ratio to 1 − τ."""
    used = [*loadings.positions, fit.problem.names.index("tau")]
    bounds = []
    for kind in KINDS.values():
        rows = np.zeros((2, len(used)))
        rows[0, :-1] = loadings.table[:, 0] @ kind * (1 - reference.process.tau)
        rows[1, -1] = -1
        if np.abs(rows[0]).max() <= ROUNDING * np.abs(loadings.table[:, 0]).max():
            bounds.append(np.zeros(2))  # Nothing spills over, whatever τ is.
            continue
        values = rows @ fit.estimate.coefficients[used] + [0, 1]
        cov = rows @ fit.estimate.cov[np.ix_(used, used)] @ rows.T
        bounds.append(fieller(values, cov, critical**2 + min(values[1], 0) ** 2 / cov[1, 1]))
    return np.concatenate(bounds)


class _Intervals:
    """For one group of responses, which were taken at the stable process of ``reference``."""

    def __init__(self, fit: Fit, reference: Fit, responses: Sequence[Response], critical: float) -> None:
        self._fit = fit
        self._reference = reference
        self._responses = responses
        self._critical = critical
        rules = [response.rule for response in responses]
        names = np.array(fit.problem.names)
        self._top = max(rule.engine.edge(1) for rule in rules)
        self._bottom = min(min(float(rule.outermost().real.min()) for rule in rules), -1e-3 * self._top)
        self._to_process = np.array([-1.0 * (names == "tau"), np.isin(names, ["eta", "rho"])])
        self._a = 1 - reference.process.tau
        self._c = (reference.process.rho + reference.process.eta) / self._a

        means, cov = self._joint([])
        poles = PROFILE_EDGE / np.array([self._bottom, self._top])
        at_poles = self._distances(poles)
        # Where the estimate is not stable, distances count from the nearest process that is.
        inside = means[0] > 0 and poles[0] < means[1] / means[0] < poles[1]
        self._radius2 = critical**2 + (0 if inside else at_poles.min())
        self._touches = at_poles <= self._radius2
        low, high = np.clip(fieller(means[::-1], cov[::-1, ::-1], self._radius2), *poles)
        shares = (1 - np.cos(np.linspace(0, np.pi, LONG_RUN_POINTS))) / 2
        self._points = low + (high - low) * shares
        self._bend = self._beyond_tangent(rules, step=1e-4 * np.abs(poles - self._c).min())

    def _beyond_tangent(self, rules: list[Spectrum], step: float) -> Array:
        """What the first two terms of Taylor's series around c leave of the direct multipliers, at each point."""
        points = np.append(self._points, self._c + step * np.arange(-1, 2))
        shapes = np.mean([_direct_shape(rule, points) for rule in rules], axis=0)
        below, centre, above = shapes[:, -3:].T
        slope = (above - below) / (2 * step)
        return shapes[:, :-3] - centre[:, None] - np.outer(slope, self._points - self._c)

    def _joint(self, used: list[int]) -> tuple[Array, Array]:
        """The estimates and covariance of these coefficients, a and b."""
        estimate = self._fit.estimate
        rows = np.vstack([np.equal.outer(used, np.arange(len(estimate.coefficients))), self._to_process])
        means = rows @ estimate.coefficients
        means[-2] += 1
        return means, rows @ estimate.cov[:-1, :-1] @ rows.T

    def _given(self, used: list[int], points: Array) -> tuple[Array, Array, Array]:
        """``_joint`` where b = ca, with a last axis for c; and the squared distance to that plane."""
        means, cov = self._joint(used)
        gap = means[-1] - points * means[-2]
        pull = cov[:, [-1]] - points * cov[:, [-2]]
        variance = pull[-1] - points * pull[-2]
        given_means = means[:, None] - pull * gap / variance
        given_cov = cov[..., None] - pull * pull[:, None] / variance
        return given_means, given_cov, gap**2 / variance

    def _distances(self, points: Array) -> Array:
        """Squared, to the half of each plane where a is positive."""
        means, cov, distances = self._given([], points)
        return distances + np.minimum(means[0], 0) ** 2 / np.maximum(cov[0, 0], 1e-300)

    def _range(self, used: list[int], multipliers: Array, points: Array) -> Array:
        """Of ``multipliers``'β/a at each c."""
        means, cov, distances = self._given(used, points)
        rows = np.zeros((2, len(means), len(points)))
        rows[0, :-2] = multipliers
        rows[1, -2] = 1
        ratio_means = np.einsum("akp,kp->ap", rows, means)
        ratio_cov = np.einsum("akp,klp,blp->abp", rows, cov, rows)
        return fieller(ratio_means, ratio_cov, self._radius2 - distances)

    def _total(self, used: list[int], loadings: Loadings) -> Array:
        """N is the impact times D = a − bω, for the largest eigenvalue. With rows that sum to one, it is β + θ."""
        means, cov = self._joint(used)
        top = self._top
        multipliers, slopes = (table[:, 1] for table in self._static(loadings))
        room = 1 - self._c * top
        rows = np.zeros((2, len(means)))
        rows[0, :-2] = multipliers * room
        rows[1, -2:] = [1, -top]
        values = rows @ means
        if self._reference is self._fit:
            rows[0, -2:] = (slopes * room - multipliers * top) @ means[:-2] * np.array([-self._c, 1]) / self._a
        cov = rows @ cov @ rows.T
        return fieller(values, cov, self._critical**2 + min(values[1], 0) ** 2 / cov[1, 1])

    def _static(self, loadings: Loadings) -> tuple[Array, Array]:
        """m and its slope in c, as [coefficient, direct or total]."""
        by_b = 1 + self._responses[0].parameters.index(_spatial_term(self._fit) or "")
        return loadings.table[:, 0] * self._a, loadings.table[:, by_b] * self._a**2

    def bounds(self, loadings: Loadings) -> Array:
        used = loadings.positions
        points = self._points
        top = self._top
        multipliers, slopes = self._static(loadings)
        shift = points - self._c
        direct = multipliers[:, :1] + slopes[:, :1] * shift + loadings.sizes @ self._bend
        total = multipliers[:, 1:] + slopes[:, 1:] * shift * (1 - self._c * top) / (1 - points * top)
        ranges = np.array([self._range(used, impact, points) for impact in (direct, total - direct)])
        bounds = np.column_stack([np.fmin.reduce(ranges[:, 0], axis=1), np.fmax.reduce(ranges[:, 1], axis=1)])
        # At a pole one eigenvector's response has no bound. The lowest's cancels over the map, so it spills negatively.
        for omega, spill in np.array([(self._bottom, -1), (top, 1)])[self._touches]:
            push = self._range(used, loadings.sizes @ [[1], [omega]], np.array([PROFILE_EDGE / omega]))[:, 0]
            for row, signs in zip(bounds, (push, np.sort(spill * push)), strict=True):
                row[:] = np.where(signs * [-1, 1] > 0, [-np.inf, np.inf], row)
        return np.append(bounds, self._total(used, loadings))


def _stable_stand_in(fit: Fit) -> Fit:
    """The multipliers at any c follow from those at one, for which any stable process will do."""
    process = {"tau": 0.0, "eta": 0.0, _spatial_term(fit): STAND_IN_SHARE / fit.spectrum().engine.edge(1)}
    coefficients = np.array([process.get(name, value) for name, value in fit.coefficients.items()])
    return replace(fit, estimate=replace(fit.estimate, coefficients=coefficients))


def long_run_tables(
    fit: Fit, groups_of: Callable[[Fit], Sequence[Sequence[Response]]], by: str, critical: float
) -> list[pd.DataFrame]:
    """A table for each group of responses. An estimate that is not stable has no impacts, but it has intervals."""
    reference = fit if stability(fit).largest_root < 1 else _stable_stand_in(fit)
    groups = groups_of(reference)
    intervals = [_Intervals(fit, reference, group, critical) for group in groups if _spatial_term(fit)]

    def row(change: Change, at: int, loadings: Loadings) -> Array:
        usual = impact_row(reference, change, groups[at], loadings)
        bounds = intervals[at].bounds(loadings) if intervals else _own_lag_bounds(fit, reference, loadings, critical)
        return np.append(usual if reference is fit else usual * np.nan, bounds)

    return tabulated(fit, groups, by, row, BOUNDS)
