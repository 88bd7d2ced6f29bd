"""What the summary of a result says."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from ..._errors import EstimationError, FormulaError, SizeError, check_flags, listing
from ..._messages import Call, Message
from ...estimators.core.problem import Overidentification
from ...estimators.core.sandwich import Dependence
from ...estimators.diagnostics.instruments import instrument_tests
from ...estimators.static.components import UnitVariance
from ...linalg.engine import Engine
from ...weights import Weights
from ...weights.interface import distance_unit, matrix_of, origin_of, scaling_in_words
from ..tables.impacts import IMPACTS_NOTE, KINDS, impact_rows, impacts_title, is_dynamic, titled_impacts
from ..tables.table import Table, decimals_for, fixed, formatted, number, row_name
from .diagnosis import diagnostic_table, diagnostic_verdicts
from .naming import legend, model_title
from .phrasing import phrased
from .summary import Summary

if TYPE_CHECKING:
    from ...results.classes.changing import VaryingResult
    from ...results.classes.decay import DecayResult
    from ...results.classes.dynamic import DynamicResult
    from ...results.classes.panel import PanelResult
    from ...results.classes.result import Result
    from ...results.fit import Fit


# What a summary says of the instruments.


_TESTS = {
    "overidentification": ("Hansen's J", "chi2"),
    "durbin_wu_hausman": ("Durbin-Wu-Hausman", "F"),
    "anselin_kelejian": ("Anselin-Kelejian", "chi2"),
}
_STRENGTH = "conditional_f["


def instrument_facts(fit: Fit) -> dict[str, str]:
    instruments = fit.design.request.instruments
    tests = instrument_tests(fit.problem, fit.estimate, None if fit.design.weights is None else fit.whole_map())
    facts = {} if instruments is None else {"Instruments": instruments}
    strengths = {name[len(_STRENGTH) : -1]: row for name, row in tests.items() if name.startswith(_STRENGTH)}
    if strengths:
        values = ", ".join(f"{name} {row.statistic:.1f}" for name, row in strengths.items())
        facts["First-stage F"] = values + " (each given the others)" * (len(strengths) > 1)
    for name, (label, law) in _TESTS.items():
        if (row := tests.get(name)) is not None and math.isfinite(row.statistic):
            facts[label] = f"{law}({row.df:.0f}) = {row.statistic:.4f}, p = {row.pvalue:.4g}"
    return facts


# The tables of impacts that a summary adds unasked.


_SUMMARISED_ENTRIES = 500_000
_SUMMARISED_REGRESSORS = 100


def _are_quick(result: Result) -> bool:
    """A summary must not keep anyone waiting."""
    width = len(result._fit.design.regressors)
    return result.nobs * width <= _SUMMARISED_ENTRIES and width <= _SUMMARISED_REGRESSORS


def impact_sections(result: Result) -> tuple[list[Table], list[str]]:
    """The tables and notes that a summary adds where a variable enters several terms."""
    fit = result._fit
    try:
        if not (entangled := fit.margins().entangled()):
            return [], []
    except FormulaError as error:
        return [], [Message("Note: ", error)]
    note = f"Note: Several terms hold {listing(entangled)}, so no one coefficient is the effect of the variable."
    if not _are_quick(result):
        return [], [Message(f"{note} That is in ", Call("impacts", by="variable"), ".")]
    try:
        title = impacts_title(is_dynamic(result), "short")
        return [formatted(result._impacts(by).iloc[:, :6], f"{title} by {by}") for by in ("term", "variable")], [note]
    except (EstimationError, SizeError) as error:
        return [], [Message(f"{note} ", error)]


def long_run_sections(result: DynamicResult) -> list[Table]:
    """A dynamic panel's long-run impacts with their intervals, where it has any and they come at once."""
    fit = result._fit
    if not (fit.design.regressors and _are_quick(result)):
        return []
    try:
        table = result._impacts("variable" if fit.margins().entangled() else "term", "long")
    except (EstimationError, FormulaError, SizeError):
        return []
    rows = {
        f"{name}, {kind}": row[[kind, f"{kind}_lower", f"{kind}_upper"]].to_numpy()
        for name, row in table.iterrows()
        for kind in KINDS
    }
    return [formatted(pd.DataFrame(rows, ["estimate", "2.5%", "97.5%"]).T, "Long-run impacts")]


# What the summary of a result says.


# A summary must not keep anyone waiting.
_DIAGNOSED_UNITS = 50_000
_FIRST = ("effects", "approach", "random_effects")
# These show as a note and as facts of their own.
_SHOWN_ELSEWHERE = ("hybrid", "decay")
_KERNELS = {"exp": "exp(-decay * d)", "power": "d ** -decay", "function": "a function of decay and d"}
_WORDS = {("approach", "mixed"): "transform for units, direct for periods"}


