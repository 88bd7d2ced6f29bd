"""The quadratic forms in the score applied to vectors, and their moments from random probes.

With S = I − ρW and B = I − λM, they are F = BWS⁻¹B⁻¹ for the lag and F = MB⁻¹ for the error. A moving
average has B = (I + λM)⁻¹, and F = MB for the error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..engine import Engine
from ..filter import Filter
from ..kernels.krylov import signs
from ..sparse.csr import multiplied, permuted, with_data
from ..sparse.structure import Structure
from ..sparse.types import Array
from ..tuning import NEAR_POLE

FORM_RELATIVE_ERROR = 5e-4
"""The error wanted of a probed trace, which keeps standard errors right to about three digits."""

FORM_SOLVE_TOLERANCE = 1e-4
"""The solves behind the probes need only be somewhat better than the error wanted of the trace."""

SKEW_SOLVE_TOLERANCE = 1e-3
"""Where W is nearly symmetric, what is probed is at most about a tenth of the trace."""

FEWEST_CONTROLLED_PROBES = 16
"""A regression on four controls needs so many probes before its own error can be trusted."""

FORM_PROBE_ENTRIES = 400_000
"""The size of one batch of probes, after which their error is looked at."""

MOST_FORM_PROBE_ENTRIES = 16_000_000
"""Bounds the work of all batches on a large map, where few probes are accurate."""

MOST_FORM_PROBES = 1_024
"""Bounds the work of all batches on a small map."""

MOST_IDENTITY_PROBES = 4_000
"""Up to this n, the identity is about as cheap as enough random probes and is exact; solves are then precise too."""

MILD_SCALE = 5
"""Where the symmetrising scale varies no more, one solve serves for a form and its transpose."""


@dataclass(frozen=True)
class FormMoments:
    """For forms F₁, F₂, …: tr FᵢFⱼ, tr Fᵢ'Fⱼ, the diagonals by row, and the inner products of the diagonals."""

    product: Array
    gram: Array
    diagonals: Array
    diagonal_gram: Array


def apply_forms(filters: Sequence[Filter], values: Array, transpose: bool, tolerance: float) -> Array:
    """Each filter's form, or its transpose, times ``values``; the forms are along the first axis."""
    first = filters[0]
    last = filters[-1]
    if first.engine is not last.engine:
        return _lag_and_error_forms(first, last, values, transpose, tolerance)
    if last.numerator is None:
        # The filters commute, so B drops out.
        return np.array([filter_.feedback(values, transpose, tolerance) for filter_ in filters])
    # A parameter of the weights has the same S as their coefficient, so one solve serves both.
    if transpose:
        right = np.stack([filter_.top.T @ values for filter_ in filters], axis=1)
        return np.moveaxis(first.solve(right, True, tolerance), 1, 0)
    solved = first.solve(values, False, tolerance)
    return np.array([multiplied(filter_.top, solved) for filter_ in filters])


def _lag_and_error_forms(lag: Filter, error: Filter, values: Array, transpose: bool, tolerance: float) -> Array:
    """On different weights, which do not commute."""
    if transpose:
        lag_form = error.whiten(values, True, tolerance)
        lag_form = lag.feedback(lag_form, True, tolerance)
        lag_form = error.colour(lag_form, True, tolerance)
        return np.array([lag_form, error.feedback(values, True, tolerance)])
    disturbances = error.colour(values, tolerance=tolerance)
    error_form = error.feedback(values, tolerance=tolerance) if error.inverted else error.lag(disturbances)
    lag_form = error.whiten(lag.feedback(disturbances, tolerance=tolerance), tolerance=tolerance)
    return np.array([lag_form, error_form])


def inner(first: Array, second: Array) -> Array:
    """The inner products of each array along the first axis of ``first`` with each of ``second``."""
    return first.reshape(len(first), -1) @ second.reshape(len(second), -1).T


