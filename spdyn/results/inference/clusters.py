"""Clusters of residuals: local Moran statistics, tested by conditional permutation."""

from __future__ import annotations

from numbers import Real

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._errors import EstimationError, InferenceWarning, OptionError, check_count, check_flags, check_seed, warn
from ..._messages import Message, Name, Setting
from ..._threads import serial_blas
from ...estimators.diagnostics.local_moran import local_scale, permutation_pvalues
from ...linalg.sparse.types import Array
from ...weights import Weights
from ...weights.interface import matrix_of
from ..fit import Fit

FEW_PERMUTATIONS_ABOVE = 100_000
"""Beyond this many residuals each starts with 99 draws, not 999. Small p-values get as many more as they need."""

MOST_CLUSTERED_UNASKED = 50_000
"""Residuals. The permutations for more would take longer than all the rest of a report or a GeoPackage."""

CLUSTERS = ("high-high", "low-low", "high-low", "low-high", "not significant")
_MOST_PERMUTATIONS = 1_000_000
_USUAL_LEVEL = 0.05
_MOST_TIES = 0.05
"""With a tenth of the outcomes at zero, a third of the maps of pure noise showed a cluster; with 1%, none did."""
_MOST_ON_ONE_SIDE = 0.58
"""The share of residuals on one side of their mean. It is 0.63 for exponential errors, which a local scale misreads."""


