"""The table of several fits side by side, and how it shows its numbers."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._errors import OptionError, check_choice, suggestion
from ..._messages import Name
from ...weights.interface import origin_of
from ..text.facts import covariance_in_words
from ..text.naming import own_coefficients, role_of, short_name
from ..text.summary import Summary
from .impacts import KINDS, impact_rows, impacts_at, impacts_title, is_dynamic
from .table import Table, decimals_for, fixed, number, pvalue

if TYPE_CHECKING:
    from ...results.classes.result import Result


# How a table of fits shows its numbers.


_USUAL_STARS = (0.1, 0.05, 0.01)
_MOST_DIGITS = 15
_STATISTICS = {"std_error": "Standard errors", "z": "z or t statistics", "p": "p-values", "interval": "", None: ""}


def star_levels(stars: Any) -> tuple[float, ...]:
    """From the weakest to the strongest."""
    if isinstance(stars, bool | np.bool_):
        return _USUAL_STARS if stars else ()
    levels = list(stars) if isinstance(stars, Iterable) else [stars]
    if not all(isinstance(each, Real) and 0 < float(each) < 1 for each in levels) or len({*levels}) < len(levels):
        raise OptionError(
            Name("stars"), f" must be True, False or distinct levels such as 0.05, 0.01, 0.001, not {stars!r}."
        )
    return tuple(sorted(map(float, levels), reverse=True))


def texts(option: str, value: Any) -> list[str]:
    """Of an option that takes one text or several."""
    values = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    if not all(isinstance(each, str) for each in values):
        raise OptionError(Name(option), f" must be text or a list of texts, not {value!r}.")
    return values


def named(wanted: Iterable[str], known: Sequence[str], what: str) -> list[str]:
    """Those of ``known``, in the order ``wanted``. The name of a categorical stands for all its levels."""
    found = []
    for name in wanted:
        if not (matches := [each for each in known if each == name or each.startswith(f"{name}[")]):
            raise OptionError(f"{name!r} is not {what}. {suggestion(name, known)}")
        found += matches
    return list(dict.fromkeys(found))


@dataclass(frozen=True)
class TableStyle:
    """The options of :func:`spdyn.compare`, which describes them."""

    stars: tuple[float, ...]
    statistic: str | None
    level: float
    digits: int | None
    labels: Mapping[str, str]
    terms: list[str] | None
    drop: list[str]
    measures: list[str] | None

    def __post_init__(self) -> None:
        check_choice("statistic", self.statistic, _STATISTICS)
        whole = isinstance(self.digits, Integral) and not isinstance(self.digits, bool)
        if self.digits is not None and not (whole and 0 <= self.digits <= _MOST_DIGITS):
            raise OptionError(Name("digits"), f" must be a whole number from 0 to {_MOST_DIGITS}, not {self.digits!r}.")
        if not isinstance(self.labels, Mapping) or not all(isinstance(each, str) for each in self.labels.values()):
            raise OptionError("labels must map names to the text to show, as in {'crime': 'Crime rate'}.")

    def label(self, name: str) -> str:
        return self.labels.get(name, name)

    def figure(self, value: float, decimals: int | None = None) -> str:
        """Without commas, which would be lost among those of intervals."""
        return (number(value, decimals) if self.digits is None else fixed(value, self.digits)).replace(",", "")

    def cells(self, row: pd.Series | None) -> list[str]:
        """The estimate in a row of ``tidy``, and what goes under it."""
        if row is None or np.isnan(row["estimate"]):
            return [""] * (1 + (self.statistic is not None))
        decimals = decimals_for(row["estimate"], row["std_error"])
        estimate = self.figure(row["estimate"], decimals) + "*" * sum(row["p"] < each for each in self.stars)
        if self.statistic is None:
            return [estimate]
        # No spillover is a property of the model, and not an estimate.
        if np.isnan(row["std_error"]) or row["std_error"] == row["estimate"] == 0:
            return [estimate, ""]
        if self.statistic == "interval":
            return [estimate, f"[{self.figure(row['lower'], decimals)}, {self.figure(row['upper'], decimals)}]"]
        below = {"std_error": self.figure(row["std_error"], decimals), "z": fixed(row["z"], 2), "p": pvalue(row["p"])}
        return [estimate, f"({below[self.statistic]})"]

    def key(self) -> str:
        """What the brackets and stars mean."""
        parts = [f"{words} in parentheses."] if (words := _STATISTICS[self.statistic]) else []
        parts += [f"{100 * self.level:g}% confidence intervals in brackets."] * (self.statistic == "interval")
        if self.stars:
            parts.append(", ".join(f"{'*' * count} p < {each:g}" for count, each in enumerate(self.stars, 1)) + ".")
        return " ".join(parts)


# The table of several fits side by side.


# What all fits share of these is said once, under the table.
_SETTINGS = ("Weights", "Effects", "Covariance")


def _weights(result: Result) -> str:
    fit = result._fit
    if fit.design.weights is None or not (fit.problem.engines or fit.design.durbin):
        return ""
    return "distance decay" if fit.family is not None else origin_of(fit.design.weights).source


def _effects(result: Result) -> str:
    fit = result._fit
    return ", ".join(map(str, filter(None, [fit.options.get("effects"), *fit.design.levels])))


def _enters(variable: str, terms: list[str]) -> bool:
    name = re.escape(variable.partition("[")[0])
    return any(re.search(rf"(?<!\w){name}(?!\w)", each) for each in terms)


def _measures(style: TableStyle) -> dict[str, Callable[[Result], str]]:
    def criterion(name: str) -> Callable[[Result], str]:
        return lambda result: fixed(getattr(result, name), 2).replace(",", "")

    return {
        "Outcome": lambda result: style.label(result._fit.design.outcome_name),
        "Model": lambda result: short_name(result._fit),
        "Method": lambda result: result._fit.method,
        "Weights": _weights,
        "Effects": _effects,
        "Covariance": covariance_in_words,
        "Observations": lambda result: f"{result.nobs:,}",
        "R²": lambda result: fixed(result.r2, 3),
        "Within R²": lambda result: fixed(result.r2_within, 3),
        "sigma2": lambda result: style.figure(result.sigma2),
        "Log-likelihood": criterion("loglik"),
        "AIC": criterion("aic"),
        "BIC": criterion("bic"),
    }


@dataclass
class SideBySide:
    """The table, as it is put together from the top."""

    results: list[Result]
    names: list[str]
    style: TableStyle
    rows: list[list[str]] = field(default_factory=list)
    rules: list[int] = field(default_factory=list)
    headings: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    numbers: list[pd.DataFrame] = field(default_factory=list)

    def _label(self, term: str) -> str:
        """A spatial lag follows the label of its regressor."""
        lagged = {lag: own for each in self.results for own, lag in each._fit.design.durbin.items()}
        if term not in self.style.labels and lagged.get(term) in self.style.labels:
            return f"W × {self.style.labels[lagged[term]]}"
        return self.style.label(term)

    def _add_estimates(self, tables: list[pd.DataFrame], terms: list[str], kind: str) -> None:
        for term in terms:
            cells = [self.style.cells(each.loc[term] if term in each.index else None) for each in tables]
            for at, line in enumerate(zip(*cells, strict=True)):
                self.rows.append(["" if at else self._label(term), *line])
        for name, table in zip(self.names, tables, strict=True):
            shown = table.loc[[each for each in terms if each in table.index]]
            self.numbers.append(pd.concat({(name, kind): shown.rename_axis("term")}, names=["fit", "kind"]))

    def _terms(self) -> list[str]:
        regressors = [name for each in self.results for name in each._fit.design.regressors]
        return list(dict.fromkeys([*regressors, *(name for each in self.results for name in each.params.index)]))

    def _chosen(self, known: list[str]) -> list[str]:
        what = "a term of these fits"
        kept = known if self.style.terms is None else named(self.style.terms, known, what)
        dropped = named(self.style.drop, known, what)
        return [each for each in kept if each not in dropped]

    def add_coefficients(self) -> None:
        terms = self._chosen(self._terms())
        self._add_estimates([each.tidy(self.style.level) for each in self.results], terms, "coefficient")
        own = {name for each in self.results for name in own_coefficients(each._fit)} - {*self.style.labels}
        if roles := [f"{name} is the {role_of(name)}" for name in terms if name in own]:
            self.notes.append("; ".join(roles) + ".")

    def add_impacts(self, horizon: str | int) -> None:
        by = "variable" if any(each._fit.margins().entangled() for each in self.results) else "term"
        tables = [impact_rows(each, impacts_at(each, horizon, by), self.style.level) for each in self.results]
        found = list(dict.fromkeys(name for each in tables for name in each.index.get_level_values(0)))
        chosen = self._chosen(terms := self._terms())
        # A variable that is not itself a term, as x is not in log(x), goes with the terms that it enters.
        others = [each for each in found if each not in terms and (_enters(each, chosen) or not _enters(each, terms))]
        names = [each for each in chosen if each in found] + others
        title = impacts_title(any(map(is_dynamic, self.results)), horizon)
        for kind in KINDS:
            self.rules.append(len(self.rows))
            self.headings.append(len(self.rows))
            self.rows.append([self.style.label(f"{title}: {kind}"), *[""] * len(tables)])
            self._add_estimates(
                [each[each.index.get_level_values(1) == kind].droplevel(1) for each in tables], names, kind
            )
        if by == "variable":
            self.notes.append("Impacts are average marginal effects of each variable, through all the terms it enters.")

    def add_measures(self, groups: dict[int, int] | None, *, with_model: bool) -> None:
        """``groups`` has the same number for the positions of fits whose likelihoods can be compared."""
        measures, wanted = _measures(self.style), self.style.measures
        spelt = [each.replace("R2", "R²") for each in wanted] if wanted is not None else list(measures)
        shown = named(spelt, list(measures), "a measure of fit")
        self.rules.append(len(self.rows))
        for name in shown:
            cells = [measures[name](each) for each in self.results]
            distinct = {*filter(None, cells)} if name == "Weights" else {*cells}
            if wanted is None and ((name == "Model" and not with_model) or (name == "Within R²" and not any(cells))):
                continue
            if wanted is None and name in _SETTINGS and len(distinct) <= 1:
                self.notes += [f"{name}: {each}." for each in distinct if each]
            else:
                self.rows.append([self.style.label(name), *cells])
        if groups is not None and {"Log-likelihood", "AIC", "BIC"} & {*shown}:
            self.rows.append(
                ["Comparable", *(f"group {groups[at]}" if at in groups else "" for at in range(len(cells)))]
            )
        if "R²" in shown and any(each._fit.method != "ols" for each in self.results):
            self.notes.append("Except for least squares, R² is the squared correlation of outcome and prediction.")

    def summary(self, title: str, columns: list[str], remarks: list[str]) -> Summary:
        """``columns`` name the fits in the frame."""
        rules = tuple(each for each in self.rules if 0 < each < len(self.rows))
        # Where the headings name the models, only the frame needs that row.
        is_said = columns != self.names and self.style.measures is None
        rows = [row for at, row in enumerate(self.rows) if not (is_said and at >= self.rules[-1] and row[0] == "Model")]
        table = Table(["", *self.names], rows, rules, tuple(self.headings), centred=True)
        key = " ".join(filter(None, [self.style.key(), *self.notes]))
        frame, numbers = pd.DataFrame(self.rows, columns=["", *columns]), pd.concat(self.numbers).reset_index()
        return Summary(title, {}, table, [*filter(None, [key]), *remarks], frame, sheets=[("Numbers", numbers)])
