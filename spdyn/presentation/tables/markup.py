"""Tables as HTML, LaTeX and Markdown, in each of which users' text stays text."""

from __future__ import annotations

import html
import re
import unicodedata
from collections.abc import Sequence

from .table import Table, figure_in, padded_columns

_CONTROLS = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029\ufffe\uffff]")
_SYMBOLS = {"×": r"\times", "−": "-", "²": "^2", "³": "^3", "≤": r"\le", "≥": r"\ge", "≠": r"\ne", "≈": r"\approx"}
_SYMBOLS |= {"→": r"\to", "∞": r"\infty", "√": r"\surd", "†": r"\dagger", "′": "'", "ς": r"\varsigma", "ο": "o"}
_SYMBOLS |= {chr(ord("₀") + digit): f"_{digit}" for digit in range(10)}
_SYMBOLS |= {
    letter: "\\" + unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_SYMBOLS |= {letter: "\\" + _SYMBOLS[letter.lower()][1:].capitalize() for letter in "ΓΔΘΛΞΠΣΥΦΨΩ"}
_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "…": r"\ldots{}", "*": "{*}"}
    | {'"': r"\texttt{\char34}", "`": r"\textasciigrave{}"}
    | {char: f"${command}$" for char, command in _SYMBOLS.items()}
)
_RULE = r"\hline\noalign{\smallskip}"
_MARKDOWN = re.compile(r"[\\`*\[\]|~$#^@]|(?<![^\W_])_|_(?![^\W_])|(?<=:)/|(?<=www)\.")


def one_line(text: str) -> str:
    return _CONTROLS.sub(" ", text)


def latex_text(text: str) -> str:
    # Two hyphens would join into a dash.
    return re.sub(r"-(?=-)", "-{}", one_line(text).translate(_LATEX))


def markdown_text(text: str) -> str:
    escaped = _MARKDOWN.sub(r"\\\g<0>", one_line(text)).replace("&", "&amp;")
    # At the start of a paragraph these would begin a list or a quotation.
    escaped = re.sub(r"^(\d*)([-+>.)])(?= |$)", r"\1\\\2", escaped.lstrip())
    return re.sub(r"<(?! )|^>", lambda match: html.escape(match[0]), escaped)


def table_html(table: Table) -> str:
    sides = table.alignments()

    def row(entries: Sequence[str], tag: str, style: str = "") -> str:
        aligned = (
            f'<{tag} style="text-align:{side}{style}">{html.escape(entry)}</{tag}>'
            for side, entry in zip(sides, entries, strict=True)
        )
        return f"<tr>{''.join(aligned)}</tr>"

    def style(at: int) -> str:
        rule = ";border-top:1px solid" if at in table.rules else ""
        return rule + (";font-style:italic" if at in table.headings else "")

    body = "".join(row(entries, "td", style(at)) for at, entries in enumerate(table.rows))
    return f"<table><thead>{row(table.header, 'th')}</thead><tbody>{body}</tbody></table>"


def _latex_entry(entry: str) -> str:
    """Numbers get real minus signs, and stars that do not push them out of line."""
    if (figure := figure_in(entry)) is None:
        return latex_text(entry)
    body, stars = figure
    body = re.sub(r"(?<!e)-", "$-$", body).replace("<", "$<$").replace("inf", r"$\infty$")
    return body + (r"\rlap{$^{" + stars.replace("†", r"\dagger") + "}$}" if stars else "")


def table_latex(table: Table) -> str:
    figures = (figure_in(entry) for row in table.rows for entry in row[1:])
    has_stars = any(stars for _, stars in filter(None, figures))
    room_for_stars = r"@{\hspace{2em}}" if has_stars else ""
    first, *others = (side[0] for side in table.alignments())
    columns = first + "".join(side + room_for_stars for side in others)
    lines = [r"\begin{tabular}{" + columns + "}", _RULE, " & ".join(map(latex_text, table.header)) + r" \\"]
    lines.append(_RULE)
    for at, (name, *entries) in enumerate(table.rows):
        label = r"\textit{" + latex_text(name) + "}" if at in table.headings else latex_text(name)
        if at in table.rules:
            lines.append(_RULE)
        lines.append(" & ".join([label, *map(_latex_entry, entries)]) + r" \\")
    return "\n".join([*lines, r"\hline", r"\end{tabular}"])


def table_markdown(table: Table) -> str:
    def entry(text: str) -> str:
        figure = figure_in(text)
        return markdown_text(text) if figure is None else figure[0] + markdown_text(figure[1]).replace("\\+", "+")

    rows = [
        [f"**{markdown_text(name)}**" if at in table.headings else markdown_text(name), *map(entry, entries)]
        for at, (name, *entries) in enumerate(table.rows)
    ]
    columns = padded_columns(Table([*map(markdown_text, table.header)], rows, centred=table.centred))
    ends = {"left": ":-", "right": "-:", "center": "::"}
    for column, side in zip(columns, table.alignments(), strict=True):
        column.insert(1, ends[side][0] + "-" * max(len(column[0]) - 2, 1) + ends[side][1])
    return "\n".join(f"| {' | '.join(entries)} |" for entries in zip(*columns, strict=True))
