"""Unequal variances: what they go with, and what they do to the standard errors and to ρ and λ."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from ...linalg.sparse.types import Array
from ...linalg.traces.spectrum import feedback
from ..core.problem import Estimate
from ..tuning import CHECK_LEVEL, FITTED_EXACTLY, SUPPORTING_LEVEL
from .finding import Finding, biased, spoils_interval, two_sided, verdict_of, wrong_error
from .neighbours import echoes, neighbour_counts
from .sample import Influence, ResidualSample, influence_of
from .spread import Spread, size_measure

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
