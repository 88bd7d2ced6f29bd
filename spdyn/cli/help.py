"""``--help``: examples, options under headings, and for ``fit`` only what the named model takes.

An option is shown for every model unless the method records, or the ``only`` of its declaration, narrow it.
"""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from typer.core import TyperCommand

from ..methods.catalogue import METHODS, methods_of
from ..methods.choice import distinct
from ..methods.record import FEATURES, Method
from .options import OptionHelp
from .specification import DESCRIPTIONS, MODELS, NAMES, base_model, spelling_of

# Examples, each with its purpose. Those of one list run in order, in an empty folder.
_HOUSES = 'sample:boston "log(value) ~ rooms + crime"'
_SALES = 'sample:cigar "log(sales) ~ log(price/cpi)" --geometry sample:states --unit abbr --time year'
_DIAGNOSE = ("Is a spatial model needed, and which?", f"spdyn fit ols {_HOUSES} --diagnostics")
_SAVE = ("Keep a fit", f"spdyn fit sar {_HOUSES} --method robust --save lag.spdyn")

MODEL_EXAMPLES = {
    "ols": [_DIAGNOSE, ("Standard errors that allow for neighbours", f"spdyn fit ols {_HOUSES} --cov-type hac")],
    "slx": [("The effects of the neighbours' regressors", f"spdyn fit slx {_HOUSES} --cov-type robust --impacts")],
    "sar": [
        ("Impacts, and a table for Word", f"spdyn fit sar {_HOUSES} --method robust --impacts --table lag.docx"),
        (
            "Six nearest neighbours, a layer and a map",
            f"spdyn fit sar {_HOUSES} --weights knn:6 --out a.gpkg --map a.png",
        ),
    ],
    "sdm": [
        ("Local and global spillovers", f"spdyn fit sdm {_HOUSES} --method robust --impacts"),
        (
            "Lag one regressor, and test for a simpler model",
            f"spdyn fit sdm {_HOUSES} --durbin-term crime --wald W_crime=0",
        ),
    ],
    "sem": [("Is anything left in the residuals?", f"spdyn fit sem {_HOUSES} --method robust --diagnostics")],
    "sdem": [("Spillovers from next door only", f"spdyn fit sdem {_HOUSES} --method robust --impacts")],
    "sarar": [("Other weights for the error", f"spdyn fit sarar {_HOUSES} --error-weights knn:10")],
    "mrsar": [("How far do neighbours matter?", f"spdyn fit mrsar {_HOUSES} --neighbors 20 --decay-interval")],
    "panel": [
        ("A spatial lag, with unit and period effects", f"spdyn fit panel {_SALES} --effects twoway --method robust"),
        (
            "Columns SALES70, SALES80, ... and a spatial error",
            'spdyn fit panel sample:decades "log(SALES) ~ log(PRICE)" --wide --unit abbr --no-lag --error',
        ),
    ],
    "sdpd": [
        ("Impacts after ten periods", f"spdyn fit sdpd {_SALES} --effects twoway --impacts --horizon 10"),
        ("How a shock to Kentucky spreads", f"spdyn fit sdpd {_SALES} --effects twoway --shock KY"),
    ],
}
EXAMPLES = {
    "fit": [_DIAGNOSE, MODEL_EXAMPLES["sar"][0], MODEL_EXAMPLES["sdpd"][0]],
    "show": [_SAVE, ("Ask it for more", "spdyn show lag.spdyn --impacts --diagnostics")],
    "compare": [
        ("Keep two fits", f"spdyn fit ols {_HOUSES} --cov-type robust --save plain.spdyn"),
        ("", _SAVE[1]),
        (
            "A table for a paper",
            "spdyn compare plain.spdyn lag.spdyn --stars --digits 3 --impacts --label crime=Crime --table t.docx",
        ),
    ],
    "weights": [("Weights for GeoDa or R", "spdyn weights sample:boston --kind knn:6 --unit tract --out knn6.gal")],
    "search": [
        (
            "Which model, on which weights?",
            f"spdyn search {_HOUSES} --model lag --model error --model sdm --weights queen --weights knn:6",
        )
    ],
}

