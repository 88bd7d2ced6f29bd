"""Lagrange multiplier tests that hold under unequal variances and serial correlation.

Each is the robust score of a coefficient at zero, less what the other coefficient explains of it. That share comes
from the scores' expected slopes: the observed ones hold the very dependence that is tested for. After least squares
the tests are close to Born and Breitung's (2011).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...linalg.engine import Engine
from ...linalg.forms.diagonals import colours
from ...linalg.kernels.krylov import probes_or_identity, signs
from ...linalg.sparse.types import Array
from ..core.problem import Problem, Settings
from ..recentred.centring import EXACT, Effort
from ..recentred.forms import blocks
from ..recentred.score import Score, ScorePoint
from ..tuning import EXACT_VARIANCE_ENTRIES, VARIANCE_PROBE_ENTRIES
from .specification import Row, chi_square

_COLOURED_CELLS = 30_000
"""Up to this many cells a few large residuals can decide a trace, and nearby units get separate probes."""

_PROJECTION_ENTRIES = 8_000_000
"""Probes times cells for what absorbed effects and gaps take from a score. Their noise is added to its variance."""

_FEWEST_PROBES = 16
"""However large the map, enough of those probes to measure their noise."""

_LAG, _ERROR = 0, 1


def robust_lagrange_tests(
    problem: Problem, point: dict[str, float], engine: Engine, settings: Settings
) -> dict[str, Row]:
    """For each of ρ and λ that is not in ``point``, which holds the estimates of the others, with ``engine`` as W."""
    if len(point) == 2:
        return {}
    larger = replace(problem, lag=problem.lag or engine, error=problem.error or engine, extra=())
    size = problem.outcome.size
    probes = EXACT if size**2 <= EXACT_VARIANCE_ENTRIES else max(_PROJECTION_ENTRIES // size, _FEWEST_PROBES)
    effort = Effort(EXACT if engine.dense else 0, probes)
    score = Score(larger, settings, robust=problem.unobserved is None)
    at = score.at({name: point.get(name, 0.0) for name in ("rho", "lam")}, effort)
    slope, variance = _expected_moments(at)

    def test(own: int, given_other: bool) -> Row:
        other = 1 - own
        contrast = np.eye(2)[own]
        if given_other:
            contrast[other] = -slope[own, other] / slope[other, other]
        return chi_square((contrast @ at.values) ** 2 / (contrast @ variance @ contrast), 1)

    if point:
        return {"lm_error": test(_ERROR, True)} if "rho" in point else {"lm_lag": test(_LAG, True)}
    rows = {"lm_lag": test(_LAG, False), "lm_error": test(_ERROR, False)}
    # Without a regressor that tells a lag from an error, the two equations are one.
    if abs(variance[0, 1]) < (1 - 1e-6) * np.sqrt(variance[0, 0] * variance[1, 1]):
        rows |= {"robust_lm_lag": test(_LAG, True), "robust_lm_error": test(_ERROR, True)}
        rows["lm_sarma"] = chi_square(float(at.values @ np.linalg.solve(variance, at.values)), 2)
    return rows


def _expected_moments(at: ScorePoint) -> tuple[Array, Array]:
    """Minus the expected slopes of the two scores in (ρ, λ), and the scores' variance.

    The score of ρ is z'e + e'Ke and that of λ is e'Ke, with z the part of Wy that the mean explains and K = J(F − Λ)J
    for each one's own F. Then the slopes are z'z + tr (Kₐ + Kₐ')FᵦΣ, and the variance is z'Σz + tr ΣKₐΣ(Kᵦ + Kᵦ').
    """
    residuals = at.residuals
    robust = at.score.robust
    errors = at.restored_innovations if robust else np.full(residuals.stacked.shape, np.sqrt(residuals.sigma2))

    def by_source(values: Array) -> Array:
        """A unit's errors may be correlated over time in any way, unless they are taken to be alike."""
        weighted = errors[..., None] * values
        return weighted.sum(axis=1) if robust else weighted.reshape(errors.size, -1)

    slope = np.zeros((2, 2))
    variance = np.zeros((2, 2))
    for probes in _probes(at):
        shocks = errors[..., None] * probes
        start = residuals.nuisance(shocks)
        forward = [residuals.nuisance(at.centred_form(which, start, False)) for which in (_LAG, _ERROR)]
        backward = [residuals.nuisance(at.centred_form(which, start, True)) for which in (_LAG, _ERROR)]
        both = np.array(forward) + np.array(backward)
        moved = np.array([form(shocks) for form in at.forms])
        slope += np.einsum("aitk,bitk->ab", both, moved)
        sums = np.array([by_source(values) for values in both])
        variance += np.einsum("aik,bik->ab", sums, sums) / 2

    signal = _signal(at)
    slope[_LAG, _LAG] += np.vdot(signal, signal)
    variance[_LAG, _LAG] += np.sum(by_source(signal[..., None]) ** 2)
    return slope, variance + np.diag([centring.projection_noise for centring in at.centrings])


def _signal(at: ScorePoint) -> Array:
    """z: what Xβ and the effects put into Wy, net of the regressors and the effects."""
    residuals = at.residuals
    form = at.forms[_LAG]
    echo = form(residuals.innovations[..., None])[..., 0]
    signal = residuals.nuisance(at.slope_of_residuals(form) - echo)
    regressors = residuals.nuisance.projected[: len(residuals.beta)]
    if not regressors:
        return signal
    basis = np.linalg.qr(np.column_stack([column.ravel() for column in regressors]))[0]
    return signal - (basis @ (basis.T @ signal.ravel())).reshape(signal.shape)


def _probes(at: ScorePoint) -> Iterator[Array]:
    """Blocks Z, n × 1 × k by unit or n × T × k by cell, with E[ZZ'] = I over all blocks."""
    seed = at.score.settings.seed
    n, periods = at.residuals.stacked.shape
    size = n * periods
    shape = (n, 1 if at.score.robust else periods)
    length = shape[0] * shape[1]
    links = at.forms[_ERROR].engine.weights
    if length * size <= EXACT_VARIANCE_ENTRIES:
        count = length
    elif size <= _COLOURED_CELLS and hasattr(links, "indptr"):
        rng = np.random.default_rng([seed, 4])
        colour = colours(links, rng)
        flips = signs(rng, shape, float)
        for columns in blocks(colour.max() + 1, size):
            yield flips[..., None] * (colour[:, None, None] == np.array(columns))
        return
    else:
        count = int(np.clip(VARIANCE_PROBE_ENTRIES // size, 2, 512))
    for columns in blocks(count, 4 * size):
        yield probes_or_identity(length, count, [seed, 3, columns.start], columns).reshape(*shape, -1)
