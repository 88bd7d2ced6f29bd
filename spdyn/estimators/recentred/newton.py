"""Solving the recentred score, and its sandwich.

With u = y − ρWy − Xβ and e = Ju, ``adjusted`` solves X'e = 0 and (Wy)'e = σ̂² tr JG. With no effects that is QML, and
on a balanced panel it is Lee and Yu's (2010) transformation. ``robust`` solves (Wy)'e = e'Λe, which holds
whatever the variances (after Liu and Yang 2015). λ and a decay have the same equations with their own forms.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from ..._progress import announce
from ...linalg.forms.probed import MOST_IDENTITY_PROBES
from ...linalg.sparse.types import Array
from ...linalg.traces.spectrum import CONTRACT
from ...linalg.tuning import SIGMAS
from ..tuning import GAP_CONTRACT
from .centring import EXACT, Effort
from .score import Score, ScorePoint

ALWAYS_EXACT_ENTRIES = 400_000
"""Up to this many entries in a whole basis of the projection, every step of the search is exact."""

FINALLY_EXACT_ENTRIES = 30_000_000
"""Up to this many entries in a whole basis of the projection, the last steps of the search are exact."""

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

_NO_PROBING = Effort(EXACT, EXACT)


@dataclass(frozen=True)
class Slopes:
    """Of the equations and of β, in the spatial coefficients."""

    score: Array
    beta: Array
    sigma2: Array


@dataclass(frozen=True)
class Root:
    """``error`` bounds the distance from the exact root in standard errors; ``found`` is False if there is none."""

    point: ScorePoint
    slopes: Slopes
    found: bool
    error: float = 0.0


def solve(score: Score, start: dict[str, float]) -> Root:
    """A search with rough traces, then a few steps with accurate ones."""
    if not start:
        point = score.at({}, Effort(0, 0))
        k = len(point.residuals.beta)
        return Root(point, Slopes(np.empty((0, 0)), np.empty((k, 0)), np.empty(0)), found=True)
    point, search_effort, effort = _first_effort(score, start)
    tolerance = 1e-3 if search_effort == effort else 0.5
    root = _newton(point, None, search_effort, tolerance, sharp=False)
    if not root.found:
        return root

    if effort.diagonal != EXACT:
        effort = replace(effort, diagonal=_more_effort(root.point, root.slopes, effort, 0.7).diagonal)
    point = _sharpened(root.point, root.slopes, effort, root.point.residuals.spatial)
    needed = _more_effort(point, root.slopes, effort, 0.85)
    if needed != effort:
        effort = needed
        point = score.at(point.residuals.spatial, effort)

    large = point.residuals.innovations.size > FRESH_SLOPE_CELLS
    keep_slopes = large and (effort.diagonal != EXACT or not score.robust)
    root = _newton(point, root.slopes if keep_slopes else None, effort, _last_step(effort, large), sharp=True)
    if root.found and _has_moved(point, root.point):
        root = replace(root, slopes=slopes_at(score.at(root.point.residuals.spatial, effort), effort))

    squared_bounds = [
        SIGMAS**2 * centring.diagonal_noise + 4 * centring.projection_noise + centring.trace_error**2
        for centring in root.point.centrings
    ]
    return replace(root, error=_noise_in_errors(point, root.slopes, squared_bounds))


def covariance(root: Root) -> Array:
    """The sandwich for (β, the spatial coefficients θ, σ²)."""
    slopes = root.slopes
    residuals = root.point.residuals
    k = len(residuals.beta)
    # An error in g moves θ by −(∂g/∂θ)⁻¹, and β and σ² by way of θ.
    on_theta = -np.linalg.pinv(slopes.score)
    of_beta = np.hstack([np.eye(k), slopes.beta @ on_theta])
    of_theta = np.hstack([np.zeros((len(on_theta), k)), on_theta])
    of_sigma2 = np.append(np.zeros(k), slopes.sigma2 @ on_theta)
    influence = np.vstack([of_beta, of_theta, of_sigma2])

    cov = influence @ score_variance(root.point) @ influence.T
    cov[-1, -1] += _own_variance_of_sigma2(root.point)
    return cov


def score_variance(point: ScorePoint) -> Array:
    """The variance of β̂ at fixed spatial coefficients, and of their equations once β is estimated."""
    k = len(point.residuals.beta)
    r_inverse = solve_triangular(point.residuals.regression, np.eye(k))
    # Applied to the factor of the variance, so that large offsets in X are never squared.
    factor = point.linear_factor()
    of_beta = factor[:, :k] @ r_inverse @ r_inverse.T
    of_equations = factor[:, k:] - factor[:, :k] @ point.on_beta().T
    factor = np.hstack([of_beta, of_equations])
    variance = factor.T @ factor
    if point.forms:
        noise = np.diag([centring.diagonal_noise + centring.projection_noise for centring in point.centrings])
        variance[k:, k:] += point.quadratic_variance() + noise
    return variance


def _own_variance_of_sigma2(point: ScorePoint) -> float:
    """That of e'e/(N − r) at the true coefficients."""
    residuals = point.residuals
    df = residuals.stacked.residual_df
    if not point.score.robust:
        return 2 * residuals.sigma2**2 / df
    squares = (residuals.innovations**2).sum(axis=1)
    return len(squares) * squares.var() / df**2


