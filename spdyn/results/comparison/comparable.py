"""Which fits have likelihoods that can be compared, and how the units of two fits line up."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import EstimationError, IdError
from ..._ids import locate
from ..._messages import Call, Message, Name, PythonOnly
from ...linalg.engine import Engine
from ...linalg.sparse.types import Array
from ..fit import Fit

_SAMPLE = "another outcome or other observations"
_EFFECTS = "other effects or another approach"
_CASE_WEIGHTS = "other case weights"
DYNAMICS = "other lags of the outcome"
_REMEDIES = {
    _SAMPLE: "Use one outcome, and drop incomplete rows before fitting.",
    _EFFECTS: "Use the same effects and approach.",
    _CASE_WEIGHTS: Message("Use the same ", Name("case_weights"), "."),
    DYNAMICS: (
        Message(
            "With unit effects, tau and eta raise the likelihood even where they are zero. Test them with ",
            PythonOnly("lr_test, which then makes a Wald test that allows for this", instead=Call("wald_test")),
            ".",
        )
    ),
}


@dataclass(frozen=True)
class LikelihoodBasis:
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
    def of(cls, fit: Fit) -> LikelihoodBasis:
        problem = fit.problem
        outcome = fit.problem.outcome
        logs = np.zeros(1) if fit.design.case_weights is None else np.log(fit.design.case_weights)
        logs = logs - logs.mean()
        spread = float(np.mean(logs**2))
        with_outcome = float(np.mean(logs * (outcome - outcome.mean())) / (outcome.std() or 1))
        variation = float(np.sum(problem.effects(outcome) ** 2))
        dynamics = tuple(name for name in ("tau", "eta") if fit.is_dynamic and name in problem.regressors)
        return cls(fit.sample(), variation, (spread, with_outcome), dynamics)

    def difference(self, other: LikelihoodBasis) -> str | None:
        """The most basic way in which the two differ, in words that follow "has"."""
        if self.sample[0] != other.sample[0]:
            return _SAMPLE
        if self.sample != other.sample or not np.isclose(self.variation, other.variation, rtol=1e-7, atol=0):
            return _EFFECTS
        if not np.allclose(self.case_weights, other.case_weights, rtol=1e-9, atol=1e-12):
            return _CASE_WEIGHTS
        return DYNAMICS if self.dynamics != other.dynamics else None


def remedy(difference: str) -> str:
    return _REMEDIES[difference]


def comparable_groups(bases: Sequence[LikelihoodBasis]) -> list[int]:
    """For each, the position of the first that it can be compared with."""
    firsts: list[int] = []
    groups = []
    for at, basis in enumerate(bases):
        group = next((first for first in firsts if basis.difference(bases[first]) is None), at)
        groups.append(group)
        if group == at:
            firsts.append(at)
    return groups


def _candidate_orders(fit: Fit, other: Fit) -> Iterator[Array]:
    """By id, by the label of a unit's row, by the row's position, and last by the values themselves."""
    ours = fit.design.layout
    theirs = other.design.layout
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
    yield _order_by_values(other, shared)[np.argsort(_order_by_values(fit, shared))]


def _order_by_values(fit: Fit, regressors: list[str]) -> Array:
    first_period = [fit.design.regressors[name][:, 0].round(9) for name in regressors]
    return np.lexsort([*first_period, *fit.problem.outcome.T])


class Pairing:
    """The units of ``other`` in the order of those of ``fit``. The two must have the same outcome."""

    def __init__(self, fit: Fit, other: Fit) -> None:
        ours = fit.problem.outcome
        theirs = other.problem.outcome
        candidates = _candidate_orders(fit, other) if ours.shape == theirs.shape else ()
        for order in candidates:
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
    rounding = 1e-9 * np.ptp(first) + 1e-13 * np.abs(first).max()
    return bool(np.abs(first - second).max() <= rounding)
