"""Values as tagged JSON. A tag can only select one of the kinds that are handed in, so a file names no code."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._messages import Message, as_records, from_records
from .allowance import Allowance, size_of
from .archive import ArchiveReader, ArchiveWriter, Unknown, is_storable, require

_OPERATIONS_PER_REFERENCE = 50_000
"""What pandas takes to make a column of an array, however short."""


@dataclass(frozen=True)
class Codec:
    """``parts`` takes a value apart into named values, and ``whole`` takes those as keywords.

    A ``shared`` value is written once however often it is used, and is one object again when read. ``charge``
    takes an allowance and the parts, where the whole costs more than a copy of them.
    """

    tag: str
    kind: type | tuple[type, ...]
    parts: Callable[[Any], dict[str, Any]]
    whole: Callable[..., Any]
    shared: bool = False
    charge: Callable[..., None] | None = None


class Unstorable(Exception):
    """No codec takes this value."""


class Encoder:
    """The first codec that takes a value encodes it. ``objects`` gathers the shared values."""

    def __init__(self, archive: ArchiveWriter, codecs: Sequence[Codec]) -> None:
        self._archive = archive
        self._codecs = codecs
        self._by_type: dict[type, Codec | None] = {}
        self._seen: dict[int, tuple[int, Any]] = {}
        self.objects: list[Any] = []
        self.messages: list[Any] = []

    def __call__(self, value: Any) -> Any:
        if isinstance(value, Message):
            # Its parts are listed apart, where an earlier release does not look.
            self.messages.append(as_records(value))
            return str(value)
        if value is None or type(value) in (bool, int, str):
            return value
        if type(value) is float:
            return value if math.isfinite(value) else {"type": "float", "value": str(value)}
        if isinstance(value, list):
            return [self(item) for item in value]
        if isinstance(value, tuple):
            return {"type": "tuple", "items": [self(item) for item in value]}
        if isinstance(value, dict):
            return {"type": "mapping", "items": [[self(key), self(item)] for key, item in value.items()]}
        if id(value) in self._seen:
            return {"ref": self._seen[id(value)][0]}
        if isinstance(value, np.ndarray) and is_storable(value):
            return self._shared(value, {"type": "array", "file": self._archive.add_array(value)})
        codec = self._codec(type(value))
        node = {"type": codec.tag} | {name: self(part) for name, part in codec.parts(value).items()}
        return self._shared(value, node) if codec.shared else node

    def _codec(self, kind: type) -> Codec:
        if kind not in self._by_type:
            self._by_type[kind] = next((codec for codec in self._codecs if issubclass(kind, codec.kind)), None)
        codec = self._by_type[kind]
        if codec is None:
            raise Unstorable(kind.__name__)
        return codec

    def _shared(self, value: Any, node: dict[str, Any]) -> dict[str, int]:
        position = len(self.objects)
        self.objects.append(node)
        # The value is kept, so that no other takes its id.
        self._seen[id(value)] = position, value
        return {"ref": position}


class Decoder:
    """A shared value refers only to those before it, so there are no cycles."""

    def __init__(
        self, archive: ArchiveReader, codecs: Sequence[Codec], objects: list[Any], allowance: Allowance, messages: Any
    ) -> None:
        require(isinstance(messages, list), "its messages are not a list")
        self._messages: dict[str, Message] = {message: message for message in map(from_records, messages)}
        self._archive = archive
        self._codecs = {codec.tag: codec for codec in codecs}
        self._allowance = allowance
        self._objects: list[Any] = []
        for node in objects:
            require(node["type"] == "array" or self._codec(node["type"]).shared, "a plain value is listed as shared")
            self._objects.append(self(node))

    def __call__(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self(item) for item in node]
        if isinstance(node, str):
            return self._messages.get(node, node)
        if not isinstance(node, dict):
            return node
        match node:
            case {"ref": int(position)}:
                return self._shared(position)
            case {"type": "float", "value": str(text)}:
                return float(text)
            case {"type": "tuple", "items": list(items)}:
                return tuple(self(items))
            case {"type": "mapping", "items": list(items)}:
                return {self(key): self(item) for key, item in items}
            case {"type": "array", "file": str(name)}:
                return self._archive.array(name)
        codec = self._codec(node["type"])
        parts = {name: self(part) for name, part in node.items() if name != "type"}
        if codec.charge is not None:
            codec.charge(self._allowance, **parts)
        value = codec.whole(**parts)
        self._allowance.take("its tables", size_of(value))
        return value

    def _codec(self, tag: str) -> Codec:
        if tag not in self._codecs:
            raise Unknown(f"a value of type {tag!r:.60}")
        return self._codecs[tag]

    def _shared(self, position: int) -> Any:
        require(0 <= position < len(self._objects), "a reference leads nowhere")
        value = self._objects[position]
        # Whatever uses it may copy it, so each use counts.
        self._allowance.take("its arrays", size_of(value), _OPERATIONS_PER_REFERENCE)
        return value
