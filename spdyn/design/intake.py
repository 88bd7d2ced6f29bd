"""The one way from a formula, a frame and weights to a ``Design``.

``take_in`` lists the stages. They follow here in that order, each with the value that it hands on and its own steps.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import (
    DataWarning,
    FormulaError,
    IdError,
    MissingValueError,
    OptionError,
    PanelError,
    Remarks,
    SpdynWarning,
    check_choice,
    counted,
    listing,
)
from .._ids import as_ids, locate
from .._messages import Keyword, Message, Setting, joined
from .._progress import announce
from ..estimators.core.rank import INTERCEPT
from ..io.shapes import active_geometry, are_empty
from ..linalg.sparse.types import Array
from ..weights import Weights
from ..weights.interface import (
    as_weights,
    ids_of,
    is_bare_matrix,
    matrix_of,
    origin_of,
    restricted,
    stored_links,
    with_exact_row_sums,
)
from .alignment import Placement, check_alignment, check_weights, in_order, placement_of, with_numbers_settled
from .design import Design, Request, check_balanced, check_frame, rows_by_side, sides_of
from .formulas.factors import check_columns
from .formulas.sides import Holes, Side, warn_of_no_data_codes
from .gaps import choice_of_meanings, evaluate_complete, evaluate_with_gaps, warn_of_returns
from .layout import Layout, RowKeys, lay_out, units_of
from .named_columns import (
    case_weight_holes,
    case_weights_of,
    check_absorbed,
    check_case_weights,
    label_holes,
    levels_of,
)
from .regimes import absorbed_intercepts, check_sizes, regimes_of, split_instruments
from .regressors import durbin_names, endogenous_names, repeated_lags, with_lags, with_random_values


def take_in(
    request: Request,
    data: pd.DataFrame,
    weights: Any,
    error_weights: Any,
    geometry: Any,
    clusters: tuple[Hashable, ...] = (),
) -> tuple[Design, Placement | None]:
    """The design, and the shapes of its rows. Under ``missing="drop"``, units that lack the ``clusters`` go too."""
    cleaned = clean(request, data, weights, error_weights, geometry)
    identified = identify(cleaned)
    evaluated = evaluate(identified, clusters)
    settled = settle_gaps(evaluated)
    design = arrange(settled)
    return design, verify(design, cleaned)


# Clean: whatever was passed, in one form.


@dataclass(frozen=True)
class Cleaned:
    """The model's arguments, each checked by itself. The later stages add to the ``remarks``."""

    request: Request
    sides: tuple[Side, ...]
    variables: list[str]
    """The columns that the formulas use."""
    data: pd.DataFrame
    geometry: Any
    weights: Weights | None
    error_weights: Weights | None
    errors_by_position: bool
    """Whether the error weights came as a bare matrix. ``request.keys`` says so of the weights."""
    remarks: Remarks


def clean(request: Request, data: pd.DataFrame, weights: Any, error_weights: Any, geometry: Any) -> Cleaned:
    """Parse the formulas, turn both weights into ``Weights``, and take a copy of the frame."""
    remarks = Remarks()
    by_position = weights is None or is_bare_matrix(weights)
    errors_by_position = is_bare_matrix(error_weights)
    keys = replace(request.keys, by_position=by_position, absent_allowed=request.missing != "raise")
    if weights is not None:
        weights = clean_weights(weights, data, keys, geometry, remarks)
    if error_weights is not None:
        error_weights = clean_weights(error_weights, data, keys, geometry, remarks)

    announce("aligning the data with the weights")
    check_choice("missing", request.missing, ("raise", "drop", *request.gaps))
    sides = sides_of(request)
    check_frame(data)
    data = _own_copy(data)
    variables = list(dict.fromkeys(name for side in sides for name in side.columns(data)))
    request = replace(request, keys=keys)
    return Cleaned(request, sides, variables, data, geometry, weights, error_weights, errors_by_position, remarks)


def clean_weights(given: Any, data: Any, keys: RowKeys, geometry: Any, remarks: Remarks) -> Weights:
    """As ``Weights``, with any rounding of their row sums undone, and a file's numbers read as ids or as records."""
    converted = as_weights(given)
    weights = with_exact_row_sums(converted, remarks)
    if is_bare_matrix(given) and weights is not converted:
        # A bare matrix has no history, so it keeps no record of the sums that it was divided by.
        return as_weights(matrix_of(weights))
    if origin_of(weights).numbering == "file" and isinstance(data, pd.DataFrame):
        return with_numbers_settled(weights, data, keys, geometry, remarks)
    return weights


