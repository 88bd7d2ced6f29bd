"""Runs each task in a process of its own, so that peak memory is that task's alone."""

from __future__ import annotations

import json
import re
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from . import profiling, tasks, workloads
from .cells import Run

_WARM_UP_UNITS = 600
_REPEAT_WITHIN_SECONDS = 3
_ENOUGH_REPEATS, _ENOUGH_SECONDS = 5, 1
_PATIENCE_SECONDS = 600
_DEFAULTS = {"kind": "queen", "logdet": "auto", "process": "lag", "options": {}}


class Bench:
    """Measures on demand, and each distinct task only once."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.measured: dict[str, Run] = {}

    def __call__(self, task: str, where: workloads.Map, **options: Any) -> Run:
        options = {name: value for name, value in options.items() if value != _DEFAULTS.get(name, ...)}
        key = json.dumps([task, where, options], sort_keys=True)
        if key not in self.measured:
            self.measured[key] = self._spatialreg(where, **options) if task == "spatialreg" else self._python(key)
            print(key, self.measured[key], file=sys.stderr, flush=True)
        return self.measured[key]

    def _python(self, key: str) -> Run:
        task, where, options = json.loads(key)
        options.pop("profiled", None)
        # Generated here, so that making the data is not part of the child's peak.
        getattr(tasks, task)(self.folder, where, **options)
        return _last_json([sys.executable, "-m", __name__, str(self.folder), key])

    def _spatialreg(self, where: workloads.Map, method: str, kind: str = "queen") -> Run:
        folder, links = self.folder, workloads.links(where, self.folder, kind)
        workloads.frame("lag", where, 1, folder, kind).to_numpy().T.tofile(folder / "values.bin")
        (links.indices + 1).astype(np.int32).tofile(folder / "neighbours.bin")
        np.diff(links.indptr).astype(np.int32).tofile(folder / "counts.bin")
        links.data.tofile(folder / "weights.bin")
        script = Path(__file__).with_name("spatialreg.R")
        return _last_json(["Rscript", str(script), str(folder), str(links.shape[0]), kind, method])


def _last_json(command: list[str]) -> Run:
    try:
        output = subprocess.run(
            command, stdout=subprocess.PIPE, text=True, cwd=Path(__file__).parents[1], timeout=_PATIENCE_SECONDS
        )
    except subprocess.TimeoutExpired:
        return {"failure": f"over {_PATIENCE_SECONDS} s"}
    return {"failure": "fails"} if output.returncode else json.loads(output.stdout.splitlines()[-1])


def _peak_bytes() -> int:
    # Unlike ru_maxrss, this does not start from the parent's size.
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _child(folder: Path, task: str, where: workloads.Map, options: dict[str, Any]) -> Run:
    warnings.simplefilter("ignore")
    prepare, profiled = getattr(tasks, task), options.pop("profiled", False)
    prepare(folder, where if isinstance(where, str) else min(where, _WARM_UP_UNITS), **options)()
    work, times, peak = prepare(folder, where, **options), [], 0
    if profiled:
        return {"product_bytes": profiling.product_bytes(work), "shares": profiling.time_by_module(work)}
    while sum(times) < (_REPEAT_WITHIN_SECONDS if len(times) < _ENOUGH_REPEATS else _ENOUGH_SECONDS):
        start = time.perf_counter()
        found = work()
        times.append(time.perf_counter() - start)
        peak = peak or _peak_bytes()
    return found | {"seconds": statistics.median(times), "first": times[0], "peak": peak}


if __name__ == "__main__":
    print(json.dumps(_child(Path(sys.argv[1]), *json.loads(sys.argv[2]))))
