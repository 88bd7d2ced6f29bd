"""Making sure that weights meet the rows that they were made for, and saying where they leave units unlinked."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._errors import ConnectivityWarning, DataWarning, IdError, Remarks, WeightsError, counted, listing, plain
from .._ids import as_ids, column_or_level, counts_from, match, positions_of_few
from .._messages import Call, Message, Name, PythonOnly, Setting, joined
from ..io.shapes import active_geometry, centres_and_radii, geometry_by_id, in_degrees
from ..linalg.sparse.csr import by_row
from ..linalg.sparse.types import Array
from ..weights import Weights
from ..weights.interface import (
    AS_IDS,
    Nearness,
    clearly_nearer,
    follows_a_rule,
    ids_of,
    matrix_of,
    nearness,
    origin_of,
    readings_of,
    relabelled,
    reordered,
    settled,
)
from .layout import Layout, RowKeys, in_one_order, unit_labels

if TYPE_CHECKING:
    import geopandas as gpd


_REMOTE = 0.15
"""Of ``Nearness.remoteness``. Above it, linked units lie too far apart for weights that were built on these shapes."""
_FAR_SHARE = 0.1
"""Where the ids are mere numbers, this share of far links is already suspect."""
_MOST_UNITS_REBUILT = 2_000
"""Up to this size, suspect weights are cleared by building them again from the shapes."""
_LANDMARK_SLACK = 0.02
"""Of a shape's radius: how far its centre may move, as by another projection or a simpler border, and stay put."""
_SAME_ROWS = Message(
    "Build the weights from this very frame, or on an id column with ",
    Setting("ids"),
    ", and name it with ",
    Setting("unit"),
    ".",
)


@dataclass(frozen=True)
class Placement:
    """The shapes of the data: ``shapes[shape_of_row[r]]`` is that of row r, or ``shapes[r]`` if that is None."""

    shapes: gpd.GeoSeries
    shape_of_row: Array | None = None

    def at(self, rows: Array) -> Array:
        return rows if self.shape_of_row is None else self.shape_of_row[rows]

    def judge(self, matrix: sp.csr_array, positions: Array) -> Nearness:
        """With each unit of ``matrix`` on the shape at its position."""
        return nearness(matrix, lambda units: np.asarray(self.shapes.array[positions[units]]), in_degrees(self.shapes))


def placement_of(data: pd.DataFrame, keys: RowKeys, ids: pd.Index, geometry: Any, remarks: Remarks) -> Placement | None:
    """The data's own shapes, or those of a separate layer, joined by id."""
    if geometry is None:
        own = active_geometry(data)
        return None if own is None else Placement(own)
    codes, units = pd.factorize(unit_labels(data, keys))
    id_columns = (keys.unit, ids.name, data.index.name if keys.unit is None else None)
    shapes = geometry_by_id(geometry, units.to_flat_index(), id_columns, remarks)
    shapes.attrs = dict(geometry.attrs)  # They say which file the shapes came from.
    return Placement(shapes, codes)


def in_order(error_weights: Weights, layout: Layout, remarks: Remarks, *, by_position: bool) -> Weights:
    """A second weights matrix in the order of the first. One that came bare follows the rows of the data."""
    if not by_position:
        hint = Message("Build both weights with the same ", Setting("ids"), ".")
        order = match(layout.ids, ids_of(error_weights), ("the weights", "error_weights"), hint, remarks)
        return reordered(error_weights, order)
    if error_weights.n != len(layout.ids):
        raise WeightsError(
            Name("error_weights"), f" has {error_weights.n:,} rows, but there are {len(layout.ids):,} units."
        )
    rank_in_data = np.argsort(np.argsort(layout.rows.max(axis=1)))
    return reordered(error_weights, rank_in_data)


