"""The part of a vector that W leaves unchanged."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from .engine import Engine
from .solvers.factor import SuperluFactor
from .sparse.projection import closed_class_representatives
from .sparse.types import Array


def unit_root_part(engine: Engine, values: Array) -> Array:
    """Wᵘ times the n × T ``values``: the projection on W's unit eigenvectors along its other ones.

    Each closed class takes its mean under its stationary distribution, and other units a mix of the classes that
    they lead to. Every row of W must sum to one or be empty.
    """
    structure, weights = engine.structure, engine.weights
    labels = structure.restore(structure.strong_labels)
    linked = np.diff(weights.indptr) > 0

    def class_means(stationary: Array) -> Array:
        sums = sp.csr_array((stationary, (labels, np.arange(engine.n))))
        totals = sums.sum(axis=1)
        return (sums @ values / np.where(totals > 0, totals, 1)[:, None])[labels]

    if structure.scale is not None:
        return class_means(structure.restore(structure.scale**2) * linked)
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
