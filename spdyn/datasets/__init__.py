"""Sample data, installed with spdyn. Wherever a layer or a table is read, ``sample:boston`` names one of them."""

from __future__ import annotations

import pandas as pd

from ..io.reading import samples as _samples
from ..io.reading.any_file import read as _read

__all__ = ["available", "load"]


def load(name: str) -> pd.DataFrame:
    """Read one of the sample data sets. Nothing is downloaded.

    Parameters
    ----------
    name : str
        Such as ``"boston"``. :func:`available` lists the names, with each data set's credit and licence.

    Returns
    -------
    geopandas.GeoDataFrame or pandas.DataFrame
        A fresh copy. It is a layer, except for ``"cigar"``, a table that joins to ``"states"`` by ``abbr``.

    Raises
    ------
    FileError
        If no sample has that name.

    Examples
    --------
    >>> tracts = spdyn.datasets.load("boston")
    >>> len(tracts), tracts["value"].median().item()
    (506, 21.2)
    """
    _samples.sample_named(name)
    return _read(_samples.PREFIX + name)


def available() -> pd.DataFrame:
    """List the sample data sets.

    Returns
    -------
    pandas.DataFrame
        A row for each name, with its ``contents``, the ``credit`` to give, its ``licence``, and the ``path`` of its
        file, which a GIS can open.

    Examples
    --------
    >>> spdyn.datasets.available().loc["boston", "licence"]
    'CC0-1.0'
    """
    rows = [
        (name, sample.contents, sample.credit, sample.licence, str(sample.path))
        for name, sample in _samples.SAMPLES.items()
    ]
    return pd.DataFrame(rows, columns=["name", "contents", "credit", "licence", "path"]).set_index("name")
