"""What the summary of a result says."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from ..estimators.core.extras import Overidentification
from ..estimators.core.sandwich import Dependence
from ..estimators.static.extras import UnitVariance
from ..weights.interface import distance_unit, matrix_of, scaling_in_words
from .report import impact_sections, long_run_sections
from .summary import Summary, formatted, number

if TYPE_CHECKING:
    from ..results.changing import VaryingResult
    from ..results.decay import DecayResult
    from ..results.dynamic import DynamicResult
    from ..results.panel import PanelResult
    from ..results.result import Result

_FIRST = ("effects", "approach", "random_effects")
# These show as a note and as facts of their own.
_SHOWN_ELSEWHERE = ("hybrid", "decay")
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
            facts[label] = f"{scaling_in_words(weights)}, {matrix_of(weights).nnz / n:.1f} neighbours on average"
    if design.request.case_weights is not None:
        facts["Case weights"] = str(design.request.case_weights)
    dependence = fit.estimate.find(Dependence)
    facts |= _option_facts(fit.options) | {"Covariance": dependence.label if dependence else fit.settings.cov_type}
    facts["sigma2"] = f"{number(result.sigma2)} (s.e. {number(result.sigma2_se)})"
    if np.isfinite(result.loglik):
        facts["Log-likelihood"] = f"{result.loglik:.3f} (AIC {result.aic:.3f}, BIC {result.bic:.3f})"
        facts["Log-likelihood"] += ", not for choosing tau or eta" * (fit.model == "SDPD")
    if fit.estimate.spectra:
        facts["Numerics"] = str(result.numerics)
    return facts


def _static_facts(result: Result) -> dict[str, str]:
    if (variance := result._fit.estimate.find(UnitVariance)) is None:
        return {}
    return {"sigma2_unit": f"{number(variance.value)} (s.e. {number(variance.std_error)})"}


def _decay_facts(result: DecayResult) -> dict[str, str]:
    kernel = "exp(-decay * d)" if result._family.kernel == "exp" else "d ** -decay"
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
    if not result._fit.problem.changing:
        return {}
    standardised = all(each.island_share is not None for each in result._engines)
    facts = {"Weights": f"one matrix for each period, {'row-standardised' if standardised else 'not standardised'}"}
    if result._equation.variables:
        facts["Endogeneity"] = str(result.endogeneity_test()).partition(": ")[2]
    return facts


_MODEL_FACTS: dict[str, tuple[Callable[[Any], dict[str, str]], ...]] = {
    "MRSAR": (_decay_facts,),
    "SpatialPanel": (_static_facts, _instrument_facts),
    "SDPD": (_dynamic_facts, _instrument_facts, _changing_facts),
}


def _estimates(result: Result) -> pd.DataFrame:
    """With those of the weights' own equation, where there is one."""
    if not result._fit.options.get("endogenous"):
        return result.tidy()
    second = cast("VaryingResult", result).weights_equation()
    return pd.concat([result.tidy(), second.set_axis([f"{variable} ~ {term}" for variable, term in second.index])])


def summarise(result: Result, with_impacts: bool) -> Summary:
    fit, remarks, estimates = result._fit, result._remarks, _estimates(result)
    facts = _shared_facts(result)
    for more in _MODEL_FACTS.get(fit.model, ()):
        facts |= more(result)
    if result._is_checked:
        facts["Checks"] = "; ".join(f"{each.name}: {each.verdict}" for each in result._assumptions)
    statistic = "t" if np.isfinite(result._residual_df) else "z"
    table = estimates.rename(columns={"lower": "2.5%", "upper": "97.5%", "z": statistic})
    title = f"{fit.model} of {fit.design.outcome_name}, by {fit.record.label}"
    lines = [*(f"Warning: {each}" for each in remarks.warnings), *(f"Note: {each}" for each in remarks.notes)]
    sections, notes = impact_sections(result) if with_impacts else ([], [])
    if with_impacts and fit.model == "SDPD":
        sections += long_run_sections(cast("DynamicResult", result))
    frame = estimates.rename_axis("term").reset_index()
    return Summary(title, facts, formatted(table), lines + notes, frame, sections)
