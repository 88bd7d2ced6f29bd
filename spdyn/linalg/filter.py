"""The spatial filter I − cW as estimators use it, and the part of a vector that W leaves unchanged."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .._errors import SizeError
from .._messages import Call
from .._progress import announce
from .engine import Engine
from .solvers.factor import SuperluFactor
from .solvers.selected_inverse import selected_inverse
from .sparse.csr import multiplied
from .sparse.projection import closed_class_representatives
from .sparse.types import Array


@dataclass(frozen=True)
class Filter:
    """I − cW."""

    engine: Engine
    coefficient: float
    numerator: sp.csr_array | None = None
    """What takes the place of the first W in the form WS⁻¹, for a parameter that acts through W."""
    inverted: bool = False
    """Whether the filter makes the errors, as a moving average with λ = −c, so that its inverse whitens them."""

    @property
    def top(self) -> sp.csr_array:
        """The numerator of the form."""
        return self.engine.weights if self.numerator is None else self.numerator

    def lag(self, values: Array, transpose: bool = False) -> Array:
        return multiplied(self.engine.weights.T if transpose else self.engine.weights, values)

    def apply(self, values: Array, transpose: bool = False) -> Array:
        return values - self.coefficient * self.lag(values, transpose)

    def solve(self, values: Array, transpose: bool = False, tolerance: float = 1e-11) -> Array:
        return self.engine.solve(self.coefficient, values, transpose=transpose, tolerance=tolerance)

    def whiten(self, values: Array, transpose: bool = False, tolerance: float = 1e-11) -> Array:
        """The innovations behind these errors."""
        return self.solve(values, transpose, tolerance) if self.inverted else self.apply(values, transpose)

    def colour(self, values: Array, transpose: bool = False, tolerance: float = 1e-11) -> Array:
        """The errors that these innovations make."""
        return self.apply(values, transpose) if self.inverted else self.solve(values, transpose, tolerance)

    def feedback(self, values: Array, transpose: bool = False, tolerance: float = 1e-11) -> Array:
        """W(I − cW)⁻¹ times ``values``."""
        if transpose:
            return self.solve(self.top.T @ values, True, tolerance)
        return multiplied(self.top, self.solve(values, False, tolerance))

    def matrix(self) -> sp.csr_array:
        return sp.eye_array(self.engine.n, format="csr") - self.coefficient * self.engine.weights


def feedback_diagonal(lag: Filter) -> Array:
    """diag WS⁻¹, exactly, by selected inversion."""
    engine = lag.engine
    rho = lag.coefficient
    announce("finding each unit's feedback on itself")
    if rho == 0:
        return engine.weights.diagonal()
    if engine.dense:
        return lag.feedback(np.eye(engine.n)).diagonal()
    structure = engine.structure
    if structure.fills_in:
        raise SizeError(
            "Exact local impacts need a sparse factor, and these weights have none. Use ",
            Call("shock"),
            " on some units.",
        )
    identity = sp.eye_array(engine.n, format="csr")
    matrix = identity - rho * structure.working
    pattern = identity + abs(structure.working)
    if engine.symmetric:
        # A similarity by a diagonal matrix leaves the diagonal alone.
        return structure.restore(selected_inverse(matrix, pattern).multiply(structure.working).sum(axis=1))
    # WS⁻¹ = W(S'S)⁻¹S'.
    inverse = selected_inverse(sp.csr_array(matrix.T @ matrix), sp.csr_array(pattern.T @ pattern))
    return structure.restore((structure.working @ inverse).multiply(matrix).sum(axis=1))


def unit_root_part(engine: Engine, values: Array) -> Array:
    """Wᵘ times the n × T ``values``: the projection on W's unit eigenvectors along its other ones.

    Each closed class takes its mean under its stationary distribution, and other units a mix of the classes that
    they lead to. Every row of W must sum to one or be empty.
    """
    structure = engine.structure
    weights = engine.weights
    labels = structure.restore(structure.strong_labels)
    linked = np.diff(weights.indptr) > 0

    def class_means(stationary: Array) -> Array:
        sums = sp.csr_array((stationary, (labels, np.arange(engine.n))))
        totals = sums.sum(axis=1)
        return (sums @ values / np.where(totals > 0, totals, 1)[:, None])[labels]

    if structure.scale is not None:
        return class_means(structure.restore(structure.scale**2) * linked)
    # With one unit of each closed class held fixed, I − W is invertible on the rest.
    fixed = np.zeros(engine.n, dtype=bool)
    fixed[closed_class_representatives(structure)] = True
    fixed &= linked
    free = ~fixed
    factor = SuperluFactor((sp.eye_array(engine.n, format="csr") - weights)[free][:, free].tocsc(), definite=False)
    stationary = fixed.astype(float)
    stationary[free] = factor.solve((stationary @ weights)[free], transpose=True)
    part = class_means(stationary) * fixed[:, None]
    part[free] = factor.solve((weights @ part)[free])
    return part
