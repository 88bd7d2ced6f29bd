"""From a formula, a frame and weights to aligned arrays."""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import (
    DataWarning,
    FormulaError,
    MissingValueError,
    OptionError,
    PanelError,
    Remarks,
    WeightsError,
    check_choice,
    counted,
    listing,
)
from .._ids import match
from .._progress import announce
from ..estimators.core.rank import INTERCEPT
from ..linalg.sparse.types import Array
from ..weights import Weights
from ..weights.interface import as_weights, ids_of, is_bare_matrix, matrix_of, reordered, restricted, stored_links
from .alignment import check_weights
from .covariance import cluster_holes
from .design import Design, Request, cells_of, check_balanced, check_frame, sides_of
from .formulas.factors import check_columns
from .formulas.sides import Holes, Side, evaluate, raw_holes, warn_of_no_data_codes
from .gaps import choice_of_meanings, evaluate_with_gaps, warn_of_returns, with_stand_ins
from .layout import Layout, arrange
from .named_columns import absorbed_holes, case_weight_holes, case_weights_of, check_absorbed, levels_of
from .regimes import Regimes, absorbed_intercepts, check_sizes, regimes_of, split_instruments
from .regressors import durbin_names, endogenous_names, repeated_lags, with_lags, with_random_values


def _own_copy(data: pd.DataFrame) -> pd.DataFrame:
    """A frame that the caller's later edits do not reach. Where pandas copies on writing, that costs nothing."""
    on_write = int(pd.__version__.partition(".")[0]) >= 3 or pd.get_option("mode.copy_on_write") is True
    return data.copy(deep=not on_write)


def build(
    request: Request,
    data: pd.DataFrame,
    weights: Any,
    error_weights: Any = None,
    shapeless: pd.Index | None = None,
    clusters: tuple[Hashable, ...] = (),
) -> Design:
    """Under ``missing="drop"``, the ``shapeless`` units need no weights, and those without ``clusters`` go too."""
    announce("aligning the data with the weights")
    check_choice("missing", request.missing, ("raise", "drop", *request.gaps))
    sides = sides_of(request)
    check_frame(data)
    data, remarks = _own_copy(data), Remarks()
    columns = list(dict.fromkeys(name for side in sides for name in side.columns(data)))
    request = replace(
        request,
        keys=replace(
            request.keys,
            by_position=weights is None or is_bare_matrix(weights),
            absent_allowed=request.missing != "raise",
        ),
    )
    weights = None if weights is None else as_weights(weights)
    ids = pd.RangeIndex(len(data)) if weights is None else ids_of(weights)
    everyone = arrange(data, ids, request.keys, remarks, shapeless)
    if everyone.periods is not None and len(everyone.periods) < request.fewest_periods:
        raise PanelError(
            f"This model needs at least {request.fewest_periods} periods, but {request.keys.time!r} has "
            f"{len(everyone.periods)}: {listing(everyone.periods)}. With fewer, the effects absorb all variation."
        )
    if error_weights is not None:
        error_weights = in_order(error_weights, everyone, remarks)
    warn_of_no_data_codes(columns, data, remarks)
    check_absorbed(data, request.absorb)
    unknown: tuple[Array, Array] | tuple[None, None] = None, None
    if request.missing in request.gaps:
        kept, (outcome, regressors, *second), sides, unknown = _with_gaps(request, sides, data, everyone)
    else:
        kept, (outcome, regressors, *second), sides = _complete_units(request, sides, data, everyone, clusters)
    layout, dropped = everyone.keep(kept), everyone.ids.delete(kept)
    for message in (each for side in sides if side.learned for each in side.learned.warnings):
        remarks.warn(message, DataWarning)
    if len(dropped):
        remarks.note(f"Dropped {counted(len(dropped), 'unit')} with missing rows or values: {listing(dropped)}.")
    if shapeless is not None:
        remarks.note(f"Dropped {counted(len(shapeless), 'unit')} without a shape: {listing(shapeless)}.")
        dropped = dropped.append(shapeless) if len(dropped) else shapeless.rename(dropped.name)
    lost_share = _lost_share(weights, kept) if request.missing == "drop" else 0.0
    weights = _checked(weights, "weights", layout, kept, remarks)
    error_weights = _checked(error_weights, "error weights", layout, kept, remarks)
    if len(outcome) != 1:
        raise FormulaError(f"The outcome must be one numeric column, but it expands to {listing(outcome)}.")
    if request.absorbs_intercept or request.absorb:
        regressors.pop(INTERCEPT, None)
    regimes = _settled_regimes(request, sides[1], data, layout, regressors, unknown)
    durbin = durbin_names(request.durbin, regressors, sides[1], weights, regimes.intercepts if regimes else ())
    if clash := [name for name in regressors if name in (*request.reserved, *durbin.values())]:
        raise FormulaError(f"{listing(clash)} is also the name of a coefficient of this model. Rename the column.")
    ((name, values),) = outcome.items()
    if durbin:
        count = len(regressors) + len(durbin)
        check_columns(count, layout.rows.size, "its Durbin terms", "Name fewer terms in durbin=.")
    regressors = with_lags(regressors, durbin, weights)
    design = Design(
        request, data, layout, weights, error_weights, name, values, regressors, sides, second, durbin, kept, dropped,
        remarks, no_outcome=unknown[0], no_regressors=unknown[1], lost_share=lost_share, regimes=regimes,
    )  # fmt: skip
    if request.instruments is not None and regimes is not None:
        endogenous, outside = split_instruments(regimes, sides, data, durbin, second[1])
        design = replace(design, endogenous=endogenous, second=[second[0], outside])
    elif request.instruments is not None:
        design = replace(design, endogenous=endogenous_names(sides, data, durbin, second[1]))
    if durbin and weights is not None:
        design = without_repeated_lags(design, with_random_values(weights))
    if design.no_outcome is not None and request.missing == "absent":
        warn_of_returns(design.no_outcome, layout, remarks)
    used = None if design.unknown is None else ~design.unknown
    groups, levels = levels_of(data, request.absorb, design.regressor_rows, used, remarks)
    case_weights = case_weights_of(data, request.case_weights, layout, design.no_regressors)
    return replace(design, case_weights=case_weights, groups=groups, levels=levels)