# Newton's method


def _newton(point: ScorePoint, slopes: Slopes | None, effort: Effort, tolerance: float, sharp: bool) -> Root:
    """Damped steps until one is under ``tolerance`` standard errors; that one is taken without tracing again.

    ``slopes`` that are given are kept while the steps shrink quickly. ``sharp`` refines the spectra at each step.
    """
    score = point.score
    slopes = slopes or slopes_at(point, effort)
    previous_length = np.inf
    for _ in range(_MOST_STEPS):
        spatial = point.residuals.spatial
        theta = np.array(list(spatial.values()))
        step = _full_step(point, slopes)
        length = float(np.abs(step / _rough_std_errors(point, slopes)).max())

        lower, upper = np.array([_range(score, name, value) for name, value in spatial.items()]).T
        room = np.where(step > 0, upper - theta, theta - lower)
        on_bound = (room < 1e-7 * (upper - lower)).any()
        if on_bound or not np.isfinite(length):
            break
        half_way = 0.5 * room / np.maximum(np.abs(step), 1e-300)
        step *= min(1.0, float(half_way.min()))

        moved = dict(zip(spatial, (theta + step).tolist(), strict=True))
        if length < tolerance:
            return Root(score.at(moved, effort, point.centrings), slopes, found=True)
        announce(f"solving the score at {', '.join(f'{value:.5g}' for value in moved.values())}")
        point = _sharpened(point, slopes, effort, moved) if sharp else score.at(moved, effort)
        if length > previous_length / 8 or length > 1:
            slopes = slopes_at(point, effort)
        previous_length = length
    return Root(point, slopes, found=False)


def _full_step(point: ScorePoint, slopes: Slopes) -> Array:
    """−(∂g/∂θ)⁻¹g near a peak of the likelihood that these equations stand for; elsewhere, uphill."""
    inverse = np.linalg.pinv(slopes.score)
    if (np.linalg.eigvals(slopes.score).real >= 0).any():
        return np.abs(inverse.diagonal()) * point.values
    return -inverse @ point.values


def _last_step(effort: Effort, large: bool) -> float:
    """How long it may be, in standard errors. What it leaves is of second order."""
    if large:
        return 0.25
    return 1e-6 if effort == _NO_PROBING else 0.02


def slopes_at(point: ScorePoint, effort: Effort) -> Slopes:
    """By differences, over a share of the way to the nearer bound."""
    score = point.score
    spatial = point.residuals.spatial

    def outputs(where: ScorePoint) -> Array:
        return np.concatenate([where.values, where.residuals.beta, [where.residuals.sigma2]])

    here = outputs(point)
    # Solves on a large map are too loose for a short step, and large offsets in the data are for a very short one.
    precise = effort == _NO_PROBING and point.residuals.stacked.shape[0] <= MOST_IDENTITY_PROBES
    share = 2e-5 if precise else 2e-3
    columns = []
    for name, value in spatial.items():
        step = share * _distance_to_bound(score, name, value)
        below = outputs(score.at(spatial | {name: value - step}, effort))
        if name in score.spectra or effort.diagonal == EXACT:
            columns.append((here - below) / step)
        else:
            # Other weights get a fresh spectrum, whose error cancels only against that of another fresh one.
            above = outputs(score.at(spatial | {name: value + step}, effort))
            columns.append((above - below) / (2 * step))
    count = len(spatial)
    jacobian = np.reshape(columns, (count, len(here))).T
    return Slopes(score=jacobian[:count], beta=jacobian[count:-1], sigma2=jacobian[-1])


def _range(score: Score, name: str, value: float) -> tuple[float, float]:
    """That of a coefficient, widened to reach ``value`` if the true range does."""
    if name not in score.spectra:
        assert score.reweighting is not None
        return score.reweighting.range
    score.spectra[name] = score.spectra[name].admitting(value)
    lower, upper = score.spectra[name].interval
    lower = max(lower, score.settings.floor)
    if score.reweighting is not None:
        lower = max(lower, score.reweighting.lowest_rho)
    return lower, upper


def _distance_to_bound(score: Score, name: str, value: float) -> float:
    lower, upper = _range(score, name, value)
    return min(value - lower, upper - value)


