"""Fixed effects, as the projection that removes them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...linalg.sparse.projection import Projection
from ...linalg.sparse.types import Array


@dataclass(frozen=True)
class Effects:
    """The projection J that removes fixed effects from an n × T array."""

    unit: bool = False
    space: Projection | None = None

    def __call__(self, values: Array) -> Array:
        if self.unit:
            values = values - np.einsum("ij->i", values)[:, None] / values.shape[1]
        return values if self.space is None else self.space(values)
