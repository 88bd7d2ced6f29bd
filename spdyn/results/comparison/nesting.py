"""Whether one fit is a special case of another, and by which restrictions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._errors import EstimationError, listing
from ..._messages import Call, Keyword, Message
from ...estimators.core.rank import INTERCEPT
from ...estimators.instruments.moments import InstrumentSpace
from ...linalg.sparse.types import Array
from ...weights.interface import engine_of
from ..classes.decay import DecayResult
from ..classes.result import Result
from ..fit import Fit
from .comparable import Pairing, same_values

_OUTSIDE_SPAN = 1e-10
"""The share of a column's sum of squares that rounding may leave outside a span that holds it."""


@dataclass(frozen=True)
class Restrictions:
    """``equations`` are as ``wald_test`` takes them, by the coefficient that they fix; the common factor has none."""

    null: str
    df: int
    equations: dict[str, str]

    @property
    def call(self) -> str:
        return Message(Call("wald_test", ", ".join(self.equations.values())))


def restrictions_between(small: Result, large: Result) -> Restrictions:
    """What turns ``large`` into ``small``, judged by the values of their terms and weights and not by names alone."""
    few = small._fit
    many = large._fit
    pairing = Pairing(many, few)
    names = many.problem.names
    if _differ_in_regimes(few, many):
        return _pooling(few, many, pairing)
    extra = [name for name in names if name not in few.problem.names]
    df = len(names) - len(few.problem.names)
    _check_spatial_terms(few, many)
    small_form = few.options.get("random_effects")
    large_form = many.options.get("random_effects")
    forms_nest = small_form is None or large_form in (None, small_form, "general")
    by_name = df and len(extra) == df and forms_nest
    common_factor = _is_common_factor(few, many)
    if not (by_name or common_factor):
        raise EstimationError(
            f"Neither model is a special case of the other: one has {listing(few.problem.names, 8)} and the other "
            f"{listing(names, 8)}, and they must share their weights. Compare aic or bic instead, or use ",
            Call("j_test", spelt="j_test"),
            ".",
        )
    _check_shared(small, large, pairing, common_factor)
    if common_factor:
        return Restrictions("the common factor", df, {})
    values: dict[str, object] = {"lam_unit": "lam" if small_form == "kkp" else 0}
    if isinstance(small, DecayResult) and "decay" in many.problem.extra:
        values["decay"] = small.decay
    equations = {name: f"{name} = {values.get(name, 0)}" for name in extra}
    return Restrictions("the fixed decay" if extra == ["decay"] else ", ".join(equations.values()), df, equations)


def _check_spatial_terms(few: Fit, many: Fit) -> None:
    if "decay" in many.problem.extra and not few.problem.engines.keys() & many.problem.engines.keys():
        raise EstimationError(
            "The decay is not identified without its spatial term, so this ratio is not chi-square. Use ",
            Call("sup_lr_test"),
            ".",
        )
    if few.problem.error is not None and few.problem.moving_average != many.problem.moving_average:
        raise EstimationError(
            "Neither model is a special case of the other: only one has ",
            Keyword("error_process", "ma"),
            ". Compare aic or bic instead.",
        )


def _differ_in_regimes(few: Fit, many: Fit) -> bool:
    """Or have a ρ or a variance by regime, which no comparison of names would see."""
    request = few.design.request.regimes
    if request != many.design.request.regimes:
        return True
    return request is not None and bool(request.lag or request.variance)


def _pooling(few: Fit, many: Fit, pairing: Pairing) -> Restrictions:
    """Where ``few`` has in common what ``many`` has by regime, or lacks some of its terms."""
    if many.settings.cov_type not in ("normal", "qml"):
        raise EstimationError(
            "The likelihood ratio does not allow for ",
            Keyword("cov_type", many.settings.cov_type),
            ". Use ",
            Call("chow_test"),
            ".",
        )
    df = many.parameter_count - few.parameter_count
    if not (df and _is_pooled(few, many, pairing)):
        raise EstimationError(
            "Neither model is the other with less that differs by regime. Use ",
            Call("chow_test"),
            ", or compare aic or bic.",
        )
    return Restrictions("what the smaller model has in common or leaves out", df, {})


