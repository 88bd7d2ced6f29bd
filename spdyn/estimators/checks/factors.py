"""Common factors: shocks that reach all units at once, each unit in its own degree.

Pesaran's CD averages correlations, which period effects force to zero (Juodis and Reese 2022). A factor also shows as
an eigenvalue of the residuals' covariance that stands apart from the rest. Unequal variances, serial correlation and
dependence between neighbours raise eigenvalues too, so those are taken out first.
"""

from __future__ import annotations

from itertools import compress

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

_FEWEST_UNITS = 10
_FEWEST_PERIODS = 5
"""A smaller panel has too few eigenvalues for one to stand apart."""

_CAP = 3.0
"""Residuals are cut off at this many of their unit's standard deviations, so that no outlier passes for a factor."""

_ROUNDS = 3
"""Of finding the factors and fitting without them. The first finds nearly all of a bias."""

_LEAST_FREE = 0.01
"""The share of a regressor's variation that the factors must leave."""

_CHANCE = 3.0
"""Two estimates differ by chance too. So many standard deviations of their difference are not counted as bias."""

_STRONGEST_FILTER = 0.9
"""The filter that takes out dependence between neighbours stays this far inside its range."""

_GAMMA_SHAPE = 46.446
_GAMMA_SCALE = 0.186054
_GAMMA_SHIFT = 9.84801
"""Tracy and Widom's law is very nearly this shifted gamma (Chiani 2014)."""


