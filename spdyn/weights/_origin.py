"""Where weights came from, which says how far their ids can be trusted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from .._errors import plain
from .._ids import counts_from
from ..io.shapes import centres_and_radii
from ..linalg.sparse.types import Array

if TYPE_CHECKING:
    import geopandas as gpd

Numbering = Literal["labels", "index", "positions", "file"]

# Enough to tell whether data lie on the map that the weights were built on.
_MOST_LANDMARKS = 1_000


def sampled(n: int, most: int) -> Array:
    """All of 0, …, n − 1, or ``most`` of them at random, the same on every call."""
    return np.arange(n) if n <= most else np.sort(np.random.default_rng(0).choice(n, most, replace=False))


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Where some units lay when the weights were built."""

    ids: pd.Index
    centres: Array
    radii: Array
    crs: str | None

    @classmethod
    def of(cls, geometry: gpd.GeoSeries, ids: pd.Index) -> Landmarks:
        chosen = sampled(len(ids), _MOST_LANDMARKS)
        crs = None if geometry.crs is None else geometry.crs.srs
        centres, radii = centres_and_radii(np.asarray(geometry.array[chosen]))
        return cls(ids[chosen], centres, radii, crs)


@dataclass(frozen=True, eq=False)
class Origin:
    """What a model needs to know of weights besides their links.

    Attributes
    ----------
    numbering
        ``"labels"`` if the ids name the units. ``"index"`` if they are a frame's default index, 0, 1, ….
        ``"positions"`` if they number the rows of some frame that we never saw, and ``"file"`` if a file's
        numbers could be ids as well as record numbers.
    source
        The rule or the file, in words.
    geographic
        False once the user has said that links need not be short.
    values
        ``"distances"`` if the values look like distances, and ``"declared"`` if the user has said what they are.
    caveat
        A warning that the builder gave, which summaries repeat.
    rule
        What builds such weights on other shapes, as plain data: the ``builder`` and its ``options``, and where they
        apply ``gamma`` and ``attach_islands``. None for weights from a file or a matrix.
    """

    numbering: Numbering = "labels"
    source: str = ""
    landmarks: Landmarks | None = None
    geographic: bool = True
    values: Literal["unknown", "distances", "declared"] = "unknown"
    caveat: str | None = None
    rule: dict[str, Any] | None = None

    @classmethod
    def built(cls, source: str, geometry: gpd.GeoSeries, ids: pd.Index, builder: str, **options: Any) -> Origin:
        numbering: Numbering = "index" if counts_from(ids) == 0 and ids.name is None else "labels"
        rule = {"builder": builder, "options": {name: plain(value) for name, value in options.items()}}
        return cls(numbering, source, Landmarks.of(geometry, ids), values="declared", rule=rule)

    def then(self, **steps: Any) -> Origin:
        """With further steps in the rule, if there is one."""
        return self if self.rule is None else replace(self, rule=self.rule | steps)