def without_repeated_lags(design: Design, lag: Any) -> Design:
    """Without the Durbin terms that ``lag`` makes of a category whose neighbours are all its own, or the like."""
    request, regressors = design.request, design.regressors
    parts = {} if design.regimes is None else design.regimes.parts
    constants = [regressors[name] for name in design.intercepts if name in regressors]
    if request.absorbs_intercept or request.absorb:
        constants.append(np.ones(design.regressor_rows.shape))
    repeats: list[str] = []
    for names in design.sides[1].term_columns.values():
        own = {part: regressors[part] for name in names for part in parts.get(name, [name]) if part in regressors}
        lagged = [name for name in own if name in design.durbin and name not in design.intercepts]
        found = repeated_lags(own, lagged, constants, lag, design.no_regressors) if lagged else []
        # Where a term was named and none of its lags is left, the fit's error says so.
        if request.durbin is True or isinstance(request.durbin, np.bool_) or len(found) < len(lagged):
            repeats += found
    if not repeats:
        return design
    gone = [design.durbin[name] for name in repeats]
    design.remarks.note(
        f"Left out {listing(gone)}, since such a lag only repeats its own term, as for a category whose neighbours are "
        "all its own. The data cannot tell that term's direct impacts from its indirect ones."
    )
    return replace(
        design,
        regressors={name: column for name, column in regressors.items() if name not in gone},
        durbin={name: lagged for name, lagged in design.durbin.items() if name not in repeats},
        endogenous=tuple(name for name in design.endogenous if name not in gone),
    )


def _settled_regimes(
    request: Request, side: Side, data: pd.DataFrame, layout: Layout, regressors: dict[str, Array], unknown: Any
) -> Regimes | None:
    """Any intercepts that the fixed effects absorb are taken out of ``regressors``."""
    rows = with_stand_ins(layout.rows[:, request.initial_periods :], unknown[1])
    if request.regimes is None or (regimes := regimes_of(side, data, rows)) is None:
        return None
    used = None if unknown[0] is None else ~(unknown[0][:, request.initial_periods :] | unknown[1])
    if request.absorbs_intercept or request.absorb:
        groups = [pd.factorize(data[name])[0][rows] for name in request.absorb]
        for name in absorbed_intercepts(regimes, request.regimes.axes, groups, used):
            del regressors[name]
    check_sizes(regimes, request.regimes, regressors, used)
    return regimes