def traces_with(matrix: sp.csr_array, filters: Sequence[Filter], seed: int) -> Array:
    """tr(matrix'F) for each form: exact up to a few thousand units, and above that probed to about 0.05%."""
    n = matrix.shape[0]
    exact = n <= MOST_IDENTITY_PROBES
    count = n if exact else max(2, int(FORM_RELATIVE_ERROR**-2) // n)
    batches = min(count, count * n // (5 * FORM_PROBE_ENTRIES) + 1)
    rng = np.random.default_rng([seed, 2**31 + 2])
    # W, the first term of each form's series, is traced exactly.
    traces = np.array([matrix.multiply(filter_.engine.weights).sum() for filter_ in filters])
    for columns in np.array_split(np.arange(count), batches):
        if exact:
            probes = (np.arange(n)[:, None] == columns).astype(float)
        else:
            probes = signs(rng, (n, len(columns))) / np.sqrt(count)
        remainder = apply_forms(filters, probes, False, FORM_SOLVE_TOLERANCE)
        remainder = remainder - [filter_.lag(probes) for filter_ in filters]
        traces += inner(remainder, (matrix @ probes)[None])[:, 0]
    return traces


def probed_moments(filters: Sequence[Filter], known_product: Array, seed: int, diagonals: bool) -> FormMoments:
    """tr Fᵢ'Fⱼ = tr FᵢFⱼ + ½⟨Fᵢ − Fᵢ', Fⱼ − Fⱼ'⟩, of which only the small second term, the skew, needs probing."""
    n = filters[0].engine.n
    rng = np.random.default_rng([seed, 2**31])
    width = int(np.clip(FORM_PROBE_ENTRIES // n, 2, 64))
    most_probes = int(np.clip(MOST_FORM_PROBE_ENTRIES // n, 8, MOST_FORM_PROBES))
    has_numerator = filters[-1].numerator is not None
    single_form = len(filters) == 1 and not has_numerator and not np.isnan(known_product).any()
    # A form with its own numerator has no known product, so its standard error settles for 0.2% at most.
    relative_error = 8 * FORM_RELATIVE_ERROR if has_numerator else FORM_RELATIVE_ERROR
    filters, structure = _in_working_order(filters)
    # An error in the solves enters the skew alone, which is small where W is nearly symmetric; or it is small beside
    # the wider error of a numerator.
    loose = not diagonals and (has_numerator or (single_form and _nearly_symmetric(filters)))
    tolerance = SKEW_SOLVE_TOLERANCE if loose else FORM_SOLVE_TOLERANCE

    sums = _ProbeSums(len(filters), n)
    controls: _SkewControls | None = None
    while sums.count < most_probes:
        probes = signs(rng, (n, width), np.int8)
        probes = probes.astype(float) if structure is None else probes.take(structure.order, axis=0).astype(np.float32)
        forward, backward = _both_ways(filters, probes, tolerance)
        sums.add(probes, forward, backward)
        products = sums.products_given(known_product, has_numerator)
        skew = np.mean(sums.skews, axis=0)
        settled = _is_settled(np.array(sums.skews) + 2 * products, relative_error)

        worth_controls = controls is not None or most_probes - sums.count > FEWEST_CONTROLLED_PROBES
        if single_form and not settled and worth_controls:
            controls = controls or _SkewControls(filters[0], known_product[0, 0])
            controls.add(probes, forward, backward)
            if controls.count >= FEWEST_CONTROLLED_PROBES:
                skew, noise = controls.mean(sums.skews)
                settled = noise <= relative_error * (skew + 2 * known_product[0, 0])
        if settled and (not diagonals or n * sums.count >= FORM_RELATIVE_ERROR**-2):
            break

    product = products.mean(axis=0)
    diagonal_sum = sums.diagonal_sum if structure is None else sums.diagonal_sum.take(structure.position, axis=1)
    return FormMoments(product, product + skew, diagonal_sum / sums.count, sums.diagonal_gram())


def _is_settled(totals: Array, relative_error: float) -> bool:
    """Whether the mean of each probe's estimate of tr Fᵢ'Fᵢ + tr Fᵢ², which is in the information, is that accurate."""
    own = np.einsum("pii->pi", totals)
    return bool((own.std(axis=0, ddof=1) <= relative_error * np.sqrt(len(own)) * own.mean(axis=0)).all())


class _ProbeSums:
    """What the probes z have found so far: each one's skew and z'FᵢFⱼz, and the sum of their diagonals z∘Fz."""

    def __init__(self, forms: int, n: int) -> None:
        self.skews: list[Array] = []
        self._products: list[Array] = []
        self.diagonal_sum = np.zeros((forms, n))
        self._own_squares = np.zeros((forms, forms))

    @property
    def count(self) -> int:
        return len(self.skews)

    def add(self, probes: Array, forward: Array, backward: Array) -> None:
        for z, fz, ftz in zip(probes.T, forward, backward, strict=True):
            difference = fz - ftz
            total = fz + ftz
            skew = inner(difference, difference) / 2
            self.skews.append(skew)
            self._products.append(inner(total, total) / 4 - skew / 2)
            diagonal = np.multiply(total, z / 2, out=total)
            self.diagonal_sum += diagonal
            self._own_squares += inner(diagonal, diagonal)

    def products_given(self, known: Array, has_numerator: bool) -> Array:
        """Each probe's estimate of tr FᵢFⱼ, with the help of those that are ``known``."""
        # Unless every product is known, all are probed: errors that move together cancel in the inverse.
        products = np.array(self._products) if np.isnan(known).any() else known[None]
        if not has_numerator:
            return products
        # Take out the error in tr F₁², and what moves with that in the other entries.
        loadings = products[:, 0].sum(axis=0) / products[:, 0, 0].sum()
        errors = products[:, :1, :1] - known[0, 0]
        return products - errors * np.outer(loadings, loadings)

    def diagonal_gram(self) -> Array:
        """Leaving out each probe's product with itself keeps its noise out of the squares."""
        pairs = self.count * (self.count - 1)
        return (inner(self.diagonal_sum, self.diagonal_sum) - self._own_squares) / pairs


class _SkewControls:
    """Hubs and uneven flows make ‖F − F'‖² large and noisy, mostly by way of W itself, whose traces are known."""

    def __init__(self, lag: Filter, square_trace: float) -> None:
        weights = lag.engine.weights.astype(float, copy=False)
        self._lag = lag
        self._means = [square_trace, 0, weights.multiply(weights.T).sum(), weights.data @ weights.data]
        self._rows = np.empty((0, len(self._means)))

    @property
    def count(self) -> int:
        return len(self._rows)

    def add(self, probes: Array, forward: Array, backward: Array) -> None:
        """For each probe z of the one form F: z'F²z, z'(F'F − FF')z, z'W²z and z'W'Wz."""
        fz = forward[:, 0]
        ftz = backward[:, 0]
        wz = self._lag.lag(probes).T
        wtz = self._lag.lag(probes, transpose=True).T
        pairs = [(fz, ftz), (fz - ftz, fz + ftz), (wz, wtz), (wz, wz)]
        values = np.column_stack([np.einsum("pi,pi->p", left, right, dtype=float) for left, right in pairs])
        self._rows = np.vstack([self._rows, values - self._means])

    def mean(self, skews: Sequence[Array]) -> tuple[float, float]:
        """That of the last ``skews`` and its standard deviation: the intercept of their regression on the controls."""
        values = np.ravel(skews[-self.count :])
        scaled = self._rows / np.maximum(np.abs(self._rows).max(axis=0), 1e-300)
        design = np.column_stack([np.ones(self.count), scaled])
        inverse = np.linalg.pinv(design, 1e-6)
        residuals = values - design @ (inverse @ values)
        sigma = np.linalg.norm(residuals) / np.sqrt(self.count - design.shape[1])
        return float(inverse[0] @ values), float(sigma * np.linalg.norm(inverse[0]))


def _in_working_order(filters: Sequence[Filter]) -> tuple[Sequence[Filter], Structure | None]:
    """Filters whose products stay in the cache, and the structure that orders them; or else the same filters."""
    engine = filters[0].engine
    if type(engine) is not Engine or engine.exact_is_cheap:
        return filters, None
    if not all(filter_.engine is engine and abs(filter_.coefficient) * engine.norm <= NEAR_POLE for filter_ in filters):
        return filters, None
    structure = engine.structure
    ordered_engine = Engine(_single_precision(structure.matrix), structure.in_own_order(), dense=False)
    ordered = []
    for filter_ in filters:
        numerator = filter_.numerator
        if numerator is not None:
            numerator = _single_precision(permuted(numerator, structure.order))
        ordered.append(replace(filter_, engine=ordered_engine, numerator=numerator))
    return ordered, structure


def _single_precision(matrix: sp.csr_array) -> sp.csr_array:
    return with_data(matrix, matrix.data.astype(np.float32))


def _nearly_symmetric(filters: Sequence[Filter]) -> bool:
    """Whether all forms are functions of one W, with W' = DWD⁻¹ for a diagonal D that varies little."""
    engine = filters[0].engine
    scale = engine.structure.scale
    if scale is None or scale.max() > MILD_SCALE * scale.min():
        return False
    return all(filter_.engine is engine and filter_.numerator is None for filter_ in filters)


def _both_ways(filters: Sequence[Filter], probes: Array, tolerance: float) -> tuple[Array, Array]:
    """Fz and F'z, each as probes × forms × units."""
    if not _nearly_symmetric(filters):
        forward = _by_probe(apply_forms(filters, probes, False, tolerance))
        backward = _by_probe(apply_forms(filters, probes, True, tolerance))
        return forward, backward
    # F'z = DF(D⁻¹z), so one solve serves both in little longer than either.
    structure = filters[0].engine.structure
    assert structure.scale is not None
    d = structure.restore(structure.scale**2)
    width = probes.shape[1]
    stacked = np.empty((len(d), 2 * width), probes.dtype)
    for column in range(width):
        stacked[:, column] = probes[:, column]
        stacked[:, width + column] = probes[:, column] / d
    forward, backward = np.split(_by_probe(apply_forms(filters, stacked, False, tolerance)), 2)
    backward *= d
    return forward, backward


def _by_probe(images: Array) -> Array:
    return np.ascontiguousarray(images.transpose(2, 0, 1), float)
