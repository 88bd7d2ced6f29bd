"""Unequal variances: what they go with, and what they do to the standard errors and to ρ and λ.

The size is the distance from the median, capped. Unlike a square, it is bounded, so one outlier at a point of high
leverage proves nothing; unlike the distance from zero, it does not feel the error in β when the errors are skewed.
Variances are those under a permutation of the units, and of the periods within each.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import chdtrc, ndtr

from ...linalg.derived_engines import SimilarEngine, UniformEngine, VaryingEngine
from ...linalg.engine import Engine
from ...linalg.sparse.csr import row_sums, with_data
from ...linalg.sparse.types import Array
from ...linalg.traces.spectrum import feedback
from ..core.problem import Estimate
from ..tuning import CHECK_LEVEL, FITTED_EXACTLY, REDUNDANT
from .finding import Finding, biased, spoils_interval, two_sided, verdict_of, wrong_error
from .sample import Influence, ResidualSample, influence_of

SUPPORTING_LEVEL = 0.05
"""Once variances are known to differ, this is evidence enough that a given estimate feels it."""

LARGEST_SPREAD = 3.0
"""The size of a residual is capped at this many times the mean size, which 2% of normal errors exceed."""

# What the checks need to know of each unit's links, at a cost in proportion to the links.


def _stored(engine: Engine) -> list[Engine]:
    periods = engine.periods if isinstance(engine, VaryingEngine) else [engine]
    # Scaling by case weights changes neither the links nor the diagonals.
    plain = dict.fromkeys(each.original if isinstance(each, SimilarEngine) else each for each in periods)
    return [each.core if isinstance(each, UniformEngine) else each for each in plain]


def neighbour_counts(engine: Engine, rows: Array | slice) -> Array:
    """On average over the periods, where the weights change."""
    pointers = [each.weights.indptr for each in _stored(engine)]
    return np.mean([each[1:][rows] - each[:-1][rows] for each in pointers], axis=0)


def echoes(engine: Engine, rows: Array | slice) -> Array:
    """diag W²: how much of a unit's shock comes straight back to it. The diagonal of W(I − ρW)⁻¹ follows it."""
    found = [_echoes(each, rows) for each in _stored(engine)]
    return found[0] if len(found) == 1 else np.mean(found, axis=0)


def _echoes(engine: Engine, rows: Array | slice) -> Array:
    if engine.dense:
        matrix = engine.weights.toarray()
        return np.einsum("ij,ji->i", matrix, matrix)[rows]
    if not isinstance(rows, slice):
        block = engine.weights[rows]
        back = engine.weights[block.indices, np.repeat(rows, np.diff(block.indptr))] if block.nnz else 0.0
        return row_sums(with_data(block, block.data * back))
    if "structure" not in vars(engine):
        return row_sums(engine.weights.multiply(engine.weights.T).tocsr())
    # A similarity by a diagonal matrix leaves the diagonal alone.
    matrix = engine.structure.working
    products = with_data(matrix, matrix.data**2) if engine.symmetric else matrix.multiply(matrix.T).tocsr()
    return engine.structure.restore(row_sums(products))


# Tests of whether the size of the residuals goes with something else, which long tails do not fool.


