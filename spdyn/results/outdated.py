"""Which results of earlier releases were wrong, so that loading one can say to fit it again."""

from __future__ import annotations

import re
from collections.abc import Iterator

import pandas as pd

from .._messages import remedies_in
from ..design.formulas.sides import RENAME_COLUMN
from ..design.periods import doubt_of_order
from ..estimators.core.leverage import informative
from ..estimators.core.sandwich import Dependence, freedom_left, groups_in, is_corrected
from .fit import Fit

_MENDED_IN = (0, 3)
_EXACT_FLOATS = 2**53
"""Larger whole numbers can share a float."""


def refit_warning(fit: Fit, release: str) -> str | None:
    """For a fit that ``release`` estimated."""
    if tuple(map(int, re.findall(r"\d+", release)[:2])) >= _MENDED_IN:
        return None
    faults = [*_wrong_inference(fit), *_misread_data(fit)]
    if not faults:
        return None
    return f"An earlier release of spdyn estimated this result, and {', and '.join(faults)}. Fit it again."


def _wrong_inference(fit: Fit) -> Iterator[str]:
    problem = fit.problem
    effects = fit.problem.weighted_effects
    linear = fit.method in ("2sls", "best2sls", "gmm") or not problem.engines
    if not fit.is_dynamic and fit.method in ("robust", "adjusted"):
        changing = bool({"changing weights", "changing case weights"} & set(fit.features))
        plain = effects.empty or (effects.balanced and effects.space is None and not changing)
        if fit.method == "robust" and problem.engines and not plain:
            yield "its estimates depended on what the fixed effects absorb"
        elif problem.error is not None and not (plain and problem.unobserved is None):
            yield "its standard errors depended on what the effects or the gaps absorb"
        if "decay" in problem.extra and any(rule.probes for rule in fit.estimate.spectra.values()):
            yield "probing may have spoilt its standard errors"
    elif not fit.is_dynamic and fit.method != "iv" and linear and _lost_to_effects(fit):
        yield "its standard errors or tests did not allow for small groups of effects, or for singletons"


def _lost_to_effects(fit: Fit) -> bool:
    problem = fit.standardised.problem
    if fit.settings.cov_type in ("normal", "qml"):
        return fit.method in ("2sls", "best2sls") and freedom_left(problem, problem.size) != problem.size
    residuals = problem.disturbances(fit.estimate.coefficients)
    groups = groups_in(problem, residuals)
    if fit.method == "ols" and fit.settings.cov_type == "robust":
        # HC1 already counted the effects, but it counted singletons too.
        present = problem.effects.present(residuals.shape)
        return bool((groups.without_singletons(present) != present).any())
    return is_corrected(groups, informative(residuals), fit.estimate.find(Dependence))


def _misread_data(fit: Fit) -> Iterator[str]:
    design = fit.design
    periods = fit.design.layout.periods
    lags = (fit.estimate.find(Dependence) or Dependence()).lags
    if periods is not None and (design.request.keys.consecutive or lags) and doubt_of_order(periods):
        yield "it may have taken the periods in the wrong order"
    terms = [name for names in design.sides[1].term_columns.values() for name in names]
    lost = [name for name in terms if name.startswith("Q(") and name not in design.regressors]
    if (lost and design.regimes is None) or RENAME_COLUMN in remedies_in(getattr(design.sides[1], "reason", "")):
        yield "it lost a term whose column was named like another term"
    cluster = fit.fit_options.get("cluster")
    labels = [*design.request.absorb, *(cluster if isinstance(cluster, list) else [cluster])]
    labels += [fit.model_options.get("regimes")]
    for name, column in design.data.items():
        in_formula = isinstance(name, str) and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", design.request.formula)
        if name in labels and column.dtype.kind == "f" and column.abs().max() > _EXACT_FLOATS:
            yield f"the long codes in {name!r} may have been rounded into each other"
        elif (name in labels or in_formula) and _has_blanks(column):
            yield f"it took empty text in {name!r} for a category"


def _has_blanks(column: pd.Series) -> bool:
    if column.dtype.kind != "O" or column.dtype.name == "geometry":
        return False
    return any(isinstance(value, str) and not value.strip() for value in column.drop_duplicates())
