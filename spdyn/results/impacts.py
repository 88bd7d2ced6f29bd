"""The table of average impacts, with delta-method standard errors."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtr

from .._errors import EstimationError, OptionError, suggestion
from ..estimators.impacts import Multipliers, multipliers
from ..estimators.process import DYNAMICS, Horizon
from ..estimators.rank import INTERCEPT
from ..linalg.spectrum import Spectrum
from .fit import Fit

_KINDS = {"direct": (1, 0), "indirect": (-1, 1), "total": (0, 1)}


def impact_terms(fit: Fit) -> list[str]:
    design = fit.design
    return [name for name in design.regressors if name != INTERCEPT and name not in design.durbin.values()]


def impact_term(fit: Fit, term: str) -> str:
    """The regressor that ``term`` spells."""
    terms = impact_terms(fit)
    for name in terms:
        if "".join(name.split()) == "".join(str(term).strip("`").split()):
            return name
    raise OptionError(f"{term!r} is not a regressor of this model. {suggestion(term, terms)}")


def period_multipliers(fit: Fit, horizon: Horizon, rule: Spectrum | None = None) -> Multipliers:
    names, estimate = fit.problem.names, fit.estimate
    if fit.problem.lag is None:
        weights = fit.design.weights
        means = (
            [0.0, 0.0] if weights is None else [weights._matrix.trace() / weights.n, weights._matrix.sum() / weights.n]
        )
        return Multipliers(np.column_stack([np.ones(2), means]), {})
    if estimate.failure is not None and not (estimate.unit_variance and estimate.unit_variance[0] == 0):
        raise EstimationError(f"This fit has no impacts, because it did not converge: {estimate.failure}")
    errors = dict(zip(names, np.sqrt(estimate.cov.diagonal()), strict=False))
    dynamics: dict[str, float] = {
        name: errors[name] for name in DYNAMICS if name in names and name not in fit.design.regressors
    }
    slopes = [name for name in fit.design.regressors if name != INTERCEPT]
    # A direct multiplier matters as much as the most precise coefficient that it scales.
    precision = max((abs(fit.coefficients[name]) / errors[name] for name in slopes), default=1.0)
    unit_error = min(1 / max(precision, 1), errors["rho"])
    found = multipliers(fit.process, dynamics, rule or fit.spectrum(), horizon, unit_error)
    if fit.family is not None and "decay" in fit.problem.extra:
        # Probed traces need a step that their own error cannot swamp.
        decay = fit.coefficients["decay"]
        step = min(errors["decay"], decay * (1e-3 if fit.problem.lag.exact_is_cheap else 0.2))
        below, above = (
            multipliers(fit.process, {}, fit.spectrum(fit.family.engine(decay + each)), horizon, unit_error).values
            for each in (-step, step)
        )
        found.slopes["decay"] = (above - below) / (2 * step)
    return found


def impact_table(fit: Fit, horizon: Horizon = 0) -> pd.DataFrame:
    return impact_rows(fit, period_multipliers(fit, horizon))


def average(periods: list[Multipliers]) -> Multipliers:
    slopes = {name: np.mean([each.slopes[name] for each in periods], axis=0) for name in periods[0].slopes}
    return Multipliers(np.mean([each.values for each in periods], axis=0), slopes)


def impact_rows(fit: Fit, factors: Multipliers) -> pd.DataFrame:
    names, terms = fit.problem.names, impact_terms(fit)
    contrast = np.array(list(_KINDS.values()))
    rows = []
    for term in terms:
        own = [names.index(each) for each in (term, fit.design.durbin.get(term)) if each is not None]
        coefficients = fit.estimate.coefficients[own]
        gradient = np.zeros((2, len(names)))
        gradient[:, own] = factors.values[:, : len(own)]
        for name, slope in factors.slopes.items():
            gradient[:, names.index(name)] = slope[:, : len(own)] @ coefficients
        gradient = contrast @ gradient
        values = contrast @ factors.values[:, : len(own)] @ coefficients
        errors = np.sqrt(np.einsum("ij,jk,ik->i", gradient, fit.estimate.cov[:-1, :-1], gradient))
        # An impact that the model rules out, such as a spillover in SEM, has no p-value.
        z = np.divide(values, errors, out=np.full(3, np.nan), where=errors > 0)
        rows.append(np.concatenate([values, errors, 2 * ndtr(-np.abs(z))]))
    columns = [kind + suffix for suffix in ("", "_se", "_p") for kind in _KINDS]
    return pd.DataFrame(rows, pd.Index(terms, name="term"), columns, dtype=float)
