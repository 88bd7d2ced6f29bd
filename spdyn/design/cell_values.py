"""The fitted formula on cells of which some lack values."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._errors import MissingValueError, listing
from ..linalg.sparse.types import Array
from .aligned import Design
from .case_weights import case_weight_holes, case_weights_of
from .formulas.sides import Side
from .formulas.variables import Holes, evaluate, raw_holes
from .layout import Layout


@dataclass(frozen=True)
class CellValues:
    """n × T arrays, which hold zero where a value is unknown.

    Attributes
    ----------
    no_regressors
        Also marks the cells without a case weight or an absorbed level.
    holes
        What those cells lack.
    scale
        The roots of the case weights.
    """

    outcome: Array
    no_outcome: Array
    regressors: dict[str, Array]
    no_regressors: Array
    holes: list[Holes]
    scale: Array


def _where_known(side: Side, data: pd.DataFrame, rows: Array) -> tuple[dict[str, Array], list[Holes]]:
    holes = raw_holes(side, data, rows)
    known = ~np.any([rows < 0, *(each.marked for each in holes)], axis=0)
    if not known.any():
        return {}, holes
    values, _, computed = evaluate(side, data, rows[known])
    spread = {name: np.zeros(rows.shape) for name in values}
    for name, column in values.items():
        spread[name][known] = np.where(np.isfinite(column), column, 0.0)
    for each in computed:
        marked = np.zeros(rows.shape, dtype=bool)
        marked[known] = each.marked
        holes.append(Holes(each.name, marked, True))
    return spread, holes


def cell_values(design: Design, data: pd.DataFrame, layout: Layout, absorbed: list[Hashable]) -> CellValues:
    """With the fitted levels and centres. Data without the outcome's columns have no known outcome."""
    (left, right, *_), rows, weight = design.learned, layout.rows, design.request.case_weights
    data = data.assign(**{name: np.nan for name in left.columns(design.data) if name not in data.columns})
    needed = [*right.columns(design.data), *absorbed, *([] if weight is None else [weight])]
    if lacking := [name for name in dict.fromkeys(needed) if name not in data.columns]:
        raise MissingValueError(f"The data have no column {listing(lacking)}, which the fit uses. Add it.")
    outcome, gaps = _where_known(left, data, rows)
    if design.request.missing == "raise" and (computed := [each for each in gaps if each.computed]):
        raise MissingValueError(f"{computed[0].describe(layout)} Make the outcome missing there to have it predicted.")
    regressors, holes = _where_known(right, data, rows)
    holes += case_weight_holes(data, weight, rows)
    holes += [Holes(str(name), data[name].isna().to_numpy()[rows], False) for name in absorbed]
    no_outcome, no_regressors = (np.any([rows < 0, *(each.marked for each in of)], axis=0) for of in (gaps, holes))
    scale = np.ones(rows.shape)
    if weight is not None and not no_regressors.all():
        scale *= np.sqrt(case_weights_of(data, weight, layout, no_regressors))  # type: ignore[arg-type]
    own = [name for name in design.regressors if name not in design.durbin.values()]
    return CellValues(
        next(iter(outcome.values()), np.zeros(rows.shape)),
        no_outcome,
        {name: regressors.get(name, np.zeros(rows.shape)) for name in own},
        no_regressors,
        holes,
        scale,
    )
