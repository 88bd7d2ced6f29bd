"""Which fits have likelihoods that can be compared, and whether one is a special case of another."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import EstimationError, IdError, listing
from ..._ids import locate
from ..._messages import Call, Keyword, Message, Name, PythonOnly
from ...estimators.core.rank import INTERCEPT
from ...estimators.instruments.moments import InstrumentSpace
from ...linalg.engine import Engine
from ...linalg.sparse.types import Array
from ...weights.interface import engine_of
from ..classes.decay import DecayResult
from ..classes.result import Result
from ..fit import Fit

# Which fits have likelihoods that can be compared, and how the units of two fits line up.


DYNAMICS = "other lags of the outcome"
_REMEDIES = {
    "another outcome or other observations": "Use one outcome, and drop incomplete rows before fitting.",
    "other effects or another approach": "Use the same effects and approach.",
    "other case weights": Message("Use the same ", Name("case_weights"), "."),
    DYNAMICS: (
        Message(
            "With unit effects, tau and eta raise the likelihood even where they are zero. Test them with ",
            PythonOnly("lr_test, which then makes a Wald test that allows for this", instead=Call("wald_test")),
            ".",
        )
    ),
}


@dataclass(frozen=True)
class Footing:
    """What a likelihood is of. Nothing in it depends on the order of the units.

    Attributes
    ----------
    sample
        The outcome's hash, then what is counted and removed.
    variation
        The sum of squares that the effects leave of the outcome, which tells apart effects of one size.
    case_weights
        Sums that tell case weights apart, whatever their scale; zero without any.
    dynamics
        The lags of the outcome. Each brings a bias of order 1/T into the likelihood.
    """

    sample: tuple[Any, ...]
    variation: float
    case_weights: tuple[float, float]
    dynamics: tuple[str, ...]

    @classmethod
    def of(cls, fit: Fit) -> Footing:
        problem, outcome = fit.problem, fit.problem.outcome
        logs = np.zeros(1) if fit.design.case_weights is None else np.log(fit.design.case_weights)
        logs = logs - logs.mean()
        weights = float(np.mean(logs**2)), float(np.mean(logs * (outcome - outcome.mean())) / (outcome.std() or 1))
        dynamics = tuple(name for name in ("tau", "eta") if fit.model == "SDPD" and name in problem.regressors)
        return cls(fit.sample(), float(np.sum(problem.effects(outcome) ** 2)), weights, dynamics)

    def difference(self, other: Footing) -> str | None:
        """The most basic way in which the two differ, in words that follow "has"."""
        differs = (
            self.sample[0] != other.sample[0],
            self.sample != other.sample or not np.isclose(self.variation, other.variation, rtol=1e-7, atol=0),
            not np.allclose(self.case_weights, other.case_weights, rtol=1e-9, atol=1e-12),
            self.dynamics != other.dynamics,
        )
        return next((words for words, found in zip(_REMEDIES, differs, strict=True) if found), None)


def remedy(difference: str) -> str:
    return _REMEDIES[difference]


def comparable_groups(footings: Sequence[Footing]) -> list[int]:
    """For each, the position of the first that it can be compared with."""
    firsts: list[int] = []
    groups = []
    for at, footing in enumerate(footings):
        groups.append(next((first for first in firsts if footing.difference(footings[first]) is None), at))
        firsts += [at] * (groups[-1] == at)
    return groups


def _candidate_orders(fit: Fit, other: Fit) -> Iterator[Array]:
    """By id, by the label of a unit's row, by the row's position, and last by the values themselves."""
    ours, theirs = fit.design.layout, other.design.layout
    rows = ours.rows.max(axis=1), theirs.rows.max(axis=1)
    labels = ours.index[rows[0]], theirs.index[rows[1]]
    for wanted, among in ((ours.ids, theirs.ids), labels, tuple(map(pd.Index, rows))):
        if wanted.is_unique and among.is_unique:
            try:
                yield locate(wanted.to_flat_index(), among.to_flat_index())
            except IdError:
                continue
    lags = {*fit.design.durbin.values(), *other.design.durbin.values()}
    shared = [name for name in fit.design.regressors if name in other.design.regressors and name not in lags]
    own, others = (
        np.lexsort([*(each.design.regressors[name][:, 0].round(9) for name in shared), *each.problem.outcome.T])
        for each in (fit, other)
    )
    yield others[np.argsort(own)]


class Pairing:
    """The units of ``other`` in the order of those of ``fit``. The two must have the same outcome."""

    def __init__(self, fit: Fit, other: Fit) -> None:
        ours, theirs = fit.problem.outcome, other.problem.outcome
        for order in _candidate_orders(fit, other) if ours.shape == theirs.shape else ():
            if (order >= 0).all() and np.array_equal(ours, theirs[order]):
                self._order = order
                return
        raise EstimationError(
            "The fits must have the same outcome and observations. Drop incomplete rows before fitting either."
        )

    def moved(self, values: Array) -> Array:
        """An array of ``other`` in the order of ``fit``."""
        return values[self._order]

    def lagged(self, engine: Engine, values: Array) -> Array:
        """The lag by weights of ``other``, of values that are in the order of ``fit`` and stay so."""
        return self.moved(engine.weights @ values[np.argsort(self._order)])

    def same_weights(self, ours: Engine, theirs: Engine, shape: tuple[int, ...]) -> bool:
        probe = np.random.default_rng(0).standard_normal(shape)
        return same_values(ours.weights @ probe, self.lagged(theirs, probe))


def same_values(first: Array, second: Array) -> bool:
    return bool(np.abs(first - second).max() <= 1e-9 * np.ptp(first) + 1e-13 * np.abs(first).max())


# Whether one fit is a special case of another, and by which restrictions.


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
    few, many = small._fit, large._fit
    pairing, names = Pairing(many, few), many.problem.names
    if _differ_in_regimes(small, large):
        return _pooling(small, large, pairing)
    extra, df = [name for name in names if name not in few.problem.names], len(names) - len(few.problem.names)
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
    forms = [fit.options.get("random_effects") for fit in (few, many)]
    by_name = df and len(extra) == df and (None in forms or forms[1] in (forms[0], "general"))
    common_factor = _is_common_factor(small, large)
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
    values: dict[str, object] = {"lam_unit": "lam" if forms[0] == "kkp" else 0}
    if isinstance(small, DecayResult) and "decay" in many.problem.extra:
        values["decay"] = small.decay
    equations = {name: f"{name} = {values.get(name, 0)}" for name in extra}
    return Restrictions("the fixed decay" if extra == ["decay"] else ", ".join(equations.values()), df, equations)


def _differ_in_regimes(small: Result, large: Result) -> bool:
    requests = [each._fit.design.request.regimes for each in (small, large)]
    return requests[0] != requests[1] or any(each is not None and (each.lag or each.variance) for each in requests)


def _pooling(small: Result, large: Result, pairing: Pairing) -> Restrictions:
    """Where ``small`` has in common what ``large`` has by regime, or lacks some of its terms."""
    few, many = small._fit, large._fit
    if many.settings.cov_type not in ("normal", "qml"):
        raise EstimationError(
            "The likelihood ratio does not allow for ",
            Keyword("cov_type", many.settings.cov_type),
            ". Use ",
            Call("chow_test"),
            ".",
        )
    own = {"regime lags", "regime variances"} & {*few.features}
    groups = few.design.regimes, many.design.regimes
    same_groups = groups[0] and groups[1] and np.array_equal(pairing.moved(groups[0].codes), groups[1].codes)
    pairs = [
        (many.whole_map(name), few.whole_map(name)) for name in few.problem.engines if name in many.problem.engines
    ]
    if "regime lags" in many.features and many.design.weights and few.design.weights:
        pairs = [(engine_of(many.design.weights), engine_of(few.design.weights))]
    if not (
        (df := many.parameter_count - few.parameter_count)
        and own <= {*many.features}
        and (same_groups or not own)
        and few.problem.engines.keys() <= many.problem.engines.keys()
        and few.problem.extra == many.problem.extra
        and few.options.get("random_effects") == many.options.get("random_effects")
        and all(pairing.same_weights(*each, many.problem.outcome.shape) for each in pairs)
        and all(_in_span(pairing.moved(each), large) for each in few.problem.regressors.values())
    ):
        raise EstimationError(
            "Neither model is the other with less that differs by regime. Use ",
            Call("chow_test"),
            ", or compare aic or bic.",
        )
    return Restrictions("what the smaller model has in common or leaves out", df, {})


def _is_common_factor(small: Result, large: Result) -> bool:
    """Whether ``small`` has the terms of the error model that θ = −ρβ makes of the Durbin model ``large``."""
    few, many, lagged = small._fit.problem, large._fit.problem, large._fit.design.durbin
    return (
        (list(few.engines), list(many.engines), few.extra) == (["lam"], ["rho"], many.extra)
        and bool(lagged)
        and all(
            name in lagged or (name == INTERCEPT and name in many.regressors and many.engines["rho"].stochastic)
            for name in few.regressors
        )
    )


def _check_shared(small: Result, large: Result, pairing: Pairing, common_factor: bool) -> None:
    few, many = small._fit, large._fit
    engines, columns = dict(many.problem.engines), dict(few.problem.regressors)
    if "decay" in many.problem.extra and isinstance(small, DecayResult) and isinstance(large, DecayResult):
        # The weights move with the decay, and the lags of the regressors with them.
        engines[large._profile.spatial] = engine_of(large._family.at(small.decay))
        columns = {name: each for name, each in columns.items() if name not in few.design.durbin.values()}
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
    for name in (each for each in columns if each not in controls):
        column = pairing.moved(columns[name])
        if not same_values(many.problem.regressors[name], column) and not _in_span(column, large):
            cause = "lags by other weights" if name in few.design.durbin.values() else "other values"
            raise EstimationError(
                f"Neither model is a special case of the other: {name!r} holds {cause} in each. Fit both to the same "
                "data and weights, or test one against the other with ",
                Call("j_test", spelt="j_test"),
                ".",
            )


def _in_span(column: Array, large: Result) -> bool:
    problem = large._fit.problem
    target, regressors = problem.effects(column), problem.projected[: len(problem.regressors)]
    space = InstrumentSpace(regressors, [target])
    fitted = space.values(space.inside[:, 0]) if regressors else 0
    return bool(
        np.sum((target - fitted) ** 2)
        <= _OUTSIDE_SPAN * np.sum((target - target.mean() * np.ptp(target).astype(bool)) ** 2)
    )
