"""Weights from their spelling on the command line: a rule, a file, or a rule for each period."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import spdyn

from .._errors import GeometryError, IdError, OptionError, Remarks, check_choice, listing
from .options import PANELS, call, flag_name, given, has_geometry, option
from .source import Keys, Reading
from .wording import spelling

if TYPE_CHECKING:
    import pandas as pd

    from ..weights import Weights


def weights_from_file(path: Path, rows: pd.DataFrame, unit: str | None, options: dict[str, Any]) -> Weights:
    """``rows`` has one row for each unit, and may have geometry. It supplies what Python's caller passes as ``ids``."""
    from .._ids import frame_ids
    from ..io.shapes import active_geometry
    from ..weights.interface import from_links, parse, readings_of

    if untaken := options.keys() - {"records", "values", "standardize"}:
        raise OptionError(f"--{flag_name(min(untaken))} does not apply to a weights file. Leave it out.")
    links = parse(path)
    records = options.get("records")
    shapes = active_geometry(rows)
    if unit is None and links.key is not None and not records:
        unit = next((name for name in rows.columns if str(name).casefold() == links.key.casefold()), None)
    ids = frame_ids(rows, unit) if unit is None or (unit in rows.columns and rows[unit].is_unique) else None
    records = links.records if records is None else records
    if ids is not None and not records and (links.n not in (None, len(ids)) or not readings_of(links.labels, ids)):
        # The model says which units are missing or extra, and can drop them.
        ids = None
    if ids is not None and unit is None and records is None:
        _check_no_id_column(links.labels, path.name, rows)
    return from_links(links, path.name, records, options.get("values"), ids, shapes, options["standardize"])


def _check_no_id_column(labels: pd.Index, name: str, rows: pd.DataFrame) -> None:
    """Without shapes to check them against, a file's numbers are not taken as records while a column could be meant."""
    import pandas as pd

    from ..io.shapes import active_geometry
    from ..weights.interface import readings_of

    if active_geometry(rows) is not None or labels.dtype.kind != "i":
        return
    whole = [column for column in rows.columns if rows[column].dtype.kind in "iu" and rows[column].is_unique]
    if id_columns := [column for column in whole if len(readings_of(labels, pd.Index(rows[column]))) > 1]:
        raise IdError(
            f"The numbers in {name} could number the rows, or be the values of {listing(id_columns)}. Pass --records "
            "if they number the rows, as spdep's and GeoDa's do unless they are given an id column; otherwise pass "
            f"--no-records --unit {id_columns[0]}."
        )


def check_against(weights: Weights, layer: pd.DataFrame, unit: str | None) -> None:
    """Warn as a model would, if weights for all of the layer's rows do not seem to be theirs."""
    from ..design.alignment import check_alignment, placement_of
    from ..design.layout import RowKeys, lay_out

    if not unit:
        unit = weights.ids.name if weights.ids.name in layer.columns else None
    keys = RowKeys(unit)
    remarks = Remarks()
    try:
        layout = lay_out(layer, weights.ids, keys, remarks)
    except IdError:
        return
    check_alignment(weights, layout, keys, placement_of(layer, keys, layout.ids, None, remarks), remarks)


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
        builders = spdyn.weights
        kind = spec.partition(":")[0].lower()
        options = self._options()
        self._check_own(kind)
        if spec.lower() not in ("queen", "rook") and kind not in ("knn", "band", *FAMILIES):
            if not (Path(spec).suffix or Path(spec).is_file()):
                raise OptionError(f"{spec!r} is not a kind of weights. Use {KINDS}.")
            built = weights_from_file(Path(spec), shapes, ids, options)
        elif not has_geometry(shapes) and self.distances is None:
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


@dataclass(frozen=True)
class Variation:
    """Weights that change by period."""

    heading: ClassVar[str] = "Weights that change by period"

    vary_on: Annotated[
        list[str] | None, option(only={PANELS: "Weight each link by this column, by period. Repeatable."})
    ] = None
    vary_by: Annotated[str, option(only={PANELS: "inverse_distance (default) or price_ratio."})] = "inverse_distance"
    weights_table: Annotated[
        Path | None, option(only={PANELS: "Weights in four columns: period, from, to, weight."})
    ] = None
    empty_rows: Annotated[
        str, option(only={PANELS: "zero (default), or uniform to link such units to all others."})
    ] = "zero"

    def builder(self, base: Any, keys: Keys, recipe: WeightsRecipe, reading: Reading) -> Callable[[Any], Any] | None:
        """What gives the weights for a panel, the fitted one or a future one."""
        if not (self.vary_on or self.weights_table):
            return None
        if keys.unit is None or keys.time is None or (self.vary_on and self.weights_table):
            raise OptionError("Weights by period need --unit, --time, and one of --vary-on and --weights-table.")
        scaling: dict[str, Any] = {
            "standardize": None if recipe.standardize == "none" else recipe.standardize,
            "empty_rows": self.empty_rows,
        }
        if self.weights_table is None:
            on = self.vary_on[0] if self.vary_on and len(self.vary_on) == 1 else self.vary_on
            return lambda data: spdyn.weights.time_varying(
                data, base, self.vary_by, on=on, unit=keys.unit, time=keys.time, **scaling
            )
        table = reading.read(self.weights_table, main=False)
        if table.shape[1] != 4:
            raise OptionError(
                f"--weights-table needs four columns (period, from, to, weight), but has {table.shape[1]}."
            )
        scaling |= dict(zip(("time", "origin", "destination", "weight"), table.columns, strict=True))

        def from_table(data: Any) -> Any:
            ids = data[keys.unit].unique() if keys.unit in data else None
            by_period = spdyn.weights.from_long(table, ids=ids, **scaling)
            if recipe.non_geographic:
                return {period: weights.non_geographic() for period, weights in by_period.items()}
            return dict(by_period.items())

        return from_table
