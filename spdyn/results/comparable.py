"""Which fits have likelihoods that can be compared, and how the units of two fits line up."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import EstimationError, IdError
from .._ids import locate
from ..linalg.engine import Engine
from ..linalg.sparse.types import Array
from .fit import Fit

DYNAMICS = "other lags of the outcome"
_REMEDIES = {
    "another outcome or other observations": "Use one outcome, and drop incomplete rows before fitting.",
    "other effects or another approach": "Use the same effects and approach.",
    "other case weights": "Use the same case_weights.",
    DYNAMICS: (
        "With unit effects, tau and eta raise the likelihood even where they are zero. Test them with lr_test, which "
        "then makes a Wald test that allows for this."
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