def with_numbers_settled(
    weights: Weights, data: pd.DataFrame, keys: RowKeys, geometry: Any, remarks: Remarks
) -> Weights:
    """Weights from a file whose numbers may be ids or record numbers, on the ids of the data."""
    codes, units = pd.factorize(unit_labels(data, keys))
    units = as_ids(units, "The data").rename(keys.unit)
    name = origin_of(weights).source
    if len(units) != weights.n or (keys.time is None and len(units) != len(data)):
        return weights
    shapes = active_geometry(data)
    if geometry is not None:
        # The file numbers the records of the layer, not those of the table that is joined to it.
        found = geometry_by_id(geometry, units, (keys.unit, data.index.name if keys.unit is None else None))
        order = np.argsort(geometry.index.get_indexer(found.index)) if geometry.index.is_unique else slice(None)
        units = units[order]
        shapes = found.iloc[order]
    elif keys.time is not None and not in_one_order(codes, pd.factorize(column_or_level(data, keys.time, "time"))[0]):
        return weights
    elif shapes is not None:
        shapes = shapes.iloc[np.unique(codes, return_index=True)[1]]
    readings = readings_of(ids_of(weights), units)
    if list(readings) == [AS_IDS]:
        return weights
    reading = None if shapes is None else _reading_on_the_map(weights, readings, Placement(shapes))
    id_column = ids_of(weights).name
    keyed = id_column is not None and id_column in (*data.columns, *data.index.names)
    if reading == AS_IDS or (keyed and (reading is None or AS_IDS not in readings)):
        return weights
    if reading is None:
        if AS_IDS in readings:
            doubt = "could be the ids of the data, or could number its rows"
        else:
            doubt = f"are {ids_of(weights)[0]}-based, and are not the ids of the data"
        raise IdError(
            f"The numbers in {name} {doubt}. If they number the rows, as spdep's and GeoDa's do unless they are given "
            "an id column, read the file with ",
            Setting("records", True),
            " and ",
            Setting("ids"),
            " in that order",
            PythonOnly(" (--records)"),
            ". If they are the values of an id column, read it with ",
            Setting("records", False),
            PythonOnly(" (--no-records)"),
            " and name the column with ",
            Setting("unit"),
            ".",
        )
    remarks.note(f"The numbers in {name} were read as record numbers, since linked units then lie near each other.")
    return relabelled(weights, units[readings[reading]])


def _reading_on_the_map(weights: Weights, readings: dict[str, Array], place: Placement) -> str | None:
    """The one way to read a file's numbers that puts linked units near each other, if there is one."""
    matrix = matrix_of(weights)
    reading = settled(readings, lambda positions: place.judge(matrix, positions))
    if reading is None or place.judge(matrix, readings[reading]).remoteness > _REMOTE:
        return None
    return reading


def check_alignment(
    weights: Weights, layout: Layout, keys: RowKeys, place: Placement | None, remarks: Remarks, label: str = "weights"
) -> None:
    """``layout`` has a row for each unit of ``weights``, with −1 where the data have none."""
    origin = origin_of(weights)
    rows = layout.rows.max(axis=1)
    if origin.caveat is not None and origin.caveat not in remarks.warnings:
        remarks.warnings.append(origin.caveat)
    present = np.flatnonzero(rows >= 0)
    renumbered = _may_be_renumbered(weights, layout, keys)
    rising = origin.values == "distances"
    if place is not None and _landmarks_agree(weights, rows, place, label):
        return
    if place is None or not origin.geographic:
        _check_without_shapes(weights, layout, keys, renumbered, remarks, label)
    else:
        matrix = matrix_of(weights) if len(present) == weights.n else matrix_of(weights)[present][:, present]
        by_id = _check_with_shapes(weights, matrix, place.at(rows[present]), place, keys, renumbered, remarks, label)
        rising = by_id.rising or (rising and by_id.remoteness > _REMOTE)
    if rising and origin.values != "declared":
        remarks.warn(
            Message(
                f"The {label} rise with distance, so the farthest neighbours count most. GeoDa's files hold "
                "distances: read them with ",
                Setting("values", "binary"),
                " or ",
                Setting("values", "inverse"),
                PythonOnly(" (--values)"),
                ", or ",
                Setting("values", "weights"),
                " if this is meant.",
            ),
            DataWarning,
        )


def _may_be_renumbered(weights: Weights, layout: Layout, keys: RowKeys) -> bool:
    """Whether the units without a row are just the last ones, as when a filtered frame has had its index reset."""
    ids = ids_of(weights)
    if keys.unit is not None or len(layout.index) >= weights.n or ids.name is not None or ids.dtype.kind not in "iu":
        return False
    return counts_from(layout.index) == 0 and (ids.min(), ids.max()) == (0, weights.n - 1)


def _landmarks_agree(weights: Weights, rows: Array, place: Placement, label: str) -> bool:
    """Whether the units lie where they did when the weights were built; an error if other rows lie there now."""
    marks = origin_of(weights).landmarks
    if marks is None:
        return False
    units = positions_of_few(marks.ids, ids_of(weights))
    own_rows = np.where(units >= 0, rows[units], -1)
    known = np.flatnonzero(own_rows >= 0)
    if not len(known):
        return False

    slack = _LANDMARK_SLACK * marks.radii + 1e-9 * np.abs(marks.centres).max()
    centres = _centres(place, place.at(own_rows[known]), marks.crs)
    moved = known[np.linalg.norm(centres - marks.centres[known], axis=1) > slack[known]]
    if not len(moved):
        return True
    occupied = _occupied(marks.centres, known, slack, _centres(place, slice(None), marks.crs))
    taken = np.intersect1d(occupied, moved)
    # Other shapes for the same units, such as a cartogram's, move without taking each other's places.
    if len(taken) < len(moved) / 4:
        return False
    raise IdError(
        f"The {label} do not belong to these rows: the shape that they know as {plain(marks.ids[taken[0]])!r} has "
        "another id in the data, as have others. The rows were renumbered, by a merge or reset_index, or are matched "
        f"by another column than the {label} were built on. ",
        _SAME_ROWS,
    )


