"""``spdyn weights``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import spdyn

from .._progress import reporting
from . import options as shared
from .options import KINDS, given, option
from .output import check_outputs, save_map
from .recipe import WeightsRecipe


def weights(
    file: Annotated[Path, typer.Argument(help="A layer: shapefile, GeoPackage, GeoJSON or GeoParquet.")],
    kind: Annotated[str, option(help=f"{KINDS}. Default: queen.")] = "queen",
    unit: Annotated[str | None, option("--unit", "--ids", help="The id column. Default: row numbers from 0.")] = None,
    layer: shared.Layer = None,
    encoding: shared.Encoding = None,
    standardize: shared.Standardize = "row",
    order: shared.Order = None,
    include_lower: shared.IncludeLower = False,
    tolerance: shared.Tolerance = None,
    neighbors: shared.Neighbors = None,
    cutoff: shared.Cutoff = None,
    symmetric: shared.Symmetric = None,
    attach_islands: shared.AttachIslands = False,
    out: Annotated[Path | None, option(help="Write the weights as .gal or .gwt.")] = None,
    map: Annotated[Path | None, option(help="Draw the links as .png, .pdf or .svg.")] = None,
    overwrite: shared.Overwrite = False,
    progress: shared.Progress = None,
) -> None:
    """Build spatial weights from a layer and describe them."""
    check_outputs(overwrite, other=out, picture=map)
    details = given(
        order=order,
        include_lower=include_lower or None,
        tolerance=tolerance,
        k=neighbors,
        cutoff=cutoff,
        symmetric=symmetric,
    )
    with reporting(shared.wants_progress(progress)):
        shapes = spdyn.read(file, layer=layer, encoding=encoding)
        built = WeightsRecipe(kind, standardize, attach_islands, details).build(shapes, unit)
        if out is not None:
            built.to_file(out, overwrite=overwrite)
        if map is not None:
            save_map(lambda: built.plot(shapes), map, overwrite)
    print(built.summary())
