"""Runs every table again, and rewrites docs/validation.csv and the table in docs/validation.md."""

from __future__ import annotations

import argparse
import os
from pathlib import Path

import pandas as pd

import spdyn

from .pages import table, with_block

ROOT = Path(__file__).parents[1]
_KINDS = {"Estimates": ["estimate"], "Means and biases": ["mean", "bias"], "SDs": ["sd"], "Coverage": ["coverage"]}


def outcome(cells: pd.DataFrame) -> str:
    def row(name: str, part: pd.DataFrame) -> list[str]:
        kinds = (part.loc[part["statistic"].isin(each), "agrees"] for each in _KINDS.values())
        return [name, *(f"{agrees.sum()} of {len(agrees)}" if len(agrees) else "" for agrees in kinds)]

    rows = [row(*each) for each in (*cells.groupby("table"), ("All", cells))]
    heading = f"Figures that agree, with {cells['draws'].max():.0f} replications of each design:"
    return f"{heading}\n\n{table(['Table', *_KINDS], rows)}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.validation", description=__doc__)
    parser.add_argument("--checkpoints", help="a folder to resume from")
    folders = [ROOT / "data", *filter(None, [os.environ.get("SPDYN_REFERENCE_DATA")])]
    cells = spdyn.replicate(data=folders, n_jobs=-1, checkpoints=parser.parse_args().checkpoints, progress=True)
    page = ROOT / "docs" / "validation.md"
    cells.to_csv(page.with_suffix(".csv"), index=False, float_format="%.7g")
    page.write_text(with_block(page.read_text(encoding="utf-8"), "outcome", outcome(cells)), encoding="utf-8")


if __name__ == "__main__":
    main()
