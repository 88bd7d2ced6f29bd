"""Cells without values: units that exist but were not observed, or that are absent for some periods."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._errors import DataWarning, MissingValueError, Remarks, counted, listing
from .._messages import Message, Setting, joined
from ..linalg.sparse.types import Array
from .formulas.sides import Holes, Side, evaluate_side, raw_holes
from .layout import Layout

_MEANINGS = {
    "unobserved": Message(Setting("missing", "unobserved"), " if the unit exists and affects its neighbours"),
    "absent": Message(Setting("missing", "absent"), " if it is not on the map in that period"),
}


def choice_of_meanings(gaps: Sequence[str]) -> str:
    """What to do about missing values, in a model that can give them those meanings."""
    if not gaps:
        return Message("Fill them in, or pass ", Setting("missing", "drop"), " to leave those units out.")
    meanings = joined(", or ", (_MEANINGS[gap] for gap in gaps))
    return Message(
        "Fill them in, or pass ",
        meanings,
        ". ",
        Setting("missing", "drop"),
        " removes the unit from the map altogether, which weakens the dependence that is found.",
    )


def with_stand_ins(rows: Array, unknown: Array | None) -> Array:
    """``rows``, with known ones in the place of the unknown, so that every cell has numbers that mean nothing."""
    if unknown is None or not unknown.any():
        return rows
    known = rows[~unknown]
    evenly_spread = np.linspace(0, len(known) - 1, unknown.sum()).astype(int)
    filled = rows.copy()
    filled[unknown] = known[evenly_spread]
    return filled


def unknown_cells(rows: Array, holes: Sequence[Holes]) -> Array:
    """The cells without a row, or with any of the ``holes``."""
    unknown = rows < 0
    for hole in holes:
        unknown |= hole.marked
    return unknown


def evaluate_complete(
    wanted: Sequence[tuple[Side, Array]], data: pd.DataFrame, other_holes: Sequence[Holes] = ()
) -> tuple[tuple[dict[str, Array], ...], tuple[Side, ...], list[Holes]]:
    """The columns of each side on all of its rows, the sides as learned there, and any holes that spoil them."""
    holes = [hole for side, rows in wanted for hole in raw_holes(side, data, rows)]
    holes += other_holes
    if holes:
        return (), (), holes
    columns, learned, computed = zip(*(evaluate_side(side, data, rows) for side, rows in wanted), strict=True)
    return columns, learned, [hole for of_side in computed for hole in of_side]


def evaluate_known(
    side: Side, data: pd.DataFrame, rows: Array, known: Array
) -> tuple[dict[str, Array], Side, list[Holes]]:
    """Flat columns for the ``known`` cells, the side as learned there, and the holes it computes, among all cells."""
    columns, learned, computed = evaluate_side(side, data, rows[known])
    holes = []
    for hole in computed:
        marked = np.zeros(rows.shape, dtype=bool)
        marked[known] = hole.marked
        holes.append(replace(hole, marked=marked))
    return columns, learned, holes


def evaluate_with_gaps(
    side: Side, data: pd.DataFrame, rows: Array, needed: Sequence[Hashable] = ()
) -> tuple[dict[str, Array], Side, Array]:
    """A side's columns, what it learned from the known cells, and the unknown ones. ``needed`` are further columns."""
    holes = raw_holes(side, data, rows)
    names = [hole.name for hole in holes]
    unknown = unknown_cells(rows, holes)
    for name in needed:
        unknown |= data[name].isna().to_numpy()[rows]
    while not unknown.all():
        columns, learned, computed = evaluate_known(side, data, rows, ~unknown)
        if not computed:
            places = np.cumsum(~unknown.ravel()).reshape(rows.shape) - 1
            # The mean stands in for an unknown value, since it does not depend on the order of the rows.
            filled = {name: np.where(unknown, column.mean(), column[places]) for name, column in columns.items()}
            return filled, learned, unknown
        # The side must learn again without those cells.
        unknown |= unknown_cells(rows, computed)
        names += [hole.name for hole in computed]
    raise MissingValueError(f"No row has all of {listing([*names, *needed])}. Remove the variable that is empty.")


def warn_of_returns(absent: Array, layout: Layout, remarks: Remarks) -> None:
    present_before = np.logical_or.accumulate(~absent, axis=1)
    present_after = np.logical_or.accumulate(~absent[:, ::-1], axis=1)[:, ::-1]
    returning = (absent & present_before & present_after).any(axis=1)
    if returning.any():
        remarks.warn(
            Message(
                f"{counted(int(returning.sum()), 'unit')} leave the map and return, such as "
                f"{listing(layout.ids[returning], 3)}. If they were there and only their data are missing, they still "
                "affected their neighbours: use ",
                Setting("missing", "unobserved"),
                ".",
            ),
            DataWarning,
        )