def _option_facts(options: Mapping[str, Any]) -> dict[str, str]:
    """A line of the summary for each resolved option that has a value."""
    facts = {}
    for name in dict.fromkeys([*_FIRST, *options]):
        value = options.get(name)
        if value is not None and name not in _SHOWN_ELSEWHERE:
            text = ("yes" if value else "no") if isinstance(value, bool) else str(value)
            facts[name.replace("_", " ").capitalize()] = _WORDS.get((name, text), text)
    return facts


def weights_in_words(weights: Weights, source: str | None = None) -> str:
    """Such as "queen contiguity, row-standardised, 5.9 neighbours on average"."""
    neighbours = f"{matrix_of(weights).nnz / weights.n:.1f} neighbours on average"
    return ", ".join(filter(None, [source or origin_of(weights).source, scaling_in_words(weights), neighbours]))


def _by_period_in_words(links: Weights | None, engines: Sequence[Engine]) -> str:
    scaling = "row-standardised" if all(each.island_share is not None for each in engines) else "not standardised"
    source = "" if links is None else origin_of(links).source
    return ", ".join(filter(None, ["one matrix for each period", scaling, source and f"from {source}"]))


def covariance_in_words(result: Result) -> str:
    dependence = result._fit.estimate.find(Dependence)
    return dependence.label if dependence else result._fit.settings.cov_type


def _with_error(value: float, std_error: float) -> str:
    decimals = decimals_for(value, std_error)
    return number(value, decimals) + (f" (s.e. {number(std_error, decimals)})" if np.isfinite(std_error) else "")


def _explained(result: Result) -> dict[str, str]:
    fit, text = result._fit, fixed(result.r2, 3)
    others = [f"{fixed(result.r2_reduced, 3)} without the neighbours' outcomes"] * (fit.problem.lag is not None)
    others += [f"{fixed(result.r2_within, 3)} within, net of the effects"] * bool(np.isfinite(result.r2_within))
    return {"R²" if fit.method == "ols" else "Pseudo-R²": f"{text} ({'; '.join(others)})" if others else text}


def _regime_facts(result: Result) -> dict[str, str]:
    table = result.regime_table()
    sizes = ", ".join(f"{level} ({count:,})" for level, count in table["nobs"].items())
    facts = {"Regimes": f"{table.index.name}: {sizes}"}
    if "regime variances" in result._fit.features:
        facts["sigma2 by regime"] = ", ".join(f"{level}: {number(each)}" for level, each in table["sigma2"].items())
    # Too few clusters leave no joint test, and with variances alone there is nothing to test.
    with suppress(EstimationError):
        facts["Chow test"] = str(result.chow_test()).rpartition(": ")[2]
    return facts


def _shared_facts(result: Result) -> dict[str, str]:
    fit, design = result._fit, result._fit.design
    n, periods = fit.problem.outcome.shape
    facts = {"Formula": design.request.formula}
    facts["Observations"] = f"{result.nobs:,}" + (f" ({n:,} units × {periods} periods)" if periods > 1 else "")
    if design.unknown is not None:
        meaning = f"{int(design.unknown.sum()):,} {design.request.missing}"
        shape = f"{n:,} units × {periods} periods; " if periods > 1 else ""
        facts["Observations"] = f"{result.nobs:,} of {n * periods:,} cells used ({shape}{meaning})"
    if design.levels:
        facts["Absorbed"] = ", ".join(f"{name} ({len(each):,} levels)" for name, each in design.levels.items())
    for label, weights in (("Weights", design.weights), ("Error weights", design.error_weights)):
        if weights is not None:
            facts[label] = weights_in_words(weights, "decay with distance" if fit.family is not None else None)
    if fit.period_engines:
        facts["Weights"] = _by_period_in_words(design.weights, fit.period_engines)
    if fit.problem.moving_average:
        facts["Error process"] = "moving average, u = e + lam M e"
    if design.request.case_weights is not None:
        facts["Case weights"] = str(design.request.case_weights)
    if design.regimes is not None:
        facts |= _regime_facts(result)
    facts |= _option_facts(fit.options) | {"Covariance": covariance_in_words(result)} | _explained(result)
    facts["sigma2"] = _with_error(result.sigma2, result.sigma2_se)
    if np.isfinite(result.loglik):
        facts["Log-likelihood"] = f"{result.loglik:,.2f} (AIC {result.aic:,.2f}, BIC {result.bic:,.2f})"
        facts["Log-likelihood"] += ", not for choosing tau or eta" * (fit.model == "SDPD")
    if fit.estimate.spectra:
        facts["Numerics"] = str(result.numerics)
    return facts


def _static_facts(result: Result) -> dict[str, str]:
    if (variance := result._fit.estimate.find(UnitVariance)) is None:
        return {}
    return {"sigma2_unit": _with_error(variance.value, variance.std_error)}


def _decay_facts(result: DecayResult) -> dict[str, str]:
    kernel = _KERNELS.get(name := result._family.kernel) or name.replace("gamma", "decay")
    held, unit = "" if "decay" in result.params else f", held at {result.decay:g}", distance_unit(result._family)
    return {
        "Decay": f"{kernel}{held}, d in {unit}",
        "Half weight at": f"{result.half_distance:.4g} {unit}",
        "Weight at edge": f"{result.edge_weight:.2g} of the nearest neighbour's",
    }