def _with_gaps(
    request: Request, sides: tuple[Side, ...], data: pd.DataFrame, everyone: Layout
) -> tuple[Array, tuple[dict[str, Array], ...], tuple[Side, ...], tuple[Array, Array] | tuple[None, None]]:
    """As :func:`_complete_units`, and the cells without an outcome and without regressors, if there are any."""
    if len(sides) > 2:
        second = "endogenous weights" if request.instruments is None else "instruments"
        raise OptionError(f"missing={request.missing!r} does not go with {second}. Use missing='drop'.")
    case_weight_holes(data, request.case_weights, everyone.rows[:0])
    needed = [*request.absorb, *([] if request.case_weights is None else [request.case_weights])]
    kept, first = np.arange(len(everyone.ids)), request.initial_periods
    while True:
        rows = everyone.rows[kept]
        outcome, left, no_outcome = evaluate_with_gaps(sides[0], data, rows)
        regressors, right, no_regressors = evaluate_with_gaps(sides[1], data, rows[:, first:], needed)
        if request.missing == "unobserved":
            break
        # A cell that lacks any value is absent, and a unit that always is has no place on the map.
        no_outcome[:, first:] |= no_regressors
        if not (never := no_outcome.all(axis=1)).any():
            regressors, right, no_regressors = evaluate_with_gaps(
                sides[1], data, np.where(no_outcome, -1, rows)[:, first:]
            )
            break
        kept = kept[~never]
    if (no_outcome[:, first:] | no_regressors).all():
        raise MissingValueError("No row has both the outcome and the regressors. Remove the sparsest variable.")
    unknown = (no_outcome, no_regressors) if no_outcome.any() or no_regressors.any() else (None, None)
    return kept, (outcome, regressors), (left, right), unknown


def _lost_share(weights: Weights | None, kept: Array) -> float:
    if weights is None or len(kept) == weights.n:
        return 0.0
    links, dropped = abs(stored_links(weights)), np.ones(weights.n)
    dropped[kept] = 0
    return float(np.mean((links @ dropped)[kept] / np.maximum(links.sum(axis=1)[kept], 1e-300)))


def in_order(error_weights: Any, layout: Layout, remarks: Remarks) -> Weights:
    """A second weights matrix in the order of the first; a bare one follows the rows of the data."""
    bare, other = is_bare_matrix(error_weights), as_weights(error_weights)
    if bare and other.n != len(layout.ids):
        raise WeightsError(f"error_weights has {other.n:,} rows, but there are {len(layout.ids):,} units.")
    if bare:
        return reordered(other, np.argsort(np.argsort(layout.rows.max(axis=1))))
    hint = "Build both weights with the same ids=."
    return reordered(other, match(layout.ids, ids_of(other), ("the weights", "error_weights"), hint, remarks))


def _complete_units(
    request: Request, sides: tuple[Side, ...], data: pd.DataFrame, everyone: Layout, clusters: tuple[Hashable, ...]
) -> tuple[Array, tuple[dict[str, Array], ...], tuple[Side, ...]]:
    """The units with a usable value in every cell, the variables on them, and the sides as learned there."""
    if request.missing == "raise":
        check_balanced(everyone, choice_of_meanings(request.gaps))
    kept = np.flatnonzero((everyone.rows >= 0).all(axis=1))
    holes: list[Holes] = []
    while len(kept):
        layout = everyone.keep(kept)
        cells = cells_of(request, sides, layout)
        holes = [each for side, rows in cells for each in raw_holes(side, data, rows)]
        holes += case_weight_holes(data, request.case_weights, layout.rows)
        holes += absorbed_holes(data, request.absorb, layout.rows)
        holes += cluster_holes(data, clusters, layout.rows[:, request.initial_periods :])
        if not holes:
            values, learned, computed = zip(*(evaluate(side, data, rows) for side, rows in cells), strict=True)
            if not (holes := list(itertools.chain(*computed))):
                return kept, values, learned
        if request.missing == "raise":
            raise MissingValueError(
                " ".join([*(each.describe(layout) for each in holes[:3]), choice_of_meanings(request.gaps)])
            )
        kept = kept[~np.any([each.marked.any(axis=1) for each in holes], axis=0)]
    cause = f"{listing([each.name for each in holes])} in every period" if holes else "a row in every period"
    raise MissingValueError(f"No unit is left: none has {cause}. Remove that variable or the sparse periods.")


def _checked(weights: Weights | None, label: str, layout: Layout, kept: Array, remarks: Remarks) -> Weights | None:
    if weights is None:
        return None
    islands_before = None
    if len(kept) < weights.n:
        islands_before = int((np.diff(matrix_of(weights).indptr)[kept] == 0).sum())
        weights = restricted(weights, kept)
    check_weights(weights, layout.ids, remarks, label=label, islands_before=islands_before)
    return weights
