"""The unknown outcomes given the known ones, by sparse least squares on the model's own equations.

The innovations are e = F(Sy − Xβ − Da), for S = I − ρW and the filter F that whitens the errors. The unknown outcomes
and the effects a make e'e least. If C holds their columns, they err with covariance σ²(C'C)⁻¹, which without effects is
σ²Qₘₘ⁻¹. That error is independent of the estimates, so theirs adds to it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._progress import announce
from ...linalg.sparse.types import Array
from ..tuning import PREDICTION_STEP, UNDETERMINED_SHARE
from .conditional_solvers import solver_for
from .effects import cell_columns

RATIO = "unit variance ratio"
"""σ_c²/σ² of random effects, among the coefficients."""

Point = dict[str, float]


@dataclass(frozen=True)
class Equations:
    """One for each of the n × T cells, in C order. Matrices link cells, and unknown values hold zeros.

    Attributes
    ----------
    durbin
        Regressor → the name of the coefficient of its spatial lag.
    slope
        ∂W/∂γ. The coefficient ``decay`` is then the distance from the γ of ``weights``.
    free
        Columns whose coefficients are unknown: fixed effects, and what stands for unknown regressors.
    unit_filter
        With random effects, the name of the coefficient of their spatial filter, or an empty name if they have none.
    regime_lags
        The name of each regime's ρ → its cells.
    """

    outcome: Array
    unknown: Array
    regressors: dict[str, Array]
    durbin: dict[str, str]
    weights: sp.csr_array | None
    error_weights: sp.csr_array | None
    free: sp.csr_array
    scale: Array
    periods: int = 1
    slope: sp.csr_array | None = None
    unit_filter: str | None = None
    regime_lags: dict[str, Array] | None = None

    def rho(self, at: Point) -> Any:
        """One number, or one for each cell where regimes have their own."""
        if self.regime_lags is None:
            return at.get("rho", 0.0)
        return sum(at[name] * cells for name, cells in self.regime_lags.items())

    def lag(self, at: Point, values: Array, transpose: bool = False) -> Array:
        assert self.weights is not None
        lagged = (self.weights.T if transpose else self.weights) @ values
        if self.slope is not None and at.get("decay"):
            lagged += at["decay"] * ((self.slope.T if transpose else self.slope) @ values)
        return lagged

    def whitened(self, at: Point, values: Array, transpose: bool = False) -> Array:
        """F or F' times a vector or a sparse matrix."""
        steps = []
        if self.error_weights is not None:
            errors = self.error_weights
            if self.slope is not None and at.get("decay"):
                errors = errors + at["decay"] * self.slope
            errors = errors.T if transpose else errors
            steps.append(lambda each: each - at["lam"] * (errors @ each))
        if "phi" in at:
            first = np.arange(len(self.scale)) % self.periods == 0
            bands = [np.where(first, np.sqrt(1 - at["phi"] ** 2), 1.0), np.where(first[1:], 0.0, -at["phi"])]
            serial = sp.diags_array(bands, offsets=[0, 1 if transpose else -1])
            steps.append(lambda each: serial @ each)
        steps.append(lambda each: sp.diags_array(self.scale) @ each)
        for step in steps[::-1] if transpose else steps:
            values = step(values)
        return values

    @cached_property
    def effects(self) -> sp.csr_array:
        """D: the free columns, and then those of random effects."""
        if self.unit_filter is None:
            return self.free
        cells = np.arange(len(self.scale))
        return sp.hstack([self.free, sp.csr_array((np.ones(len(cells)), (cells, cells // self.periods)))], format="csr")

    @cached_property
    def count(self) -> int:
        return int(self.unknown.sum())

    def prior(self, at: Point) -> sp.csr_array:
        """The rows that random effects add to C: each is an innovation of its own."""
        width, n = self.count + self.effects.shape[1], len(self.scale) // self.periods
        if self.unit_filter is None:
            return sp.csr_array((0, width))
        rows = sp.eye_array(n, format="csr")
        if self.unit_filter and self.error_weights is not None:
            rows = rows - at[self.unit_filter] * self.error_weights[:: self.periods][:, :: self.periods]
        rows = sp.diags_array(self.scale[:: self.periods] / np.sqrt(at[RATIO])) @ rows
        return sp.hstack([sp.csr_array((n, width - n)), rows], format="csr")

    def columns(self, at: Point) -> sp.csr_array:
        """C without the rows of the prior."""
        own = cell_columns(self.unknown)
        if ("rho" in at or self.regime_lags) and self.weights is not None:
            own = own - sp.diags_array(self.rho(at) * np.ones(len(self.scale))) @ (self.weights @ own)
        return sp.csr_array(self.whitened(at, sp.hstack([own, -self.effects], format="csr")))

    def score(self, at: Point, solution: Array) -> Array:
        """Half the gradient of e'e in the unknown outcomes and the effects."""
        outcome = self.outcome.copy()
        outcome[self.unknown] = solution[: self.count]
        disturbances = outcome - self.effects @ solution[self.count :]
        for name, column in self.regressors.items():
            disturbances -= at[name] * column
        if self.regime_lags:
            disturbances -= self.rho(at) * self.lag(at, outcome)
        elif "rho" in at or self.durbin:
            spilling = sum(at[lagged] * self.regressors[name] for name, lagged in self.durbin.items())
            disturbances -= self.lag(at, at.get("rho", 0.0) * outcome + spilling)
        back = self.whitened(at, self.whitened(at, disturbances), transpose=True)
        through = back - self.lag(at, self.rho(at) * back, transpose=True) if "rho" in at or self.regime_lags else back
        prior = self.prior(at)
        return np.concatenate([through[self.unknown], -(self.effects.T @ back)]) + prior.T @ (prior @ solution)


class Conditional:
    """The distribution of the unknown outcomes at the coefficients ``at``."""

    def __init__(self, equations: Equations, at: Point, sigma2: float, absorbed_levels: int = 0) -> None:
        announce("factorising the equations of the missing outcomes")
        self._equations, self._at, self._sigma2 = equations, at, sigma2
        self._columns = sp.vstack([equations.columns(at), equations.prior(at)], format="csr")
        gram = sp.csr_array(self._columns.T @ self._columns)
        lengths = np.sqrt(gram.diagonal())
        self._lengths = np.where(lengths > 0, lengths, 1.0)
        scaling = sp.diags_array(1 / self._lengths)
        gram = scaling @ gram @ scaling
        # Free columns may depend on each other, as unit and period effects do.
        singular = equations.free.shape[1] > 0
        self._solver = solver_for(sp.csr_array((gram + gram.T) / 2), singular, absorbed_levels)
        self._solution = -self._solve(equations.score(at, np.zeros(len(lengths))))

    def _solve(self, right: Array) -> Array:
        """(C'C)⁻¹ times ``right``."""
        return self._solver.solve(right / self._lengths) / self._lengths

    @property
    def mean(self) -> Array:
        return self._solution[: self._equations.count]

    def undetermined(self) -> Array:
        """Which outcomes the known ones say nothing about: those that a direction with Cz = 0 moves."""
        direction = self._solver.null_part(np.random.default_rng(0).standard_normal(len(self._lengths)))
        return np.abs(direction[: self._equations.count]) > UNDETERMINED_SHARE

    def draw(self, generator: np.random.Generator) -> Array:
        noise = np.sqrt(self._sigma2) * generator.standard_normal(self._columns.shape[0])
        return self.mean + self._solve(self._columns.T @ noise)[: self._equations.count]

    def variance(self, names: list[str], cov: Array) -> Array:
        """Of each prediction's error, where the coefficients ``names`` were estimated with covariance ``cov``."""
        announce("finding the standard errors of the predictions")
        count = self._equations.count
        determined = np.flatnonzero(~self.undetermined())
        inverse = np.full(count, np.inf)
        inverse[determined] = self._solver.inverse_diagonal(determined)
        gradient = np.zeros((count, len(names)))
        for column, (name, variance) in enumerate(zip(names, cov.diagonal(), strict=True)):
            if variance > 0:
                gradient[:, column] = -self._solve(self._score_slope(name, np.sqrt(variance)))[:count]
        own = self._sigma2 * inverse / self._lengths[:count] ** 2
        return own + np.maximum(np.einsum("ij,ij->i", gradient @ cov, gradient), 0)

    def _score_slope(self, name: str, std_error: float) -> Array:
        equations, at = self._equations, self._at
        lagged = {each: own for own, each in equations.durbin.items()}
        if name in equations.regressors or name in lagged:
            own = equations.regressors[lagged.get(name, name)]
            change = equations.whitened(at, equations.lag(at, own) if name in lagged else own)
            return -(self._columns.T @ np.pad(change, (0, self._columns.shape[0] - len(change))))
        room = {RATIO: at[name], "phi": 1 - abs(at[name])}.get(name, np.inf)
        step = PREDICTION_STEP * min(std_error, room)
        above, below = (equations.score(at | {name: at[name] + each}, self._solution) for each in (step, -step))
        return (above - below) / (2 * step)
