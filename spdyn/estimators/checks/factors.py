"""Common factors: shocks that reach all units at once, each unit in its own degree.

Pesaran's CD averages correlations, which period effects force to zero (Juodis and Reese 2022). A factor also shows as
an eigenvalue of the residuals' covariance that stands apart from the rest. Unequal variances, serial correlation and
dependence between neighbours raise eigenvalues too, so those are taken out first.
"""

from __future__ import annotations

import numpy as np
from scipy.special import gammaincc

from ...linalg.sparse.types import Array
from ..instruments.factors import PrincipalComponents
from ..tuning import CHECK_LEVEL
from .finding import Finding, biased, spoils_interval, verdict_of
from .sample import ResidualSample, influence_of
from .serial import frequencies

FACTOR_GAP = 1.5
"""A factor's eigenvalue is this many times the next. What is left of other dependence raises many together."""

FACTOR_SHARE = 0.1
"""Factors that carry this share of the residual variance matter, whatever the regressors."""

MOST_CHECKED_FACTORS = 8
"""The gap is sought among this many eigenvalues."""

_FEWEST_UNITS, _FEWEST_PERIODS = 10, 5
_CAP = 3.0
_ROUNDS = 3
"""Of finding the factors and fitting without them. The first finds nearly all of a bias."""
_LEAST_FREE = 0.01
"""The share of a regressor's variation that the factors must leave."""
_CHANCE = 3.0
"""Two estimates differ by chance too. So many standard deviations of their difference are not counted as bias."""
_STRONGEST_FILTER = 0.9
# Tracy and Widom's law is very nearly a shifted gamma (Chiani 2014).
_SHAPE, _SCALE, _SHIFT = 46.446, 0.186054, 9.84801