def check_factors(sample: ResidualSample, clustered: bool) -> Finding:
    """Standard errors that are ``clustered`` by unit allow for a factor, unless a regressor loads on it alike."""
    n, periods = sample.residuals.shape
    if n < _FEWEST_UNITS or periods < _FEWEST_PERIODS:
        return Finding("not tested", measure=f"needs {_FEWEST_UNITS} units and {_FEWEST_PERIODS} periods")
    white, scales = _whitened(_without_neighbours(sample), sample.used)
    short, long = sorted(white.shape)
    values, vectors = np.linalg.eigh(white.T @ white if n == long else white @ white.T)
    values = np.maximum(values[::-1], 1e-12)
    vectors = vectors[:, ::-1]

    # The largest eigenvalue of pure noise has this centre and scale.
    roots = np.sqrt([long - 1, short])
    centre = roots.sum() ** 2
    scale = roots.sum() * (1 / roots).sum() ** (1 / 3)
    statistic = float((values[0] - centre) / scale)
    pvalue = float(gammaincc(_GAMMA_SHAPE, max(statistic + _GAMMA_SHIFT, 0) / _GAMMA_SCALE))

    most = min(MOST_CHECKED_FACTORS, short // 3)
    gaps = values[:most] / values[1 : most + 1]
    count = int(gaps.argmax()) + 1

    loadings = white @ vectors[:, :count] if n == long else vectors[:, :count]
    # Any direction that is chosen for its fit explains this much of pure noise.
    by_chance = min(count * centre / white.size, 0.9)
    share = _common_share(sample.residuals, loadings * scales, by_chance)

    apart = pvalue < CHECK_LEVEL and gaps.max() > FACTOR_GAP
    term, shift = _shift(sample, count, clustered) if apart else ("", 0.0)
    moved = spoils_interval(bias=shift)
    verdict = verdict_of(apart, moved or (share > FACTOR_SHARE and not clustered))
    if moved:
        measure = f"size of the bias of {term}, in standard errors"
        return Finding(verdict, statistic, pvalue, shift, measure, biased(term, shift))
    harm = f"{share:.0%} of the errors' variance is shared and the intervals may be too narrow"
    return Finding(verdict, statistic, pvalue, share, "share of the residual variance that is common", harm)


def _common_share(residuals: Array, loadings: Array, by_chance: float) -> float:
    """The share of the residuals' variance that these loadings explain beyond chance."""
    basis = np.linalg.qr(loadings)[0]
    common = basis @ (basis.T @ residuals)
    explained = np.vdot(common, common) / np.vdot(residuals, residuals)
    return max(float(explained - by_chance) / (1 - by_chance), 0)


def _without_neighbours(sample: ResidualSample) -> Array:
    """e − cWe, with c such that no correlation between neighbours is left. Units in a sample are far apart."""
    residuals = sample.residuals
    links = sample.links
    if links is None or not sample.is_whole:
        return residuals
    # A shock of the same size everywhere is a factor, and must not raise the estimate of c.
    e = residuals - residuals.mean(axis=0)
    we = links.weights @ e
    wwe = links.weights @ we
    # (e − cWe)'W(e − cWe) = constant − linear·c + square·c².
    constant = np.vdot(e, we)
    linear = np.vdot(we, we) + np.vdot(e, wwe)
    square = np.vdot(we, wwe)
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
    transformed = frequencies(np.clip(centred / scales, -_CAP, _CAP))[:, 1:]
    transformed /= _root_mean_square(transformed, 0)
    transformed /= _root_mean_square(transformed, 1)
    return transformed / _root_mean_square(transformed, 0), scales


def _shift(sample: ResidualSample, count: int, clustered: bool) -> tuple[str, float]:
    """The estimate that moves most when the factors are removed, and by how many standard errors beyond chance.

    The residuals cannot show this by themselves: the fit has already given a regressor the part of a factor that the
    two share.
    """
    refit = _refitted_without_factors(sample, count)
    if refit is None:
        return "", 0.0
    judged, moves, defactored_by_unit = refit
    counts = sample.counts[:, 0]
    influence = _in_own_units(sample.columns, sample.counts)[judged]
    by_unit = np.einsum("kit,it->ki", influence, sample.residuals)
    if clustered:
        variances = by_unit**2 @ counts
    else:
        variances = (influence**2).sum(axis=2) @ counts * sample.mean(sample.residuals**2)
    variances_of_moves = (((defactored_by_unit - by_unit) * counts) ** 2).sum(axis=1)
    beyond_chance = np.maximum(moves**2 - _CHANCE**2 * variances_of_moves, 0)
    shifts = np.sqrt(beyond_chance / np.maximum(variances, 1e-300))
    terms = list(compress(sample.columns, judged))
    return terms[shifts.argmax()], float(shifts.max())


def _refitted_without_factors(sample: ResidualSample, count: int) -> tuple[Array, Array, Array] | None:
    """Which terms can be judged, how far their estimates move, and each unit's part in their errors; or None."""
    counts = sample.counts
    z = np.array(list(sample.columns.values()))
    # Z'e is not zero after a correction for bias. That part goes with the errors' variance, and is no shift.
    centring = sample.mean(z * sample.residuals) / sample.mean(sample.residuals**2)
    moves = np.zeros(len(z))
    for _ in range(_ROUNDS):
        e = sample.residuals - np.tensordot(moves, z, 1)
        factors = PrincipalComponents(e * np.sqrt(counts), min(e.shape)).leading(count).factors
        on_factors = factors @ factors.T / len(factors)
        free_e = e - e @ on_factors
        free_z = z - z @ on_factors
        free_z -= centring[:, None, None] * free_e
        # A regressor that is itself a factor, as a trend is, cannot be judged.
        judged = sample.mean(free_z**2) > _LEAST_FREE * sample.mean(z**2)
        if not judged.any():
            return None
        influence = _in_own_units(dict(compress(zip(sample.columns, free_z, strict=True), judged)), counts)
        moves[judged] += np.einsum("kit,it->k", influence, free_e * counts)
    return judged, moves[judged], np.einsum("kit,it->ki", influence, free_e)


def _in_own_units(columns: dict[str, Array], counts: Array) -> Array:
    """Z(Z'Z)⁻¹, by term. ``influence_of`` gives each term a scale of its own."""
    values = influence_of(columns, counts).values
    scales = np.einsum("kit,kit->k", values, np.array(list(columns.values())) * counts)
    return values / np.where(scales != 0, scales, 1)[:, None, None]
