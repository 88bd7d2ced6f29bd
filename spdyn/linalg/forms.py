"""Moments of the quadratic forms in the score that eigenvalues do not give: tr F'F and diag F.

With S = I − ρW and B = I − λM, the forms are F = BWS⁻¹B⁻¹ for the lag and F = MB⁻¹ for the error.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from .._errors import SizeError
from .._progress import announce
from .blocks import multiplied
from .engine import Engine
from .factor import DefiniteFactoriser, SuperluFactor
from .krylov import signs
from .projection import Projection
from .selected_inverse import selected_inverse
from .structure import radius_bound, with_data
from .types import Array

_MOST_PATTERN_ENTRIES = 2_500_000
_MOST_PATTERN_PRODUCTS = 200_000_000
_PROBE_ENTRIES = 400_000
_MOST_PROBE_ENTRIES = 16_000_000
_MOST_PROBES = 1_024
_RELATIVE_ERROR = 5e-4
_MOST_IDENTITY_PROBES = 4_000
_LOOSE = 1e-4
_MILD_SCALE = 5
_NUDGE = 3e-7
_MOST_NUDGED_REACH = 0.95


@dataclass(frozen=True)
class Filter:
    """I − cW."""

    engine: Engine
    coefficient: float
    numerator: sp.csr_array | None = None
    """What takes the place of the first W in the form WS⁻¹, for a parameter that acts through W."""

    def lag(self, values: Array, transpose: bool = False) -> Array:
        return multiplied(self.engine.weights.T if transpose else self.engine.weights, values)

    def apply(self, values: Array, transpose: bool = False) -> Array:
        return values - self.coefficient * self.lag(values, transpose)

    def solve(self, values: Array, transpose: bool = False, tolerance: float = 1e-11) -> Array:
        return self.engine.solve(self.coefficient, values, transpose=transpose, tolerance=tolerance)

    def feedback(self, values: Array, transpose: bool = False, tolerance: float = 1e-11) -> Array:
        """W(I − cW)⁻¹ times ``values``."""
        top = self.engine.weights if self.numerator is None else self.numerator
        if transpose:
            return self.solve(top.T @ values, True, tolerance)
        return multiplied(top, self.solve(values, False, tolerance))

    def matrix(self) -> sp.csr_array:
        return sp.eye_array(self.engine.n, format="csr") - self.coefficient * self.engine.weights


@dataclass(frozen=True)
class FormMoments:
    """For forms F₁, F₂, …: tr FᵢFⱼ, tr Fᵢ'Fⱼ, the diagonals by row, and the inner products of the diagonals."""

    product: Array
    gram: Array
    diagonals: Array
    diagonal_gram: Array


def form_moments(filters: Sequence[Filter], known_product: Array, seed: int, diagonals: bool) -> FormMoments:
    """Moments for one filter, for the lag and the error filter, or for the lag and a filter with a numerator.

    ``known_product`` holds tr FᵢFⱼ from the spectrum, with NaN for a pair with different weights.
    Exact where the sparse factor is affordable, and otherwise probed to 0.05%. The diagonals of a single form can
    only be relied on with ``diagonals``.
    """
    announce("tracing the information matrix")
    if all(each.engine.dense for each in filters):
        return _from_dense(filters)
    if all(each.engine.exact_is_cheap for each in filters):
        try:
            quick = None if diagonals or len(filters) > 1 else _from_determinant(filters[0], known_product)
            if (moments := quick or _from_factor(filters, known_product)) is not None:
                return moments
        except np.linalg.LinAlgError:
            pass  # The normal equations square the condition number, which fails within 1e-7 of a pole.
    return _from_probes(filters, known_product, seed, diagonals)


def _apply_forms(filters: Sequence[Filter], values: Array, transpose: bool, tolerance: float) -> Array:
    first, last = filters[0], filters[-1]
    if first.engine is last.engine:
        # The filters commute, so B drops out.
        return np.array([each.feedback(values, transpose, tolerance) for each in filters])
    if transpose:
        lag_form = last.solve(first.feedback(last.apply(values, True), True, tolerance), True, tolerance)
        return np.array([lag_form, last.feedback(values, True, tolerance)])
    unfiltered = last.solve(values, tolerance=tolerance)
    return np.array([last.apply(first.feedback(unfiltered, tolerance=tolerance)), last.lag(unfiltered)])


