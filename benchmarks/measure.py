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

from . import tasks, workloads

_WARM_UP_UNITS = 600
_REPEAT_WITHIN_SECONDS = 8
_MOST_REPEATS = 15


class Bench:
    """Measures on demand, and each distinct task only once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.measured: dict[str, dict[str, Any]] = {}

    def __call__(self, task: str, n: int, **options: Any) -> dict[str, Any]:
        key = json.dumps([task, n, options], sort_keys=True)
        if key not in self.measured:
            self.measured[key] = self._spatialreg(n, **options) if task == "spatialreg" else self._python(key)
            print(key, self.measured[key], file=sys.stderr, flush=True)
        return self.measured[key]

    def _python(self, key: str) -> dict[str, Any]:
        task, n, options = json.loads(key)
        # Generated here, so that making the data is not part of the child's peak.
        getattr(tasks, task)(self._folder, n, **options)
        return _last_json([sys.executable, "-m", __name__, str(self._folder), key])

    def _spatialreg(self, n: int, process: str = "lag", method: str = "Matrix") -> dict[str, Any]:
        folder, links = self._folder, workloads.links(n, self._folder)
        workloads.frame(process, n, 1, folder).to_numpy().T.tofile(folder / "values.bin")
        (links.indices + 1).astype(np.int32).tofile(folder / "neighbours.bin")
        np.diff(links.indptr).astype(np.int32).tofile(folder / "counts.bin")
        return _last_json(
            ["Rscript", str(Path(__file__).with_name("spatialreg.R")), str(folder), str(n), process, method]
        )


def _last_json(command: list[str]) -> dict[str, Any]:
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, cwd=Path(__file__).parents[1])
    return json.loads(output.stdout.splitlines()[-1])


def _peak_bytes() -> int:
    # Unlike ru_maxrss, this does not start from the parent's size.
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _child(folder: Path, task: str, n: int, options: dict[str, Any]) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    prepare = getattr(tasks, task)
    prepare(folder, min(n, _WARM_UP_UNITS), **options)()
    work, times, peak = prepare(folder, n, **options), [], 0
    while sum(times) < _REPEAT_WITHIN_SECONDS and len(times) < _MOST_REPEATS:
        start = time.perf_counter()
        found = work()
        times.append(time.perf_counter() - start)
        peak = peak or _peak_bytes()
    return found | {"seconds": statistics.median(times), "peak": peak}


if __name__ == "__main__":
    print(json.dumps(_child(Path(sys.argv[1]), *json.loads(sys.argv[2]))))
