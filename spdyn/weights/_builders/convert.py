"""Weights from scipy and libpysal."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._errors import WeightsError, listing
from ..._ids import as_ids, counts_from, sequence_ids
from ...linalg.sparse.csr import by_row
from .._files.tables import from_frame
from .._origin import Origin
from .._weights import Weights, canonical, scaled


def from_sparse(matrix: Any, *, ids: Any = None, standardize: str | None = "row") -> Weights:
    """Make weights from a square matrix, which is copied.

    Parameters
    ----------
    matrix : scipy sparse matrix, numpy.ndarray or pandas.DataFrame
        Row i holds the weights of the neighbours of unit i. A DataFrame's rows and columns are labelled by id.
    ids : sequence, optional
        One id for each row; by default the labels, or 0, 1, ….
    standardize : {"row", "spectral", None}, default "row"
        Make each row sum to one, divide all weights by the largest eigenvalue, or leave them as they are.

    Returns
    -------
    Weights
        With a link for each entry that is not zero.

    Examples
    --------
    >>> import numpy as np
    >>> trade = np.array([[0, 1, 3], [1, 0, 4], [2, 2, 0]])
    >>> spdyn.weights.from_sparse(trade, ids=["DE", "JP", "US"]).sparse.toarray()
    array([[0.  , 0.25, 0.75],
           [0.2 , 0.  , 0.8 ],
           [0.5 , 0.5 , 0.  ]])
    """
    if isinstance(matrix, pd.DataFrame):
        matrix, labels = _unlabelled(matrix)
        ids = labels if ids is None else ids
    if not (sp.issparse(matrix) or isinstance(matrix, np.ndarray)) or matrix.dtype.kind not in "biuf":
        raise WeightsError(
            f"Expected a scipy sparse matrix or numpy array of real numbers, not {type(matrix).__name__}."
        )
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise WeightsError(f"A weights matrix must be square and not empty, but its shape is {matrix.shape}.")
    n = matrix.shape[0]
    index = pd.RangeIndex(n) if ids is None else sequence_ids(ids, n)
    matrix = canonical(sp.csr_array(matrix, dtype=np.float64, copy=True))
    if not np.isfinite(matrix.data).all():
        rows = np.unique(by_row(matrix, np.arange(n))[~np.isfinite(matrix.data)])
        raise WeightsError(
            f"The weights of {listing(index[rows])} hold NaN or infinite entries, as dividing by a zero distance "
            "or row sum gives. Replace those with finite weights."
        )
    return scaled(matrix, index, standardize)._from(Origin("positions" if ids is None else "labels", "a matrix"))


def _unlabelled(table: pd.DataFrame) -> tuple[Any, pd.Index | None]:
    """The matrix with its columns in the order of its rows, and their labels unless these only count."""
    if table.shape[0] != table.shape[1]:
        raise WeightsError(
            f"A table of weights must be square, but its shape is {table.shape}. If a column holds the ids, make it "
            "the index."
        )
    links = from_frame("the table of weights", table)
    matrix = sp.csr_array((links.values, (links.rows, links.columns)), shape=table.shape)
    if table.index.equals(pd.RangeIndex(len(table))) and table.index.name is None:
        return matrix, None if links.records else links.labels
    return matrix, table.index


def from_graph(graph: Any, *, standardize: str | None = "row") -> Weights:
    """Make weights from those of libpysal.

    Parameters
    ----------
    graph : libpysal.graph.Graph or libpysal.weights.W
        The links, their weights and the ids.
    standardize : {"row", "spectral", None}, default "row"
        Make each row sum to one, divide all weights by the largest eigenvalue, or leave them as they are.

    Returns
    -------
    Weights
        On the ids of ``graph``.

    Examples
    --------
    >>> from libpysal.graph import Graph
    >>> states = spdyn.read("sample:states").set_index("abbr")
    >>> spdyn.weights.from_graph(Graph.build_contiguity(states, rook=False))
    <Weights: 46 units, 188 links, row-standardised>
    """
    if hasattr(graph, "unique_ids"):
        ids = as_ids(graph.unique_ids, "The graph's units").rename(None)
        # Built from the labels: Graph.sparse relies on how its table happens to be sorted.
        links = graph.adjacency
        ends = [
            ids.get_indexer(level)[codes] for level, codes in zip(links.index.levels, links.index.codes, strict=True)
        ]
        matrix = sp.csr_array((links.to_numpy(float), tuple(ends)), shape=(len(ids),) * 2)
        return _with_foreign_ids(matrix, ids, standardize)
    if hasattr(graph, "id_order") and hasattr(graph, "sparse"):
        return _with_foreign_ids(graph.sparse, as_ids(graph.id_order, "The graph's units"), standardize)
    raise WeightsError(
        f"Cannot use a {type(graph).__name__} as weights. Pass the result of a spdyn.weights function (for a decay "
        "family, its .at(gamma)), a libpysal Graph or W, or a scipy sparse matrix."
    )


def _with_foreign_ids(matrix: Any, ids: pd.Index, standardize: str | None) -> Weights:
    """libpysal numbers the rows unless it is asked to use the index, and then does not say which it did."""
    weights = from_sparse(matrix, ids=None if counts_from(ids) == 0 else ids, standardize=standardize)
    return weights._from(replace(weights._origin, source="libpysal weights"))


def is_bare_matrix(weights: Any) -> bool:
    return sp.issparse(weights) or isinstance(weights, np.ndarray)


def as_weights(weights: Any) -> Weights:
    """Whatever a model accepts as weights, with its values as given."""
    if isinstance(weights, Weights):
        return weights
    if is_bare_matrix(weights) or isinstance(weights, pd.DataFrame):
        return from_sparse(weights, standardize=None)
    return from_graph(weights, standardize=None)
