"""Threads within one fit: our own, and keeping the native pools out of their way.

numpy, scipy and CHOLMOD each bring a pool that spins between calls. Sparse work alternates between them in
short steps, so on few cores the idle pools starve the busy one.
"""

from __future__ import annotations

import functools
import importlib
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Value = TypeVar("Value")

WORKERS = max(2, min(8, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 2))
"""Work is split by its size alone, so that results do not depend on this."""


@functools.cache
def _pools() -> ThreadpoolController:
    # Only libraries that are loaded are found. A broken scikit-sparse can fail in any way at all.
    for module in ("scipy.linalg", "sksparse.cholmod"):
        with suppress(Exception):
            importlib.import_module(module)
    return ThreadpoolController()


@functools.cache
def _usual_threads() -> int:
    return max((pool["num_threads"] for pool in _pools().select(user_api="blas").info()), default=1)


class _Blas(threading.local):
    serial = False
    pinned = False


_blas = _Blas()


@contextmanager
def serial_blas() -> Iterator[None]:
    if _blas.serial:
        yield
        return
    _usual_threads()
    with ExitStack() as stack:
        stack.enter_context(_pools().limit(limits=1, user_api="blas"))
        # CHOLMOD asks OpenMP for four threads by name; only forbidding parallel regions overrides that.
        for pool in _pools().select(user_api="openmp").lib_controllers:
            if hasattr(library := pool.dynlib, "omp_get_max_active_levels"):
                stack.callback(library.omp_set_max_active_levels, library.omp_get_max_active_levels())
                library.omp_set_max_active_levels(0)
        stack.callback(setattr, _blas, "serial", False)
        _blas.serial = True
        yield


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Serial even in long dense steps, whose rounding would otherwise depend on a worker's share of the cores."""
    with serial_blas(), ExitStack() as stack:
        stack.callback(setattr, _blas, "pinned", _blas.pinned)
        _blas.pinned = True
        yield


@contextmanager
def parallel_blas(worthwhile: bool) -> Iterator[None]:
    """The usual number of threads again, for one long dense step."""
    with ExitStack() as stack:
        if worthwhile and not _blas.pinned:
            stack.enter_context(_pools().limit(limits=_usual_threads(), user_api="blas"))
        yield


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Kept, since starting threads takes as long as a short step. A forked process has none of its parent's."""
    return ThreadPoolExecutor(WORKERS - 1, thread_name_prefix="spdyn")


def mapped(function: Callable[[Item], Value], items: Sequence[Item], worthwhile: bool = True) -> list[Value]:
    """``function`` of each item, on a few threads: sparse products and array arithmetic release the GIL."""
    if not worthwhile or len(items) < 2:
        return [function(each) for each in items]
    values: dict[int, Value] = {}
    waiting = deque(enumerate(items))

    def work() -> None:
        try:
            while waiting:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                values[index] = function(item)
        finally:
            waiting.clear()

    def assist(serial: bool, pinned: bool) -> None:
        _blas.serial, _blas.pinned = serial, pinned
        work()

    helpers = [
        _helpers(os.getpid()).submit(assist, _blas.serial, _blas.pinned) for _ in range(min(WORKERS, len(items)) - 1)
    ]
    try:
        work()
    finally:
        # The caller works too and never waits for a helper that has not begun, so that calls can nest.
        for each in helpers:
            if not each.cancel():
                each.result()
    return [values[index] for index in range(len(items))]