def _dynamic_facts(result: DynamicResult) -> dict[str, str]:
    return {"Stability": str(result.stability())}


def _instrument_facts(result: PanelResult) -> dict[str, str]:
    facts = {}
    if wanted := result._fit.options.get("factors"):
        facts["Factors"] = f"{result.factors.shape[1]}" + ", by the eigenvalue ratio" * (wanted == "auto")
    if (found := result._fit.estimate.find(Overidentification)) and found.df > 0:
        facts["Hansen's J"] = str(result.hansen_test()).partition(": ")[2]
    return facts


def _changing_facts(result: VaryingResult) -> dict[str, str]:
    if not result._fit.problem.changing or "absent" in result._fit.features:
        return {}
    facts = {"Weights": _by_period_in_words(result._fit.design.weights, result._engines)}
    if result._equation.variables:
        facts["Endogeneity"] = str(result.endogeneity_test()).partition(": ")[2]
    return facts


_MODEL_FACTS: dict[str, tuple[Callable[[Any], dict[str, str]], ...]] = {
    "SpatialPanel": (_static_facts, _instrument_facts),
    "SDPD": (_dynamic_facts, _instrument_facts, _changing_facts),
}


def _estimates(result: Result) -> pd.DataFrame:
    """With those of the weights' own equation, where there is one."""
    if not result._fit.options.get("endogenous"):
        return result.tidy()
    second = cast("VaryingResult", result).weights_equation()
    return pd.concat([result.tidy(), second.set_axis([f"{variable} ~ {term}" for variable, term in second.index])])


def _for_reading(result: Result, table: pd.DataFrame) -> pd.DataFrame:
    statistic = "t" if np.isfinite(result._residual_df) else "z"
    return table.rename(columns={"lower": "2.5%", "upper": "97.5%", "z": statistic})


def _facts(result: Result) -> dict[str, str]:
    facts = _shared_facts(result)
    facts |= instrument_facts(result._fit)
    if result._fit.family is not None:
        facts |= _decay_facts(cast("DecayResult", result))
    for more in _MODEL_FACTS.get(result._fit.model, ()):
        facts |= more(result)
    if result._fit.is_checked:
        facts["Checks"] = "; ".join(f"{each.name}: {each.verdict}" for each in result._assumptions)
    return facts


def summarise(
    result: Result,
    with_impacts: bool,
    impacts: Mapping[str, pd.DataFrame] | None = None,
    diagnostics: pd.DataFrame | None = None,
    *,
    with_keys: bool = False,
) -> Summary:
    """``impacts`` are tables by their titles. Without any, ``with_impacts`` adds those that no reader should miss."""
    fit, remarks, estimates = result._fit, result._remarks, _estimates(result)
    sections, notes = impact_sections(result) if with_impacts and not impacts else ([], [])
    if with_impacts and not impacts and fit.model == "SDPD":
        sections += long_run_sections(cast("DynamicResult", result))
    parts, sheets, lines = [estimates], [], legend(fit)
    for title, table in (impacts or {}).items():
        rows = impact_rows(result, table)
        sections.append(formatted(_for_reading(result, rows), title))
        parts.append(rows.set_axis([f"{title}: {row_name(key)}" for key in rows.index]))
        sheets.append((title, table.reset_index()))
    lines += [IMPACTS_NOTE] * bool(impacts)
    if diagnostics is not None:
        sections.append(diagnostic_table(diagnostics, with_keys=with_keys))
        sheets.append(("Diagnostics", diagnostics.reset_index()))
        notes = [*notes, *diagnostic_verdicts(result, diagnostics)]
    advice = [*("Warning: " + each for each in remarks.warnings), *("Note: " + each for each in remarks.notes)]
    title = f"{model_title(fit)} of {fit.design.outcome_name}, by {fit.record.label}"
    frame = pd.concat(parts).rename_axis("term").reset_index()
    lines += map(phrased, [*notes, *advice])
    return Summary(title, _facts(result), formatted(_for_reading(result, estimates)), lines, frame, sections, sheets)


def unasked_diagnostics(result: Result) -> pd.DataFrame | None:
    """Least squares is given weights for the sake of the tests."""
    fit = result._fit
    wanted = fit.method == "ols" and fit.design.weights is not None and fit.problem.outcome.size <= _DIAGNOSED_UNITS
    try:
        return result.diagnostics() if wanted else None
    except EstimationError:
        return None


def full_summary(result: Result, impacts: bool | str | int, diagnostics: bool | None) -> Summary:
    """With the tables that ``Result.summary`` is asked for."""
    if diagnostics is not None:
        check_flags(diagnostics=diagnostics)
    tests = unasked_diagnostics(result) if diagnostics is None else result.diagnostics() if diagnostics else None
    return summarise(result, True, titled_impacts(result, impacts), tests)
