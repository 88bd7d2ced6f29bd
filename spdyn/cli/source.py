"""The files that a command reads."""

from __future__ import annotations

import importlib
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import spdyn

from .._errors import IdError
from ..io.sources import source_of
from .options import PANELS, option

if TYPE_CHECKING:
    import pandas as pd

_CATEGORY = re.compile(r"\bC\(\s*(?:`([^`]*)`|([\w.]+))")
_QUOTED_NUMBER = re.compile(r"""['"][-+.]?\d""")
_NEEDED_LATER = ("..models.cross_section", "..results.reporting.layer_files", "..presentation.qgis")


def _import_the_rest() -> None:
    from ..io.encoded import without_collection

    with without_collection():
        for name in _NEEDED_LATER:
            importlib.import_module(name, __package__)


def _read(path: Path, **options: Any) -> pd.DataFrame:
    from ..io.encoded import postponing_shapes

    with postponing_shapes(meanwhile=_import_the_rest):
        return spdyn.read(path, **options)


def with_counting_key(table: pd.DataFrame, unit: str | None) -> pd.DataFrame:
    """A GIS shows ``fid`` as a column. Where it only counts the rows it is not read, unless it is the id."""
    source = source_of(table)
    if source is not None and unit is not None and unit == source.key and unit not in table.columns:
        table.insert(0, unit, range(1, len(table) + 1))
    return table


@dataclass(frozen=True)
class Reading:
    heading: ClassVar[str] = "Reading files"

    layer: Annotated[str | None, option(help="The layer or sheet, where the file has several.")] = None
    encoding: Annotated[str | None, option(help="The text encoding, where the file does not say.")] = None
    decimal: Annotated[str | None, option(help="'.' or ',', where a table leaves that open.")] = None
    na_values: Annotated[list[str] | None, option(help="A code for no data, such as -9999. Repeatable.")] = None

    x: Annotated[str | None, option("--x", help="A table's x or longitude column, to make points.")] = None
    y: Annotated[str | None, option("--y", help="Its y or latitude column.")] = None
    crs: Annotated[str | None, option(help="The coordinate system, such as EPSG:4326, where the file has none.")] = None

    def read(self, path: Path, *, main: bool = True) -> pd.DataFrame:
        own: dict[str, Any] = {"layer": self.layer, "x": self.x, "y": self.y, "crs": self.crs} if main else {}
        return _read(path, **own, na_values=self.na_values or (), decimal=self.decimal, encoding=self.encoding)

    def read_for(self, path: Path, formulas: list[str], keys: Keys) -> pd.DataFrame:
        """With numbers where a formula needs them and a layer has them as text, as open-data portals write them."""
        from ..design.formulas.sides import variable_names
        from ..io.reading.cleaning import with_numbers

        table = with_counting_key(self.read(path), keys.unit)
        if any(_QUOTED_NUMBER.search(formula) for formula in formulas):
            return table  # A comparison with text, as in I(zone == '12'), would be false for every number.
        names = {name for formula in formulas for name in variable_names(formula, table.columns)}
        categories = {quoted or bare for formula in formulas for quoted, bare in _CATEGORY.findall(formula)}
        names -= {*categories, keys.unit, keys.time}
        return with_numbers(table, sorted(names), path.name, self.decimal)


@dataclass(frozen=True)
class Keys:
    heading: ClassVar[str] = "Units and periods"

    unit: Annotated[str | None, option(help="The id column.")] = None
    time: Annotated[str | None, option(only={PANELS: "The period column."})] = None
    geometry: Annotated[Path | None, option(help="A layer to join the table to, by --unit.")] = None
    geometry_unit: Annotated[str | None, option(help="That layer's id column, if it has another name.")] = None
    geometry_layer: Annotated[str | None, option(help="The layer within --geometry.")] = None

    wide: Annotated[
        bool, option("--wide", only={PANELS: "The formula's variables have a column per period: HR60, HR70."})
    ] = False

    def lengthened(
        self, data: pd.DataFrame, formulas: list[str], others: list[str], *, forecasting: bool = False
    ) -> tuple[pd.DataFrame, Keys]:
        """With ``--wide``, the long panel and its keys."""
        from ..design.formulas.sides import variable_names
        from ..design.reshaping import columns_ahead, period_columns

        if not self.wide:
            return data, self
        variables = [name for formula in formulas for name in variable_names(formula, data.columns)]
        names = dict.fromkeys([*variables, *others])
        stubs = [name for name in names if name not in data.columns or len(period_columns(data.columns, name)) > 1]
        if forecasting:
            outcome = variable_names(formulas[0].partition("~")[0] + "~ 1", data.columns)
            data = data.drop(columns=columns_ahead(data.columns, next(iter(outcome), ""), stubs))
        keys = replace(self, unit=self.unit or "unit", time=self.time or "time")
        stubs = [stub for stub in stubs if stub != keys.time]
        return spdyn.wide_to_long(data, stubs, unit=self.unit, time=str(keys.time)), keys

    def separate_layer(self) -> pd.DataFrame | None:
        """The layer of ``--geometry``, with its id column named as in the table."""
        from .._ids import column_or_level

        if self.geometry is None:
            return None
        if self.unit is None:
            raise IdError("A table is joined to --geometry by id. Name the id column with --unit.")
        own_unit = self.geometry_unit or self.unit
        shapes = with_counting_key(_read(self.geometry, layer=self.geometry_layer), own_unit)
        return shapes.assign(**{self.unit: column_or_level(shapes, own_unit, "--geometry-unit")})

    def shapes(self, data: pd.DataFrame, joined: pd.DataFrame | None, *, drop_empty: bool) -> pd.DataFrame:
        """What weights are built from. A panel that carries its own geometry repeats every shape."""
        from ..io.shapes import active_geometry, are_empty

        rows = data if joined is None else joined
        geometry = active_geometry(rows) if drop_empty else None
        if geometry is not None:
            empty = are_empty(geometry)
            rows = rows[~empty] if empty.any() else rows
        is_panel = joined is None and self.time is not None and self.unit in data.columns
        return rows.drop_duplicates(self.unit) if is_panel else rows