def check_factors(sample: ResidualSample, clustered: bool) -> Finding:
    """Standard errors that are ``clustered`` by unit allow for a factor, unless a regressor loads on it alike."""
    n, periods = sample.residuals.shape
    if n < _FEWEST_UNITS or periods < _FEWEST_PERIODS:
        return Finding("not tested", measure=f"needs {_FEWEST_UNITS} units and {_FEWEST_PERIODS} periods")
    white, scales = _whitened(_without_neighbours(sample), sample.used)
    long, short = max(white.shape), min(white.shape)
    values, vectors = np.linalg.eigh(white.T @ white if n == long else white @ white.T)
    values, vectors = np.maximum(values[::-1], 1e-12), vectors[:, ::-1]
    roots = np.sqrt([long - 1, short])
    statistic = float((values[0] - roots.sum() ** 2) / (roots.sum() * (1 / roots).sum() ** (1 / 3)))
    pvalue = float(gammaincc(_SHAPE, max(statistic + _SHIFT, 0) / _SCALE))
    most = min(MOST_CHECKED_FACTORS, short // 3)
    gaps = values[:most] / values[1 : most + 1]
    count = int(gaps.argmax()) + 1

    loadings = white @ vectors[:, :count] if n == long else vectors[:, :count]
    basis = np.linalg.qr(loadings * scales)[0]
    common = basis @ (basis.T @ sample.residuals)
    # Any direction that is chosen for its fit explains this much of pure noise.
    chance = min(count * roots.sum() ** 2 / white.size, 0.9)
    share = max(float(np.vdot(common, common) / np.vdot(sample.residuals, sample.residuals) - chance) / (1 - chance), 0)
    apart = pvalue < CHECK_LEVEL and gaps.max() > FACTOR_GAP
    term, shift = _shift(sample, count, clustered) if apart else ("", 0.0)
    moved = spoils_interval(bias=shift)
    verdict = verdict_of(apart, moved or (share > FACTOR_SHARE and not clustered))
    if moved:
        measure = f"size of the bias of {term}, in standard errors"
        return Finding(verdict, statistic, pvalue, shift, measure, biased(term, shift))
    harm = f"{share:.0%} of the errors' variance is shared and the intervals may be too narrow"
    return Finding(verdict, statistic, pvalue, share, "share of the residual variance that is common", harm)


def _without_neighbours(sample: ResidualSample) -> Array:
    """e − cWe, with c such that no correlation between neighbours is left. Units in a sample are far apart."""
    residuals, links = sample.residuals, sample.links
    if links is None or not sample.is_whole:
        return residuals
    # A shock of the same size everywhere is a factor, and must not raise the estimate of c.
    plain = residuals - residuals.mean(axis=0)
    once = links.weights @ plain
    twice = links.weights @ once
    constant, linear, square = np.vdot(plain, once), np.vdot(once, once) + np.vdot(plain, twice), np.vdot(once, twice)
    if not linear > 0:
        return residuals
    root = 2 * constant / (linear + np.sqrt(max(linear**2 - 4 * constant * square, 0)))
    limit = _STRONGEST_FILTER / links.norm
    return (residuals - np.clip(root, -limit, limit) * (links.weights @ residuals)) * sample.used


def _root_mean_square(values: Array, axis: int) -> Array:
    sizes = np.sqrt(np.mean(values**2, axis=axis, keepdims=True))
    return np.maximum(sizes, 1e-9 * sizes.max() + 1e-300)


def _whitened(residuals: Array, used: Array) -> tuple[Array, Array]:
    """With one variance for all periods, units and frequencies, and no unit means. Also each unit's scale."""
    weights = used.astype(float)
    for _ in range(3):
        # A plain mean would spread a volatile period over all the others.
        shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        centred = (residuals - (residuals * shares).sum(axis=1, keepdims=True)) * used
        by_period = _root_mean_square(centred, 0) / np.sqrt(np.maximum(1 - shares.mean(axis=0), 0.1))
        weights = used / np.maximum(by_period / by_period.max(), 1e-3) ** 2
    centred /= by_period
    scales = _root_mean_square(centred, 1)
    spectrum = frequencies(np.clip(centred / scales, -_CAP, _CAP))[:, 1:]
    spectrum /= _root_mean_square(spectrum, 0)
    spectrum /= _root_mean_square(spectrum, 1)
    return spectrum / _root_mean_square(spectrum, 0), scales


def _shift(sample: ResidualSample, count: int, clustered: bool) -> tuple[str, float]:
    """The estimate that moves most when the factors are removed, and by how many standard errors beyond chance.

    The residuals cannot show this by themselves: the fit has already given a regressor the part of a factor that the
    two share.
    """
    columns, residuals, counts = sample.columns, sample.residuals, sample.counts
    stacked = np.array(list(columns.values()))
    # Z'e is not zero after a correction for bias. That part goes with the errors' variance, and is no shift.
    centring = sample.mean(stacked * residuals) / sample.mean(residuals**2)
    step = np.zeros(len(columns))
    for _ in range(_ROUNDS):
        moved = residuals - np.tensordot(step, stacked, 1)
        factors = PrincipalComponents(moved * np.sqrt(counts), min(moved.shape)).leading(count).factors
        along = factors @ factors.T / len(factors)
        free = stacked - stacked @ along
        errors = moved - moved @ along
        free -= centring[:, None, None] * errors
        # A regressor that is itself a factor, as a trend is, cannot be judged.
        judged = sample.mean(free**2) > _LEAST_FREE * sample.mean(stacked**2)
        if not judged.any():
            return "", 0.0
        without = _in_own_units(
            {name: each for name, each, kept in zip(columns, free, judged, strict=True) if kept}, counts
        )
        step[judged] += np.einsum("kit,it->k", without, errors * counts)

    influence = _in_own_units(columns, counts)[judged]
    by_unit = np.einsum("kit,it->ki", influence, residuals)
    if clustered:
        variances = by_unit**2 @ counts[:, 0]
    else:
        variances = (influence**2).sum(axis=2) @ counts[:, 0] * sample.mean(residuals**2)
    differences = (np.einsum("kit,it->ki", without, errors) - by_unit) * counts[:, 0]
    beyond = np.maximum(step[judged] ** 2 - _CHANCE**2 * (differences**2).sum(axis=1), 0)
    shifts = np.sqrt(beyond / np.maximum(variances, 1e-300))
    return np.array(list(columns))[judged][shifts.argmax()].item(), float(shifts.max())


def _in_own_units(columns: dict[str, Array], counts: Array) -> Array:
    """Z(Z'Z)⁻¹, by term. ``influence_of`` gives each term a scale of its own."""
    values = influence_of(columns, counts).values
    scales = np.einsum("kit,kit->k", values, np.array(list(columns.values())) * counts)
    return values / np.where(scales != 0, scales, 1)[:, None, None]
