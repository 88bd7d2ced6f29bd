"""The sample data that ship with spdyn, and the ``sample:`` file names that stand for them."""

from __future__ import annotations

import os
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from ..._errors import FileError, suggestion

PREFIX = "sample:"
FOLDER = Path(__file__).parents[2] / "datasets" / "files"


@dataclass(frozen=True)
class SampleFile:
    """A data set. A table of points names its coordinate columns and their system."""

    file: str
    contents: str
    credit: str
    licence: str
    x: str | None = None
    y: str | None = None
    crs: str | None = None

    @property
    def path(self) -> Path:
        return FOLDER / self.file


SAMPLES = {
    "boston": SampleFile(
        "boston.shp",
        "House values in 506 census tracts around Boston, 1970",
        "Harrison and Rubinfeld (1978), corrected by Gilley and Pace (1996); from R's spData",
        "CC0-1.0",
    ),
    "cigar": SampleFile(
        "cigar.csv",
        "Cigarette sales, prices and incomes in 46 US states, 1963 to 1992",
        "Baltagi and Levin (1992); from R's plm",
        "GPL-2.0-or-later",
    ),
    "decades": SampleFile(
        "decades.zip",
        "Those states with sales, real prices and real incomes in columns for 1970, 1980 and 1990",
        "Baltagi and Levin (1992) and the US Census Bureau; from R's plm and spData",
        "GPL-2.0-or-later",
    ),
    "lucas": SampleFile(
        "lucas.csv",
        "25,357 house sales in Lucas County, Ohio, 1993 to 1998",
        "The Lucas County Auditor, by way of LeSage's Spatial Econometrics Toolbox; from R's spData",
        "CC0-1.0",
        x="x",
        y="y",
        crs="EPSG:2834",
    ),
    "states": SampleFile(
        "states.gpkg",
        "The outlines of the 46 states of the cigarette panel",
        "US Census Bureau; from R's spData",
        "CC0-1.0",
    ),
}


def sample_named(name: str) -> SampleFile:
    if not isinstance(name, str) or name not in SAMPLES:
        raise FileError(f"There is no sample {name!r}. {suggestion(str(name), list(SAMPLES))}")
    return SAMPLES[name]


def sample_at(path: str | PathLike[str]) -> SampleFile | None:
    """The sample that a name such as ``sample:boston`` stands for, unless a file of the user's has that name."""
    name = os.fspath(path)
    if not name.startswith(PREFIX) or os.path.exists(name):
        return None
    return sample_named(name.removeprefix(PREFIX))
