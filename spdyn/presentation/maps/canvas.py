"""The shapes of a layer, made ready once for any number of maps."""

from __future__ import annotations

import copy
from functools import cached_property
from itertools import pairwise, product
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import Colormap, Normalize
from matplotlib.path import Path

from ..._errors import GeometryError, OptionError
from ..._messages import Setting
from ...linalg.sparse.types import Array
from .projection import MapPlane, enclosing

if TYPE_CHECKING:
    import geopandas as gpd
    from matplotlib.axes import Axes

# With more units in view, most are a few pixels wide, and their boxes are drawn as an image of this many across.
MOST_SHAPES = 50_000
_PIXELS = 900
# With more, borders would hide the colours.
_MOST_WITH_BORDERS = 5_000
_LARGEST_BOX = 6
"""In pixels. A larger unit would not pass for a rectangle, so it is drawn as itself."""


def _paths(polygons: Array) -> list[Path]:
    """One for each polygon, whose holes wind the other way."""
    _, points, (rings, owners) = shapely.to_ragged_array(shapely.orient_polygons(polygons), include_z=False)
    codes = np.full(len(points), Path.LINETO, dtype=Path.code_type)
    codes[rings[:-1]] = Path.MOVETO
    codes[rings[1:] - 1] = Path.CLOSEPOLY
    return [Path(points[start:end], codes[start:end]) for start, end in pairwise(rings[owners])]


def _paint_image(
    ax: Axes, owner: Array, extent: Array, values: Array, cmap: Colormap, norm: Normalize, alpha: float | None
) -> None:
    """``owner`` is the unit at each pixel. Pixels without one stay clear, unlike units without a value."""
    place: dict[str, Any] = {"origin": "lower", "extent": tuple(extent), "interpolation": "nearest"}
    image = np.where(owner < 0, np.nan, values[owner])
    unknown = np.isnan(image) & (owner >= 0)
    if unknown.any():
        ax.imshow(unknown[..., None] * cmap.get_bad(), **place)
    ax.imshow(image, cmap.with_extremes(bad=(0, 0, 0, 0)), norm, alpha=alpha, **place)


def padded(boxes: Array, share: float) -> Array:
    """The bounds of ``boxes`` with a margin, and no more than four times as long as wide."""
    low, high = np.split(enclosing(boxes), 2)
    longest = (high - low).max() or 1.0
    half = np.maximum(high - low, longest / 4) / 2 + share * longest
    middle = (low + high) / 2
    return np.r_[middle - half, middle + half]


