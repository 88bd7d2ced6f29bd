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
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Value = TypeVar("Value")

_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 2
WORKERS = max(2, min(8, _CORES))
"""Work is split by its size alone, so that results do not depend on this."""


@functools.cache
def _pools() -> ThreadpoolController:
    # Only libraries that are loaded are found. A broken scikit-sparse can fail in any way at all.
    for module in ("scipy.linalg", "sksparse.cholmod"):
        with suppress(Exception):
            importlib.import_module(module)
    return ThreadpoolController()


class _BlasThreads:
    """BLAS mostly has one setting for the whole process, so it follows the wishes of all threads together."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._wishes: list[tuple[int, str]] = []
        self._usual: list[tuple[Any, int]] = []

    @contextmanager
    def wishing(self, kind: str) -> Iterator[None]:
        wish = (threading.get_ident(), kind)
        try:
            with self._lock:
                self._wishes.append(wish)
                if len(self._wishes) == 1:
                    libraries = _pools().select(user_api="blas").lib_controllers
                    self._usual = [(library, library.num_threads) for library in libraries]
                self._apply()
            yield
        finally:
            with self._lock:
                self._wishes.remove(wish)
                self._apply()

    def _apply(self) -> None:
        for library, usual in self._usual:
            per_thread = library.internal_api == "mkl" or getattr(library, "threading_layer", None) == "openmp"
            kinds = {kind for thread, kind in self._wishes if thread == threading.get_ident() or not per_thread}
            # In threadpoolctl 3.8 the public setter ignores all threads but the first, which may not leave last.
            setter = getattr(library, "_real_set_num_threads", library.set_num_threads)
            setter(1 if "pinned" in kinds or kinds == {"serial"} else usual)
        if not self._wishes:
            self._usual = []

    def after_fork(self) -> None:
        """Only the thread that forked lives on."""
        self._lock = threading.Lock()
        self._wishes = [wish for wish in self._wishes if wish[0] == threading.get_ident()]
        self._apply()


_blas_threads = _BlasThreads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_blas_threads.after_fork)


class _Blas(threading.local):
    serial = False


_blas = _Blas()


@contextmanager
def serial_blas() -> Iterator[None]:
    if _blas.serial:
        yield
        return
    with ExitStack() as stack:
        stack.enter_context(_blas_threads.wishing("serial"))
        # CHOLMOD asks OpenMP for four threads by name; only forbidding parallel regions overrides that.
        for pool in _pools().select(user_api="openmp").lib_controllers:
            library = pool.dynlib
            if hasattr(library, "omp_get_max_active_levels"):
                stack.callback(library.omp_set_max_active_levels, library.omp_get_max_active_levels())
                library.omp_set_max_active_levels(0)
        stack.callback(setattr, _blas, "serial", False)
        _blas.serial = True
        yield


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Serial even in long dense steps, whose rounding would otherwise depend on a worker's share of the cores."""
    with serial_blas(), _blas_threads.wishing("pinned"):
        yield


@contextmanager
def parallel_blas(worthwhile: bool) -> Iterator[None]:
    """The usual number of threads again, for one long dense step."""
    with ExitStack() as stack:
        if worthwhile:
            stack.enter_context(_blas_threads.wishing("parallel"))
        yield


@functools.cache
def _helpers(process: int, workers: int) -> ThreadPoolExecutor:
    """Kept, since starting threads takes as long as a short step. A forked process has none of its parent's."""
    return ThreadPoolExecutor(workers - 1, thread_name_prefix="spdyn")


def mapped(function: Callable[[Item], Value], items: Sequence[Item], worthwhile: bool = True) -> list[Value]:
    """``function`` of each item, on a few threads: sparse products and array arithmetic release the GIL."""
    if not worthwhile or min(WORKERS, len(items)) < 2:
        return [function(item) for item in items]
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

    def assist(serial: bool) -> None:
        _blas.serial = serial
        work()

    pool = _helpers(os.getpid(), WORKERS)
    helpers = [pool.submit(assist, _blas.serial) for _ in range(min(WORKERS, len(items)) - 1)]
    try:
        work()
    finally:
        # The caller works too and never waits for a helper that has not begun, so that calls can nest.
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [values[index] for index in range(len(items))]
