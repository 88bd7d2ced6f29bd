"""Whether the data of a prediction are for the units of the fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._errors import IdError, counted, listing
from .._ids import locate
from .._messages import Call, Keyword, Message, Name
from ..io.shapes import active_geometry
from ..linalg.sparse.types import Array
from .layout import Layout, RowKeys, units_of

WHY_ALL_UNITS = Message(
    "A prediction for one unit depends on its neighbours or on its own effect, so it needs all of the fitted units "
    "and can be for no others; ",
    Name("predict_missing"),
    " can.",
)
_SAMPLE = 500
"""Units whose places are compared. Another area or shifted ids move most units, so a few show it."""
_TOLERATED_SHARE = 0.02
"""A few shapes may have been redrawn since the fit."""


def explain_other_units(data: pd.DataFrame, keys: RowKeys, fitted: pd.Index, dropped: pd.Index) -> None:
    """Raise the real cause if ``data`` are for other or fewer units."""
    units = units_of(data, keys).unique()
    positions = locate(units, fitted)
    new = units[(positions < 0) & (locate(units, dropped) < 0)]
    absent = fitted.delete(positions[positions >= 0])
    if len(new):
        cause = f"The data have {counted(len(new), 'unit')} that the fit's weights do not cover: {listing(new)}."
        fix: str = Message(
            "Use ", Call("predict_missing", spelt="predict_missing(data, weights)"), " for new or held-out units."
        )
        if len(units) == len(fitted):
            fix += f" If these are the fitted units under other ids, give them the fit's, such as {listing(fitted, 2)}."
    elif len(absent):
        cause = f"Found {counted(len(absent), 'unit')} in the fit but not in the data: {listing(absent)}."
        fix = "Predict for all of them, and then select the rows that you want."
        if (positions < 0).all():
            fix = Message(
                "The units in the data were left out of the fit by ",
                Keyword("missing", "drop"),
                ". Use ",
                Call("predict_missing", spelt="predict_missing"),
                " for them.",
            )
    else:
        return
    raise IdError(f"{cause} ", WHY_ALL_UNITS, " ", fix) from None


def _have_moved(boxes: Array, n: int) -> Array:
    """From the old and the new boxes of some of ``n`` units: by more than their radius, and a fifth of the spacing."""
    with np.errstate(invalid="ignore"):
        old_centres, new_centres = (boxes[..., :2] + boxes[..., 2:]) / 2
        radii = np.linalg.norm(boxes[..., 2:] - boxes[..., :2], axis=2) / 2
        larger_radius = np.where(np.isfinite(radii), radii, 0).max(axis=0)
        spacing = np.linalg.norm(np.ptp(old_centres, axis=0)) / np.sqrt(n)
        allowed = np.maximum(larger_radius * 1.001, spacing / 5)
        return ~(np.linalg.norm(new_centres - old_centres, axis=1) <= allowed)


def check_same_places(shapes: Any, fitted: Layout, data: pd.DataFrame, layout: Layout) -> None:
    """Refuse ``data`` whose units lie elsewhere than the fitted ``shapes`` of the same ids, judged on a sample.

    Another projection, simpler outlines, or points in place of polygons are the same places.
    """
    geometry = active_geometry(data)
    if geometry is None:
        return
    n = len(fitted.ids)
    units = np.sort(np.random.default_rng(0).choice(n, min(_SAMPLE, n), replace=False))
    rows = np.array([fitted.unit_rows[units], layout.unit_rows[units]])
    in_both = (rows >= 0).all(axis=0)
    old = shapes.iloc[rows[0, in_both]]
    new = geometry.iloc[rows[1, in_both]]
    if old.crs is not None and new.crs is not None and old.crs != new.crs:
        new = new.to_crs(old.crs)
    boxes = np.array([old.bounds.to_numpy(), new.bounds.to_numpy()])
    known = ~np.isnan(boxes).any(axis=(0, 2))
    if not known.any():
        return
    units = units[in_both][known]
    moved = _have_moved(boxes[:, known], n)
    if moved.mean() > _TOLERATED_SHARE:
        raise IdError(
            f"The geometry of the data is not that of the fit: {moved.mean():.0%} of the units lie elsewhere, such as "
            f"{listing(fitted.ids[units[moved]], 3)}. This is another area, or its rows have changed ids. ",
            WHY_ALL_UNITS,
            " Fit the model to that area, or restore the ids.",
        )
