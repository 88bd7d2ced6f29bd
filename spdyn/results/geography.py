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
from ..linalg.sparse.types import Array

if TYPE_CHECKING:
    import geopandas as gpd


class Geography:
    """The shape behind each row of the data."""

    def __init__(self, design: Design, place: Placement | None) -> None:
        self._design = design
        self._data = design.data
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
        shapes = self.shapes()
        return with_shapes(table, shapes.array.take(self._rows_of(table), allow_fill=True))

    def _rows_of(self, table: pd.DataFrame) -> Array:
        """For each row of ``table``, a row of the data that has its shape; −1 for a unit that was dropped."""
        layout = self._design.layout
        keys = self._design.request.keys
        if keys.unit is not None and (keys.unit in table.columns or keys.unit in table.index.names):
            return self._rows_of_units(column_or_level(table, keys.unit, "unit"))
        # Without ids, the units are numbered by position, and those numbers are not the labels of the data's index.
        has_no_ids = keys.unit is None and keys.by_position
        if (has_no_ids or keys.unit is not None) and table.index.equals(layout.index):
            return np.arange(len(table))
        if has_no_ids and self._design.weights is None and layout.index.is_unique:
            rows = layout.index.get_indexer(table.index)
            if (rows < 0).any():
                raise IdError(f"Not among the fitted rows: {listing(table.index[rows < 0])}. Use the data's index.")
            return rows
        return self._rows_of_units(table.index)

    def _rows_of_units(self, ids: Any) -> Array:
        layout = self._design.layout
        codes, units = pd.factorize(ids)
        positions = locate(units.to_flat_index(), layout.ids)
        was_dropped = locate(units.to_flat_index(), self._design.dropped) >= 0
        unknown = (positions < 0) & ~was_dropped
        if unknown.any():
            raise IdError(f"Not among the fitted units: {listing(units[unknown])}. Index the values by unit id.")
        return np.where(positions < 0, -1, layout.unit_rows[positions])[codes]

    def layer(self, columns: Mapping[str, pd.Series]) -> gpd.GeoDataFrame:
        """The caller's rows and columns, then ``columns``."""
        shapes = self.shapes()
        return with_shapes(with_columns(self._data, columns), shapes.array)


def with_columns(data: pd.DataFrame, columns: Mapping[str, pd.Series]) -> pd.DataFrame:
    """``data`` without shapes, then ``columns``; a column of the same name gets ``_input`` added."""
    table = pd.DataFrame(data).loc[:, [dtype.name != "geometry" for dtype in data.dtypes]]
    renamed = making_way(table.columns, [*columns, "geometry"])
    return table.rename(columns=renamed).assign(**{name: column.array for name, column in columns.items()})
