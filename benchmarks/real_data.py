"""The tables of docs/performance.md on what goes beyond the plain fit: gaps, instruments, regimes and the like."""

from __future__ import annotations

from typing import Any

from tools.pages import table

from . import workloads
from .cells import Run, cost
from .measure import Bench

GM_LAG = {"estimator": "GM_Lag", "w_lags": 2, "spat_diag": False, "spat_impacts": None}


def real_data(bench: Bench, scale: int) -> str:
    n = 1_000_000 // scale
    runs = {
        "`robust`": bench("spdyn_fit", n, model="SAR", method="robust"),
        f"`absorb=` {2_000 // scale:,} zones": bench("spdyn_zones", n, zones=2_000 // scale),
        f"`absorb=` {n // 10:,} zones": bench("spdyn_zones", n, zones=n // 10),
        "A tenth `unobserved`": bench("spdyn_unobserved", n),
        f"`predict_missing` at {n // 10:,} places, after the fit": bench("spdyn_unobserved", n, predict=True),
        "`checks=False`": bench("spdyn_fit", n, model="SAR", checks=False),
    }
    plain = bench("spdyn_fit", n, model="SAR")["seconds"]
    rows = [[work, cost(run), f"**{run['seconds'] / plain:.2f}**"] for work, run in runs.items()]
    return table([f"SAR {n:,}", "spdyn", "Times the plain fit"], rows)


def instruments(bench: Bench, scale: int) -> str:
    large, rows = 1_000_000 // scale, []
    for model, method, cov_type, instrumented, rival in (
        ("SAR", "2sls", "normal", True, GM_LAG),
        ("SAR", "2sls", "robust", True, GM_LAG | {"robust": "white"}),
        ("SEM", "gmm", "normal", False, {"estimator": "GM_Error_Hom"}),
        ("SEM", "gmm", "robust", False, {"estimator": "GM_Error_Het"}),
        ("SEM", "gmm", "robust", True, {"estimator": "GM_Endog_Error_Het"}),
        ("SARAR", "gmm", "normal", False, {"estimator": "GM_Combo_Hom", "w_lags": 2}),
        ("SARAR", "gmm", "robust", False, {"estimator": "GM_Combo_Het", "w_lags": 2}),
    ):
        process, options = "error" if model == "SEM" else "lag", {"instruments": workloads.INSTRUMENTS}
        ours = {"model": model, "method": method, "cov_type": cov_type, "options": options if instrumented else None}
        run = bench("spdyn_fit", large, process=process, **ours)
        peer = bench("spreg_fit", large, process=process, instrumented=instrumented, **rival)
        label = f"{model} {large:,}, `{method}`" + ", robust" * (cov_type == "robust") + ", instruments" * instrumented
        rows.append([label, cost(run), f"**{peer['seconds'] / run['seconds']:.1f}×** as fast as spreg ({cost(peer)})"])
    return table(["Work", "spdyn", "Relative"], rows)


def _other_errors(bench: Bench, cells: int) -> dict[str, Run]:
    """Moving averages, and dynamic panels with spatial errors or without Wy, each on this many observations."""
    average, both, n = {"error_process": "ma"}, "lag and moving average", cells // 10
    runs = {
        f"{model} {cells:,}, moving average": bench("spdyn_fit", cells, model=model, process=process, options=average)
        for model, process in (("SEM", "moving average"), ("SARAR", both))
    }
    runs[f"Fixed effects {n:,} × 10, lag and moving average"] = bench(
        "spdyn_fit", n, model="SpatialPanel", process=both, periods=10, options=average | {"error": True}
    )
    for words, options in (
        ("spatial errors", {"error": True}),
        ("spatial errors, no Wy", {"error": True, "lag": False}),
    ):
        for method in ("qml", "adjusted"):
            runs[f"SDPD {n:,} × 10, {words}, `{method}`"] = bench(
                "spdyn_fit", n, model="SDPD", process="dynamic", periods=11, options=options, method=method
            )
    return runs


def _regimes_and_decays(bench: Bench, n: int) -> dict[str, Run]:
    def regimes(**more: bool) -> Run:
        return bench("spdyn_fit", n, model="SAR", options={"regimes": "side", **more})

    def decay(units: int, model: str, process: str, **more: Any) -> Run:
        return bench("spdyn_other_decay", units, model=model, process=process, **more)

    return {
        f"SAR {n:,}, two regimes": regimes(),
        f"SAR {n:,}, two regimes with their variances": regimes(regime_variance=True),
        f"SAR {n:,}, two regimes with their ρ": regimes(regime_lag=True),
        f"SEM {n:,}, estimated decay": decay(n, "SEM", "error"),
        f"Panel {n // 10:,} × 10, estimated decay": decay(n // 10, "SpatialPanel", "lag", periods=10),
        f"MRSAR {n:,}, own kernel": decay(n, "MRSAR", "lag", kernel="exp(-gamma * d)"),
    }


def other_models(bench: Bench, scale: int) -> str:
    n = 100_000 // scale
    plain = bench("spdyn_fit", n, model="SAR")["seconds"]
    runs = _other_errors(bench, n) | _regimes_and_decays(bench, n)
    rows = [[work, cost(run), f"**{run['seconds'] / plain:.2g}**"] for work, run in runs.items()]
    return table(["Work", "spdyn", f"Times SAR {n:,}"], rows)
