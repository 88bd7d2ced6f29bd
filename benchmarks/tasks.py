"""The timed work. Each task prepares its input and returns the call to time, which returns what it found."""

from __future__ import annotations

import contextlib
import copy
import io
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from . import workloads
from .layers import layer_file
from .profiling import peak_bytes

Work = Callable[[], dict[str, Any]]


def _found(result: Any) -> dict[str, Any]:
    return {
        "estimate": result.params.iloc[-1],
        "std_error": result.std_errors.iloc[-1],
        "numerics": str(result.numerics),
    }


def spdyn_fit(
    folder: Path,
    where: workloads.Map,
    model: str,
    kind: str = "queen",
    process: str = "lag",
    periods: int = 1,
    impacts: bool = False,
    diagnostics: bool = False,
    options: dict[str, Any] | None = None,
    **fit: Any,
) -> Work:
    import spdyn

    links, data = workloads.links(where, folder, kind), workloads.frame(process, where, periods, folder, kind)
    options = (options or {}) | ({"unit": "unit", "time": "time"} if periods > 1 else {})
    if "instruments" in options:
        data = workloads.with_instruments(data)
    if "regimes" in options:
        data = data.assign(side=np.tile(workloads.points(links.shape[0])[:, 0] > 5e4, periods))

    def work() -> dict[str, Any]:
        result = getattr(spdyn, model)(workloads.FORMULA, data, spdyn.weights.from_sparse(links), **options).fit(**fit)
        if impacts:
            result.impacts()
        if diagnostics:
            result.diagnostics()
        return _found(result)

    return work


def spdyn_afterwards(folder: Path, where: workloads.Map, call: str, model: str = "SAR", process: str = "lag") -> Work:
    """A method of a finished fit, such as ``local_impacts``."""
    import spdyn

    links, data = workloads.links(where, folder), workloads.frame(process, where, 1, folder)
    shapes = workloads.layer(where, folder).geometry if call == "report" else None
    fit = getattr(spdyn, model)(workloads.FORMULA, data, spdyn.weights.from_sparse(links), geometry=shapes).fit()
    arguments = {"report": {"path": folder / "report.html", "overwrite": True}, "local_impacts": {"term": "x1"}}
    return lambda: {"made": type(getattr(fit, call)(**arguments.get(call, {}))).__name__}


def spdyn_zones(folder: Path, n: int, zones: int) -> Work:
    import spdyn

    links, data = workloads.links(n, folder), workloads.frame("lag", n, 1, folder)
    # The small run that warms the process up needs fewer zones than units too.
    side = round(min(zones, n / 10) ** 0.5)
    data["zone"] = np.floor(workloads.points(n) / 1e5 * side).astype(int) @ [1, side]
    return lambda: _found(spdyn.SAR(workloads.FORMULA, data, spdyn.weights.from_sparse(links), absorb="zone").fit())


def spdyn_unobserved(folder: Path, n: int, predict: bool = False) -> Work:
    import spdyn

    links, data = workloads.links(n, folder), workloads.frame("lag", n, 1, folder)
    data["y"] = data["y"].mask(np.arange(n) % 10 == 0)

    def fit() -> Any:
        return spdyn.SAR(workloads.FORMULA, data, spdyn.weights.from_sparse(links), missing="unobserved").fit()

    if not predict:
        return lambda: _found(fit())
    fitted = fit()
    return lambda: {"predictions": len(fitted.predict_missing())}


def spdyn_decay(folder: Path, n: int, estimated: bool, support: int = 30) -> Work:
    import spdyn

    sites = workloads.layer(n, folder)
    untouched, gamma = spdyn.weights.decay(sites, k=support), workloads.typical_decay(sites)
    if not (path := folder / f"decay-{support}-{n}.parquet").exists():
        drawn = spdyn.simulate.cross_section(copy.copy(untouched).at(gamma), rho=workloads.RHO, beta=workloads.BETA)
        drawn.to_parquet(path)
    data = pd.read_parquet(path)

    def work() -> dict[str, Any]:
        family = copy.copy(untouched)  # Without what an earlier repeat cached.
        return _found(
            (
                spdyn.MRSAR(workloads.FORMULA, data, family)
                if estimated
                else spdyn.SAR(workloads.FORMULA, data, family.at(gamma))
            ).fit()
        )

    return work


