"""Groups of options as dataclasses, and passing them on to the library."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Annotated, Any, ClassVar, get_type_hints

import typer

from .._errors import OptionError
from .._progress import reporting
from .destinations import check_destinations

PANELS = "Panels"
"""In the ``only`` of an option, both panel models."""


class OptionHelp(str):
    """The help of an option. As text it has every sentence, each after the models that it is for."""

    shared: str
    by_models: dict[tuple[str, ...], str]

    def __new__(cls, shared: str, only: Mapping[Any, str]) -> OptionHelp:
        by_models = {(models,) if isinstance(models, str) else models: text for models, text in only.items()}
        labelled = [f"{', '.join(models)}: {text[0].lower()}{text[1:]}" for models, text in by_models.items()]
        whole = super().__new__(cls, " ".join([shared, *labelled]).strip())
        whole.shared = shared
        whole.by_models = by_models
        return whole

    def __reduce__(self) -> tuple[Any, ...]:
        return OptionHelp, (self.shared, self.by_models)

    def for_model(self, model: str) -> str:
        """The sentences for all models, then those for this one. Empty if the option does not apply."""
        names = {model, PANELS} if model in ("panel", "sdpd") else {model}
        own = [text for models, text in self.by_models.items() if names.intersection(models)]
        return " ".join([self.shared, *own]).strip()


def option(*names: str, help: str = "", only: Mapping[Any, str] | None = None) -> Any:
    """``help`` is for every model. ``only`` maps a model, or a tuple of them, to help for those alone."""
    return typer.Option(*names, help=OptionHelp(help, only or {}), show_default=False)


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of each dataclass parameter as options, and hand the command the dataclass.

    Help lists them under the ``heading`` of the dataclass, or else under the name of the parameter. No command starts
    unless its outputs spare its inputs and each other.
    """
    hints = get_type_hints(command, include_extras=True)
    groups: dict[str, Any] = {name: hint for name, hint in hints.items() if dataclasses.is_dataclass(hint)}
    parameters = []
    headings: dict[str, str] = {}
    for name, parameter in inspect.signature(command).parameters.items():
        if name in groups:
            members = _parameters_of(groups[name])
            heading = getattr(groups[name], "heading", name.replace("_", " ").capitalize())
            headings |= {member.name: heading for member in members}
            parameters += members
        else:
            parameters.append(parameter.replace(annotation=hints[name], kind=parameter.KEYWORD_ONLY))

    @functools.wraps(command)
    def flat(**values: Any) -> None:
        check_destinations(command.__name__, values)
        built = {}
        for name, group in groups.items():
            built[name] = group(**{field.name: values.pop(field.name) for field in dataclasses.fields(group)})
        command(**built, **values)

    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    flat.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    flat.headings = headings  # type: ignore[attr-defined]
    # Typer keeps only the text of an OptionHelp.
    flat.helps = {name: hint.__metadata__[0].help for name, hint in flat.__annotations__.items()}  # type: ignore[attr-defined]
    return flat


def _parameters_of(group: Any) -> list[inspect.Parameter]:
    hints = get_type_hints(group, include_extras=True)
    kind = inspect.Parameter.KEYWORD_ONLY
    fields = dataclasses.fields(group)
    return [
        inspect.Parameter(field.name, kind, default=field.default, annotation=hints[field.name]) for field in fields
    ]


def given(**options: Any) -> dict[str, Any]:
    """Those that the user set."""
    return {name: value for name, value in options.items() if value is not None}


def whole_or_word(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def flag_name(keyword: str) -> str:
    """Without the leading dashes."""
    return "neighbors" if keyword == "k" else keyword.replace("_", "-")


def has_geometry(frame: Any) -> bool:
    """Whether it is a GeoDataFrame, told without importing geopandas."""
    return hasattr(type(frame), "geom_type")


def call(function: Callable[..., Any], what: str, /, *arguments: Any, **options: Any) -> Any:
    """Call ``function``, naming as a flag any option that it does not take."""
    if untaken := options.keys() - inspect.signature(function).parameters.keys():
        name = min(untaken)
        is_negated = options[name] is False and name != "symmetric"
        raise OptionError(f"--{'no-' if is_negated else ''}{flag_name(name)} does not apply to {what}. Leave it out.")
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