def _both_ways(filters: Sequence[Filter], values: Array) -> tuple[Array, Array]:
    """F and F' times ``values``. Where W' = DWD⁻¹, one solve serves both, and takes little longer than either."""
    structure = filters[0].engine.structure
    plain = all(each.engine is filters[0].engine and each.numerator is None for each in filters)
    if not plain or structure.scale is None or structure.scale.max() > _MILD_SCALE * structure.scale.min():
        return _apply_forms(filters, values, False, _LOOSE), _apply_forms(filters, values, True, _LOOSE)
    d = structure.restore(structure.scale**2)[:, None]
    forward, backward = np.split(_apply_forms(filters, np.hstack([values, values / d]), False, _LOOSE), 2, axis=2)
    return forward, backward * d


def _inner(first: Array, second: Array) -> Array:
    return first.reshape(len(first), -1) @ second.reshape(len(second), -1).T


def _from_dense(filters: Sequence[Filter]) -> FormMoments:
    forms = _apply_forms(filters, np.eye(filters[0].engine.n), False, 0.0)
    diagonals = np.einsum("kii->ki", forms).copy()
    product = _inner(forms, forms.transpose(0, 2, 1))
    return FormMoments(product, _inner(forms, forms), diagonals, _inner(diagonals, diagonals))


def _normal_pattern(filters: Sequence[Filter]) -> sp.csr_array | None:
    """Where A'A has entries, for A the product of the filters; None if that is too many."""
    steps = [
        with_data(weights, np.ones(weights.nnz, dtype=np.float32)) + sp.eye_array(weights.shape[0], dtype=np.float32)
        for weights in (each.engine.weights for each in filters)
    ]
    pattern = steps[0]
    for step in [*steps[1:], *(each.T for each in reversed(steps))]:
        step = sp.csr_array(step)
        if np.diff(pattern.indptr)[step.indices].sum(dtype=np.int64) > _MOST_PATTERN_PRODUCTS:
            return None
        pattern = step @ pattern
        if pattern.nnz > _MOST_PATTERN_ENTRIES:
            return None
    return pattern


def _from_determinant(lag: Filter, known_product: Array) -> FormMoments | None:
    """tr G'G alone, as the slope of ln|S'S + tW'W| at zero: one factorisation, and no inverse.

    The difference is good to about 1e-6 unless a pole is near.
    """
    engine, rho = lag.engine, lag.coefficient
    weights, reach = engine.structure.matrix, abs(rho) * engine.norm
    if reach > _MOST_NUDGED_REACH or engine.power_costs[4] > _MOST_PATTERN_ENTRIES * 4:
        return None
    step, transpose = _NUDGE * ((1 - reach) / engine.norm) ** 2, weights.T.tocsr()
    nudged = sp.eye_array(engine.n, format="csr") - rho * (weights + transpose) + (rho**2 + step) * transpose @ weights
    slope = (DefiniteFactoriser()(nudged).logdet() - 2 * engine.logdet(rho, engine.factorisation)) / step
    return FormMoments(known_product, np.array([[slope]]), np.zeros((1, engine.n)), np.zeros((1, 1)))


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
    return FormMoments(product, gram, diagonals, _inner(diagonals, diagonals))


def _square_trace(lag: Filter, numerator: sp.csr_array) -> float:
    """tr (PS⁻¹)², the curvature of −ln|S − tP| at t = 0."""
    step = 1e-3 * max(1 - abs(lag.coefficient) * lag.engine.norm, 1e-3)
    below, middle, above = (
        SuperluFactor((lag.matrix() - t * numerator).tocsc(), definite=False).logdet() for t in (-step, 0, step)
    )
    return (2 * middle - below - above) / step**2


def feedback_diagonal(lag: Filter) -> Array:
    """diag WS⁻¹, exactly, by selected inversion."""
    engine, rho = lag.engine, lag.coefficient
    announce("finding the local impacts")
    if rho == 0:
        return engine.weights.diagonal()
    if engine.dense:
        return lag.feedback(np.eye(engine.n)).diagonal()
    structure, identity = engine.structure, sp.eye_array(engine.n, format="csr")
    if structure.fills_in:
        raise SizeError(
            "Exact local impacts need a sparse factor, and these weights have none. Use shock() on some units."
        )
    matrix, pattern = identity - rho * structure.working, identity + abs(structure.working)
    if engine.symmetric:
        # A similarity by a diagonal matrix leaves the diagonal alone.
        return structure.restore(selected_inverse(matrix, pattern).multiply(structure.working).sum(axis=1))
    inverse = selected_inverse(sp.csr_array(matrix.T @ matrix), sp.csr_array(pattern.T @ pattern))
    return structure.restore((structure.working @ inverse).multiply(matrix).sum(axis=1))


