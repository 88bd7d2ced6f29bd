"""The unknown outcomes given the known ones, by sparse least squares on the model's own equations.

The innovations are e = F(Sy − Xβ − Da), for S = I − ρW and the filter F that whitens the errors. The unknown outcomes
and the effects a make e'e least. If C holds their columns, they err with covariance σ²(C'C)⁻¹, which without effects is
σ²Qₘₘ⁻¹. That error is independent of the estimates, so theirs adds to it.

The filter (I + λM)⁻¹ is dense. So the innovations join the unknowns, as effects with the columns I + λM and a prior of
their own, and the model's equations are left an error too small to matter. All stays sparse and positive definite.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..._errors import SizeError
from ..._progress import announce
from ...linalg.solvers.factor import DefiniteFactoriser
from ...linalg.solvers.least_squares import MOST_SPAN_ITERATIONS, conjugate_gradients
from ...linalg.solvers.selected_inverse import selected_inverse
from ...linalg.sparse.structure import Structure
from ...linalg.sparse.types import Array
from .effects import cell_columns

MOVING_AVERAGE_SLACK = 3e-3
"""The error left to each equation of a prediction, over σ. They err by its square, which must dwarf their ridge."""

PREDICTION_RIDGE = 1e-10
"""Added to the unit diagonal of a prediction's normal equations, so that dependent effects can be factorised."""

PREDICTION_REFINEMENTS = 2
"""Each takes back all but ridge/eigenvalue of what the ridge moved."""

UNDETERMINED_SHARE = 1e-6
"""An outcome is undetermined if a random direction that changes no innovation moves it by more than rounding would."""

PREDICTION_STEP = 1e-3
"""In standard errors, for the slope of a prediction in a coefficient. Central differences then err by about 1e-6."""

MOST_FACTORISED_LEVELS = 2_000
"""Levels that are scattered over the map all end in one dense block, which at this size takes about 250 MB."""

MOST_ITERATED_WORK = 4e10
"""Entries that the iterations for the variances may pass over, which takes about half a minute."""

_PASSES_OVER_A_VECTOR = 12
"""What an iteration costs besides its product with the matrix."""

_BLOCK_ENTRIES = 2**17
"""A block of right-hand sides that stays in the cache."""

_FEWEST_ITERATIONS = 5
"""Where the work allows fewer for each variance, the solves are not even begun."""

_VARIANCE_TOLERANCE = 1e-9
"""Of the squared residual, which a diagonal entry of the inverse errs by."""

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
            steps.append(lambda operand: operand - at["lam"] * (errors @ operand))
        if "phi" in at:
            first = np.arange(len(self.scale)) % self.periods == 0
            bands = [np.where(first, np.sqrt(1 - at["phi"] ** 2), 1.0), np.where(first[1:], 0.0, -at["phi"])]
            serial = sp.diags_array(bands, offsets=[0, 1 if transpose else -1])
            steps.append(lambda operand: serial @ operand)
        steps.append(lambda operand: sp.diags_array(self.scale) @ operand)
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
        width = self.count + self.effects.shape[1]
        n = len(self.scale) // self.periods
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
        through = back
        if "rho" in at or self.regime_lags:
            through = back - self.lag(at, self.rho(at) * back, transpose=True)
        prior = self.prior(at)
        return np.concatenate([through[self.unknown], -(self.effects.T @ back)]) + prior.T @ (prior @ solution)


@dataclass(frozen=True)
class MovingAverageEquations(Equations):
    """For u = e + λMe: the innovations are further unknowns."""

    def _with_innovations(self, at: Point) -> Equations:
        assert self.error_weights is not None
        average = sp.eye_array(len(self.scale)) + at["lam"] * self.error_weights
        own = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        own |= {"free": sp.hstack([self.free, average], format="csr"), "error_weights": None}
        own["scale"] = self.scale / MOVING_AVERAGE_SLACK
        return Equations(**own)

    def whitened(self, at: Point, values: Array, transpose: bool = False) -> Array:
        return sp.diags_array(self.scale / MOVING_AVERAGE_SLACK) @ values

    def prior(self, at: Point) -> sp.csr_array:
        others = sp.csr_array((len(self.scale), self.count + self.free.shape[1]))
        return sp.hstack([others, sp.diags_array(self.scale)], format="csr")

    def columns(self, at: Point) -> sp.csr_array:
        return self._with_innovations(at).columns(at)

    def score(self, at: Point, solution: Array) -> Array:
        from_prior = np.zeros(len(solution))
        from_prior[-len(self.scale) :] = self.scale**2 * solution[-len(self.scale) :]
        return self._with_innovations(at).score(at, solution) + from_prior


