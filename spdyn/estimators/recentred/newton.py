"""Solving the recentred score, and its sandwich.

With u = y − ρWy − Xβ and e = Ju, ``adjusted`` solves X'e = 0 and (Wy)'e = σ̂² tr JG. With no effects that is QML, and
on a balanced panel it is Lee and Yu's (2010) transformation. ``robust`` solves (Wy)'e = e'Λe, which holds
whatever the variances (after Liu and Yang 2015). λ and a decay have the same equations with their own forms.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ..._progress import announce
from ...linalg.sparse.types import Array
from ...linalg.traces.spectrum import CONTRACT
from ...linalg.tuning import SIGMAS
from ..tuning import GAP_CONTRACT, MOST_IDENTITY_PROBES
from .centring import EXACT, Effort
from .score import Score, ScorePoint

ALWAYS_EXACT_ENTRIES = 400_000
"""Up to this many entries in a whole basis of the projection, every step of the search is exact."""

FINALLY_EXACT_ENTRIES = 30_000_000
"""Up to this many, its last steps are."""

ROUGH_PROBE_ENTRIES = 800_000
"""Probes times cells during the search, which is enough for the slope to 0.2%."""

PROJECTION_PROBE_ENTRIES = 128_000_000
"""Probes times cells for the last steps: a few seconds."""

MOST_DIAGONAL_PROBES = 64
"""Beyond this, selected inversion is the quicker way to the diagonal."""

FRESH_SLOPE_CELLS = 100_000
"""Above this many cells the slope of the rough search is accurate enough for standard errors."""

_MOST_STEPS = 40
"""Each of Newton's steps goes at most half way to a bound, so this many reach one to rounding."""

_STALE_SLOPE = 0.015
"""As a share of the way to the nearer bound. A slope that was taken further from the root could be 1% off."""


@dataclass(frozen=True)
class Slopes:
    """Of the equations and of β, in the spatial coefficients."""

    score: Array
    beta: Array
    sigma2: Array


@dataclass(frozen=True)
class Root:
    """``error`` bounds the distance from the exact root in standard errors; ``found`` is False if there is none."""

    at: ScorePoint
    slopes: Slopes
    found: bool
    error: float = 0.0


def _range(score: Score, name: str, value: float) -> tuple[float, float]:
    if name not in score.rules:
        assert score.reweighting is not None
        return score.reweighting.range
    score.rules[name] = score.rules[name].admitting(value)
    lower, upper = score.rules[name].interval
    return max(
        lower, score.settings.floor, -np.inf if score.reweighting is None else score.reweighting.lowest_rho
    ), upper


def slopes_at(at: ScorePoint, effort: Effort) -> Slopes:
    score, point, columns = at.score, at.residuals.point, []

    def summary(each: ScorePoint) -> Array:
        return np.concatenate([each.values, each.residuals.beta, [each.residuals.sigma2]])

    here = summary(at)
    # Solves on a large map are too loose for a short step, and large offsets in the data are for a very short one.
    share = 2e-5 if effort == Effort(EXACT, EXACT) and at.residuals.cells.shape[0] <= MOST_IDENTITY_PROBES else 2e-3
    for name, value in point.items():
        lower, upper = _range(score, name, value)
        step = -share * min(value - lower, upper - value)
        there = summary(score.at(point | {name: value + step}, effort))
        if name in score.rules or effort.diagonal == EXACT:
            columns.append((there - here) / step)
        else:
            # Other weights get a fresh spectrum, whose error cancels only against that of another fresh one.
            columns.append((there - summary(score.at(point | {name: value - step}, effort))) / (2 * step))
    matrix = np.reshape(columns, (len(point), len(here))).T
    return Slopes(matrix[: len(point)], matrix[len(point) : -1], matrix[-1])


def _scales(at: ScorePoint, slopes: Slopes) -> Array:
    """Rough standard errors, as the information matrix would give them."""
    return np.sqrt(at.residuals.sigma2 * np.abs(np.linalg.pinv(slopes.score).diagonal()))


def _noise_in_errors(at: ScorePoint, slopes: Slopes, variances: list[float]) -> float:
    """The largest standard deviation, in standard errors, that such noise in the equations gives an estimate."""
    return float((np.sqrt(np.linalg.pinv(slopes.score) ** 2 @ variances) / _scales(at, slopes)).max())


