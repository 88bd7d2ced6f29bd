"""What a summary says of the instruments."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from ..estimators.instruments.diagnostics import instrument_tests

if TYPE_CHECKING:
    from ..results.fit import Fit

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
