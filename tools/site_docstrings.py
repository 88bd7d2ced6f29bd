"""A Griffe extension that gives mkdocstrings the docstrings as ``help()`` shows them, in Markdown."""

from __future__ import annotations

import inspect
import re
from typing import Any

import griffe

from tools.public_names import MODULES, public

_PUBLIC = dict(public())


def _linked(text: str, owner: str) -> str:
    """Turn roles such as ``:meth:`tidy``` into links, and the ``::`` before a formula into a colon."""
    scopes = ["", f"{owner}.", *(f"{each.__name__}." for each in MODULES), "spdyn.Result."]

    def link(role: re.Match[str]) -> str:
        name = role["name"]
        shown = f"`{name.rpartition('.')[2] if role['short'] else name}`"
        target = next((scope + name for scope in scopes if scope + name in _PUBLIC), None)
        return f"[{shown}][{target}]" if target else shown

    return re.sub(r"(?m)::$", ":", re.sub(r":\w+:`(?P<short>~?)(?P<name>[^`]+)`", link, text))


def _choices_in_words(text: str) -> str:
    """Griffe takes the first of ``{"a", "b"}`` for the default, whatever the signature says."""
    return re.sub(r"(?m)^(\w[\w, ]* : )\{(.*)\}", r"\1one of \2", text)


class AsImported(griffe.Extension):
    """The source alone lacks the entries that models share, and the text that an overriding method inherits."""

    def on_package(self, *, pkg: griffe.Module, loader: griffe.GriffeLoader, **kwargs: Any) -> None:
        for name, value in _PUBLIC.items():
            found = pkg[name.removeprefix("spdyn.")]
            found = found.final_target if found.is_alias else found
            text = _linked(inspect.getdoc(value) or "", name if inspect.isclass(value) else name.rpartition(".")[0])
            found.docstring = griffe.Docstring(
                _choices_in_words(text),
                parent=found,
                parser=loader.docstring_parser,
                parser_options=loader.docstring_options,
            )
