"""Moments of the quadratic forms in the score that eigenvalues do not give: tr F'F and diag F."""

from __future__ import annotations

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
"""The pattern of S'S is not formed, only to be refused, where that takes more products than this."""

MOST_EXACT_NUMERATOR_UNITS = 8_000
"""The form of a parameter of the weights takes six LU factors as well, so on a larger map it is probed."""

NUDGE = 3e-7
"""The step of a difference of determinants, which balances truncation and rounding at about 1e-6."""

FEWEST_NUDGED_UNITS = 4_000
"""On a larger map two forms on one W use determinants too: their selected inverse has a pattern four links wide."""

MOST_NUDGED_REACH = 0.95
"""Nearer to a pole, a difference of determinants loses its accuracy."""


def form_moments(filters: Sequence[Filter], known_product: Array, seed: int, diagonals: bool) -> FormMoments:
    """Moments for one filter, for the lag and the error filter, or for the lag and a filter with a numerator.

    ``known_product`` holds tr FᵢFⱼ from the spectrum, with NaN for a pair with different weights.
    Exact where the sparse factor is affordable, and otherwise probed to 0.05%. The diagonals can only be relied on
    with ``diagonals``.
    """
    announce("tracing the information matrix")
    if all(filter_.engine.dense for filter_ in filters):
        return _from_dense(filters)
    # With a moving average on other weights, the lag's form has an inverse on either side.
    one_inverse = not filters[-1].inverted or filters[0].engine is filters[-1].engine
    affordable = filters[-1].numerator is None or filters[0].engine.n <= MOST_EXACT_NUMERATOR_UNITS
    if one_inverse and affordable and all(filter_.engine.exact_is_cheap for filter_ in filters):
        try:
            moments = None if diagonals else _from_determinants(filters, known_product)
            if moments is None:
                moments = _from_factor(filters, known_product)
            if moments is not None:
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
    factors = [_filter_pattern(filter_.engine.weights) for filter_ in filters]
    transposes = [factor.T for factor in reversed(factors)]
    pattern = factors[0]
    for factor in map(sp.csr_array, [*factors[1:], *transposes]):
        products = np.diff(pattern.indptr)[factor.indices].sum(dtype=np.int64)
        if products > MOST_PATTERN_PRODUCTS:
            return None
        pattern = factor @ pattern
        if pattern.nnz > MOST_PATTERN_ENTRIES:
            return None
    return pattern


def _filter_pattern(weights: sp.csr_array) -> sp.csr_array:
    return with_data(weights, np.ones(weights.nnz, dtype=np.float32)) + sp.eye_array(weights.shape[0], dtype=np.float32)


def _from_determinants(filters: Sequence[Filter], known_product: Array) -> FormMoments | None:
    """tr Gᵢ'Gⱼ alone, as the slope of ln|Sᵢ'Sⱼ + tW'W| at zero: a factorisation for each, and no inverse.

    The difference is good to about 1e-6 unless a pole is near.
    """
    engine = filters[0].engine
    count = len(filters)
    plain = all(filter_.engine is engine and filter_.numerator is None and not filter_.inverted for filter_ in filters)
    if count > 1 and not (plain and engine.n > FEWEST_NUDGED_UNITS and np.isfinite(known_product).all()):
        return None
    rho = np.array([filter_.coefficient for filter_ in filters])
    room = 1 - np.abs(rho) * engine.norm
    if room.min() < 1 - MOST_NUDGED_REACH or engine.power_costs[4] > MOST_PATTERN_ENTRIES * 4:
        return None

    w = engine.structure.matrix
    wt = w.T.tocsr()
    wtw = wt @ w
    logdets = [engine.logdet(float(value), engine.factorisation) for value in rho]
    gram = np.empty((count, count))
    for i, j in zip(*np.tril_indices(count), strict=True):
        t = NUDGE * room[i] * room[j] / engine.norm**2
        nudged = sp.eye_array(engine.n, format="csr") - rho[i] * wt - rho[j] * w
        nudged += (rho[i] * rho[j] + t) * wtw
        factor = DefiniteFactoriser()(nudged) if i == j else SuperluFactor(nudged.tocsc(), definite=False)
        gram[i, j] = gram[j, i] = (factor.logdet() - logdets[i] - logdets[j]) / t
    return FormMoments(known_product, gram, np.zeros((count, engine.n)), np.zeros((count, count)))


def _from_factor(filters: Sequence[Filter], known_product: Array) -> FormMoments | None:
    """Each form is PA⁻¹ with sparse P and A = BS, so its moments need (A'A)⁻¹ only where A'A has entries."""
    own_numerator = filters[-1].numerator
    if own_numerator is not None:
        filters = filters[:1]
    pattern = _normal_pattern(filters)
    if pattern is None:
        return None
    w = filters[0].engine.weights
    s = filters[0].matrix()
    if len(filters) == 1:
        a = s
        numerators = [w] if own_numerator is None else [w, own_numerator]
    else:
        m = filters[1].engine.weights
        b = filters[1].matrix()
        a = b @ s
        numerators = [b @ w, m @ s]

    # tr Fᵢ'Fⱼ = ⟨Pᵢ(A'A)⁻¹, Pⱼ⟩, and F = P(A'A)⁻¹A'.
    inverse = selected_inverse(sp.csr_array(a.T @ a), pattern)
    halves = [numerator @ inverse for numerator in numerators]
    gram = np.array([[half.multiply(numerator).data.sum() for numerator in numerators] for half in halves])
    diagonals = np.array([half.multiply(a).sum(axis=1) for half in halves])

    product = known_product
    if own_numerator is not None:
        product = _products_with_numerator(filters[0], own_numerator, known_product[0, 0])
    elif np.isnan(product).any():
        # tr(WS⁻¹MB⁻¹) = tr(MW(BS)⁻¹), since each filter commutes with its own weights.
        cross = ((m @ w) @ inverse).multiply(a).sum()
        product = np.nan_to_num(product, nan=cross)
    return FormMoments(product, gram, diagonals, inner(diagonals, diagonals))


def _products_with_numerator(lag: Filter, numerator: sp.csr_array, trace_gg: float) -> Array:
    """tr FᵢFⱼ for G and F = PS⁻¹, where 2 tr GF = tr (G + F)² − tr F² − tr G²."""
    # Scaled alike, so that the cross term survives the subtraction.
    size = radius_bound(numerator) or 1.0
    scaled = numerator / size
    trace_ff = _square_trace(lag, scaled)
    trace_of_sum = _square_trace(lag, lag.engine.weights + scaled)
    trace_gf = size * (trace_of_sum - trace_ff - trace_gg) / 2
    return np.array([[trace_gg, trace_gf], [trace_gf, size**2 * trace_ff]])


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
    images = apply_forms(filters, complement, True, 1e-11)
    diagonals = moments.diagonals - (images * complement).sum(axis=-1)
    change = inner(diagonals, diagonals) - inner(moments.diagonals, moments.diagonals)
    moments = replace(
        moments,
        gram=moments.gram - inner(images, images),
        diagonals=diagonals,
        diagonal_gram=moments.diagonal_gram + change,
    )
    return moments, 1 - (complement**2).sum(axis=1)