def _has_moved(start: ScorePoint, end: ScorePoint) -> bool:
    """Whether the slopes at ``start`` are stale at ``end``."""
    for name, value in end.residuals.spatial.items():
        distance = abs(value - start.residuals.spatial[name])
        if distance > _STALE_SLOPE * _distance_to_bound(end.score, name, value):
            return True
    return False


# How much probing the equations need


def _first_effort(score: Score, start: dict[str, float]) -> tuple[ScorePoint, Effort, Effort]:
    """The first point, the effort for the search, and that for its last steps."""
    cells = score.problem.outcome.size
    rough = Effort(0, int(np.clip(ROUGH_PROBE_ENTRIES // cells, 1, 8)), rough=True)
    point = score.at(start, rough)
    engines = point.residuals.stacked.problem.engines.values()
    span = point.residuals.nuisance.span
    basis_entries = 0 if span is None else span.width * cells

    if score.settings.logdet == "auto":
        exact_wanted = all(engine.exact_is_cheap for engine in engines)
    else:
        exact_wanted = score.settings.logdet != "lanczos"
    exact_diagonal = exact_wanted and all(form.has_exact_diagonal for form in point.forms)
    # Where the rest is probed anyway, an exact projection would take the longest by far.
    most_entries = FINALLY_EXACT_ENTRIES if exact_wanted else FINALLY_EXACT_ENTRIES / 10
    final = Effort(diagonal=EXACT if exact_diagonal else 1, projection=EXACT if basis_entries <= most_entries else 6)

    small = basis_entries <= ALWAYS_EXACT_ENTRIES and all(engine.dense for engine in engines)
    if final == _NO_PROBING and small:
        return score.at(start, final), final, final
    return point, rough, final


def _more_effort(point: ScorePoint, slopes: Slopes, effort: Effort, share: float) -> Effort:
    """What would keep the noise within a ``share`` of the contracts, as far as that is affordable."""
    diagonal = _diagonal_probes(point, slopes, effort.diagonal, share * CONTRACT)
    projection = _projection_probes(point, slopes, effort.projection, share * GAP_CONTRACT)
    return Effort(diagonal, projection)


def _diagonal_probes(point: ScorePoint, slopes: Slopes, probes: int, allowed: float) -> int:
    noise = _noise_in_errors(point, slopes, [centring.diagonal_noise for centring in point.centrings])
    excess = SIGMAS * noise / allowed
    if not excess > 1:
        return probes
    needed = int(np.ceil(probes * excess**2))
    may_be_exact = point.score.settings.logdet != "lanczos" and all(form.has_exact_diagonal for form in point.forms)
    if may_be_exact and needed > MOST_DIAGONAL_PROBES:
        return EXACT
    affordable = max(MOST_DIAGONAL_PROBES, PROJECTION_PROBE_ENTRIES // 8 // point.residuals.innovations.size)
    return min(needed, affordable)


def _projection_probes(point: ScorePoint, slopes: Slopes, probes: int, allowed: float) -> int:
    noise = _noise_in_errors(point, slopes, [centring.projection_noise for centring in point.centrings])
    excess = 2 * noise / allowed
    if not excess > 1:
        return probes
    affordable = max(probes, PROJECTION_PROBE_ENTRIES // point.residuals.innovations.size)
    needed = min(int(np.ceil(probes * excess**2 * 1.2)), affordable)
    # A whole basis has no noise, which is worth twice the work.
    span = point.residuals.nuisance.span
    if span is not None and span.width <= min(2 * needed, affordable):
        return max(needed, span.width)
    return needed


def _sharpened(point: ScorePoint, slopes: Slopes, effort: Effort, spatial: dict[str, float]) -> ScorePoint:
    """The score at ``spatial``, from spectra that are accurate enough there."""
    sensitivity = np.maximum(np.abs(np.linalg.pinv(slopes.score)), 1e-300)
    # For each equation, the least error that moves some estimate by a standard error.
    equation_errors = (_rough_std_errors(point, slopes)[:, None] / sensitivity).min(axis=0)
    # The contract is shared by the spectra and the two kinds of probes.
    unit_errors = equation_errors / point.trace_scale() / (2 + len(spatial))
    point.score.sharpen(spatial, dict(zip(spatial, unit_errors, strict=True)))
    return point.score.at(spatial, effort)


def _rough_std_errors(point: ScorePoint, slopes: Slopes) -> Array:
    """As the information matrix would give them."""
    return np.sqrt(point.residuals.sigma2 * np.abs(np.linalg.pinv(slopes.score).diagonal()))


def _noise_in_errors(point: ScorePoint, slopes: Slopes, variances: list[float]) -> float:
    """The largest standard deviation, in standard errors, that such noise in the equations gives an estimate."""
    deviations = np.sqrt(np.linalg.pinv(slopes.score) ** 2 @ variances)
    return float((deviations / _rough_std_errors(point, slopes)).max())