def _centres(place: Placement, positions: Array | slice, crs: str | None) -> Array:
    """Of the shapes at those positions, in the landmarks' coordinate system."""
    centres = centres_and_radii(np.asarray(place.shapes.array[positions]))[0]
    own_crs = place.shapes.crs
    if own_crs is None or crs is None or own_crs.srs == crs:
        return centres
    from pyproj import Transformer

    return np.column_stack(Transformer.from_crs(own_crs, crs, always_xy=True).transform(*centres.T))


def _occupied(landmarks: Array, known: Array, slack: Array, centres: Array) -> Array:
    """Those of the ``known`` landmarks that have one of the ``centres`` within their ``slack``."""
    from scipy.spatial import KDTree

    centres = centres[np.isfinite(centres).all(axis=1)]
    distances, nearest = KDTree(landmarks[known]).query(centres, distance_upper_bound=slack.max() or 1e-300)
    close = np.isfinite(distances)
    nearest = known[nearest[close]]
    return nearest[distances[close] <= slack[nearest]]


def _check_with_shapes(
    weights: Weights,
    matrix: sp.csr_array,
    positions: Array,
    place: Placement,
    keys: RowKeys,
    renumbered: bool,
    remarks: Remarks,
    label: str,
) -> Nearness:
    by_id = place.judge(matrix, positions)
    if by_id.remoteness == 0:
        return by_id
    by_position = _as_row_numbers(weights, positions)
    if not np.array_equal(by_position, positions) and clearly_nearer(place.judge(matrix, by_position), by_id):
        column = "the index" if keys.unit is None else repr(keys.unit)
        raise IdError(
            f"The {label} number the rows of the data, but were matched to {column}: linked units lie near each other "
            f"by position, and far apart by id. Give the {label} the ids of the rows that they were built from: ",
            Setting("ids"),
            " in spdyn's builders, with ",
            Setting("records", True),
            " for a file, or use_index=True in libpysal's.",
        )
    mere_numbers = keys.by_position or str(ids_of(weights)[0]).isdigit()
    suspect = by_id.remoteness > _REMOTE or (mere_numbers and (by_id.far > _FAR_SHARE or len(by_id.strays) > 0))
    small = len(positions) <= _MOST_UNITS_REBUILT
    suspect |= renumbered or (mere_numbers and small and by_id.ragged)
    if suspect and not (small and follows_a_rule(matrix, np.asarray(place.shapes.array[positions]))):
        which = "many linked units" if by_id.remoteness > _REMOTE or not len(by_id.strays) else "some linked units"
        remarks.warn(
            Message(
                f"In the {label}, {which} lie far apart on the map. If the links are meant to be geographic, they "
                "have met the wrong rows, as after a sort, a merge or reset_index. ",
                _SAME_ROWS,
                " For trade or network weights this is as it should be: say so with ",
                Call("non_geographic", spelt="weights.non_geographic()"),
                PythonOnly(" (--non-geographic)"),
                ".",
            ),
            DataWarning,
        )
    return by_id


def _as_row_numbers(weights: Weights, positions: Array) -> Array:
    """The position of each unit's shape, if the weights number the rows and do not name them."""
    in_data_order = np.sort(positions)
    if len(positions) != weights.n:
        return in_data_order
    numbers = ids_of(weights).sort_values()
    if counts_from(numbers) is None:
        return in_data_order
    return in_data_order[ids_of(weights).to_numpy() - numbers[0]]


def _check_without_shapes(
    weights: Weights, layout: Layout, keys: RowKeys, renumbered: bool, remarks: Remarks, label: str
) -> None:
    numbering = origin_of(weights).numbering
    rows = layout.rows
    if renumbered:
        remarks.warn(
            Message(
                f"The {label} number their units 0, 1, …, and those without a row are just the last ones, "
                f"{listing(ids_of(weights)[rows.max(axis=1) < 0], 2)}. If other rows were removed and the index was "
                "reset, as a merge does, the rest have met the wrong neighbours. ",
                _SAME_ROWS,
            ),
            DataWarning,
        )
    if keys.by_position or numbering == "labels" or (numbering == "file" and ids_of(weights).name is not None):
        return
    whole = (rows >= 0).all(axis=1)
    ids = ids_of(weights)[whole]
    rows = rows[whole]
    order = np.argsort(rows[:, -1])
    # A panel in no one order has no row numbers that the ids could be mistaken for.
    if ids[order].is_monotonic_increasing or (np.diff(rows[order], axis=0) < 0).any():
        return
    same_as_index = keys.unit is None or layout.index[rows[:, -1]].equals(ids)
    if numbering == "index" and same_as_index:
        return
    column = "its index" if keys.unit is None else repr(keys.unit)
    remarks.warn(
        Message(
            f"The ids of the {label} are row numbers, and the data have these in another order in {column}. They were "
            f"matched by value, which is wrong if the {label} number the rows as they stand now. Give the {label} ids "
            "with ",
            Setting("ids"),
            ", or the model a ",
            Setting("geometry"),
            " to check them against.",
        ),
        DataWarning,
    )


