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


# Each unit's links, at a cost in proportion to their number


def _stored(engine: Engine) -> list[Engine]:
    periods = engine.periods if isinstance(engine, VaryingEngine) else [engine]
    # Scaling by case weights changes neither the links nor the diagonals.
    plain = dict.fromkeys(own.original if isinstance(own, SimilarEngine) else own for own in periods)
    return [own.core if isinstance(own, UniformEngine) else own for own in plain]


def neighbour_counts(engine: Engine, rows: Array | slice) -> Array:
    """On average over the periods, where the weights change."""
    pointers = [own.weights.indptr for own in _stored(engine)]
    return np.mean([indptr[1:][rows] - indptr[:-1][rows] for indptr in pointers], axis=0)


def echoes(engine: Engine, rows: Array | slice) -> Array:
    """diag W²: how much of a unit's shock comes straight back to it. The diagonal of W(I − ρW)⁻¹ follows it."""
    found = [_echoes(own, rows) for own in _stored(engine)]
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


# Tests of whether the size of the residuals goes with something else, which long tails do not fool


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
        self._used = used
        self._cells = np.count_nonzero(used)
        self._sizes = self.centred(sizes[None])[0]
        squares = self._sizes**2
        self._third = np.vdot(squares, self._sizes) / self._cells

        # The variance of the sizes has a part that is each cell's own, and one that a unit's cells share.
        periods = sizes.shape[1]
        unit_totals = self._sizes.sum(axis=1)
        total = squares.sum() / self._cells
        between = unit_totals @ unit_totals / self._cells
        self._own = (periods * total - between) / (periods - 1) if periods > 1 else total
        self._shared = (between - self._own) / periods

    def centred(self, candidates: Array) -> Array:
        means = candidates.reshape(len(candidates), -1) @ self._used.ravel() / self._cells
        return (candidates - means[:, None, None]) * self._used

    def separately(self, candidates: Array, inflation: Array | float = 1.0) -> tuple[Array, Array]:
        """z and the two-sided p-value of each. ``inflation`` multiplies a variance that leaves some pairs out."""
        centred = self.centred(candidates)
        flat = centred.reshape(len(centred), -1)
        unit_totals = centred.sum(axis=2)
        squares = flat**2
        cell_squares = squares.sum(axis=1)
        unit_squares = np.einsum("ki,ki->k", unit_totals, unit_totals)
        variance = inflation * (self._own * cell_squares + self._shared * unit_squares)
        constant = cell_squares <= REDUNDANT**2 * np.einsum("kit,kit->k", candidates, candidates)
        std_error = np.where(constant | ~(variance > 0), np.inf, np.sqrt(np.abs(variance)))
        z = flat @ self._sizes.ravel() / std_error

        # A few cells may carry the whole sum. Its long tail is then that of a chi-square with the same skewness.
        skewness = self._third * np.einsum("kc,kc->k", squares, flat) / std_error**3
        df = 8 / np.maximum(skewness * np.sign(z), 1e-3) ** 2
        skewed_tail = chdtrc(df, df + np.abs(z) * np.sqrt(2 * df))
        normal_tail = ndtr(-np.abs(z))
        return z, np.minimum(2 * np.maximum(skewed_tail, normal_tail), 1)

    def joint(self, candidates: Array) -> tuple[float, int, Array]:
        """The chi-square statistic, its degrees of freedom, and the mix of the candidates that fits the sizes best."""
        centred = self.centred(candidates)
        flat = centred.reshape(len(centred), -1)
        unit_totals = centred.sum(axis=2)
        variance = self._own * (flat @ flat.T) + self._shared * (unit_totals @ unit_totals.T)
        varies = np.einsum("kc,kc->k", flat, flat) > 1e-26 * np.einsum("kit,kit->k", candidates, candidates)
        scales = np.where(varies & (variance.diagonal() > 0), np.sqrt(np.abs(variance.diagonal())), np.inf)
        values, vectors = np.linalg.eigh(variance / np.outer(scales, scales))
        kept = values > REDUNDANT
        whiten = (vectors[:, kept] / np.sqrt(values[kept])).T / scales
        scores = whiten @ (flat @ self._sizes.ravel())
        best_mix = (scores @ whiten @ flat).reshape(self._sizes.shape)
        return float(scores @ scores), len(scores), best_mix


# The check

_RATIO = "variance ratio, noisier to quieter half"
_MUTUAL = 2.0
"""Where a candidate is made of the neighbours' residuals, each pair can enter a sum twice."""


