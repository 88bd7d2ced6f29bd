"""``--help``: options under headings, examples, and for ``fit`` only what the named model takes.

An option is shown for every model unless the method records or the start of its help, as in "sdpd: …", narrow it.
"""

from __future__ import annotations

import re
import textwrap
from typing import Any

from typer.core import TyperCommand

from ..methods.catalogue import METHODS, methods_of
from ..methods.choice import cov_type_help, distinct, option_help
from ..methods.record import FEATURES, Method
from .specification import DESCRIPTIONS, MODELS, NAMES, base_model, spelling_of

# The examples in ``--help``, each with its purpose. Those of one list run in order, in an empty folder.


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


# ``--help``: options under headings, examples, and for ``fit`` only what the named model takes.


_PANELS = ("panel", "sdpd")
_WORD = "|".join([*MODELS, "Panels"])
_FOR_MODELS = re.compile(rf"(?:^|(?<=\. ))((?:{_WORD})(?:, (?:{_WORD}))*): ")
_FIRST = ("Arguments", "The model", "Units and periods", "Neighbours", "Estimation", "Impacts, tests and shocks")
_COV_TYPES = {"cluster": "cluster", "kernel": "hac", "lags": "driscoll-kraay"}


def _is_offered(name: str, records: list[Method]) -> bool:
    """False for an option that the records know of, and that none of these takes."""
    feature = name.replace("_", " ")
    if name in _COV_TYPES:
        return any(_COV_TYPES[name] in each.cov_types for each in records)
    if not any(each.option(name) for each in METHODS) and feature not in FEATURES:
        return True
    return any(each.option(name) or feature in (*each.supports, *each.requires) for each in records)


def _sentences_for(text: str, model: str) -> str:
    """Those for all models, then those for this one."""
    shared, *parts = _FOR_MODELS.split(text)
    for names, sentence in zip(parts[::2], parts[1::2], strict=True):
        if model in names.split(", ") or ("Panels" in names and model in _PANELS):
            is_value = re.match(r"[\w-]+([,.]| \(default\)| or )", sentence)
            shared += sentence if is_value else sentence[0].upper() + sentence[1:]
    return shared.strip()


def help_for(name: str, text: str, model: str) -> str:
    """The help of an option for one model; empty if it does not apply."""
    records = methods_of(MODELS[model])
    if not _is_offered(name, records):
        return ""
    if name == "method":
        return "One of the methods above."
    if name == "cov_type":
        return f"Default: the method's first. {cov_type_help(records)}"
    if any((option := each.option(name)) and option.choices for each in records):
        return option_help(name, records)
    return _sentences_for(text, model)


def _methods(model: str) -> list[tuple[str, str]]:
    found: dict[str, Method] = {}
    for record in methods_of(MODELS[model]):
        found.setdefault(record.name, record)
    return [(name, f"{each.label[0].upper()}{each.label[1:]}: {each.citation}.") for name, each in found.items()]


def _write_examples(formatter: Any, examples: list[tuple[str, str]]) -> None:
    if not examples:
        return
    with formatter.section("Examples, which run in any folder"):
        for purpose, command in examples:
            # Broken only before a flag, so that it can be pasted.
            first, *flags = re.split(r" (?=--)", command)
            lines = [first]
            for flag in flags:
                if len(lines[-1]) + len(flag) > formatter.width - 8:
                    lines.append(f"  {flag}")
                else:
                    lines[-1] += f" {flag}"
            formatter.write(f"  # {purpose}\n" * bool(purpose) + "  " + " \\\n  ".join(lines) + "\n")


class Teaching(TyperCommand):
    """A command whose options ``grouped`` has put under headings."""

    def sections(self, ctx: Any, model: str | None = None) -> dict[str, list[tuple[Any, str, str]]]:
        """Under each heading, the parameters with their spelling and help."""
        headings = getattr(self.callback, "headings", {})
        found: dict[str, list[tuple[Any, str, str]]] = {heading: [] for heading in _FIRST}
        for parameter in self.get_params(ctx):
            if (record := parameter.get_help_record(ctx)) is None or (model and parameter.name == "model"):
                continue
            is_option = parameter.param_type_name == "option"
            heading = headings.get(parameter.name, "Running" if parameter.name == "help" else "Options")
            if text := help_for(parameter.name or "", record[1], model) if model and is_option else record[1]:
                found.setdefault(heading if is_option else "Arguments", []).append((parameter, record[0], text))
        return {heading: entries for heading, entries in found.items() if entries}

    def write_sections(self, ctx: Any, formatter: Any, model: str | None = None) -> None:
        for heading, entries in self.sections(ctx, model).items():
            with formatter.section(heading):
                rows = [(re.sub(r"list\[(\w+)\]", r"\1", spelling), text) for _, spelling, text in entries]
                formatter.write_dl(rows, col_max=26)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        _write_examples(formatter, EXAMPLES.get(self.name or "", []))
        self.write_sections(ctx, formatter)


class TeachingModels(Teaching):
    """``spdyn fit``: the models at a glance, or one of them in full."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        # --help is handled before the arguments are.
        names = (spelling_of(each) for before, each in zip(["--help", *args], args, strict=False) if before == "--help")
        ctx.meta["model"] = next((each for each in names if each in NAMES), None)
        return super().parse_args(ctx, args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        if (name := ctx.meta.get("model")) is None:
            self._write_overview(ctx, formatter)
            return
        model = base_model(name)
        formatter.write_usage(f"{ctx.command_path} {name}", "[OPTIONS] FILE FORMULA")
        formatter.write_paragraph()
        with formatter.indentation():
            formatter.write_text(DESCRIPTIONS[name])
        _write_examples(formatter, MODEL_EXAMPLES.get(name) or MODEL_EXAMPLES[model])
        with formatter.section("Methods (the default is the first that suits the other options)"):
            formatter.write_dl(_methods(model))
        self.write_sections(ctx, formatter, model)

    def _write_overview(self, ctx: Any, formatter: Any) -> None:
        formatter.write_usage(ctx.command_path, "[OPTIONS] MODEL FILE FORMULA")
        self.format_help_text(ctx, formatter)
        with formatter.section("Models"):
            formatter.write_dl(list(DESCRIPTIONS.items()))
        _write_examples(formatter, EXAMPLES["fit"])
        with formatter.section("Methods"):
            formatter.write_dl([(each, ", ".join(dict(_methods(each)))) for each in MODELS])
            formatter.write_text(f"Covariances: {', '.join(distinct(k for each in METHODS for k in each.cov_types))}.")
        for heading, entries in list(self.sections(ctx).items())[1:]:
            flags = " ".join("/".join([*each.opts, *each.secondary_opts]) for each, _, _ in entries)
            lines = textwrap.wrap(flags, formatter.width - 2, break_on_hyphens=False, break_long_words=False)
            formatter.write(f"\n{heading}:\n" + "".join(f"  {line}\n" for line in lines))
        formatter.write(f"\nFor what these options mean, name a model: {ctx.command_path} sar --help\n")
