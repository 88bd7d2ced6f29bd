"""The papers' Monte Carlo designs. Each function takes the ``design`` of a row of the published figures."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from .. import simulate, weights
from .._errors import EstimationError
from ..models.cross_section import SAR
from ..models.decay import MRSAR
from ..models.dynamic import SDPD
from ..simulate._maps import triangulated
from .error_model import THESIS_BOUND, ErrorSample

_KEYS: dict[str, Any] = {"unit": "unit", "time": "time"}
RANDOM_MAP = "random map"
_PANEL_LENGTH = 40
"""Lee and Yu (2008) give none for Table 6. The printed means of QML need 40 periods."""


@dataclass(frozen=True)
class Experiment:
    generate: Callable[[np.random.Generator], Any]
    fit: Callable[[str, Any], Any]
    """Of an estimator's name and a sample."""
    truth: dict[str, float]
    printed_replications: int
    degrees_of_freedom: float = np.inf
    """Of the t tests whose size is printed."""
    edition: int = 0
    """Raised whenever the samples or the fits change, so that older checkpoints are not mixed with new draws."""


Block = Callable[[], weights.Weights]


def _queen_of_nine() -> weights.Weights:
    return simulate.lattice(3, 3)


def _queen_of_a_hundred() -> weights.Weights:
    return simulate.lattice(10, 10)


def _columbus() -> weights.Weights:
    from libpysal.examples import get_path

    return weights.read(get_path("columbus.gal"))


