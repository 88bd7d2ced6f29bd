"""Writes docs/combinations.md from the methods' records. Run ``python -m tools.combinations``."""

from __future__ import annotations

from pathlib import Path

from spdyn.methods.catalogue import METHODS, methods_of
from spdyn.methods.choice import distinct
from spdyn.methods.record import FEATURES, Method, Option

PAGE = Path(__file__).parents[1] / "docs" / "combinations.md"
_INTRODUCTION = """# What combines with what

Each row is one way to fit a model. `fit()` takes the first row of its model that suits the model and the `cov_type`
asked for, and `fit("name")` the first such row of that name. A combination with no row is refused, and the error names
the nearest one that is valid. Every row takes Durbin terms. The first `cov_type` is the default, as is a value in bold.

| Model | `method` | Estimates by | Needs | Also takes | `cov_type` | Options of `fit` | Source |
|---|---|---|---|---|---|---|---|
"""
_ENDING = """
The page is made from the methods' records by `python -m tools.combinations`.
"""


def _option(option: Option) -> str:
    choices = [f"**{each}**" if each == option.default else each for each in option.choices]
    return f"`{option.name}`" + (f" ({', '.join(choices)})" if choices else "")


def _row(model: str, record: Method) -> str:
    cells = [
        model,
        f"`{record.name}`",
        record.label,
        "; ".join(FEATURES[each] for each in record.requires),
        "; ".join(FEATURES[each] for each in record.supports),
        ", ".join(record.cov_types),
        ", ".join(map(_option, record.options)),
        record.citation,
    ]
    return f"| {' | '.join(cells)} |\n"


def page() -> str:
    models = distinct(model for each in METHODS for model in each.models)
    return _INTRODUCTION + "".join(_row(model, each) for model in models for each in methods_of(model)) + _ENDING


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
