"""Progress reports from deep in a computation, without threading a callback through it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

Listener = Callable[[str], None]

_listener: ContextVar[Listener | None] = ContextVar("spdyn_progress", default=None)


def announce(activity: str) -> None:
    """Tell whoever listens what is starting now."""
    listener = _listener.get()
    if listener is not None:
        listener(activity)


@contextmanager
def _heard_by(listener: Listener | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def silenced() -> AbstractContextManager[None]:
    """For one fit among many, whose steps would drown the count of them."""
    return _heard_by(None)


@contextmanager
def reporting(progress: bool | Listener | None) -> Iterator[None]:
    """Send announcements to a callable, or with ``True`` to a bar on standard error."""
    if not progress:
        yield
    elif callable(progress):
        with _heard_by(progress):
            yield
    else:
        with _bar() as listener, reporting(listener):
            yield


@contextmanager
def _bar() -> Iterator[Listener]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    if not console.is_terminal:
        yield lambda activity: console.print(activity, markup=False, highlight=False)
        return
    # The bar pulses: how many refinements a fit needs is only known once it is done.
    columns = BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=None)
        yield lambda activity: bar.update(task, description=activity)
