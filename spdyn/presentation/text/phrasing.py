"""Advice is written for Python. Another front end, such as the command line, can have it put in its own terms."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_REPHRASE: ContextVar[Callable[[str], str]] = ContextVar("rephrase", default=str)


def phrased(message: str) -> str:
    """A warning, note or remedy as it is to be shown. Results and their files keep the original."""
    return _REPHRASE.get()(message)


@contextmanager
def phrasing(rephrase: Callable[[str], str]) -> Iterator[None]:
    token = _REPHRASE.set(rephrase)
    try:
        yield
    finally:
        _REPHRASE.reset(token)
