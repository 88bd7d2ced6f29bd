"""Moments of the quadratic forms in the score that eigenvalues do not give: tr F'F and diag F."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..._progress import announce
from ..filter import Filter
from ..solvers.factor import DefiniteFactoriser, SuperluFactor
from ..solvers.selected_inverse import selected_inverse
from ..sparse.csr import radius_bound, with_data
from ..sparse.projection import Projection
from ..sparse.types import Array
from .probed import FormMoments, apply_forms, inner, probed_moments

MOST_PATTERN_ENTRIES = 2_500_000
"""Up to this many entries of S'S, selected inversion gives the forms exactly; beyond, they are probed."""

MOST_PATTERN_PRODUCTS = 200_000_000
"""Nor is that pattern formed, only to be refused, where it takes more products than this."""

MOST_EXACT_NUMERATOR_UNITS = 8_000
"""The form of a parameter of the weights takes six LU factors as well, so on a larger map it is probed."""

NUDGE = 3e-7
"""The step of a difference of determinants, which balances truncation and rounding at about 1e-6."""

FEWEST_NUDGED_UNITS = 4_000
"""With more, two forms on one W get such differences too: their selected inverse has a pattern four links wide."""

MOST_NUDGED_REACH = 0.95
"""Nearer to a pole, that difference loses its accuracy."""


def form_moments(filters: Sequence[Filter], known_product: Array, seed: int, diagonals: bool) -> FormMoments:
    """Moments for one filter, for the lag and the error filter, or for the lag and a filter with a numerator.

    ``known_product`` holds tr FᵢFⱼ from the spectrum, with NaN for a pair with different weights.
    Exact where the sparse factor is affordable, and otherwise probed to 0.05%. The diagonals can only be relied on
    with ``diagonals``.
    """
    announce("tracing the information matrix")
    if all(each.engine.dense for each in filters):
        return _from_dense(filters)
    # With a moving average on other weights, the lag's form has an inverse on either side.
    one_inverse = not filters[-1].inverted or filters[0].engine is filters[-1].engine
    affordable = filters[-1].numerator is None or filters[0].engine.n <= MOST_EXACT_NUMERATOR_UNITS
    if one_inverse and affordable and all(each.engine.exact_is_cheap for each in filters):
        try:
            quick = None if diagonals else _from_determinants(filters, known_product)
            if (moments := quick or _from_factor(filters, known_product)) is not None:
                return moments
        except np.linalg.LinAlgError:
            pass  # The normal equations square the condition number, which fails within 1e-7 of a pole.
    return probed_moments(filters, known_product, seed, diagonals)


def _from_dense(filters: Sequence[Filter]) -> FormMoments:
    forms = apply_forms(filters, np.eye(filters[0].engine.n), False, 0.0)
    diagonals = np.einsum("kii->ki", forms).copy()
    product = inner(forms, forms.transpose(0, 2, 1))
    return FormMoments(product, inner(forms, forms), diagonals, inner(diagonals, diagonals))


def _normal_pattern(filters: Sequence[Filter]) -> sp.csr_array | None:
    """Where A'A has entries, for A the product of the filters; None if that is too many."""
    steps = [
        with_data(weights, np.ones(weights.nnz, dtype=np.float32)) + sp.eye_array(weights.shape[0], dtype=np.float32)
        for weights in (each.engine.weights for each in filters)
    ]
    pattern = steps[0]
    for step in [*steps[1:], *(each.T for each in reversed(steps))]:
        step = sp.csr_array(step)
        if np.diff(pattern.indptr)[step.indices].sum(dtype=np.int64) > MOST_PATTERN_PRODUCTS:
            return None
        pattern = step @ pattern
        if pattern.nnz > MOST_PATTERN_ENTRIES:
            return None
    return pattern


