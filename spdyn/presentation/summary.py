"""A fit as text, HTML or LaTeX."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "\n": " ", "\r": " "}
    | {"×": r"$\times$", "−": "$-$", "…": r"\ldots{}", "*": "{*}"}
)
_NARROWEST = 78


@dataclass(frozen=True)
class Table:
    """Cells already formatted; the first column is left-aligned."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def number(value: float) -> str:
    if np.isnan(value):
        return ""
    return f"{value:.6f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.4e}"


def formatted(frame: pd.DataFrame, corner: str = "") -> Table:
    def cell(column: str, value: float) -> str:
        if not isinstance(value, int | float | np.number):
            return str(value)
        if column == "df":
            return "" if np.isnan(value) else f"{value:.0f}"
        if column in ("p", "pvalue", "z", "t") or column.endswith("_p"):
            return "" if np.isnan(value) else f"{value:.{2 if column in ('z', 't') else 4}f}"
        return number(value)

    rows = [
        [
            ", ".join(map(str, name)) if isinstance(name, tuple) else str(name),
            *(cell(str(column), value) for column, value in row.items()),
        ]
        for name, row in frame.iterrows()
    ]
    return Table([corner, *map(str, frame.columns)], rows)


def table_lines(table: Table) -> list[str]:
    cells = [table.header, *table.rows]
    widths = [max(len(row[column]) for row in cells) for column in range(len(table.header))]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in cells]
    return [lines[0], "-" * max(map(len, lines)), *lines[1:]]


def table_html(table: Table) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        aligned = (
            f'<{tag} style="text-align:{"right" if index else "left"}">{html.escape(cell)}</{tag}>'
            for index, cell in enumerate(cells)
        )
        return f"<tr>{''.join(aligned)}</tr>"

    body = "".join(row(cells, "td") for cells in table.rows)
    return f"<table><thead>{row(table.header, 'th')}</thead><tbody>{body}</tbody></table>"


def table_latex(table: Table) -> str:
    header, *rows = (" & ".join(cell.translate(_LATEX) for cell in row) + r" \\" for row in (table.header, *table.rows))
    opening = r"\begin{tabular}{l" + "r" * (len(table.header) - 1) + "}"
    return "\n".join([opening, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}"])


class Summary(str):
    """A table with its title, facts and warnings, as text that also renders as HTML and LaTeX.

    It is a ``str``, so it can be printed or written as it is, and a notebook shows it as HTML. Get one from a
    ``summary`` method or from :func:`compare`, and write it with :func:`export`.

    Examples
    --------
    >>> tracts = spdyn.read("data/boston.shp")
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

    def __new__(
        cls,
        title: str,
        facts: dict[str, str],
        table: Table,
        remarks: Sequence[str],
        frame: pd.DataFrame | None = None,
        sections: Sequence[Table] = (),
    ) -> Summary:
        body = table_lines(table)
        for section in sections:
            body += ["", *table_lines(section)]
        width = max(_NARROWEST, *map(len, body))
        label = max(map(len, facts), default=0) + 2
        lines = [title, "=" * width, *(f"{name + ':':<{label}}{value}" for name, value in facts.items())]
        lines += [""] * bool(facts) + body + ["=" * width]
        lines += [textwrap.fill(remark, width, subsequent_indent="  ", break_long_words=False) for remark in remarks]
        summary = super().__new__(cls, "\n".join(lines))
        summary._title, summary._facts, summary._table, summary._remarks = title, facts, table, remarks
        summary._frame = pd.DataFrame(list(table.rows), columns=list(table.header)) if frame is None else frame
        summary._sections = sections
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
        >>> tracts = spdyn.read("data/boston.shp")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> print(fit.summary().as_text().splitlines()[0])
        SAR of log(value), by quasi-maximum likelihood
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
        >>> tracts = spdyn.read("data/boston.shp")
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
        return f"<table>{facts}</table>"

    def as_html(self) -> str:
        """The summary as HTML, to place in a page.

        Returns
        -------
        str
            One ``div`` element, with all text escaped.

        Examples
        --------
        >>> tracts = spdyn.read("data/boston.shp")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> "<table" in fit.summary().as_html()
        True
        """
        remarks = "".join(f"<p>{html.escape(remark)}</p>" for remark in self._remarks)
        tables = "".join(map(table_html, (self._table, *self._sections)))
        return f"<div><h3>{html.escape(self._title)}</h3>{self._facts_html()}{tables}{remarks}</div>"

    _repr_html_ = as_html

    def as_latex(self) -> str:
        r"""The summary as LaTeX, to place in a paper.

        Returns
        -------
        str
            A ``table`` environment that needs no package, with all text escaped.

        Examples
        --------
        >>> tracts = spdyn.read("data/boston.shp")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> print(fit.summary().as_latex().splitlines()[0])
        \begin{table}
        """
        notes = [f"{name}: {value}." for name, value in self._facts.items()] + list(self._remarks)
        return "\n".join(
            [
                r"\begin{table}",
                r"\centering",
                r"\caption{" + self._title.translate(_LATEX) + "}",
                "\n\\par\\medskip\n".join(map(table_latex, (self._table, *self._sections))),
                r"\par\smallskip{\footnotesize " + " ".join(notes).translate(_LATEX) + r"\par}",
                r"\end{table}",
            ]
        )
