"""Serial correlation within units."""

from __future__ import annotations

import numpy as np
from scipy.special import stdtr

from ...linalg.sparse.types import Array
from ..core.problem import Estimate, Problem
from ..tuning import CHECK_LEVEL
from .finding import Finding, biased, spoils_interval, two_sided, verdict_of, wrong_error
from .sample import ResidualSample, unit_deviations

_FEWEST_UNITS = 4
"""The units are the observations of a t-test."""


def frequencies(values: Array) -> Array:
    """The cosine transform over time. Its first entry is the mean, and it leaves a stationary series' other entries
    all but uncorrelated."""
    periods = values.shape[-1]
    if periods > 64:
        from scipy.fft import dct

        return dct(values, norm="ortho")
    basis = np.cos(np.pi * np.outer(np.arange(periods) + 0.5, np.arange(periods)) / periods)
    return values @ (basis / np.linalg.norm(basis, axis=0))


def check_serial(sample: ResidualSample, unit_effects: bool) -> Finding:
    """A t-test that the units' first autocorrelations average what they would in a random order of the periods.

    Units are its observations, so it holds for any number of periods and any variance of each unit. The harm is
    the variance of Σaₜeₜ over what it would be with white errors, from the pooled spectra of the two.
    """
    used = sample.used
    residuals = unit_deviations(sample.residuals, used) if unit_effects else sample.residuals
    products = np.einsum("it,it->i", residuals[:, 1:], residuals[:, :-1])
    squares = np.einsum("it,it->i", residuals, residuals)
    cells = used.sum(axis=1)
    pairs = (used[:, 1:] & used[:, :-1]).sum(axis=1)
    telling = (pairs > 0) & (cells > 1 + unit_effects) & (squares > 1e-20 * squares.mean())
    if np.count_nonzero(telling) < _FEWEST_UNITS:
        return Finding("not tested", measure=f"needs {_FEWEST_UNITS} units with {2 + unit_effects} periods")
    parts = products[telling]
    if unit_effects:
        parts = parts / squares[telling] + pairs[telling] / (cells[telling] * (cells[telling] - 1))
    deviation = max(parts.std(ddof=1), 1e-12 * np.abs(parts).max(), 1e-300)
    statistic = float(parts.mean() * np.sqrt(len(parts)) / deviation)
    pvalue = float(2 * stdtr(len(parts) - 1, -abs(statistic)))

    ratios = _std_error_ratios(sample)
    spoilt = np.array([spoils_interval(ratio) for ratio in ratios])
    distance = np.abs(np.log(np.maximum(ratios, 1e-6)))
    worst = np.lexsort([distance, spoilt & (ratios > 1), spoilt])[-1]
    term = sample.influence.terms[worst]
    ratio = float(ratios[worst])
    verdict = verdict_of(pvalue < CHECK_LEVEL, bool(spoilt.any()))
    measure = f"true over printed standard error of {term}"
    return Finding(verdict, statistic, pvalue, ratio, measure, wrong_error(term, ratio))


def _std_error_ratios(sample: ResidualSample) -> Array:
    """For each term, the true standard error over that for white errors."""
    first = 1 if sample.demeaned else 0

    def power(values: Array) -> Array:
        return np.einsum("...if,i->...f", frequencies(values)[..., first:] ** 2, sample.counts[:, 0])

    of_errors = power(sample.residuals)
    of_terms = power(sample.influence.values)
    if_white = of_terms.sum(axis=1) * of_errors.mean()
    ratios = np.sqrt(of_terms @ of_errors / np.maximum(if_white, 1e-300))
    ratios[of_terms.sum(axis=1) == 0] = 1
    return ratios


def judge_dynamic_serial(problem: Problem, estimate: Estimate, z: float, correlation: float) -> Finding:
    """Beside a lagged outcome, serial correlation φ is a bias: the score of τ has mean Nφ/(1 − τφ), not zero."""
    named = dict(zip(problem.names, estimate.coefficients, strict=True))
    # Without τ the lags hold none of a unit's own past, and the harm is to the standard errors of lasting regressors.
    if "tau" not in named:
        ratio = float(np.sqrt((1 + abs(correlation)) / max(1 - abs(correlation), 0.01)))
        verdict = verdict_of(two_sided(z) < CHECK_LEVEL, spoils_interval(ratio))
        harm = f"the standard errors may be {ratio:.1f} times too small"
        return Finding(verdict, z, two_sided(z), ratio, "true over printed standard error, at worst", harm)
    mean_score = problem.size * correlation / max(1 - named["tau"] * correlation, 0.5)
    variance = estimate.cov.diagonal()[problem.names.index("tau")]
    bias = float(mean_score * np.sqrt(min(variance, 1 / problem.size)))
    verdict = verdict_of(two_sided(z) < CHECK_LEVEL, spoils_interval(bias=bias))
    return Finding(verdict, z, two_sided(z), bias, "bias of tau, in standard errors", biased("tau", bias))