def _is_pooled(few: Fit, many: Fit, pairing: Pairing) -> bool:
    by_regime = {"regime lags", "regime variances"} & {*few.features}
    if by_regime and not (by_regime <= {*many.features} and _same_regimes(few, many, pairing)):
        return False
    if not few.problem.engines.keys() <= many.problem.engines.keys() or few.problem.extra != many.problem.extra:
        return False
    if few.options.get("random_effects") != many.options.get("random_effects"):
        return False
    if "regime lags" in many.features and many.design.weights and few.design.weights:
        pairs = [(engine_of(many.design.weights), engine_of(few.design.weights))]
    else:
        pairs = [(many.whole_map(name), few.whole_map(name)) for name in few.problem.engines]
    if not all(pairing.same_weights(ours, theirs, many.problem.outcome.shape) for ours, theirs in pairs):
        return False
    return all(_in_span(pairing.moved(column), many) for column in few.problem.regressors.values())


def _same_regimes(few: Fit, many: Fit, pairing: Pairing) -> bool:
    if few.design.regimes is None or many.design.regimes is None:
        return False
    return np.array_equal(pairing.moved(few.design.regimes.codes), many.design.regimes.codes)


def _is_common_factor(few: Fit, many: Fit) -> bool:
    """Whether ``few`` has the terms of the error model that θ = −ρβ makes of the Durbin model ``many``."""
    error_model = few.problem
    durbin_model = many.problem
    lagged = set(many.design.durbin)
    if list(error_model.engines) != ["lam"] or list(durbin_model.engines) != ["rho"]:
        return False
    if not lagged or error_model.extra != durbin_model.extra:
        return False
    unlagged = set(error_model.regressors) - lagged
    if unlagged == {INTERCEPT}:
        # Where the rows of W sum to one, the constant is its own lag.
        return INTERCEPT in durbin_model.regressors and bool(durbin_model.engines["rho"].stochastic)
    return not unlagged


def _check_shared(small: Result, large: Result, pairing: Pairing, common_factor: bool) -> None:
    few = small._fit
    many = large._fit
    engines = dict(many.problem.engines)
    columns = dict(few.problem.regressors)
    if "decay" in many.problem.extra and isinstance(small, DecayResult) and isinstance(large, DecayResult):
        # The weights move with the decay, and the lags of the regressors with them.
        engines[large._profile.spatial] = engine_of(large._family.at(small.decay))
        columns = {name: column for name, column in columns.items() if name not in few.design.durbin.values()}
    for name, engine in few.problem.engines.items():
        if not pairing.same_weights(engines["rho" if common_factor else name], engine, many.problem.outcome.shape):
            raise EstimationError(
                "Neither model is a special case of the other: for that they must share their weights. Compare aic or "
                "bic instead, or test one set of weights against the other with ",
                Call("j_test", spelt="j_test"),
                ".",
            )
    # A control is a residual, which each fit estimates for itself.
    controls = {name for name in columns if name.startswith("control_") and name not in few.design.regressors}
    for name in columns:
        if name in controls:
            continue
        column = pairing.moved(columns[name])
        if not same_values(many.problem.regressors[name], column) and not _in_span(column, many):
            cause = "lags by other weights" if name in few.design.durbin.values() else "other values"
            raise EstimationError(
                f"Neither model is a special case of the other: {name!r} holds {cause} in each. Fit both to the same "
                "data and weights, or test one against the other with ",
                Call("j_test", spelt="j_test"),
                ".",
            )


def _in_span(column: Array, fit: Fit) -> bool:
    problem = fit.problem
    target = problem.effects(column)
    regressors = problem.projected[: len(problem.regressors)]
    space = InstrumentSpace(regressors, [target])
    fitted = space.values(space.inside[:, 0]) if regressors else 0
    centre = target.mean() if np.ptp(target) else 0.0
    return bool(np.sum((target - fitted) ** 2) <= _OUTSIDE_SPAN * np.sum((target - centre) ** 2))
