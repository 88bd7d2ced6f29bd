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
_FEW_SWEEPS = 4
"""Each sweep leaves about 1/(m − 1) of the error in Λ for groups of m, and the first error is itself small."""

_SETTLED_SHIFT = 1e-10
"""The change in Λ at which sweeps end."""

_SPILL_PROBES = (2, 64)
_SPILL_ENTRIES = 8_000_000
"""Probes for the sweeps, and probes times cells. They find a term that is far smaller than diag(JF)."""

_LEAST_KEPT = 0.25
"""Dividing the noise of those probes by a smaller diagonal of J could make it grow from sweep to sweep."""


@dataclass(frozen=True)
class Effort:
    """Numbers of probes: for the diagonal of F, where 0 takes its nearest polynomial's, and for the projection."""

    diagonal: int
    projection: int


@dataclass(frozen=True)
class Centring:
    """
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


def _spanning(at: Residuals, count: int, seed: int) -> Iterator[Array]:
    """Blocks Y, shaped n × T × k, whose YY' sum to I − J; if that is balanced, to its part within a period."""
    span, cells = at.nuisance.span, at.cells
    if span is None:
        if cells.effects.space is not None:
            yield cells.effects.space.complement(np.random.default_rng(seed))[:, None]
        return
    count = min(count, span.width)
    for columns in blocks(count, cells.problem.outcome.size):
        probes = probes_or_identity(span.width, count, [seed, 2, columns.start], columns)
        yield span.spanning(probes).reshape(*cells.shape, -1)


def _noise(at: Residuals, count: int, shares: list[Array]) -> float:
    """The variance of a sum, from each probe's share in it."""
    span = at.nuisance.span
    return (
        0.0 if span is None or count == 1 or count >= span.width else float(np.concatenate(shares).var(ddof=1) * count)
    )


def _repeats(at: Residuals, form: Form) -> float:
    """How often each period's weights count."""
    cells = at.cells
    return (cells.shape[1] - (cells.balanced and cells.effects.unit)) / len(period_engines(form.engine))


def _trace_error(at: Residuals, form: Form) -> float:
    return at.sigma2 * _repeats(at, form) * float(form.rule.error(feedback(form.coefficient)))


def _own_diagonal(at: Residuals, form: Form, effort: Effort, seed: int) -> tuple[Array, float]:
    if effort.diagonal == EXACT:
        return form.exact_diagonal(), 0.0
    if effort.diagonal:
        diagonal, variance = form.probed_diagonal(effort.diagonal, seed)
    else:
        diagonal, variance = form.rough_diagonal(), form.foretold_variance()
    squares = at.innovations**2
    squares = squares if diagonal.shape[1] > 1 else squares.sum(axis=1)
    # A known trace cancels the error that the cells have in common. Two cells share each error of a probe.
    spread = squares.var() if form.numerator is None else np.mean(squares**2)
    return diagonal, float(2 * variance * spread * squares.size)


def constant_centring(at: Residuals, form: Form, effort: Effort, seed: int) -> Centring:
    cells, repeats = at.cells, _repeats(at, form)
    if form.numerator is None:
        trace, diagonal_noise = repeats * form.traces().sum(), 0.0
    else:
        diagonal, diagonal_noise = _own_diagonal(at, form, effort, seed)
        trace = repeats * diagonal.sum()
    along, sizes = [np.zeros(0)], [np.zeros(0)]
    for block in _spanning(at, effort.projection, seed):
        along.append(np.einsum("itk,itk->k", block, form(block)))
        sizes.append(np.einsum("itk,itk->k", block, block))
    lost, size, noise = float(np.concatenate(along).sum()), float(np.concatenate(sizes).sum()), 0.0
    if cells.balanced:
        lost *= repeats
    else:
        # The rank is known, which takes most of the noise out of the ratio.
        shares = [a - lost / size * b for a, b in zip(along, sizes, strict=True)]
        noise = at.sigma2**2 * _noise(at, effort.projection, shares)
        lost *= (cells.problem.outcome.size - cells.freedom) / size
    return Centring((trace - lost) / cells.freedom, diagonal_noise, noise, _trace_error(at, form))


