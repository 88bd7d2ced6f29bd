"""Designs that give the printed numbers where the stated ones do not.

They are inferred from those numbers, not from the authors' code.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from .. import weights
from ..io.reading.any_file import read
from ..simulate._maps import triangulated
from .as_printed import PrintedEstimators
from .error_model import THESIS_BOUND
from .simulated import (
    EXPERIMENTS,
    RANDOM_MAP,
    Experiment,
    endogenous_weights,
    held_decay,
    last_period,
    near_unit_root,
    normal_voronoi,
)

_POOLED_MAPS = 8
"""The thesis's one random map is not known, and the figures move with it."""


def queen_without_edges(side: int) -> weights.Weights:
    """Links cells whose numbers are 1, side − 1, side or side + 1 apart, so that each row runs on into the next."""
    apart = abs(np.subtract.outer(np.arange(side**2), np.arange(side**2)))
    return weights.from_sparse(sp.csr_array(np.isin(apart, [1, side - 1, side, side + 1]).astype(float)))


@cache
def triangulated_columbus() -> weights.Weights:
    from libpysal.examples import get_path

    return triangulated(read(get_path("columbus.shp"))[["X", "Y"]].to_numpy())


def near_unit_root_as_printed(stated: Callable[..., Experiment], **design: Any) -> Experiment:
    """The triangulated map, and the estimators as the paper's tables show them to have been computed."""
    estimators = PrintedEstimators(triangulated_columbus().sparse.toarray(), design["n"])
    return replace(stated(**design, block=triangulated_columbus), fit=estimators.fit, edition=2)


@cache
def _among_far_points(n: int, which: int, decay: float) -> np.ndarray:
    sites = np.random.default_rng([n, which]).random((n, n))
    return weights.decay(distances=cdist(sites, sites)).at(decay).sparse.toarray()


def decay_by_least_squares(*, n: int, decay: float, rho: float) -> Experiment:
    """Thesis Table 3.1, with n coordinates for each point, and no log-determinant in the likelihood."""

    def generate(rng: np.random.Generator) -> tuple[int, np.ndarray, np.ndarray]:
        which = int(rng.integers(_POOLED_MAPS))
        x = np.column_stack([np.ones(n), rng.standard_normal((n, 2))])
        shocks = x @ [1, 0, -1] + rng.standard_normal(n)
        y = np.linalg.solve(np.eye(n) - rho * _among_far_points(n, which, decay), shocks)
        return which, x, y

    def fit(estimator: str, sample: tuple[int, np.ndarray, np.ndarray]) -> dict[str, float]:
        which, x, y = sample
        if estimator == RANDOM_MAP:
            lagged = normal_voronoi(n, 0).sparse @ y
        else:
            lagged = _among_far_points(n, which, held_decay(estimator)) @ y
        coefficients = np.linalg.lstsq(np.column_stack([lagged, x]), y, rcond=None)[0]
        return {"rho": float(np.clip(coefficients[0], -THESIS_BOUND, THESIS_BOUND))}

    return Experiment(generate, fit, {"rho": rho}, 1_000, edition=1)


RECOVERED: dict[str, Callable[..., Experiment]] = {
    **{
        name: partial(stated, block=partial(queen_without_edges, 3))
        for name, stated in EXPERIMENTS.items()
        if "handbook" in name
    },
    "near-unit-root": partial(near_unit_root_as_printed, near_unit_root),
    "near-unit-root-6": partial(near_unit_root_as_printed, last_period),
    "qu-lee-yu": partial(endogenous_weights, block=partial(queen_without_edges, 10)),
    "thesis-3": decay_by_least_squares,
}
"""Under the names of the stated experiments."""

WITHOUT_RECOVERED = "estimated"
"""No design is known that gives the thesis's rows for an estimated decay."""
