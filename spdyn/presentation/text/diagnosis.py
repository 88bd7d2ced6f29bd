"""The table of ``diagnostics`` in words, and the model that it points to."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._messages import Message, PythonOnly, Setting
from ..tables.table import Table, fixed, number, p_equals, pvalue
from .naming import ModelDescription

_LEVEL = 0.05
# Belsley, Kuh and Welsch's (1980) rule of thumb, which GeoDa uses too.
_COLLINEAR = 30
# The usual rule: other regressors explain nine tenths of this one.
_INFLATED = 10
# For each row: its name, what a small p-value says, and what a large one says.
_TESTS = {
    "moran": ("Moran's I", "neighbours' residuals alike", "no spatial pattern"),
    "lm_lag": ("LM lag", "spatial lag", "no sign of a lag"),
    "lm_error": ("LM error", "spatial error", "no sign of an error"),
    "robust_lm_lag": ("Robust LM lag", "lag, even given an error", "no lag, given an error"),
    "robust_lm_error": ("Robust LM error", "error, even given a lag", "no error, given a lag"),
    "lm_sarma": ("LM lag and error", "a lag, an error or both", "no sign of either"),
    "common_factor": ("Common factor LR", "Durbin beats error model", "error model is enough"),
    "bsk_joint": ("BSK joint", "unit effects or spatial error", "no sign of either"),
    "bsk_effects": ("BSK effects", "unit effects", "no sign of unit effects"),
    "bsk_error": ("BSK error", "spatial error", "no sign of an error"),
    "bsk_effects_given_error": ("BSK effects, given error", "unit effects", "no sign of unit effects"),
    "bsk_error_given_effects": ("BSK error, given effects", "spatial error", "no sign of an error"),
    "white": ("White", "unequal variances", "variances look equal"),
    "white_fitted": ("White, on fitted values", "unequal variances", "variances look equal"),
    "vif": ("Largest VIF", "{} nearly repeats others", "little collinearity"),
    "breusch_pagan": ("Breusch-Pagan", "unequal variances", "variances look equal"),
    "koenker_bassett": ("Koenker-Bassett", "unequal variances", "variances look equal"),
    "jarque_bera": ("Jarque-Bera", "residuals not normal", "residuals look normal"),
    "condition_number": ("Condition number", "regressors nearly collinear", "little collinearity"),
}


def _reading(name: str, row: pd.Series) -> str:
    _, found, not_found = _TESTS.get(name, (name, "rejected", "not rejected"))
    if name == "condition_number":
        return found if row["statistic"] > _COLLINEAR else not_found
    if np.isnan(row["pvalue"]):
        return "not defined here"
    if name == "moran" and row["z"] < 0:
        found = "neighbours' residuals unlike"
    return found if row["pvalue"] < _LEVEL else not_found


def diagnostic_table(tests: pd.DataFrame, *, with_keys: bool = False) -> Table:
    """``with_keys`` adds the names that the rows have in ``diagnostics`` and in JSON."""
    inflation = tests.index.str.startswith("vif[")
    rows = []
    for name, row in tests[~inflation].iterrows():
        title = _TESTS[name][0] if name in _TESTS else name
        figures = [number(row["statistic"]), fixed(row["df"], 0), fixed(row["z"], 2), pvalue(row["pvalue"])]
        rows.append([title, *figures, _reading(name, row), name])
    factors = tests.loc[inflation, "statistic"].dropna()
    if factors.size:
        title, found, not_found = _TESTS["vif"]
        key = factors.idxmax()
        regressor = str(key).removeprefix("vif[").removesuffix("]")
        reading = found.format(regressor) if factors.max() > _INFLATED else not_found
        rows.append([title, number(factors.max()), "", "", "", reading, key])
    header = ["Diagnostics", "statistic", "df", "z", "p", "at 5%", "key"]
    return Table(header, rows) if with_keys else Table(header[:-1], [row[:-1] for row in rows])


def _model_with(term: str, model: ModelDescription) -> str:
    """The model that has ``term``, a "lag" or an "error", and no other spatial coefficient."""
    if model.is_panel and term == "lag":
        return "a panel with a spatial lag"
    if model.is_panel:
        return Message("a panel with a spatial error (", Setting("lag", False), " and ", Setting("error", True), ")")
    if model.durbin:
        return {"lag": "the spatial Durbin model (SDM)", "error": "the spatial Durbin error model (SDEM)"}[term]
    return {"lag": "the spatial lag model (SAR)", "error": "the spatial error model (SEM)"}[term]


def _choice(tests: pd.DataFrame, model: ModelDescription) -> str:
    """Anselin's (2005) rule: the plain tests first, and the robust ones where both of those reject."""
    p = tests["pvalue"]
    statistic = tests["statistic"]
    plain = [term for term in ("lag", "error") if p[f"lm_{term}"] < _LEVEL]
    if not plain:
        return "Neither LM test rejects, so these weights give no reason for a spatial lag or a spatial error."
    if len(plain) == 1:
        (term,) = plain
        return Message(
            "The LM tests point to ",
            _model_with(term, model),
            f": only LM {term} rejects ({p_equals(p[f'lm_{term}'])}).",
        )
    if "robust_lm_lag" not in tests.index:
        return "Both LM tests reject, but without a regressor that tells them apart a lag and an error are one model."
    robust = [term for term in ("lag", "error") if p[f"robust_lm_{term}"] < _LEVEL]
    if len(robust) == 1:
        (term,) = robust
        return Message(
            "The LM tests point to ",
            _model_with(term, model),
            f": both reject, but of their robust forms only that for the {term} does "
            f"({p_equals(p[f'robust_lm_{term}'])}).",
        )
    term, other = sorted(("lag", "error"), key=lambda kind: -statistic[f"robust_lm_{kind}"])
    sizes = f"{number(statistic[f'robust_lm_{term}'])} against {number(statistic[f'robust_lm_{other}'])}"
    if not robust:
        return Message(
            "Both LM tests reject but neither robust form does, so the data show spatial dependence without telling a "
            "lag from an error. They lean to ",
            _model_with(term, model),
            f" ({sizes}).",
        )
    wider = "a model with both (SARAR)" + ("" if model.durbin else " or with Durbin terms (SDM)")
    return Message(
        "The LM tests point to ",
        _model_with(term, model),
        f", whose robust statistic is the larger ({sizes}). Both robust forms reject, so try {wider} as well.",
    )


