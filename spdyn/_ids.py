"""Unit ids: taking them from a frame, and matching one set of them to another."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ._errors import IdError, Remarks, counted, listing, plain, suggestion
from ._messages import Keyword, Message, PythonOnly, Setting, joined
from .linalg.sparse.types import Array

_WHOLE_NUMBER = re.compile(r"\+?0*(\d+)(\.0*)?")


class Label(str):
    """A Stata value label that remembers its code, so that an id can be matched by either.

    The code travels in the value, since a frame's metadata do not survive a merge.
    """

    code: int

    def __new__(cls, text: str, code: int) -> Label:
        label = super().__new__(cls, text)
        label.code = code
        return label

    def __getnewargs__(self) -> tuple[str, int]:  # type: ignore[override]
        return str(self), self.code


def label_codes(ids: pd.Index) -> pd.Index | None:
    """The codes behind ``ids``, if all are labels."""
    if not (len(ids) and isinstance(ids[0], Label) and all(isinstance(label, Label) for label in ids)):
        return None
    return pd.Index([label.code for label in ids])


def column_and_level_names(frame: pd.DataFrame) -> list[Any]:
    return [*frame.columns, *(level for level in frame.index.names if level is not None)]


def column_or_level(frame: pd.DataFrame, name: Hashable, option: str) -> pd.Index:
    """The column or index level that an option such as ``unit=`` names."""
    if name in frame.columns:
        if frame[name].ndim > 1:
            raise IdError(Keyword(option, name), " names several columns. Rename all but one.")
        values = pd.Index(frame[name])
    elif name in frame.index.names:
        values = frame.index.get_level_values(name)
    else:
        known = column_and_level_names(frame)
        raise IdError(Keyword(option, name), f" is not a column of the data. {suggestion(name, known)}")
    if values.hasnans:
        raise IdError(f"{name!r} is empty in rows {listing(frame.index[values.isna()])}. Fill or remove those rows.")
    return values


def _are_distinct(ids: pd.Index) -> bool:
    """For text in Arrow, ``is_unique`` would make and keep a Python string for every id."""
    if not isinstance(ids.array, pd.arrays.ArrowStringArray):
        return ids.is_unique
    return len(ids.array.unique()) == len(ids)


def as_ids(values: Any, what: str, hint: str = "") -> pd.Index:
    """``values`` as a flat index without gaps or repeats."""
    ids = values.to_flat_index() if isinstance(values, pd.Index) else pd.Index(values, tupleize_cols=False)
    if isinstance(ids, pd.CategoricalIndex):
        ids = ids.astype(ids.categories.dtype) if not ids.hasnans else ids.astype(object)
    if ids.hasnans:
        raise IdError(what, f" have no id at positions {listing(np.flatnonzero(ids.isna()))}. Give every unit an id.")
    if not _are_distinct(ids):
        repeated = ids[ids.duplicated()].unique()
        raise IdError(
            what,
            f" repeat {counted(len(repeated), 'id')}: {listing(repeated)}. ",
            joined(" ", ["Ids must be unique.", hint]),
        )
    return ids


def counts_from(ids: pd.Index) -> int | None:
    """0 or 1 if the ids count up from there, in order."""
    if ids.dtype.kind not in "iu" or not len(ids) or ids[0] not in (0, 1) or ids[-1] != ids[0] + len(ids) - 1:
        return None
    return int(ids[0]) if ids.is_monotonic_increasing and ids.is_unique else None


def frame_ids(frame: pd.DataFrame, ids: Any) -> pd.Index:
    """The ids that ``ids=`` stands for: the index, a column, or a sequence."""
    if ids is None:
        return as_ids(
            frame.index, "The rows", Message("Name an id column with ", Setting("ids"), ", or reset the index.")
        )
    if isinstance(ids, str | int):
        return as_ids(column_or_level(frame, ids, "ids"), f"The values of {ids!r}", "Keep one row for each unit.")
    if isinstance(ids, pd.Series) and len(ids) == len(frame) and not ids.index.equals(frame.index):
        same_rows = ids.index.is_unique and frame.index.is_unique and frame.index.isin(ids.index).all()
        ids = ids.loc[frame.index] if same_rows else ids
    return sequence_ids(ids, len(frame))


def sequence_ids(ids: Any, n: int) -> pd.Index:
    if isinstance(ids, str) or not hasattr(ids, "__len__") or len(ids) != n:
        given = f"{len(ids):,}" if hasattr(ids, "__len__") and not isinstance(ids, str) else repr(ids)
        raise IdError(Keyword("ids"), f" must list one id for each of the {n:,} units, but got {given}.")
    return as_ids(ids, Message("The values of ", Keyword("ids")))


def _spelling_free(ids: pd.Index) -> pd.Index:
    """Ids without what files and spreadsheets change: case, outer spaces, leading zeros, a trailing '.0'."""
    return pd.Index([_bare_spelling(label) for label in ids.tolist()])


def _bare_spelling(label: object) -> str:
    text = str(label).strip().casefold()
    number = _WHOLE_NUMBER.fullmatch(text)
    return number[1] if number else text


def positions_of_few(few: pd.Index, among: pd.Index) -> Array:
    """Exact matches, or −1, without the cost of a hash table of ``among``."""
    if not isinstance(among.array, pd.arrays.ArrowStringArray) or few.dtype != among.dtype:
        return among.get_indexer(few)
    found = np.flatnonzero(among.isin(few))
    return np.append(found, -1)[among[found].get_indexer(few)]


def locate(wanted: pd.Index, among: pd.Index, remarks: Remarks | None = None) -> Array:
    """Positions of the unique ``wanted`` ids in ``among``, or −1.

    Where the exact spelling leaves some unmatched, a looser one is tried, provided it is one-to-one. Stata's labelled
    ids meet plain ones by label or by code.
    """
    by_label = _locate_spelt(wanted, among, remarks)
    wanted_codes = label_codes(wanted)
    among_codes = label_codes(among)
    # Two files that were each labelled may well have numbered their labels differently.
    if (wanted_codes is None) == (among_codes is None):
        return by_label
    coded_wanted = wanted if wanted_codes is None else wanted_codes
    coded_among = among if among_codes is None else among_codes
    if not (coded_wanted.is_unique and coded_among.is_unique):
        return by_label
    by_code = _locate_spelt(coded_wanted, coded_among, None)
    label_hits = (by_label >= 0).sum()
    code_hits = (by_code >= 0).sum()
    differ = by_label != by_code
    if label_hits == code_hits == min(len(wanted), len(among)) and differ.any():
        raise IdError(
            f"Ids such as {listing(wanted[differ], 3)} match one unit by their Stata label and another by their code. "
            "Save the id without labels: `decode` it if the labels are the ids, or else drop its value labels."
        )
    if code_hits <= label_hits:
        return by_label
    if remarks is not None:
        remarks.note("Labelled ids were matched by their Stata codes.")
    return by_code


def _locate_spelt(wanted: pd.Index, among: pd.Index, remarks: Remarks | None) -> Array:
    if wanted.dtype == among.dtype and wanted.equals(among):
        return np.arange(len(wanted))
    positions = among.get_indexer(wanted)
    if (positions >= 0).all():
        return positions
    loose_wanted = _spelling_free(wanted)
    loose_among = _spelling_free(among)
    if not (loose_wanted.is_unique and loose_among.is_unique):
        return positions
    loose = loose_among.get_indexer(loose_wanted)
    newly_found = np.flatnonzero((positions < 0) & (loose >= 0))
    if remarks is not None and len(newly_found):
        index = newly_found[0]
        example = f"{plain(wanted[index])!r} to {plain(among[loose[index]])!r}"
        remarks.note(f"Ids were matched regardless of type, leading zeros, spaces and case, such as {example}.")
    return loose


def match(
    wanted: pd.Index, among: pd.Index, names: tuple[str, str], hint: str, remarks: Remarks, more: bool = False
) -> Array:
    """Positions of ``wanted`` in ``among``, which holds the same ids or, if allowed, ``more``. ``names`` name both."""
    positions = locate(wanted, among, remarks)
    found = positions >= 0
    if found.all() and (more or len(wanted) == len(among)):
        return positions
    unmatched = np.ones(len(among), dtype=bool)
    unmatched[positions[found]] = False
    parts = [
        f"{counted(len(ids), 'id')} in {here} but not in {there}: {listing(ids)}."
        for ids, (here, there) in ((wanted[~found], names), (among[unmatched], names[::-1]))
        if len(ids)
    ]
    if found.all():
        hint = Message(
            "Add the missing rows, or leave those units out with ",
            PythonOnly("weights.subset(ids) or "),
            Setting("missing", "drop"),
            ".",
        )
    offset_hint = _offset_hint(wanted, among, names)
    error = IdError(joined(" ", [*parts, offset_hint or hint]))
    # A caller may know better than to advise adding or dropping units.
    error.diagnosis = joined(" ", [*parts, offset_hint or ("" if found.all() else hint)])
    raise error


def _sorted_numbers(ids: pd.Index) -> Array:
    """With NaN for an id that is no number."""
    return np.sort(pd.to_numeric(pd.Series(ids, dtype=object), errors="coerce").to_numpy(float))


def _offset_hint(first: pd.Index, second: pd.Index, names: tuple[str, str]) -> str | None:
    if len(first) != len(second):
        return None
    first_numbers = _sorted_numbers(first)
    second_numbers = _sorted_numbers(second)
    if {first_numbers[0], second_numbers[0]} != {0, 1} or np.ptp(first_numbers - second_numbers) != 0:
        return None
    from_zero, from_one = names if first_numbers[0] == 0 else names[::-1]
    return Message(
        f"Ids look 0-based in {from_zero} and 1-based in {from_one}: shift one of them by 1, or name the id column "
        "with ",
        Setting("unit"),
        ".",
    )
