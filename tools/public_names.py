"""What is public, for the checks that all of it is documented."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from functools import cached_property
from types import ModuleType
from typing import Any

import spdyn

MODULES = [spdyn, *(each for name in spdyn.__all__ if inspect.ismodule(each := getattr(spdyn, name)))]


def exported() -> Iterator[tuple[ModuleType, str, Any]]:
    """Each public class and function once, with the first module that lists it and its name there."""
    seen = set()
    for module in MODULES:
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)) and value not in seen:
                seen.add(value)
                yield module, name, value


def members(kind: type) -> Iterator[tuple[str, Any]]:
    """The public methods and properties of a class: its own, and those that it has from a private base."""
    parents = [each for each in kind.__mro__[1:] if each.__name__ in spdyn.__all__]
    for name in (each for each in dir(kind) if not each.startswith("_")):
        owner = next(each for each in kind.__mro__ if name in vars(each))
        if not owner.__module__.startswith("spdyn") or any(issubclass(each, owner) for each in parents):
            continue
        if isinstance(member := getattr(kind, name), property | cached_property) or inspect.isroutine(member):
            yield name, member


def public() -> Iterator[tuple[str, Any]]:
    """Every class, function and member by its full name, such as ``spdyn.Result.impacts``."""
    for module, name, value in exported():
        yield f"{module.__name__}.{name}", value
        if inspect.isclass(value):
            yield from ((f"{module.__name__}.{name}.{each}", member) for each, member in members(value))
