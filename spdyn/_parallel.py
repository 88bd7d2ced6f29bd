"""Independent tasks through joblib, with results that do not depend on who ran them.

``joblib.parallel_config`` chooses the back end, so the same call runs here, in local processes or on a Dask cluster.
"""

from __future__ import annotations

import numbers
import os
import sys
import threading
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from ._errors import OptionError, SizeError, WorkerError
from ._messages import Name
from ._threads import one_blas_thread

Item = TypeVar("Item")
Value = TypeVar("Value")

# A task whose worker died is run so many times more on its own, since the cause may have been another's memory.
_ATTEMPTS_ALONE = 2
_CONNECT_SECONDS = 10
# joblib's ten seconds are too few for a worker to start again on a busy machine.
_RESTART_SECONDS = 300
# Each worker is a process with its own libraries and its own copy of the data.
_MOST_JOBS = max(32, 4 * (os.cpu_count() or 1))
# From loky and from Dask. Told by name, since neither need be imported.
_DEATHS = ("TerminatedWorkerError", "KilledWorker")
# The tasks of one call share cached factors, so those in one process take turns. Each call has its own lock, since a
# task may be waiting for a thread that makes another call, or have been left behind by a fork.
_turns: weakref.WeakValueDictionary[str, threading.Semaphore] = weakref.WeakValueDictionary()
_finding_turn = threading.Lock()
_in_task: ContextVar[bool] = ContextVar("spdyn_in_task", default=False)
_n_jobs: ContextVar[int | None] = ContextVar("spdyn_n_jobs", default=None)


@dataclass(frozen=True)
class Lost:
    """In place of the value of a task that killed its worker, again and again."""

    reason: str = "WorkerError: its worker died each time, as when memory runs out."


@contextmanager
def jobs(n_jobs: int | None) -> Iterator[None]:
    """Run the tasks of this block on ``n_jobs`` workers; None leaves the choice to joblib's configuration."""
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise OptionError(Name("n_jobs"), f" is a number of workers, or -1 for one on each core, not {n_jobs!r}.")
    if n_jobs is not None and n_jobs > _MOST_JOBS:
        raise SizeError(
            Name("n_jobs"), f" can be at most {_MOST_JOBS} on this machine, not {n_jobs:,}. -1 is one on each core."
        )
    token = _n_jobs.set(_n_jobs.get() if n_jobs is None else int(n_jobs))
    try:
        yield
    finally:
        _n_jobs.reset(token)


def has_workers() -> bool:
    """Whether tasks started now would leave this thread. Those within a task never do."""
    if _in_task.get() or (_n_jobs.get() is None and "joblib" not in sys.modules):
        return False
    from joblib.parallel import get_active_backend

    backend, configured = get_active_backend()
    n_jobs = _n_jobs.get() or configured or backend.default_n_jobs
    return n_jobs != 1


def _turn(call: str) -> threading.Semaphore:
    with _finding_turn:
        return _turns.setdefault(call, threading.Semaphore())


def _after_fork() -> None:
    global _finding_turn
    _finding_turn = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def _task(call: str, function: Callable[[Item], Value], index: int, item: Item) -> tuple[int, Value]:
    if _in_task.get():
        return index, function(item)
    with _turn(call), one_blas_thread():
        token = _in_task.set(True)
        try:
            return index, function(item)
        finally:
            _in_task.reset(token)


def _report_deaths(backend: Any) -> None:
    """joblib's Dask back end (1.6) never calls back for a batch that Dask has given up on, and so waits for ever."""
    if type(backend).__name__ != "DaskDistributedBackend" or "submit" in vars(backend):
        return
    submit = backend.submit

    def reporting_submit(batch: Any, callback: Callable[[Any], None]) -> Any:
        waiting = [callback]

        def once(outcome: Any) -> None:
            if waiting:
                waiting.pop()(outcome)

        future = submit(batch, once)
        future.add_done_callback(lambda done: once(done.exception()) if done.exception() else None)
        return future

    backend.submit = reporting_submit
    # With one worker left, joblib would run in this process the very task that killed the others.
    workers = backend.effective_n_jobs
    backend.effective_n_jobs = lambda n_jobs: max(2, workers(n_jobs))


def as_completed(function: Callable[[Item], Value], items: Sequence[Item]) -> Iterator[tuple[int, Value | Lost]]:
    """Each item's position and value, in any order. Work that a dying worker took with it is done again."""
    call = uuid.uuid4().hex
    if not has_workers():
        yield from (_task(call, function, index, item) for index, item in enumerate(items))
        return
    from joblib.parallel import Parallel, delayed, get_active_backend

    backend = get_active_backend()[0]
    _report_deaths(backend)
    groups = [(list(range(len(items))), 0)]
    while groups:
        group, attempts = groups.pop()
        pending = set(group)
        try:
            pool = Parallel(_n_jobs.get(), return_as="generator_unordered", max_nbytes=None)
            # Bound, not passed: Dask would leave a large argument on one worker, and lose it with that worker.
            tasks = (delayed(partial(_task, call, function, index, items[index]))() for index in group)
            for index, value in pool(tasks):
                pending.discard(index)
                yield index, value
        except Exception as error:
            _check_has_worker(backend, error)
            if type(error).__name__ not in _DEATHS:
                raise
            if getattr(backend, "wait_for_workers_timeout", None):
                backend.wait_for_workers_timeout = max(backend.wait_for_workers_timeout, _RESTART_SECONDS)
            # Halving corners a task that kills every worker, and costs little if none does.
            left = sorted(pending)
            if len(left) > 1:
                half = len(left) // 2
                groups += [(left[half:], 0), (left[:half], 0)]
            elif attempts < _ATTEMPTS_ALONE:
                groups.append((left, attempts + 1))
            else:
                yield from ((index, Lost()) for index in left)


def _check_has_worker(backend: Any, error: Exception) -> None:
    if isinstance(error, TimeoutError) and "has no worker" in str(error):
        raise WorkerError(
            f"The Dask cluster has had no worker for {backend.wait_for_workers_timeout:g} seconds. "
            "Start one with `dask worker`, or look in the workers' logs for why they stop."
        ) from error


def in_order(function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """``function`` of each item, for work that needs every one of them."""
    values: dict[int, Value] = {}
    for index, value in as_completed(function, items):
        if isinstance(value, Lost):
            raise WorkerError(
                "A task killed its worker each time, as when memory runs out. Use a smaller ", Name("n_jobs"), "."
            )
        values[index] = value
    return [values[index] for index in range(len(items))]


@contextmanager
def cluster(address: str | None) -> Iterator[None]:
    """Send the tasks of this block to the Dask scheduler at ``address``, if there is one."""
    if address is None:
        yield
        return
    try:
        import distributed
    except ImportError:
        raise OptionError('--scheduler needs Dask. Install spdyn with its extra: pip install ".[dask]".') from None
    from joblib import parallel_config

    try:
        client: Any = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise WorkerError(
            f"No Dask scheduler answers at {address!r}. Give the address that `dask scheduler` prints, "
            "such as tcp://127.0.0.1:8786."
        ) from error
    with client, parallel_config(backend="dask"):
        yield
