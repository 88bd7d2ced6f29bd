"""The residuals that the checks look at, and how each cell moves each estimate.

To first order an estimate's error is Σ aᵢeᵢ, with a = Z(Z'Z)⁻¹ and Z the derivatives of the residual: the regressors,
Wy for ρ and Mu for λ, each less the part that is the cell's own error. So no system is solved. On a large map only a
sample of units is used, which holds those with rare values of a regressor.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...linalg.engine import Engine
from ...linalg.filter import Filter
from ...linalg.sparse.qr import tall_r
from ...linalg.sparse.types import Array
from ..core.problem import Problem
from ..instruments.two_stage import first_stage_fits
from ..tuning import FITTED_EXACTLY, REDUNDANT

CHECKED_CELLS = 20_000
"""A sample of this many cells gives the ratio of two standard errors to about 1%."""

CHECKED_UNITS = 500
"""A sample from a long panel has at least this many units."""

RARE_VALUE = 4.0
"""Units with a regressor this many standard deviations from its mean are sampled on their own."""

CHECK_SOLVE_TOLERANCE = 1e-6
"""The checks judge ratios of variances to a few percent."""


@dataclass(frozen=True)
class Influence:
    """``values`` is terms × units × periods, each term on a scale of its own; ``leverage`` is by cell."""

    terms: list[str]
    values: Array
    leverage: Array


@dataclass(frozen=True, eq=False)
class ResidualSample:
    """A fit's residuals and their derivatives, on all units of a small map or a sample from a large one.

    Attributes
    ----------
    problem
        With errors that should have equal variances: any case weights are already applied.
    levels
        What variances may go with: the regressors as they were given, and any case weights.
    recovered
        u net of all effects, where the estimator found it and the effects' projection would not.
    links
        The weights that say who is near whom, if the model has any.
    over_time
        Makes the rows of an array white over time, where the model's errors are not.
    variance_left
        By cell, the share of its error's variance that the effects leave, where that is not the same for all.
        It is zero in the cells that are not in use.
    demeaned
        Whether each unit's residuals have lost their mean.
    instrumented
        Whether Wy enters through its instruments.
    """

    problem: Problem
    coefficients: Array
    levels: list[Array]
    recovered: Array | None = None
    links: Engine | None = None
    over_time: Callable[[Array], Array] | None = None
    variance_left: Array | None = None
    demeaned: bool = False
    instrumented: bool = False
    seed: int = 0

    @cached_property
    def lags(self) -> list[str]:
        return self.problem.outcome_lags if self.problem.outcome.shape[1] > 1 else []

    @cached_property
    def _drawn(self) -> tuple[Array | slice, Array]:
        n, periods = self.problem.outcome.shape
        wanted = max(CHECKED_CELLS // periods, CHECKED_UNITS)
        if n <= 2 * wanted:
            return slice(None), np.ones((n, 1))
        rng = np.random.default_rng([self.seed, 13])
        rows = [rng.choice(n, wanted, replace=False, shuffle=False)]
        chances = np.full(n, wanted / n)
        # Drawn by the regressors alone, the sample leaves every test its size.
        exogenous = [column for name, column in self.problem.regressors.items() if name not in self.lags]
        for column in exogenous:
            rare = _rare_units(column, rows[0][:CHECKED_UNITS])
            chance = min(1.0, max(wanted / len(exogenous), 100) / max(len(rare), 1))
            rows.append(rare[rng.random(len(rare)) < chance])
            chances[rare] += (1 - chances[rare]) * chance
        chosen = np.zeros(n, dtype=bool)
        chosen[np.concatenate(rows)] = True
        drawn = np.flatnonzero(chosen)
        return drawn, 1 / chances[drawn, None]

    @property
    def rows(self) -> Array | slice:
        return self._drawn[0]

    @property
    def counts(self) -> Array:
        """How many units each row stands for, as a column."""
        return self._drawn[1]

    @property
    def is_whole(self) -> bool:
        return isinstance(self.rows, slice)

    @cached_property
    def _cut_weights(self) -> dict[Engine, sp.csr_array]:
        return {}

    def lagged(self, engine: Engine, values: Array) -> Array:
        """The sampled rows of W times ``values``, which has all units."""
        if self.is_whole or not isinstance(engine.weights, sp.csr_array):
            return (engine.weights @ values)[self.rows]
        if engine not in self._cut_weights:
            self._cut_weights[engine] = engine.weights[self.rows]
        return self._cut_weights[engine] @ values

    @cached_property
    def _disturbances(self) -> Array:
        return self.problem.disturbances(self.coefficients) if self.recovered is None else self.recovered

    @cached_property
    def spatial(self) -> dict[str, float]:
        values = self.coefficients[len(self.problem.regressors) :].tolist()
        return dict(zip(self.problem.engines, values, strict=False))

    @cached_property
    def filters(self) -> dict[str, Filter]:
        return self.problem.filters(self.coefficients)

    @cached_property
    def all_used(self) -> Array | None:
        return None if self.variance_left is None else self.variance_left > FITTED_EXACTLY

    @cached_property
    def used(self) -> Array:
        """The mask of the sampled cells that are in use."""
        return np.ones(self.residuals.shape, dtype=bool) if self.all_used is None else self.all_used[self.rows]

    @cached_property
    def all_residuals(self) -> Array:
        """Of every unit, sampled or not. They should be white, and are zero in cells that are not in use."""
        problem = self.problem
        values = self._disturbances
        if problem.error is not None:
            values = self.filters["lam"].whiten(values, tolerance=CHECK_SOLVE_TOLERANCE)
            values = problem.effects.across(values) if self.recovered is None else values
        values = values if self.over_time is None else self.over_time(values)
        if self.variance_left is None:
            return values
        return values * self.all_used / np.sqrt(np.maximum(self.variance_left, FITTED_EXACTLY))

    @cached_property
    def residuals(self) -> Array:
        if self.is_whole or self.links is not None or self.problem.outcome.shape[1] > 1 or self.all_used is not None:
            return self.all_residuals[self.rows]
        # Least squares is so quick that a pass over all its residuals would show.
        *regressors, outcome = (column[self.rows] for column in self.problem.projected)
        return outcome - np.tensordot(self.coefficients, regressors, 1)

    def mean(self, values: Array) -> Array:
        """Over the cells in use, as an estimate for the whole map. ``values`` may have a leading axis."""
        return values.reshape(*values.shape[:-2], -1) @ self._shares

    @cached_property
    def _shares(self) -> Array:
        weights = (self.counts * self.used).ravel()
        return weights / weights.sum()

    @cached_property
    def columns(self) -> dict[str, Array]:
        """Z, by term."""
        columns = self._derivatives()
        if self.over_time is not None:
            sizes = {name: np.linalg.norm(column) for name, column in columns.items()}
            white = {name: self.over_time(column) for name, column in columns.items()}
            columns = {name: white[name] for name in white if np.linalg.norm(white[name]) > REDUNDANT * sizes[name]}
        # Each column loses the part that is the cell's own error, of which a lagged outcome has none.
        e = self.residuals
        regress_on_e = e / self.mean(e**2)
        for name, column in columns.items():
            if name not in self.lags:
                column = column - self.mean(column * regress_on_e) * e
            columns[name] = column * self.used
        return columns

    def _derivatives(self) -> dict[str, Array]:
        """Minus those of the spatially white residual, on the sampled rows."""
        problem = self.problem
        whole = dict(zip(problem.names, problem.projected[:-1], strict=False))
        columns = {name: column[self.rows] for name, column in whole.items()} | first_stage_fits(problem, self.rows)
        if self.instrumented and problem.lag is not None:
            explained = problem.projected[-1] - self.spatial["rho"] * whole["rho"] - self._disturbances
            columns["rho"] = self.lagged(problem.lag, explained)
        if problem.moving_average:
            error = self.filters["lam"]
            whole["lam"] = error.lag(self.all_residuals)
            whitened = error.whiten(np.stack(list(whole.values()), 1), tolerance=CHECK_SOLVE_TOLERANCE)
            return dict(zip(whole, whitened[self.rows].transpose(1, 0, 2), strict=True))
        if problem.error is not None:
            for name, column in whole.items():
                columns[name] = columns[name] - self.spatial["lam"] * self.lagged(problem.error, column)
            columns["lam"] = self.lagged(problem.error, self._disturbances)
        return columns

    @cached_property
    def influence(self) -> Influence:
        return influence_of(self.columns, self.counts)


def variance_left(problem: Problem) -> Array | None:
    """Nearly the diagonal of J, where it differs by cell: each set of dummies takes one over the size of the group."""
    effects = problem.effects
    unknown = problem.unobserved
    shape = problem.outcome.shape
    if not effects.groups and effects.skipped is None and unknown is None:
        return None
    used = effects.present(shape)
    if unknown is not None:
        used = used & ~unknown.outcome & ~unknown.regressors
    left = used.astype(float)
    for codes in effects.levels(shape).values():
        group_sizes = np.maximum(np.bincount(codes.ravel(), used.ravel()), 1)
        left *= 1 - 1 / group_sizes[codes]
    return left


def unit_deviations(values: Array, used: Array | None = None) -> Array:
    if used is None:
        return values - values.mean(axis=1, keepdims=True)
    values = values * used
    means = values.sum(axis=1, keepdims=True) / np.maximum(used.sum(axis=1, keepdims=True), 1)
    return (values - means) * used


def influence_of(columns: dict[str, Array], counts: Array) -> Influence:
    stacked = np.array(list(columns.values()))
    factor = tall_r(list(stacked * np.sqrt(counts)))
    norms = np.maximum(np.linalg.norm(factor, axis=0), 1e-300)
    inverse = np.linalg.pinv(factor / norms, 1e-12)
    basis = (inverse / norms[:, None]).T @ stacked.reshape(len(stacked), -1)
    leverage = np.einsum("kc,kc->c", basis, basis).reshape(stacked.shape[1:])
    return Influence(list(columns), (inverse @ basis).reshape(stacked.shape), leverage)


def _rare_units(column: Array, pilot: Array) -> Array:
    """Those with a value far from the rest, as a rare dummy or a long tail has. Their errors weigh the most."""
    centre = column[pilot].mean()
    reach = RARE_VALUE * column[pilot].std() + 1e-9 * abs(centre)
    far = np.flatnonzero((column > centre + reach) | (column < centre - reach))
    return far if column.shape[1] == 1 else np.unique(far // column.shape[1])