def _left_over(tests: pd.DataFrame) -> str | None:
    """After a spatial model, whether it lacks the other spatial term."""
    for term in ("lag", "error"):
        p = tests["pvalue"].get(f"lm_{term}", np.nan)
        if not np.isfinite(p):
            continue
        if p < _LEVEL:
            return f"The residuals point to a spatial {term} as well ({p_equals(p)}): try a model with both (SARAR)."
        return f"The residuals give no reason to add a spatial {term} ({p_equals(p)})."
    return None


def spatial_verdict(model: ModelDescription, tests: pd.DataFrame) -> str | None:
    """What the tests say of spatial dependence, in a sentence or two."""
    if not model.has_weights:
        return Message(
            "Moran's I and the LM tests are left out, as they need neighbours. ",
            PythonOnly(
                "Pass weights= to get them",
                instead=Message("Name a file with ", Setting("weights"), ", or a layer with ", Setting("geometry")),
            ),
            ".",
        )
    if not {"lm_lag", "lm_error"} <= {*tests.index}:
        return _left_over(tests)
    if model.is_panel and (model.has_lag or model.has_error):
        return Message(_choice(tests, model), " These tests are of the panel without its spatial terms.")
    return _choice(tests, model)


def diagnostic_verdicts(model: ModelDescription, tests: pd.DataFrame) -> list[str]:
    """Sentences on what to do next, that on spatial dependence first."""
    p = tests["pvalue"]
    verdicts = [spatial_verdict(model, tests)]
    if p.get("common_factor", np.nan) < _LEVEL:
        verdicts.append("The spatial Durbin model (SDM) fits better than the error model (SEM) that it nests.")
    elif p.get("common_factor", np.nan) >= _LEVEL:
        verdicts.append("The spatial Durbin model (SDM) fits no better than the simpler error model (SEM).")
    plain = model.method == "ols" and model.cov_type in ("normal", "qml")
    if plain and "lm_lag" in p and p.get("koenker_bassett", np.nan) < _LEVEL:
        verdicts.append(
            Message(
                "The LM tests assume equal variances, which are rejected. With ",
                Setting("cov_type", "robust"),
                " they do not.",
            )
        )
    condition = tests["statistic"].get("condition_number", np.nan)
    if condition > _COLLINEAR:
        verdicts.append(
            f"A condition number of {condition:,.0f} means that some regressors nearly repeat others or the constant, "
            "so their separate coefficients are imprecise."
        )
    return [verdict for verdict in verdicts if verdict]
