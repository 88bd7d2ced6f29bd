"""What a fit found, in the sentences that lead its report."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._errors import counted
from ..tables.impacts import ImpactEstimates
from ..tables.table import p_equals
from .naming import ModelDescription, role_of

_LEVEL = 0.05
_MOST_EFFECTS = 5
_SUBJECTS = {
    "rho": "Neighbours' outcomes move",
    "lam": "Neighbours' errors move",
    "tau": "A unit's outcomes in successive periods move",
    "eta": "A unit's outcome and its neighbours' earlier ones move",
    "phi": "A unit's errors in successive periods move",
}


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.12g}".replace("-", "−").replace("inf", "∞")


def _interval(lower: float, upper: float) -> str:
    if np.isnan(lower) or np.isnan(upper):
        return "no interval"
    return f"95% interval {_figure(lower)} to {_figure(upper)}"


def variation_explained(model: ModelDescription, nobs: int, r2: float, r2_within: float) -> list[str]:
    if not np.isfinite(r2):
        return []
    measure = "R²" if model.method == "ols" else "pseudo-R²"
    text = f"The model accounts for {r2:.0%} of the variation in {model.outcome} ({measure}, {nobs:,} observations)"
    if np.isfinite(r2_within):
        text += f", and for {r2_within:.0%} of what the effects leave"
    return [f"{text}."]


def dependence_found(model: ModelDescription, estimates: pd.DataFrame) -> list[str]:
    """A sentence for each spatial or dynamic coefficient in a table from ``tidy()``."""
    sentences = []
    for name in model.own_coefficients:
        if name not in _SUBJECTS:
            continue
        row = estimates.loc[name]
        statement = f"{role_of(name)} ({name}) is {_figure(row['estimate'])} ({_interval(row['lower'], row['upper'])})"
        if row["p"] < _LEVEL:
            direction = "together" if row["estimate"] > 0 else "apart"
            sentences.append(f"{_SUBJECTS[name]} {direction}: the {statement}.")
        elif np.isnan(row["p"]):
            sentences.append(f"The {statement}.")
        else:
            sentences.append(f"The {statement}, and could be zero.")
    return sentences


def _is_category(name: str) -> bool:
    return name.endswith("]")


def _effect(model: ModelDescription, name: str, rows: pd.DataFrame) -> str:
    """``rows`` are its direct, indirect and total impact."""
    direct, indirect, _ = rows["estimate"]
    total = rows.iloc[-1]
    if _is_category(name):
        change = f"{name}, against the reference,"
    else:
        change = f"A rise of 1 in {name}" + (" everywhere" if indirect else "")
    direction = "a rise" if total["estimate"] > 0 else "a fall"
    ends = np.sort(np.sign(total["estimate"]) * total[["lower", "upper"]].to_numpy(float))
    size = f"{_figure(abs(total['estimate']))} ({_interval(*ends)})"
    text = f"{change} goes with {direction} in {model.outcome} of {size}"
    if model.is_dynamic:
        text += " at once"
    if indirect:
        text += f": {_figure(direct)} direct, and {_figure(indirect)} through other units"
    return f"{text}."


def _long_run_effect(rows: pd.DataFrame) -> str:
    total = rows.iloc[-1]
    ends = total[["lower", "upper"]].to_numpy(float)
    if not np.isfinite(ends).all():
        return "The data put no bound on the change in the long run."
    return f"In the long run the change is {_figure(total['estimate'])} ({_interval(*ends)})."


def clearest_effects(model: ModelDescription, impacts: ImpactEstimates, long_run: ImpactEstimates | None) -> list[str]:
    """The significant total impacts, largest first for a typical change, and then those that could be zero."""
    totals = impacts.table["total"]
    pvalues = impacts.table["total_p"]
    clear = list(pvalues.index[pvalues < _LEVEL])
    clear.sort(key=lambda name: (_is_category(name), -abs(totals[name]) * impacts.typical_change(name)))
    sentences = []
    for name in clear[:_MOST_EFFECTS]:
        text = _effect(model, name, impacts.rows.loc[name])
        if long_run is not None and name in long_run.table.index:
            text += " " + _long_run_effect(long_run.rows.loc[name])
        sentences.append(text)
    if len(clear) > _MOST_EFFECTS:
        sentences.append(f"The tables have {counted(len(clear) - _MOST_EFFECTS, 'more clear effect')}.")
    unclear = list(pvalues.index[pvalues >= _LEVEL])
    if unclear:
        shown = [f"{name} ({p_equals(pvalues[name])})" for name in unclear[:_MOST_EFFECTS]]
        more = f" and {len(unclear) - len(shown)} more" if len(unclear) > len(shown) else ""
        sentences.append(f"The total effect could be zero for {', '.join(shown)}{more}.")
    return sentences


def clusters_found(model: ModelDescription, clusters: pd.Series) -> str:
    counts = clusters.value_counts()
    high = counts["high-high"]
    low = counts["low-low"]
    if high + low:
        what = "observations" if model.is_panel else "units"
        found = f"{high:,} {what} lie in clusters of high residuals and {low:,} in clusters of low ones"
    else:
        found = "No cluster of high or low residuals stands out"
    return f"{found}, at a 5% false discovery rate."