def check_variances(sample: ResidualSample, estimate: Estimate, quadratic: bool) -> dict[str, Finding]:
    """``quadratic`` says that the spatial coefficients come from moments which unequal variances move off zero.

    The patterns are evidence, and the last two findings measure the harm. It takes both to fail.
    """
    residuals, used = _studentised(sample.residuals, sample.used, sample.influence)
    size = size_measure(residuals[used])
    spread = Spread(size(residuals), used)
    patterns = _patterns(sample, residuals, used, size, spread)
    harms = {"variance_and_std_errors": _standard_errors(sample, residuals, used, spread)}
    if quadratic and sample.spatial:
        harms["variance_and_bias"] = _bias(sample, estimate, size(sample.all_residuals) if sample.is_whole else None)

    level = CHECK_LEVEL / (len(patterns) + len(harms))
    unequal = any(finding.pvalue < level for finding in (patterns | harms).values())
    harmful = any(harm.verdict == "fails" for harm in harms.values())
    findings = {}
    for name, pattern in patterns.items():
        findings[name] = replace(pattern, verdict=verdict_of(pattern.pvalue < level, harmful))
    for name, harm in harms.items():
        matters = unequal and harm.verdict == "fails"
        verdict = verdict_of(matters or harm.pvalue < level, matters)
        findings[name] = harm if harm.verdict == "not tested" else replace(harm, verdict=verdict)
    return findings


def _patterns(
    sample: ResidualSample, residuals: Array, used: Array, size: Callable[[Array], Array], spread: Spread
) -> dict[str, Finding]:
    """Whether the size of a residual goes with the regressors, the number of neighbours, or the sizes of theirs."""
    squares = residuals**2

    def variance_in(half: Array) -> float:
        return float(sample.mean(squares * half) / max(sample.mean(half), 1e-300))

    def pattern(statistic: float, pvalue: float, index: Array) -> Finding:
        high = (index > sample.mean(index)) & used
        quieter, noisier = sorted([variance_in(high), variance_in(~high)])
        return Finding("ok", statistic, pvalue, noisier / quieter if quieter else np.nan, _RATIO)

    patterns = {}
    if sample.levels:
        levels = np.array([np.broadcast_to(level[sample.rows], used.shape) for level in sample.levels])
        statistic, df, index = spread.joint(levels)
        if df:
            patterns["variance_by_regressor"] = pattern(statistic, float(chdtrc(df, statistic)), index)
    if sample.links is not None:
        counts = np.log1p(neighbour_counts(sample.links, sample.rows))[:, None] * np.ones(used.shape)
        sizes = size(sample.all_residuals)
        sizes -= sample.mean(sizes[sample.rows])
        nearby = sample.lagged(sample.links, sizes if sample.all_used is None else sizes * sample.all_used)
        z, pvalues = spread.separately(np.array([counts, nearby]), np.array([1, _MUTUAL]))
        if np.ptp(counts):
            patterns["variance_by_neighbours"] = pattern(z[0], pvalues[0], counts)
        patterns["variance_by_area"] = pattern(z[1], pvalues[1], nearby)
    return patterns


def _studentised(residuals: Array, used: Array, influence: Influence) -> tuple[Array, Array]:
    left = 1 - influence.leverage
    used = used & (left > FITTED_EXACTLY)
    return residuals * used / np.sqrt(np.maximum(left, FITTED_EXACTLY)), used


