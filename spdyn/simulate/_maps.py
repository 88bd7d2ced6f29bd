"""Synthetic maps, and the limits on the size of a simulation."""

from __future__ import annotations

import numbers

import numpy as np
import scipy.sparse as sp

from .._errors import OptionError, SizeError, check_choice, check_count
from ..linalg.sparse.types import Array
from ..weights import Weights, from_sparse

# The largest simulations, which take some 10 GB or some minutes.
_MOST_UNITS = 20_000_000
_MOST_PERIODS = 100_000
_MOST_VALUES = 500_000_000
_MOST_STEPS = 2_000_000_000


def _check_units(count: int) -> None:
    if count > _MOST_UNITS:
        raise SizeError(f"This map would have {count:,} units, and the limit is {_MOST_UNITS:,}. Use a smaller one.")


def check_values(count: int, what: str) -> None:
    if count > _MOST_VALUES:
        raise SizeError(
            f"This would make {count:,} {what} ({8 * count / 1e9:,.0f} GB), and the limit is {_MOST_VALUES:,}. "
            "Use fewer units, periods or regressors."
        )


def check_panel(n: int, periods: int, variables: int, burn_in: int = 0) -> None:
    check_count("periods", periods, _MOST_PERIODS)
    if isinstance(burn_in, bool) or not isinstance(burn_in, numbers.Integral) or burn_in < 0:
        raise OptionError(f"burn_in must be a whole number of at least 0, not {burn_in!r}.")
    if burn_in:
        check_count("burn_in", burn_in, _MOST_PERIODS)
    check_values(n * int(periods) * variables, "values")
    drawn = n * variables * (int(periods) + int(burn_in))
    if drawn > _MOST_STEPS:
        raise SizeError(
            f"With the burn-in this would draw {drawn:,} values, and the limit is {_MOST_STEPS:,}. Shorten burn_in."
        )


def lattice(
    rows: int, columns: int, kind: str = "queen", *, blocks: int = 1, standardize: str | None = "row"
) -> Weights:
    """Contiguity weights on a regular grid.

    Parameters
    ----------
    rows, columns : int
        The size of the grid.
    kind : {"queen", "rook"}, default "queen"
        Link each cell to the eight around it, or to the four that share an edge.
    blocks : int, default 1
        Repeat the grid in this many unconnected copies.
    standardize : {"row", "spectral", None}, default "row"
        Make each row sum to one, divide all weights by the largest eigenvalue, or leave them as they are.

    Returns
    -------
    Weights
        With ids that run along the rows, from 0.

    Examples
    --------
    >>> spdyn.simulate.lattice(3, 3, "rook")
    <Weights: 9 units, 24 links, row-standardised>
    """
    check_choice("kind", kind, ("queen", "rook"))
    for name, count in (("rows", rows), ("columns", columns), ("blocks", blocks)):
        check_count(name, count)
    _check_units(int(rows) * int(columns) * int(blocks))
    down = _path(rows)
    across = _path(columns)
    links = sp.kronsum(across, down)
    if kind == "queen":
        links = links + sp.kron(down, across, format="csr")
    return from_sparse(sp.kron(sp.eye_array(blocks), links, format="csr"), standardize=standardize)


def _path(size: int) -> sp.sparray:
    """The links of units in a line."""
    if size == 1:
        return sp.csr_array((1, 1))
    return sp.eye_array(size, k=1) + sp.eye_array(size, k=-1)


def delaunay(n: int, *, seed: int = 0, standardize: str | None = "row") -> Weights:
    """Contiguity weights of the Voronoi cells of random points, which are much like those of a real map.

    Parameters
    ----------
    n : int
        The number of units, at least 3.
    seed : int, default 0
        The same seed gives the same map.
    standardize : {"row", "spectral", None}, default "row"
        Make each row sum to one, divide all weights by the largest eigenvalue, or leave them as they are.

    Returns
    -------
    Weights
        With ids from 0, and about six neighbours for each unit.

    Examples
    --------
    >>> spdyn.simulate.delaunay(1000)
    <Weights: 1,000 units, 5,958 links, row-standardised>
    """
    check_count("n", n, _MOST_UNITS)
    if n < 3:
        raise OptionError(f"A triangulation needs at least 3 points, not {n}.")
    return triangulated(np.random.default_rng(seed).random((n, 2)), standardize)


def triangulated(sites: Array, standardize: str | None = "row") -> Weights:
    from scipy.spatial import Delaunay

    pointers, neighbours = Delaunay(sites).vertex_neighbor_vertices
    links = sp.csr_array((np.ones(len(neighbours)), neighbours, pointers), (len(sites),) * 2)
    return from_sparse(links, standardize=standardize)
