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
_HEADER = ["Table", "Agree, as stated", "Draws", "Agree, as recovered", "Draws"]


def stored() -> pd.DataFrame:
    return pd.read_csv(PAGE.with_suffix(".csv"), dtype={"recovered_agrees": "boolean"}).fillna({"cause": ""})


def merged(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """The new rows, and the old ones that they do not replace, in the order of the print."""
    return printed_figures()[_FIGURE].merge(pd.concat([new, old]).drop_duplicates(_FIGURE), on=_FIGURE)


def _agreeing(agrees: pd.Series, attempts: pd.Series) -> list[str]:
    agrees, counts = agrees.dropna(), sorted(attempts.dropna().astype(int))
    draws = " to ".join(map(str, dict.fromkeys(counts[:1] + counts[-1:])))
    return [f"{agrees.sum()} of {len(agrees)}" if len(agrees) else "", draws]


def outcome(cells: pd.DataFrame) -> str:
    def row(name: str, part: pd.DataFrame) -> list[str]:
        stated = _agreeing(part["agrees"], part["draws"] + part["failed"])
        # A design's replications are the draws of its estimator that failed least.
        recovered = _agreeing(part["recovered_agrees"], part.groupby("design")["recovered_draws"].max())
        return [name, *stated, *recovered]

    rows = [row(str(name), part) for name, part in cells.groupby("table", sort=False)]
    counts = (
        cells.loc[~cells["agrees"], "cause"].value_counts().sort_index().sort_values(ascending=False, kind="stable")
    )
    by_cause = table(["Cause", "Figures"], [[str(cause), str(count)] for cause, count in counts.items()])
    return f"{table(_HEADER, [*rows, row('All', cells)])}\n\n{by_cause}"


def write(cells: pd.DataFrame) -> None:
    cells.to_csv(PAGE.with_suffix(".csv"), index=False, float_format="%.7g")
    PAGE.write_text(with_block(PAGE.read_text(encoding="utf-8"), "outcome", outcome(cells)), encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.validation", description=__doc__)
    parser.add_argument("tables", nargs="*", help="the tables to run; the others keep their rows. Default: all")
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--checkpoints", help="a folder to resume from")
    folders = [ROOT / "data", *filter(None, [os.environ.get("SPDYN_REFERENCE_DATA")])]
    write(merged(stored(), spdyn.replicate(data=folders, n_jobs=-1, progress=True, **vars(parser.parse_args()))))


if __name__ == "__main__":
    main()
