"""Residuals as they would be had their own unit been left out of the fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...linalg.sparse.qr import tall_r
from ...linalg.sparse.types import Array
from ..tuning import HIGHEST_LEVERAGE, NEGLIGIBLE_LEVERAGE


def jackknifed(columns: Sequence[Array], residuals: Array) -> Array:
    """(I − Hᵢᵢ)⁻¹eᵢ for each unit's block of the hat matrix of ``columns``, all n × T.

    Sums of squared scores then have the right size with few or uneven units (HC3; MacKinnon and White 1985).
    """
    if not columns or len(residuals) > NEGLIGIBLE_LEVERAGE * len(columns):
        return residuals
    factor = tall_r(columns)
    norms = np.maximum(np.linalg.norm(factor, axis=0), 1e-300)
    basis = (np.stack(columns, axis=2) / norms) @ np.linalg.pinv(factor / norms, 1e-10)
    if residuals.shape[1] == 1:
        return residuals / (1 - np.minimum((basis**2).sum(axis=2), HIGHEST_LEVERAGE))
    directions, singular, _ = np.linalg.svd(basis, full_matrices=False)
    leverage = np.minimum(singular**2, HIGHEST_LEVERAGE)
    along = np.einsum("itk,it->ik", directions, residuals) * leverage / (1 - leverage)
    return residuals + np.einsum("itk,ik->it", directions, along)
