"""The plane that a layer is drawn on, and what a distance there is on the ground."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError, ProjError

from ..._errors import OptionError
from ..._messages import Call, PythonOnly
from ...linalg.sparse.types import Array

# Made-up coordinates start near the origin, where true degrees need no projection anyway.
_NEAR_ORIGIN = 20
# Spans of longitude: above the first a layer is the world or a pole, and above the second a conic projection suits.
_WORLD_DEGREES = 200
_CONIC_DEGREES = 15


def enclosing(boxes: Array) -> Array:
    """The one box around them all. Column by column is several times quicker than along an axis."""
    west, south, east, north = boxes.T
    return np.array([np.nanmin(west), np.nanmin(south), np.nanmax(east), np.nanmax(north)])


def looks_like_degrees(bounds: Array) -> bool:
    west, south, east, north = bounds
    if west < -180.001 or east > 360.001 or east - west > 360.01 or max(-south, north) > 90.001:
        return False
    return bool(max(west, -east, south, -north) > _NEAR_ORIGIN or (west < -150 and east > 150))


def _fitting(boxes: Array) -> tuple[str, str]:
    """An equal-area projection, so that no unit weighs on the eye more than on the ground, and its name."""
    longitudes = np.sort(boxes[:, [0, 2]].ravel() % 360)
    # The layer lies opposite its widest gap, which keeps one that crosses the date line in one piece.
    gaps = np.diff(longitudes, append=longitudes[0] + 360)
    span = max(360 - gaps.max(), (boxes[:, 2] - boxes[:, 0]).max() % 359)
    middle = (longitudes[gaps.argmax()] - span / 2 + 180) % 360 - 180
    south = boxes[:, 1].min()
    north = boxes[:, 3].max()
    latitude = (south + north) / 2
    inset = (north - south) / 6
    if span > _WORLD_DEGREES and south < 45 and north > -45:
        return "+proj=eqearth", "Equal Earth"
    if span > _WORLD_DEGREES:
        latitude = np.sign(latitude) * 90
    elif span > _CONIC_DEGREES and 20 < abs(latitude) < 70:
        parallels = f"+lat_1={south + inset} +lat_2={north - inset}"
        return f"+proj=aea +lon_0={middle} +lat_0={latitude} {parallels}", "Albers equal-area"
    return f"+proj=laea +lon_0={middle} +lat_0={latitude}", "Lambert equal-area"


class MapPlane:
    """``wanted`` is ``"auto"``, ``"none"`` or a CRS. ``boxes`` are the bounds of the shapes that exist."""

    def __init__(self, crs: CRS | None, boxes: Array, wanted: Any) -> None:
        bounds = enclosing(boxes)
        choice = wanted if isinstance(wanted, str) else ""
        if wanted is None or wanted is False:
            choice = "none"
        self.note = ""
        self.aspect = 1.0
        self.crs = crs
        self._transformer: Transformer | None = None
        if crs is None:
            if not looks_like_degrees(bounds) or choice == "none":
                if choice not in ("auto", "none"):
                    raise OptionError(
                        "The layer has no CRS to project from. Give it one with ",
                        Call("set_crs", spelt="set_crs"),
                        PythonOnly(", or --crs"),
                        ".",
                    )
                self.note = "The layer has no CRS, so the scale is unknown"
                return
            crs = CRS(4326)
            self.note = "No CRS: taken as longitude and latitude. "
        if choice == "none" or (choice == "auto" and not crs.is_geographic):
            self.note = "" if crs.name in ("unknown", "undefined") else crs.name.replace("_", " ")
        elif choice == "auto":
            degrees = np.degrees(crs.axis_info[0].unit_conversion_factor)
            definition, name = _fitting(boxes[:: len(boxes) // 50_000 + 1] * degrees)
            meridian = crs.prime_meridian
            offset = np.degrees(float(meridian.longitude) * float(meridian.unit_conversion_factor)) if meridian else 0
            definition += " +ellps=WGS84"
            if offset:
                definition += f" +pm={offset}"
            self._aim(crs, definition)
            self.note += name
        else:
            self.note += self._aim(crs, wanted).name
        if self.crs is not None and self.crs.is_geographic:
            latitude = self.forward(bounds.reshape(2, 2))[:, 1].mean()
            self.aspect = 1 / max(np.cos(np.radians(latitude)), 0.1)

    def _aim(self, source: CRS, target: Any) -> CRS:
        try:
            self.crs = CRS.from_user_input(target)
            self._transformer = Transformer.from_crs(source, self.crs, always_xy=True)
        except (CRSError, ProjError) as error:
            raise OptionError(f"projection is 'auto', 'none' or a CRS such as 'EPSG:5070', not {target!r}.") from error
        return self.crs

    @property
    def moves(self) -> bool:
        return self._transformer is not None

    def forward(self, points: Array) -> Array:
        if self._transformer is None:
            return points
        moved = np.column_stack(self._transformer.transform(points[:, 0], points[:, 1]))
        return np.where(np.isfinite(moved), moved, np.nan)

    @cached_property
    def _to_degrees(self) -> Transformer | None:
        if self.crs is None or self.crs.geodetic_crs is None:
            return None
        return Transformer.from_crs(self.crs, self.crs.geodetic_crs, always_xy=True)

    def metres_per_unit(self, view: Array) -> float | None:
        """Across the middle of the view. It is measured, since a metre of Web Mercator is not one on the ground."""
        if self.crs is None:
            return None
        if self._to_degrees is None:
            return self.crs.axis_info[0].unit_conversion_factor if self.crs.axis_info else None
        x = (view[0] + view[2]) / 2
        y = (view[1] + view[3]) / 2
        step = (view[2] - view[0]) / 100
        assert self.crs.geodetic_crs is not None
        degrees = np.degrees(self.crs.geodetic_crs.axis_info[0].unit_conversion_factor)
        ends = np.array(self._to_degrees.transform([x, x + step], [y, y])) * degrees
        geod = self.crs.get_geod()
        metres = geod.line_length(*ends) / step if geod and np.isfinite(ends).all() else np.nan
        return float(metres) if metres > 0 else None
