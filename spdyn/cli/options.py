"""Groups of options as dataclasses, and passing them on to the library."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Annotated, Any, ClassVar, get_type_hints

import typer

from .._errors import OptionError
from .._progress import reporting
from .destinations import check_destinations


def option(*names: str, help: str) -> Any:
    return typer.Option(*names, help=help, show_default=False)


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of each dataclass parameter as options, and hand the command the dataclass.

    Help lists them under the ``heading`` of the dataclass, or else under the name of the parameter. No command starts
    unless its outputs spare its inputs and each other.
    """
    hints = get_type_hints(command, include_extras=True)
    groups: dict[str, Any] = {name: hint for name, hint in hints.items() if dataclasses.is_dataclass(hint)}
    parameters = []
    for name, parameter in inspect.signature(command).parameters.items():
        if name in groups:
            types = get_type_hints(groups[name], include_extras=True)
            parameters += [
                inspect.Parameter(each.name, parameter.KEYWORD_ONLY, default=each.default, annotation=types[each.name])
                for each in dataclasses.fields(groups[name])
            ]
        else:
            parameters.append(parameter.replace(annotation=hints[name], kind=parameter.KEYWORD_ONLY))

    @functools.wraps(command)
    def flat(**values: Any) -> None:
        check_destinations(command.__name__, values)
        built = {
            name: group(**{each.name: values.pop(each.name) for each in dataclasses.fields(group)})
            for name, group in groups.items()
        }
        command(**built, **values)

    flat.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    flat.headings = {  # type: ignore[attr-defined]
        each.name: getattr(group, "heading", name.replace("_", " ").capitalize())
        for name, group in groups.items()
        for each in dataclasses.fields(group)
    }
    flat.__annotations__ = {each.name: each.annotation for each in parameters}
    return flat


def given(**options: Any) -> dict[str, Any]:
    """Those that the user set."""
    return {name: value for name, value in options.items() if value is not None}


def whole_or_word(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def call(function: Callable[..., Any], what: str, /, *arguments: Any, **options: Any) -> Any:
    """Call ``function``, naming as a flag any option that it does not take."""
    for name in sorted(options.keys() - inspect.signature(function).parameters.keys()):
        flag = "neighbors" if name == "k" else name.replace("_", "-")
        negated = "no-" * (options[name] is False and name != "symmetric")
        raise OptionError(f"--{negated}{flag} does not apply to {what}. Leave it out.")
    return function(*arguments, **options)


@dataclasses.dataclass(frozen=True)
class Conduct:
    heading: ClassVar[str] = "Running"

    overwrite: Annotated[bool, option("--overwrite", help="Replace output files that exist.")] = False
    progress: Annotated[
        bool | None, option("--progress/--no-progress", help="Report progress on stderr (default: on a terminal).")
    ] = None

    def reporting(self) -> AbstractContextManager[None]:
        return reporting(sys.stderr.isatty() if self.progress is None else self.progress)


@dataclasses.dataclass(frozen=True)
class Workers:
    heading: ClassVar[str] = "Running"

    n_jobs: Annotated[int | None, option(help="Processes to share the work, or -1 for one on each core.")] = None
    scheduler: Annotated[str | None, option(help="The address of a Dask scheduler to do it instead.")] = None

    @contextmanager
    def working(self) -> Iterator[None]:
        from .._parallel import cluster, jobs

        with jobs(self.n_jobs), cluster(self.scheduler):
            yield