def _copies(block: Block, n: int) -> weights.Weights:
    one = block()
    return weights.from_sparse(sp.block_diag([one.sparse] * (n // one.n)))


def handbook(
    tau: float, eta: float, rho: float, *, n: int, T: int, effects: str, block: Block = _queen_of_nine
) -> Experiment:
    """Lee and Yu (2010), section 14.4: unconnected 3 × 3 queen blocks."""
    w = _copies(block, n)

    def generate(rng: np.random.Generator) -> SDPD:
        data = simulate.sdpd(w, T, rho=rho, tau=tau, eta=eta, effects=effects, seed=rng)
        return SDPD("y ~ x1", data, w, effects=effects, **_KEYS)

    truth = {"tau": tau, "eta": eta, "rho": rho, "x1": 1, "sigma2": 1}
    return Experiment(generate, lambda approach, model: model.fit(approach=approach, checks=False), truth, 1_000)


def starting_below_one(model: SAR) -> Any:
    first = model.fit("2sls", checks=False)
    if first.params["rho"] >= 1:
        raise EstimationError("2SLS gives no start below one, and the paper leaves such samples out.")
    return first


def near_unit_root(*, n: int, rho: float, errors: str, block: Block = _columbus) -> Experiment:
    """Lee and Yu (2008), section 5: copies of the districts of Columbus."""
    w = _copies(block, n)

    def generate(rng: np.random.Generator) -> SAR:
        data = simulate.cross_section(w, rho=rho, beta=(-1, 0, 1), intercept=0, errors=errors, seed=rng)
        return SAR("y ~ 0 + x1 + x2 + x3", data, w)

    def fit(method: str, model: SAR) -> Any:
        if method in ("best2sls", "linearized"):
            starting_below_one(model)
        return model.fit(method, cov_type="normal" if errors == "normal" else "qml", checks=False)

    return Experiment(generate, fit, {"rho": rho, "x1": -1, "x2": 0, "x3": 1}, 1_000)


def last_period(*, n: int, rho: float, tau: float, eta: float, block: Block = _columbus) -> Experiment:
    """Lee and Yu (2008), Table 6: a SAR fitted to the last period of a dynamic panel."""
    w = _copies(block, n)

    def generate(rng: np.random.Generator) -> SAR:
        panel = simulate.sdpd(w, 2, rho=rho, tau=tau, eta=eta, beta=(-1, 0, 1), burn_in=_PANEL_LENGTH - 2, seed=rng)
        return SAR("y ~ 0 + x1 + x2 + x3", panel[panel["time"] == panel["time"].max()], w, unit="unit")

    truth = {"rho": rho, "x1": -1, "x2": 0, "x3": 1}
    return Experiment(generate, lambda method, model: model.fit(method, checks=False), truth, 1_000, edition=1)


def endogenous_weights(*, T: int, delta: float, block: Block = _queen_of_a_hundred) -> Experiment:
    """Qu, Lee and Yu (2017), section 5.1."""
    base = block()

    def fit(estimator: str, sample: Any) -> dict[str, tuple[float, float]]:
        kind, approach = estimator.split()[:2]
        endogenous = "z1 ~ x2" if kind == "joint" else None
        model = SDPD("y ~ x1", *sample, effects="twoway", endogenous=endogenous, **_KEYS)
        result: Any = model.fit(approach=approach, bias_correction=not estimator.endswith("uncorrected"), checks=False)
        tables = [result.tidy()]
        if endogenous:
            tables.append(result.weights_equation().droplevel(0))
        return {term: (row["estimate"], row["std_error"]) for table in tables for term, row in table.iterrows()}

    truth = {"rho": 0.2, "tau": 0.2, "eta": 0.2, "x1": 1, "control_z1": delta, "z1(t-1)": 0.2, "x2": 1}
    return Experiment(lambda rng: simulate.endogenous_sdpd(base, T, delta=delta, seed=rng), fit, truth, 500)


@cache
def normal_voronoi(n: int, seed: int) -> weights.Weights:
    return triangulated(np.random.default_rng(seed).standard_normal((n, 2)))


def _bounded(result: Any, name: str) -> dict[str, float]:
    return {name: float(np.clip(result.params[name], -THESIS_BOUND, THESIS_BOUND))}


def error_moments(*, n: int, lam: float, variance: float | None = None) -> Experiment:
    """Benjanuvatra (2012), section 2.3.1: three random maps, pooled, or Columbus where the variance is varied."""
    columbus = None if variance is None else _copies(_columbus, n)
    sigma2 = variance or 1.0

    def generate(rng: np.random.Generator) -> ErrorSample:
        w = normal_voronoi(n, int(rng.integers(3))) if columbus is None else columbus
        return ErrorSample(simulate.cross_section(w, lam=lam, beta=(0, -1), sigma=sigma2**0.5, seed=rng), w)

    truth = {"lam": lam, "Intercept": 1, "x1": 0, "x2": -1, "sigma2": sigma2}
    return Experiment(generate, lambda estimator, sample: sample.estimates(estimator), truth, 3_000, n - 3, edition=2)


def distance_decay(*, n: int, decay: float, rho: float) -> Experiment:
    """Benjanuvatra (2012), section 3.7.1: all pairs of points in the unit square."""
    sites = np.random.default_rng(n).random((n, 2))
    family = weights.decay(distances=cdist(sites, sites))
    w = family.at(decay)

    def generate(rng: np.random.Generator) -> pd.DataFrame:
        return simulate.cross_section(w, rho=rho, beta=(0, -1), seed=rng)

    def fit(estimator: str, data: pd.DataFrame) -> dict[str, float]:
        if estimator == RANDOM_MAP:
            return _bounded(SAR("y ~ x1 + x2", data, normal_voronoi(n, 0)).fit(checks=False), "rho")
        result = MRSAR("y ~ x1 + x2", data, family).fit(decay=held_decay(estimator), checks=False)
        return _bounded(result, "rho") | {"decay": result.decay}

    return Experiment(generate, fit, {"rho": rho, "decay": decay}, 1_000)


def held_decay(estimator: str) -> float | None:
    return None if estimator == "estimated" else float(estimator.removeprefix("fixed at "))


EXPERIMENTS: dict[str, Callable[..., Experiment]] = {
    "handbook-14.1": partial(handbook, 0.2, 0.2, 0.2),
    "handbook-14.2": partial(handbook, 0.4, 0.2, 0.4),
    "handbook-14.3": partial(handbook, 0.4, 0.4, 0.4),
    "near-unit-root": near_unit_root,
    "near-unit-root-6": last_period,
    "qu-lee-yu": endogenous_weights,
    "thesis-2": error_moments,
    "thesis-3": distance_decay,
}
"""By the start of the names of their tables; the longest that fits."""
