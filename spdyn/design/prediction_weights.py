"""The weights for a prediction: the caller's, the fit's own, or new ones by the fit's rule."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import GeometryError, OptionError, Remarks, WeightsError, counted, listing
from .._messages import Omission, Setting
from ..linalg.families import Family
from ..weights import DecayFamily, Weights
from ..weights.interface import (
    as_weights,
    extended,
    extended_family,
    ids_of,
    is_bare_matrix,
    is_row_family,
    is_row_standardised,
    is_scaled_spectrally,
    matrices_of,
    matrix_of,
    origin_of,
    relabelled,
    remedy,
    scaling_in_words,
    stored_links,
)
from .alignment import check_alignment, in_order, placement_of
from .design import Design
from .intake import clean_weights
from .layout import Layout, lay_out, units_of
from .new_data import check_same_places
from .period_weights import PeriodWeights
from .prediction_rows import Fitted, Joined, stacked_rows

if TYPE_CHECKING:
    import geopandas as gpd


@dataclass(frozen=True)
class PredictionWeights:
    """Weights, and the rows laid out on them.

    ``frame`` starts with the rows that were asked for. ``weights`` has one for all periods, or one for each.
    """

    frame: pd.DataFrame
    layout: Layout
    weights: list[Weights]
    error_weights: Weights | None = None
    family: Family | None = None


def weights_as_fitted(fitted: Fitted) -> PredictionWeights:
    """The units of the fit, on its own weights."""
    design = fitted.design
    weights = fitted.by_period or []
    if not weights and fitted.linked and design.weights is not None:
        weights = [design.weights]
    return PredictionWeights(design.data, design.layout, weights, design.error_weights, fitted.family)


def prediction_weights(fitted: Fitted, data: pd.DataFrame, weights: Any, error_weights: Any) -> PredictionWeights:
    design = fitted.design
    if error_weights is not None and design.error_weights is None:
        raise OptionError("This fit has no error weights of its own. Leave ", Omission("error_weights"), " out.")
    if weights is not None and fitted.linked:
        rows = _on_given(fitted, data, weights)
    elif data is design.data and not len(design.dropped):
        rows = weights_as_fitted(fitted)
    else:
        rows = _on_own(fitted, data)
    if design.error_weights is None or not fitted.linked:
        return rows
    return replace(rows, error_weights=_error_weights(fitted, data, rows, error_weights))


def _on_given(fitted: Fitted, data: pd.DataFrame, given: Any) -> PredictionWeights:
    """The caller's weights, which are cleaned, matched to the rows and verified as a model's are."""
    design = fitted.design
    given, family = _member_at_decay(fitted, given)
    changing = _by_period(fitted, given)
    if changing is not None:
        given = changing.union()
    data = _with_fitted_rows(fitted, data, given)
    # A model may drop the units that have no row; here they stay on the map, unobserved.
    lenient = design.request.missing != "raise"
    keys = replace(design.request.keys, by_position=is_bare_matrix(given), absent_allowed=lenient)
    remarks = Remarks()
    whole = clean_weights(given, data, keys, None, remarks)
    layout = lay_out(data, ids_of(whole), keys, remarks)
    place = placement_of(data, keys, layout.ids, None, remarks)
    check_alignment(whole, layout, keys, place, remarks)
    weights = [whole] if changing is None or layout.periods is None else changing.weights_in(layout.periods)
    _check_scale(weights[0], weights_as_fitted(fitted).weights[0], "weights")
    return PredictionWeights(data, layout, weights, family=family)


def _member_at_decay(fitted: Fitted, given: Any) -> tuple[Any, Family | None]:
    """Where the fit has a decay, the ``given`` family's member at it, and the family. Otherwise the weights alone."""
    design = fitted.design
    assert design.weights is not None
    if fitted.decay is not None:
        kernel = origin_of(design.weights).source.partition(" ")[0]
        if not is_row_family(given) or given.kernel != kernel:
            raise WeightsError(
                f"This fit's weights come from a family, so pass one over all rows: spdyn.weights.decay(gdf, {kernel!r}"
                "), row-standardised and without .at()."
            )
        return given.at(fitted.decay), matrices_of(given)
    if isinstance(given, DecayFamily):
        raise WeightsError("This fit has one matrix of weights, not a family. Take the member that it used with .at().")
    return given, None


def _by_period(fitted: Fitted, given: Any) -> PeriodWeights | None:
    changing = PeriodWeights(given) if isinstance(given, Mapping) else None
    if changing is None and fitted.by_period is not None:
        raise WeightsError("This fit's weights change by period. Pass a mapping of period → weights over all units.")
    if changing is not None and fitted.design.request.keys.time is None:
        raise WeightsError("A cross-section has no periods. Pass one set of weights.")
    return changing


def _with_fitted_rows(fitted: Fitted, data: pd.DataFrame, weights: Any) -> pd.DataFrame:
    """Where the weights have units that ``data`` lack, the fit's rows may supply them."""
    if is_bare_matrix(weights):
        return data
    keys = fitted.design.request.keys
    n = as_weights(weights).n
    if units_of(data, keys).nunique() >= n:
        return data
    joined = Joined(fitted.design, fitted.shapes, data, linked=True)
    units = units_of(joined.frame, keys)
    if units.nunique() > n:
        return data
    shapes = joined.shapes()
    if shapes is None:
        return joined.frame
    import geopandas as gpd

    by_row = shapes.array.take(shapes.index.get_indexer(units), allow_fill=True)
    return gpd.GeoDataFrame(joined.frame, geometry=by_row)


