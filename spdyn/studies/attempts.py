"""Running many fits, so that neither the failure nor the warnings of any one are lost."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from .._errors import ignoring_warnings, recording_warnings
from .._messages import Message
from .._parallel import Lost, as_completed
from .._progress import announce, silenced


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
    warnings = dict.fromkeys((type(warning).__name__, Message(warning)) for warning in caught)
    return Attempt(value, error, tuple(warnings))


def attempt_all(task: Callable[[Any], Attempt], items: Sequence[Any], plural: str) -> list[Attempt]:
    """The ``task`` of each item, on any workers. Progress counts the items under the name ``plural``."""
    outcomes: dict[int, Attempt] = {}
    for index, outcome in as_completed(task, items):
        outcomes[index] = Attempt(error=outcome.reason) if isinstance(outcome, Lost) else outcome
        announce(f"{len(outcomes):,} of {len(items):,} {plural}")
    return [outcomes[index] for index in range(len(items))]
