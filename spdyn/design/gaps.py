"""Cells without values: units that exist but were not observed, or that are absent for some periods."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from .._errors import DataWarning, MissingValueError, Remarks, counted, listing
from ..linalg.sparse.types import Array
from .formulas.sides import Side, evaluate, raw_holes
from .layout import Layout

_MEANINGS = {
    "unobserved": "missing='unobserved' if the unit exists and affects its neighbours",
    "absent": "missing='absent' if it is not on the map in that period",
}


def choice_of_meanings(gaps: Sequence[str]) -> str:
    """What to do about missing values, in a model that can give them those meanings."""
    if not gaps:
        return "Fill them in, or pass missing='drop' to leave those units out."
    return (
        f"Fill them in, or pass {', or '.join(_MEANINGS[each] for each in gaps)}. "
        "missing='drop' removes the unit from the map altogether, which weakens the dependence that is found."
    )


def with_stand_ins(rows: Array, unknown: Array | None) -> Array:
    """``rows``, with known ones in the place of the unknown, so that every cell has numbers that mean nothing."""
    if unknown is None or not unknown.any():
        return rows
    filled, known = rows.copy(), rows[~unknown]
    filled[unknown] = known[np.linspace(0, len(known) - 1, unknown.sum()).astype(int)]
    return filled


def evaluate_with_gaps(
    side: Side, data: pd.DataFrame, rows: Array, needed: Sequence[Hashable] = ()
) -> tuple[dict[str, Array], Side, Array]:
    """A side's columns, what it learned from the known cells, and the unknown ones. ``needed`` are further columns."""
    unknown = rows < 0
    names = []
    for holes in raw_holes(side, data, rows):
        unknown = unknown | holes.marked
        names.append(holes.name)
    for name in needed:
        unknown = unknown | data[name].isna().to_numpy()[rows]
    while not unknown.all():
        values, learned, computed = evaluate(side, data, rows[~unknown])
        if not computed:
            places = np.cumsum(~unknown.ravel()).reshape(rows.shape) - 1
            # The mean stands in for an unknown value, since it does not depend on the order of the rows.
            filled = {name: np.where(unknown, column.mean(), column[places]) for name, column in values.items()}
            return filled, learned, unknown
        unknown[~unknown] = np.any([each.marked for each in computed], axis=0)
        names += [each.name for each in computed]
    raise MissingValueError(f"No row has all of {listing([*names, *needed])}. Remove the variable that is empty.")


def warn_of_returns(absent: Array, layout: Layout, remarks: Remarks) -> None:
    before, after = (np.logical_or.accumulate(~absent[:, ::way], axis=1)[:, ::way] for way in (1, -1))
    if (returning := (absent & before & after).any(axis=1)).any():
        remarks.warn(
            f"{counted(int(returning.sum()), 'unit')} leave the map and return, such as "
            f"{listing(layout.ids[returning], 3)}. If they were there and only their data are missing, they still "
            "affected their neighbours: use missing='unobserved'.",
            DataWarning,
        )
