"""The flags that say how a map is drawn, and which picture ``--map`` is."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from .._errors import OptionError
from .options import given, option

_CHARTS = ("coefficients", "impacts", "moran", "residuals", "likelihood", "decay")


def _numbers(text: str, flag: str, example: str) -> list[float]:
    try:
        return [float(number) for number in text.split(",")]
    except ValueError:
        raise OptionError(f"{flag} takes numbers between commas, such as {flag}={example}, not {text!r}.") from None


@dataclass(frozen=True)
class Framing:
    heading: ClassVar[str] = "Output"

    map_title: Annotated[str | None, option(help="The title of the map.")] = None
    map_extent: Annotated[
        str | None, option(help="west,south,east,north in the layer's coordinates, or full. Shocks zoom by default.")
    ] = None
    map_projection: Annotated[str | None, option(help="auto (default), none, or a CRS such as EPSG:5070.")] = None

    def framing(self) -> dict[str, Any]:
        extent: Any = self.map_extent
        if extent not in (None, "full"):
            extent = _numbers(extent, "--map-extent", "-92,29,-80,37")
            if len(extent) != 4 or extent[0] >= extent[2] or extent[1] >= extent[3]:
                raise OptionError(f"--map-extent is west,south,east,north, or full, not {self.map_extent!r}.")
        return given(title=self.map_title, extent=extent, projection=self.map_projection)


@dataclass(frozen=True)
class MapStyle(Framing):
    map_classes: Annotated[str | None, option(help="A number of classes, or their breaks, such as 0,5,10.")] = None
    map_scheme: Annotated[str | None, option(help="quantiles, equal_interval, natural_breaks or sd.")] = None
    map_colors: Annotated[str | None, option(help="A matplotlib colour map, such as YlOrRd.")] = None
    map_period: Annotated[str | None, option(help="The period of a panel to map. Default: the last.")] = None

    def style(self) -> dict[str, Any]:
        classes: Any = self.map_classes
        if classes is not None:
            classes = int(classes) if classes.isdecimal() else _numbers(classes, "--map-classes", "-1,0,1")
        return self.framing() | given(classes=classes, scheme=self.map_scheme, cmap=self.map_colors)

    def check_style(self, is_drawn: bool) -> None:
        if (self.style() or self.map_period) and not is_drawn:
            raise OptionError("The --map-... flags describe a map. Name its file with --map.")

    def draw(self, result: Any, column: str, tables: dict[str, Any]) -> Any:
        from ..results.interface import fit_of

        name, _, detail = column.partition(":")
        if is_chart(result, column):
            if set(self.style()) - {"title"} or self.map_period:
                raise OptionError(f"--map-column {name} is a chart, which takes only --map-title.")
            return _titled(_chart(result, name, detail), self.map_title)
        values = tables.get("residual_clusters" if column == "cluster" else column, column)
        periods = fit_of(result).design.layout.periods
        period_of_text = (
            {} if periods is None else {str(period).removesuffix(" 00:00:00"): period for period in periods}
        )
        period = period_of_text.get(self.map_period or "", self.map_period)
        return result.plot(values, period=period, **self.style())


def is_chart(result: Any, column: str) -> bool:
    """A column of the data with the name of a chart is mapped."""
    from ..results.interface import fit_of

    name = column.partition(":")[0]
    is_column = column in fit_of(result).design.data.columns and name not in ("likelihood", "decay")
    return name in _CHARTS and hasattr(result, f"plot_{name}") and not is_column


def _chart(result: Any, name: str, detail: str) -> Any:
    chart = getattr(result, f"plot_{name}")
    if not detail:
        return chart()
    if name == "impacts" and detail in ("term", "variable"):
        return chart(by=detail)
    if name == "coefficients":
        return chart(_numbers(detail, "--map-column", "coefficients:0.9")[0])
    if name not in ("impacts", "moran"):
        raise OptionError(f"--map-column {name} takes nothing after a colon.")
    return chart(int(detail) if detail.isdecimal() else detail)


def _titled(drawn: Any, title: str | None) -> Any:
    if title is not None:
        set_title = drawn.set_title if hasattr(drawn, "set_title") else drawn.suptitle
        set_title(title.replace("$", r"\$"))
    return drawn
