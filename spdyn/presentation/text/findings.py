"""What a fit found, and whether to trust it, in sentences."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from ..._errors import counted
from ..._messages import Message
from ..charts import typical_change
from ..tables.impacts import impact_rows, is_dynamic
from ..tables.table import p_equals
from .diagnosis import diagnostic_verdicts
from .naming import own_coefficients, role_of
from .phrasing import phrased

if TYPE_CHECKING:
    from ...results.classes.dynamic import DynamicResult
    from ...results.classes.result import Result

_LEVEL = 0.05
_MOST_EFFECTS = 5
_SUBJECTS = {
    "rho": "Neighbours' outcomes move",
    "lam": "Neighbours' errors move",
    "tau": "A unit's outcomes in successive periods move",
    "eta": "A unit's outcome and its neighbours' earlier ones move",
    "phi": "A unit's errors in successive periods move",
}
_VERDICTS = {
    "ok": "The checks found nothing against it.",
    "minor": "It does not quite hold, with little effect on the intervals.",
    "not assumed": "The intervals of this fit do not rest on it.",
}


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.12g}".replace("-", "−").replace("inf", "∞")


def _interval(row: pd.Series) -> str:
    ends = row[["lower", "upper"]]
    return "no interval" if ends.isna().any() else f"95% interval {' to '.join(map(_figure, ends))}"


def _explained(result: Result) -> list[str]:
    if not np.isfinite(result.r2):
        return []
    fit = result._fit
    text = f"The model accounts for {result.r2:.0%} of the variation in {fit.design.outcome_name}"
    text += f" ({'R²' if fit.method == 'ols' else 'pseudo-R²'}, {result.nobs:,} observations)"
    if np.isfinite(result.r2_within):
        text += f", and for {result.r2_within:.0%} of what the effects leave"
    return [f"{text}."]


def _dependence(result: Result) -> list[str]:
    table, sentences = result.tidy(), []
    for name in (each for each in own_coefficients(result._fit) if each in _SUBJECTS):
        row, label = table.loc[name], f"{role_of(name)} ({name})"
        figures = f"is {_figure(row['estimate'])} ({_interval(row)})"
        if row["p"] < _LEVEL:
            sentences.append(
                f"{_SUBJECTS[name]} {'together' if row['estimate'] > 0 else 'apart'}: the {label} {figures}."
            )
        else:
            sentences.append(f"The {label} {figures}" + ", and could be zero" * bool(row["p"] >= _LEVEL) + ".")
    if is_dynamic(result):
        sentences.append(f"Stability over time: {cast('DynamicResult', result).stability()}.")
    return sentences


def _effects(result: Result, impacts: pd.DataFrame, by: str, long_run: pd.DataFrame | None) -> list[str]:
    """The clearest total impacts, largest first for a typical change."""
    outcome, clear = result._fit.design.outcome_name, impacts["total_p"] < _LEVEL
    names = list(impacts.index[clear])
    names.sort(
        key=lambda name: (name.endswith("]"), -abs(impacts.loc[name, "total"]) * typical_change(result, name, by))
    )
    sentences = []
    for name in names[:_MOST_EFFECTS]:
        direct, indirect, total = (row for _, row in impact_rows(result, impacts.loc[[name]]).iterrows())
        change = f"{name}, against the reference," if name.endswith("]") else f"A rise of 1 in {name}"
        change += " everywhere" * bool(indirect["estimate"] and not name.endswith("]"))
        text = f"{change} goes with {'a rise' if total['estimate'] > 0 else 'a fall'} in {outcome} of "
        ends = np.sign(total["estimate"]) * total[["lower", "upper"]].to_numpy(float)
        text += f"{_figure(abs(total['estimate']))} ({_interval(pd.Series(np.sort(ends), ['lower', 'upper']))})"
        text += " at once" * is_dynamic(result)
        if indirect["estimate"]:
            text += f": {_figure(direct['estimate'])} direct, and {_figure(indirect['estimate'])} through other units"
        if long_run is not None and name in long_run.index:
            last = impact_rows(result, long_run.loc[[name]]).iloc[-1]
            if np.isfinite(last[["lower", "upper"]].to_numpy(float)).all():
                text += f". In the long run the change is {_figure(last['estimate'])} ({_interval(last)})"
            else:
                text += ". The data put no bound on the change in the long run"
        sentences.append(f"{text}.")
    if len(names) > _MOST_EFFECTS:
        sentences.append(f"The tables have {counted(len(names) - _MOST_EFFECTS, 'more clear effect')}.")
    if unclear := list(impacts.index[impacts["total_p"] >= _LEVEL]):
        shown = [f"{name} ({p_equals(impacts.loc[name, 'total_p'])})" for name in unclear[:_MOST_EFFECTS]]
        more = f" and {len(unclear) - len(shown)} more" * (len(unclear) > len(shown))
        sentences.append(f"The total effect could be zero for {', '.join(shown)}{more}.")
    return sentences


def findings(result: Result, impacts: pd.DataFrame | None, by: str, long_run: pd.DataFrame | None) -> list[str]:
    if not result.converged:
        return ["The fit did not converge, so no finding can be drawn from it."]
    effects = [] if impacts is None else _effects(result, impacts, by, long_run)
    return [*_explained(result), *_dependence(result), *effects]


def assumption_verdicts(result: Result) -> list[tuple[str, str, str]]:
    """Each verdict, its assumption, and what it means for this fit."""
    rows = []
    for each in result._assumptions:
        text = _VERDICTS.get(each.verdict, "")
        if each.verdict == "fails":
            harm = " and ".join(each.harms)
            text = f"As a result, {harm}. " * bool(harm) + Message("Use ", each.remedy, ".")
        elif each.verdict == "not tested":
            text = "; ".join(filter(None, (found.measure for found in each.findings.values()))).capitalize()
        rows.append(
            (
                str(each.verdict),
                each.name[0].upper() + each.name[1:] if "rho" not in each.name else each.name,
                phrased(text),
            )
        )
    return rows


def residual_verdicts(result: Result, tests: pd.DataFrame | None, clusters: Any) -> list[str]:
    sentences = [] if tests is None else list(map(phrased, diagnostic_verdicts(result, tests)))
    if clusters is not None:
        counts, what = clusters.value_counts(), "units" if result._fit.design.layout.periods is None else "observations"
        high, low = counts["high-high"], counts["low-low"]
        found = f"{high:,} {what} lie in clusters of high residuals and {low:,} in clusters of low ones"
        found = found if high + low else "No cluster of high or low residuals stands out"
        sentences.append(f"{found}, at a 5% false discovery rate.")
    return sentences
