"""The words for a fit's options."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

_FIRST = ("effects", "approach", "random_effects")
# These show as a note and as facts of their own.
_SHOWN_ELSEWHERE = ("hybrid", "decay")
_WORDS = {("approach", "mixed"): "transform for units, direct for periods"}


def option_facts(options: Mapping[str, Any]) -> dict[str, str]:
    """A line of the summary for each resolved option that has a value."""
    facts = {}
    for name in dict.fromkeys([*_FIRST, *options]):
        value = options.get(name)
        if value is not None and name not in _SHOWN_ELSEWHERE:
            text = ("yes" if value else "no") if isinstance(value, bool) else str(value)
            facts[name.replace("_", " ").capitalize()] = _WORDS.get((name, text), text)
    return facts