_FIRST_HEADINGS = (
    "Arguments",
    "The model",
    "Units and periods",
    "Neighbours",
    "Estimation",
    "Impacts, tests and shocks",
)
_LAST_HEADING = "Options that few need"
FEW_NEED = {
    *("regime_lag", "regime_variance", "error_process", "random_effects", "period_effects", "endogenous"),
    *("geometry_layer", "include_lower", "symmetric", "decay_kernel", "decay_bounds", "distances"),
    *("records", "values", "non_geographic", "empty_rows"),
    *("approach", "bias_correction", "moments", "hybrid", "decay", "logdet", "seed", "lags"),
    *("alternative", "by_period", "components", "clusters_level", "permutations", "fdr"),
    *("predict_layer", "predict_error_weights", "folds_seed", "scheduler"),
}
"""These are listed last, whatever their group."""

_COV_TYPE_OF_OPTION = {"cluster": "cluster", "kernel": "hac", "lags": "driscoll-kraay"}


def cov_type_help(records: Sequence[Method] = METHODS) -> str:
    return _values_help(lambda record: record.cov_types, records)


def option_help(name: str, records: Sequence[Method] = METHODS) -> str:
    """The choices of an option, with the default marked, and the methods that take each."""

    def choices(record: Method) -> list[str]:
        option = record.option(name)
        if option is None:
            return []
        return [f"{choice} (default)" if choice == option.default else choice for choice in option.choices]

    return _values_help(choices, records)


def _values_help(values_of: Callable[[Method], Iterable[str]], records: Sequence[Method]) -> str:
    """Values that the same methods take are listed together."""
    methods = distinct(record.name for record in records)
    groups: dict[str, list[str]] = {}
    for value in distinct(value for record in records for value in values_of(record)):
        takers = distinct(record.name for record in records if value in values_of(record))
        others = [name for name in methods if name not in takers]
        if not others:
            who = "any method"
        elif len(others) < len(takers) / 2:
            who = f"all but {', '.join(others)}"
        else:
            who = ", ".join(takers)
        groups.setdefault(who, []).append(value)
    return "; ".join(f"{', '.join(values)} for {who}" for who, values in groups.items()) + "."


def _is_offered(name: str, records: list[Method]) -> bool:
    """False for an option that the records know of, and that none of these takes."""
    feature = name.replace("_", " ")
    if name in _COV_TYPE_OF_OPTION:
        return any(_COV_TYPE_OF_OPTION[name] in record.cov_types for record in records)
    if not any(record.option(name) for record in METHODS) and feature not in FEATURES:
        return True
    return any(record.option(name) or feature in (*record.supports, *record.requires) for record in records)


def _help_for_model(name: str, text: OptionHelp, model: str) -> str:
    """Empty if the option does not apply."""
    records = methods_of(MODELS[model])
    if not _is_offered(name, records):
        return ""
    if name == "method":
        return "One of the methods above."
    if name == "cov_type":
        return f"Default: the method's first. {cov_type_help(records)}"
    options = filter(None, (record.option(name) for record in records))
    if any(option.choices for option in options):
        return option_help(name, records)
    return text.for_model(model)


def _methods(model: str) -> dict[str, str]:
    """Each with the label and citation of its first record."""
    described: dict[str, str] = {}
    for record in methods_of(MODELS[model]):
        described.setdefault(record.name, f"{record.label[0].upper()}{record.label[1:]}: {record.citation}.")
    return described


def _write_examples(formatter: Any, examples: list[tuple[str, str]]) -> None:
    if not examples:
        return
    with formatter.section("Examples, which run in any folder"):
        for purpose, command in examples:
            if purpose:
                formatter.write(f"  # {purpose}\n")
            formatter.write("  " + " \\\n  ".join(_command_lines(command, formatter.width - 8)) + "\n")


def _command_lines(command: str, width: int) -> list[str]:
    """Broken only before a flag, so that it can be pasted."""
    first, *flags = re.split(r" (?=--)", command)
    lines = [first]
    for flag in flags:
        if len(lines[-1]) + len(flag) > width:
            lines.append(f"  {flag}")
        else:
            lines[-1] += f" {flag}"
    return lines