def _from_determinants(filters: Sequence[Filter], known_product: Array) -> FormMoments | None:
    """tr Gᵢ'Gⱼ alone, as the slope of ln|Sᵢ'Sⱼ + tW'W| at zero: a factorisation for each, and no inverse.

    The difference is good to about 1e-6 unless a pole is near.
    """
    engine, count = filters[0].engine, len(filters)
    plain = all(each.engine is engine and each.numerator is None and not each.inverted for each in filters)
    if count > 1 and not (plain and engine.n > FEWEST_NUDGED_UNITS and np.isfinite(known_product).all()):
        return None
    weights, values = engine.structure.matrix, np.array([each.coefficient for each in filters])
    room = 1 - np.abs(values) * engine.norm
    if room.min() < 1 - MOST_NUDGED_REACH or engine.power_costs[4] > MOST_PATTERN_ENTRIES * 4:
        return None
    transpose, gram = weights.T.tocsr(), np.empty((count, count))
    square, logdets = transpose @ weights, [engine.logdet(float(each), engine.factorisation) for each in values]
    for i, j in zip(*np.tril_indices(count), strict=True):
        step = NUDGE * room[i] * room[j] / engine.norm**2
        nudged = sp.eye_array(engine.n, format="csr") - values[i] * transpose - values[j] * weights
        nudged += (values[i] * values[j] + step) * square
        factor = DefiniteFactoriser()(nudged) if i == j else SuperluFactor(nudged.tocsc(), definite=False)
        gram[i, j] = gram[j, i] = (factor.logdet() - logdets[i] - logdets[j]) / step
    return FormMoments(known_product, gram, np.zeros((count, engine.n)), np.zeros((count, count)))


def _from_factor(filters: Sequence[Filter], known_product: Array) -> FormMoments | None:
    """Each form is PA⁻¹ with sparse P and A = BS, so its moments need (A'A)⁻¹ only where A'A has entries."""
    extra = filters[-1].numerator
    filters = filters if extra is None else filters[:1]
    if (pattern := _normal_pattern(filters)) is None:
        return None
    weights = [each.engine.weights for each in filters]
    matrices = [each.matrix() for each in filters]
    whole = functools.reduce(operator.matmul, reversed(matrices))
    numerators = weights if len(filters) == 1 else [matrices[1] @ weights[0], weights[1] @ matrices[0]]
    numerators = numerators if extra is None else [*numerators, extra]
    inverse = selected_inverse(sp.csr_array(whole.T @ whole), pattern)
    spread = [numerator @ inverse for numerator in numerators]
    gram = np.array([[row.multiply(numerator).data.sum() for numerator in numerators] for row in spread])
    diagonals = np.array([row.multiply(whole).sum(axis=1) for row in spread])
    product = known_product
    if extra is not None:
        # Scaled alike, so that the cross term survives the subtraction.
        size = radius_bound(extra) or 1.0
        own, joint = (_square_trace(filters[0], each) for each in (extra / size, weights[0] + extra / size))
        cross = size * (joint - own - product[0, 0]) / 2
        product = np.array([[product[0, 0], cross], [cross, size**2 * own]])
    elif np.isnan(product).any():
        # tr(WS⁻¹MB⁻¹) = tr(MW(BS)⁻¹), since each filter commutes with its own weights.
        product = np.nan_to_num(product, nan=((weights[1] @ weights[0]) @ inverse).multiply(whole).sum())
    return FormMoments(product, gram, diagonals, inner(diagonals, diagonals))


def _square_trace(lag: Filter, numerator: sp.csr_array) -> float:
    """tr (PS⁻¹)², the curvature of −ln|S − tP| at t = 0."""
    step = 1e-3 * max(1 - abs(lag.coefficient) * lag.engine.norm, 1e-3)
    below, middle, above = (
        SuperluFactor((lag.matrix() - t * numerator).tocsc(), definite=False).logdet() for t in (-step, 0, step)
    )
    return (2 * middle - below - above) / step**2


def projected_moments(
    moments: FormMoments, filters: Sequence[Filter], projection: Projection, seed: int
) -> tuple[FormMoments, Array]:
    """Turn tr F'F into tr F'JF and diag F into diag JF; also return diag J."""
    complement = projection.complement(np.random.default_rng([seed, 2**31 + 1]))
    pulled = apply_forms(filters, complement, True, 1e-11)
    diagonals = moments.diagonals - (pulled * complement).sum(axis=-1)
    change = inner(diagonals, diagonals) - inner(moments.diagonals, moments.diagonals)
    moments = replace(
        moments,
        gram=moments.gram - inner(pulled, pulled),
        diagonals=diagonals,
        diagonal_gram=moments.diagonal_gram + change,
    )
    return moments, 1 - (complement**2).sum(axis=1)
