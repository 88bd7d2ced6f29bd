"""Clusters of residuals: local Moran statistics, tested by conditional permutation."""

from __future__ import annotations

from numbers import Real

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._errors import EstimationError, OptionError, check_count, check_seed
from .._flags import check_flags
from .._threads import serial_blas
from ..estimators.core.local_scale import local_scale
from ..estimators.core.permutation import permutation_pvalues
from ..estimators.tuning import FEW_PERMUTATIONS_ABOVE
from ..linalg.sparse.types import Array
from ..weights import Weights
from ..weights.interface import matrix_of
from .fit import Fit

CLUSTERS = ("high-high", "low-low", "high-low", "low-high", "not significant")
_MOST_PERMUTATIONS = 1_000_000
_USUAL_LEVEL = 0.05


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
        raise OptionError(f"level is the false discovery rate or significance level, such as 0.05, not {level!r}.")
    layout, matrix, residuals = fit.design.layout, matrix_of(weights), fit.innovations()
    if permutations is None:
        permutations = 99 if residuals.size > FEW_PERMUTATIONS_ABOVE else 999
    check_count("permutations", permutations, _MOST_PERMUTATIONS)
    check_seed(seed)
    check_flags(fdr=fdr)
    links = sp.csr_array(matrix - sp.diags_array(matrix.diagonal())) if matrix.diagonal().any() else matrix
    # A cell that the effects fit exactly, or that was not observed, has no residual.
    present = np.isfinite(residuals)
    if fit.problem.effects.skipped is not None:
        present &= ~fit.problem.effects.skipped
    if fit.design.unknown is not None:
        present &= ~fit.design.unknown
    known = np.ones((1, 1)) if fit.problem.case_weights is None else fit.problem.case_weights**-0.5
    values = np.where(present, residuals / known, 0.0)
    values -= present * values.sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    tables, rng = [], np.random.default_rng(seed)
    with serial_blas():
        local = _scale_of_present(links, values, present)
        for period, rows in enumerate(layout.rows[:, -residuals.shape[1] :].T):
            kept = np.flatnonzero(present[:, period])
            scaled = (values[:, period] / local)[kept]
            if len(kept) < 3 or not scaled.std() > 0:
                continue
            z = (scaled - scaled.mean()) / scaled.std()
            columns = _local_moran(_among(matrix, kept), z)
            pvalues = permutation_pvalues(_among(links, kept), z, permutations, min(level, _USUAL_LEVEL), rng)
            adjusted = _adjusted(pvalues)
            found = (adjusted if fdr else pvalues) <= level
            cluster = pd.Categorical.from_codes(np.where(found, columns.pop("quadrant"), 4), CLUSTERS)
            scale = (np.broadcast_to(known, values.shape)[:, period] * local)[kept]
            columns |= {"pvalue": pvalues, "cluster": cluster, "pvalue_fdr": adjusted, "scale": scale}
            tables.append(pd.DataFrame(columns, rows[kept]))
    if not tables:
        raise EstimationError("Clusters need at least three units whose residuals differ.")
    table = pd.concat(tables).reindex(range(len(layout.index))).set_axis(layout.index)
    table.attrs = {"level": float(level), "fdr": bool(fdr)}  # For the legend of their map.
    return table


def _among(matrix: sp.csr_array, kept: Array) -> sp.csr_array:
    return matrix if len(kept) == matrix.shape[0] else matrix[kept][:, kept]


def _scale_of_present(links: sp.csr_array, values: Array, present: Array) -> Array:
    """One scale for each unit, from all the periods in which it is present."""
    scale, seen = np.ones(len(values)), np.flatnonzero(present.any(axis=1))
    stretch = present.shape[1] / present[seen].sum(axis=1, keepdims=True)
    scale[seen] = local_scale(_among(links, seen), values[seen] * stretch)
    return scale


def _local_moran(weights: sp.csr_array, z: Array) -> dict[str, Array | pd.Categorical]:
    """Anselin's (1995) local I, with its moments when the other values are permuted (Sokal, Oden and Thomson 1998)."""
    n, lagged, sums, squares = len(z), weights @ z, weights.sum(axis=1), weights.power(2).sum(axis=1)
    variance = (squares - sums**2 / (n - 1)) * n / (n - 2) * (1 - z**2 / (n - 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        score = np.sign(z) * (lagged + z * sums / (n - 1)) / np.sqrt(variance)
    return {"local_i": z * lagged, "z": score, "quadrant": np.where((z > 0) == (lagged > 0), 0, 2) + (z <= 0)}


def _adjusted(pvalues: Array) -> Array:
    """By Benjamini and Hochberg (1995), among the units that have neighbours."""
    from scipy.stats import false_discovery_control

    adjusted, tested = pvalues.copy(), np.isfinite(pvalues)
    if tested.any():
        adjusted[tested] = false_discovery_control(pvalues[tested])
    return adjusted
