"""What is taken off a quadratic form e'JFe so that its mean is zero.

Under equal variances that is c·e'e with c = tr JF/tr J. Under unequal ones it is e'Λe for the diagonal Λ that
solves (J∘J) diag Λ = diag(JF), which leaves JF − JΛJ with a zero diagonal (after Liu and Yang 2015). Only e enters
either, so nothing that the effects absorb can.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...linalg.kernels.krylov import probes_or_identity
from ...linalg.sparse.types import Array
from ...linalg.traces.spectrum import feedback
from .forms import Form, blocks
from .residuals import Residuals, period_engines

EXACT = 2**62
"""As a number of probes: as many as make the result exact."""

_WHOLE_PROJECTION_CELLS = 1_000
"""Up to this many cells, I − J is formed whole, and Λ is found to rounding."""

_MOST_SWEEPS = 100
"""Bounds the sweeps on a small problem, which go on to rounding."""

_FEW_SWEEPS = 4
"""Each sweep leaves about 1/(m − 1) of the error in Λ for groups of m, and the first error is itself small."""

_SETTLED_SHIFT = 1e-10
"""The change in Λ at which sweeps end."""

_SPILL_PROBES = (2, 64)
"""The fewest and the most probes for the sweeps. They find a term that is far smaller than diag(JF)."""

_SPILL_ENTRIES = 8_000_000
"""Probes times cells for the sweeps, within those bounds."""

_LEAST_KEPT = 0.25
"""Dividing the noise of the sweeps' probes by a smaller diagonal of J could make it grow from sweep to sweep."""


@dataclass(frozen=True)
class Effort:
    """Numbers of probes: for the diagonal of F, where 0 takes its nearest polynomial's, and for the projection."""

    diagonal: int
    projection: int
    rough: bool = False
    """Whether it only has to bring a search near its root."""


@dataclass(frozen=True)
class Centring:
    """The centring of one form, with the errors that approximation leaves in its equation.

    Attributes
    ----------
    shift
        c, or Λ by cell.
    diagonal_noise, projection_noise
        The variance that each kind of probing adds to the score. With no probe of the diagonal, that of one.
    trace_error
        A bound on the score's error from the spectrum.
    """

    shift: Array | float
    diagonal_noise: float = 0.0
    projection_noise: float = 0.0
    trace_error: float = 0.0


def constant_centring(residuals: Residuals, form: Form, effort: Effort, seed: int) -> Centring:
    """c = (tr F − tr PF)/(N − r), for P = I − J."""
    stacked = residuals.stacked
    repeats = _repeats(residuals, form)
    if form.numerator is None:
        trace_f = repeats * form.traces().sum()
        diagonal_noise = 0.0
    else:
        diagonal, diagonal_noise = _form_diagonal(residuals, form, effort, seed)
        trace_f = repeats * diagonal.sum()

    # Each probe's share in tr PF and in tr P.
    shares_pf = np.zeros(0)
    shares_p = np.zeros(0)
    for probes in _projection_probes(residuals, effort.projection, seed):
        shares_pf = np.append(shares_pf, np.einsum("itk,itk->k", probes, form(probes)))
        shares_p = np.append(shares_p, np.einsum("itk,itk->k", probes, probes))
    trace_pf = float(shares_pf.sum())
    if stacked.balanced:
        trace_pf *= repeats
        projection_noise = 0.0
    else:
        # tr P is the rank, which is known. That takes most of the noise out of the ratio.
        probed_rank = float(shares_p.sum())
        rank = stacked.problem.outcome.size - stacked.residual_df
        deviations = shares_pf - trace_pf / probed_rank * shares_p
        projection_noise = residuals.sigma2**2 * _noise(residuals, effort.projection, [deviations])
        trace_pf *= rank / probed_rank
    c = (trace_f - trace_pf) / stacked.residual_df
    return Centring(c, diagonal_noise, projection_noise, _trace_error(residuals, form))


def diagonal_centring(residuals: Residuals, form: Form, effort: Effort, seed: int) -> Centring:
    """Λ, from diag(JF) = diag(J)·diag F − ``lost``, where ``lost`` is what the other cells bring in through P."""
    stacked = residuals.stacked
    diagonal, diagonal_noise = _form_diagonal(residuals, form, effort, seed)
    squares = residuals.innovations**2
    lost: Array | float = 0.0
    leverage: Array | float = 0.0
    shares = [np.zeros(0)]
    for probes in _projection_probes(residuals, effort.projection, seed):
        off_diagonal = form(probes, transpose=True) - diagonal[..., None] * probes
        if form.two_sided:
            off_diagonal += _projected(residuals, form(probes))
        off_diagonal *= probes
        lost = lost + off_diagonal.sum(axis=2)
        leverage = leverage + np.einsum("itk,itk->it", probes, probes)
        if not stacked.balanced:
            shares.append(np.einsum("it,itk->k", squares, off_diagonal))
    projection_noise = _noise(residuals, effort.projection, shares) * (squares.size / stacked.residual_df) ** 2

    shift = diagonal
    if not np.isscalar(lost):
        shift, sweep_noise = _solved_shift(residuals, diagonal, np.asarray(lost), np.asarray(leverage), effort, seed)
        projection_noise += sweep_noise
    return Centring(shift, diagonal_noise, projection_noise, _trace_error(residuals, form))


