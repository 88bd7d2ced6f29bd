"""The equations of the unknown outcomes where the errors are a moving average.

The filter (I + λM)⁻¹ is dense. So the innovations join the unknowns, as effects with the columns I + λM and a prior of
their own, and the model's equations are left an error too small to matter. All stays sparse and positive definite.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
import scipy.sparse as sp

from ...linalg.sparse.types import Array
from ..tuning import MOVING_AVERAGE_SLACK
from .conditional import Equations, Point


@dataclass(frozen=True)
class MovingAverageEquations(Equations):
    def _with_innovations(self, at: Point) -> Equations:
        assert self.error_weights is not None
        average = sp.eye_array(len(self.scale)) + at["lam"] * self.error_weights
        own = {each.name: getattr(self, each.name) for each in fields(self)}
        own |= {"free": sp.hstack([self.free, average], format="csr"), "error_weights": None}
        own["scale"] = self.scale / MOVING_AVERAGE_SLACK
        return Equations(**own)

    def whitened(self, at: Point, values: Array, transpose: bool = False) -> Array:
        return sp.diags_array(self.scale / MOVING_AVERAGE_SLACK) @ values

    def prior(self, at: Point) -> sp.csr_array:
        others = sp.csr_array((len(self.scale), self.count + self.free.shape[1]))
        return sp.hstack([others, sp.diags_array(self.scale)], format="csr")

    def columns(self, at: Point) -> sp.csr_array:
        return self._with_innovations(at).columns(at)

    def score(self, at: Point, solution: Array) -> Array:
        from_prior = np.zeros(len(solution))
        from_prior[-len(self.scale) :] = self.scale**2 * solution[-len(self.scale) :]
        return self._with_innovations(at).score(at, solution) + from_prior
