"""The library's messages in the terms of the command line: ``cov_type='robust'`` becomes ``--cov-type robust``.

The flags are read from the commands, so a new keyword needs nothing here if its flag has the same name.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from .._errors import SpdynError

# Keywords whose options have other names.
_RENAMED = {"k": "neighbors", "ids": "unit", "on": "vary_on", "size": "shock_size", "period": "map_period"}
_RENAMED |= {"labels": "label", "terms": "term", "measures": "measure", "notes": "note"}
_RENAMED |= {name: f"map_{name}" for name in ("classes", "scheme", "extent", "projection")}
# Functions, and the option that does their work. Their first argument is its value.
_CALLS = {"fit": "method", "wald_test": "wald", "j_test": "rival_weights", "conf_int": "conf_int", "set_crs": "crs"}
_CALLS |= {"plot": "map", "to_file": "out", "save": "saved", "checks": "checks_table", "impacts": "impacts"}
_CALLS |= {"serial_correlation_test": "test serial"}
# Advice that needs Python itself.
_PHRASES = {
    "Use knn or distance_band": "Use {weights} knn:6 or {weights} band:DISTANCE",
    "use knn weights": "use {weights} knn:6",
    "use kernel='exp'": "use exp in place of power",
    "Pass weights= to get them": "Name a file with {weights}, or a layer with --geometry",
    "with weights.subset(ids) or ": "with ",
    "Convert it with pandas.to_numeric or read": "Correct it or read",
    ", or convert them with pandas.to_datetime(..., dayfirst=...)": "",
    ", for instance with data.sort_values(time).groupby(unit)[x].shift()": "",
    "Read a layer with spdyn.read, or make points with geopandas.points_from_xy": "Add --geometry, or --x and --y",
    "correct the CRS with set_crs(..., allow_override=True)": "correct the CRS in the file or in --crs",
    "Test them with lr_test, which then makes a Wald test that allows for this": "Test them with --wald",
}

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_VALUE = rf"{_QUOTED}|\[[^\]]*\]|-?\w(?:[\w.+-]*\w)?"
_START = r"(?<![\w./\\=-])"
# Quoted text and calls that are not known are matched so as to be left alone: they are the user's.
_TOKEN = re.compile(
    rf"{_START}(?:{_QUOTED}|`[^`]*`)"
    rf"|{_START}(?:\w+\.)*(?P<call>\w+)\((?P<arguments>(?:{_QUOTED}|[^()'\"])*)\)"
    rf"|{_START}(?P<keyword>(?:--)?[a-z][\w-]*)=(?![=.]\S)(?P<value>{_VALUE})?"
    rf"|{_START}(?P<name>[a-z]+(?:_[a-z]+)+)(?![\w/(\[]|\.\w)"
    r"|^(?P<subject>[a-z]+)(?= must | can be at most )"
)
_ARGUMENT = re.compile(rf"(?:(\w+)=)?({_VALUE})")
_PLACEHOLDERS = ("", "gdf")


@dataclass(frozen=True)
class Flag:
    on: str
    off: str | None
    takes_value: bool

    def given(self, value: str) -> str:
        """As it is typed, for a ``value`` as Python spells it."""
        if value in _PLACEHOLDERS or (value == "True" and not self.takes_value):
            return self.on
        if value == "False" and not self.takes_value:
            return self.off or f"no {self.on}"
        values = re.findall(rf"{_QUOTED}|[^,\s]+", value[1:-1]) if value.startswith("[") else [value]
        return " ".join(f"{self.on} {_typed(each)}" for each in values) or self.on


def _typed(value: str) -> str:
    """Without the quotes that a shell does not need."""
    if value == "None":
        return "none"
    return value[1:-1] if re.fullmatch(r"""(['"])[\w:+-][\w.:+-]*\1""", value) else value


class Advice:
    """Rewrites messages for the options of some commands. Where two have one name, the later counts."""

    def __init__(self, options: Iterable[Any], weights_flag: str = "--weights") -> None:
        self._flags = {
            each.name: Flag(each.opts[0], next(iter(each.secondary_opts), None), not each.is_flag) for each in options
        }
        self._flags |= {each.on: each for each in self._flags.values()}
        self._phrases = {old: new.format(weights=weights_flag) for old, new in _PHRASES.items()}

    def __call__(self, message: str) -> str:
        for old, new in self._phrases.items():
            message = message.replace(old, new)
        return _without_echoes(_TOKEN.sub(lambda token: self._rewritten(token) or token[0], message))

    def _flag(self, keyword: str) -> Flag | None:
        return self._flags.get(keyword) or self._flags.get(_RENAMED.get(keyword, ""))

    def _rewritten(self, token: re.Match[str]) -> str | None:
        if token["call"]:
            return self._call(token["call"], token["arguments"])
        if token["name"] and token["name"].endswith("_test"):
            return self._call(token["name"], "")
        name = token["keyword"] or token["name"] or token["subject"] or ""
        if (flag := self._flag(name)) is None or token["subject"] in ("x", "y"):
            return None
        return flag.given(token["value"] or "")

    def _call(self, function: str, arguments: str) -> str | None:
        name, _, fixed = _CALLS.get(function, "").partition(" ")
        if not name and function.endswith("_test") and function != "lr_test":
            name, fixed = "test", function.removesuffix("_test").replace("_", "-")
        if not name and (arguments not in _PLACEHOLDERS or function in ("lag", "decay")):
            return None
        if (own := self._flags.get(name or function)) is None or (function == "fit" and not arguments):
            return None
        parts = [own.given(fixed)] if fixed or not (own.takes_value and arguments) else []
        for keyword, value in _ARGUMENT.findall(arguments):
            flag = own if not keyword or (function, keyword) == ("conf_int", "method") else self._flag(keyword)
            if flag is None or (not keyword and function == "save"):
                return None
            if flag.takes_value or keyword:
                parts.append(flag.given(f"EPSG:{value}" if function == "set_crs" and value.isdecimal() else value))
        return " ".join(parts)


def _without_echoes(message: str) -> str:
    """Some messages give the flag in parentheses after the keyword."""

    def unless_said(echo: re.Match[str]) -> str:
        return "" if re.search(rf"{echo[1]}(?![\w-])", message[: echo.start()]) else echo[0]

    return re.sub(r" \((--[a-z-]+)[^()]*\)", unless_said, message)


@contextmanager
def spelling(keyword: str, typed: str) -> Iterator[None]:
    """For the errors of a call where ``keyword`` is not its usual flag, but typed as "--conf-int " or "knn:"."""
    try:
        yield
    except SpdynError as error:
        subject = typed.strip() if typed.startswith("--") else f"The number after {typed}"
        message = re.sub(rf"^{keyword}(?= (must|can|is) )", subject, str(error))
        error.args = (re.sub(rf"{_START}{keyword}=({_VALUE})", lambda found: typed + _typed(found[1]), message),)
        raise
