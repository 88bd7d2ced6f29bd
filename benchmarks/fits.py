"""Fits beside those of spreg, spatialreg and libpysal."""

from __future__ import annotations

import itertools
import os
import platform
import re
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from tools.pages import table

from . import profiling, workloads
from .cells import Run, cost, error
from .measure import Bench

_NAMED_MODULES = 5
_GM_LAG = {"estimator": "GM_Lag", "w_lags": 2, "spat_diag": False, "spat_impacts": None}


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
    for n in (50, small):
        theirs = bench("spreg_fit", n, estimator="ML_Lag", method="LU" if n > 50 else "full")
        contests.append(_Contest(f"SAR {n:,}", "spdyn_fit", n, {"model": "SAR"}, "spreg", theirs))
    theirs, panel = (
        bench("spreg_fit", small // 2, estimator="Panel_FE_Lag", periods=5),
        {"model": "SpatialPanel", "periods": 5},
    )
    contests.append(_Contest(f"Fixed effects {small // 2:,} × 5", "spdyn_fit", small // 2, panel, "spreg", theirs))
    for n, logdet in itertools.product((medium, large), ("cholesky", "auto")):
        options, theirs = {"model": "SAR", "logdet": logdet}, bench("spatialreg", n, method="Matrix")
        contests.append(_Contest(f"SAR {n:,}, `{logdet}`", "spdyn_fit", n, options, "spatialreg", theirs))
    theirs = bench("libpysal_queen", medium)
    return [*contests, _Contest(f"queen, {medium:,} polygons", "spdyn_queen", medium, {}, "libpysal", theirs)]


def peers(bench: Bench, scale: int) -> str:
    rows = []
    for each in _contests(bench, scale):
        ours, theirs = each.ours(bench), each.theirs
        ratio = theirs["seconds"] / ours["first"]
        gap = error(theirs, ours) if "estimate" in ours else f"{abs(ours['links'] - theirs['links'])} links"
        shown = f"**{ratio:.{int(ratio < 10)}f}×**"
        first = cost(ours | {"seconds": ours["first"]})
        rows.append([each.work, f"{each.rival}: {cost(theirs)}", first, shown, gap])
    return table(["Work", "Peer", "spdyn, first call", "Speed-up", "Gap in ρ̂ (s.e.)"], rows)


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
    if "US counties" in workloads.real_layers():
        report = bench("spdyn_afterwards", "US counties", call="report")
        rows.append(["`report()` of 3,085 counties", f"{report['seconds']:.2g} s", "With clusters and all maps"])
    return table(["Work", "spdyn", "Remark"], rows)


def moments(bench: Bench, scale: int) -> str:
    large, rows = 1_000_000 // scale, []
    for model, method, robust, instrumented, rival in (
        ("SAR", "2sls", False, False, _GM_LAG),
        ("SAR", "2sls", True, True, _GM_LAG | {"robust": "white"}),
        ("SEM", "kp", False, False, {"estimator": "GM_Error"}),
        ("SEM", "gmm", False, False, {"estimator": "GM_Error_Hom"}),
        ("SEM", "gmm", True, True, {"estimator": "GM_Endog_Error_Het"}),
        ("SARAR", "gmm", True, False, {"estimator": "GM_Combo_Het", "w_lags": 2}),
    ):
        process, ours = "error" if model == "SEM" else "lag", {"cov_type": "robust"} if robust else {}
        ours |= {"options": {"instruments": workloads.INSTRUMENTS}} if instrumented else {}
        run = bench("spdyn_fit", large, process=process, model=model, method=method, **ours)
        peer = bench("spreg_fit", large, process=process, instrumented=instrumented, **rival)
        label = f"{model}, `{method}`" + ", robust" * robust + ", instruments" * instrumented
        rows.append(
            [label, f"`{rival['estimator']}`: {cost(peer)}", cost(run), f"**{peer['seconds'] / run['seconds']:.0f}×**"]
        )
    return table([f"{large:,} units", "spreg", "spdyn", "Speed-up"], rows)
