"""The figures as the papers print them."""

from __future__ import annotations

from collections.abc import Sequence
from importlib.resources import files

import pandas as pd

from .._errors import OptionError, suggestion

KEYS = ["table", "design", "estimator", "term"]
EMPIRICAL = ("estimate", "std_error", "covariance", "wald")


def printed_figures(wanted: Sequence[str] = ()) -> pd.DataFrame:
    """A row for each figure of the tables wanted, with its ``rounding`` and the largest SD that its row can mean."""
    with files(__package__).joinpath("published.csv").open(encoding="utf-8") as file:
        printed = pd.read_csv(file, dtype=str, index_col=KEYS).rename_axis(columns="statistic").stack().dropna()
    cells = printed.rename("printed").reset_index()
    if wanted:
        names = list(cells["table"].unique())
        cells = cells[cells["table"].isin([name for each in wanted for name in _named(each, names)])]
    decimals = cells["printed"].str.partition(".")[2].str.len()
    cells = cells.assign(published=cells["printed"].astype(float), rounding=0.5 * 10.0**-decimals)
    spreads = cells[cells["statistic"] == "sd"].set_index(KEYS)
    return cells.join((spreads["published"] + spreads["rounding"]).rename("printed_sd"), on=KEYS)


def _named(wanted: str, names: list[str]) -> list[str]:
    # A whole name comes first, or thesis-2.1 would bring 2.10 to 2.19 with it.
    found = [wanted] if wanted in names else [name for name in names if name.startswith(wanted)]
    if not found:
        raise OptionError(f"{wanted!r} is not a table. {suggestion(wanted, names)}")
    return found
