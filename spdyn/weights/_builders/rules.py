"""Building weights on more units, by the rule that built them."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import WeightsError, check_choice
from ..._messages import Keyword, Message, PythonOnly, Setting
from ...io.shapes import centres_and_radii
from ...linalg.sparse.csr import with_data
from .._contiguity.neighbours import queen, rook
from .._families.decay import ALL_PAIRS_LIMIT, DecayFamily, decay
from .._origin import Origin
from .._weights import Weights
from .distance import distance_band, knn

if TYPE_CHECKING:
    import geopandas as gpd

_BUILDERS: dict[str, Any] = {"queen": queen, "rook": rook, "knn": knn, "distance_band": distance_band, "decay": decay}


def remedy(option: str) -> str:
    in_python = Message(Keyword(option), PythonOnly(f" (--predict-{option.replace('_', '-')} on the command line)"))
    return Message(
        "Build weights over all rows, old and new, in the way that the fit's were built, and pass them as ",
        PythonOnly(in_python, instead=Setting(f"predict_{option}")),
        ".",
    )


def _layer(origin: Origin, shapes: gpd.GeoSeries, option: str) -> gpd.GeoDataFrame:
    """``shapes`` in the coordinates that the rule's distances are in, once they are known to be the rule's own."""
    marks = origin.landmarks
    assert marks is not None
    if marks.crs is not None and shapes.crs is not None and shapes.crs.srs != marks.crs:
        shapes = shapes.to_crs(marks.crs)
    positions = shapes.index.get_indexer(marks.ids)
    known = positions >= 0
    centres = centres_and_radii(np.asarray(shapes.array[positions[known]]))[0]
    slack = 0.02 * marks.radii[known] + 1e-7 * np.abs(marks.centres).max()
    if not known.any() or (np.linalg.norm(centres - marks.centres[known], axis=1) > slack).any():
        raise WeightsError(
            f"The fit's {option.replace('_', ' ')} were built on other shapes or ids than those of the data, so their "
            "rule cannot be applied to the new units. ",
            remedy(option),
        )
    return shapes.to_frame("geometry")


def _built(origin: Origin, layer: gpd.GeoDataFrame, standardize: str | None) -> Any:
    rule = origin.rule or {}
    check_choice("the rule of the weights", rule.get("builder"), _BUILDERS)
    options = dict(rule["options"])
    if rule["builder"] == "decay" and options["k"] is None and options["cutoff"] is None:
        options["k"] = len(layer) - 1 if len(layer) > ALL_PAIRS_LIMIT else None
    return _BUILDERS[rule["builder"]](layer, **options, standardize=standardize)


def extended_family(weights: Weights, shapes: gpd.GeoSeries) -> DecayFamily:
    """The family of which ``weights`` are a member, on ``shapes``, which are indexed by id."""
    return _built(weights._origin, _layer(weights._origin, shapes, "weights"), "row")


def extended(weights: Weights, shapes: gpd.GeoSeries, option: str) -> Weights:
    """Weights on ``shapes``, which are indexed by id, by the rule and on the scale of ``weights``."""
    origin = weights._origin
    rule = origin.rule or {}
    layer = _layer(origin, shapes, option)
    built = _built(origin, layer, "row" if weights._row_standardised else None)
    if "gamma" in rule:
        built = built.at(rule["gamma"])
    if rule.get("attach_islands"):
        built = built.attach_islands(layer)
    if weights._spectral and not weights._row_standardised:
        # The fit's divisor, since another would change what ρ means.
        matrix = with_data(built._matrix, built._matrix.data / weights._divisor)
        built = Weights(matrix, built._ids, weights._divisor, built._origin)
    return built._from(replace(built._origin, geographic=origin.geographic))
