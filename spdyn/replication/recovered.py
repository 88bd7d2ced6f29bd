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
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist

from .. import weights
from ..io.reading import read
from ..models.cross_section import SAR
from ..simulate._maps import triangulated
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
    starting_below_one,
)

_SERIES_TERMS = 50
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


def _eigenvalues(n: int) -> np.ndarray:
    block = triangulated_columbus().sparse.toarray()
    return np.tile(np.linalg.eigvals(block).real, n // len(block))


def _columns(result: Any) -> tuple[np.ndarray, np.ndarray]:
    """[X, Wy] and y."""
    columns = np.hstack(result._fit.problem.columns)
    return columns[:, :-1], columns[:, -1]


def qml_with_cut_series(model: SAR, eigenvalues: np.ndarray) -> dict[str, float]:
    """QML with the first terms of −Σ ρᵏ tr(Wᵏ)/k for the log-determinant."""
    first, powers = model.fit("2sls", checks=False), np.arange(1, _SERIES_TERMS + 1)
    (z, y), traces = _columns(first), (eigenvalues[:, None] ** powers).sum(axis=0) / powers
    pair = np.column_stack([y, z[:, -1]])
    slopes = np.linalg.lstsq(z[:, :-1], pair, rcond=None)[0]
    residuals = pair - z[:, :-1] @ slopes
    rho = minimize_scalar(
        lambda rho: len(y) * np.log(np.linalg.norm(residuals @ [1, -rho])) + traces @ rho**powers, bounds=(-1, 1)
    ).x
    return dict(zip(first.params.index, [*slopes @ [1, -rho], rho], strict=True))


def step_with_reversed_curvature(model: SAR, eigenvalues: np.ndarray) -> dict[str, float]:
    """One Newton step from a 2SLS estimate below one, with the wrong sign on the second derivative in σ²."""
    first = starting_below_one(model)
    (z, y), start = _columns(first), first.params.to_numpy()
    score, feedback = z.T @ (y - z @ start) / first.sigma2, eigenvalues / (1 - start[-1] * eigenvalues)
    curvature = z.T @ z / first.sigma2 + 2 * np.outer(score, score) / len(y)  # The Hessian subtracts this term.
    score[-1] -= feedback.sum()
    curvature[-1, -1] += feedback @ feedback
    return dict(first.params + np.linalg.solve(curvature, score))


def last_period_as_printed(**design: Any) -> Experiment:
    """Near-unit-root Table 6."""
    stated, eigenvalues = last_period(**design, block=triangulated_columbus), _eigenvalues(design["n"])
    own = {"qml": qml_with_cut_series, "linearized": step_with_reversed_curvature}

    def fit(method: str, model: SAR) -> Any:
        return own[method](model, eigenvalues) if method in own else stated.fit(method, model)

    return replace(stated, fit=fit)


def decay_by_least_squares(*, n: int, decay: float, rho: float) -> Experiment:
    """Thesis Table 3.1, with n coordinates for each point, and no log-determinant in the likelihood."""

    @cache
    def at(held: float, which: int) -> sp.csr_array:
        sites = np.random.default_rng([n, which]).random((n, n))
        return weights.decay(distances=cdist(sites, sites)).at(held).sparse

    multiplier = cache(lambda which: np.linalg.inv(np.eye(n) - rho * at(decay, which).toarray()))

    def generate(rng: np.random.Generator) -> tuple[int, np.ndarray, np.ndarray]:
        which, x = int(rng.integers(_POOLED_MAPS)), np.column_stack([np.ones(n), rng.standard_normal((n, 2))])
        return which, x, multiplier(which) @ (x @ [1, 0, -1] + rng.standard_normal(n))

    def fit(estimator: str, sample: tuple[int, np.ndarray, np.ndarray]) -> dict[str, float]:
        which, x, y = sample
        w = normal_voronoi(n, 0).sparse if estimator == RANDOM_MAP else at(held_decay(estimator), which)
        estimate = np.linalg.lstsq(np.column_stack([w @ y, x]), y, rcond=None)[0][0]
        return {"rho": float(np.clip(estimate, -THESIS_BOUND, THESIS_BOUND))}

    return Experiment(generate, fit, {"rho": rho}, 1_000, edition=1)


RECOVERED: dict[str, Callable[..., Experiment]] = {
    **{
        name: partial(each, block=partial(queen_without_edges, 3))
        for name, each in EXPERIMENTS.items()
        if "handbook" in name
    },
    "near-unit-root": partial(near_unit_root, block=triangulated_columbus),
    "near-unit-root-6": last_period_as_printed,
    "qu-lee-yu": partial(endogenous_weights, block=partial(queen_without_edges, 10)),
    "thesis-3": decay_by_least_squares,
}
"""Under the names of the stated experiments."""

WITHOUT_RECOVERED = "estimated"
"""No design is known that gives the thesis's rows for an estimated decay."""