def cluster_table(
    fit: Fit,
    weights: Weights,
    level: float = _USUAL_LEVEL,
    permutations: int | None = None,
    seed: int = 0,
    fdr: bool = True,
) -> pd.DataFrame:
    """On the index of the data. Each period is a map of its own."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise OptionError(
            Name("level"), f" is the false discovery rate or significance level, such as 0.05, not {level!r}."
        )
    layout = fit.design.layout
    matrix = matrix_of(weights)
    residuals = fit.innovations()
    if permutations is None:
        permutations = 99 if residuals.size > FEW_PERMUTATIONS_ABOVE else 999
    check_count("permutations", permutations, _MOST_PERMUTATIONS)
    check_seed(seed)
    check_flags(fdr=fdr)
    links = sp.csr_array(matrix - sp.diags_array(matrix.diagonal())) if matrix.diagonal().any() else matrix
    present = _has_residual(fit, residuals)
    known_scale = np.ones((1, 1)) if fit.problem.case_weights is None else fit.problem.case_weights**-0.5
    values = np.where(present, residuals / known_scale, 0.0)
    values -= present * values.sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    tables = []
    rng = np.random.default_rng(seed)
    with serial_blas():
        local = _scale_of_present(links, values, present)
        for period, rows in enumerate(layout.rows[:, -residuals.shape[1] :].T):
            kept = np.flatnonzero(present[:, period])
            scaled = (values[:, period] / local)[kept]
            if len(kept) < 3 or not scaled.std() > 0:
                continue
            z = (scaled - scaled.mean()) / scaled.std()
            columns = _tested_map(_among(matrix, kept), _among(links, kept), z, permutations, level, fdr, rng)
            columns["scale"] = (np.broadcast_to(known_scale, values.shape)[:, period] * local)[kept]
            tables.append(pd.DataFrame(columns, rows[kept]))
    if not tables:
        raise EstimationError("Clusters need at least three units whose residuals differ.")
    table = pd.concat(tables).reindex(range(len(layout.index))).set_axis(layout.index)
    if table["cluster"].isin(CLUSTERS[:-1]).any():
        scaled_locally = bool(np.ptp(local))
        _warn_of_chance_clusters(fit.problem.outcome[present], values[present], scaled_locally)
    table.attrs = {"level": float(level), "fdr": bool(fdr)}  # For the legend of their map.
    return table


def _tested_map(
    weights: sp.csr_array,
    links: sp.csr_array,
    z: Array,
    permutations: int,
    level: float,
    fdr: bool,
    rng: np.random.Generator,
) -> dict[str, Array | pd.Categorical]:
    """The columns for one period. ``links`` are the ``weights`` without their diagonal."""
    columns = _local_moran(weights, z)
    pvalues = permutation_pvalues(links, z, permutations, min(level, _USUAL_LEVEL), rng)
    adjusted = _adjusted(pvalues)
    is_significant = (adjusted if fdr else pvalues) <= level
    codes = np.where(is_significant, columns.pop("quadrant"), CLUSTERS.index("not significant"))
    return columns | {"pvalue": pvalues, "cluster": pd.Categorical.from_codes(codes, CLUSTERS), "pvalue_fdr": adjusted}


def _has_residual(fit: Fit, residuals: Array) -> Array:
    """A cell that the effects fit exactly, or that was not observed, has none."""
    present = np.isfinite(residuals)
    for absent in (fit.problem.effects.skipped, fit.design.unknown):
        if absent is not None:
            present &= ~absent
    return present


def _warn_of_chance_clusters(outcome: Array, residuals: Array, scaled_locally: bool) -> None:
    """Permutation takes the scaled residuals to be alike. No scale makes them so where their shape varies too."""
    tied = max(np.mean(outcome == outcome.min()), np.mean(outcome == outcome.max()))
    one_side = max(np.mean(residuals < 0), np.mean(residuals > 0))
    beyond_chance = one_side - 0.5 > 1.5 / np.sqrt(len(residuals))
    if tied > max(_MOST_TIES, 2 / len(outcome)):
        cause = f"{tied:.0%} of the outcomes have one extreme value, as rates of rare events do"
        remedy = "Pool several periods or use larger areas"
    elif scaled_locally and one_side > _MOST_ON_ONE_SIDE and beyond_chance:
        cause = "Most residuals lie on one side of zero, and their size varies over the map"
        remedy = Message("Take the log of the outcome, or give ", Setting("case_weights"))
    else:
        return
    warn(
        Message(
            f"{cause}. Pure noise then forms clusters too, so more of these are false than the level says. ",
            remedy,
            ", and see which clusters remain.",
        ),
        InferenceWarning,
    )


def _among(matrix: sp.csr_array, kept: Array) -> sp.csr_array:
    return matrix if len(kept) == matrix.shape[0] else matrix[kept][:, kept]


def _scale_of_present(links: sp.csr_array, values: Array, present: Array) -> Array:
    """One scale for each unit, from all the periods in which it is present."""
    scale = np.ones(len(values))
    seen = np.flatnonzero(present.any(axis=1))
    stretch = present.shape[1] / present[seen].sum(axis=1, keepdims=True)
    scale[seen] = local_scale(_among(links, seen), values[seen] * stretch)
    return scale


def _local_moran(weights: sp.csr_array, z: Array) -> dict[str, Array | pd.Categorical]:
    """Anselin's (1995) local I, with its moments when the other values are permuted (Sokal, Oden and Thomson 1998)."""
    n = len(z)
    lagged = weights @ z
    sums = weights.sum(axis=1)
    squares = weights.power(2).sum(axis=1)
    variance = (squares - sums**2 / (n - 1)) * n / (n - 2) * (1 - z**2 / (n - 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        score = np.sign(z) * (lagged + z * sums / (n - 1)) / np.sqrt(variance)
    is_alike = (z > 0) == (lagged > 0)
    quadrant = np.where(is_alike, 0, 2) + (z <= 0)  # A position in CLUSTERS.
    return {"local_i": z * lagged, "z": score, "quadrant": quadrant}


def _adjusted(pvalues: Array) -> Array:
    """By Benjamini and Hochberg (1995), among the units that have neighbours."""
    from scipy.stats import false_discovery_control

    adjusted = pvalues.copy()
    tested = np.isfinite(pvalues)
    if tested.any():
        adjusted[tested] = false_discovery_control(pvalues[tested])
    return adjusted
