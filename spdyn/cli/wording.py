"""The library's messages in the terms of the command line: ``cov_type='robust'`` becomes ``--cov-type robust``.

Only the typed parts of a message are worded anew. The flags are read from the commands, so a new keyword needs nothing
here if its flag has the same name. A part that has no flag keeps its Python text.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from .._errors import SpdynError
from .._messages import Call, Keyword, Message, Omission, Part, Piece, PythonOnly, Remedy, parts_of, phrasing

OPTION_OF_KEYWORD = {
    "k": "neighbors",
    "ids": "unit",
    "on": "vary_on",
    "size": "shock_size",
    "labels": "label",
    "terms": "term",
    "measures": "measure",
    "notes": "note",
    "period": "map_period",
    "classes": "map_classes",
    "scheme": "map_scheme",
    "extent": "map_extent",
    "projection": "map_projection",
    "j_test": "rival_weights",
}
"""Where the two names differ."""

OPTION_OF_FUNCTION = {
    "fit": "method",
    "wald_test": "wald",
    "j_test": "rival_weights",
    "set_crs": "crs",
    "plot": "map",
    "to_file": "out",
    "save": "saved",
    "checks": "checks_table",
}
"""The option that does a function's work, where the two names differ. The function's first argument is its value."""

TEST_OF_FUNCTION = {
    "chow_test": "chow",
    "cointegration_test": "cointegration",
    "unit_root_test": "unit-root",
    "hansen_test": "hansen",
    "serial_correlation_test": "serial",
    "sup_lr_test": "sup-lr",
    "endogeneity_test": "endogeneity",
}
"""The value of ``--test`` that calls each."""

_NEEDS_NO_QUOTES = re.compile(r"[\w:+-][\w.:+-]*")


def _as_typed(value: Any) -> str:
    if value is None:
        return "none"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return value if isinstance(value, str) and _NEEDS_NO_QUOTES.fullmatch(value) else repr(value)


@dataclass(frozen=True)
class Flag:
    on: str
    off: str | None
    takes_value: bool

    def typed(self, *values: Any) -> str:
        """With the one value that Python would be given, or alone."""
        if not values:
            return self.on
        value = values[0]
        if isinstance(value, bool) and not self.takes_value:
            return self.on if value else self.off or f"no {self.on}"
        repeated = value if isinstance(value, list) else [value]
        return " ".join(f"{self.on} {_as_typed(item)}" for item in repeated) or self.on


class Wording:
    """Words messages with the options of some commands. Where two options have one name, the later counts."""

    def __init__(self, options: Iterable[Any], weights_option: str = "weights") -> None:
        self._flags: dict[str, Flag] = {}
        for option in options:
            flag = Flag(option.opts[0], next(iter(option.secondary_opts), None), takes_value=not option.is_flag)
            self._flags[option.name] = self._flags[flag.on] = flag
        self._flags["weights"] = self._flags[weights_option]

    def __call__(self, message: Piece) -> str:
        parts = _outside_python(message)
        return "".join(part if isinstance(part, str) else self._flags_for(part) or part.text for part in parts)

    def remedies(self, message: Piece) -> list[dict[str, Any]]:
        """For JSON: each as Python takes it, and as flags."""
        remedies = [part for part in _outside_python(message) if isinstance(part, Remedy)]
        return [_as_json(remedy) | {"python": remedy.text, "flags": self._flags_for(remedy)} for remedy in remedies]

    def _flags_for(self, part: Keyword | Call) -> str | None:
        return self._call(part) if isinstance(part, Call) else self._keyword(part.name, *part.values)

    def _keyword(self, name: str, *values: Any) -> str | None:
        flag = self._flags.get(name) or self._flags.get(OPTION_OF_KEYWORD.get(name, ""))
        return None if flag is None else flag.typed(*values)

    def _call(self, call: Call) -> str | None:
        if call.name in TEST_OF_FUNCTION:
            return self._keyword("test", TEST_OF_FUNCTION[call.name])
        own = self._flags.get(OPTION_OF_FUNCTION.get(call.name, call.name))
        if own is None:
            return None
        values, keywords = call.values, dict(call.keywords)
        if call.name == "set_crs":
            values = [f"EPSG:{code}" for code in values]
        elif call.name == "conf_int" and "method" in keywords:
            values = [keywords.pop("method")]
        flags = [self._keyword(name, value) for name, value in keywords.items()]
        # fit(cov_type="robust") needs no --method, but impacts(by="variable") needs --impacts.
        if values or not keywords or not own.takes_value:
            flags.insert(0, own.typed(*values))
        return None if None in flags else " ".join(map(str, flags))


_IN_USE: ContextVar[Wording] = ContextVar("wording")


@contextmanager
def using(wording: Wording) -> Iterator[None]:
    """Word summaries, reports and JSON so while a command runs."""
    token = _IN_USE.set(wording)
    try:
        with phrasing(wording):
            yield
    finally:
        _IN_USE.reset(token)


def remedies_as_json(message: str) -> list[dict[str, Any]]:
    return _IN_USE.get().remedies(message)


def _outside_python(message: Piece) -> Iterator[str | Keyword | Call]:
    for part in parts_of(message):
        if isinstance(part, PythonOnly):
            yield from _outside_python(part.instead)
        else:
            yield part


def _as_json(remedy: Remedy) -> dict[str, Any]:
    if isinstance(remedy, Call):
        return {"action": "call", "name": remedy.name, "arguments": remedy.values, "keywords": remedy.keywords}
    described = {"action": "omit" if isinstance(remedy, Omission) else "set", "name": remedy.name}
    return described | {"value": remedy.values[0]} if remedy.values else described


@contextmanager
def spelling(keyword: str, typed: str) -> Iterator[None]:
    """For the errors of a call where ``keyword`` is not its usual flag, but typed as "--conf-int " or "knn:"."""

    def respelt(part: Part) -> Part:
        if not isinstance(part, Keyword) or part.name != keyword:
            return part
        if part.values:
            return PythonOnly(part.text, instead=typed + _as_typed(part.values[0]))
        return PythonOnly(part.text, instead=typed.strip() if typed.startswith("--") else f"The number after {typed}")

    try:
        yield
    except SpdynError as error:
        error.args = (Message(*map(respelt, parts_of(error))),)
        raise
