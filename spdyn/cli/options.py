"""Options that several commands share."""

from __future__ import annotations

import sys
from typing import Annotated, Any

import typer

KINDS = "queen, rook, knn:K, band:DISTANCE, exp:GAMMA, power:GAMMA, or a .gal or .gwt file"


def option(*names: str, help: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, show_default=False)


Layer = Annotated[str | None, option(help="The layer or sheet, where the file has several.")]
Encoding = Annotated[str | None, option(help="The text encoding, where the file does not say.")]
Decimal = Annotated[str | None, option(help="'.' or ',', where a table leaves that open.")]
Standardize = Annotated[str, option(help="row (default), spectral or none.")]
Order = Annotated[int | None, option(help="queen, rook: link units this many steps apart.")]
IncludeLower = Annotated[bool, option("--include-lower", help="With --order, link the nearer units too.")]
Tolerance = Annotated[float | None, option(help="queen, rook: also link shapes this close together.")]
Neighbors = Annotated[int | None, option(help="exp, power: keep this many nearest neighbours.")]
Cutoff = Annotated[float | None, option(help="exp, power: keep links up to this distance.")]
Symmetric = Annotated[
    bool | None, option("--symmetric/--directed", help="Make nearest-neighbour links mutual (default for exp, power).")
]
AttachIslands = Annotated[bool, option("--attach-islands", help="Link each island to its nearest unit.")]
Overwrite = Annotated[bool, option("--overwrite", help="Replace output files that exist.")]
Progress = Annotated[
    bool | None, option("--progress/--no-progress", help="Report progress on stderr (default: on a terminal).")
]


def wants_progress(choice: bool | None) -> bool:
    return sys.stderr.isatty() if choice is None else choice


def given(**options: Any) -> dict[str, Any]:
    """Those that the user set."""
    return {name: value for name, value in options.items() if value is not None}
