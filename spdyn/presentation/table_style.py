"""How a table of fits shows its numbers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from .._errors import OptionError, check_choice, suggestion
from .digits import decimals_for, fixed, number, pvalue

_USUAL_STARS = (0.1, 0.05, 0.01)
_MOST_DIGITS = 15
_STATISTICS = {"std_error": "Standard errors", "z": "z or t statistics", "p": "p-values", "interval": "", None: ""}


def star_levels(stars: Any) -> tuple[float, ...]:
    """From the weakest to the strongest."""
    if isinstance(stars, bool | np.bool_):
        return _USUAL_STARS if stars else ()
    levels = list(stars) if isinstance(stars, Iterable) else [stars]
    if not all(isinstance(each, Real) and 0 < float(each) < 1 for each in levels) or len({*levels}) < len(levels):
        raise OptionError(f"stars must be True, False or distinct levels such as 0.05, 0.01, 0.001, not {stars!r}.")
    return tuple(sorted(map(float, levels), reverse=True))


def texts(option: str, value: Any) -> list[str]:
    """Of an option that takes one text or several."""
    values = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    if not all(isinstance(each, str) for each in values):
        raise OptionError(f"{option} must be text or a list of texts, not {value!r}.")
    return values


def named(wanted: Iterable[str], known: Sequence[str], what: str) -> list[str]:
    """Those of ``known``, in the order ``wanted``. The name of a categorical stands for all its levels."""
    found = []
    for name in wanted:
        if not (matches := [each for each in known if each == name or each.startswith(f"{name}[")]):
            raise OptionError(f"{name!r} is not {what}. {suggestion(name, known)}")
        found += matches
    return list(dict.fromkeys(found))


@dataclass(frozen=True)
class TableStyle:
    """The options of :func:`spdyn.compare`, which describes them."""

    stars: tuple[float, ...]
    statistic: str | None
    level: float
    digits: int | None
    labels: Mapping[str, str]
    terms: list[str] | None
    drop: list[str]
    measures: list[str] | None

    def __post_init__(self) -> None:
        check_choice("statistic", self.statistic, _STATISTICS)
        whole = isinstance(self.digits, Integral) and not isinstance(self.digits, bool)
        if self.digits is not None and not (whole and 0 <= self.digits <= _MOST_DIGITS):
            raise OptionError(f"digits must be a whole number from 0 to {_MOST_DIGITS}, not {self.digits!r}.")
        if not isinstance(self.labels, Mapping) or not all(isinstance(each, str) for each in self.labels.values()):
            raise OptionError("labels must map names to the text to show, as in {'crime': 'Crime rate'}.")

    def label(self, name: str) -> str:
        return self.labels.get(name, name)

    def figure(self, value: float, decimals: int | None = None) -> str:
        """Without commas, which would be lost among those of intervals."""
        return (number(value, decimals) if self.digits is None else fixed(value, self.digits)).replace(",", "")

    def cells(self, row: pd.Series | None) -> list[str]:
        """The estimate in a row of ``tidy``, and what goes under it."""
        if row is None or np.isnan(row["estimate"]):
            return [""] * (1 + (self.statistic is not None))
        decimals = decimals_for(row["estimate"], row["std_error"])
        estimate = self.figure(row["estimate"], decimals) + "*" * sum(row["p"] < each for each in self.stars)
        if self.statistic is None:
            return [estimate]
        # No spillover is a property of the model, and not an estimate.
        if np.isnan(row["std_error"]) or row["std_error"] == row["estimate"] == 0:
            return [estimate, ""]
        if self.statistic == "interval":
            return [estimate, f"[{self.figure(row['lower'], decimals)}, {self.figure(row['upper'], decimals)}]"]
        below = {"std_error": self.figure(row["std_error"], decimals), "z": fixed(row["z"], 2), "p": pvalue(row["p"])}
        return [estimate, f"({below[self.statistic]})"]

    def key(self) -> str:
        """What the brackets and stars mean."""
        parts = [f"{words} in parentheses."] if (words := _STATISTICS[self.statistic]) else []
        parts += [f"{100 * self.level:g}% confidence intervals in brackets."] * (self.statistic == "interval")
        if self.stars:
            parts.append(", ".join(f"{'*' * count} p < {each:g}" for count, each in enumerate(self.stars, 1)) + ".")
        return " ".join(parts)