def _own_copy(data: pd.DataFrame) -> pd.DataFrame:
    """A frame that the caller's later edits do not reach. Where pandas copies on writing, that costs nothing."""
    major_version = int(pd.__version__.partition(".")[0])
    copies_on_write = major_version >= 3 or pd.get_option("mode.copy_on_write") is True
    return data.copy(deep=not copies_on_write)


# Identify: which row is which unit and period.


@dataclass(frozen=True)
class Identified:
    """The ``layout`` has every unit of the weights, and the ``error_weights`` are in its order."""

    cleaned: Cleaned
    layout: Layout
    error_weights: Weights | None
    shapeless: pd.Index | None
    """Under ``missing="drop"``, the units that have no shape and that the weights therefore lack."""


def identify(cleaned: Cleaned) -> Identified:
    """Match the rows, and the error weights, to the units of the weights."""
    keys = cleaned.request.keys
    ids = pd.RangeIndex(len(cleaned.data)) if cleaned.weights is None else ids_of(cleaned.weights)
    shapeless = _shapeless_units(cleaned, ids)
    try:
        layout = lay_out(cleaned.data, ids, keys, cleaned.remarks, shapeless)
        _check_enough_periods(layout, cleaned.request)
        error_weights = cleaned.error_weights
        if error_weights is not None:
            error_weights = in_order(error_weights, layout, cleaned.remarks, by_position=cleaned.errors_by_position)
    except IdError as error:
        if cleaned.weights is not None and not keys.by_position:
            _explain_absent_units(error, cleaned.weights, cleaned.data, keys, cleaned.geometry)
        raise
    return Identified(cleaned, layout, error_weights, shapeless)


def _shapeless_units(cleaned: Cleaned, ids: pd.Index) -> pd.Index | None:
    keys = cleaned.request.keys
    if cleaned.request.missing != "drop" or keys.by_position:
        return None
    shapes = active_geometry(cleaned.data if cleaned.geometry is None else cleaned.geometry)
    if shapes is None or not are_empty(shapes).any():
        return None
    place = placement_of(cleaned.data, keys, ids, cleaned.geometry, Remarks())
    assert place is not None
    empty = are_empty(place.shapes)[place.at(np.arange(len(cleaned.data)))]
    labels = units_of(cleaned.data, keys)
    units = labels.unique()
    shapeless = units[units.isin(labels[empty]) & (locate(units, ids) < 0)]
    return as_ids(shapeless, "The data") if len(shapeless) else None


def _check_enough_periods(layout: Layout, request: Request) -> None:
    if layout.periods is not None and len(layout.periods) < request.fewest_periods:
        raise PanelError(
            f"This model needs at least {request.fewest_periods} periods, but {request.keys.time!r} has "
            f"{len(layout.periods)}: {listing(layout.periods)}. With fewer, the effects absorb all variation."
        )


class _Unspoken(Remarks):
    def warn(self, message: str, category: type[SpdynWarning]) -> None:
        self.warnings.append(message)


def _explain_absent_units(error: IdError, weights: Weights, data: pd.DataFrame, keys: RowKeys, geometry: Any) -> None:
    """If the rows were renumbered, the units that seem absent are not, and dropping them would be bad advice."""
    doubts = _Unspoken()
    try:
        layout = lay_out(data, ids_of(weights), replace(keys, absent_allowed=True), doubts)
        place = placement_of(data, keys, ids_of(weights), geometry, doubts)
    except IdError:
        return
    check_alignment(weights, layout, keys, place, doubts)
    if doubts.warnings:
        raise IdError(error.diagnosis or error, " ", doubts.warnings[0]) from None


# Evaluate: the formulas on the cells that have values.


@dataclass(frozen=True)
class Evaluated:
    """The ``columns`` of each of the learned ``sides``, for the ``kept`` units. The rest is as in ``Design``."""

    identified: Identified
    kept: Array
    sides: tuple[Side, ...]
    columns: tuple[dict[str, Array], ...]
    no_outcome: Array | None = None
    no_regressors: Array | None = None


