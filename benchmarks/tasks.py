"""The timed work. Each task prepares its input and returns the call to time, which returns what it found."""

from __future__ import annotations

import contextlib
import copy
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from . import workloads

Work = Callable[[], dict[str, Any]]


def _found(result: Any) -> dict[str, Any]:
    return {
        "estimate": result.params.iloc[-1],
        "std_error": result.std_errors.iloc[-1],
        "numerics": str(result.numerics),
    }


def spdyn_fit(
    folder: Path,
    n: int,
    model: str,
    process: str = "lag",
    periods: int = 1,
    impacts: bool = False,
    diagnostics: bool = False,
    options: dict[str, Any] | None = None,
    **fit: Any,
) -> Work:
    import spdyn

    links, data = workloads.links(n, folder), workloads.frame(process, n, periods, folder)
    options = (options or {}) | ({"unit": "unit", "time": "time"} if periods > 1 else {})

    def work() -> dict[str, Any]:
        result = getattr(spdyn, model)(workloads.FORMULA, data, spdyn.weights.from_sparse(links), **options).fit(**fit)
        if impacts:
            result.impacts()
        if diagnostics:
            result.diagnostics()
        return _found(result)

    return work


def spdyn_decay(folder: Path, n: int, estimated: bool) -> Work:
    import geopandas as gpd

    import spdyn

    sites, gamma = gpd.GeoDataFrame(geometry=gpd.points_from_xy(*workloads.points(n).T), crs=3857), n**0.5 / 6e4
    data = spdyn.simulate.cross_section(
        spdyn.weights.decay(sites, k=30).at(gamma), rho=workloads.RHO, beta=workloads.BETA
    )
    support = spdyn.weights.decay(sites, k=30)

    def work() -> dict[str, Any]:
        family = copy.copy(support)  # Without what an earlier repeat cached.
        return _found(
            (
                spdyn.MRSAR(workloads.FORMULA, data, family)
                if estimated
                else spdyn.SAR(workloads.FORMULA, data, family.at(gamma))
            ).fit()
        )

    return work


def spdyn_varying(folder: Path, n: int, periods: int) -> Work:
    import spdyn

    data, base = workloads.frame("dynamic", n, periods + 1, folder), workloads.links(n, folder)

    def work() -> dict[str, Any]:
        weights = spdyn.weights.time_varying(
            data, base, lambda own, other: 2 + np.tanh(other - own / 2), on="x3", unit="unit", time="time"
        )
        return _found(
            spdyn.SDPD(
                "y ~ x1 + x2", data, weights, unit="unit", time="time", effects="twoway", endogenous="x3 ~ x2"
            ).fit()
        )

    return work


def spreg_fit(folder: Path, n: int, estimator: str, process: str = "lag", periods: int = 1, **options: Any) -> Work:
    import libpysal
    import spreg

    data = workloads.frame(process, n, periods, folder).to_numpy()[:, :4]
    weights = libpysal.weights.W.from_sparse(workloads.links(n, folder))
    weights.transform = "r"

    def work() -> dict[str, Any]:
        with contextlib.redirect_stdout(io.StringIO()):
            return {"estimate": getattr(spreg, estimator)(data[:, :1], data[:, 1:], w=weights, **options).betas[-1, 0]}

    return work


def spdyn_queen(folder: Path, n: int) -> Work:
    import spdyn

    layer = workloads.polygons(n, folder)
    return lambda: {"links": spdyn.weights.queen(layer).sparse.nnz}


def libpysal_queen(folder: Path, n: int) -> Work:
    from libpysal.graph import Graph

    layer = workloads.polygons(n, folder)
    return lambda: {"links": int(Graph.build_contiguity(layer, rook=False).transform("r").nonzero)}