def _sharpened(at: ScorePoint, slopes: Slopes, effort: Effort, point: dict[str, float]) -> ScorePoint:
    units = (_scales(at, slopes)[:, None] / np.maximum(np.abs(np.linalg.pinv(slopes.score)), 1e-300)).min(axis=0)
    at.score.sharpen(point, dict(zip(point, units / at.trace_scale() / (2 + len(point)), strict=True)))
    return at.score.at(point, effort)


def _newton(at: ScorePoint, slopes: Slopes | None, effort: Effort, tolerance: float, sharp: bool) -> Root:
    """Damped steps until one is under ``tolerance`` standard errors; that one is taken without tracing again.

    ``slopes`` that are given are kept while the steps shrink quickly.
    """
    score, previous = at.score, np.inf
    slopes = slopes or slopes_at(at, effort)
    for _ in range(_MOST_STEPS):
        point = at.residuals.point
        values, inverse = np.array(list(point.values())), np.linalg.pinv(slopes.score)
        step, scales = -inverse @ at.values, _scales(at, slopes)
        if (np.linalg.eigvals(slopes.score).real >= 0).any():
            # Not near a peak of the likelihood that these equations stand for, so go uphill.
            step = np.abs(inverse.diagonal()) * at.values
        size = float(np.abs(step / scales).max())
        ends = np.array([_range(score, name, value) for name, value in point.items()]).T
        room = np.where(step > 0, ends[1] - values, values - ends[0])
        if (room < 1e-7 * (ends[1] - ends[0])).any() or not np.isfinite(size):
            break
        step *= min(1.0, float((0.5 * room / np.maximum(np.abs(step), 1e-300)).min()))
        moved = dict(zip(point, (values + step).tolist(), strict=True))
        if size < tolerance:
            return Root(score.at(moved, effort, at.centrings), slopes, True)
        announce(f"solving the score at {', '.join(f'{each:.5g}' for each in moved.values())}")
        at = _sharpened(at, slopes, effort, moved) if sharp else score.at(moved, effort)
        if size > previous / 8 or size > 1:
            slopes = slopes_at(at, effort)
        previous = size
    return Root(at, slopes, False)