def evaluate(identified: Identified, clusters: tuple[Hashable, ...]) -> Evaluated:
    """Evaluate every side, and find the units and cells that lack values.

    The two go together: a centre or a level is learned from the usable cells alone, and a log can make one unusable.
    """
    cleaned = identified.cleaned
    warn_of_no_data_codes(cleaned.variables, cleaned.data, cleaned.remarks)
    check_absorbed(cleaned.data, cleaned.request.absorb)
    if cleaned.request.missing in cleaned.request.gaps:
        evaluated = _on_known_cells(identified)
    else:
        evaluated = _on_complete_units(identified, clusters)
    for side in evaluated.sides:
        assert side.learned is not None
        for message in side.learned.warnings:
            cleaned.remarks.warn(message, DataWarning)
    return evaluated


def _on_complete_units(identified: Identified, clusters: tuple[Hashable, ...]) -> Evaluated:
    """For "raise" and "drop": the units with a usable value in every cell."""
    request = identified.cleaned.request
    data = identified.cleaned.data
    if request.missing == "raise":
        check_balanced(identified.layout, choice_of_meanings(request.gaps))
    kept = np.flatnonzero((identified.layout.rows >= 0).all(axis=1))
    holes: list[Holes] = []
    while len(kept):
        layout = identified.layout.keep(kept)
        other_holes = case_weight_holes(data, request.case_weights, layout.rows)
        other_holes += label_holes(data, request.absorb, layout.rows)
        other_holes += label_holes(data, clusters, layout.rows[:, request.initial_periods :])
        wanted = rows_by_side(request, identified.cleaned.sides, layout)
        columns, sides, holes = evaluate_complete(wanted, data, other_holes)
        if not holes:
            return Evaluated(identified, kept, sides, columns)
        if request.missing == "raise":
            raise MissingValueError(
                joined(" ", [*(hole.describe(layout) for hole in holes[:3]), choice_of_meanings(request.gaps)])
            )
        incomplete = np.any([hole.marked.any(axis=1) for hole in holes], axis=0)
        kept = kept[~incomplete]
    cause = f"{listing([hole.name for hole in holes])} in every period" if holes else "a row in every period"
    raise MissingValueError(f"No unit is left: none has {cause}. Remove that variable or the sparse periods.")


def _on_known_cells(identified: Identified) -> Evaluated:
    """For "unobserved" and "absent": every cell, with stand-ins in those that lack a value."""
    request = identified.cleaned.request
    data = identified.cleaned.data
    if len(identified.cleaned.sides) > 2:
        second = "endogenous weights" if request.instruments is None else "instruments"
        raise OptionError(
            Keyword("missing", request.missing), f" does not go with {second}. Use ", Setting("missing", "drop"), "."
        )
    left, right = identified.cleaned.sides
    needed = list(request.absorb)
    if request.case_weights is not None:
        check_case_weights(data, request.case_weights)
        needed.append(request.case_weights)

    first = request.initial_periods
    kept = np.arange(len(identified.layout.ids))
    while True:
        rows = identified.layout.rows[kept]
        outcome, learned_left, no_outcome = evaluate_with_gaps(left, data, rows)
        regressors, learned_right, no_regressors = evaluate_with_gaps(right, data, rows[:, first:], needed)
        if request.missing == "unobserved":
            break
        # A cell that lacks any value is absent, and a unit that always is has no place on the map.
        no_outcome[:, first:] |= no_regressors
        never_present = no_outcome.all(axis=1)
        if not never_present.any():
            present_rows = np.where(no_outcome, -1, rows)[:, first:]
            regressors, learned_right, no_regressors = evaluate_with_gaps(right, data, present_rows)
            break
        kept = kept[~never_present]

    if (no_outcome[:, first:] | no_regressors).all():
        raise MissingValueError("No row has both the outcome and the regressors. Remove the sparsest variable.")
    evaluated = Evaluated(identified, kept, (learned_left, learned_right), (outcome, regressors))
    if no_outcome.any() or no_regressors.any():
        return replace(evaluated, no_outcome=no_outcome, no_regressors=no_regressors)
    return evaluated


# Settle gaps: the units that go leave the layout and the weights.


