"""Weights that span the rows of a prediction: the caller's, the fit's own, or new ones by the fit's rule."""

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
    matrices_of,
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
    """``frame`` starts with the rows that were asked for. ``weights`` has one for all periods, or for each."""

    frame: pd.DataFrame
    layout: Layout
    weights: list[Weights]
    error_weights: Weights | None = None
    family: Family | None = None


def weights_as_fitted(fitted: Fitted) -> PredictionWeights:
    """The units of the fit, on its own weights."""
    design = fitted.design
    weights = fitted.by_period or ([design.weights] if fitted.linked and design.weights is not None else [])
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
    design, remarks, family = fitted.design, Remarks(), None
    assert design.weights is not None
    if fitted.decay is not None:
        kernel = origin_of(design.weights).source.partition(" ")[0]
        if not is_row_family(given) or given.kernel != kernel:
            raise WeightsError(
                f"This fit's weights come from a family, so pass one over all rows: spdyn.weights.decay(gdf, {kernel!r}"
                "), row-standardised and without .at()."
            )
        given, family = given.at(fitted.decay), matrices_of(given)
    elif isinstance(given, DecayFamily):
        raise WeightsError("This fit has one matrix of weights, not a family. Take the member that it used with .at().")
    changing = PeriodWeights(given) if isinstance(given, Mapping) else None
    if changing is None and fitted.by_period is not None:
        raise WeightsError("This fit's weights change by period. Pass a mapping of period → weights over all units.")
    if changing is not None and design.request.keys.time is None:
        raise WeightsError("A cross-section has no periods. Pass one set of weights.")
    given = given if changing is None else changing.union()
    data = _with_fitted_rows(fitted, data, given)
    # A model may drop the units that have no row; here they stay on the map, unobserved.
    lenient = design.request.missing != "raise"
    keys = replace(design.request.keys, by_position=is_bare_matrix(given), absent_allowed=lenient)
    whole = clean_weights(given, data, keys, None, remarks)
    layout = lay_out(data, ids_of(whole), keys, remarks)
    check_alignment(whole, layout, keys, placement_of(data, keys, layout.ids, None, remarks), remarks)
    weights = [whole] if changing is None or layout.periods is None else changing.weights_in(layout.periods)
    _check_scale(weights[0], (fitted.by_period or [design.weights])[0], "weights")
    return PredictionWeights(data, layout, weights, family=family)


def _with_fitted_rows(fitted: Fitted, data: pd.DataFrame, weights: Any) -> pd.DataFrame:
    """Where the weights have units that ``data`` lack, the fit's rows may supply them."""
    design, keys = fitted.design, fitted.design.request.keys
    if is_bare_matrix(weights) or units_of(data, keys).nunique() >= (whole := as_weights(weights)).n:
        return data
    joined = Joined(design, fitted.shapes, data, linked=True)
    if (units := units_of(joined.frame, keys)).nunique() > whole.n:
        return data
    if (shapes := joined.shapes()) is None:
        return joined.frame
    import geopandas as gpd

    return gpd.GeoDataFrame(joined.frame, geometry=shapes.array.take(shapes.index.get_indexer(units), allow_fill=True))


def _check_scale(given: Weights, own: Weights, label: str) -> None:
    if is_row_standardised(given) != is_row_standardised(own) or (
        "eigenvalue" in scaling_in_words(own) and "binary" in scaling_in_words(given)
    ):
        raise WeightsError(
            f"These {label} are {scaling_in_words(given)}, but the fit's are {scaling_in_words(own)}, so its "
            "coefficients do not apply to them. Build them with the same ",
            Setting("standardize"),
            ".",
        )
    if stored_links(given).nnz == 0:
        raise WeightsError(f"The {label} are all zero: no unit has a neighbour. Build them as the fit's were built.")


def _on_own(fitted: Fitted, data: pd.DataFrame) -> PredictionWeights:
    design, own = fitted.design, weights_as_fitted(fitted)
    if not fitted.linked and design.request.keys.time is None:
        return _unlinked(design, data)
    if design.request.keys.by_position and design.request.keys.unit is None and len(data) == len(own.layout.ids):
        layout = design.layout_of(data)
        if fitted.shapes is not None:
            check_same_places(fitted.shapes, design.layout, data, layout)
        return replace(own, frame=data, layout=layout)
    joined = Joined(design, fitted.shapes, data, fitted.linked)
    if not (len(joined.new) and fitted.linked):
        layout = joined.layout(design.layout.ids.append(joined.new) if len(joined.new) else design.layout.ids)
        if fitted.by_period is not None and len(layout.rows.T) != len(fitted.by_period):
            raise WeightsError(
                "This fit's weights change by period, and the data have new periods. Pass ", Setting("weights"), "."
            )
        return replace(own, frame=joined.frame, layout=layout)
    assert design.weights is not None
    if fitted.by_period is not None:
        raise WeightsError(f"{_uncovered(joined, 'weights')} Pass a mapping of period → weights over all units.")
    shapes = _shapes_for(design.weights, joined, "weights")
    if fitted.decay is None:
        return PredictionWeights(
            joined.frame, joined.layout(shapes.index), [extended(design.weights, shapes, "weights")]
        )
    family = extended_family(design.weights, shapes)
    return PredictionWeights(
        joined.frame, joined.layout(shapes.index), [family.at(fitted.decay)], family=matrices_of(family)
    )


def _unlinked(design: Design, data: pd.DataFrame) -> PredictionWeights:
    """Rows that need no ids. The fitted ones come along for what they say of absorbed effects."""
    frame = data
    if design.groups and data is not design.data:
        outcome = design.learned[0].columns(design.data)
        observed = data[data.reindex(columns=outcome).notna().all(axis=1).to_numpy()]
        old = design.data
        if len(observed):
            # Rows that repeat fitted ones, or the very rows to predict, must not count twice.
            keys = design.request.keys
            old = (
                old[~units_of(old, keys).isin(units_of(data, keys))] if keys.unit in (None, *data.columns) else old[:0]
            )
        frame = stacked_rows(data, old)
    return PredictionWeights(frame, Layout(frame.index, np.arange(len(frame))[:, None], frame.index, None), [])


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
    if (shapes := joined.shapes()) is None:
        raise GeometryError(
            f"{_uncovered(joined, option)} To extend them by their own rule, every unit needs a shape: give the fit "
            "and the new rows geometry. Or else: ",
            remedy(option),
        )
    return shapes


def _error_weights(fitted: Fitted, data: pd.DataFrame, rows: PredictionWeights, given: Any) -> Weights:
    design, remarks = fitted.design, Remarks()
    own, keys = design.error_weights, design.request.keys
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
