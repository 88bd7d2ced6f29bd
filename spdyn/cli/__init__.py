"""The command line: arguments in, calls to the public API, nothing else."""

from __future__ import annotations

import atexit
import gc
import os
import sys
import warnings
from typing import Annotated, Any

import typer

from .. import __version__
from .._errors import SpdynError
from .commands.compare import compare
from .commands.fit import fit
from .commands.replicate import replicate
from .commands.search import search
from .commands.show import show
from .commands.weights import weights
from .help import Teaching, TeachingModels
from .wording import Wording, using

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command(cls=TeachingModels)(fit)
for _command in (show, compare, weights, search, replicate):
    app.command(cls=Teaching)(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"spdyn {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Spatial econometrics at large n: from a shapefile to a mapped fit.

    \b
    To start, ask whether the sample house values need a spatial model:
      spdyn fit ols sample:boston "log(value) ~ rooms + crime" --diagnostics
    Then see the models with: spdyn fit --help
    """


def _wording(group: Any, command: str) -> Wording:
    """A saved fit's advice is about fitting, so the options of fit are known to every command."""
    commands = [group.commands[each] for each in ("fit", command) if each in group.commands]
    options = [each for found in commands for each in found.params if each.param_type_name == "option"]
    return Wording(options, "kind" if command == "weights" else "weights")


def main(arguments: list[str] | None = None) -> None:
    os.environ["MPLBACKEND"] = "agg"
    if arguments is None:
        atexit.register(gc.freeze)  # The last collection takes half a second, and the process is ending anyway.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    group = typer.main.get_command(app)
    in_flags = _wording(group, next(iter(sys.argv[1:] if arguments is None else arguments), ""))
    with warnings.catch_warnings(), using(in_flags):
        warnings.showwarning = lambda message, *_, **__: print(f"Warning: {in_flags(message)}", file=sys.stderr)
        try:
            group(arguments, prog_name="spdyn")
        except (SpdynError, MemoryError) as error:
            ran_out = "Out of memory. Use sparser weights or --logdet lanczos."
            print(f"Error: {ran_out if isinstance(error, MemoryError) else in_flags(error)}", file=sys.stderr)
            sys.exit(2)