class _Entry(NamedTuple):
    flags: list[str]
    usage: str
    text: str


class GroupedCommand(TyperCommand):
    """A command whose options ``grouped`` has put under headings."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        _write_examples(formatter, EXAMPLES.get(self.name or "", []))
        self._write_sections(ctx, formatter)

    def _write_sections(self, ctx: Any, formatter: Any, model: str | None = None) -> None:
        for heading, entries in self._sections(ctx, model).items():
            with formatter.section(heading):
                formatter.write_dl([(entry.usage, entry.text) for entry in entries], col_max=26)

    def _sections(self, ctx: Any, model: str | None = None) -> dict[str, list[_Entry]]:
        helps = getattr(self.callback, "helps", {})
        sections: dict[str, list[_Entry]] = {heading: [] for heading in _FIRST_HEADINGS}
        for parameter in self.get_params(ctx):
            name = parameter.name or ""
            record = parameter.get_help_record(ctx)
            if record is None or (model and name == "model"):
                continue
            usage, text = record
            if model and isinstance(helps.get(name), OptionHelp):
                text = _help_for_model(name, helps[name], model)
            if text:
                usage = re.sub(r"list\[(\w+)\]", r"\1", usage)
                entry = _Entry([*parameter.opts, *parameter.secondary_opts], usage, text)
                sections.setdefault(self._heading(parameter), []).append(entry)
        sections[_LAST_HEADING] = sections.pop(_LAST_HEADING, [])
        return {heading: entries for heading, entries in sections.items() if entries}

    def _heading(self, parameter: Any) -> str:
        if parameter.param_type_name != "option":
            return "Arguments"
        if parameter.name == "help":
            return "Running"
        if parameter.name in FEW_NEED:
            return _LAST_HEADING
        return getattr(self.callback, "headings", {}).get(parameter.name, "Options")


class FitCommand(GroupedCommand):
    """``spdyn fit``: the models at a glance, or one of them in full."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        # --help is handled before the arguments are, so the model is looked for here: first, or after --help.
        pairs = zip(["--help", *args], args, strict=False)
        names = (spelling_of(word) for before, word in pairs if before == "--help")
        ctx.meta["model"] = next((name for name in names if name in NAMES), None)
        return super().parse_args(ctx, args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        name = ctx.meta.get("model")
        if name is None:
            self._write_overview(ctx, formatter)
        else:
            self._write_model(ctx, formatter, name)

    def _write_model(self, ctx: Any, formatter: Any, name: str) -> None:
        model = base_model(name)
        formatter.write_usage(f"{ctx.command_path} {name}", "[OPTIONS] FILE FORMULA")
        formatter.write_paragraph()
        with formatter.indentation():
            formatter.write_text(DESCRIPTIONS[name])
        _write_examples(formatter, MODEL_EXAMPLES.get(name) or MODEL_EXAMPLES[model])
        with formatter.section("Methods (the default is the first that suits the other options)"):
            formatter.write_dl(list(_methods(model).items()))
        self._write_sections(ctx, formatter, model)

    def _write_overview(self, ctx: Any, formatter: Any) -> None:
        formatter.write_usage(ctx.command_path, "[OPTIONS] MODEL FILE FORMULA")
        self.format_help_text(ctx, formatter)
        with formatter.section("Models"):
            formatter.write_dl(list(DESCRIPTIONS.items()))
        _write_examples(formatter, EXAMPLES["fit"])
        with formatter.section("Methods"):
            formatter.write_dl([(model, ", ".join(_methods(model))) for model in MODELS])
            cov_types = distinct(kind for record in METHODS for kind in record.cov_types)
            formatter.write_text(f"Covariances: {', '.join(cov_types)}.")
        sections = self._sections(ctx)
        del sections["Arguments"]
        for heading, entries in sections.items():
            flags = " ".join("/".join(entry.flags) for entry in entries)
            lines = textwrap.wrap(flags, formatter.width - 2, break_on_hyphens=False, break_long_words=False)
            formatter.write(f"\n{heading}:\n" + "".join(f"  {line}\n" for line in lines))
        formatter.write(f"\nFor what these options mean, name a model: {ctx.command_path} sar --help\n")
