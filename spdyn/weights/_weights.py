"""The Weights class, and the scaling of a matrix into one."""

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
from .._messages import Setting
from ..io.shapes import geometry_by_id
from ..linalg.engine import Engine
from ..linalg.kernels.eigen import spectral_radius
from ..linalg.sparse.csr import ROW_SUM_TOLERANCE, by_row, permuted, row_sums, with_data
from ..linalg.sparse.types import Array
from ._files.writing import to_graph, to_w, write
from ._geometry import island_links
from ._origin import Origin

if TYPE_CHECKING:
    import geopandas as gpd
    import libpysal
    from matplotlib.axes import Axes

SCALINGS = ("row", "spectral", None)


class Weights:
    """A sparse spatial weights matrix W, with an id for each unit.

    Get one from the functions in :mod:`spdyn.weights`. Row i holds the weights of the neighbours of ``ids[i]``. Models
    match the ids to the rows of the data, so the two need not be in the same order.

    Weights never change: methods return new ones. What depends on the matrix alone is computed once and reused by every
    fit on it.

    Examples
    --------
    >>> states = spdyn.read("sample:states")
    >>> w = spdyn.weights.queen(states, ids="abbr")
    >>> w
    <Weights: 46 units, 188 links, row-standardised>
    >>> w.islands, w.n_components
    ([], 1)
    """

    def __init__(
        self, matrix: sp.csr_array, ids: pd.Index, divisor: Array | float = 1.0, origin: Origin | None = None
    ) -> None:
        """Internal. Takes over a canonical matrix; ``divisor`` times its rows gives the unscaled weights."""
        self._stored = matrix
        self._ids = ids
        self._divisor = divisor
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
        """The spatial lag Wx: with row-standardised weights, the mean of each unit's neighbours.

        Parameters
        ----------
        x : pandas.Series, pandas.DataFrame or array-like
            One row for each unit. A Series or DataFrame is matched by its index. An array is taken to be in the order
            of ``ids``.

        Returns
        -------
        pandas.Series, pandas.DataFrame or numpy.ndarray
            Of the same kind and in the same order as ``x``. An island's lag is zero.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston").set_index("tract")
        >>> spdyn.weights.queen(tracts).lag(tracts["value"]).head(2).round(1)
        tract
        0001    28.7
        0002    20.8
        Name: value, dtype: float64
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
        """The same links, scaled anew.

        Parameters
        ----------
        how : {"row", "spectral", None}, default "row"
            ``"row"`` makes each row sum to one. ``"spectral"`` divides all weights by the largest eigenvalue, which
            keeps their proportions. None gives the weights as they were before spdyn scaled them.

        Returns
        -------
        Weights
            New weights on the same ids.

        Examples
        --------
        >>> states = spdyn.read("sample:states")
        >>> w = spdyn.weights.queen(states, ids="abbr")
        >>> w.standardize(None)
        <Weights: 46 units, 188 links, binary, not standardised>
        """
        return scaled(self._unscaled(), self._ids, how)._from(self._origin)

    def _rescaled(self, unscaled: sp.csr_array, ids: pd.Index) -> Weights:
        how = "spectral" if self._spectral else None
        if self._row_standardised:
            how = "row"
        return scaled(unscaled, ids, how)._from(self._origin)

    def non_geographic(self) -> Weights:
        """Declare that the weights link units by something other than nearness, such as trade.

        A model warns when linked units lie far apart on the map, since that is how misaligned rows show. It does not
        for these.

        Returns
        -------
        Weights
            The same matrix and ids.

        Examples
        --------
        >>> import numpy as np
        >>> trade = np.array([[0, 1, 3], [1, 0, 4], [2, 2, 0]])
        >>> spdyn.weights.from_sparse(trade, ids=["DE", "JP", "US"]).non_geographic()
        <Weights: 3 units, 6 links, row-standardised>
        """
        declared = copy.copy(self)
        return declared._from(replace(self._origin, geographic=False, values="declared"))

    def subset(self, ids: Any) -> Weights:
        """The weights among some of the units.

        Parameters
        ----------
        ids : sequence
            The units to keep, in the order wanted.

        Returns
        -------
        Weights
            Without the links to all other units, and standardised again in the same way. A unit that loses all its
            neighbours becomes an island.

        Examples
        --------
        >>> states = spdyn.read("sample:states")
        >>> w = spdyn.weights.queen(states, ids="abbr")
        >>> w.subset(["ME", "NH", "VT", "TX"]).islands
        ['TX']
        """
        return self._subset(self._positions(ids, "A subset can only hold units that the weights have."))

    def _subset(self, positions: Array) -> Weights:
        return self._rescaled(canonical(self._unscaled()[positions][:, positions]), self._ids[positions])

    def _reordered(self, order: Array) -> Weights:
        if np.array_equal(order, np.arange(self.n)):
            return self
        divisor = self._divisor[order] if isinstance(self._divisor, np.ndarray) else self._divisor
        return Weights(permuted(self._matrix, order), self._ids[order], divisor, self._origin)

    def attach_islands(self, gdf: gpd.GeoDataFrame) -> Weights:
        """Link each unit that has no neighbour, both ways, to its nearest unit.

        Parameters
        ----------
        gdf : geopandas.GeoDataFrame
            The shapes of the units, with their ids.

        Returns
        -------
        Weights
            Standardised again in the same way. Each new link has the mean weight of the nearest unit's other links.

        Examples
        --------
        >>> states = spdyn.read("sample:states").set_index("abbr").loc[["ME", "NH", "VT", "NJ"]]
        >>> w = spdyn.weights.queen(states)
        >>> w.islands, w.attach_islands(states).islands
        (['NJ'], [])
        """
        matrix = self._unscaled()
        degrees = np.diff(matrix.indptr)
        islands, nearest = island_links(geometry_by_id(gdf, self._ids), degrees == 0, self._ids)
        counts = degrees[nearest]
        values = np.where(counts > 0, matrix.sum(axis=1)[nearest] / np.maximum(counts, 1), 1.0)
        added = sp.csr_array((values, (islands, nearest)), shape=matrix.shape)
        added = added.maximum(added.T)
        already_linked = added.multiply(matrix != 0)
        attached = self._rescaled(canonical(matrix + added - already_linked), self._ids)
        source = ", ".join(filter(None, [self._origin.source, "islands attached" if len(islands) else ""]))
        return attached._from(replace(self._origin, source=source).then(attach_islands=True))

    def to_graph(self) -> libpysal.graph.Graph:
        """Convert to a libpysal ``Graph``, for esda and the rest of PySAL.

        Returns
        -------
        libpysal.graph.Graph
            With the same weights and ids, in the same order.

        Examples
        --------
        >>> states = spdyn.read("sample:states")
        >>> w = spdyn.weights.queen(states, ids="abbr")
        >>> w.to_graph().neighbors["ME"]
        ('NH',)
        """
        return to_graph(self._matrix, self._ids, self._row_standardised)

    def to_W(self) -> libpysal.weights.W:
        """Convert to a libpysal ``W``, which spreg takes.

        Returns
        -------
        libpysal.weights.W
            With the same weights and ids, in the same order.

        Examples
        --------
        >>> states = spdyn.read("sample:states")
        >>> w = spdyn.weights.queen(states, ids="abbr")
        >>> w.to_W().neighbors["ME"]
        ['NH']
        """
        return to_w(self._matrix, self._ids, self._row_standardised)

    def to_file(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the weights for GeoDa, R or libpysal.

        Parameters
        ----------
        path : str or path-like
            A name ending in ``.gal``, for the neighbours only, or ``.gwt``, for neighbours and weights. Neither format
            can hold ids with spaces.
        overwrite : bool, default False
            Replace the file if it exists. Otherwise that is an error.

        Notes
        -----
        GWT lists an island as a link of weight zero to itself. GeoDa finds the units by the column that the weights
        were built on with ``ids=``. Without one it takes the ids as record numbers: a GAL file then starts with the
        bare count, and a GWT file names the field ``ogc_fid``.

        Examples
        --------
        >>> states = spdyn.read("sample:states")
        >>> w = spdyn.weights.queen(states, ids="abbr")
        >>> w.to_file("states.gal")
        >>> spdyn.weights.read("states.gal").n
        46
        """
        write(self._matrix, self._ids, path, overwrite)

    def summary(self) -> str:
        """Describe the weights, to check them before a fit.

        Returns
        -------
        str
            Their size, scaling, neighbour counts, components and islands.

        Examples
        --------
        >>> states = spdyn.read("sample:states")
        >>> w = spdyn.weights.queen(states, ids="abbr")
        >>> print(w.summary())
        Source:       queen contiguity
        Units:        46
        Links:        188
        Scaling:      row-standardised
        Neighbours:   min 1, mean 4.09, max 8
        Mutual links: all
        Components:   1
        Islands:      0
        """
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

    def plot(
        self,
        gdf: gpd.GeoDataFrame,
        *,
        ax: Axes | None = None,
        title: str | None = None,
        extent: Any = None,
        projection: Any = "auto",
    ) -> Axes:
        """Draw the links on a map, with islands marked, and a close-up where they are too dense to tell apart.

        Parameters
        ----------
        gdf : geopandas.GeoDataFrame
            The shapes of the units, with their ids.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        title : str, optional
            In place of the usual one.
        extent : sequence of float, optional
            West, south, east and north, in the layer's coordinates.
        projection : "auto", "none" or CRS, default "auto"
            By default longitude and latitude are drawn in an equal-area projection.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> states = spdyn.read("sample:states")
        >>> w = spdyn.weights.queen(states, ids="abbr")
        >>> w.plot(states).figure.savefig("links.png")
        """
        from ..presentation.maps.canvas import Canvas
        from ..presentation.maps.graph import draw_graph

        canvas = Canvas.on(ax, geometry_by_id(gdf, self._ids), projection, extent)
        return draw_graph(canvas, self._matrix, ax, title=title)


def canonical(matrix: Any) -> sp.csr_array:
    """``matrix`` as sorted float CSR without repeats or stored zeros; it may be changed in place."""
    matrix = sp.csr_array(matrix, dtype=np.float64)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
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
            "Remove the negative weights, or use ",
            Setting("standardize", None),
            ".",
        )
    divisors = by_row(matrix, sums)
    weights = Weights(with_data(matrix, np.divide(matrix.data, divisors, out=divisors)), ids, sums)
    if matrix.data.min() > 0 and np.isfinite(sums).all():
        weights._row_standardised = True
    return weights


def _spectral(matrix: sp.csr_array, ids: pd.Index) -> Weights:
    radius = np.float64(spectral_radius(Engine(matrix).structure))
    if radius == 0:
        raise WeightsError(
            "Every eigenvalue of these weights is zero, as no chain of links returns to its start. Use ",
            Setting("standardize", "row"),
            " or None.",
        )
    return Weights(with_data(matrix, matrix.data / radius), ids, radius)
