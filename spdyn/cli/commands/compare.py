"""``spdyn compare``."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar

import typer

import spdyn

from ..._errors import OptionError, counted
from ..options import Conduct, given, grouped, option, whole_or_word
from ..output import Tabulation


def _label(pair: str) -> tuple[str, str]:
    """Split at the first = outside the brackets of a term such as I(x == 1)."""
    depth = 0
    for at, char in enumerate(pair):
        depth += (char in "([") - (char in ")]")
        if char == "=" and not depth:
            return pair[:at].strip(), pair[at + 1 :].strip()
    raise OptionError(f"--label takes a name and its text, as in 'crime=Crime rate', not {pair!r}.")


@dataclass(frozen=True)
class Figures:
    heading: ClassVar[str] = "Numbers"

    stars: Annotated[bool, option("--stars", help="Mark p-values below 0.1, 0.05 and 0.01.")] = False
    star_level: Annotated[list[float] | None, option(help="Another level for a star. Repeatable.")] = None
    statistic: Annotated[str, option(help="Under each estimate: std_error (default), interval, z, p or none.")] = (
        "std_error"
    )
    level: Annotated[float | None, option(help="The coverage of intervals. Default: 0.95.")] = None
    digits: Annotated[int | None, option(help="Decimals of the estimates. Default: four significant digits.")] = None
    impacts: Annotated[bool, option("--impacts", help="Add direct, indirect and total impacts.")] = False
    horizon: Annotated[str | None, option(help="Of dynamic impacts: short, long or a number of periods.")] = None

    def keywords(self) -> dict[str, Any]:
        return given(level=self.level, digits=self.digits) | {
            "stars": self.star_level or self.stars,
            "statistic": None if self.statistic == "none" else self.statistic.replace("-", "_"),
            "impacts": self.impacts if self.horizon is None else whole_or_word(self.horizon),
        }


@dataclass(frozen=True)
class Lettering:
    heading: ClassVar[str] = "Rows and words"

    name: Annotated[list[str] | None, option(help="The heading of a column, once for each file.")] = None
    label: Annotated[list[str] | None, option(help='Such as "crime=Crime rate". Repeatable.')] = None
    term: Annotated[list[str] | None, option(help="Show only these terms, in this order. Repeatable.")] = None
    drop: Annotated[list[str] | None, option(help="Leave this term out. Repeatable.")] = None
    measure: Annotated[
        list[str] | None, option(help="Show only these measures, such as Observations, R2 or AIC. Repeatable.")
    ] = None
    title: Annotated[str | None, option(help="The caption.")] = None
    note: Annotated[list[str] | None, option(help="A line under the table. Repeatable.")] = None
    warnings: Annotated[
        bool | None, option("--warnings/--no-warnings", help="Repeat the warnings of the fits (default).")
    ] = None

    def keywords(self) -> dict[str, Any]:
        rows = given(terms=self.term or None, drop=self.drop, measures=self.measure or None)
        words = given(title=self.title, notes=self.note, warnings=self.warnings)
        return rows | words | {"labels": dict(map(_label, self.label or ()))}


@grouped
def compare(
    files: Annotated[list[Path], typer.Argument(help="One or more .spdyn files, from spdyn fit --save.")],
    figures: Figures,
    lettering: Lettering,
    tabulation: Tabulation,
    conduct: Conduct,
    trust_formula: Annotated[
        bool, option("--trust-formula", help="Run Python code in the files' formulas. Only for files that you trust.")
    ] = False,
) -> None:
    """Set saved fits side by side, in a table for a paper."""
    tabulation.check(conduct.overwrite)
    names = lettering.name
    options = figures.keywords() | lettering.keywords()
    if names and not len(names) == len({*names}) == len(files):
        raise OptionError(f"Give a different --name for each of the {counted(len(files), 'file')}, or none.")
    with conduct.reporting():
        fits = [spdyn.load(file, trust_formula=trust_formula) for file in files]
        table = spdyn.compare(dict(zip(names, fits, strict=True)) if names else fits, **options)
    tabulation.deliver(table, conduct.overwrite)
