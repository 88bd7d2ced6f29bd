"""What the summary of a fit says: its facts, and the tables that it adds asked or unasked."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import DataWarning, EstimationError, FormulaError, SizeError, check_flags, ignoring_warnings, listing
from ..._messages import Call, Message, phrased
from ...estimators.diagnostics.instruments import instrument_tests
from ...linalg.engine import Engine
from ...presentation.tables.impacts import IMPACTS_NOTE, KINDS, impacts_title
from ...presentation.tables.table import Table, decimals_for, fixed, formatted, number, row_name
from ...presentation.text.diagnosis import diagnostic_table, diagnostic_verdicts
from ...presentation.text.summary import Summary
from ...weights import Weights
from ...weights.interface import origin_of
from ..fit import Fit
from ..impacts.horizons import checked_impacts, impacts_at
from ..inference.hypothesis import in_brief
from ..r_squared import r2, r2_reduced, r2_within
from ..regimes import chow_test, regime_table
from .description import Reportable, covariance_in_words, describe, horizon_of, impact_rows, weights_in_words

# A summary must not keep anyone waiting for a table that they did not ask for.
_SUMMARISED_ENTRIES = 500_000
_SUMMARISED_REGRESSORS = 100
_DIAGNOSED_UNITS = 50_000

_FIRST_OPTIONS = ("effects", "approach", "random_effects")
_SHOWN_ELSEWHERE = ("hybrid", "decay")
"""Options that show as a note and as facts of their own."""
_OPTION_WORDS = {("approach", "mixed"): "transform for units, direct for periods"}
_INSTRUMENT_TESTS = {
    "overidentification": ("Hansen's J", "chi2"),
    "durbin_wu_hausman": ("Durbin-Wu-Hausman", "F"),
    "anselin_kelejian": ("Anselin-Kelejian", "chi2"),
}
_STRENGTH = "conditional_f["


def full_summary(result: Reportable, impacts: bool | str | int, diagnostics: bool | None) -> Summary:
    """With the tables that ``Result.summary`` is asked for."""
    if diagnostics is None:
        tests = unasked_diagnostics(result)
    else:
        check_flags(diagnostics=diagnostics)
        tests = result.diagnostics() if diagnostics else None
    return summarise(result, True, _asked_impacts(result._fit, impacts), tests)


def summarise(
    result: Reportable,
    with_impacts: bool,
    impacts: Mapping[str, pd.DataFrame] | None = None,
    diagnostics: pd.DataFrame | None = None,
    *,
    with_keys: bool = False,
) -> Summary:
    """``impacts`` are tables by their titles. Without any, ``with_impacts`` adds those that no reader should miss."""
    fit = result._fit
    model = describe(fit)
    estimates = result._estimates()
    sections: list[Table] = []
    notes: list[str] = []
    if with_impacts and not impacts:
        sections, notes = _entangled_impacts(result)
        sections += _long_run_impacts(result)
    numbers = [estimates]
    sheets = []
    for title, table in (impacts or {}).items():
        rows = impact_rows(fit, table)
        sections.append(_for_reading(fit, rows, title))
        numbers.append(rows.set_axis([f"{title}: {row_name(key)}" for key in rows.index]))
        sheets.append((title, table.reset_index()))
    if diagnostics is not None:
        sections.append(diagnostic_table(diagnostics, with_keys=with_keys))
        sheets.append(("Diagnostics", diagnostics.reset_index()))
        notes += diagnostic_verdicts(model, diagnostics)
    notes += [Message("Warning: ", warning) for warning in result._remarks.warnings]
    notes += [Message("Note: ", note) for note in result._remarks.notes]
    lines = model.legend()
    if impacts:
        lines.append(IMPACTS_NOTE)
    lines += map(phrased, notes)
    frame = pd.concat(numbers).rename_axis("term").reset_index()
    return Summary(title_of(fit), facts_of(result), _for_reading(fit, estimates), lines, frame, sections, sheets)


def title_of(fit: Fit) -> str:
    return f"{describe(fit).title} of {fit.design.outcome_name}, by {fit.record.label}"


# Tables.


def _for_reading(fit: Fit, table: pd.DataFrame, title: str = "") -> Table:
    statistic = "t" if np.isfinite(fit.residual_df) else "z"
    return formatted(table.rename(columns={"lower": "2.5%", "upper": "97.5%", "z": statistic}), title)


def unasked_diagnostics(result: Reportable) -> pd.DataFrame | None:
    """Least squares is given weights for the sake of the tests."""
    fit = result._fit
    wanted = fit.method == "ols" and fit.design.weights is not None and fit.problem.outcome.size <= _DIAGNOSED_UNITS
    try:
        return result.diagnostics() if wanted else None
    except EstimationError:
        return None


def _asked_impacts(fit: Fit, impacts: bool | str | int) -> dict[str, pd.DataFrame]:
    """By title: by term, and by variable too where one enters several terms."""
    if impacts is False:
        return {}
    horizon = horizon_of(impacts)
    title = impacts_title(fit.is_dynamic, horizon)
    if not fit.margins().entangled():
        return {title: checked_impacts(fit, "term", horizon)}
    with ignoring_warnings(DataWarning, remedy=Call("impacts", by="variable")):
        return {f"{title} by {by}": checked_impacts(fit, by, horizon) for by in ("term", "variable")}


def _are_quick(result: Reportable) -> bool:
    width = len(result._fit.design.regressors)
    return result.nobs * width <= _SUMMARISED_ENTRIES and width <= _SUMMARISED_REGRESSORS


def _entangled_impacts(result: Reportable) -> tuple[list[Table], list[str]]:
    """The tables and notes that a summary adds where a variable enters several terms."""
    fit = result._fit
    try:
        entangled = fit.margins().entangled()
    except FormulaError as error:
        return [], [Message("Note: ", error)]
    if not entangled:
        return [], []
    note = f"Note: Several terms hold {listing(entangled)}, so no one coefficient is the effect of the variable."
    if not _are_quick(result):
        return [], [Message(f"{note} That is in ", Call("impacts", by="variable"), ".")]
    title = impacts_title(fit.is_dynamic, "short")
    try:
        tables = {by: impacts_at(fit, by) for by in ("term", "variable")}
    except (EstimationError, SizeError) as error:
        return [], [Message(f"{note} ", error)]
    columns = [*KINDS, *(f"{kind}_se" for kind in KINDS)]
    return [formatted(table[columns], f"{title} by {by}") for by, table in tables.items()], [note]


def _long_run_impacts(result: Reportable) -> list[Table]:
    """A dynamic panel's long-run impacts with their intervals, where it has any and they come at once."""
    fit = result._fit
    if not (fit.is_dynamic and fit.design.regressors and _are_quick(result)):
        return []
    try:
        table = impacts_at(fit, "variable" if fit.margins().entangled() else "term", "long")
    except (EstimationError, FormulaError, SizeError):
        return []
    rows = {
        f"{name}, {kind}": row[[kind, f"{kind}_lower", f"{kind}_upper"]].to_numpy()
        for name, row in table.iterrows()
        for kind in KINDS
    }
    return [formatted(pd.DataFrame(rows, ["estimate", "2.5%", "97.5%"]).T, "Long-run impacts")]


