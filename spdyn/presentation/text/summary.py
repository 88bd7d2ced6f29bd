"""A fit as text, HTML, LaTeX or Markdown."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Sequence

import pandas as pd

from ..tables.markup import latex_text, markdown_text, table_html, table_latex, table_markdown
from ..tables.table import Table, formatted, table_lines

__all__ = ["Summary", "Table", "formatted", "table_html", "table_lines"]

_NARROWEST = 78


def paragraph(text: str, width: int = _NARROWEST) -> str:
    """Wrapped, though never within a flag, a name or "p < 0.001"."""
    tied = re.sub(r"\bp ([<=]) ", "p\0\\1\0", text)
    tied = re.sub(r"(--[a-z-]+) ", "\\1\0", tied)
    lines = textwrap.fill(tied, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
    return lines.replace("\0", " ")


class Summary(str):
    """A table with its title, facts and warnings, as text that also renders as HTML, LaTeX and Markdown.

    It is a ``str``, so it can be printed or written as it is, and a notebook shows it as HTML. Get one from a
    ``summary`` method or from :func:`compare`, and write it with :func:`export`.

    Examples
    --------
    >>> tracts = spdyn.read("sample:boston")
    >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
    >>> "rooms" in fit.summary()
    True
    """

    _title: str
    _facts: dict[str, str]
    _table: Table
    _remarks: Sequence[str]
    _frame: pd.DataFrame
    _sections: Sequence[Table] = ()
    _sheets: Sequence[tuple[str, pd.DataFrame]] = ()
    """Further tables of unrounded numbers, for a workbook."""

    def __new__(
        cls,
        title: str,
        facts: dict[str, str],
        table: Table,
        remarks: Sequence[str],
        frame: pd.DataFrame | None = None,
        sections: Sequence[Table] = (),
        sheets: Sequence[tuple[str, pd.DataFrame]] = (),
    ) -> Summary:
        body = table_lines(table)
        for section in sections:
            body += ["", *table_lines(section)]
        width = max(_NARROWEST, *map(len, body))
        label = max(map(len, facts), default=0) + 2
        lines = [title, "=" * width, *(f"{name + ':':<{label}}{value}" for name, value in facts.items())]
        if facts:
            lines.append("")
        lines += [*body, "=" * width]
        lines += [paragraph(remark, width) for remark in remarks]
        summary = super().__new__(cls, "\n".join(lines))
        summary._title = title
        summary._facts = facts
        summary._table = table
        summary._remarks = remarks
        summary._frame = pd.DataFrame(list(table.rows), columns=list(table.header)) if frame is None else frame
        summary._sections = sections
        summary._sheets = sheets
        return summary

    def __getnewargs__(self) -> tuple:
        return self._title, self._facts, self._table, self._remarks, None, self._sections

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """The summary as plain text.

        Returns
        -------
        str
            Lines that align in a fixed-width font.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> print(fit.summary().as_text().splitlines()[0])
        Spatial lag model (SAR) of log(value), by quasi-maximum likelihood
        """
        return str.__str__(self)

    def to_frame(self) -> pd.DataFrame:
        """The main table alone, without the title, facts and warnings.

        Returns
        -------
        pandas.DataFrame
            A copy. That of a fit holds unrounded numbers, and that of a comparison the text of each cell.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> fit.summary().to_frame()[["term", "estimate"]].round(2)
                term  estimate
        0  Intercept     -0.29
        1      rooms      0.20
        2      crime     -0.01
        3        rho      0.70
        """
        return self._frame.copy()

    def _facts_html(self) -> str:
        facts = "".join(
            f'<tr><th style="text-align:left">{html.escape(name)}</th>'
            f'<td style="text-align:left">{html.escape(value)}</td></tr>'
            for name, value in self._facts.items()
        )
        return f'<table class="facts">{facts}</table>' if facts else ""

    def as_html(self) -> str:
        """The summary as HTML, to place in a page.

        Returns
        -------
        str
            One ``div`` element, with all text escaped.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> "<table" in fit.summary().as_html()
        True
        """
        remarks = "".join(f"<p>{html.escape(remark)}</p>" for remark in self._remarks)
        tables = "".join(map(table_html, (self._table, *self._sections)))
        heading = f"<h3>{html.escape(self._title)}</h3>" if self._title else ""
        return f"<div>{heading}{self._facts_html()}{tables}{remarks}</div>"

    _repr_html_ = as_html

    def as_latex(self) -> str:
        r"""The summary as LaTeX, to place in a paper.

        Returns
        -------
        str
            A ``table`` environment that needs no package, with all text escaped.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> print(fit.summary().as_latex().splitlines()[0])
        \begin{table}
        """
        notes = [f"{name}: {value}." for name, value in self._facts.items()] + list(self._remarks)
        return "\n".join(
            [
                r"\begin{table}",
                r"\centering",
                r"\caption{" + latex_text(self._title) + "}",
                r"\smallskip",
                "\n\\par\\medskip\n".join(map(table_latex, (self._table, *self._sections))),
                r"\par\smallskip\parbox{0.9\linewidth}{\footnotesize " + latex_text(" ".join(notes)) + "}",
                r"\end{table}",
            ]
        )

    def as_markdown(self) -> str:
        """The summary as Markdown, for Quarto, pandoc or GitHub.

        Returns
        -------
        str
            The title in bold, the facts as a list, pipe tables and the notes, with all text escaped.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> "| rooms" in fit.summary().as_markdown()
        True
        """
        facts = "\n".join(f"- {markdown_text(f'{name}: {value}')}" for name, value in self._facts.items())
        tables = map(table_markdown, (self._table, *self._sections))
        parts = [
            self._title and f"**{markdown_text(self._title.strip())}**",
            facts,
            *tables,
            *map(markdown_text, self._remarks),
        ]
        return "\n\n".join(filter(None, parts))
