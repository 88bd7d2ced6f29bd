"""Writes docs/api.md from the signatures and docstrings. Run ``python -m tools.api_reference``."""

from __future__ import annotations

import dataclasses
import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import spdyn

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
_INTRODUCTION = """# API reference

Everything here is public, and nothing else is. The page is made from the docstrings by `python -m tools.api_reference`.
"""


def _signature(function: Any) -> str:
    shown = []
    for each in inspect.signature(function).parameters.values():
        if each.kind is each.KEYWORD_ONLY and "*" not in shown:
            shown.append("*")
        default = (
            "" if each.default is each.empty else f"={getattr(each.default, '__name__', None) or repr(each.default)}"
        )
        shown += ["**" * (each.kind is each.VAR_KEYWORD) + each.name + default] * (each.name not in ("self", "cls"))
    return f"({', '.join(shown)})"


def _prose(docstring: str | None) -> str:
    """numpydoc as Markdown: each documented name becomes an item of a list."""
    text = re.sub(r":\w+:`~?([^`]+)`", r"`\1`", inspect.cleandoc(docstring or "")).replace("``", "`")
    text = re.sub(r"(?m)^(\S.*)\n((?:    .*\n?)+)", lambda item: f"- `{item[1]}`: {item[2].strip()}\n", text)
    return re.sub(r"\n{3,}", "\n\n", re.sub(r"(?m)^\w+\n-+\n", "\n", text).replace("\n    ", "\n  ")).strip()


def _is_public(kind: type) -> bool:
    return kind.__name__ in spdyn.__all__


def _members(kind: type) -> Iterator[str]:
    """Its own, and those that it has from a private base."""
    parents = [each for each in kind.__mro__[1:] if _is_public(each)]
    for name in (each for each in dir(kind) if not each.startswith("_")):
        owner = next(each for each in kind.__mro__ if name in vars(each))
        member = vars(owner)[name]
        if not owner.__module__.startswith("spdyn") or any(issubclass(each, owner) for each in parents):
            continue
        if isinstance(member, property | cached_property):
            heading = name
        elif inspect.isroutine(member):
            heading = name + _signature(getattr(kind, name))
        else:
            continue
        text = _prose(inspect.getdoc(getattr(kind, name)))
        yield f"- `{heading}`" + (f": {text}".replace("\n", "\n  ").replace("\n  \n", "\n") if text else "")


def _entry(name: str, value: Any) -> str:
    made_by_users = not inspect.isclass(value) or hasattr(value, "from_arrays")
    parts = [f"### {name}", *[f"`{name}{_signature(value)}`"] * made_by_users]
    if dataclasses.is_dataclass(value):
        parts.append("Fields: " + ", ".join(f"`{each.name}`" for each in dataclasses.fields(value)) + ".")
    parts.append(_prose(value.__doc__))
    if inspect.isclass(value):
        parts += [f"Extends `{each.__name__}`." for each in value.__bases__ if _is_public(each)]
        parts += [f"Members:\n\n{members}" for members in ["\n".join(_members(value))] if members]
    return "\n\n".join(filter(None, parts))


def page() -> str:
    sections, seen, errors = [_INTRODUCTION], set(), []
    for module in (spdyn, spdyn.weights, spdyn.simulate):
        sections.append(f"## {module.__name__}\n")
        for name in module.__all__:
            if inspect.ismodule(value := getattr(module, name)) or value in seen:
                continue
            seen.add(value)
            if inspect.isclass(value) and issubclass(value, Exception):
                errors.append(f"| `{name}` | `{value.__base__.__name__}` | {value.__doc__} |")
            else:
                sections.append(_entry(name, value) + "\n")
    table = ["## Errors and warnings\n", "| In `spdyn` | Extends | Meaning |", "|---|---|---|", *errors]
    return "\n".join([*sections, *table]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