def _past_and_future(sample: ResidualSample) -> tuple[Influence, Array]:
    """Each column less its past mean, and each residual less its future mean.

    Beside a lagged outcome, demeaning would put an outlier in both, and long tails would pass for unequal variances.
    """
    periods = sample.residuals.shape[1]
    before = np.arange(1, periods - 1)
    after = np.arange(periods - 2, 0, -1)
    columns = {
        name: (column[:, 1:-1] - column.cumsum(axis=1)[:, :-2] / before) * np.sqrt(before / (before + 1))
        for name, column in sample.columns.items()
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
    terms = influence.terms
    inflation = np.where([term in sample.spatial for term in terms], _MUTUAL, 1)
    z, pvalues = spread.separately(np.abs(influence.values), inflation)
    ratios, noise, df = _variance_ratios(influence, residuals, sample.counts * used)

    # Among many terms, one ratio will be large by chance.
    too_small = chdtrc(df, df * ratios) < SUPPORTING_LEVEL / len(terms)
    too_large = (z < 0) & (pvalues < CHECK_LEVEL / len(terms))
    credible = too_small | too_large
    spoilt = credible & [spoils_interval(ratio) for ratio in np.sqrt(ratios)]

    distance = np.abs(np.log(np.maximum(ratios, 1e-6))) / np.where(credible, 1, 1 + noise)
    worst = np.lexsort([distance, spoilt & too_small, spoilt])[-1]
    term = terms[worst]
    ratio = float(np.sqrt(ratios[worst]))
    return Finding(
        "fails" if spoilt.any() else "ok",
        float(z[np.argmin(pvalues)]),
        min(float(pvalues.min()) * len(terms), 1.0),
        ratio,
        f"true over printed standard error of {term}",
        wrong_error(term, ratio),
    )


def _variance_ratios(influence: Influence, residuals: Array, counts: Array) -> tuple[Array, Array, Array]:
    """For each term: Σa²e²/(σ²Σa²), its noise under equal variances, and the degrees of freedom of that noise."""
    weights = (influence.values**2 * counts).reshape(len(influence.terms), -1)
    totals = np.maximum(weights.sum(axis=1), 1e-300)
    squares = (residuals**2).ravel()
    sigma2 = counts.ravel() @ squares / counts.sum()
    ratios = weights @ squares / totals / sigma2
    # A term that rests on few cells has a noisy ratio.
    noise = np.sqrt(2 * np.einsum("kc,kc->k", weights, weights)) / totals
    # It is skewed like a chi-square, and the few rows of a rare category share the error of their one coefficient.
    free_share = weights @ (1 - influence.leverage).ravel() / totals
    df = np.maximum(2 * free_share / np.maximum(noise, 1e-150) ** 2, 1)
    return ratios, noise, df


def _bias(sample: ResidualSample, estimate: Estimate, sizes: Array | None) -> Finding:
    """The score of ρ has mean Σ(Gᵢᵢ − ḡ)σᵢ²/σ² in each period (Lin and Lee 2010), and that of λ likewise.

    In standard errors this grows as √n, so every unit counts where the likelihood has ordered them already.
    ``sizes`` are given on a small map; on a large one the squares themselves are as good as normal.
    """
    problem = sample.problem
    n = len(problem.outcome)
    periods = problem.size / (n - problem.dropped)
    rows = slice(None) if estimate.spectra else sample.rows
    shares, excess = _variance_shares(sample, rows)
    diagonals = {engine: echoes(engine, rows) for engine in dict.fromkeys(problem.engines.values())}

    scores = np.zeros(len(estimate.coefficients))
    tests: list[tuple[float, float]] = []
    for name, engine in problem.engines.items():
        mean_echo = float(diagonals[engine] @ shares)
        centred = diagonals[engine] - mean_echo
        if not centred @ centred > 1e-18 * len(centred) * mean_echo**2:
            continue
        slope = _feedback_per_echo(sample, estimate, name, mean_echo)
        scores[problem.names.index(name)] = slope * (centred @ excess) * n * periods
        if sizes is not None:
            z, pvalues = Spread(sizes, sample.used).separately(centred[None, :, None] * np.ones(sizes.shape))
            tests.append((float(pvalues[0]), float(z[0])))
        else:
            parts = centred * excess
            ratio = float(parts.sum() / np.sqrt(parts @ parts))
            tests.append((two_sided(ratio), ratio))
    if not tests:
        return Finding("ok", effect=0.0, measure="no bias, since all units are linked alike")

    spatial = [problem.names.index(name) for name in problem.engines]
    cov = estimate.cov[np.ix_(spatial, spatial)]
    biases = cov @ scores[spatial] / np.sqrt(cov.diagonal())
    worst = int(np.abs(biases).argmax())
    term = problem.names[spatial[worst]]
    bias = float(biases[worst])
    pvalue, statistic = min(tests)
    matters = pvalue < SUPPORTING_LEVEL and spoils_interval(bias=bias)
    measure = f"bias of {term}, in standard errors"
    return Finding("fails" if matters else "ok", statistic, pvalue, bias, measure, biased(term, bias))


def _variance_shares(sample: ResidualSample, rows: Array | slice) -> tuple[Array, Array]:
    """Each unit's share of the cells, and by how much its share of the squared residuals exceeds that."""
    residuals = sample.all_residuals[rows]
    counts = 1.0 if isinstance(rows, slice) else sample.counts[:, 0]
    cells = np.ones(len(residuals)) if sample.all_used is None else sample.all_used[rows].mean(axis=1)
    shares = cells * counts / (cells * counts).sum()
    squares = np.einsum("it,it->i", residuals, residuals) * counts
    return shares, squares / squares.sum() - shares


def _feedback_per_echo(sample: ResidualSample, estimate: Estimate, name: str, mean_echo: float) -> float:
    """Gᵢᵢ over (W²)ᵢᵢ: from tr G where the fit has a spectrum, and else roughly."""
    problem = sample.problem
    value = sample.spatial[name]
    if name not in estimate.spectra or problem.changing:
        return value / np.sqrt(max(1 - (value * problem.engines[name].norm) ** 2, 0.05))
    trace = float(estimate.spectra[name].trace(feedback(value)))
    trace += problem.dropped / (1 - sample.filters[name].coefficient)
    return trace / (len(problem.outcome) * mean_echo)
