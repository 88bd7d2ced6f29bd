"""The command line: arguments in, calls to the public API, nothing else."""

from __future__ import annotations

import os
import sys
import warnings
from typing import Annotated

import typer

from .. import __version__
from .._errors import SpdynError
from .fit import fit
from .replicate import replicate
from .search import search
from .show import show
from .weights import weights

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(fit)
app.command()(show)
app.command()(weights)
app.command()(search)
app.command()(replicate)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"spdyn {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Spatial econometrics at large n: from a shapefile to a mapped fit."""


def main(arguments: list[str] | None = None) -> None:
    os.environ["MPLBACKEND"] = "agg"
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
        try:
            app(arguments, prog_name="spdyn")
        except (SpdynError, MemoryError) as error:
            ran_out = "Out of memory. Use sparser weights or --logdet lanczos."
            print(f"Error: {ran_out if isinstance(error, MemoryError) else error}", file=sys.stderr)
            sys.exit(2)
