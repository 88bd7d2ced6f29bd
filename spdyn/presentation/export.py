"""Writing any of spdyn's tables."""

from __future__ import annotations

from os import PathLike

import pandas as pd

from .._errors import OptionError
from .._flags import check_flags
from .markup import table_latex
from .summary import Summary, formatted


def export(table: pd.DataFrame | pd.Series | Summary, path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Write a table for a paper or a spreadsheet.

    Parameters
    ----------
    table : Summary, pandas.DataFrame or pandas.Series
        A summary, a comparison, or a table such as ``impacts()``.
    path : str or path-like
        A name ending in ``.tex``, ``.csv`` or ``.xlsx``.
    overwrite : bool, default False
        Replace the file if it exists. Otherwise that is an error.

    Examples
    --------
    >>> tracts = spdyn.read("data/boston.shp")
    >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
    >>> spdyn.export(fit.summary(), "estimates.tex")
    >>> spdyn.export(fit.impacts(), "impacts.csv")
    """
    from ..io.export import write_table

    check_flags(overwrite=overwrite)
    if isinstance(table, Summary):
        write_table(table.to_frame(), table.as_latex(), path, overwrite)
    elif isinstance(table, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(table)
        write_table(frame.reset_index(allow_duplicates=True), table_latex(formatted(frame)), path, overwrite)
    else:
        raise OptionError(f"export writes a summary or a table, not a {type(table).__name__}. Pass fit.summary().")
