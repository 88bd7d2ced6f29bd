"""Running one fit among many, so that neither its failure nor its warnings are lost."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._progress import silenced


@dataclass(frozen=True)
class Attempt:
    value: Any = None
    error: str | None = None
    warnings: tuple[tuple[str, str], ...] = ()
    """The name of each one's class, and its text."""


def attempt(work: Callable[[], Any]) -> Attempt:
    value = error = None
    with warnings.catch_warnings(record=True) as caught, silenced():
        warnings.simplefilter("always")
        # Libraries give these once in a process, so they would depend on the number of workers.
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.simplefilter("ignore", ResourceWarning)
        try:
            value = work()
        except Exception as failure:  # The work is the user's, and can raise anything.
            error = f"{type(failure).__name__}: {failure}"
    return Attempt(value, error, tuple(dict.fromkeys((each.category.__name__, str(each.message)) for each in caught)))
