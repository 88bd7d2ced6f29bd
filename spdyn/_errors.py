"""Named errors and warnings, how warnings are given, hidden and recorded, and the checks of options."""

from __future__ import annotations

import difflib
import inspect
import itertools
import math
import numbers
import os
import threading
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from ._messages import Keyword, Message, Name, Part, Remedy, remedies_in

_PACKAGE = os.path.dirname(__file__) + os.sep


class _WithRemedies(Exception):
    """Takes the pieces of a ``Message`` as its arguments."""

    def __init__(self, *pieces: Any) -> None:
        is_composed = len(pieces) > 1 and all(isinstance(piece, Part | BaseException) for piece in pieces)
        arguments = (Message(*pieces),) if is_composed else pieces
        super().__init__(*arguments)

    @property
    def remedies(self) -> tuple[Remedy, ...]:
        """The keywords and calls that the message advises, each with its ``name``, ``values`` and ``text``."""
        return remedies_in(self)


class SpdynError(_WithRemedies, ValueError):
    """Base of every error that spdyn raises for input it cannot use."""


class OptionError(SpdynError):
    """An option has a value that is unknown, or that does not go with the others."""


class FormulaError(SpdynError):
    """A formula cannot be parsed or evaluated, or names a column that is not there."""


class IdError(SpdynError):
    """Ids are missing, extra or repeated."""

    diagnosis: str | None = None
    """Where ids do not match, the message without its advice to add or drop units."""


class MissingValueError(SpdynError):
    """A variable holds NaN or infinite values."""


class CollinearityError(SpdynError):
    """The data do not identify some of the coefficients."""


class PanelError(SpdynError):
    """A panel is unbalanced or too short, or its periods cannot be put in order."""


class WeightsError(SpdynError):
    """Spatial weights are malformed, or do not suit the model."""


class GeometryError(SpdynError):
    """Geometry is absent, empty or of the wrong kind."""


class SizeError(SpdynError):
    """The work asked for would not fit in memory, or is beyond a stated limit."""


class FileError(SpdynError):
    """A file cannot be read or written."""


class EstimationError(SpdynError):
    """The quantity asked for does not exist for this fit."""


class WorkerError(SpdynError):
    """Workers cannot be reached, or keep dying."""


class SpdynWarning(_WithRemedies, UserWarning):
    """Base of every warning that spdyn gives."""


class ConnectivityWarning(SpdynWarning):
    """The weights have islands or several components."""


class DataWarning(SpdynWarning):
    """The input is usable, but may not be what was meant."""


class ConvergenceWarning(SpdynWarning):
    """An estimate is on a bound or was not found to the promised accuracy."""


class InferenceWarning(SpdynWarning):
    """The estimator's assumptions do not suit these data."""


# Giving, hiding and recording warnings, safely among threads.


def warn(message: str, category: type[SpdynWarning]) -> None:
    """Warn at the first frame outside spdyn, so that the user's own line is shown."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


class _InThisThread:
    """Takes the place of a warning filter's pattern, so that it holds in one thread, and only while open."""

    def __init__(self, start: str = "", remedy: Remedy | None = None) -> None:
        self.start = start
        self.remedy = remedy
        self.thread = threading.get_ident()
        self.open = True

    def match(self, text: str) -> bool:
        if not self.open or threading.get_ident() != self.thread:
            return False
        return text.startswith(self.start) and (self.remedy is None or self.remedy in remedies_in(text))


@contextmanager
def _filtered(action: str, category: type[Warning], pattern: _InThisThread) -> Iterator[None]:
    # catch_warnings puts back the whole list that it found, and with it whatever another thread had just added.
    entry = (action, pattern, category, None, 0)
    state: Any = warnings
    filters = state.filters
    filters.insert(0, entry)
    state._filters_mutated()
    try:
        yield
    finally:
        pattern.open = False
        for filter_list in (filters, state.filters):
            with suppress(ValueError):
                filter_list.remove(entry)
        state._filters_mutated()


