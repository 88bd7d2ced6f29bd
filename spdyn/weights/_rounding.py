"""Weights that were row-standardised and then stored with fewer digits."""

from __future__ import annotations

import numpy as np

from .._errors import Remarks
from ..linalg.sparse.csr import row_sums
from ._weights import Weights, scaled

_SINGLE_PRECISION = 1e-5


def with_exact_row_sums(weights: Weights, remarks: Remarks) -> Weights:
    """Standardised again if rounding explains why the rows do not sum to one, since estimators rely on that."""
    if weights._row_standardised or not (matrix := weights._matrix).nnz:
        return weights
    counts = np.diff(matrix.indptr)
    errors = np.abs(row_sums(matrix) - 1)[counts > 0]
    if errors.max() > 0.1:
        return weights
    places = next((each for each in range(2, 9) if np.allclose(matrix.data, matrix.data.round(each), 2e-7, 0)), None)
    by_decimals = 0 if places is None else counts[counts > 0] * 0.5001 * 10.0**-places
    # With a few significant digits, small weights have many decimals and the error is relative.
    scale = 10.0 ** np.floor(np.log10(np.abs(matrix.data)))
    digits = next(
        (
            each
            for each in (3, 4, 5)
            if np.allclose(matrix.data, (matrix.data / scale).round(each - 1) * scale, 2e-7, 0)
        ),
        9,
    )
    if (errors > np.maximum(by_decimals, max(5 * 10.0**-digits, _SINGLE_PRECISION))).any():
        return weights
    remarks.note(
        f"The rows of the weights summed to one only up to rounding ({errors.max():.0e}), and were standardised again."
    )
    return scaled(matrix, weights._ids, "row")._from(weights._origin)