def size_measure(residuals: Array) -> Callable[[Array], Array]:
    """The size of a residual, with the centre and the scale of these."""
    centre = np.partition(residuals, len(residuals) // 2)[len(residuals) // 2]
    return partial(_size, centre=centre, cap=LARGEST_SPREAD * np.abs(residuals - centre).mean())


def _size(values: Array, centre: float, cap: float) -> Array:
    sizes = values - centre
    return np.minimum(np.abs(sizes, out=sizes), cap, out=sizes)


class Spread:
    """The ``sizes`` of the residuals in the cells that are ``used``. Candidates are shaped k × units × periods."""

    def __init__(self, sizes: Array, used: Array) -> None:
        self._used, self._cells, periods = used, np.count_nonzero(used), sizes.shape[1]
        self._sizes = self.centred(sizes[None])[0]
        squares, totals = self._sizes**2, self._sizes.sum(axis=1)
        whole, between = squares.sum() / self._cells, totals @ totals / self._cells
        self._own = (periods * whole - between) / (periods - 1) if periods > 1 else whole
        self._shared = (between - self._own) / periods
        self._third = np.vdot(squares, self._sizes) / self._cells

    def centred(self, candidates: Array) -> Array:
        means = candidates.reshape(len(candidates), -1) @ self._used.ravel() / self._cells
        return (candidates - means[:, None, None]) * self._used

    def each(self, candidates: Array, inflation: Array | float = 1.0) -> tuple[Array, Array]:
        """z and the two-sided p-value of each. ``inflation`` multiplies a variance that leaves some pairs out."""
        centred = self.centred(candidates)
        flat, totals = centred.reshape(len(centred), -1), centred.sum(axis=2)
        squares = flat**2
        variance = inflation * (self._own * squares.sum(axis=1) + self._shared * np.einsum("ki,ki->k", totals, totals))
        constant = squares.sum(axis=1) <= REDUNDANT**2 * np.einsum("kit,kit->k", candidates, candidates)
        error = np.where(constant | ~(variance > 0), np.inf, np.sqrt(np.abs(variance)))
        z = flat @ self._sizes.ravel() / error
        skewness = self._third * np.einsum("kc,kc->k", squares, flat) / error**3
        # A few cells may carry the whole sum. Its long tail is then that of a chi-square with the same skewness.
        df = 8 / np.maximum(skewness * np.sign(z), 1e-3) ** 2
        return z, np.minimum(2 * np.maximum(chdtrc(df, df + np.abs(z) * np.sqrt(2 * df)), ndtr(-np.abs(z))), 1)

    def joint(self, candidates: Array) -> tuple[float, int, Array]:
        """The chi-square statistic, its degrees of freedom, and the mix of the candidates that fits the sizes best."""
        centred = self.centred(candidates)
        flat, totals = centred.reshape(len(centred), -1), centred.sum(axis=2)
        variance = self._own * (flat @ flat.T) + self._shared * (totals @ totals.T)
        varies = np.einsum("kc,kc->k", flat, flat) > 1e-26 * np.einsum("kit,kit->k", candidates, candidates)
        scales = np.where(varies & (variance.diagonal() > 0), np.sqrt(np.abs(variance.diagonal())), np.inf)
        values, vectors = np.linalg.eigh(variance / np.outer(scales, scales))
        whiten = (vectors[:, values > REDUNDANT] / np.sqrt(values[values > REDUNDANT])).T / scales
        scores = whiten @ (flat @ self._sizes.ravel())
        return float(scores @ scores), len(scores), (scores @ whiten @ flat).reshape(self._sizes.shape)


# Unequal variances: what they go with, and what they do to the standard errors and to ρ and λ.


_RATIO = "variance ratio, noisier to quieter half"
_MUTUAL = 2.0
"""Where a candidate is made of the neighbours' residuals, each pair can enter a sum twice."""


def check_variances(sample: ResidualSample, estimate: Estimate, quadratic: bool) -> dict[str, Finding]:
    """``quadratic`` says that the spatial coefficients come from moments which unequal variances move off zero.

    The patterns are evidence, and the last two findings measure the harm. It takes both to fail.
    """
    residuals, used = _studentised(sample.residuals, sample.used, sample.influence)
    size = size_measure(residuals[used])
    spread, squares = Spread(size(residuals), used), residuals**2

    def pattern(statistic: float, pvalue: float, index: Array) -> Finding:
        high = (index > sample.mean(index)) & used
        halves = sorted(float(sample.mean(squares * each) / max(sample.mean(each), 1e-300)) for each in (high, ~high))
        return Finding("ok", statistic, pvalue, halves[1] / halves[0] if halves[0] else np.nan, _RATIO)

    found = {}
    if sample.levels:
        statistic, df, index = spread.joint(
            np.array([np.broadcast_to(each[sample.rows], used.shape) for each in sample.levels])
        )
        if df:
            found["variance_by_regressor"] = pattern(statistic, float(chdtrc(df, statistic)), index)
    if sample.links is not None:
        counts = np.log1p(neighbour_counts(sample.links, sample.rows))[:, None] * np.ones(used.shape)
        sizes = size(sample.all_residuals)
        sizes -= sample.mean(sizes[sample.rows])
        nearby = sample.lagged(sample.links, sizes if sample.all_used is None else sizes * sample.all_used)
        z, pvalues = spread.each(np.array([counts, nearby]), np.array([1, _MUTUAL]))
        if np.ptp(counts):
            found["variance_by_neighbours"] = pattern(z[0], pvalues[0], counts)
        found["variance_by_area"] = pattern(z[1], pvalues[1], nearby)

    harms = {"variance_and_std_errors": _standard_errors(sample, residuals, used, spread)}
    if quadratic and sample.spatial:
        harms["variance_and_bias"] = _bias(sample, estimate, size(sample.all_residuals) if sample.is_whole else None)
    level = CHECK_LEVEL / (len(found) + len(harms))
    unequal = any(each.pvalue < level for each in (found | harms).values())
    harmful = any(each.verdict == "fails" for each in harms.values())
    found = {name: replace(each, verdict=verdict_of(each.pvalue < level, harmful)) for name, each in found.items()}
    for name, each in harms.items():
        matters = unequal and each.verdict == "fails"
        if each.verdict != "not tested":
            each = replace(each, verdict=verdict_of(matters or each.pvalue < level, matters))
        found[name] = each
    return found


def _studentised(residuals: Array, used: Array, influence: Influence) -> tuple[Array, Array]:
    left = 1 - influence.leverage
    used = used & (left > FITTED_EXACTLY)
    return residuals * used / np.sqrt(np.maximum(left, FITTED_EXACTLY)), used


def _past_and_future(sample: ResidualSample) -> tuple[Influence, Array]:
    """Each column less its past mean, and each residual less its future mean.

    Beside a lagged outcome, demeaning would put an outlier in both, and long tails would pass for unequal variances.
    """
    periods = sample.residuals.shape[1]
    before, after = np.arange(1, periods - 1), np.arange(periods - 2, 0, -1)
    columns = {
        name: (each[:, 1:-1] - each.cumsum(axis=1)[:, :-2] / before) * np.sqrt(before / (before + 1))
        for name, each in sample.columns.items()
    }
    future = sample.residuals[:, ::-1].cumsum(axis=1)[:, ::-1][:, 2:] / after
    return influence_of(columns, sample.counts), (sample.residuals[:, 1:-1] - future) * np.sqrt(after / (after + 1))


def _standard_errors(sample: ResidualSample, residuals: Array, used: Array, spread: Spread) -> Finding:
    """White's variance over the usual one, Σa²e²/(σ²Σa²), for the term where they differ the most."""
    influence = sample.influence
    if sample.lags:
        if residuals.shape[1] < 3:
            return Finding("not tested", measure="needs four periods")
        influence, residuals = _past_and_future(sample)
        used = used[:, 1:-1]
        spread = Spread(size_measure(residuals[used])(residuals), used)
    terms, counts = influence.terms, sample.counts * used
    z, pvalues = spread.each(np.abs(influence.values), np.where([name in sample.spatial for name in terms], _MUTUAL, 1))
    weights, squares = (influence.values**2 * counts).reshape(len(terms), -1), (residuals**2).ravel()
    totals = np.maximum(weights.sum(axis=1), 1e-300)
    ratios = weights @ squares / totals / (counts.ravel() @ squares / counts.sum())
    # A term that rests on few cells has a noisy ratio, and among many terms one will be large by chance.
    noise = np.sqrt(2 * np.einsum("kc,kc->k", weights, weights)) / totals
    # It is skewed like a chi-square, and the few rows of a rare category share the error of their one coefficient.
    spare = weights @ (1 - influence.leverage).ravel() / totals
    df = np.maximum(2 * spare / np.maximum(noise, 1e-150) ** 2, 1)
    too_small = chdtrc(df, df * ratios) < SUPPORTING_LEVEL / len(terms)
    too_large = (z < 0) & (pvalues < CHECK_LEVEL / len(terms))
    credible = too_small | too_large
    spoilt = credible & [spoils_interval(each) for each in np.sqrt(ratios)]
    ranks = [np.abs(np.log(np.maximum(ratios, 1e-6))) / np.where(credible, 1, 1 + noise), spoilt & too_small, spoilt]
    worst = np.lexsort(ranks)[-1]
    term, ratio = terms[worst], float(np.sqrt(ratios[worst]))
    return Finding(
        "fails" if spoilt.any() else "ok",
        float(z[np.argmin(pvalues)]),
        min(float(pvalues.min()) * len(terms), 1.0),
        ratio,
        f"true over printed standard error of {term}",
        wrong_error(term, ratio),
    )


def _bias(sample: ResidualSample, estimate: Estimate, sizes: Array | None) -> Finding:
    """The score of ρ has mean Σ(Gᵢᵢ − ḡ)σᵢ²/σ² in each period (Lin and Lee 2010), and that of λ likewise.

    In standard errors this grows as √n, so every unit counts where the likelihood has ordered them already.
    ``sizes`` are given on a small map; on a large one the squares themselves are as good as normal.
    """
    problem, rows = sample.problem, slice(None) if estimate.spectra else sample.rows
    everywhere = isinstance(rows, slice)
    residuals, counts = sample.all_residuals[rows], 1.0 if everywhere else sample.counts[:, 0]
    cells = np.ones(len(residuals)) if sample.all_used is None else sample.all_used[rows].mean(axis=1)
    shares = cells * counts / (cells * counts).sum()
    variances = np.einsum("it,it->i", residuals, residuals) * counts
    excess = variances / variances.sum() - shares
    periods = problem.size / (len(problem.outcome) - problem.dropped)
    diagonals = {engine: echoes(engine, rows) for engine in dict.fromkeys(problem.engines.values())}
    scores = np.zeros(len(estimate.coefficients))
    tests: list[tuple[float, float]] = []
    for name, engine in problem.engines.items():
        value, mean = sample.spatial[name], float(diagonals[engine] @ shares)
        centred = diagonals[engine] - mean
        if not centred @ centred > 1e-18 * len(centred) * mean**2:
            continue
        if name in estimate.spectra and not problem.changing:
            trace = float(estimate.spectra[name].trace(feedback(value)))
            trace += problem.dropped / (1 - sample.filters[name].coefficient)
            slope = trace / (len(problem.outcome) * mean)
        else:
            slope = value / np.sqrt(max(1 - (value * engine.norm) ** 2, 0.05))
        scores[problem.names.index(name)] = slope * (centred @ excess) * len(problem.outcome) * periods
        if sizes is not None:
            z, pvalues = Spread(sizes, sample.used).each(centred[None, :, None] * np.ones(sizes.shape))
            tests.append((float(pvalues[0]), float(z[0])))
        else:
            parts = centred * excess
            ratio = float(parts.sum() / np.sqrt(parts @ parts))
            tests.append((two_sided(ratio), ratio))
    if not tests:
        return Finding("ok", effect=0.0, measure="no bias, since all units are linked alike")
    at = [problem.names.index(name) for name in problem.engines]
    biases = estimate.cov[np.ix_(at, at)] @ scores[at] / np.sqrt(estimate.cov.diagonal()[at])
    worst, (pvalue, statistic) = int(np.abs(biases).argmax()), min(tests)
    term, bias = problem.names[at[worst]], float(biases[worst])
    matters = pvalue < SUPPORTING_LEVEL and spoils_interval(bias=bias)
    measure = f"bias of {term}, in standard errors"
    return Finding("fails" if matters else "ok", statistic, pvalue, bias, measure, biased(term, bias))