# Facts: the lines above the table, by their labels.


def facts_of(result: Reportable) -> dict[str, str]:
    fit = result._fit
    facts = _sample_facts(fit, result.nobs)
    facts |= _specification_facts(fit)
    facts |= _regime_facts(fit)
    facts |= _option_facts(fit.options)
    facts["Covariance"] = covariance_in_words(fit)
    facts |= _measure_facts(result)
    facts |= _instrument_facts(fit)
    facts |= result._own_facts()
    if fit.is_checked:
        facts["Checks"] = "; ".join(f"{assumption.name}: {assumption.verdict}" for assumption in result._assumptions)
    return facts


def with_std_error(value: float, std_error: float) -> str:
    decimals = decimals_for(value, std_error)
    text = number(value, decimals)
    return f"{text} (s.e. {number(std_error, decimals)})" if np.isfinite(std_error) else text


def period_weights_in_words(links: Weights | None, engines: Sequence[Engine]) -> str:
    is_standardised = all(engine.island_share is not None for engine in engines)
    parts = ["one matrix for each period", "row-standardised" if is_standardised else "not standardised"]
    if links is not None and origin_of(links).source:
        parts.append(f"from {origin_of(links).source}")
    return ", ".join(parts)


def _sample_facts(fit: Fit, nobs: int) -> dict[str, str]:
    design = fit.design
    n, periods = fit.problem.outcome.shape
    observations = f"{nobs:,}"
    details = [f"{n:,} units × {periods} periods"] if periods > 1 else []
    if design.unknown is not None:
        observations += f" of {n * periods:,} cells used"
        details.append(f"{int(design.unknown.sum()):,} {design.request.missing}")
    if details:
        observations += f" ({'; '.join(details)})"
    return {"Formula": design.request.formula, "Observations": observations}


