"""Keeping native thread pools out of each other's way.

numpy, scipy and CHOLMOD each bring a pool that spins between calls. Sparse work alternates between them in
short steps, so on few cores the idle pools starve the busy one.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Value = TypeVar("Value")

WORKERS = 2
"""Fixed, because it sets how work is split, and results must not depend on the machine."""


@functools.cache
def _pools() -> ThreadpoolController:
    from .factor import symmetric_backend

    symmetric_backend()  # Loads CHOLMOD's libraries, so that they are found too.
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


def mapped(function: Callable[[Item], Value], items: Sequence[Item], worthwhile: bool = True) -> list[Value]:
    """``function`` of each item, on a few threads: sparse products and array arithmetic release the GIL."""
    if not worthwhile or len(items) < 2:
        return [function(each) for each in items]
    with ThreadPoolExecutor(WORKERS) as pool:
        return list(pool.map(function, items))
