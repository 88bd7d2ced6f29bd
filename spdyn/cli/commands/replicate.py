"""``spdyn replicate``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

import spdyn

from ..options import Conduct, Workers, given, grouped, option
from ..output import Tabulation

_TABLES = (
    "handbook-14.1 to 14.3; near-unit-root-1, 2, 5, 6; qu-lee-yu-1 to 6; thesis-2.1 to 2.19, 3.1, 3.4 to 3.6, "
    "4.2 to 4.9. The start of a name picks all such. Default: all."
)


def _summary(figures: Any) -> Any:
    from ...presentation.text.summary import Summary, Table

    def figure(value: float, style: str = ".4f") -> str:
        if value != value:
            return ""
        return format(value, style if abs(value) < 1e5 else ".2e")

    rows = [
        [
            *row[:5],
            *map(figure, (row.published, row.ours, row.simulation_error)),
            figure(row.gap, ".1f"),
            "" if row.agrees else "differs",
            figure(row.failed, ".0f") if row.failed else "",
            figure(row.recovered),
            figure(row.recovered_gap, ".1f"),
        ]
        for row in figures.itertuples(index=False)
    ]
    header = [*figures.columns[:7], "sim. error", "gap", "", "failed", "recovered", "its gap"]
    if figures["recovered_agrees"].isna().all():
        header = header[:-2]
        rows = [row[:-2] for row in rows]
    remarks = []
    for name, part in figures.groupby("table", sort=False):
        remarks.append(f"{name}: {part['agrees'].sum()} of {len(part)} figures agree.")
        again = part["recovered_agrees"].dropna()
        if len(again):
            remarks.append(f"Under a design inferred from the printed numbers, {again.sum()} of {len(again)} agree.")
        counts = part.loc[~part["agrees"], "cause"].value_counts()
        remarks += [f"Cause of {count}: {cause}." for cause, count in counts.items()]
    return Summary("The published figures and ours", {}, Table(header, rows), remarks, figures)


@grouped
def replicate(
    tables: Annotated[list[str] | None, typer.Argument(help=_TABLES, show_default=False)] = None,
    *,
    replications: Annotated[int | None, option(help="For each simulated design. Default: 200.")] = None,
    data: Annotated[list[Path] | None, option(help="A folder with the empirical data. Default: data.")] = None,
    seed: Annotated[int | None, option(help="Default: 0.")] = None,
    checkpoints: Annotated[Path | None, option(help="A folder to save replications in, and resume from.")] = None,
    tabulation: Tabulation,
    workers: Workers,
    conduct: Conduct,
) -> None:
    """Run the papers' tables again, and print our figures beside theirs."""
    tabulation.check(conduct.overwrite)
    options = given(replications=replications, data=data or None, seed=seed, checkpoints=checkpoints)
    with conduct.reporting(), workers.working():
        figures = spdyn.replicate(tables or (), **options)
    tabulation.deliver(_summary(figures), conduct.overwrite)
