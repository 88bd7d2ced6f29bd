"""Runs the papers' tables again, and rewrites their rows in docs/validation.csv and the table in docs/validation.md."""

from __future__ import annotations

import argparse
import os
from pathlib import Path

import pandas as pd

import spdyn
from spdyn.replication.published import KEYS, printed_figures

from .pages import table, with_block

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "validation.md"
_FIGURE = [*KEYS, "statistic"]
_HEADER = ["Tables", "Agree, as stated", "Draws", "Agree, as recovered", "Draws"]


def stored() -> pd.DataFrame:
    return pd.read_csv(PAGE.with_suffix(".csv"), dtype={"recovered_agrees": "boolean"}).fillna({"cause": ""})


def merged(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """The new rows, and the old ones that they do not replace, in the order of the print."""
    return printed_figures()[_FIGURE].merge(pd.concat([new, old]).drop_duplicates(_FIGURE), on=_FIGURE)


def _agreeing(agrees: pd.Series, attempts: pd.Series) -> list[str]:
    agrees = agrees.dropna()
    counts = sorted(attempts.dropna().astype(int))
    draws = " to ".join(map(str, dict.fromkeys(counts[:1] + counts[-1:])))
    return [f"{agrees.sum()} of {len(agrees)}" if len(agrees) else "", draws]


def _row(name: str, figures: pd.DataFrame) -> list[str]:
    stated = _agreeing(figures["agrees"], figures["draws"] + figures["failed"])
    # A design's replications are the draws of its estimator that failed least.
    replications = figures.groupby(["table", "design"])["recovered_draws"].max()
    recovered = _agreeing(figures["recovered_agrees"], replications)
    return [name, *stated, *recovered]


def outcome(figures: pd.DataFrame) -> str:
    """How many figures agree in each paper, or chapter of one."""
    sources = figures["table"].str.replace(r"[-.]\d+$", "", regex=True)
    rows = [_row(str(source), part) for source, part in figures.groupby(sources, sort=False)]
    return table(_HEADER, [*rows, _row("All", figures)])


def write(figures: pd.DataFrame) -> None:
    figures.to_csv(PAGE.with_suffix(".csv"), index=False, float_format="%.7g")
    PAGE.write_text(with_block(PAGE.read_text(encoding="utf-8"), "outcome", outcome(figures)), encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.validation", description=__doc__)
    parser.add_argument("tables", nargs="*", help="the tables to run; the others keep their rows. Default: all")
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--checkpoints", help="a folder to resume from")
    folders = [ROOT / "data", *filter(None, [os.environ.get("SPDYN_REFERENCE_DATA")])]
    write(merged(stored(), spdyn.replicate(data=folders, n_jobs=-1, progress=True, **vars(parser.parse_args()))))


if __name__ == "__main__":
    main()
