"""From ``cluster=``, ``kernel=`` and ``lags=`` to the errors that a covariance allows to be correlated."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._errors import (
    DataWarning,
    GeometryError,
    IdError,
    MissingValueError,
    OptionError,
    PanelError,
    Remarks,
    WeightsError,
    counted,
    listing,
    plain,
    suggestion,
)
from .._ids import column_and_level_names
from .._messages import Keyword, Message, Name, Setting, Verbatim, joined
from ..estimators.core.sandwich import Dependence
from ..linalg.sparse.csr import by_row
from ..linalg.sparse.types import Array
from ..methods.record import DEPENDENT_ERRORS
from ..weights.interface import as_weights, ids_of, is_bare_matrix, matrix_of, origin_of, spelt_kernel
from .alignment import Placement, check_alignment, with_numbers_settled
from .design import Design
from .layout import lay_out
from .named_columns import label_holes
from .periods import doubt_of_order, time_order

KERNEL_NEIGHBOURS = (20, 50)
"""The least and the most reach of the kernel where none is given: between two and four rings of neighbours."""

KERNEL_LINKS = 20_000_000
"""Within that range it has at most this many links, which take about 1 GB while they are built."""

_GIVEN = "given weights"
"""Stands for kernel weights among the plain options of a fit. The weights themselves stay with the estimate."""
_KEYWORDS = dict(zip(("cluster", "kernel", "lags"), DEPENDENT_ERRORS, strict=True))
_ROUNDING = 1e-6
"""Kernel weights may have been stored in single precision."""


def covariance_options(cov_type: str | None, options: Mapping[str, Any]) -> tuple[str | None, dict[str, Any]]:
    """The ``cov_type``, which a keyword implies where none is named, and the keywords that were given as plain data."""
    given = {name: plain(options[name]) for name in _KEYWORDS if options.get(name) is not None}
    for name in given:
        cov_type = _KEYWORDS[name] if cov_type is None else cov_type
        if not isinstance(cov_type, str) or cov_type != _KEYWORDS[name]:
            raise OptionError(
                Keyword(name),
                " goes with ",
                Keyword("cov_type", _KEYWORDS[name]),
                f", not {cov_type!r}. Leave one out.",
            )
    if "kernel" in given and not isinstance(given["kernel"], str):
        given["kernel"] = _GIVEN
    if isinstance(given.get("cluster"), list):
        given["cluster"] = list(map(plain, given["cluster"]))
    return cov_type, given


def dependence_of(
    design: Design, place: Placement | None, cov_type: str, options: Mapping[str, Any]
) -> Dependence | None:
    """From the keywords of ``fit``. None for a ``cov_type`` that needs nothing of the data."""
    remarks = Remarks()
    if cov_type == "cluster":
        found = _clustered(design, options.get("cluster"))
    elif cov_type == "hac":
        found = _spatial(design, place, options.get("kernel"), remarks)
    elif cov_type == "driscoll-kraay":
        found = _serial(design, options.get("lags"), remarks)
    else:
        return None
    return replace(found, doubts=joined("\n", remarks.warnings))


def _clustered(design: Design, cluster: Any) -> Dependence:
    if cluster is None:
        if design.layout.periods is None:
            raise OptionError(
                Keyword("cov_type", "cluster"),
                " needs ",
                Setting("cluster"),
                ", the column that says which cluster a row is in.",
            )
        return Dependence("cluster")
    names = _cluster_names(design, cluster)
    if not all(isinstance(name, Hashable) for name in names):
        raise OptionError(
            Keyword("cluster"), " takes the name of a column, or a list of two. Add the clusters to the data first."
        )
    if len(set(names)) != len(names) or len(names) not in (1, 2):
        raise OptionError(
            Keyword("cluster"), f" takes one column, or two different ones for two-way clusters, not {names!r}."
        )
    codes = np.array([_cluster_codes(design, name) for name in names])
    if (codes == codes[:, :, :1]).all():
        codes = codes[:, :, :1].copy()
    return Dependence("cluster", clusters=codes)


def _cluster_names(design: Design, cluster: Any) -> list[Any]:
    several = isinstance(cluster, list) or (isinstance(cluster, tuple) and cluster not in design.data.columns)
    return list(cluster) if several else [cluster]


def with_cluster_label(dependence: Dependence, design: Design, cluster: Any, used: Array) -> Dependence:
    """It counts the clusters with a ``used`` cell, which only the fit can tell."""
    if dependence.clusters is None:
        return replace(dependence, label=f"clustered by unit ({counted(int(used.any(axis=1).sum()), 'cluster')})")
    ways = []
    for name, codes in zip(_cluster_names(design, cluster), dependence.clusters, strict=True):
        count = int(np.count_nonzero(np.bincount(np.broadcast_to(codes, used.shape)[used])))
        ways.append(f"{plain(name)} ({counted(count, 'cluster')})")
    return replace(dependence, label=f"clustered by {' and '.join(ways)}")


def incomplete_clusters(design: Design, cluster: Any) -> tuple[Hashable, ...]:
    """The columns of ``cluster=`` that some fitted row lacks. Other faults of it are named when it is used."""
    known = column_and_level_names(design.data)
    given = [cluster, *cluster] if isinstance(cluster, list | tuple) else [cluster]
    names = [name for name in given if isinstance(name, Hashable) and name in known]
    return tuple(name for name in names if label_holes(design.data, [name], design.regressor_rows))


def _cluster_codes(design: Design, name: Hashable) -> Array:
    data = design.data
    rows = design.regressor_rows
    known = column_and_level_names(data)
    if name not in known:
        raise OptionError(Keyword("cluster", name), f" is not a column of the data. {suggestion(name, known)}")
    values = data[name] if name in data.columns else data.index.get_level_values(name)
    if values.ndim > 1:
        raise OptionError(Keyword("cluster", name), " names several columns. Rename all but one.")
    codes, levels = pd.factorize(values.take(rows.ravel()))
    codes = codes.reshape(rows.shape)
    if (codes < 0).any():
        raise MissingValueError(
            Keyword("cluster", name),
            f" is missing for {design.layout.cells(codes < 0)}. Give every row a cluster, or leave those units out "
            "with ",
            Setting("missing", "drop"),
            ".",
        )
    if len(levels) < 2:
        raise OptionError(
            Keyword("cluster", name), " puts all rows in one cluster, which leaves no variance to estimate."
        )
    return codes if design.unknown is None else _continued_into_gaps(codes, design.unknown)


def _continued_into_gaps(codes: Array, unknown: Array) -> Array:
    """Where clusters are whole units or whole periods, a gap takes that of its own, and not that of its stand-in."""
    for axis in (1, 0):
        own = np.where(unknown, -1, codes).max(axis=axis, keepdims=True)
        if ((codes == own) | unknown).all():
            return np.broadcast_to(np.maximum(own, 0), codes.shape).copy()
    return codes


def _serial(design: Design, lags: Any, remarks: Remarks) -> Dependence:
    periods = design.layout.periods
    assert periods is not None
    count = len(periods) - design.request.initial_periods
    if count < 3:
        raise PanelError(
            Keyword("cov_type", "driscoll-kraay"),
            f" measures variation between periods, and {count} show none. Use 'cluster' or 'hac'.",
        )
    lags = int(count**0.25) if lags is None else lags
    if isinstance(lags, bool) or not isinstance(lags, Integral) or not 0 <= int(lags) < count:
        raise OptionError(
            Name("lags"), f" must be a whole number from 0 to {count - 1}, one less than the periods, not {lags!r}."
        )
    doubt = doubt_of_order(periods) if lags else None
    if doubt is not None:
        raise PanelError(
            "Driscoll and Kraay's lags need the periods in time order, unless ", Setting("lags", 0), f". {doubt}"
        )
    try:
        if lags:
            time_order(periods, design.request.keys.time, even=True)
    except PanelError:
        remarks.warn(
            Message(
                "The periods are not evenly spaced, and Driscoll and Kraay's lags take them as consecutive: "
                f"{listing(periods)}. Number them in their order, or pass ",
                Setting("lags", 0),
                ".",
            ),
            DataWarning,
        )
    return Dependence("driscoll-kraay", f"Driscoll–Kraay, {counted(int(lags), 'lag')}", lags=int(lags))


def _spatial(design: Design, place: Placement | None, kernel: Any, remarks: Remarks) -> Dependence:
    layout = design.layout
    if kernel is None:
        n = len(layout.ids)
        most_neighbours = np.clip(KERNEL_LINKS // n, *KERNEL_NEIGHBOURS)
        kernel = f"knn:{min(int(n**0.5), most_neighbours)}:quadratic"
    if not isinstance(kernel, str):
        links = _given_kernel(design, place, kernel, remarks)
        words = f"given kernel with {links.nnz / links.shape[0]:.1f} neighbours on average"
    elif place is None:
        raise GeometryError(
            Keyword("cov_type", "hac"),
            " builds its kernel from the geometry, and the data have none. Pass ",
            Setting("geometry", spelt="geometry=gdf"),
            " to the model, or kernel weights as ",
            Setting("kernel"),
            ".",
        )
    else:
        links, words = spelt_kernel(kernel, place.shapes.iloc[place.at(layout.unit_rows)], layout.ids)
    if not links.data.any():
        raise WeightsError("The kernel links no two units, so it allows for no spatial correlation. Use a wider one.")
    return Dependence("hac", f"spatial HAC, {words}", values=links.data, columns=links.indices, starts=links.indptr)


def _given_kernel(design: Design, place: Placement | None, kernel: Any, remarks: Remarks) -> sp.csr_array:
    """Among the units in use and in their order, without the diagonal."""
    data = design.data
    keys = replace(design.request.keys, by_position=is_bare_matrix(kernel), absent_allowed=True)
    ignored = design.dropped if len(design.dropped) and not design.request.keys.by_position else None
    try:
        weights = as_weights(kernel)
        if origin_of(weights).numbering == "file":
            weights = with_numbers_settled(weights, data, keys, None, remarks)
        own = lay_out(data, ids_of(weights), keys, remarks, ignored)
    except (IdError, WeightsError) as error:
        hint = (
            Message(" libpysal's Kernel takes the ids of its points as ", Verbatim("ids="), ".")
            if hasattr(kernel, "id_order")
            else ""
        )
        raise type(error)(Keyword("kernel"), " does not fit the data as weights. ", error, hint) from None
    links = _without_diagonal(matrix_of(weights))
    check_alignment(weights, own, keys, place, remarks, "kernel weights")
    unit_of_row = np.empty(len(data), dtype=int)
    units, periods = np.nonzero(own.rows >= 0)
    unit_of_row[own.rows[units, periods]] = units
    order = unit_of_row[design.layout.rows.max(axis=1)]
    return links[order][:, order]


def _without_diagonal(matrix: sp.csr_array) -> sp.csr_array:
    """A kernel is one at distance zero, so any other diagonal but an empty one means that it has been scaled."""
    diagonal = matrix.diagonal()
    sums = matrix.sum(axis=1)
    if matrix.nnz and not -_ROUNDING <= matrix.data.min() <= matrix.data.max() <= 1 + _ROUNDING:
        raise WeightsError(
            f"Kernel weights lie between 0 and 1, but these run from {matrix.data.min():.3g} to "
            f"{matrix.data.max():.3g}. If they are distances, build a kernel instead, as with ",
            Setting("kernel", "knn:40"),
            ".",
        )
    if np.allclose(sums[sums > 0], 1) and (matrix.data < 1 - _ROUNDING).any():
        raise WeightsError(
            "The kernel weights are row-standardised, which would shrink the correlation that they allow for. Build "
            "them with ",
            Setting("standardize", None),
            ", or from the geometry, as with ",
            Setting("kernel", "knn:40"),
            ".",
        )
    if diagonal.any() and not np.allclose(diagonal, 1, atol=_ROUNDING):
        raise WeightsError(
            f"A unit's kernel weight on itself must be 1, or be left out, but some are {diagonal.min():.3g}. libpysal "
            "scales its kernels: pass diagonal=True to it, as spreg asks, or divide the weights by that number."
        )
    links = matrix.copy()
    links.data[by_row(links, np.arange(links.shape[0])) == links.indices] = 0
    links.eliminate_zeros()
    return links
