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
"""The solves behind those probes need only be somewhat better than that."""

SKEW_SOLVE_TOLERANCE = 1e-3
"""Where W is nearly symmetric, what is probed is at most about a tenth of the trace."""

FEWEST_CONTROLLED_PROBES = 16
"""A regression on four controls needs so many probes before its own error can be trusted."""

FORM_PROBE_ENTRIES = 400_000
"""The size of one batch of probes, after which their error is looked at."""

MOST_FORM_PROBE_ENTRIES = 16_000_000
"""Bounds the work of all batches on a large map, where few probes are accurate."""

MOST_FORM_PROBES = 1_024
"""And on a small one."""

MOST_IDENTITY_PROBES = 4_000
"""Up to this n, the identity is about as cheap as enough random probes, and is exact."""

MILD_SCALE = 5
"""Where the symmetrising scale varies no more, one solve serves for a form and its transpose."""

# The quadratic forms in the score, applied to vectors.


@dataclass(frozen=True)
class FormMoments:
    """For forms F₁, F₂, …: tr FᵢFⱼ, tr Fᵢ'Fⱼ, the diagonals by row, and the inner products of the diagonals."""

    product: Array
    gram: Array
    diagonals: Array
    diagonal_gram: Array


def apply_forms(filters: Sequence[Filter], values: Array, transpose: bool, tolerance: float) -> Array:
    first, last = filters[0], filters[-1]
    if first.engine is last.engine and last.numerator is not None:
        # A parameter of the weights has the same S as their coefficient, so one solve serves both.
        if transpose:
            pulled = np.stack([each.top.T @ values for each in filters], axis=1)
            return np.moveaxis(first.solve(pulled, True, tolerance), 1, 0)
        solved = first.solve(values, False, tolerance)
        return np.array([multiplied(each.top, solved) for each in filters])
    if first.engine is last.engine:
        # The filters commute, so B drops out.
        return np.array([each.feedback(values, transpose, tolerance) for each in filters])
    if transpose:
        lag_form = last.colour(first.feedback(last.whiten(values, True, tolerance), True, tolerance), True, tolerance)
        return np.array([lag_form, last.feedback(values, True, tolerance)])
    errors = last.colour(values, tolerance=tolerance)
    error_form = last.feedback(values, tolerance=tolerance) if last.inverted else last.lag(errors)
    return np.array([last.whiten(first.feedback(errors, tolerance=tolerance), tolerance=tolerance), error_form])


def inner(first: Array, second: Array) -> Array:
    return first.reshape(len(first), -1) @ second.reshape(len(second), -1).T


# Moments of the quadratic forms from random probes, where no factor is affordable.


def _share_weights(filters: Sequence[Filter]) -> bool:
    return all(each.engine is filters[0].engine and each.numerator is None for each in filters)


def _single(matrix: sp.csr_array) -> sp.csr_array:
    return with_data(matrix, matrix.data.astype(np.float32))


def _in_working_order(filters: Sequence[Filter]) -> tuple[Sequence[Filter], Structure | None]:
    """Filters whose products stay in the cache, and the structure that orders them; or else the same filters."""
    engine = filters[0].engine
    iterative = not engine.exact_is_cheap and all(abs(each.coefficient) * engine.norm <= NEAR_POLE for each in filters)
    if type(engine) is not Engine or not (iterative and all(each.engine is engine for each in filters)):
        return filters, None
    structure = engine.structure
    ordered = Engine(_single(structure.matrix), structure.in_own_order(), dense=False)
    tops = [None if each.numerator is None else _single(permuted(each.numerator, structure.order)) for each in filters]
    return [replace(each, engine=ordered, numerator=top) for each, top in zip(filters, tops, strict=True)], structure


def _both_ways(filters: Sequence[Filter], values: Array, tolerance: float) -> list[Array]:
    """F and F' times ``values``, by column. Where W' = DWD⁻¹, one solve serves both in little longer than either."""
    structure = filters[0].engine.structure
    mild = structure.scale is not None and structure.scale.max() <= MILD_SCALE * structure.scale.min()
    if structure.scale is None or not (mild and _share_weights(filters)):
        tolerance = FORM_SOLVE_TOLERANCE if filters[-1].numerator is None else tolerance
        both = [apply_forms(filters, values, transpose, tolerance) for transpose in (False, True)]
        return [np.ascontiguousarray(each.transpose(2, 0, 1), float) for each in both]
    d, width = structure.restore(structure.scale**2), values.shape[1]
    stacked = np.empty((len(d), 2 * width), values.dtype)
    for column in range(width):
        stacked[:, column], stacked[:, width + column] = values[:, column], values[:, column] / d
    forward, backward = np.split(
        apply_forms(filters, stacked, False, tolerance).transpose(2, 0, 1).astype(float, "C"), 2
    )
    backward *= d
    return [forward, backward]