def _specification_facts(fit: Fit) -> dict[str, str]:
    design = fit.design
    facts = {}
    if design.levels:
        facts["Absorbed"] = ", ".join(f"{name} ({len(levels):,} levels)" for name, levels in design.levels.items())
    for label, weights in (("Weights", design.weights), ("Error weights", design.error_weights)):
        if weights is not None:
            facts[label] = weights_in_words(weights, "decay with distance" if fit.family is not None else None)
    if fit.period_engines:
        facts["Weights"] = period_weights_in_words(design.weights, fit.period_engines)
    if fit.problem.moving_average:
        facts["Error process"] = "moving average, u = e + lam M e"
    if design.request.case_weights is not None:
        facts["Case weights"] = str(design.request.case_weights)
    return facts


def _regime_facts(fit: Fit) -> dict[str, str]:
    if fit.design.regimes is None:
        return {}
    table = regime_table(fit)
    sizes = ", ".join(f"{level} ({count:,})" for level, count in table["nobs"].items())
    facts = {"Regimes": f"{table.index.name}: {sizes}"}
    if "regime variances" in fit.features:
        variances = (f"{level}: {number(sigma2)}" for level, sigma2 in table["sigma2"].items())
        facts["sigma2 by regime"] = ", ".join(variances)
    # Too few clusters leave no joint test, and with variances alone there is nothing to test.
    with suppress(EstimationError):
        facts["Chow test"] = in_brief(chow_test(fit, None))
    return facts


def _option_facts(options: Mapping[str, Any]) -> dict[str, str]:
    """A line for each resolved option that has a value."""
    facts = {}
    for name in dict.fromkeys([*_FIRST_OPTIONS, *options]):
        value = options.get(name)
        if value is None or name in _SHOWN_ELSEWHERE:
            continue
        if isinstance(value, bool):
            value = "yes" if value else "no"
        facts[name.replace("_", " ").capitalize()] = _OPTION_WORDS.get((name, str(value)), str(value))
    return facts


def _explained(fit: Fit) -> str:
    others = []
    if fit.problem.lag is not None:
        others.append(f"{fixed(r2_reduced(fit), 3)} without the neighbours' outcomes")
    within = r2_within(fit)
    if np.isfinite(within):
        others.append(f"{fixed(within, 3)} within, net of the effects")
    text = fixed(r2(fit), 3)
    return f"{text} ({'; '.join(others)})" if others else text


def _measure_facts(result: Reportable) -> dict[str, str]:
    fit = result._fit
    facts = {"R²" if fit.method == "ols" else "Pseudo-R²": _explained(fit)}
    facts["sigma2"] = with_std_error(result.sigma2, result.sigma2_se)
    if np.isfinite(result.loglik):
        facts["Log-likelihood"] = f"{result.loglik:,.2f} (AIC {result.aic:,.2f}, BIC {result.bic:,.2f})"
        if fit.is_dynamic:
            facts["Log-likelihood"] += ", not for choosing tau or eta"
    if fit.estimate.spectra:
        facts["Numerics"] = str(result.numerics)
    return facts


def _instrument_facts(fit: Fit) -> dict[str, str]:
    instruments = fit.design.request.instruments
    tests = instrument_tests(fit.problem, fit.estimate, None if fit.design.weights is None else fit.whole_map())
    facts = {} if instruments is None else {"Instruments": instruments}
    strengths = {name[len(_STRENGTH) : -1]: row for name, row in tests.items() if name.startswith(_STRENGTH)}
    if strengths:
        facts["First-stage F"] = ", ".join(f"{name} {row.statistic:.1f}" for name, row in strengths.items())
    if len(strengths) > 1:
        facts["First-stage F"] += " (each given the others)"
    for name, (label, distribution) in _INSTRUMENT_TESTS.items():
        row = tests.get(name)
        if row is not None and math.isfinite(row.statistic):
            facts[label] = f"{distribution}({row.df:.0f}) = {row.statistic:.4f}, p = {row.pvalue:.4g}"
    return facts
