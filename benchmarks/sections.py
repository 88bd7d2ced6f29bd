"""The tables of docs/performance.md."""

from __future__ import annotations

import itertools
import os
import platform
import re
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from tools.pages import table

from . import profiling, scaling, workloads
from .cells import Run, cost, error
from .measure import Bench
from .real_data import GM_LAG, instruments, other_models, real_data

_NAMED_MODULES = 6


def machine(bench: Bench, scale: int) -> str:
    from spdyn.linalg.solvers.factor import symmetric_backend

    processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or [platform.machine()]
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "libpysal", "spreg"))
    peer = bench("spatialreg", 100_000 // scale, method="Matrix")["version"]
    return (
        f"{processor[0]}, {os.cpu_count()} cores, {memory:.0f} GiB. Python {platform.python_version()}, {packages}, "
        f"R spatialreg {peer}. Cholesky back end: {symmetric_backend()}."
    )


@dataclass(frozen=True)
class _Contest:
    work: str
    task: str
    n: int
    options: dict[str, Any]
    rival: str
    theirs: Run

    def ours(self, bench: Bench, **more: Any) -> Run:
        return bench(self.task, self.n, **self.options, **more)


def _contests(bench: Bench, scale: int) -> list[_Contest]:
    small, medium, large = 5_000 // scale, 100_000 // scale, 1_000_000 // scale
    contests = []
    for model, estimator, process in (("SAR", "ML_Lag", "lag"), ("SEM", "ML_Error", "error")):
        theirs = bench("spreg_fit", 50, estimator=estimator, process=process)
        contests.append(_Contest(f"{model} 50", "spdyn_fit", 50, {"model": model, "process": process}, "spreg", theirs))
    theirs = bench("spreg_fit", small, estimator="ML_Lag", method="LU")
    contests.append(_Contest(f"SAR {small:,}", "spdyn_fit", small, {"model": "SAR"}, "spreg LU", theirs))
    for n, logdet in itertools.product((medium, large), ("cholesky", "auto")):
        options, theirs = {"model": "SAR", "logdet": logdet}, bench("spatialreg", n, method="Matrix")
        contests.append(_Contest(f"SAR {n:,}, `{logdet}`", "spdyn_fit", n, options, "spatialreg Matrix", theirs))
    theirs = bench("libpysal_queen", medium)
    return [*contests, _Contest(f"queen, {medium:,} polygons", "spdyn_queen", medium, {}, "libpysal Graph", theirs)]


def peers(bench: Bench, scale: int) -> str:
    rows = []
    for each in _contests(bench, scale):
        ours, theirs = each.ours(bench), each.theirs
        ratio = theirs["seconds"] / ours["seconds"]
        gap = error(theirs, ours) if "estimate" in ours else f"{abs(ours['links'] - theirs['links'])} links"
        shown = f"**{ratio:.{int(ratio < 10)}f}×**"
        rows.append([each.work, f"{each.rival}: {cost(theirs)}", cost(ours), f"{ours['first']:.3g} s", shown, gap])
    return table(["Work", "Peer", "spdyn", "First call", "Speed-up", "Gap in ρ̂ (s.e.)"], rows)


def profiles(bench: Bench, scale: int) -> str:
    """Of the largest fits."""
    rows = []
    for each in _contests(bench, scale):
        if each.n == 1_000_000 // scale:
            shares = list(each.ours(bench, profiled=True)["shares"].items())[:_NAMED_MODULES]
            rows.append([each.work, ", ".join(f"`{name}` {share:.0%}" for name, share in shares)])
    return table(["Work", "Share of the time"], rows)


def limit(bench: Bench, scale: int) -> str:
    n, rate = 1_000_000 // scale, profiling.bandwidth(os.cpu_count() or 1)
    links = workloads.links(n, bench.folder)
    once = 3 * (links.data.nbytes + links.indices.nbytes + links.indptr.nbytes) + 2 * 5 * 8 * n
    traffic = once + bench("spdyn_fit", n, model="SAR", profiled=True)["product_bytes"]
    seconds = bench("spdyn_fit", n, model="SAR")["seconds"]
    return (
        f"SAR {n:,} with `auto` must move {traffic / 1e9:.1f} GB. At the {rate / 1e9:.0f} GB/s of a plain copy that "
        f"takes {traffic / rate:.2g} s, and the fit takes **{seconds * rate / traffic:.0f} times** as long."
    )


def extremes(bench: Bench, scale: int) -> str:
    largest = bench("spdyn_fit", 10_000_000 // scale, model="SAR")
    alone, shared = (bench("spdyn_study", 2_000, replications=400 // scale, n_jobs=each) for each in (1, 2))
    same = "the same" if alone["estimate"] == shared["estimate"] else "OTHER"
    rows = [
        [f"SAR {10_000_000 // scale:,}", cost(largest), largest.get("numerics", "")],
        ["`spdyn --help`", f"{bench('spdyn_help', 1)['seconds']:.2f} s", "Interpreter included"],
        [
            f"{400 // scale} replications of SAR 2,000, `n_jobs=2`",
            f"{shared['seconds']:.3g} s",
            f"**{alone['seconds'] / shared['seconds']:.1f}×** one worker, with {same} estimates",
        ],
    ]
    return table(["Work", "spdyn", "Remark"], rows)


def models(bench: Bench, scale: int) -> str:
    medium, large = 100_000 // scale, 1_000_000 // scale
    cases = [
        (f"SEM {large:,}", bench("spdyn_fit", large, model="SEM", process="error"), large),
        (f"SARAR {large:,}", bench("spdyn_fit", large, model="SARAR"), large),
        (f"SDPD {medium:,} × 10", bench("spdyn_fit", medium, model="SDPD", process="dynamic", periods=11), large),
    ]
    for n, periods, method in (
        (large, 10, "qml"),
        (large, 10, "adjusted"),
        (large, 10, "gmm"),
        (large, 5, "qml"),
        (large // 4, 10, "qml"),
    ):
        run = bench("spdyn_fit", n, model="SDPD", process="dynamic", periods=periods + 1, impacts=True, method=method)
        cases.append((f"SDPD {n:,} × {periods}, `{method}`, with impacts", run, large))
    for periods in (10, 5):
        run = bench("spdyn_varying", medium, periods=periods)
        cases.append((f"SDPD {medium:,} × {periods}, endogenous asymmetric weights", run, medium))
    rows = []
    for work, run, n in cases:
        ratio = run["seconds"] / bench("spdyn_fit", n, model="SAR", logdet="auto")["seconds"]
        rows.append([work, cost(run), f"**{ratio:.2g}** of SAR {n:,}"])
    return table(["Work", "spdyn", "Relative time"], rows)


def cross_sections(bench: Bench, scale: int) -> str:
    medium, large = 100_000 // scale, 1_000_000 // scale
    free, fixed = (bench("spdyn_decay", medium, estimated=each) for each in (True, False))
    rows = [
        [
            f"MRSAR {medium:,}, 30 neighbours",
            cost(free),
            f"**{free['seconds'] / fixed['seconds']:.1f}** times a fixed-γ SAR",
        ]
    ]
    rivals = {"2sls": GM_LAG, "kp": {"estimator": "GM_Error"}}
    for model, process, methods in (
        ("SAR", "lag", "2sls best2sls linearized"),
        ("SEM", "error", "kp kpw bb aw aww ll"),
    ):
        for method in methods.split():
            run, versus = bench("spdyn_fit", large, model=model, process=process, method=method), ""
            if method in rivals:
                peer = bench("spreg_fit", large, process=process, **rivals[method])
                versus = f"**{peer['seconds'] / run['seconds']:.1f}×** as fast as spreg ({cost(peer)})"
            rows.append([f"{model} {large:,}, `{method}`", cost(run), versus])
    for model, process in (("OLS", "lag"), ("SAR", "lag"), ("SEM", "error")):
        rows.append(
            [
                f"{model} {large:,} with diagnostics",
                cost(bench("spdyn_fit", large, model=model, process=process, diagnostics=True)),
                "",
            ]
        )
    return table(["Work", "spdyn", "Relative"], rows)


def static_panels(bench: Bench, scale: int) -> str:
    def ours(n: int, process: str = "lag", **options: Any) -> dict[str, Any]:
        return bench("spdyn_fit", n // scale, model="SpatialPanel", process=process, periods=5, options=options)

    peer, small = bench("spreg_fit", 2_500 // scale, estimator="Panel_FE_Lag", periods=5), ours(2_500)
    rows = [
        [
            f"Fixed, lag, {2_500 // scale:,} × 5",
            cost(small),
            f"**{peer['seconds'] / small['seconds']:.0f}×** as fast as spreg ({cost(peer)})",
        ]
    ]
    rows.append([f"Fixed, lag, {1_000_000 // scale:,} × 5", cost(ours(1_000_000)), ""])
    for form in ("kkp", "anselin"):
        run = ours(100_000, "error", lag=False, error=True, effects="random", random_effects=form)
        rows.append([f"Random, `{form}` error, {100_000 // scale:,} × 5", cost(run), ""])
    return table(["Work", "spdyn", "Relative"], rows)


SECTIONS: dict[str, Callable[[Bench, int], str]] = {
    "machine": machine,
    "peers": peers,
    "extremes": extremes,
    "profiles": profiles,
    "limit": limit,
    "models": models,
    "cross-sections": cross_sections,
    "static-panels": static_panels,
    "real-data": real_data,
    "instruments": instruments,
    "other-models": other_models,
    "by-model": scaling.by_model,
    "methods": scaling.methods,
}