class _SkewControls:
    """Hubs and uneven flows make ‖F − F'‖² large and noisy, mostly by way of W itself, whose traces are known."""

    def __init__(self, lag: Filter, square_trace: float) -> None:
        weights = lag.engine.weights.astype(float, copy=False)
        self._means = [square_trace, 0, weights.multiply(weights.T).sum(), weights.data @ weights.data]
        self._lag, self._rows = lag, np.empty((0, len(self._means)))

    def add(self, probes: Array, forward: Array, backward: Array) -> None:
        """For each probe z of the one form F: z'F²z, z'(F'F − FF')z, z'W²z and z'W'Wz."""
        there, back = forward[:, 0], backward[:, 0]
        ahead, behind = self._lag.lag(probes).T, self._lag.lag(probes, transpose=True).T
        pairs = (there, back), (there - back, there + back), (ahead, behind), (ahead, ahead)
        found = np.column_stack([np.einsum("pi,pi->p", *each, dtype=float) for each in pairs])
        self._rows = np.vstack([self._rows, found - self._means])

    def mean(self, skews: Sequence[Array]) -> tuple[float, float] | None:
        """That of the last ``skews`` and its noise, once there are enough controls."""
        if len(self._rows) < FEWEST_CONTROLLED_PROBES:
            return None
        return _controlled_mean(np.ravel(skews[-len(self._rows) :]), self._rows)


def _controlled_mean(values: Array, controls: Array) -> tuple[float, float]:
    """The mean of ``values`` without the part that moves with zero-mean ``controls``, and its standard deviation."""
    design = np.column_stack([np.ones(len(values)), controls / np.maximum(np.abs(controls).max(axis=0), 1e-300)])
    inverse = np.linalg.pinv(design, 1e-6)
    left = values - design @ (inverse @ values)
    spread = np.linalg.norm(left) / np.sqrt(len(values) - design.shape[1])
    return float(inverse[0] @ values), float(spread * np.linalg.norm(inverse[0]))


def _with_first_known(products: Array, known: float) -> Array:
    """Each probe's z'FᵢFⱼz, less its error in tr F₁² and what moves with that in the other entries."""
    along = products[:, 0].sum(axis=0) / products[:, 0, 0].sum()
    return products - (products[:, :1, :1] - known) * np.outer(along, along)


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
    # A form with its own numerator has no known product, so its standard error settles for 0.2% at most.
    tolerance = FORM_RELATIVE_ERROR * (1 if filters[-1].numerator is None else 8)
    alone = len(filters) == 1 and spectral and filters[0].numerator is None
    # An error in the solves enters that small term alone, or is small beside that wider tolerance.
    loose = not diagonals and (alone or filters[-1].numerator is not None)
    accuracy = SKEW_SOLVE_TOLERANCE if loose else FORM_SOLVE_TOLERANCE
    filters, structure = _in_working_order(filters)
    controls: _SkewControls | None = None
    products: list[Array] = []
    skews: list[Array] = []
    diagonal_sum, own_squares = np.zeros((len(filters), n)), np.zeros(known_product.shape)
    while len(skews) < most:
        probes = signs(rng, (n, width), np.int8)
        probes = probes.astype(float) if structure is None else probes.take(structure.order, axis=0).astype(np.float32)
        forward, backward = _both_ways(filters, probes, accuracy)
        for column, (there, back) in enumerate(zip(forward, backward, strict=True)):
            gap, diagonal = there - back, there + back
            skews.append(inner(gap, gap) / 2)
            products.append(inner(diagonal, diagonal) / 4 - skews[-1] / 2)
            diagonal *= probes[:, column] / 2
            diagonal_sum += diagonal
            own_squares += inner(diagonal, diagonal)
        # Unless every product is known, all are probed: errors that move together cancel in the inverse.
        each_product = known_product[None] if spectral else np.array(products)
        if filters[-1].numerator is not None:
            each_product = _with_first_known(each_product, known_product[0, 0])
        totals = np.array(skews) + 2 * each_product
        scatter = np.einsum("pii->pi", totals)
        settled = scatter.std(axis=0, ddof=1) <= tolerance * np.sqrt(len(skews)) * scatter.mean(axis=0)
        skew = np.mean(skews, axis=0)
        if alone and not settled.all() and (controls or most - len(skews) > FEWEST_CONTROLLED_PROBES):
            controls = controls or _SkewControls(filters[0], known_product[0, 0])
            controls.add(probes, forward, backward)
            if controlled := controls.mean(skews):
                skew, noise = controlled
                settled |= noise <= tolerance * (skew + 2 * known_product[0, 0])
        if settled.all() and (not diagonals or n * len(skews) >= FORM_RELATIVE_ERROR**-2):
            break
    count = len(skews)
    product = each_product.mean(axis=0)
    # Leaving out each probe's product with itself keeps its noise out of the squares.
    diagonal_gram = (inner(diagonal_sum, diagonal_sum) - own_squares) / (count * (count - 1))
    diagonal_sum = diagonal_sum if structure is None else diagonal_sum.take(structure.position, axis=1)
    return FormMoments(product, product + skew, diagonal_sum / count, diagonal_gram)
