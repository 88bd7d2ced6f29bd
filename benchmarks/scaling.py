"""Time and memory against n, for every model and kind of weights, and the peers' methods beside ours."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from tools.pages import table

from . import workloads
from .cells import Run, cost, error
from .measure import Bench

PLOT = Path(__file__).parents[1] / "docs" / "images" / "scaling.png"
KINDS = {"queen": "queen", "knn": "kNN", "decay": "decay"}
_PANEL = {"model": "SpatialPanel", "periods": 5}
_RANDOM = {"lag": False, "error": True, "effects": "random", "random_effects": "kkp"}
_MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "OLS": ("spdyn_fit", {"model": "OLS"}),
    "SAR": ("spdyn_fit", {"model": "SAR"}),
    "SEM": ("spdyn_fit", {"model": "SEM", "process": "error"}),
    "SARAR": ("spdyn_fit", {"model": "SARAR"}),
    "MRSAR": ("spdyn_decay", {"estimated": True, "support": workloads.DECAY_SUPPORT}),
    "Fixed effects": ("spdyn_fit", _PANEL),
    "Random effects": ("spdyn_fit", _PANEL | {"process": "error", "options": _RANDOM}),
    "SDPD": ("spdyn_fit", {"model": "SDPD", "process": "dynamic", "periods": 6}),
    "SDPD, endogenous": ("spdyn_varying", {"periods": 5}),
}
_METHODS = ("spdyn `auto`", "spdyn exact", "spatialreg exact", "spatialreg MC", "spatialreg Chebyshev", "spreg")
_MOST_FOR_SPREG = 5_000


def _sizes(scale: int) -> list[int]:
    return [n // scale for n in (1_000, 10_000, 100_000, 1_000_000)]


def _model_runs(bench: Bench, scale: int) -> dict[tuple[str, str], dict[int, Run]]:
    return {
        (name, kind): {
            n: bench(task, n, **options, **({} if name == "MRSAR" else {"kind": kind})) for n in _sizes(scale)
        }
        for name, (task, options) in _MODELS.items()
        for kind in KINDS
        if name != "MRSAR" or kind == "decay"
    }


def _method_runs(bench: Bench, where: workloads.Map, kind: str, scale: int) -> dict[str, Run]:
    directed, n = kind == "knn", workloads.links(where, bench.folder, kind).shape[0]
    runs = [
        bench("spdyn_fit", where, model="SAR", kind=kind, logdet=each)
        for each in ("auto", "lu" if directed else "cholesky")
    ]
    # R's slowest cases would take most of an hour and show nothing new.
    methods = ["LU" if directed else "Matrix", "MC", None if directed else "Chebyshev"]
    wanted = kind == "queen" or n < _sizes(scale)[-1]
    runs += [bench("spatialreg", where, kind=kind, method=each) if each and wanted else {} for each in methods]
    runs.append(bench("spreg_fit", where, estimator="ML_Lag", kind=kind, method="LU") if n <= _MOST_FOR_SPREG else {})
    return {name: run for name, run in zip(_METHODS, runs, strict=True) if run}


def methods(bench: Bench, scale: int) -> str:
    rows = []
    for kind, label in KINDS.items():
        for where in [*_sizes(scale), *workloads.real_layers()]:
            runs, n = _method_runs(bench, where, kind, scale), workloads.links(where, bench.folder, kind).shape[0]
            cells = {
                name: cost(run) + (f" ({error(run, runs['spdyn exact'])})" if "estimate" in run else "")
                for name, run in runs.items()
            } | {"spdyn exact": cost(runs["spdyn exact"])}
            place = f"{n:,}" + (f", {where}" if isinstance(where, str) else "")
            rows.append([label, place, *(cells.get(name, "") for name in _METHODS)])
    return table(["Weights", "n", *_METHODS], rows)


def by_model(bench: Bench, scale: int) -> str:
    runs = _model_runs(bench, scale)
    rows = [[name, KINDS[kind], *map(cost, each.values())] for (name, kind), each in runs.items()]
    return table(["Model", "Weights", *(f"{n:,}" for n in _sizes(scale))], rows)


def draw(bench: Bench, scale: int) -> None:
    from matplotlib.figure import Figure

    by_method: dict[str, dict[int, Run]] = {name: {} for name in _METHODS}
    for n in _sizes(scale):
        for name, run in _method_runs(bench, n, "queen", scale).items():
            by_method[name][n] = run
    by_method["spdyn `auto`"][10_000_000 // scale] = bench("spdyn_fit", 10_000_000 // scale, model="SAR")
    by_method["spreg"][5_000 // scale] = bench("spreg_fit", 5_000 // scale, estimator="ML_Lag", method="LU")
    panels = {"SAR and its peers, queen": by_method}
    for (name, kind), runs in _model_runs(bench, scale).items():
        panels.setdefault(f"spdyn, {KINDS[kind]}", {})[name] = runs
    colours = ["#0072B2", "#56B4E9", "#D55E00", "#E69F00", "#CC79A7", "#009E73", "#000000", "#888888", "#882255"]
    figure = Figure((13, 7), dpi=100, layout="constrained")
    axes = figure.subplots(2, len(panels), sharex="col", sharey="row")
    for (title, lines), (time, memory) in zip(panels.items(), axes.T, strict=True):
        names = list(_METHODS if lines is by_method else _MODELS)
        for name, runs in lines.items():
            done = {n: run for n, run in sorted(runs.items()) if "seconds" in run}
            at = names.index(name)
            style = {"color": colours[at], "marker": "osD^v<>px"[at], "markersize": 4, "label": name.replace("`", "")}
            time.loglog(list(done), [run["seconds"] for run in done.values()], **style)
            memory.loglog(list(done), [run["peak"] / 1e9 for run in done.values()], **style)
        time.set_title(title)
        memory.set_xlabel("units")
        for each in (time, memory):
            each.grid(alpha=0.3)
            each.yaxis.set_major_formatter("{x:g}")
    axes[0, 0].set_ylabel("seconds")
    axes[1, 0].set_ylabel("peak memory, GB")
    for each, side, columns in ((axes[0, 0], "left", 2), (axes[0, -1], "right", 5)):
        figure.legend(*each.get_legend_handles_labels(), loc=f"outside lower {side}", ncols=columns, frameon=False)
    figure.savefig(PLOT)
