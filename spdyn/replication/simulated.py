"""The papers' Monte Carlo designs. Each function takes the ``design`` of a row of the published figures."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from .. import simulate, weights
from .._errors import EstimationError
from ..models.cross_section import SAR, SEM
from ..models.decay import MRSAR
from ..models.dynamic import SDPD
from ..simulate._maps import triangulated

_KEYS: dict[str, Any] = {"unit": "unit", "time": "time"}
_THESIS_BOUND = 0.99


@dataclass(frozen=True)
class Experiment:
    generate: Callable[[np.random.Generator], Any]
    fit: Callable[[str, Any], Any]
    """Of an estimator's name and a sample."""
    truth: dict[str, float]
    printed_replications: int


def handbook(tau: float, eta: float, rho: float, *, n: int, T: int, effects: str) -> Experiment:
    """Lee and Yu (2010), section 14.4: unconnected 3 × 3 queen blocks."""
    w = simulate.lattice(3, 3, blocks=n // 9)

    def generate(rng: np.random.Generator) -> SDPD:
        data = simulate.sdpd(w, T, rho=rho, tau=tau, eta=eta, effects=effects, seed=rng)
        return SDPD("y ~ x1", data, w, effects=effects, **_KEYS)

    truth = {"tau": tau, "eta": eta, "rho": rho, "x1": 1, "sigma2": 1}
    return Experiment(generate, lambda approach, model: model.fit(approach=approach, checks=False), truth, 1_000)


def near_unit_root(*, n: int, rho: float, errors: str) -> Experiment:
    """Lee and Yu (2008), section 5: copies of the districts of Columbus."""
    from libpysal.examples import get_path

    w = weights.from_sparse(sp.block_diag([weights.read(get_path("columbus.gal")).sparse] * (n // 49)))

    def generate(rng: np.random.Generator) -> SAR:
        data = simulate.cross_section(w, rho=rho, beta=(-1, 0, 1), intercept=0, errors=errors, seed=rng)
        return SAR("y ~ 0 + x1 + x2 + x3", data, w)

    def fit(method: str, model: SAR) -> Any:
        if method in ("best2sls", "linearized") and model.fit("2sls", checks=False).params["rho"] >= 1:
            raise EstimationError("2SLS gives no start below one, and the paper leaves such samples out.")
        return model.fit(method, cov_type="normal" if errors == "normal" else "qml", checks=False)

    return Experiment(generate, fit, {"rho": rho, "x1": -1, "x2": 0, "x3": 1}, 1_000)


def endogenous_weights(*, T: int, delta: float) -> Experiment:
    """Qu, Lee and Yu (2017), section 5.1, after bias correction."""
    base = simulate.lattice(10, 10)

    def fit(estimator: str, sample: Any) -> dict[str, tuple[float, float]]:
        kind, approach = estimator.split()
        endogenous = "z1 ~ x2" if kind == "joint" else None
        result: Any = SDPD("y ~ x1", *sample, effects="twoway", endogenous=endogenous, **_KEYS).fit(
            approach=approach, checks=False
        )
        tables = [result.tidy(), *([result.weights_equation().droplevel(0)] if endogenous else [])]
        return {term: (row["estimate"], row["std_error"]) for each in tables for term, row in each.iterrows()}

    truth = {"rho": 0.2, "tau": 0.2, "eta": 0.2, "x1": 1, "control_z1": delta, "z1(t-1)": 0.2, "x2": 1}
    return Experiment(lambda rng: simulate.endogenous_sdpd(base, T, delta=delta, seed=rng), fit, truth, 500)


@cache
def _normal_voronoi(n: int, seed: int) -> weights.Weights:
    return triangulated(np.random.default_rng(seed).standard_normal((n, 2)))


def _bounded(result: Any, name: str) -> dict[str, float]:
    return {name: float(np.clip(result.params[name], -_THESIS_BOUND, _THESIS_BOUND))}


def error_moments(*, n: int, lam: float) -> Experiment:
    """Benjanuvatra (2012), section 2.3.1: three random maps, pooled."""

    def generate(rng: np.random.Generator) -> SEM:
        w = _normal_voronoi(n, int(rng.integers(3)))
        return SEM("y ~ x1 + x2", simulate.cross_section(w, lam=lam, beta=(0, -1), seed=rng), w)

    def fit(estimator: str, model: SEM) -> dict[str, float]:
        return _bounded(model.fit(estimator.split()[0], hybrid=estimator.endswith("hybrid"), checks=False), "lam")

    return Experiment(generate, fit, {"lam": lam}, 3_000)


def distance_decay(*, n: int, decay: float, rho: float) -> Experiment:
    """Benjanuvatra (2012), section 3.7.1: all pairs of points in the unit square."""
    sites = np.random.default_rng(n).random((n, 2))
    family = weights.decay(distances=cdist(sites, sites))
    w = family.at(decay)

    def generate(rng: np.random.Generator) -> MRSAR:
        return MRSAR("y ~ x1 + x2", simulate.cross_section(w, rho=rho, beta=(0, -1), seed=rng), family)

    def fit(estimator: str, model: MRSAR) -> dict[str, float]:
        result = model.fit(decay=held_decay(estimator), checks=False)
        return _bounded(result, "rho") | {"decay": result.decay}

    return Experiment(generate, fit, {"rho": rho, "decay": decay}, 1_000)


def held_decay(estimator: str) -> float | None:
    return None if estimator == "estimated" else float(estimator.removeprefix("fixed at "))


EXPERIMENTS: dict[str, Callable[..., Experiment]] = {
    "handbook-14.1": partial(handbook, 0.2, 0.2, 0.2),
    "handbook-14.2": partial(handbook, 0.4, 0.2, 0.4),
    "handbook-14.3": partial(handbook, 0.4, 0.4, 0.4),
    "near-unit-root": near_unit_root,
    "qu-lee-yu": endogenous_weights,
    "thesis-2": error_moments,
    "thesis-3": distance_decay,
}
"""By the start of the names of their tables."""
