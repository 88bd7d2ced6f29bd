"""Writes docs/api.md from the signatures and docstrings. Run ``python -m tools.api_reference``."""

from __future__ import annotations

import inspect
import itertools
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import spdyn

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
_INTRODUCTION = """# API reference

Everything here is public, and nothing else is. The page is made from the docstrings by `python -m tools.api_reference`.
The examples run after `import spdyn`, in a folder that holds the repository's `data/`."""
_LISTS = ("Parameters", "Other Parameters", "Attributes", "Returns", "Raises", "Warns")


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


def sections(docstring: str | None) -> dict[str, str]:
    """The text of a numpydoc docstring under each heading, with its opening under ``""``."""
    opening, *rest = re.split(r"(?m)^([A-Z][\w ]+)\n-{3,}\n", inspect.cleandoc(docstring or ""))
    return {name: text.strip() for name, text in [("", opening), *zip(rest[::2], rest[1::2], strict=True)]}


def items(section: str) -> list[tuple[str, str, str]]:
    """The name, type and description of each entry in a section such as Parameters."""
    entries = re.findall(r"(?ms)^(\S[^\n]*)(.*?)(?=^\S|\Z)", section)
    return [(*head.partition(" : ")[::2], " ".join(text.split())) for head, text in entries]


def _inline(text: str) -> str:
    text = re.sub(r":\w+:`~(?:\w+\.)*(\w+)`", r"`\1`", text)
    return re.sub(r":\w+:`([^`]+)`", r"`\1`", text).replace("``", "`")


def _prose(text: str) -> str:
    """Paragraphs as Markdown, with examples and indented formulas fenced."""
    blocks = []
    for block in text.split("\n\n"):
        if block.startswith(">>>"):
            blocks.append(f"```pycon\n{block.replace('<BLANKLINE>', '')}\n```")
        elif block.startswith("    "):
            blocks.append(f"```text\n{textwrap.dedent(block)}\n```")
        else:
            blocks.append(_inline(re.sub(r"::$", ":", block)))
    return "\n\n".join(blocks)


def _listed(section: str) -> str:
    lines = []
    for name, kind, description in items(section):
        label = f"`{name}` ({kind})" if kind else f"`{name}`"
        lines.append(_inline(f"- {label}: {description}" if description else f"- {label}"))
    return "\n".join(lines)


def _markdown(docstring: str | None) -> str:
    parts = []
    for heading, text in sections(docstring).items():
        parts += [f"**{heading}**"] if heading else []
        parts.append(_listed(text) if heading in _LISTS else _prose(text))
    return "\n\n".join(parts)


def _is_public(kind: type) -> bool:
    return kind.__name__ in spdyn.__all__


def is_made_by_users(value: Any) -> bool:
    """Functions and models are called. Other classes are only handed out, so their constructors are private."""
    return not inspect.isclass(value) or hasattr(value, "from_arrays")


def is_error(value: Any) -> bool:
    return inspect.isclass(value) and issubclass(value, Exception)


def exported() -> Iterator[tuple[ModuleType, str, Any]]:
    """Each public class and function once, with the first module that lists it and its name there."""
    seen = set()
    for module in (spdyn, spdyn.weights, spdyn.simulate, spdyn.datasets):
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)) and value not in seen:
                seen.add(value)
                yield module, name, value


def members(kind: type) -> Iterator[tuple[str, Any]]:
    """The public methods and properties of a class: its own, and those that it has from a private base."""
    parents = [each for each in kind.__mro__[1:] if _is_public(each)]
    for name in (each for each in dir(kind) if not each.startswith("_")):
        owner = next(each for each in kind.__mro__ if name in vars(each))
        if not owner.__module__.startswith("spdyn") or any(issubclass(each, owner) for each in parents):
            continue
        if isinstance(member := getattr(kind, name), property | cached_property) or inspect.isroutine(member):
            yield name, member


def _entry(name: str, value: Any) -> str:
    parts = [f"### {name}"]
    if is_made_by_users(value):
        parts.append(f"`{name}{_signature(value)}`")
    if not inspect.isclass(value):
        return "\n\n".join([*parts, _markdown(value.__doc__)])
    parts += [f"Extends [`{each.__name__}`](#{each.__name__.lower()})." for each in value.__bases__ if _is_public(each)]
    parts.append(_markdown(value.__doc__))
    properties, methods = [], []
    for member_name, member in members(value):
        text = inspect.getdoc(member) or ""
        if callable(member):
            methods += [f"#### {name}.{member_name}", f"`{member_name}{_signature(member)}`", _markdown(text)]
        else:
            properties.append(f"- `{member_name}`: {_inline(' '.join(sections(text)[''].split()))}")
    if properties:
        parts += ["**Properties**", "\n".join(properties)]
    return "\n\n".join(parts + methods)


def page() -> str:
    contents, entries = [], []
    errors = ["## Errors and warnings\n", "| In `spdyn` | Extends | Meaning |", "|---|---|---|"]
    for module, listed in itertools.groupby(exported(), key=lambda each: each[0]):
        entries.append(f"## {module.__name__}")
        links = []
        for _, name, value in listed:
            if is_error(value):
                meaning = _inline(" ".join(sections(value.__doc__)[""].split()))
                errors.append(f"| `{name}` | `{value.__base__.__name__}` | {meaning} |")
                continue
            # Headings must differ in more than case, as Search and search do not, for their anchors to differ.
            title = name if inspect.isclass(value) else f"{module.__name__}.{name}"
            links.append(f"[`{name}`](#{title.replace('.', '').lower()})")
            entries.append(_entry(title, value))
        contents.append(f"| `{module.__name__}` | {', '.join(links)} |")
    table = "\n".join(["| Module | Contents |", "|---|---|", *contents])
    return "\n\n".join([_INTRODUCTION, table, *entries, "\n".join(errors)]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
