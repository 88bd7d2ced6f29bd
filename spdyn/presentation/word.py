"""A summary as a Word document, ruled as journals print their tables."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import docx
from docx.enum.section import WD_ORIENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Pt, RGBColor

from .markup import one_line
from .summary import Summary
from .tables import Table, figure_in, padded_columns

_FONT, _NOTES_FONT = Pt(10), Pt(8.5)
# In points: about the width of a character in that font, and the margins of a cell.
_CHARACTER, _PADDING = 5.2, 14
_MARGIN = Pt(72)


def _rule(cell: Any, edge: str) -> None:
    properties = cell._tc.get_or_add_tcPr()
    if (borders := properties.find(qn("w:tcBorders"))) is None:
        properties.append(borders := OxmlElement("w:tcBorders"))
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
    sides, widths = table.alignments(), _widths(table)
    widths = [each * min(1, room / sum(widths)) for each in widths]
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
    tables, page = [summary._table, *summary._sections], document.sections[0]
    document.core_properties.author = document.core_properties.comments = ""
    normal, caption = document.styles["Normal"], document.styles["Caption"]
    normal.font.name, normal.font.size = "Times New Roman", _FONT
    normal.paragraph_format.space_after, normal.paragraph_format.line_spacing = Pt(1), 1
    caption.font.size, caption.font.color.rgb = Pt(11), RGBColor(0, 0, 0)
    page.left_margin = page.right_margin = _MARGIN
    if max(sum(_widths(each)) for each in tables) > page.page_width.pt - 2 * _MARGIN.pt:
        page.orientation, page.page_width, page.page_height = WD_ORIENT.LANDSCAPE, page.page_height, page.page_width
    if summary._title:
        document.add_paragraph(one_line(summary._title), "Caption").paragraph_format.keep_with_next = True
    for at, table in enumerate(tables):
        if at:
            document.add_paragraph()
        _add_table(document, table, page.page_width.pt - 2 * _MARGIN.pt)
    for note in [*(f"{name}: {value}." for name, value in summary._facts.items()), *summary._remarks]:
        document.add_paragraph().add_run(one_line(note)).font.size = _NOTES_FONT
    document.save(str(path))
