"""Writing any of spdyn's tables."""

from __future__ import annotations

import html
from os import PathLike
from pathlib import Path

import pandas as pd

from .._errors import OptionError
from .._flags import check_flags
from .markup import table_latex
from .summary import Summary
from .tables import Table, figure_in, formatted, row_name

_STYLE = """
body { font: 16px/1.4 Georgia, "Times New Roman", serif; color: #111; margin: 2rem auto; padding: 0 1rem }
body { max-width: 52rem } h3 { font-size: 1.05rem } p { font-size: .85rem; margin: .25rem 0 }
table { border-collapse: collapse; margin: .8rem 0; font-variant-numeric: lining-nums tabular-nums }
table:not(.facts) { border-top: 2px solid; border-bottom: 2px solid; min-width: 60% } thead { border-bottom: 1px solid }
th, td { padding: .1rem .7rem } th { font-weight: normal } .facts { font-size: .85rem } div { overflow-x: auto }
"""


def _page(summary: Summary) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{html.escape(summary._title or 'Table')}</title><style>{_STYLE}</style></head>"
        f"<body>{summary.as_html()}</body></html>"
    )


def _sheets(summary: Summary) -> list[tuple[str, pd.DataFrame]]:
    """The main table keeps the first sheet to itself, so that programs can read it."""
    notes = [summary._title, *(f"{name}: {value}" for name, value in summary._facts.items()), *summary._remarks]
    about = [("Notes", pd.DataFrame({"Notes": notes}))] if any(notes) else []
    return [("Sheet1", summary.to_frame()), *summary._sheets, *about]


def _for_csv(cell: object) -> object:
    """A spreadsheet takes -0.2** for a formula, but not once it has a real minus sign."""
    figure = figure_in(cell) if isinstance(cell, str) else None
    return figure[0].replace("-", "−", 1) + figure[1] if figure and figure[1] and figure[0][0] == "-" else cell


def _summary_of(table: pd.DataFrame | pd.Series, suffix: str) -> Summary:
    frame = pd.DataFrame(table)
    flat = frame.set_axis([*map(row_name, frame.columns)], axis=1) if frame.columns.nlevels > 1 else frame
    # A spreadsheet takes the numbers themselves, and may take very many.
    cells = Table([""], []) if suffix in (".csv", ".xlsx") else formatted(frame)
    return Summary("", {}, cells, [], flat.reset_index(allow_duplicates=True))


def export(table: pd.DataFrame | pd.Series | Summary, path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Write a table for a paper, a web page or a spreadsheet.

    Parameters
    ----------
    table : Summary, pandas.DataFrame or pandas.Series
        A summary, a comparison, or a table such as ``impacts()``.
    path : str or path-like
        A name ending in ``.tex``, ``.docx``, ``.html``, ``.md``, ``.xlsx`` or ``.csv``. A workbook has the main table
        on its first sheet, and further tables and the notes on others. CSV has the main table alone.
    overwrite : bool, default False
        Replace the file if it exists. Otherwise that is an error.

    Examples
    --------
    >>> tracts = spdyn.read("sample:boston")
    >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
    >>> spdyn.export(fit.summary(impacts=True), "estimates.docx")
    >>> spdyn.export(fit.impacts(), "impacts.csv")
    """
    from ..io.export import check_table_path, write_csv, write_workbook
    from ..io.files import replacing

    check_flags(overwrite=overwrite)
    if not isinstance(table, Summary | pd.DataFrame | pd.Series):
        raise OptionError(
            f"export writes a summary or a table, not a {type(table).__name__}. Pass fit.summary(), or "
            "spdyn.compare(fits) for several fits."
        )
    check_table_path(path := Path(path).expanduser(), overwrite)
    suffix = path.suffix.lower()
    summary = table if isinstance(table, Summary) else _summary_of(table, suffix)
    with replacing(path, overwrite) as draft:
        if suffix == ".csv":
            write_csv(summary.to_frame().map(_for_csv) if summary._table.centred else summary.to_frame(), draft)
        elif suffix == ".xlsx":
            write_workbook(_sheets(summary), draft)
        elif suffix == ".docx":
            from .word import write_word

            write_word(summary, draft)
        elif suffix == ".tex":
            draft.write_text((summary.as_latex() if summary is table else table_latex(summary._table)) + "\n", "utf-8")
        else:
            draft.write_text((_page(summary) if suffix == ".html" else summary.as_markdown()) + "\n", "utf-8")