def traces_with(matrix: sp.csr_array, filters: Sequence[Filter], seed: int) -> Array:
    """tr(matrix'F) for each form: exact up to a few thousand units, and above that probed to about 0.05%."""
    n = matrix.shape[0]
    exact = n <= _MOST_IDENTITY_PROBES
    count, rng = n if exact else max(2, int(_RELATIVE_ERROR**-2) // n), np.random.default_rng([seed, 2**31 + 2])
    total = np.array([matrix.multiply(each.engine.weights).sum() for each in filters])
    for columns in np.array_split(np.arange(count), min(count, count * n // (5 * _PROBE_ENTRIES) + 1)):
        probes = (np.arange(n)[:, None] == columns) * 1.0 if exact else signs(rng, (n, len(columns))) / np.sqrt(count)
        # W, the first term of each form's series, is traced exactly.
        rest = _apply_forms(filters, probes, False, _LOOSE) - [each.lag(probes) for each in filters]
        total += _inner(rest, (matrix @ probes)[None])[:, 0]
    return total


def _from_probes(filters: Sequence[Filter], known_product: Array, seed: int, diagonals: bool) -> FormMoments:
    """tr Fᵢ'Fⱼ = tr FᵢFⱼ + ½⟨Fᵢ − Fᵢ', Fⱼ − Fⱼ'⟩, of which only the small second term needs probing."""
    n = filters[0].engine.n
    rng = np.random.default_rng([seed, 2**31])
    width = int(np.clip(_PROBE_ENTRIES // n, 2, 64))
    most = int(np.clip(_MOST_PROBE_ENTRIES // n, 8, _MOST_PROBES))
    spectral = not np.isnan(known_product).any()
    # A form with its own numerator has no known product to lean on; its standard error settles for 0.2% at most.
    tolerance = _RELATIVE_ERROR * (1 if filters[-1].numerator is None else 8)
    products: list[Array] = []
    skews: list[Array] = []
    diagonal_sum, own_squares = np.zeros((len(filters), n)), np.zeros(known_product.shape)
    while len(skews) < most:
        probes = signs(rng, (n, width))
        forward, backward = (np.ascontiguousarray(each.transpose(2, 0, 1)) for each in _both_ways(filters, probes))
        for column, (there, back) in enumerate(zip(forward, backward, strict=True)):
            skews.append(_inner(there - back, there - back) / 2)
            products.append(_inner(there + back, there + back) / 4 - skews[-1] / 2)
            diagonal = (there + back) * (probes[:, column] / 2)
            diagonal_sum += diagonal
            own_squares += _inner(diagonal, diagonal)
        # Unless every product is known, all are probed: errors that move together cancel in the inverse.
        totals = np.array(skews) + 2 * (known_product if spectral else np.array(products))
        scatter = np.einsum("pii->pi", totals)
        settled = scatter.std(axis=0, ddof=1) <= tolerance * np.sqrt(len(skews)) * scatter.mean(axis=0)
        if settled.all() and (not diagonals or n * len(skews) >= _RELATIVE_ERROR**-2):
            break
    count = len(skews)
    product = known_product if spectral else np.mean(products, axis=0)
    # Leaving out each probe's product with itself keeps its noise out of the squares.
    diagonal_gram = (_inner(diagonal_sum, diagonal_sum) - own_squares) / (count * (count - 1))
    return FormMoments(product, product + np.mean(skews, axis=0), diagonal_sum / count, diagonal_gram)


def projected_moments(
    moments: FormMoments, filters: Sequence[Filter], projection: Projection, seed: int
) -> tuple[FormMoments, Array]:
    """Turn tr F'F into tr F'JF and diag F into diag JF; also return diag J."""
    complement = projection.complement(np.random.default_rng([seed, 2**31 + 1]))
    pulled = _apply_forms(filters, complement, True, 1e-11)
    diagonals = moments.diagonals - (pulled * complement).sum(axis=-1)
    change = _inner(diagonals, diagonals) - _inner(moments.diagonals, moments.diagonals)
    moments = replace(
        moments,
        gram=moments.gram - _inner(pulled, pulled),
        diagonals=diagonals,
        diagonal_gram=moments.diagonal_gram + change,
    )
    return moments, 1 - (complement**2).sum(axis=1)
