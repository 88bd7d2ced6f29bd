"""Fixed effects, as the projection J that removes them from the cells that are present."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...linalg.solvers.least_squares import SparseSpan
from ...linalg.sparse.projection import Projection
from ...linalg.sparse.types import Array
from ..tuning import ROUNDING

UNITS, PERIODS = "unit effects", "period effects"

_SPARSE_ROUNDING = 1e-10
"""The share of an absorbed variable that sparse least squares may leave. Demeaning leaves less: ``ROUNDING``."""


@dataclass(frozen=True, eq=False)
class Effects:
    """J for n × T arrays. On a balanced panel it is demeaning; otherwise sparse least squares on dummies.

    Attributes
    ----------
    unit
        Whether each unit has an effect.
    space
        What is removed from each period. Beside ``groups`` or ``skipped`` it must be the period's mean.
    groups
        For each absorbed variable, the level of each cell, from 0.
    skipped
        The cells that say nothing, as if each had an effect of its own. J makes them zero.
    scale
        Where the cells have been multiplied by the roots of their case weights, those roots: the dummies are too.
    """

    unit: bool = False
    space: Projection | None = None
    groups: dict[str, Array] = field(default_factory=dict)
    skipped: Array | None = None
    scale: Array | None = None

    def __getstate__(self) -> dict[str, object]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    @property
    def balanced(self) -> bool:
        """Whether J is a projection over time times one over units."""
        steady = self.scale is None or self.scale.shape[1] == 1 or not (self.unit or self.space)
        return steady and not self.groups and self.skipped is None

    @property
    def empty(self) -> bool:
        return self.balanced and not self.unit and self.space is None

    def present(self, shape: tuple[int, ...]) -> Array:
        """A new mask of the cells that are not skipped."""
        return np.ones(shape, dtype=bool) if self.skipped is None else ~self.skipped

    def levels(self, shape: tuple[int, ...]) -> dict[str, Array]:
        """Every set of dummies by name, as the level of each cell."""
        units, periods = np.indices(shape, sparse=True)
        own = {}
        if self.unit:
            own[UNITS] = units
        if self.space is not None:
            own[PERIODS] = periods
        return {name: np.broadcast_to(codes, shape) for name, codes in (own | self.groups).items()}

    def dummies(self, shape: tuple[int, ...]) -> sp.csr_array:
        """D, with a row for each cell in C order: the columns of :meth:`levels`, then one for each skipped cell."""
        size = shape[0] * shape[1]
        used = np.arange(size) if self.skipped is None else np.flatnonzero(~self.skipped)
        blocks = [
            sp.csr_array((np.ones(len(used)), (used, codes.ravel()[used])), shape=(size, codes.max() + 1))
            for codes in self.levels(shape).values()
        ]
        if self.skipped is not None:
            blocks.append(cell_columns(self.skipped))
        return sp.hstack([sp.csr_array((size, 0)), *blocks], format="csr") if len(blocks) != 1 else blocks[0]

    @cached_property
    def span(self) -> SparseSpan:
        """That of the dummies, where J is not balanced."""
        shape = next(array for array in (*self.groups.values(), self.skipped, self.scale) if array is not None).shape
        return SparseSpan(scaled_rows(self.dummies(shape), self.scale, shape), len(self.levels(shape)))

    def ranks(self, shape: tuple[int, ...]) -> tuple[int, int]:
        """The ranks of a balanced J over units and over time: the units and periods that it leaves, in effect."""
        n, periods = shape
        lost_units = 0 if self.space is None else self.space.removed
        return n - lost_units, periods - self.unit

    def residual_df(self, shape: tuple[int, ...]) -> int:
        """The rank of J: the degrees of freedom that the effects leave to the errors."""
        if not self.balanced:
            return shape[0] * shape[1] - self.span.rank
        units, periods = self.ranks(shape)
        return units * periods

    def removed(self, shape: tuple[int, ...]) -> int:
        """The rank of D."""
        return shape[0] * shape[1] - self.residual_df(shape)

    def rounding(self, column: Array) -> float:
        """The length up to which what J leaves of ``column`` is rounding error."""
        share = ROUNDING if self.balanced else _SPARSE_ROUNDING
        if self.space is not None:
            # A period's mean adds up n terms, and where they are equal so are their rounding errors.
            share = max(share, len(column) * float(np.finfo(float).eps))
        return share * float(np.linalg.norm(column))

    def unless_absorbed(self, column: Array) -> Array | None:
        """J times ``column``, or None if the effects absorb it."""
        net = self(column)
        return net if np.linalg.norm(net) > self.rounding(column) else None

    def across(self, values: Array) -> Array:
        """The part of a balanced J that acts within each period."""
        return replace(self, unit=False)(values) if self.balanced else self(values)

    def __call__(self, values: Array) -> Array:
        if not self.balanced:
            return self.span(values)
        if self.unit:
            values = values - np.einsum("ij->i", values)[:, None] / values.shape[1]
        return values if self.space is None else self.space(values)


def cell_columns(marked: Array) -> sp.csr_array:
    """The unit vector of each marked cell."""
    cells = np.flatnonzero(marked)
    return sp.csr_array((np.ones(len(cells)), (cells, np.arange(len(cells)))), shape=(marked.size, len(cells)))


def scaled_rows(columns: sp.csr_array, scale: Array | None, shape: tuple[int, ...]) -> sp.csr_array:
    return columns if scale is None else sp.csr_array(sp.diags_array(np.broadcast_to(scale, shape).ravel()) @ columns)
