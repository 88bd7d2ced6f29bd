"""Points from a table's coordinate columns."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._errors import GeometryError, OptionError, listing, suggestion

_DEGREES = ({"lon", "long", "lng", "longitude"}, {"lat", "latitude"})


def with_points(table: pd.DataFrame, x: str | None, y: str | None, crs: Any) -> pd.DataFrame:
    """Named columns become points; so does the one pair of columns called longitude and latitude, if it fits."""
    if (x is None) != (y is None):
        raise OptionError("Points need both coordinate columns: x= and y= (--x and --y).")
    import geopandas as gpd
    from pyproj.exceptions import CRSError

    degrees = [[name for name in table.columns if str(name).lower() in names] for names in _DEGREES]
    if x is None and not isinstance(table, gpd.GeoDataFrame) and all(len(each) == 1 for each in degrees):
        found = table[degrees[0] + degrees[1]]
        if all(dtype.kind in "iuf" for dtype in found.dtypes) and (found.abs().max() <= [360, 90]).all():
            x, y = found.columns
    if x is not None:
        for name in (x, y):
            if name not in table.columns:
                raise GeometryError(f"There is no coordinate column {name!r}. {suggestion(name, table.columns)}")
            if table[name].dtype.kind not in "iuf":
                raise GeometryError(
                    f"The coordinates in {name!r} must be numbers, but hold {listing(table[name].dropna(), 3)}."
                )
        values = table[[x, y]].to_numpy(dtype=float, na_value=np.nan)
        points = gpd.points_from_xy(*values.T)
        points[np.isnan(values).any(axis=1)] = None
        table = gpd.GeoDataFrame(table.drop(columns="geometry", errors="ignore"), geometry=points)
        crs = 4326 if crs is None and x in degrees[0] and y in degrees[1] else crs
    if crs is None:
        return table
    if not isinstance(table, gpd.GeoDataFrame):
        raise OptionError("crs= needs geometry. Name the coordinate columns with x= and y= (--x and --y).")
    try:
        return table.set_crs(crs, allow_override=True)
    except CRSError:
        raise OptionError(f"crs={crs!r} is not a coordinate system. Use a code such as 'EPSG:4326'.") from None