# Whatever rows they meet: empty weights, odd entries, islands and components.


def check_weights(weights: Weights, ids: pd.Index, remarks: Remarks, *, label: str, islands_before: int | None) -> None:
    """``islands_before`` is how many islands there were before units were dropped, if any were."""
    matrix = matrix_of(weights)
    if matrix.nnz == 0:
        raise WeightsError(
            f"The {label} are all zero: no unit has a neighbour. Use a larger distance, a ",
            Setting("tolerance"),
            " for borders that do not quite touch, or k nearest neighbours.",
        )
    own = matrix.diagonal() != 0
    if own.any():
        if matrix.nnz == own.sum():
            raise WeightsError(f"The {label} have entries on the diagonal only: no unit has a neighbour.")
        remarks.warn(
            f"The {label} have a non-zero diagonal: {listing(ids[own])} are their own neighbours, which mixes own "
            "and spillover effects. Set the diagonal to zero unless that is intended.",
            DataWarning,
        )
    negative = matrix.data < 0
    if negative.any():
        rows = np.unique(by_row(matrix, np.arange(weights.n))[negative])
        remarks.warn(
            f"The {label} of {listing(ids[rows])} are negative in places, so a lag is no average of neighbours. "
            "Check that this is intended.",
            DataWarning,
        )
    message = _disconnection(weights, ids, label, islands_before)
    if message is not None:
        remarks.warn(message, ConnectivityWarning)


def _disconnection(weights: Weights, ids: pd.Index, label: str, islands_before: int | None) -> str | None:
    islands = np.diff(matrix_of(weights).indptr) == 0
    if weights.n_components == 1 and not islands.any():
        return None
    parts = []
    if islands.any():
        new = 0 if islands_before is None else int(islands.sum()) - islands_before
        since = f" ({new:,} new since units were dropped)" if new > 0 else ""
        parts.append(f"{counted(int(islands.sum()), 'island')}{since} with no neighbour: {listing(ids[islands])}")
    labels = weights.component_labels.to_numpy()
    groups, first, sizes = np.unique(labels, return_index=True, return_counts=True)
    largest_first = groups[np.argsort(-sizes, kind="stable")]
    minor = np.array([group for group in largest_first[1:] if sizes[group] > 1], dtype=int)
    if len(minor):
        members = listing(ids[labels == minor[0]] if len(minor) == 1 else ids[first[minor]])
        parts.append(
            f"{weights.n_components:,} components, the largest with {sizes.max():,} units and others holding {members}"
        )
    advice = _how_to_join(origin_of(weights).source, islands=bool(islands.any()), groups=bool(len(minor)))
    return Message(
        f"The {label} have {', and '.join(parts)}. The fit and its impacts allow for this. To join them, ", advice, "."
    )


def _how_to_join(source: str, *, islands: bool, groups: bool) -> str:
    """What suits the rule that the weights came from. Attaching islands does not join larger groups."""
    ways: list[str] = []
    if islands:
        ways.append(
            Message(
                "attach islands to their nearest neighbour with ",
                Call("attach_islands", spelt="weights.attach_islands(gdf)"),
            )
        )
    if source.startswith(("queen contiguity", "rook contiguity")):
        larger = "a larger " if " within " in source else ""
        if groups:
            ways.append(Message("use ", PythonOnly("knn weights", instead=Setting("weights", "knn:6"))))
        ways.append(Message(f"pass {larger}", Setting("tolerance"), " if borders only just fail to touch"))
    elif count := re.match(r"(\d+) nearest neighbours", source):
        ways.append(f"link each unit to more neighbours than {count[1]}")
    elif source.startswith("neighbours within"):
        ways.append("widen the distance band")
    elif source.startswith(("exp decay", "power decay")):
        ways.append(Message("keep more links with a larger ", Setting("k"), " or ", Setting("cutoff")))
    else:
        ways.append("add links between them where the weights were made")
    return joined(", or ", ways)
