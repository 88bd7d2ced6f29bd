"""Runs each task in a process of its own, so that peak memory is that task's alone."""

from __future__ import annotations

import csv
import json
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from . import profiling, tasks, workloads
from .cells import Run

_WARM_UP_UNITS = 600
_REPEAT_WITHIN_SECONDS = 3
_ENOUGH_REPEATS, _ENOUGH_SECONDS = 5, 1
PATIENCE_SECONDS = 1_200
_DEFAULTS = {"kind": "queen", "logdet": "auto", "process": "lag", "options": {}}
# Started from this small process, a command's peak does not include the benchmark's own memory.
_TIMER = """import json, resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[3:], cwd=sys.argv[1], timeout=float(sys.argv[2]), stdout=subprocess.DEVNULL, check=True)
peak = 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(json.dumps({"seconds": time.perf_counter() - start, "peak": peak}))"""


class Bench:
    """Measures on demand, and each distinct task only once. With ``resume``, earlier measurements are kept."""

    def __init__(self, folder: Path, resume: bool = False) -> None:
        self.folder, self._log = folder, folder / "measured.json"
        self._earlier: dict[str, Run] = json.loads(self._log.read_text()) if resume and self._log.exists() else {}
        self._measured: dict[str, Run] = {}

    def _once(self, key: str, measure: Callable[[], Run]) -> Run:
        if key not in self._measured:
            self._measured[key] = self._earlier.get(key) or measure()
            self._log.write_text(json.dumps(self._earlier | self._measured))
            print(key, self._measured[key], file=sys.stderr, flush=True)
        return self._measured[key]

    def __call__(self, task: str, where: workloads.Map, **options: Any) -> Run:
        options = {name: value for name, value in options.items() if value != _DEFAULTS.get(name, ...)}
        key = json.dumps([task, where, options], sort_keys=True)
        return self._once(
            key, lambda: self._spatialreg(where, **options) if task == "spatialreg" else self._python(key)
        )

    def process(self, name: str, n: int, turn: int, command: list[str]) -> Run:
        """A whole process, run in an empty folder."""
        with tempfile.TemporaryDirectory(dir=self.folder) as scratch:
            timed = [sys.executable, "-c", _TIMER, scratch, str(PATIENCE_SECONDS - 1), *command]
            return self._once(json.dumps([name, n, {"round": turn + 1}]), lambda: _last_json(timed))

    def write_csv(self, path: Path) -> None:
        with path.open("w", newline="", encoding="utf-8") as file:
            rows = csv.writer(file, lineterminator="\n")
            rows.writerow(["task", "units", "options", "seconds", "first_seconds", "peak_gb", "estimate", "remark"])
            for key, run in self._measured.items():
                task, where, options = json.loads(key)
                if "profiled" not in options:
                    figures = [run.get("seconds"), run.get("first"), run.get("peak", 0) / 1e9 or None]
                    rows.writerow([
                        task, where, " ".join(f"{name}={value}" for name, value in options.items()),
                        *(each and f"{each:.3g}" for each in figures), run.get("estimate") and f"{run['estimate']:.8g}",
                        run.get("failure") or run.get("numerics"),
                    ])  # fmt: skip

    def _python(self, key: str) -> Run:
        task, where, options = json.loads(key)
        options.pop("profiled", None)
        # Generated here, so that making the data is not part of the child's peak. spreg gets data that we have had.
        if task != "spreg_fit":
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
            command, stdout=subprocess.PIPE, text=True, cwd=Path(__file__).parents[1], timeout=PATIENCE_SECONDS
        )
    except subprocess.TimeoutExpired:
        return {"failure": f"over {PATIENCE_SECONDS} s"}
    return {"failure": "fails"} if output.returncode else json.loads(output.stdout.splitlines()[-1])


def _child(folder: Path, task: str, where: workloads.Map, options: dict[str, Any]) -> Run:
    warnings.simplefilter("ignore")
    prepare, profiled = getattr(tasks, task), options.pop("profiled", False)
    prepare(folder, where if isinstance(where, str) else min(where, _WARM_UP_UNITS), **options)()
    work, times, peak, found = prepare(folder, where, **options), [], 0, {}
    if profiled:
        return {"product_bytes": profiling.product_bytes(work), "shares": profiling.time_by_module(work)}
    while sum(times) < (_REPEAT_WITHIN_SECONDS if len(times) < _ENOUGH_REPEATS else _ENOUGH_SECONDS):
        start = time.perf_counter()
        latest = work()
        times.append(time.perf_counter() - start)
        found = found or latest
        peak = peak or profiling.peak_bytes()
    return found | {"seconds": statistics.median(times), "first": times[0], "peak": peak}


if __name__ == "__main__":
    print(json.dumps(_child(Path(sys.argv[1]), *json.loads(sys.argv[2]))))