def _check_scale(given: Weights, own: Weights, label: str) -> None:
    left_unscaled = is_scaled_spectrally(own) and _is_binary(given)
    if is_row_standardised(given) != is_row_standardised(own) or left_unscaled:
        raise WeightsError(
            f"These {label} are {scaling_in_words(given)}, but the fit's are {scaling_in_words(own)}, so its "
            "coefficients do not apply to them. Build them with the same ",
            Setting("standardize"),
            ".",
        )
    if stored_links(given).nnz == 0:
        raise WeightsError(f"The {label} are all zero: no unit has a neighbour. Build them as the fit's were built.")


def _on_own(fitted: Fitted, data: pd.DataFrame) -> PredictionWeights:
    """The fit's weights, extended by their own rule if the data have new units."""
    design = fitted.design
    keys = design.request.keys
    if not fitted.linked and keys.time is None:
        return _unlinked(design, data)
    own = weights_as_fitted(fitted)
    if keys.by_position and keys.unit is None and len(data) == len(own.layout.ids):
        layout = design.layout_of(data)
        if fitted.shapes is not None:
            check_same_places(fitted.shapes, design.layout, data, layout)
        return replace(own, frame=data, layout=layout)
    joined = Joined(design, fitted.shapes, data, fitted.linked)
    if len(joined.new) and fitted.linked:
        return _on_extended(fitted, joined)
    ids = design.layout.ids.append(joined.new) if len(joined.new) else design.layout.ids
    layout = joined.layout(ids)
    if fitted.by_period is not None and layout.rows.shape[1] != len(fitted.by_period):
        raise WeightsError(
            "This fit's weights change by period, and the data have new periods. Pass ", Setting("weights"), "."
        )
    return replace(own, frame=joined.frame, layout=layout)


def _on_extended(fitted: Fitted, joined: Joined) -> PredictionWeights:
    design = fitted.design
    assert design.weights is not None
    if fitted.by_period is not None:
        raise WeightsError(f"{_uncovered(joined, 'weights')} Pass a mapping of period → weights over all units.")
    shapes = _shapes_for(design.weights, joined, "weights")
    layout = joined.layout(shapes.index)
    if fitted.decay is None:
        return PredictionWeights(joined.frame, layout, [extended(design.weights, shapes, "weights")])
    family = extended_family(design.weights, shapes)
    return PredictionWeights(joined.frame, layout, [family.at(fitted.decay)], family=matrices_of(family))


def _unlinked(design: Design, data: pd.DataFrame) -> PredictionWeights:
    """Rows that need no ids. The fitted ones come along for what they say of absorbed effects."""
    frame = data
    if design.groups and data is not design.data:
        frame = stacked_rows(data, _fitted_rows_beside(design, data))
    layout = Layout(frame.index, np.arange(len(frame))[:, None], frame.index, None)
    return PredictionWeights(frame, layout, [])


def _fitted_rows_beside(design: Design, data: pd.DataFrame) -> pd.DataFrame:
    """If ``data`` have outcomes, rows that repeat fitted ones, or the very rows to predict, must not count twice."""
    outcome_columns = design.learned[0].columns(design.data)
    observed = data.reindex(columns=outcome_columns).notna().all(axis=1)
    if not observed.any():
        return design.data
    keys = design.request.keys
    if keys.unit not in (None, *data.columns):
        return design.data[:0]
    repeated = units_of(design.data, keys).isin(units_of(data, keys))
    return design.data[~repeated]


def _uncovered(joined: Joined, option: str) -> str:
    label = option.replace("_", " ")
    return f"The fit's {label} do not cover {counted(len(joined.new), 'unit')}: {listing(joined.new)}."


def _shapes_for(weights: Weights, joined: Joined, option: str) -> gpd.GeoSeries:
    if origin_of(weights).rule is None:
        raise WeightsError(
            f"{_uncovered(joined, option)} They came from a file, a matrix, given distances or a function, so there "
            "is no rule to extend them by. ",
            remedy(option),
        )
    shapes = joined.shapes()
    if shapes is None:
        raise GeometryError(
            f"{_uncovered(joined, option)} To extend them by their own rule, every unit needs a shape: give the fit "
            "and the new rows geometry. Or else: ",
            remedy(option),
        )
    return shapes


def _error_weights(fitted: Fitted, data: pd.DataFrame, rows: PredictionWeights, given: Any) -> Weights:
    design = fitted.design
    keys = design.request.keys
    remarks = Remarks()
    own = design.error_weights
    assert own is not None
    if given is not None:
        whole = clean_weights(given, data, keys, None, remarks)
        _check_scale(whole, own, "error weights")
        ordered = in_order(whole, rows.layout, remarks, by_position=is_bare_matrix(given))
        place = placement_of(rows.frame, keys, rows.layout.ids, None, remarks)
        check_alignment(ordered, rows.layout, keys, place, remarks, "error weights")
        return ordered
    if rows.layout.ids.equals(design.layout.ids):
        return own
    joined = Joined(design, fitted.shapes, data, linked=True)
    if len(joined.new):
        own = extended(own, _shapes_for(own, joined, "error_weights"), "error_weights")
    else:
        own = relabelled(own, design.layout.ids)
    return in_order(own, rows.layout, remarks, by_position=False)


def _is_binary(weights: Weights) -> bool:
    is_scaled = is_row_standardised(weights) or is_scaled_spectrally(weights)
    return not is_scaled and bool((matrix_of(weights).data == 1).all())
