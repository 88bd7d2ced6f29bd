"""The tables of docs/performance.md."""

from __future__ import annotations

import os
import platform
import re
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .measure import Bench


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows))


def cost(run: dict[str, Any]) -> str:
    seconds = run["seconds"]
    return (
        f"{seconds:.3g} s, {run['peak'] / 1e9:.2f} GB"
        if seconds < 1000
        else f"{seconds:.0f} s, {run['peak'] / 1e9:.2f} GB"
    )


def machine(bench: Bench, scale: int) -> str:
    from spdyn.linalg.factor import symmetric_backend

    processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or [platform.machine()]
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "libpysal", "spreg"))
    peer = bench("spatialreg", 100_000 // scale)["version"]
    return (
        f"{processor[0]}, {os.cpu_count()} cores, {memory:.0f} GiB. Python {platform.python_version()}, {packages}, "
        f"R spatialreg {peer}. Cholesky back end: {symmetric_backend()}."
    )


def peers(bench: Bench, scale: int) -> str:
    small, medium, large = 5_000 // scale, 100_000 // scale, 1_000_000 // scale
    cases = [
        (
            f"SAR {small:,}",
            "spreg LU",
            bench("spreg_fit", small, estimator="ML_Lag", method="LU"),
            small,
            "auto",
            "100×",
        )
    ]
    targets = {(medium, "cholesky"): "5×", (medium, "auto"): "12×"}
    targets |= {(large, "cholesky"): "10×, 2.5 GB", (large, "auto"): "25×, 1.5 GB"}
    for (n, logdet), target in targets.items():
        cases.append((f"SAR {n:,}, `{logdet}`", "spatialreg Matrix", bench("spatialreg", n), n, logdet, target))
    rows = []
    for work, name, peer, n, logdet, target in cases:
        ours = bench("spdyn_fit", n, model="SAR", logdet=logdet)
        gap = abs(ours["estimate"] - peer["estimate"]) / ours["std_error"]
        rows.append(
            [
                work,
                f"{name}: {cost(peer)}",
                cost(ours),
                f"**{peer['seconds'] / ours['seconds']:.0f}×**",
                target,
                f"{gap:.1g}",
            ]
        )
    peer, ours = bench("libpysal_queen", medium), bench("spdyn_queen", medium)
    same = "same links" if peer["links"] == ours["links"] else "OTHER LINKS"
    rows.append(
        [
            f"queen, {medium:,} polygons",
            f"libpysal Graph: {cost(peer)}",
            cost(ours),
            f"**{peer['seconds'] / ours['seconds']:.0f}×**",
            "15×",
            same,
        ]
    )
    return table(["Work", "Peer", "spdyn", "Speed-up", "Target", "Gap in ρ̂ (s.e.)"], rows)


def models(bench: Bench, scale: int) -> str:
    medium, large = 100_000 // scale, 1_000_000 // scale
    cases = [
        (f"SEM {large:,}", bench("spdyn_fit", large, model="SEM", process="error"), large, "as SAR"),
        (f"SARAR {large:,}", bench("spdyn_fit", large, model="SARAR"), large, ""),
        (
            f"SDPD {medium:,} × 10",
            bench("spdyn_fit", medium, model="SDPD", process="dynamic", periods=11),
            large,
            "under 1",
        ),
    ]
    for n, periods, method in (
        (large, 10, "qml"),
        (large, 10, "adjusted"),
        (large, 10, "gmm"),
        (large, 5, "qml"),
        (large // 4, 10, "qml"),
    ):
        run = bench("spdyn_fit", n, model="SDPD", process="dynamic", periods=periods + 1, impacts=True, method=method)
        target = "5, 4 GB" if (n, periods) == (large, 10) else "linear in nT"
        cases.append((f"SDPD {n:,} × {periods}, `{method}`, with impacts", run, large, target))
    for periods, target in ((10, "40, 3 GB"), (5, "linear in T")):
        cases.append(
            (
                f"SDPD {medium:,} × {periods}, endogenous asymmetric weights",
                bench("spdyn_varying", medium, periods=periods),
                medium,
                target,
            )
        )
    rows = []
    for work, run, n, target in cases:
        ratio = run["seconds"] / bench("spdyn_fit", n, model="SAR", logdet="auto")["seconds"]
        rows.append([work, cost(run), f"**{ratio:.2g}** of SAR {n:,}", target])
    return table(["Work", "spdyn", "Relative time", "Target"], rows)


def cross_sections(bench: Bench, scale: int) -> str:
    medium, large = 100_000 // scale, 1_000_000 // scale
    free, fixed = (bench("spdyn_decay", medium, estimated=each) for each in (True, False))
    rows = [
        [
            f"MRSAR {medium:,}, 30 neighbours",
            cost(free),
            f"**{free['seconds'] / fixed['seconds']:.1f}** times a fixed-γ SAR",
            "15, 2 GB",
        ]
    ]
    rivals = {
        "2sls": {"estimator": "GM_Lag", "w_lags": 2, "spat_diag": False, "spat_impacts": None},
        "kp": {"estimator": "GM_Error"},
    }
    for model, process, methods in (
        ("SAR", "lag", "2sls best2sls linearized"),
        ("SEM", "error", "kp kpw bb aw aww ll"),
    ):
        for method in methods.split():
            run, versus = bench("spdyn_fit", large, model=model, process=process, method=method), ["", ""]
            if method in rivals:
                peer = bench("spreg_fit", large, process=process, **rivals[method])
                versus = [f"**{peer['seconds'] / run['seconds']:.1f}×** spreg ({cost(peer)})", "1×"]
            rows.append([f"{model} {large:,}, `{method}`", cost(run), *versus])
    for model, process in (("OLS", "lag"), ("SAR", "lag"), ("SEM", "error")):
        rows.append(
            [
                f"{model} {large:,} with diagnostics",
                cost(bench("spdyn_fit", large, model=model, process=process, diagnostics=True)),
                "",
                "",
            ]
        )
    return table(["Work", "spdyn", "Relative", "Target"], rows)


def static_panels(bench: Bench, scale: int) -> str:
    def ours(n: int, process: str = "lag", **options: Any) -> dict[str, Any]:
        return bench("spdyn_fit", n // scale, model="SpatialPanel", process=process, periods=5, options=options)

    peer, small = bench("spreg_fit", 2_500 // scale, estimator="Panel_FE_Lag", periods=5), ours(2_500)
    rows = [
        [
            f"Fixed, lag, {2_500 // scale:,} × 5",
            cost(small),
            f"**{peer['seconds'] / small['seconds']:.0f}×** spreg ({cost(peer)})",
            "50×",
        ]
    ]
    rows.append([f"Fixed, lag, {1_000_000 // scale:,} × 5", cost(ours(1_000_000)), "", "4 GB"])
    for form in ("kkp", "anselin"):
        run = ours(100_000, "error", lag=False, error=True, effects="random", random_effects=form)
        rows.append([f"Random, `{form}` error, {100_000 // scale:,} × 5", cost(run), "", "4 GB"])
    return table(["Work", "spdyn", "Relative", "Target"], rows)


SECTIONS: dict[str, Callable[[Bench, int], str]] = {
    "machine": machine,
    "peers": peers,
    "models": models,
    "cross-sections": cross_sections,
    "static-panels": static_panels,
}
