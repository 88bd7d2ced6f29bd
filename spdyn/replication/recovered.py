"""Designs that give the printed numbers where the stated ones do not.

They are inferred from those numbers, not from the authors' code.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from .. import weights
from ..io.reading import read
from ..simulate._maps import triangulated
from .simulated import EXPERIMENTS, RANDOM_MAP, THESIS_BOUND, Experiment, held_decay, normal_voronoi


def band_of_nine() -> weights.Weights:
    """Links i and j where 1 ≤ |i − j| ≤ 4, as a 3 × 3 queen does if nothing stops it at the edges."""
    apart = abs(np.subtract.outer(np.arange(9), np.arange(9)))
    return weights.from_sparse(sp.csr_array(((apart >= 1) & (apart <= 4)).astype(float)))


@cache
def triangulated_columbus() -> weights.Weights:
    from libpysal.examples import get_path

    return triangulated(read(get_path("columbus.shp"))[["X", "Y"]].to_numpy())


def decay_by_least_squares(*, n: int, decay: float, rho: float) -> Experiment:
    """Thesis Table 3.1, with n coordinates for each point, and no log-determinant in the likelihood."""
    sites = np.random.default_rng(n).random((n, n))
    family = weights.decay(distances=cdist(sites, sites))
    multiplier = np.linalg.inv(np.eye(n) - rho * family.at(decay).sparse.toarray())
    at = cache(lambda held: family.at(held).sparse)

    def generate(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        x = np.column_stack([np.ones(n), rng.standard_normal((n, 2))])
        return x, multiplier @ (x @ [1, 0, -1] + rng.standard_normal(n))

    def fit(estimator: str, sample: tuple[np.ndarray, np.ndarray]) -> dict[str, float]:
        x, y = sample
        w = normal_voronoi(n, 0).sparse if estimator == RANDOM_MAP else at(held_decay(estimator))
        estimate = np.linalg.lstsq(np.column_stack([w @ y, x]), y, rcond=None)[0][0]
        return {"rho": float(np.clip(estimate, -THESIS_BOUND, THESIS_BOUND))}

    return Experiment(generate, fit, {"rho": rho}, 1_000)


RECOVERED: dict[str, Callable[..., Experiment]] = {
    **{name: partial(each, block=band_of_nine) for name, each in EXPERIMENTS.items() if "handbook" in name},
    **{name: partial(each, block=triangulated_columbus) for name, each in EXPERIMENTS.items() if "root" in name},
    "thesis-3": decay_by_least_squares,
}
"""Under the names of the stated experiments."""

WITHOUT_RECOVERED = "estimated"
"""No design is known that gives the thesis's rows for an estimated decay."""
