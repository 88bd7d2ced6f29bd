"""Writes docs/reference/combinations.md from the methods' records. Run ``python -m tools.combinations``."""

from __future__ import annotations

from collections.abc import Collection
from itertools import groupby
from pathlib import Path

from spdyn.methods.catalogue import METHODS
from spdyn.methods.record import Method, Option

from .pages import table

PAGE = Path(__file__).parents[1] / "docs" / "reference" / "combinations.md"
_INTRODUCTION = """# What combines with what

`fit()` takes the first row that suits the model and the `cov_type`, and `fit("name")` the first such row of that name.
Anything else is refused, and the error names the nearest valid choice. Every row takes {shared}.
The first `cov_type` is the default. `spdyn fit MODEL --help` gives each method's source.

"""
_ENDING = """

`python -m tools.combinations` makes this page from the methods' records.
"""
_HEADER = ["Models", "`method`", "Needs", "Also takes", "`cov_type`", "Options of `fit`"]
_FIXED_EFFECTS = ("unit effects", "period effects")


def _features(features: Collection[str]) -> str:
    if set(_FIXED_EFFECTS) <= set(features):
        features = ["fixed effects", *(feature for feature in features if feature not in _FIXED_EFFECTS)]
    return ", ".join(features)


def _option(option: Option) -> str:
    return f"`{option.name}` ({'/'.join(option.choices)})" if option.choices else f"`{option.name}`"


def _description(record: Method, shared: Collection[str]) -> list[str]:
    """The record's row, without its name."""
    return [
        ", ".join(record.models),
        _features(record.requires),
        _features([feature for feature in record.supports if feature not in shared]),
        ", ".join(record.cov_types),
        ", ".join(map(_option, record.options)),
    ]


def page() -> str:
    shared = [feature for feature in METHODS[0].supports if all(feature in record.supports for record in METHODS)]
    rows = []
    # Consecutive methods that differ only in name share a row.
    for (models, *rest), records in groupby(METHODS, key=lambda record: _description(record, shared)):
        names = ", ".join(f"`{record.name}`" for record in records)
        rows.append([models, names, *rest])
    introduction = _INTRODUCTION.format(shared=" and ".join(["Durbin terms", *shared]))
    return introduction + table(_HEADER, rows) + _ENDING


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