def spdyn_other_decay(
    folder: Path, n: int, model: str, process: str = "lag", periods: int = 1, kernel: str = "exp"
) -> Work:
    """An estimated decay on the support of the ``"decay"`` weights, whose data these are."""
    import spdyn

    untouched = spdyn.weights.decay(workloads.layer(n, folder), kernel, k=workloads.DECAY_SUPPORT)
    data = workloads.frame(process, n, periods, folder, "decay")
    keys = {"unit": "unit", "time": "time"} if periods > 1 else {}
    return lambda: _found(getattr(spdyn, model)(workloads.FORMULA, data, copy.copy(untouched), **keys).fit())


def spdyn_varying(folder: Path, n: int, periods: int, kind: str = "queen") -> Work:
    import spdyn

    data, base = workloads.frame("dynamic", n, periods + 1, folder, kind), workloads.links(n, folder, kind)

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


def spreg_fit(
    folder: Path,
    where: workloads.Map,
    estimator: str,
    kind: str = "queen",
    process: str = "lag",
    periods: int = 1,
    instrumented: bool = False,
    **options: Any,
) -> Work:
    import libpysal
    import spreg

    frame = workloads.frame(process, where, periods, folder, kind)
    data = frame.to_numpy()[:, :4]
    if instrumented:
        options |= {"yend": data[:, 3:], "q": workloads.with_instruments(frame)[["q1", "q2"]].to_numpy()}
        data = data[:, :3]
    weights = libpysal.weights.W.from_sparse(workloads.links(where, folder, kind))
    weights.transform = "r"

    def work() -> dict[str, Any]:
        with contextlib.redirect_stdout(io.StringIO()):
            return {"estimate": getattr(spreg, estimator)(data[:, :1], data[:, 1:], w=weights, **options).betas[-1, 0]}

    return work


def spdyn_queen(folder: Path, n: int, **options: Any) -> Work:
    import spdyn

    layer = spdyn.read(layer_file(folder, n))
    return lambda: {"links": spdyn.weights.queen(layer, **options).sparse.nnz}


def job_stages(folder: Path, n: int) -> Work:
    """The whole job as the command line does it, with the time of each stage and the peak up to its end."""
    import spdyn
    from spdyn.cli.output import save_map
    from spdyn.cli.source import Reading

    file = layer_file(folder, n)

    def work() -> dict[str, Any]:
        stages = {}

        def timed(name: str, step: Callable[[], Any]) -> Any:
            start, value = time.perf_counter(), step()
            stages[name] = {"seconds": time.perf_counter() - start, "peak": peak_bytes()}
            return value

        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            layer = timed("Read", lambda: Reading().read(file))
            w = timed("Weights", lambda: spdyn.weights.queen(layer, ids="id"))
            fit = timed("Fit", lambda: spdyn.SAR(workloads.FORMULA, layer, w, unit="id").fit())
            timed("Summary and impacts", lambda: fit.summary(impacts=True))
            timed("Write", lambda: fit.to_file(Path(scratch, "o.gpkg")))
            timed("Map", lambda: save_map(fit.plot, Path(scratch, "o.png"), False))
        return {"stages": stages}

    return work


def libpysal_queen(folder: Path, n: int) -> Work:
    from libpysal.graph import Graph

    import spdyn

    layer = spdyn.read(layer_file(folder, n))
    return lambda: {"links": int(Graph.build_contiguity(layer, rook=False).transform("r").nonzero)}


def spdyn_study(folder: Path, n: int, replications: int, n_jobs: int) -> Work:
    import spdyn

    w = spdyn.weights.from_sparse(workloads.links(n, folder))

    def work() -> dict[str, Any]:
        study = spdyn.simulate.monte_carlo(
            lambda rng: spdyn.simulate.cross_section(w, rho=workloads.RHO, beta=workloads.BETA, seed=rng),
            lambda data: spdyn.SAR(workloads.FORMULA, data, w).fit(),
            replications,
            n_jobs=n_jobs,
        )
        return {"estimate": study.draws["estimate"].sum()}

    return work


def spdyn_help(folder: Path, n: int) -> Work:
    return lambda: {"lines": subprocess.check_output([sys.executable, "-m", "spdyn", "--help"]).count(b"\n")}
