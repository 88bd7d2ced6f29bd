"""Lists the flags, JSON keys, columns, attributes and arguments of the spdyn that is imported.

``released_surface.json`` is its output for release 0.1 (commit 9699f9d), and ``released_surface_0_2.json`` that for 0.2
(commit 24f6c0b). To make one again, put that release first on PYTHONPATH and run this file with the path to write.
"""

import contextlib
import inspect
import io
import json
import sys
import tempfile
import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import typer

import spdyn
from spdyn.cli import app, main

FORMULA = "y ~ x1"
RUNS = {
    "ols": "ols cross.gpkg --weights queen --impacts --diagnostics --wald x1=0",
    "sar": "sar cross.gpkg --impacts --diagnostics --shock 3 --components",
    "mrsar": "mrsar cross.gpkg --neighbors 8 --decay-interval",
    "panel": "panel panel.gpkg --unit unit --time time --effects random --test hausman --diagnostics",
    "sdpd": "sdpd panel.gpkg --unit unit --time time --impacts --horizon long --test unit-root --forecast next.csv",
    "shock": "sdpd panel.gpkg --unit unit --time time --shock 3 --components",
}


def flags():
    commands = typer.main.get_command(app).commands.items()
    return {
        f"flags of {name}": [flag for each in found.params for flag in (*each.opts, *each.secondary_opts)]
        for name, found in commands
    }


def public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def arguments(name, function):
    with contextlib.suppress(TypeError, ValueError):
        return {f"arguments of {name}": list(inspect.signature(function).parameters)}
    return {}


def names():
    found = {}
    for module in (spdyn, spdyn.weights, spdyn.simulate):
        found[f"names in {module.__name__}"] = list(module.__all__)
        for name in module.__all__:
            thing, full = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isfunction(thing) or (inspect.isclass(thing) and hasattr(thing, "fit")):
                found |= arguments(full, thing)
            if inspect.isclass(thing) and not issubclass(thing, BaseException):
                found[f"members of {full}"] = own = [each for each in public(thing) if not hasattr(str, each)]
                for member in (each for each in own if inspect.isfunction(getattr(thing, each))):
                    found |= arguments(f"{full}.{member}", getattr(thing, member))
    return found


def paths(value, prefix=""):
    if isinstance(value, list):
        return paths(value[0], prefix) if value else []
    if not isinstance(value, dict):
        return []
    return [path for key, each in value.items() for path in (prefix + key, *paths(each, f"{prefix}{key}/"))]


def json_keys(layer, panel):
    layer.to_file("cross.gpkg")
    panel.to_file("panel.gpkg")
    last = pd.DataFrame(panel[panel["time"] == panel["time"].max()].drop(columns="geometry"))
    last.assign(time=last["time"] + 1).to_csv("next.csv", index=False)
    found = {}
    for name, command in RUNS.items():
        model, file, *options = command.split()
        with contextlib.redirect_stdout(printed := io.StringIO()), contextlib.suppress(SystemExit):
            main(["fit", model, file, FORMULA, *options, "--json"])
        found[f"JSON of {name}"] = paths(json.loads(printed.getvalue()))
    return found


def columns(layer, panel, w):
    keys = {"unit": "unit", "time": "time"}
    fits = {name: getattr(spdyn, name)(FORMULA, layer, w).fit() for name in ("OLS", "SAR", "SEM", "SARAR")}
    fits |= {name: getattr(spdyn, name)(FORMULA, panel, w, **keys).fit() for name in ("SpatialPanel", "SDPD")}
    found = {}
    for name, fit in fits.items():
        tables = {each: getattr(fit, each)() for each in ("tidy", "conf_int", "impacts", "to_geodataframe")}
        tables |= {"summary": fit.summary().to_frame(), "local_impacts": fit.local_impacts("x1")}
        tables |= {"diagnostics": fit.diagnostics(), "tests": fit.diagnostics().T, "terms": fit.tidy().T}
        found |= {f"columns of {name} {each}": list(table.columns) for each, table in tables.items()}
        found |= {f"attributes of {name}": public(fit), f"attributes of {name} for spreg": public(fit.to_spreg())}
    comparison = spdyn.compare([*fits.values(), spdyn.SAR(FORMULA, layer, w, durbin=True).fit()]).to_frame()
    return found | {"columns of compare": list(comparison.columns), "rows of compare": comparison.iloc[:, 0].tolist()}


def surface():
    """It writes files in the current folder."""

    rng, cells = np.random.default_rng(0), [shapely.box(x, y, x + 1, y + 1) for x in range(6) for y in range(6)]
    layer = gpd.GeoDataFrame({"x1": rng.normal(size=36)}, geometry=cells, crs=3857)
    panel = pd.concat(
        [layer.assign(unit=layer.index, time=t, x1=rng.normal(size=36)) for t in range(8)], ignore_index=True
    )
    layer["y"] = layer["x1"] + np.sin(np.arange(36) // 6) + 0.5 * rng.normal(size=36)
    panel["y"] = panel["x1"] + np.tile(rng.normal(size=36), 8) + rng.normal(size=len(panel))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = flags() | names() | json_keys(layer, panel) | columns(layer, panel, spdyn.weights.queen(layer))
    return {what: list(dict.fromkeys(each)) for what, each in found.items()}


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        lines = (f" {json.dumps(what)}: {json.dumps(each)}" for what, each in surface().items())
        target.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
