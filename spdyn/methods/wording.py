"""The records in words, for ``--help``."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

from .catalogue import METHODS, methods_of
from .record import Method


def distinct(values: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(values))


def method_help(models: Mapping[str, str]) -> str:
    """``models`` maps each spelling on the command line to the name of its class."""
    lists = (f"{word}: {', '.join(distinct(each.name for each in methods_of(name)))}." for word, name in models.items())
    return f"Default: the first that suits the other options. {' '.join(lists)}"


def cov_type_help() -> str:
    return _values_help(lambda record: record.cov_types)


def option_help(name: str) -> str:
    """The choices of an option, with the default marked, and the methods that take each."""

    def choices(record: Method) -> list[str]:
        option = record.option(name)
        return [] if option is None else [each + " (default)" * (each == option.default) for each in option.choices]

    return _values_help(choices)


def _values_help(values_of: Callable[[Method], Iterable[str]]) -> str:
    """Values that the same methods take are listed together."""
    everyone, groups = distinct(each.name for each in METHODS), dict[str, list[str]]()
    for value in distinct(value for each in METHODS for value in values_of(each)):
        takers = distinct(each.name for each in METHODS if value in values_of(each))
        others = [name for name in everyone if name not in takers]
        if not others:
            who = "any method"
        else:
            who = f"all but {', '.join(others)}" if len(others) < len(takers) / 2 else ", ".join(takers)
        groups.setdefault(who, []).append(value)
    return "; ".join(f"{', '.join(values)} for {who}" for who, values in groups.items()) + "."
