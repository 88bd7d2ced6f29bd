"""From whatever was passed as weights to a design whose weights are known to fit its rows."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import IdError, Remarks, SpdynWarning
from .._ids import as_ids, column_or_level, locate
from ..io.shapes import active_geometry, are_empty, geometry_by_id
from ..weights import Weights
from ..weights.interface import as_weights, ids_of, is_bare_matrix, matrix_of, origin_of, with_exact_row_sums
from .alignment import Placement, check_alignment, with_numbers_settled
from .build import build
from .design import Design, Request
from .layout import Layout, RowKeys, arrange


def placement_of(data: pd.DataFrame, keys: RowKeys, ids: pd.Index, geometry: Any, remarks: Remarks) -> Placement | None:
    """The data's own shapes, or those of a separate layer, joined by id."""
    if geometry is None:
        return None if (shapes := active_geometry(data)) is None else Placement(shapes)
    unit = keys.unit
    codes, units = pd.factorize(data.index if unit is None else column_or_level(data, unit, "unit"))
    names = (unit, ids.name, data.index.name if unit is None else None)
    shapes = geometry_by_id(geometry, units.to_flat_index(), names, remarks)
    shapes.attrs = dict(geometry.attrs)  # They say which file the shapes came from.
    return Placement(shapes, codes)


def _prepared(given: Any, request: Request, data: Any, geometry: Any, remarks: Remarks) -> tuple[Weights | None, Any]:
    """As Weights, and in the form that says how rows are to meet them."""
    if given is None:
        return None, None
    weights = with_exact_row_sums(as_weights(given), remarks)
    if origin_of(weights).numbering == "file" and isinstance(data, pd.DataFrame):
        weights = with_numbers_settled(weights, data, request.keys, geometry, remarks)
    return weights, matrix_of(weights) if is_bare_matrix(given) else weights


def _shapeless(request: Request, data: Any, weights: Any, geometry: Any) -> pd.Index | None:
    """Under ``missing="drop"``, the units that have no shape and that the weights therefore lack."""
    if request.missing != "drop" or not isinstance(weights, Weights) or not isinstance(data, pd.DataFrame):
        return None
    shapes = active_geometry(data if geometry is None else geometry)
    if shapes is None or not are_empty(shapes).any():
        return None
    place = placement_of(data, request.keys, ids_of(weights), geometry, Remarks())
    assert place is not None
    empty = are_empty(place.shapes)[slice(None) if place.shape_of_row is None else place.shape_of_row]
    unit = request.keys.unit
    labels = (data.index if unit is None else column_or_level(data, unit, "unit")).to_flat_index()
    units = labels.unique()
    shapeless = units[units.isin(labels[empty]) & (locate(units, ids_of(weights)) < 0)]
    return as_ids(shapeless, "The data") if len(shapeless) else None


def checked_design(
    request: Request,
    data: pd.DataFrame,
    weights: Any,
    error_weights: Any,
    geometry: Any,
    clusters: tuple[Hashable, ...] = (),
) -> tuple[Design, Placement | None]:
    remarks = Remarks()
    whole, weights = _prepared(weights, request, data, geometry, remarks)
    error_weights = _prepared(error_weights, request, data, geometry, remarks)[1]
    shapeless = _shapeless(request, data, weights, geometry)
    try:
        design = build(request, data, weights, error_weights, shapeless, clusters)
    except IdError as error:
        if whole is not None and not is_bare_matrix(weights):
            _explain_absent_units(error, whole, data, request.keys, geometry)
        raise
    design.remarks.notes[:0] = remarks.notes
    keys, layout = design.request.keys, design.layout
    place = placement_of(design.data, keys, layout.ids, geometry, design.remarks)
    if whole is not None:
        rows = layout.rows
        if len(design.dropped):
            rows = np.full((whole.n, rows.shape[1]), -1)
            rows[design.kept] = layout.rows
        check_alignment(whole, Layout(layout.index, rows, ids_of(whole), layout.periods), keys, place, design.remarks)
    if design.error_weights is not None:
        check_alignment(design.error_weights, layout, keys, place, design.remarks, "error weights")
    return design, place


class _Unspoken(Remarks):
    def warn(self, message: str, category: type[SpdynWarning]) -> None:
        self.warnings.append(message)


def _explain_absent_units(error: IdError, weights: Weights, data: pd.DataFrame, keys: RowKeys, geometry: Any) -> None:
    """If the rows were renumbered, the units that seem absent are not, and dropping them would be bad advice."""
    doubts = _Unspoken()
    try:
        layout = arrange(data, ids_of(weights), replace(keys, absent_allowed=True), doubts)
        place = placement_of(data, keys, ids_of(weights), geometry, doubts)
    except IdError:
        return
    check_alignment(weights, layout, keys, place, doubts)
    if doubts.warnings:
        raise IdError(f"{str(error).partition(' Add the missing')[0]} {doubts.warnings[0]}") from None