@contextmanager
def ignoring_warnings(
    category: type[Warning] = Warning, start: str = "", *, remedy: Remedy | None = None
) -> Iterator[None]:
    """Hide this thread's warnings. Unlike ``catch_warnings``, safe among threads.

    One of spdyn's is picked out by its ``remedy``, and one of another library by the ``start`` of its text.
    """
    with _filtered("ignore", category, _InThisThread(start, remedy)):
        yield


class _Recorder(_InThisThread):
    """Takes the place of ``warnings.showwarning``, and hands on what is not its own."""

    turn = threading.Lock()

    def __init__(self) -> None:
        super().__init__()
        self.caught: list[Warning] = []
        with self.turn:
            self.previous: Any = warnings.showwarning
            warnings.showwarning = self

    def __call__(self, message: Any, *details: Any, **more: Any) -> None:
        if self.match(""):
            self.caught.append(message)
        else:
            self.previous(message, *details, **more)

    def close(self) -> None:
        with self.turn:
            self.open = False
            current = warnings.showwarning
            while isinstance(current, _Recorder) and not current.open:
                current = current.previous
            warnings.showwarning = link = current
            while isinstance(link, _Recorder):
                if link.previous is self:
                    link.previous = self.previous
                link = link.previous


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_Recorder, "turn", threading.Lock()))


@contextmanager
def recording_warnings() -> Iterator[list[Warning]]:
    """Collect every warning of this thread in place of showing it, and leave those of other threads alone."""
    with ExitStack() as stack:
        recorder = _Recorder()
        stack.callback(recorder.close)
        stack.enter_context(_filtered("always", Warning, _InThisThread()))
        yield recorder.caught


@dataclass
class Remarks:
    """What a summary repeats under its table."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def warn(self, message: str, category: type[SpdynWarning]) -> None:
        self.warnings.append(message)
        warn(message, category)

    def copy(self) -> Remarks:
        return Remarks(list(self.notes), list(self.warnings))


# Words for messages.


def plain(value: Any) -> Any:
    """``value`` with numpy scalars unwrapped, so that it prints as the user typed it."""
    if isinstance(value, tuple):
        return tuple(plain(part) for part in value)
    return value.item() if type(value).__module__ == "numpy" and value.dtype.kind not in "mM" else value


def listing(values: Collection[Any], most: int = 5) -> str:
    """The first few of ``values``, and how many more there are."""
    shown = ", ".join(repr(plain(value)) for value in itertools.islice(values, most))
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence offering the nearest of the ``known`` names, or listing them."""
    names = [str(candidate) for candidate in known]
    folded = {candidate.casefold().strip(): candidate for candidate in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f"Did you mean {folded[close[0]]!r}?" if close else f"Choose from {listing(names, 12)}."


# Checks of options.


def check_choice(option: str, value: object, choices: Collection[object]) -> None:
    if not isinstance(value, str | bool | None) or value not in choices:
        raise OptionError(Keyword(option, value), f" is not available here. Choose from {listing(choices, 12)}.")


def check_count(option: str, value: object, most: int | None = None) -> None:
    """Refuse anything but a whole number from 1 to ``most``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise OptionError(Name(option), f" must be a whole number of at least 1, not {value!r}.")
    if most is not None and int(value) > most:
        raise SizeError(Name(option), f" can be at most {most:,}, not {int(value):,}.")


def check_positive(option: str, value: object, *, or_zero: bool = False) -> None:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not real or value < 0 or (value == 0 and not or_zero):  # type: ignore[operator]
        raise OptionError(
            Name(option), f" must be a finite number {'of at least' if or_zero else 'above'} 0, not {value!r}."
        )


def check_seed(seed: object) -> None:
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise OptionError(Name("seed"), f" must be a whole number of at least 0, not {seed!r}.")


def check_flags(**flags: object) -> None:
    """Refuse anything that Python would merely take for true or false, such as ``"no"``."""
    for name, value in flags.items():
        # numpy's truth values are told by name, since --help must not wait for numpy.
        is_truth_value = isinstance(value, numbers.Integral) or type(value).__name__ == "bool"
        if not is_truth_value or value not in (0, 1):
            raise OptionError(Name(name), f" must be True or False, not {value!r}.")


def check_progress(progress: object) -> None:
    if not callable(progress) and progress is not None:
        check_flags(progress=progress)