def _first_effort(score: Score, start: dict[str, float]) -> tuple[ScorePoint, Effort, Effort]:
    """The effort for the search, and that for its last steps."""
    size = score.problem.outcome.size
    rough = Effort(0, int(np.clip(ROUGH_PROBE_ENTRIES // size, 1, 8)))
    at = score.at(start, rough)
    span, engines = at.residuals.nuisance.span, at.residuals.cells.problem.engines.values()
    entries = 0 if span is None else span.width * size
    wanted = score.settings.logdet != "lanczos" and (
        score.settings.logdet != "auto" or all(each.exact_is_cheap for each in engines)
    )
    exact = wanted and all(each.has_exact_diagonal for each in at.forms)
    # Where the rest is probed anyway, an exact projection would take the longest by far.
    most_entries = FINALLY_EXACT_ENTRIES if wanted else FINALLY_EXACT_ENTRIES / 10
    final = Effort(EXACT if exact else 1, EXACT if entries <= most_entries else 6)
    if final == Effort(EXACT, EXACT) and entries <= ALWAYS_EXACT_ENTRIES and all(each.dense for each in engines):
        return score.at(start, final), final, final
    return at, rough, final


def _more_effort(at: ScorePoint, slopes: Slopes, effort: Effort, share: float) -> Effort:
    """What would keep the noise within a ``share`` of the contracts, as far as that is affordable."""
    diagonal, projection = effort.diagonal, effort.projection
    excess = SIGMAS * _noise_in_errors(at, slopes, [each.diagonal_noise for each in at.centrings]) / (share * CONTRACT)
    if excess > 1:
        diagonal = int(np.ceil(diagonal * excess**2))
        exact = at.score.settings.logdet != "lanczos" and all(each.has_exact_diagonal for each in at.forms)
        most = max(MOST_DIAGONAL_PROBES, PROJECTION_PROBE_ENTRIES // 8 // at.residuals.innovations.size)
        diagonal = EXACT if exact and diagonal > MOST_DIAGONAL_PROBES else min(diagonal, most)
    excess = 2 * _noise_in_errors(at, slopes, [each.projection_noise for each in at.centrings]) / (share * GAP_CONTRACT)
    if excess > 1:
        most = max(projection, PROJECTION_PROBE_ENTRIES // at.residuals.innovations.size)
        projection = min(int(np.ceil(projection * excess**2 * 1.2)), most)
        # A whole basis has no noise, which is worth twice the work.
        span = at.residuals.nuisance.span
        if span is not None and span.width <= min(2 * projection, most):
            projection = max(projection, span.width)
    return Effort(diagonal, projection)


def _has_moved(start: ScorePoint, end: ScorePoint) -> bool:
    for name, value in end.residuals.point.items():
        lower, upper = _range(end.score, name, value)
        if abs(value - start.residuals.point[name]) > _STALE_SLOPE * min(value - lower, upper - value):
            return True
    return False


def solve(score: Score, start: dict[str, float]) -> Root:
    """A search with rough traces, then a few steps with accurate ones."""
    if not start:
        at = score.at({}, Effort(0, 0))
        return Root(at, Slopes(np.empty((0, 0)), np.empty((len(at.residuals.beta), 0)), np.empty(0)), True)
    at, rough, effort = _first_effort(score, start)
    root = _newton(at, None, rough, 1e-3 if rough == effort else 0.5, sharp=False)
    if not root.found:
        return root
    if effort.diagonal != EXACT:
        effort = replace(effort, diagonal=_more_effort(root.at, root.slopes, effort, 0.7).diagonal)
    at = _sharpened(root.at, root.slopes, effort, root.at.residuals.point)
    if (more := _more_effort(at, root.slopes, effort, 0.85)) != effort:
        effort, at = more, score.at(at.residuals.point, more)
    exact, large = effort == Effort(EXACT, EXACT), at.residuals.innovations.size > FRESH_SLOPE_CELLS
    stale = large and (effort.diagonal != EXACT or not score.robust)
    root = _newton(
        at, root.slopes if stale else None, effort, 1e-6 if exact and not large else 0.25 if large else 0.02, True
    )
    if root.found and _has_moved(at, root.at):
        root = replace(root, slopes=slopes_at(score.at(root.at.residuals.point, effort), effort))
    centrings, slopes = root.at.centrings, root.slopes
    bounds = [SIGMAS**2 * each.diagonal_noise + 4 * each.projection_noise + each.trace_error**2 for each in centrings]
    error = _noise_in_errors(at, slopes, bounds)
    return replace(root, error=error)


def score_variance(at: ScorePoint) -> Array:
    """The variance of β̂ at fixed spatial coefficients, and of their equations once β is estimated."""
    k, count = len(at.residuals.beta), len(at.forms)
    inverse = solve_triangular(at.residuals.regression, np.eye(k))
    # Applied to the root, so that large offsets in X are never squared.
    root = at.linear_root()
    root = np.hstack([root[:, :k] @ inverse @ inverse.T, root[:, k:] - root[:, :k] @ at.on_beta().T])
    variance = root.T @ root
    if count:
        noise = np.diag([each.diagonal_noise + each.projection_noise for each in at.centrings])
        variance[k:, k:] += at.quadratic_variance() + noise
    return variance


def covariance(root: Root) -> Array:
    """Of (β, the spatial coefficients, σ²)."""
    at, slopes = root.at, root.slopes
    residuals, k = at.residuals, len(at.residuals.beta)
    response = -np.linalg.pinv(slopes.score)
    influence = np.block([[np.eye(k), slopes.beta @ response], [np.zeros((len(response), k)), response]])
    influence = np.vstack([influence, np.append(np.zeros(k), slopes.sigma2 @ response)])
    freedom = residuals.cells.freedom
    by_unit = (residuals.innovations**2).sum(axis=1)
    own = len(by_unit) * by_unit.var() / freedom**2 if at.score.robust else 2 * residuals.sigma2**2 / freedom
    return influence @ score_variance(at) @ influence.T + block_diag(np.zeros((len(influence) - 1,) * 2), own)
