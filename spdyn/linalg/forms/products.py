"""The quadratic forms in the score, applied to vectors.

With S = I − ρW and B = I − λM, they are F = BWS⁻¹B⁻¹ for the lag and F = MB⁻¹ for the error. A moving
average has B = (I + λM)⁻¹, and F = MB for the error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..filter import Filter
from ..sparse.blocks import multiplied
from ..sparse.types import Array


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
