"""Whether the numbers in a weights file are ids or record numbers."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from .._ids import locate
from ..linalg.sparse.types import Array
from ._nearness import Nearness, clearly_nearer

AS_IDS = "ids"
Readings = dict[str, Array]
"""For each way to read a file's labels, the position of each among the units."""


def readings_of(labels: pd.Index, units: pd.Index, records: bool | None = None) -> Readings:
    """Every reading that fits and differs from the others. ``records`` rules some out."""
    readings = {}
    if not records and ((positions := locate(labels, units)) >= 0).all():
        readings[AS_IDS] = positions
    if records is not False and labels.dtype.kind == "i":
        numbers = labels.to_numpy()
        # Every program that numbers records without using 0 counts from 1.
        base = min(numbers.min(), 1)
        fits = base >= 0 and numbers.max() < len(units) + base
        if fits and not np.array_equal(readings.get(AS_IDS, ()), numbers - base):
            readings["record numbers"] = numbers - base
    return readings


def settled(readings: Readings, judge: Callable[[Array], Nearness]) -> str | None:
    """The one reading under which linked units lie near each other, if there is just one."""
    judged = {name: judge(positions) for name, positions in readings.items()}
    for name, own in judged.items():
        if all(clearly_nearer(own, other) for other in judged.values() if other is not own):
            return name
    return None