class Canvas:
    """``boxes``, ``centres``, ``whole`` and ``view`` are on the projected plane."""

    def __init__(self, geometry: gpd.GeoSeries, projection: Any = "auto", extent: Any = None) -> None:
        self._shapes = geometry.array
        boxes = self._shapes.bounds
        self.present = np.isfinite(boxes[:, 0])
        if not self.present.any():
            raise GeometryError("No unit has a shape to draw.")
        self.projection = MapPlane(geometry.crs, boxes if self.present.all() else boxes[self.present], projection)
        has_no_extent = (boxes[:, 0] == boxes[:, 2]) & (boxes[:, 1] == boxes[:, 3])
        self.is_points = bool(has_no_extent[self.present].all())
        self.boxes = self._projected_boxes(boxes) if self.projection.moves else boxes
        self.centres = (self.boxes[:, :2] + self.boxes[:, 2:]) / 2
        self.view = self.whole = padded(self.boxes, 0.02)
        if extent is not None and not (isinstance(extent, str) and extent == "full"):
            self.look_at(self._window(extent))
            if not len(self.visible):
                limits = ", ".join(f"{limit:.6g}" for limit in geometry.total_bounds)
                raise OptionError(f"No unit lies in that extent. In its own coordinates, the layer spans {limits}.")

    @classmethod
    def on(cls, ax: Axes | None, geometry: gpd.GeoSeries, projection: Any, extent: Any) -> Canvas:
        """Axes that already hold a map keep their coordinates."""
        is_auto = isinstance(projection, str) and projection == "auto"
        return cls(geometry, "none" if is_auto and ax is not None and ax.has_data() else projection, extent)

    def _projected_boxes(self, boxes: Array) -> Array:
        forward = self.projection.forward
        if len(boxes) <= MOST_SHAPES and not self.is_points:
            return shapely.bounds(self.shapes(slice(None)))
        middle = (boxes[:, :2] + boxes[:, 2:]) / 2
        centres = forward(middle)
        half = 0.0
        if not self.is_points:
            east = np.c_[boxes[:, 2], middle[:, 1]]
            north = np.c_[middle[:, 0], boxes[:, 3]]
            half = np.abs(forward(east) - centres) + np.abs(forward(north) - centres)
        return np.hstack([centres - half, centres + half])

    def _window(self, extent: Any) -> Array:
        try:
            west, south, east, north = map(float, getattr(extent, "total_bounds", extent))
        except (TypeError, ValueError):
            west = south = east = north = np.nan
        if not (west < east and south < north and np.isfinite([west, south, east, north]).all()):
            raise OptionError(f"extent is 'full', or west, south, east and north as in the layer, not {extent!r}.")
        grid = np.stack(np.meshgrid(np.linspace(west, east, 9), np.linspace(south, north, 9)), axis=-1)
        points = self.projection.forward(grid.reshape(-1, 2))
        if np.isnan(points).all():
            raise OptionError(f"The extent {extent!r} is off the globe. Give it in the layer's own coordinates.")
        return np.r_[np.nanmin(points, axis=0), np.nanmax(points, axis=0)]

    def look_at(self, view: Array) -> None:
        self.view = view
        for prepared in ("visible", "_raster", "_pieces"):
            self.__dict__.pop(prepared, None)

    def only(self, chosen: Array) -> Canvas:
        """The same view, with just the units that the mask picks."""
        part = copy.copy(self)
        part.present = self.present & chosen
        part.look_at(self.view)
        return part

    def shapes(self, units: Any) -> Array:
        chosen = np.asarray(self._shapes[units])
        try:
            return shapely.transform(chosen, self.projection.forward) if self.projection.moves else chosen
        except shapely.errors.GEOSException:
            raise GeometryError(
                "Some shapes have no place in the map's projection, so their coordinates do not fit the layer's CRS. "
                "Correct the CRS or those shapes, or draw with ",
                Setting("projection", "none"),
                ".",
            ) from None

    @property
    def height_ratio(self) -> float:
        return float(self.projection.aspect * (self.view[3] - self.view[1]) / (self.view[2] - self.view[0]))

    @cached_property
    def visible(self) -> Array:
        west, south, east, north = self.boxes.T
        left, bottom, right, top = self.view
        return np.flatnonzero((east >= left) & (north >= bottom) & (west <= right) & (south <= top) & self.present)

    @cached_property
    def _raster(self) -> tuple[Array, Array, Array] | None:
        """The unit at each pixel or −1, the extent of that image, and the units too large for it."""
        if len(self.visible) <= MOST_SHAPES:
            return None
        units = self.visible
        boxes = self.boxes if len(units) == len(self.boxes) else self.boxes[units]
        whole = enclosing(boxes)
        low = np.maximum(whole[:2], self.view[:2])
        size = np.minimum(whole[2:], self.view[2:]) - low
        pixel = (size.max() or 1.0) / _PIXELS
        shape = np.maximum(np.ceil(size / pixel), 1).astype(int)
        # A point has no extent, so it is given a few pixels.
        reach = np.clip(_PIXELS / np.sqrt(len(units)) / 2, 1, 1.5) if self.is_points else 0.0
        first = np.clip(np.rint((boxes[:, :2] - low) / pixel - reach), 0, shape - 1).astype(np.int32)
        last = np.clip(np.rint((boxes[:, 2:] - low) / pixel + reach), first + 1, shape).astype(np.int32)
        across, up = (last - first).T
        small = np.maximum(across, up) <= _LARGEST_BOX
        owner = np.full(shape[::-1], -1)
        widest = np.maximum(across, up).max(where=small, initial=0)
        for right, above in product(range(widest - 1, -1, -1), repeat=2):
            covering = np.flatnonzero(small & (across > right) & (up > above))
            owner[first[covering, 1] + above, first[covering, 0] + right] = units[covering]
        return owner, np.c_[low, low + shape * pixel].ravel(), units[~small]

    @cached_property
    def _pieces(self) -> dict[int, tuple[Any, Array]]:
        """By dimension, what to draw and whose each piece is."""
        units = self.visible if self._raster is None else self._raster[2]
        # Shuffled, so that where points overlap the order of the rows favours none.
        if self.is_points:
            units = np.random.default_rng(0).permutation(units)
            return {0: (self.centres[units], units)} if len(units) else {}
        parts = self.shapes(units)
        while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
            parts, owners = shapely.get_parts(parts, return_index=True)
            units = units[owners]
        dimensions = np.where(shapely.is_empty(parts), -1, shapely.get_dimensions(parts))
        makers = {2: _paths, 1: lambda lines: list(map(shapely.get_coordinates, lines)), 0: shapely.get_coordinates}
        return {
            dimension: (make(parts[chosen]), units[chosen])
            for dimension, make in makers.items()
            if (chosen := dimensions == dimension).any()
        }

    def squares(self, points: Array, across: int) -> Array:
        """A number for the square that each point is in, on a grid with so many along the view's longer side."""
        side = (self.view[2:] - self.view[:2]).max() / across
        return (points - self.view[:2]) // side @ [1, 1_000]

    def _marker_area(self, points: Array, inches: float) -> float:
        """In square points: about the room that a point has where points are dense."""
        _, where, counts = np.unique(self.squares(points, 30), return_inverse=True, return_counts=True)
        square_area = (72 * inches / 30) ** 2
        return float(np.clip(0.8 * square_area / np.median(counts[where]), 2.0, 45))

    def frame(self, ax: Axes) -> None:
        ax.set(xlim=self.view[::2], ylim=self.view[1::2], aspect=self.projection.aspect)
        ax.set_axis_off()

    def _longer_side(self, ax: Axes) -> float:
        """Of the map as it fits these axes, in inches."""
        box = ax.get_position(original=True)
        width, height = np.array([box.width, box.height]) * ax.figure.bbox.size / ax.figure.dpi
        across = min(width, height / self.height_ratio)
        return max(across, across * self.height_ratio)

    def paint(self, ax: Axes, values: Array, cmap: Colormap, norm: Normalize, look: dict[str, Any]) -> None:
        """NaN takes the colour map's colour for bad values. ``look`` may set the border, opacity and marker size."""
        colours: dict[str, Any] = {"cmap": cmap, "norm": norm, "alpha": look.get("alpha")}
        if self._raster is not None:
            owner, extent, _ = self._raster
            _paint_image(ax, owner, extent, values, **colours)
        count = len(self.visible)
        inches = self._longer_side(ax)
        for dimension, (pieces, units) in self._pieces.items():
            shown = np.ma.masked_invalid(values[units])
            if dimension == 2:
                # Without a line of their own colour, the white page shows between neighbours.
                thin = min(0.5, inches / np.sqrt(count)) if count <= _MOST_WITH_BORDERS else 0.15
                edge = look.get("edgecolor", "#55555599" if count <= _MOST_WITH_BORDERS else "face")
                lines = {"edgecolors": edge, "linewidths": look.get("linewidth", thin)}
                ax.add_collection(PathCollection(pieces, array=shown, **lines, **colours), autolim=False)
            elif dimension == 1:
                thickness = look.get("linewidth", np.clip(40 / np.sqrt(count), 0.4, 2))
                ax.add_collection(LineCollection(pieces, array=shown, linewidths=thickness, **colours), autolim=False)
            else:
                area = look.get("markersize", self._marker_area(pieces, inches))
                area = np.asarray(area)[units] if np.ndim(area) else area
                thin = 0.3 if np.mean(area) > 15 else 0.0
                lines = {"edgecolors": look.get("edgecolor", "#555555"), "linewidths": look.get("linewidth", thin)}
                ax.scatter(pieces[:, 0], pieces[:, 1], s=area, c=shown, plotnonfinite=True, **lines, **colours)
        self.frame(ax)
