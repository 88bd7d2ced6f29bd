"""Which rows are held out together."""

from __future__ import annotations

from collections.abc import Hashable
from numbers import Integral

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components, dijkstra

from .._errors import GeometryError, OptionError, SizeError, check_choice, check_seed
from .._ids import column_or_level
from .._messages import Keyword, Omission
from ..design.design import Design
from ..design.layout import units_of
from ..io.shapes import centres_and_radii, check_not_empty, in_degrees
from ..linalg.sparse.csr import by_row, with_data
from ..linalg.sparse.types import Array
from ..results.geography import Geography
from ..weights.interface import stored_links

_SPATIAL_BLOCKS_PER_FOLD = 5
"""Several blocks make a fold span the map, so that folds are alike, while most units still lie inside a hole."""

_MOST_FOLDS = 10_000
"""Each is a fit, so more is surely a column of ids that was named by mistake."""


def check_folds(folds: int | Hashable, blocks: str, seed: int) -> None:
    check_choice("blocks", blocks, ("random", "spatial"))
    check_seed(seed)
    if isinstance(folds, str):
        if blocks != "random":
            raise OptionError(
                f"The column {folds!r} already says what the folds are. Leave ", Omission("blocks"), " out."
            )
    elif isinstance(folds, bool) or not isinstance(folds, Integral) or not 2 <= int(folds) <= _MOST_FOLDS:
        raise OptionError(f"folds is a number from 2 to {_MOST_FOLDS:,}, or the name of a column, not {folds!r}.")


def fold_of_rows(design: Design, geography: Geography, folds: int | str, blocks: str, seed: int) -> pd.Categorical:
    """The fold of each row of the data. It does not depend on the formula, so that models can share it."""
    data = design.data
    keys = design.request.keys
    if isinstance(folds, str):
        named = pd.Categorical(column_or_level(data, folds, "folds"))
        count = named.remove_unused_categories().categories.size
        if count > _MOST_FOLDS:
            raise SizeError(
                Keyword("folds", folds),
                f" has {count:,} values, and each is a fit. The limit is {_MOST_FOLDS:,} folds. Name a column of "
                "larger groups, or give a number of folds.",
            )
        return named
    generator = np.random.default_rng(seed)
    units = np.arange(len(data)) if keys.time is None else pd.factorize(units_of(data, keys))[0]
    n = int(units.max()) + 1
    if folds > n:
        raise OptionError(Keyword("folds", int(folds)), f" is more than the {n:,} units. Use fewer.")
    if blocks == "random":
        first = generator.permutation(n)
    else:
        count = min(folds * _SPATIAL_BLOCKS_PER_FOLD, n)
        if geography.place is not None:
            first_rows = np.unique(units, return_index=True)[1]
            block = _boxes(geography, first_rows, count, generator)
        else:
            block = _regions(design, units, count, generator)
        first = _dealt(block, folds, generator)
    # A unit of a panel moves on to the next fold in each period, so that its other periods tell its effect.
    shift = np.zeros(len(data), dtype=int)
    if keys.time is not None and blocks == "spatial":
        shift = pd.factorize(column_or_level(data, keys.time, "time"), sort=True)[0]
    elif keys.time is not None:
        order = generator.permutation(len(data))
        shift[order] = pd.Series(order).groupby(units[order]).cumcount().to_numpy()
    return pd.Categorical.from_codes((first[units] + shift) % folds, pd.RangeIndex(1, folds + 1))


def _boxes(geography: Geography, rows: Array, count: int, generator: np.random.Generator) -> Array:
    """Blocks with equal numbers of units, by halving a randomly turned map along its longer side."""
    shapes = geography.shapes().iloc[rows]
    check_not_empty(shapes, shapes.index)
    points = centres_and_radii(shapes.to_numpy())[0]
    if in_degrees(shapes):
        points[:, 0] *= np.cos(np.radians(points[:, 1].mean()))
    angle = generator.uniform(0, np.pi)
    points = points @ np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    block = np.empty(len(points), dtype=int)
    pending = [(np.arange(len(points)), 0, count)]
    while pending:
        members, first, parts = pending.pop()
        if parts == 1:
            block[members] = first
            continue
        longer_side = points[members].std(axis=0).argmax()
        members = members[np.argsort(points[members, longer_side], kind="stable")]
        half = parts // 2
        cut = len(members) * half // parts
        pending += [(members[:cut], first, half), (members[cut:], first + half, parts - half)]
    return block


def _regions(design: Design, units: Array, count: int, generator: np.random.Generator) -> Array:
    """Each unit joins the nearest of some random units by links. A component with none of them is its own block."""
    if design.weights is None:
        raise GeometryError("Spatial folds need geometry or weights, and the model has neither. Pass it one of them.")
    links = abs(stored_links(design.weights))
    rows = design.layout.rows.max(axis=1)
    present = np.flatnonzero(rows >= 0)
    # Drawn in the order of the data, so that the order of the weights does not matter.
    order = present[np.argsort(rows[present])]
    centres = generator.choice(order, min(count, len(present)), replace=False)
    jitter = np.zeros(len(rows))
    # Without it, a unit that is equally far from two centres would go where the version of SciPy puts it.
    jitter[order] = 1e-6 * generator.random(len(order))
    lengths = with_data(links, 1 + by_row(links, jitter) + jitter[links.indices])
    source = dijkstra(lengths, False, centres, return_predecessors=True, min_only=True)[2]
    component = connected_components(links, directed=False)[1]
    source = np.where(source < 0, -1 - component, source)
    block = generator.integers(count, size=units.max() + 1)
    block[units[rows[order]]] = pd.factorize(source[order])[0]
    return block


def _dealt(block: Array, folds: int, generator: np.random.Generator) -> Array:
    """The fold of each unit: blocks go, in random order, to the fold that is smallest so far."""
    sizes = np.bincount(block)
    totals = np.zeros(folds)
    fold_of_block = np.empty(len(sizes), dtype=int)
    for dealt in generator.permutation(len(sizes)):
        smallest = totals.argmin()
        fold_of_block[dealt] = smallest
        totals[smallest] += sizes[dealt]
    return fold_of_block[block]
