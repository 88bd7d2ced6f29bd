"""The other models, options and steps, each against the default fit of SAR on as many units."""

from __future__ import annotations

from functools import partial
from typing import Any

from tools.pages import table

from . import workloads
from .cells import Run, cost
from .measure import Bench


def _rows(bench: Bench, n: int, runs: dict[str, Run]) -> list[list[str]]:
    plain = bench("spdyn_fit", n, model="SAR")["seconds"]
    return [[work, cost(run), f"{run.get('seconds', float('nan')) / plain:.1f}"] for work, run in runs.items()]


def at_a_million(bench: Bench, scale: int) -> str:
    n = 1_000_000 // scale
    fit = partial(bench, "spdyn_fit", n)
    runs = {
        "SAR": fit(model="SAR"),
        "SAR, `checks=False`": fit(model="SAR", checks=False),
        "SAR, `robust`": fit(model="SAR", method="robust"),
        f"SAR, `absorb=` {2_000 // scale:,} zones": bench("spdyn_zones", n, zones=2_000 // scale),
        f"SAR, `absorb=` {n // 10:,} zones": bench("spdyn_zones", n, zones=n // 10),
        "SAR, a tenth `unobserved`": bench("spdyn_unobserved", n),
        "SEM": fit(model="SEM", process="error"),
        "SARAR": fit(model="SARAR"),
        "MRSAR": bench("spdyn_decay", n, estimated=True, support=workloads.DECAY_SUPPORT),
        "Fixed effects, 5 periods": fit(model="SpatialPanel", periods=5),
    }
    for method in ("qml", "adjusted", "gmm"):
        runs[f"SDPD, 10 periods, `{method}`"] = fit(model="SDPD", process="dynamic", periods=11, method=method)
    runs |= {
        f"`predict_missing()` at {n // 10:,} places": bench("spdyn_unobserved", n, predict=True),
        "`local_impacts()`": bench("spdyn_afterwards", n, call="local_impacts"),
        "`diagnostics()` of SEM": bench("spdyn_afterwards", n, call="diagnostics", model="SEM", process="error"),
        "`queen()`": bench("spdyn_queen", n),
        "`queen(tolerance=0)`": bench("spdyn_queen", n, tolerance=0),
    }
    return table([f"{n:,} units", "Cost", "Times SAR"], _rows(bench, n, runs))


def dearer(bench: Bench, scale: int) -> str:
    n, few = 100_000 // scale, 60_000 // scale
    fit, average, both = partial(bench, "spdyn_fit"), {"error_process": "ma"}, "lag and moving average"
    anselin = {"lag": False, "error": True, "effects": "random", "random_effects": "anselin"}

    def regimes(**more: bool) -> Run:
        return fit(n, model="SAR", options={"regimes": "side", **more})

    def decay(units: int, model: str, process: str, **more: Any) -> Run:
        return bench("spdyn_other_decay", units, model=model, process=process, **more)

    runs = {
        "SEM, moving average": fit(n, model="SEM", process="moving average", options=average),
        "SARAR, moving average": fit(n, model="SARAR", process=both, options=average),
        "SAR, two regimes": regimes(),
        "SAR, two regimes with their variances": regimes(regime_variance=True),
        "SAR, two regimes with their ρ": regimes(regime_lag=True),
        "SEM, estimated decay": decay(n, "SEM", "error"),
        "MRSAR, own kernel": decay(n, "MRSAR", "lag", kernel="exp(-gamma * d)"),
        f"Fixed effects {n // 10:,} × 10, estimated decay": decay(n // 10, "SpatialPanel", "lag", periods=10),
        f"Fixed effects {n // 10:,} × 10, moving average": fit(
            n // 10, model="SpatialPanel", process=both, periods=10, options=average | {"error": True}
        ),
        f"SDPD {n // 10:,} × 10, spatial errors": fit(
            n // 10, model="SDPD", process="dynamic", periods=11, options={"error": True}
        ),
        f"SDPD {n:,} × 5, endogenous weights": bench("spdyn_varying", n, periods=5),
        f"Random effects {n:,} × 5, `anselin`": fit(
            n, model="SpatialPanel", process="error", periods=5, options=anselin
        ),
    }
    networks = {
        f"SAR {few:,}, with {workloads.HUBS} hubs": fit(few, model="SAR", kind="hubs"),
        f"SAR {few:,}, directed flows": fit(few, model="SAR", kind="flows"),
    }
    return table([f"{n:,} units", "Cost", "Times SAR"], _rows(bench, n, runs) + _rows(bench, few, networks))
