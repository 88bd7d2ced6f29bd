"""Where a task's time goes, and how much memory traffic it needs."""

from __future__ import annotations

import re
import signal
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import FrameType
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse as sp

_TICK = 0.001
_LEAST_SECONDS = 2
_PLUMBING = ("_threads.py", "linalg/sparse/blocks.py")


def peak_bytes() -> int:
    # Unlike ru_maxrss, this does not start from the parent's size.
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def time_by_module(work: Callable[[], Any]) -> dict[str, float]:
    """Shares of the wall time, each credited to the innermost spdyn module on the main thread's stack."""
    import spdyn

    package, spent, last = f"{Path(spdyn.__file__).parent}/", Counter(), time.perf_counter()

    def sample(_: int, frame: FrameType | None) -> None:
        nonlocal last
        while frame and (not (file := frame.f_code.co_filename).startswith(package) or file.endswith(_PLUMBING)):
            frame = frame.f_back
        now = time.perf_counter()
        spent[file.removeprefix(package) if frame else "other"] += now - last
        last = now

    signal.signal(signal.SIGALRM, sample)
    signal.setitimer(signal.ITIMER_REAL, _TICK, _TICK)
    while spent.total() < _LEAST_SECONDS:
        work()
    signal.setitimer(signal.ITIMER_REAL, 0)
    return {name: seconds / spent.total() for name, seconds in spent.most_common()}


def product_bytes(work: Callable[[], Any]) -> int:
    """What the products of sparse matrices with vectors must move: each entry, input and output once."""
    moved, multiply = [], sp.csr_array.__matmul__

    def counted(matrix: sp.csr_array, values: Any) -> Any:
        result = multiply(matrix, values)
        if isinstance(values, np.ndarray):
            moved.append(matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes + 2 * result.nbytes)
        return result

    with mock.patch.object(sp.csr_array, "__matmul__", counted):
        work()
    return sum(moved)


def bandwidth(threads: int) -> float:
    """Bytes read and written per second by the quickest of several large copies."""
    sources, targets, seconds = np.ones((threads, 2**25)), np.ones((threads, 2**25)), []
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(9):
            start = time.perf_counter()
            list(pool.map(np.copyto, targets, sources))
            seconds.append(time.perf_counter() - start)
    return 2 * sources.nbytes / min(seconds)
