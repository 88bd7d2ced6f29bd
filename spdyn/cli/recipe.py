"""Weights from their spelling on the command line."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import spdyn

from .._errors import GeometryError, OptionError, check_choice
from .advice import spelling
from .options import call, given, option
from .weights_file import weights_from_file

if TYPE_CHECKING:
    import pandas as pd

KINDS = (
    "queen, rook, knn:K, band:DISTANCE, exp:GAMMA, power:GAMMA, own:GAMMA, "
    "or a file such as .gal, .gwt, .swm, .mat or .csv"
)
FAMILIES = ("exp", "power", "own")


def _number(spec: str, convert: Callable[[str], Any]) -> Any:
    try:
        return convert(spec.partition(":")[2])
    except ValueError:
        raise OptionError(f"{spec!r} needs a number after a colon, as in knn:6, band:50 or exp:0.1.") from None


@dataclass(frozen=True)
class WeightsRecipe:
    heading: ClassVar[str] = "Neighbours"

    standardize: Annotated[str, option(help="row (default), spectral or none.")] = "row"
    order: Annotated[int | None, option(help="queen, rook: link units this many steps apart.")] = None
    include_lower: Annotated[bool, option("--include-lower", help="With --order, link the nearer units too.")] = False
    tolerance: Annotated[float | None, option(help="queen, rook: also link shapes this close together.")] = None
    neighbors: Annotated[int | None, option(help="exp, power: keep this many nearest neighbours.")] = None
    cutoff: Annotated[float | None, option(help="exp, power: keep links up to this distance.")] = None
    symmetric: Annotated[
        bool | None, option("--symmetric/--directed", help="Make nearest-neighbour links mutual (default for decay).")
    ] = None
    decay_kernel: Annotated[
        str | None, option(help='For --weights own: arithmetic in gamma and d, such as "1 / (1 + gamma * d)".')
    ] = None
    decay_bounds: Annotated[
        tuple[float, float] | None, option(help="For --weights own: the lowest and highest gamma to try.")
    ] = None
    distances: Annotated[Path | None, option(help="exp, power: a square table of distances, ids first.")] = None
    attach_islands: Annotated[bool, option("--attach-islands", help="Link each island to its nearest unit.")] = False
    records: Annotated[
        bool | None, option("--records/--no-records", help="A weights file numbers the rows, or holds the ids.")
    ] = None
    values: Annotated[str | None, option(help="Use a weights file's values as weights, binary or inverse.")] = None
    non_geographic: Annotated[
        bool, option("--non-geographic", help="The weights link units by trade or the like, not by nearness.")
    ] = False

    def _options(self) -> dict[str, Any]:
        check_choice("--standardize", self.standardize, ("row", "spectral", "none"))
        options = given(order=self.order, include_lower=self.include_lower or None, tolerance=self.tolerance)
        options |= given(k=self.neighbors, cutoff=self.cutoff, symmetric=self.symmetric)
        options |= given(records=self.records, values=self.values)
        if self.distances is not None:
            table = spdyn.read(self.distances)
            options["distances"] = table.set_index(table.columns[0])
        return options | {"standardize": None if self.standardize == "none" else self.standardize}

    def needs_shapes(self, spec: str | None) -> bool:
        """False for a file of weights or of distances, which has every row whether it has a shape or not."""
        kind = (spec or "queen").partition(":")[0].lower()
        return self.distances is None and kind in ("queen", "rook", "knn", "band", *FAMILIES)

    def for_errors(self, spec: str) -> WeightsRecipe:
        """What carries over to the error weights: the scaling, and for a file how to read it."""
        if not Path(spec).is_file():
            return WeightsRecipe(self.standardize)
        return WeightsRecipe(
            self.standardize, records=self.records, values=self.values, non_geographic=self.non_geographic
        )

    def family(self, kernel: str, shapes: pd.DataFrame, ids: str | None) -> Any:
        if kernel.lower() not in FAMILIES:
            raise OptionError(f"mrsar estimates the decay, so --weights is exp or power, or own, not {kernel!r}.")
        self._check_own(kernel.lower())
        options = self._options() | given(bounds=self.decay_bounds)
        return call(spdyn.weights.decay, kernel, shapes, self.decay_kernel or kernel.lower(), ids=ids, **options)

    def _check_own(self, kind: str) -> None:
        if (kind == "own") != (self.decay_kernel is not None) or (self.decay_bounds and kind != "own"):
            raise OptionError("--weights own and --decay-kernel go together, and --decay-bounds goes with them.")

    def build(self, spec: str, shapes: pd.DataFrame, ids: str | None) -> Any:
        builders, kind, options = spdyn.weights, spec.partition(":")[0].lower(), self._options()
        self._check_own(kind)
        if spec.lower() not in ("queen", "rook") and kind not in ("knn", "band", *FAMILIES):
            if not (Path(spec).suffix or Path(spec).is_file()):
                raise OptionError(f"{spec!r} is not a kind of weights. Use {KINDS}.")
            built = weights_from_file(Path(spec), shapes, ids, options)
        elif not hasattr(type(shapes), "geom_type") and self.distances is None:
            raise GeometryError(
                f"{kind} weights need geometry, and the data have none. Add a layer with --geometry, or give "
                "--weights a file."
            )
        elif kind in ("queen", "rook"):
            built = call(getattr(builders, kind), kind, shapes, ids=ids, **options)
        elif kind == "knn":
            if "k" in options:
                raise OptionError("--neighbors does not apply to knn, whose number follows the colon: knn:6.")
            with spelling("k", "knn:"):
                built = call(builders.knn, kind, shapes, _number(spec, int), ids=ids, **options)
        elif kind == "band":
            with spelling("threshold", "band:"):
                built = call(builders.distance_band, kind, shapes, _number(spec, float), ids=ids, **options)
        else:
            with spelling("gamma", f"{kind}:"):
                built = self.family(kind, shapes, ids).at(_number(spec, float))
        built = built.attach_islands(shapes) if self.attach_islands else built
        return built.non_geographic() if self.non_geographic else built
