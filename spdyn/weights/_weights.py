"""The Weights class."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._errors import IdError, WeightsError, check_choice, counted, listing
from .._ids import as_ids, locate
from ..linalg.engine import Engine
from ..linalg.kernels.eigen import spectral_radius
from ..linalg.sparse.csr import ROW_SUM_TOLERANCE, by_row, permuted, row_sums, with_data
from ..linalg.sparse.types import Array
from ._export import to_graph, to_w, write
from ._geometry import geometry_by_id
from ._origin import Origin
from ._sites import island_links

if TYPE_CHECKING:
    import geopandas as gpd
    import libpysal
    from matplotlib.axes import Axes

SCALINGS = ("row", "spectral", None)


class Weights:
    """An immutable sparse weights matrix with an id for each unit.

    Get one from the functions in :mod:`spdyn.weights`. Row i holds the weights of the neighbours of
    ``ids[i]``. What depends on the matrix alone is computed once and reused by every fit on it.
    """

    def __init__(
        self, matrix: sp.csr_array, ids: pd.Index, divisor: Array | float = 1.0, origin: Origin | None = None
    ) -> None:
        """Internal. Takes over a canonical matrix; ``divisor`` times its rows gives the unscaled weights."""
        self._stored, self._ids, self._divisor = matrix, ids, divisor
        self._origin = origin or Origin()

    def _from(self, origin: Origin) -> Weights:
        """These weights, which must be new, with their origin set."""
        self._origin = origin
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Weights, (self._matrix, self._ids, self._divisor, self._origin)

    def __repr__(self) -> str:
        return f"<Weights: {counted(self.n, 'unit')}, {counted(self._matrix.nnz, 'link')}, {self._scaling}>"

    @cached_property
    def _engine(self) -> Engine:
        return Engine(self._matrix)

    @property
    def _period_engine(self) -> Engine:
        return self._engine

    @cached_property
    def _matrix(self) -> sp.csr_array:
        """Every link, including any that ``_stored`` only implies."""
        return self._stored

    @property
    def sparse(self) -> sp.csr_array:
        """A copy of the matrix, in the order of ``ids``."""
        return self._matrix.copy()

    @property
    def ids(self) -> pd.Index:
        """The unit of each row and column."""
        return self._ids.copy()

    @property
    def n(self) -> int:
        """The number of units."""
        return len(self._ids)

    @property
    def islands(self) -> list[Any]:
        """Ids of the units with no neighbour."""
        return self._ids[np.diff(self._matrix.indptr) == 0].tolist()

    @property
    def n_components(self) -> int:
        """Number of groups with no link between them in either direction; an isolated unit is one."""
        return self._engine.n_components

    @property
    def component_labels(self) -> pd.Series:
        """The component of each unit, numbered from 0 in order of appearance."""
        structure = self._engine.structure
        return pd.Series(pd.factorize(structure.restore(structure.labels))[0], self._ids, name="component")

    @cached_property
    def _row_standardised(self) -> bool:
        sums = row_sums(self._matrix)[np.diff(self._matrix.indptr) > 0]
        return bool(len(sums) and (np.abs(sums - 1) <= ROW_SUM_TOLERANCE).all())

    @property
    def _spectral(self) -> bool:
        return isinstance(self._divisor, np.floating)

    @property
    def _scaling(self) -> str:
        if self._row_standardised:
            return "row-standardised"
        if self._spectral:
            return "scaled by the largest eigenvalue"
        return "binary, not standardised" if (self._matrix.data == 1).all() else "not standardised"

    def lag(self, x: Any) -> Any:
        """The spatial lag Wx.

        A Series or DataFrame is matched by its index and comes back in its own order. An array is taken to
        be in the order of ``ids``.
        """
        if len(x) != self.n:
            raise IdError(f"lag() needs one row for each of the {self.n:,} units, but got {len(x):,}.")
        if not isinstance(x, pd.Series | pd.DataFrame):
            return self._period_engine.weights @ np.asarray(x, dtype=float)
        positions = self._positions(x.index, "Index the values by the weights' ids, or pass an array in their order.")
        ordered = np.empty(x.shape)
        ordered[positions] = x.to_numpy(dtype=float, na_value=np.nan)
        lagged = (self._period_engine.weights @ ordered)[positions]
        return pd.Series(lagged, x.index, name=x.name) if x.ndim == 1 else pd.DataFrame(lagged, x.index, x.columns)

    def _positions(self, ids: Any, hint: str) -> Array:
        wanted = as_ids(ids, "The given units")
        positions = locate(wanted, self._ids)
        if (positions < 0).any():
            raise IdError(f"Not among the weights' ids: {listing(wanted[positions < 0])}. {hint}")
        return positions

    def _unscaled(self) -> sp.csr_array:
        matrix = self._matrix
        return with_data(matrix, matrix.data * by_row(matrix, np.broadcast_to(self._divisor, self.n)))

    def standardize(self, how: str | None = "row") -> Weights:
        """The same links scaled anew: ``"row"`` (rows sum to one), ``"spectral"`` (the largest eigenvalue is
        one) or ``None`` (the weights as they were before spdyn scaled them)."""
        return scaled(self._unscaled(), self._ids, how)._from(self._origin)

    def _rescaled(self, unscaled: sp.csr_array, ids: pd.Index) -> Weights:
        how = "row" if self._row_standardised else "spectral" if self._spectral else None
        return scaled(unscaled, ids, how)._from(self._origin)

    def non_geographic(self) -> Weights:
        """The same weights, declared to link units by something other than nearness, such as trade.

        A model warns when linked units lie far apart on the map, since that is how misaligned rows show. It does
        not for these.
        """
        declared = copy.copy(self)
        return declared._from(replace(self._origin, geographic=False, values="declared"))

    def subset(self, ids: Any) -> Weights:
        """The weights among ``ids``, in that order, standardised again in the same way."""
        return self._subset(self._positions(ids, "A subset can only hold units that the weights have."))

    def _subset(self, positions: Array) -> Weights:
        return self._rescaled(canonical(self._unscaled()[positions][:, positions]), self._ids[positions])

    def _reordered(self, order: Array) -> Weights:
        if np.array_equal(order, np.arange(self.n)):
            return self
        divisor = self._divisor[order] if isinstance(self._divisor, np.ndarray) else self._divisor
        return Weights(permuted(self._matrix, order), self._ids[order], divisor, self._origin)

    def attach_islands(self, gdf: gpd.GeoDataFrame) -> Weights:
        """Link each island, both ways, to its nearest unit in ``gdf``, with that unit's mean weight."""
        matrix = self._unscaled()
        islands, nearest = island_links(geometry_by_id(gdf, self._ids), np.diff(matrix.indptr) == 0, self._ids)
        counts = np.diff(matrix.indptr)[nearest]
        values = np.where(counts > 0, matrix.sum(axis=1)[nearest] / np.maximum(counts, 1), 1.0)
        added = sp.csr_array((values, (islands, nearest)), shape=matrix.shape)
        added = added.maximum(added.T)
        return self._rescaled(canonical(matrix + added - added.multiply(matrix != 0)), self._ids)

    def to_graph(self) -> libpysal.graph.Graph:
        """The same weights and ids as a libpysal ``Graph``."""
        return to_graph(self._matrix, self._ids, self._row_standardised)

    def to_W(self) -> libpysal.weights.W:
        """The same as a libpysal ``W``, which spreg takes."""
        return to_w(self._matrix, self._ids, self._row_standardised)

    def to_file(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a ``.gal`` file (neighbours only) or a ``.gwt`` file (neighbours and weights)."""
        write(self._matrix, self._ids, path, overwrite)

    def summary(self) -> str:
        """Size, scaling, neighbour counts, islands and components, as text."""
        counts = np.diff(self._matrix.indptr)
        islands = self.islands
        rows = {"Source": self._origin.source} if self._origin.source else {}
        rows |= {
            "Units": f"{self.n:,}",
            "Links": f"{self._matrix.nnz:,}",
            "Scaling": self._scaling,
            "Neighbours": f"min {counts.min()}, mean {counts.mean():.2f}, max {counts.max()}",
            "Mutual links": "all" if self._engine.structure.mutual else "not all (directed)",
            "Components": f"{self.n_components:,}",
            "Islands": f"{len(islands):,}" + (f" ({listing(islands)})" if islands else ""),
        }
        return "\n".join(f"{label + ':':<14}{value}" for label, value in rows.items())

    def plot(self, gdf: gpd.GeoDataFrame, *, ax: Axes | None = None) -> Axes:
        """Draw the links over ``gdf``, with islands marked."""
        from ..presentation.maps import draw_graph

        return draw_graph(geometry_by_id(gdf, self._ids), self._matrix, ax)


def canonical(matrix: Any) -> sp.csr_array:
    """``matrix`` as sorted float CSR without repeats or stored zeros; it may be changed in place."""
    matrix = sp.csr_array(matrix, dtype=np.float64)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indices, matrix.indptr = (each.astype(np.int32, copy=False) for each in (matrix.indices, matrix.indptr))
    return matrix


def scaled(matrix: sp.csr_array, ids: pd.Index, how: str | None) -> Weights:
    """Weights from a canonical matrix, standardised as ``how`` says."""
    check_choice("standardize", how, SCALINGS)
    if how is None or matrix.nnz == 0:
        return Weights(matrix, ids)
    if how == "spectral":
        return _spectral(matrix, ids)
    sums = np.where(np.diff(matrix.indptr) > 0, row_sums(matrix), 1.0)
    if (sums <= 0).any():
        raise WeightsError(
            f"The weights of {listing(ids[sums <= 0])} sum to zero or less, so they cannot be row-standardised. "
            "Remove the negative weights, or use standardize=None."
        )
    divisors = by_row(matrix, sums)
    return Weights(with_data(matrix, np.divide(matrix.data, divisors, out=divisors)), ids, sums)


def _spectral(matrix: sp.csr_array, ids: pd.Index) -> Weights:
    radius = np.float64(spectral_radius(Engine(matrix).structure))
    if radius == 0:
        raise WeightsError(
            "Every eigenvalue of these weights is zero, as no chain of links returns to its start. "
            "Use standardize='row' or None."
        )
    return Weights(with_data(matrix, matrix.data / radius), ids, radius)