class FactorisedEquations:
    """Solves the normal equations, which have a unit diagonal and may be singular, by a sparse factor."""

    def __init__(self, gram: sp.csr_array, singular: bool) -> None:
        self._ridge = PREDICTION_RIDGE if singular else 0.0
        self._gram = sp.csr_array(gram + self._ridge * sp.eye_array(gram.shape[0]))
        self._factor = DefiniteFactoriser()(self._gram)

    def solve(self, right: Array) -> Array:
        """With the pull of the ridge taken back."""
        total = step = self._factor.solve(right)
        for _ in range(PREDICTION_REFINEMENTS if self._ridge else 0):
            step = self._ridge * self._factor.solve(step)
            total = total + step
        return total

    def null_part(self, direction: Array) -> Array:
        for _ in range(PREDICTION_REFINEMENTS + 1):
            direction = self._ridge * self._factor.solve(direction)
        return direction

    def inverse_diagonal(self, wanted: Array) -> Array:
        inverse = 1 / self._gram.diagonal()
        linked = np.flatnonzero(np.diff(self._gram.indptr) > 1)
        if len(linked):
            block = self._gram[linked][:, linked].sorted_indices()
            inverse[linked] = selected_inverse(block, block).diagonal()
        return inverse[wanted]


class IteratedEquations:
    """By conjugate gradients, in memory that grows only as the equations do. Each variance takes a solve of its own."""

    def __init__(self, gram: sp.csr_array, levels: int) -> None:
        self._gram = gram
        self._levels = levels

    def _once(self, right: Array, *limits: Any) -> Array:
        solution = conjugate_gradients(self._gram, right.reshape(len(right), -1), *limits)
        if solution is None:
            raise self._refusal()
        return solution.reshape(right.shape)

    def _refusal(self) -> SizeError:
        return SizeError(
            f"The {self._levels:,} absorbed levels are scattered over the map, so that predicting these outcomes would "
            f"take a dense matrix (about {60 * self._levels**2 / 1e9:,.1f} GB) or too long. Absorb a coarser "
            "variable, or predict for a part of the map at a time."
        )

    def solve(self, right: Array) -> Array:
        solution = self._once(right)
        return solution + self._once(right - self._gram @ solution)

    def null_part(self, direction: Array) -> Array:
        for _ in range(2):
            direction = direction - self._once(self._gram @ direction)
        return direction

    def inverse_diagonal(self, wanted: Array) -> Array:
        size = self._gram.shape[0]
        work_of_iteration = max(len(wanted), 1) * (self._gram.nnz + _PASSES_OVER_A_VECTOR * size)
        most_iterations = int(min(MOST_ITERATED_WORK / work_of_iteration, MOST_SPAN_ITERATIONS))
        if most_iterations < _FEWEST_ITERATIONS:
            raise self._refusal()
        diagonal = np.empty(len(wanted))
        width = max(_BLOCK_ENTRIES // size, 4)
        for start in range(0, len(wanted), width):
            rows = wanted[start : start + width]
            columns = np.arange(len(rows))
            units = np.zeros((size, len(rows)))
            units[rows, columns] = 1
            diagonal[start : start + width] = self._once(units, most_iterations, _VARIANCE_TOLERANCE)[rows, columns]
            # The first block has shown what the work comes to.
            most_iterations = MOST_SPAN_ITERATIONS
        return diagonal


def _fills_in(gram: sp.csr_array) -> bool:
    """Judged on the largest component, since the many levels that touch no unknown outcome would hide it."""
    labels = connected_components(gram, directed=False)[1]
    largest = np.flatnonzero(labels == np.bincount(labels).argmax())
    return Structure(gram[largest][:, largest].sorted_indices()).fills_in


def solver_for(gram: sp.csr_array, singular: bool, absorbed_levels: int) -> FactorisedEquations | IteratedEquations:
    if absorbed_levels > MOST_FACTORISED_LEVELS and _fills_in(gram):
        return IteratedEquations(gram, absorbed_levels)
    return FactorisedEquations(gram, singular)


class Conditional:
    """The distribution of the unknown outcomes at the coefficients ``at``."""

    def __init__(self, equations: Equations, at: Point, sigma2: float, absorbed_levels: int = 0) -> None:
        announce("factorising the equations of the missing outcomes")
        self._equations = equations
        self._at = at
        self._sigma2 = sigma2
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
        equations = self._equations
        at = self._at
        lagged = {lag: own for own, lag in equations.durbin.items()}
        if name in equations.regressors or name in lagged:
            own = equations.regressors[lagged.get(name, name)]
            change = equations.whitened(at, equations.lag(at, own) if name in lagged else own)
            return -(self._columns.T @ np.pad(change, (0, self._columns.shape[0] - len(change))))
        room = {RATIO: at[name], "phi": 1 - abs(at[name])}.get(name, np.inf)
        step = PREDICTION_STEP * min(std_error, room)
        above = equations.score(at | {name: at[name] + step}, self._solution)
        below = equations.score(at | {name: at[name] - step}, self._solution)
        return (above - below) / (2 * step)
