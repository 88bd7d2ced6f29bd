"""Putting values back on the units' shapes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import GeometryError, IdError, listing
from .._ids import column_or_level, locate
from .._messages import Setting
from ..design.alignment import Placement
from ..design.design import Design
from ..io.shapes import with_shapes
from ..io.sources import Source, source_of
from ..io.writing.fields import making_way

if TYPE_CHECKING:
    import geopandas as gpd


class Geography:
    """The shape behind each row of the data."""

    def __init__(self, design: Design, place: Placement | None) -> None:
        self._design, self._data = design, design.data
        self._shapes = None if place is None else place.shapes
        self._rows: Any = slice(None) if place is None or place.shape_of_row is None else place.shape_of_row

    @property
    def place(self) -> Placement | None:
        if self._shapes is None:
            return None
        return Placement(self._shapes, None if isinstance(self._rows, slice) else self._rows)

    @property
    def sources(self) -> list[Source]:
        """The files that the data and the shapes were read from, where that is known."""
        found = (source_of(self._data), source_of(self._shapes))
        return [source for source in found if source is not None]

    def shapes(self) -> gpd.GeoSeries:
        """One for each row of the data."""
        if self._shapes is None:
            raise GeometryError(
                "The data have no geometry to put results on. Pass ",
                Setting("geometry", spelt="geometry=gdf"),
                " to the model.",
            )
        return self._shapes.iloc[self._rows]

    def join(self, table: pd.DataFrame) -> gpd.GeoDataFrame:
        """``table`` with shapes, found by its unit column, by unit ids as its index, or by the data's index."""
        shapes, layout, unit = self.shapes(), self._design.layout, self._design.request.keys.unit
        # Without ids, the units are numbered by position, and those numbers are not the labels of the data's index.
        has_no_ids = unit is None and self._design.request.keys.by_position
        if has_no_ids and table.index.equals(layout.index):
            rows = np.arange(len(table))
        elif has_no_ids and self._design.weights is None and layout.index.is_unique:
            rows = layout.index.get_indexer(table.index)
            if (rows < 0).any():
                raise IdError(f"Not among the fitted rows: {listing(table.index[rows < 0])}. Use the data's index.")
        elif unit is None or unit in table.columns or unit in table.index.names or not table.index.equals(layout.index):
            named = unit is not None and (unit in table.columns or unit in table.index.names)
            codes, units = pd.factorize(column_or_level(table, unit, "unit") if named else table.index)
            positions = locate(units.to_flat_index(), layout.ids)
            if (unknown := (positions < 0) & (locate(units.to_flat_index(), self._design.dropped) < 0)).any():
                raise IdError(f"Not among the fitted units: {listing(units[unknown])}. Index the values by unit id.")
            rows = np.where(positions < 0, -1, layout.unit_rows[positions])[codes]
        else:
            rows = np.arange(len(table))
        return with_shapes(table, shapes.array.take(rows, allow_fill=True))

    def layer(self, columns: Mapping[str, pd.Series]) -> gpd.GeoDataFrame:
        """The caller's rows and columns, then ``columns``."""
        shapes = self.shapes()
        return with_shapes(with_columns(self._data, columns), shapes.array)


def with_columns(data: pd.DataFrame, columns: Mapping[str, pd.Series]) -> pd.DataFrame:
    """``data`` without shapes, then ``columns``; a column of the same name gets ``_input`` added."""
    table = pd.DataFrame(data).loc[:, [dtype.name != "geometry" for dtype in data.dtypes]]
    renamed = making_way(table.columns, [*columns, "geometry"])
    return table.rename(columns=renamed).assign(**{name: each.array for name, each in columns.items()})
