"""Moments of the quadratic forms from random probes, where no factor is affordable."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..filter import Filter
from ..kernels.krylov import signs
from ..sparse.types import Array
from ..tuning import (
    FORM_PROBE_ENTRIES,
    FORM_RELATIVE_ERROR,
    FORM_SOLVE_TOLERANCE,
    MILD_SCALE,
    MOST_FORM_PROBE_ENTRIES,
    MOST_FORM_PROBES,
    MOST_IDENTITY_PROBES,
)
from .products import FormMoments, apply_forms, inner


def _both_ways(filters: Sequence[Filter], values: Array) -> tuple[Array, Array]:
    """F and F' times ``values``. Where W' = DWD⁻¹, one solve serves both, and takes little longer than either."""
    structure = filters[0].engine.structure
    plain = all(each.engine is filters[0].engine and each.numerator is None for each in filters)
    if not plain or structure.scale is None or structure.scale.max() > MILD_SCALE * structure.scale.min():
        return apply_forms(filters, values, False, FORM_SOLVE_TOLERANCE), apply_forms(
            filters, values, True, FORM_SOLVE_TOLERANCE
        )
    d = structure.restore(structure.scale**2)[:, None]
    forward, backward = np.split(
        apply_forms(filters, np.hstack([values, values / d]), False, FORM_SOLVE_TOLERANCE), 2, axis=2
    )
    return forward, backward * d


def traces_with(matrix: sp.csr_array, filters: Sequence[Filter], seed: int) -> Array:
    """tr(matrix'F) for each form: exact up to a few thousand units, and above that probed to about 0.05%."""
    n = matrix.shape[0]
    exact = n <= MOST_IDENTITY_PROBES
    count, rng = n if exact else max(2, int(FORM_RELATIVE_ERROR**-2) // n), np.random.default_rng([seed, 2**31 + 2])
    total = np.array([matrix.multiply(each.engine.weights).sum() for each in filters])
    for columns in np.array_split(np.arange(count), min(count, count * n // (5 * FORM_PROBE_ENTRIES) + 1)):
        probes = (np.arange(n)[:, None] == columns) * 1.0 if exact else signs(rng, (n, len(columns))) / np.sqrt(count)
        # W, the first term of each form's series, is traced exactly.
        rest = apply_forms(filters, probes, False, FORM_SOLVE_TOLERANCE) - [each.lag(probes) for each in filters]
        total += inner(rest, (matrix @ probes)[None])[:, 0]
    return total


def probed_moments(filters: Sequence[Filter], known_product: Array, seed: int, diagonals: bool) -> FormMoments:
    """tr Fᵢ'Fⱼ = tr FᵢFⱼ + ½⟨Fᵢ − Fᵢ', Fⱼ − Fⱼ'⟩, of which only the small second term needs probing."""
    n = filters[0].engine.n
    rng = np.random.default_rng([seed, 2**31])
    width = int(np.clip(FORM_PROBE_ENTRIES // n, 2, 64))
    most = int(np.clip(MOST_FORM_PROBE_ENTRIES // n, 8, MOST_FORM_PROBES))
    spectral = not np.isnan(known_product).any()
    # A form with its own numerator has no known product to lean on; its standard error settles for 0.2% at most.
    tolerance = FORM_RELATIVE_ERROR * (1 if filters[-1].numerator is None else 8)
    products: list[Array] = []
    skews: list[Array] = []
    diagonal_sum, own_squares = np.zeros((len(filters), n)), np.zeros(known_product.shape)
    while len(skews) < most:
        probes = signs(rng, (n, width))
        forward, backward = (np.ascontiguousarray(each.transpose(2, 0, 1)) for each in _both_ways(filters, probes))
        for column, (there, back) in enumerate(zip(forward, backward, strict=True)):
            skews.append(inner(there - back, there - back) / 2)
            products.append(inner(there + back, there + back) / 4 - skews[-1] / 2)
            diagonal = (there + back) * (probes[:, column] / 2)
            diagonal_sum += diagonal
            own_squares += inner(diagonal, diagonal)
        # Unless every product is known, all are probed: errors that move together cancel in the inverse.
        totals = np.array(skews) + 2 * (known_product if spectral else np.array(products))
        scatter = np.einsum("pii->pi", totals)
        settled = scatter.std(axis=0, ddof=1) <= tolerance * np.sqrt(len(skews)) * scatter.mean(axis=0)
        if settled.all() and (not diagonals or n * len(skews) >= FORM_RELATIVE_ERROR**-2):
            break
    count = len(skews)
    product = known_product if spectral else np.mean(products, axis=0)
    # Leaving out each probe's product with itself keeps its noise out of the squares.
    diagonal_gram = (inner(diagonal_sum, diagonal_sum) - own_squares) / (count * (count - 1))
    return FormMoments(product, product + np.mean(skews, axis=0), diagonal_sum / count, diagonal_gram)