def _form_diagonal(residuals: Residuals, form: Form, effort: Effort, seed: int) -> tuple[Array, float]:
    """diag F, and the variance that its probes add to the score."""
    if effort.diagonal == EXACT:
        return form.exact_diagonal(), 0.0
    if effort.diagonal:
        diagonal, variance = form.probed_diagonal(effort.diagonal, seed)
    else:
        diagonal = form.rough_diagonal()
        variance = form.foretold_variance()
    squares = residuals.innovations**2
    if diagonal.shape[1] == 1:
        squares = squares.sum(axis=1)
    # A known trace cancels the error that the cells have in common. Two cells share each error of a probe.
    spread = squares.var() if form.numerator is None else np.mean(squares**2)
    return diagonal, float(2 * variance * spread * squares.size)


def _repeats(residuals: Residuals, form: Form) -> float:
    """How often each period's weights count."""
    stacked = residuals.stacked
    periods = stacked.shape[1]
    if stacked.balanced and stacked.effects.unit:
        periods -= 1
    return periods / len(period_engines(form.engine))


def _trace_error(residuals: Residuals, form: Form) -> float:
    error = float(form.spectrum.error(feedback(form.coefficient)))
    return residuals.sigma2 * _repeats(residuals, form) * error


# Probes of P = I − J


def _projection_probes(residuals: Residuals, count: int, seed: int) -> Iterator[Array]:
    """Blocks Y, shaped n × T × k, whose YY' sum to P; if that is balanced, to its part within a period."""
    stacked = residuals.stacked
    span = residuals.nuisance.span
    if span is None:
        if stacked.effects.space is not None:
            yield stacked.effects.space.complement(np.random.default_rng(seed))[:, None]
        return
    count = min(count, span.width)
    for columns in blocks(count, stacked.problem.outcome.size):
        probes = probes_or_identity(span.width, count, [seed, 2, columns.start], columns)
        yield span.projection_root(probes).reshape(*stacked.shape, -1)


def _projected(residuals: Residuals, probes: Array) -> Array:
    """J times an array shaped like a block of ``_projection_probes``."""
    space = residuals.stacked.effects.space
    if residuals.stacked.balanced and space:
        return space(probes[:, 0])[:, None]
    return residuals.nuisance(probes)


def _noise(residuals: Residuals, count: int, shares: list[Array]) -> float:
    """The variance of a sum, from each probe's share in it."""
    span = residuals.nuisance.span
    if span is None or count == 1 or count >= span.width:
        return 0.0
    return float(np.concatenate(shares).var(ddof=1) * count)


# Solving (J∘J) diag Λ = diag(JF)


def _solved_shift(
    residuals: Residuals, diagonal: Array, lost: Array, leverage: Array, effort: Effort, seed: int
) -> tuple[Array, float]:
    """Λ by Jacobi's sweeps, and the variance that their probes add to the score.

    (J∘J) diag Λ = diag(J)·diag Λ − diag(JΛP). The last term sums to zero, so the start, which leaves it out, is
    already right under equal variances. Where J∘J is singular, as for pairs, the sweeps approach least squares in all
    that e'Λe depends on.
    """
    span = residuals.nuisance.span
    cells = residuals.innovations.size
    exact = span is None or effort.projection >= span.width
    small = cells <= _WHOLE_PROJECTION_CELLS
    diagonal_j = 1 - leverage
    # A cell that J makes zero needs no centring. Probes only roughly know which those are.
    zero = 1e-7 if exact else 0.05
    reciprocal = np.where(diagonal_j > zero, 1 / np.maximum(diagonal_j, 1e-7), 0.0)
    start = diagonal - lost * reciprocal

    if span is None or span.orthogonal:
        # One probe is exact for one set of dummies.
        probe = next(_projection_probes(residuals, 1, seed))
        return _swept(start, lambda shift: _spills(residuals, probe, shift)[..., 0] * reciprocal, small), 0.0
    if small and exact:
        squared_p = residuals.nuisance.squared_projection

        def correction(shift: Array) -> Array:
            spill = leverage * shift - (squared_p @ shift.ravel()).reshape(shift.shape)
            return spill * reciprocal

        return _swept(start, correction, to_rounding=True), 0.0
    if effort.rough:
        return start, 0.0  # A rough search needs no more.

    count = int(np.clip(_SPILL_ENTRIES // cells, *_SPILL_PROBES))
    probes = np.concatenate(list(_projection_probes(residuals, count, seed + 1)), axis=2)
    reciprocal = np.minimum(reciprocal, 1 / _LEAST_KEPT)
    shift = _swept(start, lambda shift: _spills(residuals, probes, shift).sum(axis=2) * reciprocal, to_rounding=False)
    shares = np.einsum("it,itk->k", residuals.innovations**2 * reciprocal, _spills(residuals, probes, shift))
    return shift, _noise(residuals, count, [shares])


def _spills(residuals: Residuals, probes: Array, shift: Array) -> Array:
    """Each probe's share in diag(JΛP)."""
    return probes * _projected(residuals, shift[..., None] * probes)


def _swept(start: Array, correction: Callable[[Array], Array], to_rounding: bool) -> Array:
    shift = start
    for _ in range(_MOST_SWEEPS if to_rounding else _FEW_SWEEPS):
        previous = shift
        shift = start + correction(shift)
        if np.abs(shift - previous).max() < _SETTLED_SHIFT:
            break
    return shift
