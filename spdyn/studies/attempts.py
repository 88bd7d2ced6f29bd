"""Running one fit among many, so that neither its failure nor its warnings are lost."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._errors import ignoring_warnings, recording_warnings
from .._messages import Message
from .._progress import silenced


@dataclass(frozen=True)
class Attempt:
    value: Any = None
    error: str | None = None
    warnings: tuple[tuple[str, str], ...] = ()
    """The name of each one's class, and its text."""


def attempt(work: Callable[[], Any]) -> Attempt:
    value = error = None
    with (
        recording_warnings() as caught,
        # Libraries give these once in a process, so they would depend on the number of workers.
        ignoring_warnings(DeprecationWarning),
        ignoring_warnings(ResourceWarning),
        silenced(),
    ):
        try:
            value = work()
        except Exception as failure:  # The work is the user's, and can raise anything.
            error = Message(f"{type(failure).__name__}: ", failure)
    return Attempt(value, error, tuple(dict.fromkeys((type(each).__name__, Message(each)) for each in caught)))
