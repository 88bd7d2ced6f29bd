"""Messages that carry their remedy as data.

A message reads as Python spells it. Each keyword or call in it is also a typed part, from which another front end,
such as the command line, words it in its own terms. Plain text is never looked into, so the user's names are safe::

    raise IdError(Keyword("unit", name), " has gaps. Pass ", Setting("missing", "drop"), ".")

``Message(...)``, ``+``, ``joined`` and ``splitlines`` keep the parts. An f-string or ``str.join`` leaves only the text.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeAlias


def _as_data(value: Any) -> Any:
    """What JSON and pickle can hold of ``value``."""
    if type(value).__module__ == "numpy" and getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, list):
        return [_as_data(item) for item in value]
    is_plain = value is None or type(value) in (bool, int, str) or (type(value) is float and math.isfinite(value))
    return value if is_plain else repr(value)


@dataclass(init=False)
class Keyword:
    """A keyword that the message speaks of: ``cluster='zip'``, or without a value ``cluster=``.

    ``values`` holds the value, if there is one. ``spelt`` replaces the usual Python text.
    """

    name: str
    values: list[Any]
    text: str

    def __init__(self, name: str, *value: Any, spelt: str | None = None) -> None:
        self.name = name
        self.values = _as_data(list(value))
        self.text = spelt or f"{name}={', '.join(map(repr, value))}"


class Name(Keyword):
    """A keyword or function as a bare word, as in "seed must be a whole number"."""

    def __init__(self, name: str, *, spelt: str | None = None) -> None:
        super().__init__(name, spelt=spelt or name)


class Setting(Keyword):
    """A remedy: pass this keyword. Without a value, the value is the user's to choose."""


class Omission(Keyword):
    """A remedy: leave this keyword out."""


@dataclass(init=False)
class Call:
    """A remedy: call this function or method, as in ``fit('gmm', serial=True)``."""

    name: str
    values: list[Any]
    keywords: dict[str, Any]
    text: str

    def __init__(self, name: str, /, *values: Any, spelt: str | None = None, **keywords: Any) -> None:
        self.name = name
        self.values = _as_data(list(values))
        self.keywords = {keyword: _as_data(value) for keyword, value in keywords.items()}
        arguments = [*map(repr, values), *(f"{keyword}={value!r}" for keyword, value in keywords.items())]
        self.text = spelt or f"{name}({', '.join(arguments)})"


@dataclass(init=False)
class PythonOnly:
    """Words that make sense only in Python, and what the command line says ``instead``."""

    text: str
    instead: Message

    def __init__(self, text: str, instead: Piece = "") -> None:
        self.text = text
        self.instead = Message(instead)


class Verbatim(PythonOnly):
    """Python that looks like one of spdyn's options and is not, such as a keyword of libpysal."""

    def __init__(self, text: str) -> None:
        super().__init__(text, instead=text)


Part: TypeAlias = str | Keyword | Call | PythonOnly
Piece: TypeAlias = Part | BaseException
Remedy: TypeAlias = Setting | Omission | Call


def parts_of(piece: Piece) -> tuple[Part, ...]:
    """Of an error or warning, those of its message."""
    if isinstance(piece, BaseException):
        is_message = len(piece.args) == 1 and isinstance(piece.args[0], Message)
        piece = piece.args[0] if is_message else str(piece)
    return piece.parts if isinstance(piece, Message) else (piece,)


def remedies_in(piece: Piece) -> tuple[Remedy, ...]:
    return tuple(part for part in parts_of(piece) if isinstance(part, Remedy))


class Message(str):
    """Text that remembers its ``parts``. It is made of text, typed parts, other messages and errors."""

    parts: tuple[Part, ...]

    def __new__(cls, *pieces: Piece) -> Message:
        parts = tuple(part for piece in pieces for part in parts_of(piece) if part != "")
        message = super().__new__(cls, "".join(part if isinstance(part, str) else part.text for part in parts))
        message.parts = parts
        return message

    def __reduce__(self) -> tuple[Any, ...]:
        return Message, self.parts

    def __add__(self, other: str) -> Message:
        return Message(self, other) if isinstance(other, str) else NotImplemented

    def __radd__(self, other: str) -> Message:
        return Message(other, self) if isinstance(other, str) else NotImplemented

    @property
    def remedies(self) -> tuple[Remedy, ...]:
        """In the order of the text, which says whether they are alternatives or go together."""
        return remedies_in(self)

    def splitlines(self) -> list[str]:  # type: ignore[override]
        """A message for each line that is not empty."""
        lines: list[list[Part]] = [[]]
        for part in self.parts:
            first, *later = part.split("\n") if isinstance(part, str) else [part]
            lines[-1].append(first)
            lines += [[text] for text in later]
        messages = (Message(*line) for line in lines)
        return [message for message in messages if message]


def joined(separator: str, pieces: Iterable[Piece]) -> Message:
    """As ``separator.join``, but it keeps the parts, and skips pieces that are empty."""
    separated = [part for piece in pieces if piece != "" for part in (separator, piece)]
    return Message(*separated[1:])


_REPHRASE: ContextVar[Callable[[str], str]] = ContextVar("rephrase", default=str)


def phrased(message: str) -> str:
    """A warning, note or remedy as it is to be shown. Results and their files keep the original."""
    return _REPHRASE.get()(message)


@contextmanager
def phrasing(rephrase: Callable[[str], str]) -> Iterator[None]:
    """For a front end that words messages in its own terms."""
    token = _REPHRASE.set(rephrase)
    try:
        yield
    finally:
        _REPHRASE.reset(token)


# Saved fits hold these tags, so they stay when a class is renamed.
_KEYWORD_TAGS: dict[str, type[Keyword]] = {"keyword": Keyword, "name": Name, "setting": Setting, "omission": Omission}


def as_records(message: Message) -> list[Any]:
    """The parts as plain data, for a saved fit."""
    return [_as_record(part) for part in message.parts]


def _as_record(part: Part) -> Any:
    if isinstance(part, str):
        return str(part)
    if isinstance(part, PythonOnly):
        return {"kind": "python", "text": part.text, "instead": as_records(part.instead)}
    if isinstance(part, Call):
        return {"kind": "call", **vars(part)}
    tag = next(tag for tag, kind in _KEYWORD_TAGS.items() if type(part) is kind)
    return {"kind": tag, **vars(part)}


def from_records(records: Any) -> Message:
    """The reverse of ``as_records``. Anything that it cannot have written raises ValueError."""
    if not isinstance(records, list):
        raise ValueError("a message is not a list of parts")
    return Message(*map(_from_record, records))


def _from_record(record: Any) -> Part:
    match record:
        case str():
            return record
        case {"kind": "python", "text": str(text), "instead": instead}:
            return PythonOnly(text, from_records(instead))
        case {"kind": "call", "name": str(name), "values": list(values), "keywords": dict(named), "text": str(text)}:
            return Call(name, *values, spelt=text, **named)
        case {"kind": "name", "name": str(name), "text": str(text)}:
            return Name(name, spelt=text)
        case {"kind": str(tag), "name": str(name), "values": [] | [_] as values, "text": str(text)}:
            if tag in _KEYWORD_TAGS:
                return _KEYWORD_TAGS[tag](name, *values, spelt=text)
    raise ValueError("a part of a message is malformed")
