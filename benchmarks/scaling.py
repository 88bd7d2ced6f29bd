"""Time and memory against n for every model, and the peers' methods beside ours. These go to the plot and the CSV."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from . import workloads
from .cells import Run
from .measure import Bench

_SIZES = (1_000, 10_000, 100_000, 1_000_000)
_PANEL = {"model": "SpatialPanel", "periods": 5}
_RANDOM = {"lag": False, "error": True, "effects": "random", "random_effects": "kkp"}
_MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "OLS": ("spdyn_fit", {"model": "OLS"}),
    "SAR": ("spdyn_fit", {"model": "SAR"}),
    "SAR, kNN": ("spdyn_fit", {"model": "SAR", "kind": "knn"}),
    "SEM": ("spdyn_fit", {"model": "SEM", "process": "error"}),
    "SARAR": ("spdyn_fit", {"model": "SARAR"}),
    "MRSAR": ("spdyn_decay", {"estimated": True, "support": workloads.DECAY_SUPPORT}),
    "Fixed effects": ("spdyn_fit", _PANEL),
    "Random effects": ("spdyn_fit", _PANEL | {"process": "error", "options": _RANDOM}),
    "SDPD": ("spdyn_fit", {"model": "SDPD", "process": "dynamic", "periods": 6}),
}
_COLOURS = ["#0072B2", "#56B4E9", "#D55E00", "#E69F00", "#CC79A7", "#009E73", "#000000", "#888888", "#882255"]
_MOST_FOR_SPREG = 5_000


def _methods(bench: Bench, where: workloads.Map) -> dict[str, Run]:
    n = workloads.links(where, bench.folder).shape[0]
    runs = {
        "spdyn auto": bench("spdyn_fit", where, model="SAR"),
        "spdyn exact": bench("spdyn_fit", where, model="SAR", logdet="cholesky"),
        "spatialreg Matrix": bench("spatialreg", where, method="Matrix"),
    }
    if n < _SIZES[-1]:
        runs |= {f"spatialreg {each}": bench("spatialreg", where, method=each) for each in ("MC", "Chebyshev")}
    if n <= _MOST_FOR_SPREG:
        runs["spreg"] = bench("spreg_fit", where, estimator="ML_Lag", method="LU")
    return runs


def on_real_layers(bench: Bench) -> None:
    for where in workloads.real_layers():
        _methods(bench, where)


def draw(bench: Bench, path: Path) -> None:
    from matplotlib.figure import Figure

    by_method: dict[str, dict[int, Run]] = {}
    for n in _SIZES:
        for name, run in _methods(bench, n).items():
            by_method.setdefault(name, {})[n] = run
    by_method["spdyn auto"][10_000_000] = bench("spdyn_fit", 10_000_000, model="SAR")
    by_method["spreg"][_MOST_FOR_SPREG] = bench("spreg_fit", _MOST_FOR_SPREG, estimator="ML_Lag", method="LU")
    by_model = {name: {n: bench(task, n, **options) for n in _SIZES} for name, (task, options) in _MODELS.items()}
    panels = {"SAR and its peers": by_method, "spdyn's models": by_model}
    figure = Figure((10, 7), dpi=100, layout="constrained")
    axes = figure.subplots(2, len(panels), sharex="col", sharey="row")
    for (title, lines), (time, memory) in zip(panels.items(), axes.T, strict=True):
        for at, (name, runs) in enumerate(lines.items()):
            done = {n: run for n, run in sorted(runs.items()) if "seconds" in run}
            style = {"color": _COLOURS[at], "marker": "osD^v<>px"[at], "markersize": 4, "label": name}
            time.loglog(list(done), [run["seconds"] for run in done.values()], **style)
            memory.loglog(list(done), [run["peak"] / 1e9 for run in done.values()], **style)
        time.set_title(title)
        memory.set_xlabel("units")
        memory.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=3, fontsize=9)
        memory.set_yticks([0.2, 0.5, 1, 2, 5])
        for each in (time, memory):
            each.yaxis.set_minor_formatter("")
            each.grid(alpha=0.3)
            each.yaxis.set_major_formatter("{x:g}")
    axes[0, 0].set_ylabel("seconds")
    axes[1, 0].set_ylabel("peak memory, GB")
    figure.savefig(path)
