"""Weights that change by period, from their spelling on the command line."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar

import spdyn

from .._errors import OptionError
from .options import option
from .recipe import WeightsRecipe
from .source import Keys, Reading


@dataclass(frozen=True)
class Variation:
    heading: ClassVar[str] = "Weights that change by period"

    vary_on: Annotated[
        list[str] | None, option(help="Panels: weight each link by this column, by period. Repeatable.")
    ] = None
    vary_by: Annotated[str, option(help="Panels: inverse_distance (default) or price_ratio.")] = "inverse_distance"
    weights_table: Annotated[Path | None, option(help="Panels: weights in four columns: period, from, to, weight.")] = (
        None
    )
    empty_rows: Annotated[str, option(help="Panels: zero (default), or uniform to link such units to all others.")] = (
        "zero"
    )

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
            built = spdyn.weights.from_long(
                table, ids=data[keys.unit].unique() if keys.unit in data else None, **scaling
            )
            return {period: each.non_geographic() if recipe.non_geographic else each for period, each in built.items()}

        return from_table
