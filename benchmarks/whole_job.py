"""From a file to a layer and a map, as processes: spdyn, GDAL's plain copy, and the same job with other packages."""

from __future__ import annotations

import statistics
import sys
from pathlib import Path

from tools.pages import table

from . import workloads
from .cells import Run, cost
from .layers import layer_file
from .measure import PATIENCE_SECONDS, Bench

_ROUNDS = 3
_SPREG_UNITS = 10_000
"""It holds several dense n × n matrices, so twice as many units need more than 24 GB."""
_COPY = """import sys, pyogrio
meta, table = pyogrio.read_arrow(sys.argv[1])
pyogrio.write_arrow(table, "o.gpkg", geometry_name="wkb_geometry", geometry_type="Polygon", crs=meta["crs"])"""
_PYSAL = f"""import sys, geopandas, libpysal, matplotlib, spreg
matplotlib.use("agg")
layer = geopandas.read_file(sys.argv[1])
w = libpysal.weights.Queen.from_dataframe(layer, ids="id")
w.transform = "r"
fit = spreg.ML_Lag(layer[["y"]].values, layer[{workloads.COLUMNS[1:]}].values, w, method="LU")
layer = layer.assign(fitted=fit.predy.ravel(), residual=fit.u.ravel())
layer.to_file("o.gpkg")
layer.plot("residual", legend=True).figure.savefig("o.png", dpi=150)"""


def _spdyn(file: Path, outputs: str = "--impacts --out o.gpkg --map o.png") -> list[str]:
    return [sys.executable, "-m", "spdyn", "fit", "sar", str(file), workloads.FORMULA, "--unit", "id", *outputs.split()]


def _in_turns(bench: Bench, n: int, commands: dict[str, list[str]], rounds: int = _ROUNDS) -> dict[str, Run]:
    """The median of each, from rounds in which all run once, so that a busy moment is shared."""
    runs = [{name: bench.process(name, n, turn, each) for name, each in commands.items()} for turn in range(rounds)]
    medians = {}
    for name in commands:
        own = [each[name] for each in runs]
        failed = next((each for each in own if "failure" in each), None)
        medians[name] = failed or {key: statistics.median(each[key] for each in own) for key in ("seconds", "peak")}
    return medians


def against_the_copy(bench: Bench, scale: int) -> str:
    large, rows = 1_000_000 // scale, []
    for n, outlined in ((large, False), (large // 10, False), (large // 10, True)):
        file, shapes = layer_file(bench.folder, n, outlined=outlined), "outlines" if outlined else "quadrilaterals"
        copy, jobs = f"Copy of {shapes}", {f"{shapes}, shapefile to GeoPackage and map": _spdyn(file)}
        if n == large:
            jobs[f"{shapes}, shapefile to `--report`"] = _spdyn(file, "--report o.html")
            parquet = layer_file(bench.folder, n, ".parquet")
            jobs[f"{shapes}, GeoParquet to GeoParquet and map"] = _spdyn(
                parquet, "--impacts --out o.parquet --map o.png"
            )
        runs = _in_turns(bench, n, {copy: [sys.executable, "-c", _COPY, str(file)]} | jobs)
        for name in jobs:
            ratio = runs[name]["seconds"] / runs[copy]["seconds"]
            rows.append([f"{n:,} {name}", cost(runs[name]), cost(runs[copy]), f"**{ratio:.2f}**"])
    return table(["Job", "spdyn", "Plain copy", "Times the copy"], rows)


def against_others(bench: Bench, scale: int) -> str:
    """Each at the largest power of ten that it can be expected to finish."""
    others = {
        "geopandas, libpysal and spreg": ([sys.executable, "-c", _PYSAL], _SPREG_UNITS // scale),
        "sf, spdep and spatialreg": (["Rscript", str(Path(__file__).with_name("whole_job.R"))], 1_000_000 // scale),
    }
    rows = []
    for name, (command, most) in others.items():
        n, row = 10_000 // scale, [name, "", "fails", "", ""]
        while n <= most:
            file = layer_file(bench.folder, n)
            theirs, ours = _in_turns(bench, n, {name: [*command, str(file)], "spdyn": _spdyn(file)}, 1).values()
            if "failure" in theirs:
                break
            row = [name, f"{n:,}", cost(theirs), cost(ours), f"**{theirs['seconds'] / ours['seconds']:.0f}×**"]
            if 12 * theirs["seconds"] > PATIENCE_SECONDS:
                break
            n *= 10
        rows.append(row)
    return table(["The same job with", "Polygons", "Theirs", "spdyn", "Speed-up"], rows)


def stages(bench: Bench, scale: int) -> str:
    sizes = 100_000 // scale, 1_000_000 // scale
    small, large = (bench("job_stages", n)["stages"] for n in sizes)
    rows = [
        [name, cost(small[name]), cost(run), *(f"{run[key] / small[name][key]:.1f}" for key in ("seconds", "peak"))]
        for name, run in large.items()
    ]
    return table(["Stage", *(f"{n:,}" for n in sizes), "Growth in time", "In memory"], rows)