def diagonal_centring(at: Residuals, form: Form, effort: Effort, seed: int) -> Centring:
    cells = at.cells
    own, diagonal_noise = _own_diagonal(at, form, effort, seed)
    squares = at.innovations**2
    lost: Array | float = 0.0
    leverage: Array | float = 0.0
    shares = [np.zeros(0)]
    for block in _spanning(at, effort.projection, seed):
        pulled = form(block, True) - own[..., None] * block
        if form.two_sided:
            pulled += _projected(at, form(block))
        pulled *= block
        lost = lost + pulled.sum(axis=2)
        leverage = leverage + np.einsum("itk,itk->it", block, block)
        if not cells.balanced:
            shares.append(np.einsum("it,itk->k", squares, pulled))
    noise = _noise(at, effort.projection, shares) * (squares.size / cells.freedom) ** 2
    shift = own
    if not np.isscalar(lost):
        shift, sweep_noise = _solved_shift(at, own, np.asarray(lost), np.asarray(leverage), effort, seed)
        noise += sweep_noise
    return Centring(shift, diagonal_noise, noise, _trace_error(at, form))


def _projected(at: Residuals, block: Array) -> Array:
    """J times a block of ``_spanning``."""
    space = at.cells.effects.space
    return space(block[:, 0])[:, None] if at.cells.balanced and space else at.nuisance(block)


def _solved_shift(
    at: Residuals, own: Array, lost: Array, leverage: Array, effort: Effort, seed: int
) -> tuple[Array, float]:
    """Λ by Jacobi's sweeps, where diag(JF) = diag(J)·own − lost; and the variance that their probes add to the score.

    (J∘J) diag Λ = diag(J)·diag Λ − diag(JΛP) for P = I − J. The last term sums to zero, so the start, which leaves
    it out, is already right under equal variances. Where J∘J is singular, as for pairs, the sweeps approach least
    squares in all that e'Λe depends on.
    """
    span, size = at.nuisance.span, at.innovations.size
    exact = span is None or effort.projection >= span.width
    kept = 1 - leverage
    # A cell that J makes zero needs no centring. Probes only roughly know which those are.
    reciprocal = np.where(kept > (1e-7 if exact else 0.05), 1 / np.maximum(kept, 1e-7), 0.0)
    start = own - lost * reciprocal
    small = size <= _WHOLE_PROJECTION_CELLS
    if span is None or span.orthogonal:
        # One probe is exact for one set of dummies.
        block = next(_spanning(at, 1, seed))
        return _swept(start, lambda shift: _spills(at, block, shift)[..., 0] * reciprocal, small), 0.0
    if small and exact:
        overlaps = at.nuisance.squared_projection

        def spill(shift: Array) -> Array:
            return (leverage * shift - (overlaps @ shift.ravel()).reshape(shift.shape)) * reciprocal

        return _swept(start, spill, small), 0.0
    if not effort.diagonal:
        return start, 0.0  # A rough search needs no more.
    count = int(np.clip(_SPILL_ENTRIES // size, *_SPILL_PROBES))
    block = np.concatenate(list(_spanning(at, count, seed + 1)), axis=2)
    reciprocal = np.minimum(reciprocal, 1 / _LEAST_KEPT)
    shift = _swept(start, lambda shift: _spills(at, block, shift).sum(axis=2) * reciprocal, False)
    shares = np.einsum("it,itk->k", at.innovations**2 * reciprocal, _spills(at, block, shift))
    return shift, _noise(at, count, [shares])


def _spills(at: Residuals, block: Array, shift: Array) -> Array:
    """Each probe's share in diag(JΛP)."""
    return block * _projected(at, shift[..., None] * block)


def _swept(start: Array, correction: Callable[[Array], Array], to_rounding: bool) -> Array:
    shift = start
    for _ in range(_MOST_SWEEPS if to_rounding else _FEW_SWEEPS):
        previous = shift
        shift = start + correction(shift)
        if np.abs(shift - previous).max() < _SETTLED_SHIFT:
            break
    return shift
