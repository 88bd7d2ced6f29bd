"""What is taken off a quadratic form e'JFe so that its mean is zero.

Under equal variances that is c·e'e with c = tr JF/tr J. Under unequal ones it is e'Λu with Λ = diag(JF)/diag(J),
which leaves the form with a zero diagonal (after Liu and Yang 2015).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...linalg.sparse.types import Array
from ...linalg.traces.spectrum import feedback
from .cells import Residuals, period_engines
from .forms import Form, blocks, probe_block

EXACT = 2**62
"""As a number of probes: as many as make the result exact."""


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
    leverage
        diag(I − J), where it was needed.
    """

    shift: Array | float
    diagonal_noise: float = 0.0
    projection_noise: float = 0.0
    trace_error: float = 0.0
    leverage: Array | float = 0.0


def _spanning(at: Residuals, count: int, seed: int) -> Iterator[Array]:
    """Blocks Y, shaped n × T × k, whose YY' sum to I − J; if that is balanced, to its part within a period."""
    span, cells = at.nuisance.span, at.cells
    if span is None:
        if cells.effects.space is not None:
            yield cells.effects.space.complement(np.random.default_rng(seed))[:, None]
        return
    count = min(count, span.width)
    for columns in blocks(count, cells.problem.outcome.size):
        yield span.spanning(probe_block(span.width, columns, count, [seed, 2])).reshape(*cells.shape, -1)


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
    space, products = cells.effects.space, at.innovations**2
    lost: Array | float = 0.0
    leverage: Array | float = 0.0
    shares = [np.zeros(0)]
    for block in _spanning(at, effort.projection, seed):
        pulled = form(block, True) - own[..., None] * block
        if form.two_sided:
            pushed = form(block)
            pulled += space(pushed[:, 0])[:, None] if cells.balanced and space else at.nuisance(pushed)
        pulled *= block
        lost, leverage = lost + pulled.sum(axis=2), leverage + np.einsum("itk,itk->it", block, block)
        if not cells.balanced:
            shares.append(np.einsum("it,itk->k", products, pulled))
    noise = _noise(at, effort.projection, shares) * (products.size / cells.freedom) ** 2
    kept = 1 - np.asarray(leverage)
    # A cell that J makes zero needs no centring. Probes only roughly know which those are.
    shift = np.where(
        kept > (1e-7 if cells.balanced or effort.projection == EXACT else 0.05),
        own - lost / np.maximum(kept, 1e-7),
        own,
    )
    return Centring(shift, diagonal_noise, noise, _trace_error(at, form), leverage)
