"""``spdyn weights``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from ..._errors import OptionError
from ..mapping import Framing
from ..options import Conduct, grouped, option
from ..output import check_outputs, save_map
from ..source import Reading, with_counting_key
from ..weights_options import KINDS, WeightsRecipe, check_against


@grouped
def weights(
    file: Annotated[Path, typer.Argument(help="A layer, such as a shapefile, GeoPackage or GeoParquet.")],
    *,
    kind: Annotated[str, option(help=f"{KINDS}. Default: queen.")] = "queen",
    unit: Annotated[str | None, option("--unit", "--ids", help="The id column. Default: row numbers from 0.")] = None,
    recipe: WeightsRecipe,
    reading: Reading,
    out: Annotated[Path | None, option(help="Write the weights as .gal or .gwt.")] = None,
    map: Annotated[Path | None, option(help="Draw the links as .png, .pdf or .svg.")] = None,
    framing: Framing,
    conduct: Conduct,
) -> None:
    """Build spatial weights from a layer and describe them."""
    check_outputs(conduct.overwrite, other=out, picture=map)
    frame = framing.framing()
    if frame and map is None:
        raise OptionError("The --map-... flags describe a map. Name its file with --map.")
    with conduct.reporting():
        shapes = with_counting_key(reading.read(file), unit)
        built = recipe.build(kind, shapes, unit)
        check_against(built, shapes, unit)
        if out is not None:
            built.to_file(out, overwrite=conduct.overwrite)
        if map is not None:
            save_map(lambda: built.plot(shapes, **frame), map, conduct.overwrite)
    print(built.summary())