def settle_gaps(evaluated: Evaluated) -> Design:
    """A design on the units that stay, whose regressors are still just the columns of the formula."""
    identified = evaluated.identified
    cleaned = identified.cleaned
    kept = evaluated.kept
    layout = identified.layout.keep(kept)
    dropped = _dropped_units(identified, kept)
    lost_share = _lost_share(cleaned.weights, kept) if cleaned.request.missing == "drop" else 0.0
    weights = _among_kept(cleaned.weights, "weights", layout, kept, cleaned.remarks)
    error_weights = _among_kept(identified.error_weights, "error weights", layout, kept, cleaned.remarks)

    outcome, regressors, *second = evaluated.columns
    if len(outcome) != 1:
        raise FormulaError(f"The outcome must be one numeric column, but it expands to {listing(outcome)}.")
    (outcome_name,) = outcome
    return Design(
        request=cleaned.request,
        data=cleaned.data,
        layout=layout,
        weights=weights,
        error_weights=error_weights,
        outcome_name=outcome_name,
        outcome=outcome[outcome_name],
        regressors=regressors,
        sides=evaluated.sides,
        second=second,
        durbin={},
        kept=kept,
        dropped=dropped,
        remarks=cleaned.remarks,
        no_outcome=evaluated.no_outcome,
        no_regressors=evaluated.no_regressors,
        lost_share=lost_share,
    )


def _dropped_units(identified: Identified, kept: Array) -> pd.Index:
    remarks = identified.cleaned.remarks
    dropped = identified.layout.ids.delete(kept)
    if len(dropped):
        remarks.note(f"Dropped {counted(len(dropped), 'unit')} with missing rows or values: {listing(dropped)}.")
    shapeless = identified.shapeless
    if shapeless is None:
        return dropped
    remarks.note(f"Dropped {counted(len(shapeless), 'unit')} without a shape: {listing(shapeless)}.")
    return dropped.append(shapeless) if len(dropped) else shapeless.rename(dropped.name)


def _lost_share(weights: Weights | None, kept: Array) -> float:
    if weights is None or len(kept) == weights.n:
        return 0.0
    links = abs(stored_links(weights))
    is_dropped = np.ones(weights.n)
    is_dropped[kept] = 0
    lost = (links @ is_dropped)[kept]
    total = links.sum(axis=1)[kept]
    return float(np.mean(lost / np.maximum(total, 1e-300)))


def _among_kept(weights: Weights | None, label: str, layout: Layout, kept: Array, remarks: Remarks) -> Weights | None:
    """The weights among the ``kept`` units, with a word on any islands that this leaves."""
    if weights is None:
        return None
    islands_before = None
    if len(kept) < weights.n:
        islands_before = int(np.count_nonzero(np.diff(matrix_of(weights).indptr)[kept] == 0))
        weights = restricted(weights, kept)
    check_weights(weights, layout.ids, remarks, label=label, islands_before=islands_before)
    return weights


# Arrange: the columns that the model's options add to those of the formula, or take from them.


def arrange(design: Design) -> Design:
    """Settle the intercepts, the regimes, the Durbin terms, the instruments, the absorbed levels and case weights."""
    if design.request.has_fixed_effects:
        design.regressors.pop(INTERCEPT, None)  # In place, so that no earlier stage keeps the column alive.
    design = _with_regimes(design)
    design = _with_durbin_terms(design)
    design = _with_endogenous(design)
    if design.durbin and design.weights is not None:
        design = without_repeated_lags(design, with_random_values(design.weights))
    if design.no_outcome is not None and design.request.missing == "absent":
        warn_of_returns(design.no_outcome, design.layout, design.remarks)
    return _with_named_columns(design)


def _with_regimes(design: Design) -> Design:
    """Any of their intercepts that the fixed effects absorb are taken out of the regressors, in place."""
    request = design.request
    if request.regimes is None:
        return design
    rows = design.regressor_rows
    regimes = regimes_of(design.sides[1], design.data, rows)
    used = None
    if design.no_outcome is not None:
        used = ~(design.no_outcome[:, request.initial_periods :] | design.no_regressors)
    if request.has_fixed_effects:
        groups = [pd.factorize(design.data[name])[0][rows] for name in request.absorb]
        for name in absorbed_intercepts(regimes, request.regimes.axes, groups, used):
            del design.regressors[name]
    check_sizes(regimes, request.regimes, design.regressors, used)
    return replace(design, regimes=regimes)


