"""The command line: arguments in, calls to the public API, nothing else."""

from __future__ import annotations

import atexit
import gc
import os
import sys
import warnings
from typing import Annotated, Any, NoReturn

import typer

from .. import __version__
from .._errors import SpdynError
from .commands.compare import compare
from .commands.fit import fit
from .commands.replicate import replicate
from .commands.search import search
from .commands.show import show
from .commands.weights import weights
from .help import FitCommand, GroupedCommand
from .wording import Wording, using

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command(cls=FitCommand)(fit)
for _command in (show, compare, weights, search, replicate):
    app.command(cls=GroupedCommand)(_command)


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
    commands = [group.commands[name] for name in ("fit", command) if name in group.commands]
    parameters = [parameter for known in commands for parameter in known.params]
    options = [parameter for parameter in parameters if parameter.param_type_name == "option"]
    return Wording(options, "kind" if command == "weights" else "weights")


def _stop(message: str) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(2)


def main(arguments: list[str] | None = None) -> None:
    os.environ["MPLBACKEND"] = "agg"
    if arguments is None:
        atexit.register(gc.freeze)  # The last collection takes half a second, and the process is ending anyway.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    group = typer.main.get_command(app)
    words = sys.argv[1:] if arguments is None else arguments
    in_flags = _wording(group, words[0] if words else "")
    with warnings.catch_warnings(), using(in_flags):
        warnings.showwarning = lambda message, *_, **__: print(f"Warning: {in_flags(message)}", file=sys.stderr)
        try:
            group(arguments, prog_name="spdyn")
        except MemoryError:
            _stop("Out of memory. Use sparser weights or --logdet lanczos.")
        except SpdynError as error:
            _stop(in_flags(error))
