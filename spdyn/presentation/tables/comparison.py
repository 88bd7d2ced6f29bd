"""The table of several fits side by side, and how it shows its numbers."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import OptionError, check_choice, suggestion
from ..._messages import Name
from ..text.naming import ModelDescription, role_of
from ..text.summary import Summary
from .impacts import KINDS
from .table import Table, decimals_for, fixed, number, pvalue

_USUAL_STARS = (0.1, 0.05, 0.01)
_MOST_DIGITS = 15
"""A float holds no more."""
_STATISTICS = {"std_error": "Standard errors", "z": "z or t statistics", "p": "p-values", "interval": "", None: ""}
_SETTINGS = ("Weights", "Effects", "Covariance")
"""What all fits share of these is said once, under the table."""


def star_levels(stars: Any) -> tuple[float, ...]:
    """From the weakest to the strongest."""
    if isinstance(stars, bool | np.bool_):
        return _USUAL_STARS if stars else ()
    levels = list(stars) if isinstance(stars, Iterable) else [stars]
    if not all(isinstance(level, Real) and 0 < float(level) < 1 for level in levels) or len({*levels}) < len(levels):
        raise OptionError(
            Name("stars"), f" must be True, False or distinct levels such as 0.05, 0.01, 0.001, not {stars!r}."
        )
    return tuple(sorted(map(float, levels), reverse=True))


def texts(option: str, value: Any) -> list[str]:
    """Of an option that takes one text or several."""
    values = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    if not all(isinstance(text, str) for text in values):
        raise OptionError(Name(option), f" must be text or a list of texts, not {value!r}.")
    return values


def _matching(wanted: Iterable[str], known: Sequence[str], what: str) -> list[str]:
    """Those of ``known``, in the order ``wanted``. The name of a categorical stands for all its levels."""
    found = []
    for name in wanted:
        matches = [other for other in known if other == name or other.startswith(f"{name}[")]
        if not matches:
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
        if not isinstance(self.labels, Mapping) or not all(isinstance(text, str) for text in self.labels.values()):
            raise OptionError("labels must map names to the text to show, as in {'crime': 'Crime rate'}.")

    def label(self, name: str) -> str:
        return self.labels.get(name, name)

    def figure(self, value: float, decimals: int | None = None) -> str:
        """Without commas, which would be lost among those of intervals."""
        return (number(value, decimals) if self.digits is None else fixed(value, self.digits)).replace(",", "")

    def entries(self, row: pd.Series | None) -> list[str]:
        """The estimate in a row of ``tidy``, and what goes under it."""
        if row is None or np.isnan(row["estimate"]):
            return [""] if self.statistic is None else ["", ""]
        decimals = decimals_for(row["estimate"], row["std_error"])
        stars = "".join("*" for level in self.stars if row["p"] < level)
        estimate = self.figure(row["estimate"], decimals) + stars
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
        parts = []
        if self.statistic == "interval":
            parts.append(f"{100 * self.level:g}% confidence intervals in brackets.")
        elif self.statistic is not None:
            parts.append(f"{_STATISTICS[self.statistic]} in parentheses.")
        if self.stars:
            parts.append(", ".join(f"{'*' * count} p < {level:g}" for count, level in enumerate(self.stars, 1)) + ".")
        return " ".join(parts)


@dataclass(frozen=True, eq=False)
class ComparedFit:
    """One column of the table. ``estimates`` is from ``tidy()``, and an R² is computed only if it is shown."""

    model: ModelDescription
    estimates: pd.DataFrame
    regressors: list[str]
    weights: str
    effects: str
    covariance: str
    nobs: int
    sigma2: float
    loglik: float
    aic: float
    bic: float
    r2: Callable[[], float]
    r2_within: Callable[[], float]


def _measures(style: TableStyle) -> dict[str, Callable[[ComparedFit], str]]:
    def criterion(value: float) -> str:
        return fixed(value, 2).replace(",", "")

    return {
        "Outcome": lambda fit: style.label(fit.model.outcome),
        "Model": lambda fit: fit.model.short_name,
        "Method": lambda fit: fit.model.method,
        "Weights": lambda fit: fit.weights,
        "Effects": lambda fit: fit.effects,
        "Covariance": lambda fit: fit.covariance,
        "Observations": lambda fit: f"{fit.nobs:,}",
        "R²": lambda fit: fixed(fit.r2(), 3),
        "Within R²": lambda fit: fixed(fit.r2_within(), 3),
        "sigma2": lambda fit: style.figure(fit.sigma2),
        "Log-likelihood": lambda fit: criterion(fit.loglik),
        "AIC": lambda fit: criterion(fit.aic),
        "BIC": lambda fit: criterion(fit.bic),
    }


def _enters(variable: str, terms: list[str]) -> bool:
    name = re.escape(variable.partition("[")[0])
    return any(re.search(rf"(?<!\w){name}(?!\w)", term) for term in terms)


@dataclass
class SideBySide:
    """The table, as it is put together from the top."""

    fits: list[ComparedFit]
    names: list[str]
    style: TableStyle
    rows: list[list[str]] = field(default_factory=list)
    rules: list[int] = field(default_factory=list)
    headings: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    numbers: list[pd.DataFrame] = field(default_factory=list)

    def _label(self, term: str) -> str:
        """A spatial lag follows the label of its regressor."""
        lagged = {lag: own for fit in self.fits for own, lag in fit.model.durbin.items()}
        if term not in self.style.labels and lagged.get(term) in self.style.labels:
            return f"W × {self.style.labels[lagged[term]]}"
        return self.style.label(term)

    def _add_estimates(self, tables: list[pd.DataFrame], terms: list[str], kind: str) -> None:
        for term in terms:
            entries = [self.style.entries(table.loc[term] if term in table.index else None) for table in tables]
            for at, line in enumerate(zip(*entries, strict=True)):
                self.rows.append(["" if at else self._label(term), *line])
        for name, table in zip(self.names, tables, strict=True):
            shown = table.loc[[term for term in terms if term in table.index]]
            self.numbers.append(pd.concat({(name, kind): shown.rename_axis("term")}, names=["fit", "kind"]))

    def _terms(self) -> list[str]:
        """Of all the fits, the regressors first."""
        regressors = [name for fit in self.fits for name in fit.regressors]
        coefficients = [name for fit in self.fits for name in fit.estimates.index]
        return list(dict.fromkeys([*regressors, *coefficients]))

    def _chosen(self, known: list[str]) -> list[str]:
        what = "a term of these fits"
        kept = known if self.style.terms is None else _matching(self.style.terms, known, what)
        dropped = _matching(self.style.drop, known, what)
        return [term for term in kept if term not in dropped]

    def add_coefficients(self) -> None:
        terms = self._chosen(self._terms())
        self._add_estimates([fit.estimates for fit in self.fits], terms, "coefficient")
        unlabelled = {name for fit in self.fits for name in fit.model.own_coefficients} - {*self.style.labels}
        roles = [f"{name} is the {role_of(name)}" for name in terms if name in unlabelled]
        if roles:
            self.notes.append("; ".join(roles) + ".")

    def add_impacts(self, tables: list[pd.DataFrame], title: str, by: str) -> None:
        """``tables`` has the impacts of each fit by name and kind, with the columns of ``tidy()``."""
        found = list(dict.fromkeys(name for table in tables for name in table.index.get_level_values(0)))
        terms = self._terms()
        chosen = self._chosen(terms)
        # A variable that is not itself a term, as x is not in log(x), goes with the terms that it enters.
        variables = [name for name in found if name not in terms]
        names = [name for name in chosen if name in found]
        names += [name for name in variables if _enters(name, chosen) or not _enters(name, terms)]
        for kind in KINDS:
            self.rules.append(len(self.rows))
            self.headings.append(len(self.rows))
            self.rows.append([self.style.label(f"{title}: {kind}"), *[""] * len(tables)])
            of_kind = [table[table.index.get_level_values(1) == kind].droplevel(1) for table in tables]
            self._add_estimates(of_kind, names, kind)
        if by == "variable":
            self.notes.append("Impacts are average marginal effects of each variable, through all the terms it enters.")

    def _add_if_telling(self, name: str, entries: list[str], with_model: bool) -> None:
        """A measure that was not asked for by name."""
        if (name == "Model" and not with_model) or (name == "Within R²" and not any(entries)):
            return
        distinct = {*filter(None, entries)} if name == "Weights" else {*entries}
        if name in _SETTINGS and len(distinct) <= 1:
            self.notes += [f"{name}: {setting}." for setting in distinct if setting]
        else:
            self.rows.append([self.style.label(name), *entries])

    def add_measures(self, groups: dict[int, int] | None, *, with_model: bool) -> None:
        """``groups`` has the same number for the positions of fits whose likelihoods can be compared."""
        measures = _measures(self.style)
        wanted = self.style.measures
        spelt = list(measures) if wanted is None else [name.replace("R2", "R²") for name in wanted]
        shown = _matching(spelt, list(measures), "a measure of fit")
        self.rules.append(len(self.rows))
        for name in shown:
            entries = [measures[name](fit) for fit in self.fits]
            if wanted is None:
                self._add_if_telling(name, entries, with_model)
            else:
                self.rows.append([self.style.label(name), *entries])
        if groups is not None and {"Log-likelihood", "AIC", "BIC"} & {*shown}:
            entries = [f"group {groups[at]}" if at in groups else "" for at in range(len(self.fits))]
            self.rows.append(["Comparable", *entries])
        if "R²" in shown and any(fit.model.method != "ols" for fit in self.fits):
            self.notes.append("Except for least squares, R² is the squared correlation of outcome and prediction.")

    def summary(self, title: str, columns: list[str], remarks: list[str]) -> Summary:
        """``columns`` name the fits in the frame."""
        rows = self.rows
        if columns != self.names and self.style.measures is None:
            # The headings name the models, so only the frame needs that row.
            first_measure = self.rules[-1]
            rows = rows[:first_measure] + [row for row in rows[first_measure:] if row[0] != "Model"]
        rules = tuple(at for at in self.rules if 0 < at < len(self.rows))
        table = Table(["", *self.names], rows, rules, tuple(self.headings), centred=True)
        key = " ".join(filter(None, [self.style.key(), *self.notes]))
        frame = pd.DataFrame(self.rows, columns=["", *columns])
        numbers = pd.concat(self.numbers).reset_index()
        return Summary(title, {}, table, [*filter(None, [key]), *remarks], frame, sheets=[("Numbers", numbers)])
