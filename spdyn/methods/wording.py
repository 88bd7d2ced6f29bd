"""The records in words, for ``--help``."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from .catalogue import METHODS
from .record import Method


def distinct(values: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(values))


def cov_type_help(records: Sequence[Method] = METHODS) -> str:
    return _values_help(lambda record: record.cov_types, records)


def option_help(name: str, records: Sequence[Method] = METHODS) -> str:
    """The choices of an option, with the default marked, and the methods that take each."""

    def choices(record: Method) -> list[str]:
        option = record.option(name)
        return [] if option is None else [each + " (default)" * (each == option.default) for each in option.choices]

    return _values_help(choices, records)


def _values_help(values_of: Callable[[Method], Iterable[str]], records: Sequence[Method]) -> str:
    """Values that the same methods take are listed together."""
    everyone, groups = distinct(each.name for each in records), dict[str, list[str]]()
    for value in distinct(value for each in records for value in values_of(each)):
        takers = distinct(each.name for each in records if value in values_of(each))
        others = [name for name in everyone if name not in takers]
        if not others:
            who = "any method"
        else:
            who = f"all but {', '.join(others)}" if len(others) < len(takers) / 2 else ", ".join(takers)
        groups.setdefault(who, []).append(value)
    return "; ".join(f"{', '.join(values)} for {who}" for who, values in groups.items()) + "."