def _with_durbin_terms(design: Design) -> Design:
    regressors = design.regressors
    durbin = durbin_names(design.request.durbin, regressors, design.sides[1], design.weights, design.intercepts)
    taken = {*design.request.reserved, *durbin.values()}
    clash = [name for name in regressors if name in taken]
    if clash:
        raise FormulaError(f"{listing(clash)} is also the name of a coefficient of this model. Rename the column.")
    if durbin:
        count = len(regressors) + len(durbin)
        check_columns(
            count, design.layout.rows.size, "its Durbin terms", Message("Name fewer terms in ", Setting("durbin"), ".")
        )
    return replace(design, regressors=with_lags(regressors, durbin, design.weights), durbin=durbin)


def _with_endogenous(design: Design) -> Design:
    if design.request.instruments is None:
        return design
    instrumented, outside = design.second
    if design.regimes is None:
        endogenous = endogenous_names(design.sides, design.data, design.durbin, outside)
    else:
        endogenous, outside = split_instruments(design.regimes, design.sides, design.data, design.durbin, outside)
    return replace(design, endogenous=endogenous, second=[instrumented, outside])


def without_repeated_lags(design: Design, lag: Any) -> Design:
    """Without the Durbin terms that ``lag`` makes of a category whose neighbours are all its own, or the like."""
    repeats = _regressors_with_repeated_lags(design, lag)
    if not repeats:
        return design
    gone = [design.durbin[name] for name in repeats]
    design.remarks.note(
        f"Left out {listing(gone)}, since such a lag only repeats its own term, as for a category whose neighbours are "
        "all its own. The data cannot tell that term's direct impacts from its indirect ones."
    )
    return replace(
        design,
        regressors={name: column for name, column in design.regressors.items() if name not in gone},
        durbin={name: lagged for name, lagged in design.durbin.items() if name not in repeats},
        endogenous=tuple(name for name in design.endogenous if name not in gone),
    )


def _regressors_with_repeated_lags(design: Design, lag: Any) -> list[str]:
    regressors = design.regressors
    parts = {} if design.regimes is None else design.regimes.parts
    constants = [regressors[name] for name in design.intercepts if name in regressors]
    if design.request.has_fixed_effects:
        constants.append(np.ones(design.regressor_rows.shape))
    terms_were_named = not isinstance(design.request.durbin, bool | np.bool_)
    repeats: list[str] = []
    for names in design.sides[1].term_columns.values():
        own = {part: regressors[part] for name in names for part in parts.get(name, [name]) if part in regressors}
        lagged = [name for name in own if name in design.durbin and name not in design.intercepts]
        if not lagged:
            continue
        found = repeated_lags(own, lagged, constants, lag, design.no_regressors)
        # Where a term was named and none of its lags is left, the fit's error says so.
        if not terms_were_named or len(found) < len(lagged):
            repeats += found
    return repeats


def _with_named_columns(design: Design) -> Design:
    request = design.request
    used = None if design.unknown is None else ~design.unknown
    groups, levels = levels_of(design.data, request.absorb, design.regressor_rows, used, design.remarks)
    case_weights = case_weights_of(design.data, request.case_weights, design.layout, design.no_regressors)
    return replace(design, case_weights=case_weights, groups=groups, levels=levels)


# Verify: the weights have met the rows that they were made for.


def verify(design: Design, cleaned: Cleaned) -> Placement | None:
    """Hold both weights against the shapes of the rows, which it returns, or else against the order of the ids."""
    keys = design.request.keys
    place = placement_of(design.data, keys, design.layout.ids, cleaned.geometry, design.remarks)
    if cleaned.weights is not None:
        check_alignment(cleaned.weights, _layout_as_given(design, cleaned.weights), keys, place, design.remarks)
    if design.error_weights is not None:
        check_alignment(design.error_weights, design.layout, keys, place, design.remarks, "error weights")
    return place


def _layout_as_given(design: Design, weights: Weights) -> Layout:
    """On all units of the ``weights`` as they were given, where the dropped ones have no rows."""
    rows = design.layout.rows
    if len(design.dropped):
        rows = np.full((weights.n, rows.shape[1]), -1)
        rows[design.kept] = design.layout.rows
    return replace(design.layout, rows=rows, ids=ids_of(weights))
