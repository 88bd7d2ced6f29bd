"""A fit and what was asked of it, as text."""

from __future__ import annotations

from typing import Any

_PRINTED_ROWS = 20
_IMPACTS = ("impacts", "impacts_by_variable")


def summary_with(result: Any, statistics: dict[str, Any], *, with_keys: bool = False) -> Any:
    """The summary, with the impacts and diagnostics among the ``statistics``."""
    from ..presentation.facts import summarise, unasked_diagnostics
    from ..presentation.impact_rows import impacts_title, is_dynamic

    title = impacts_title(is_dynamic(result), statistics.get("horizon", "short"))
    titles = [f"{title} by term", f"{title} by variable"] if "impacts_by_variable" in statistics else [title]
    impacts = {each: statistics[name] for each, name in zip(titles, _IMPACTS, strict=False) if name in statistics}
    diagnostics = statistics["diagnostics"] if "diagnostics" in statistics else unasked_diagnostics(result)
    return summarise(result, True, impacts, diagnostics, with_keys=with_keys)


def in_words(result: Any, statistics: dict[str, Any]) -> dict[str, Any]:
    """What the summary says that JSON would otherwise lack."""
    from ..presentation.diagnosis import diagnostic_verdicts
    from ..presentation.facts import weights_in_words
    from ..presentation.naming import model_title
    from ..presentation.phrasing import phrased

    weights = result._fit.design.weights
    words = {"model_name": model_title(result._fit), "weights": None if weights is None else weights_in_words(weights)}
    verdicts = diagnostic_verdicts(result, statistics["diagnostics"]) if "diagnostics" in statistics else None
    advice = {"warnings": result.warnings} | ({} if verdicts is None else {"verdicts": verdicts})
    return words | {name: [phrased(each) for each in texts] for name, texts in advice.items()}


def _statistic(name: str, value: Any) -> str:
    from ..presentation.digits import number
    from ..presentation.summary import paragraph
    from ..presentation.tables import formatted, table_lines

    words = name.replace("_", " ")
    if isinstance(value, tuple):
        return f"95% {words}: {number(value[0])} to {number(value[1])}"
    if hasattr(value, "columns"):
        return "\n".join(table_lines(formatted(value, words.capitalize())))
    return "\n".join(paragraph(repr(each), 120) for each in value)


def _by_unit(name: str, table: Any) -> str:
    from ..presentation.digits import number
    from ..presentation.responses import shock_tables
    from ..presentation.tables import table_lines

    title = name.capitalize().replace("_", " ")
    if name == "shock":
        tables = ("\n".join(table_lines(each)) for each in shock_tables(table, table.attrs["shocked"]))
        return "\n\n".join([table.attrs["description"], *tables])
    if "cluster" in table.columns:
        title += ": " + ", ".join(f"{count:,} {kind}" for kind, count in table["cluster"].value_counts().items())
        table = table.sort_values("pvalue", kind="stable").head(_PRINTED_ROWS // 2)
        title += ". The smallest p-values:"
    return f"{title}\n{table.to_string(max_rows=_PRINTED_ROWS, float_format=number)}"


def as_text(result: Any, statistics: dict[str, Any], tables: dict[str, Any]) -> str:
    shown = (*_IMPACTS, "horizon", "diagnostics")
    sections = [summary_with(result, statistics, with_keys="diagnostics" in statistics).as_text()]
    sections += [_statistic(name, value) for name, value in statistics.items() if name not in shown]
    return "\n\n".join([*sections, *(_by_unit(name, table) for name, table in tables.items())])
