"""Writing any of spdyn's tables, also as a Word document that is ruled as journals print them."""

from __future__ import annotations

import html
from os import PathLike
from pathlib import Path
from typing import Any

import docx
import pandas as pd
from docx.enum.section import WD_ORIENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Pt, RGBColor

from ..._errors import OptionError, check_flags
from ..text.summary import Summary
from .markup import one_line, table_latex
from .table import Table, figure_in, formatted, padded_columns, row_name

_FONT = Pt(10)
_NOTES_FONT = Pt(8.5)
# In points: about the width of a character in that font, and the margins of a cell.
_CHARACTER = 5.2
_PADDING = 14
_MARGIN = Pt(72)


def _rule(cell: Any, edge: str) -> None:
    properties = cell._tc.get_or_add_tcPr()
    borders = properties.find(qn("w:tcBorders"))
    if borders is None:
        borders = OxmlElement("w:tcBorders")
        properties.append(borders)
    borders.append(OxmlElement(f"w:{edge}", {qn("w:val"): "single", qn("w:sz"): "6", qn("w:color"): "000000"}))


def _fill(cell: Any, text: str, side: str, *, italic: bool) -> None:
    paragraph = cell.paragraphs[0]
    paragraph.alignment = getattr(WD_ALIGN_PARAGRAPH, side.upper())
    figure = None if side == "left" else figure_in(text)
    paragraph.add_run(one_line(text) if figure is None else figure[0].replace("-", "−")).italic = italic or None
    if figure is not None and figure[1]:
        paragraph.add_run(figure[1]).font.superscript = True


def _widths(table: Table) -> list[float]:
    return [_CHARACTER * len(column[0]) + _PADDING for column in padded_columns(table)]


def _add_table(document: Any, table: Table, room: float) -> None:
    sides = table.alignments()
    widths = _widths(table)
    widths = [width * min(1, room / sum(widths)) for width in widths]
    grid = document.add_table(rows=0, cols=len(widths))
    grid.autofit = False
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = Pt(width)
    for at, texts in enumerate([table.header, *table.rows], start=-1):
        row = grid.add_row()
        for cell, text, side in zip(row.cells, texts, sides, strict=True):
            _fill(cell, text, side, italic=at in table.headings)
            if at <= 0 or at in table.rules:
                _rule(cell, "top")
            if at == len(table.rows) - 1:
                _rule(cell, "bottom")
    # The heading is repeated on every page.
    grid.rows[0]._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))


def write_word(summary: Summary, path: Path) -> None:
    document: Any = docx.Document()
    tables = [summary._table, *summary._sections]
    page = document.sections[0]
    document.core_properties.author = document.core_properties.comments = ""
    normal = document.styles["Normal"]
    caption = document.styles["Caption"]
    normal.font.name = "Times New Roman"
    normal.font.size = _FONT
    normal.paragraph_format.space_after = Pt(1)
    normal.paragraph_format.line_spacing = 1
    caption.font.size = Pt(11)
    caption.font.color.rgb = RGBColor(0, 0, 0)
    page.left_margin = page.right_margin = _MARGIN
    if max(sum(_widths(table)) for table in tables) > page.page_width.pt - 2 * _MARGIN.pt:
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    if summary._title:
        document.add_paragraph(one_line(summary._title), "Caption").paragraph_format.keep_with_next = True
    for at, table in enumerate(tables):
        if at:
            document.add_paragraph()
        _add_table(document, table, page.page_width.pt - 2 * _MARGIN.pt)
    for note in [*(f"{name}: {value}." for name, value in summary._facts.items()), *summary._remarks]:
        document.add_paragraph().add_run(one_line(note)).font.size = _NOTES_FONT
    document.save(str(path))


# Writing any of spdyn's tables.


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
    if figure is None:
        return cell
    body, stars = figure
    return f"−{body[1:]}{stars}" if stars and body.startswith("-") else cell


def _summary_of(table: pd.DataFrame | pd.Series, suffix: str) -> Summary:
    frame = pd.DataFrame(table)
    flat = frame.set_axis([*map(row_name, frame.columns)], axis=1) if frame.columns.nlevels > 1 else frame
    # A spreadsheet takes the numbers themselves, and may take very many.
    entries = Table([""], []) if suffix in (".csv", ".xlsx") else formatted(frame)
    return Summary("", {}, entries, [], flat.reset_index(allow_duplicates=True))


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

    Notes
    -----
    A Word table can be edited, and a wide one turns the page. LaTeX is a ``table`` to input, or a ``tabular`` for a
    plain frame; Greek letters become symbols, and other scripts need XeLaTeX or LuaLaTeX. In CSV, a summary's impacts
    are further rows. A sheet holds 1,048,575 rows, 16,384 columns and 32,767 characters in a cell, and more is an
    error. Times with zones, and whole numbers of over 15 digits, become text there.

    Names, labels and notes are text in every format: ``$x^2$`` is printed as typed, and ``=A1`` is no formula. In CSV
    it gets a leading apostrophe.

    Examples
    --------
    >>> tracts = spdyn.read("sample:boston")
    >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
    >>> spdyn.export(fit.summary(impacts=True), "estimates.docx")
    >>> spdyn.export(fit.impacts(), "impacts.csv")
    """
    from ...io.files import replacing
    from ...io.writing.tables import check_table_path, write_csv, write_workbook

    check_flags(overwrite=overwrite)
    if not isinstance(table, Summary | pd.DataFrame | pd.Series):
        raise OptionError(
            f"export writes a summary or a table, not a {type(table).__name__}. Pass fit.summary(), or "
            "spdyn.compare(fits) for several fits."
        )
    path = Path(path).expanduser()
    check_table_path(path, overwrite)
    suffix = path.suffix.lower()
    summary = table if isinstance(table, Summary) else _summary_of(table, suffix)
    with replacing(path, overwrite) as temporary:
        if suffix == ".csv":
            write_csv(summary.to_frame().map(_for_csv) if summary._table.centred else summary.to_frame(), temporary)
        elif suffix == ".xlsx":
            write_workbook(_sheets(summary), temporary)
        elif suffix == ".docx":
            write_word(summary, temporary)
        elif suffix == ".tex":
            latex = summary.as_latex() if summary is table else table_latex(summary._table)
            temporary.write_text(latex + "\n", "utf-8")
        elif suffix == ".html":
            temporary.write_text(_page(summary) + "\n", "utf-8")
        else:
            temporary.write_text(summary.as_markdown() + "\n", "utf-8")
