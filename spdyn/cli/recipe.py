"""Weights from their spelling on the command line."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import spdyn

from .._errors import GeometryError, OptionError, check_choice
from .options import KINDS

if TYPE_CHECKING:
    import pandas as pd

_FLAGS = {"k": "neighbors", "time_lag": "no-time-lag", "space_time_lag": "no-space-time-lag"}


def call(function: Callable[..., Any], what: str, /, *arguments: Any, **options: Any) -> Any:
    """Call ``function``, naming as a flag any option that it does not take."""
    for name in options.keys() - inspect.signature(function).parameters.keys():
        raise OptionError(f"--{_FLAGS.get(name, name).replace('_', '-')} does not apply to {what}. Leave it out.")
    return function(*arguments, **options)


def _number(spec: str, convert: Callable[[str], Any]) -> Any:
    try:
        return convert(spec.partition(":")[2])
    except ValueError:
        raise OptionError(f"{spec!r} needs a number after a colon, as in knn:6, band:50 or exp:0.1.") from None


@dataclass(frozen=True)
class WeightsRecipe:
    spec: str
    standardize: str
    attach_islands: bool
    options: dict[str, Any]

    def build(self, shapes: pd.DataFrame, ids: str | None) -> spdyn.Weights:
        check_choice("--standardize", self.standardize, ("row", "spectral", "none"))
        builders, spec = spdyn.weights, self.spec
        kind = spec.partition(":")[0].lower()
        options = self.options | {"standardize": None if self.standardize == "none" else self.standardize}
        if spec.lower().endswith((".gal", ".gwt")):
            built = call(builders.read, "a weights file", spec, **options)
        elif spec.lower() not in ("queen", "rook") and kind not in ("knn", "band", "exp", "power"):
            raise OptionError(f"{spec!r} is not a kind of weights. Use {KINDS}.")
        elif not hasattr(shapes, "geom_type"):
            raise GeometryError(
                f"{kind} weights need geometry, and the data have none. Add a layer with --geometry, or give "
                "--weights a .gal or .gwt file."
            )
        elif kind in ("queen", "rook"):
            built = call(getattr(builders, kind), kind, shapes, ids=ids, **options)
        elif kind == "knn":
            if "k" in options:
                raise OptionError("--neighbors does not apply to knn, whose number follows the colon: knn:6.")
            built = call(builders.knn, kind, shapes, _number(spec, int), ids=ids, **options)
        elif kind == "band":
            built = call(builders.distance_band, kind, shapes, _number(spec, float), ids=ids, **options)
        else:
            gamma = _number(spec, float)
            built = call(builders.decay, kind, shapes, kind, ids=ids, **options).at(gamma)
        return built.attach_islands(shapes) if self.attach_islands else built
