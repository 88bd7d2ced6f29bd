"""Printing and saving what a command made."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, ClassVar

import spdyn

from .._errors import GeometryError, SpdynError
from .._messages import phrased
from .._progress import announce
from ..io.files import check_writable
from .destinations import point_out_stale_files
from .mapping import MapStyle
from .options import Conduct, has_geometry, option
from .wording import remedies_as_json

_PRINTED_ROWS = 20
_IMPACTS = ("impacts", "impacts_by_variable")


def summary_with(result: Any, statistics: dict[str, Any], *, with_keys: bool = False) -> Any:
    """The summary, with the impacts and diagnostics among the ``statistics``."""
    from ..presentation.tables.impacts import impacts_title
    from ..results.interface import fit_of
    from ..results.reporting.summary import summarise, unasked_diagnostics

    title = impacts_title(fit_of(result).is_dynamic, statistics.get("horizon", "short"))
    titles = [f"{title} by term", f"{title} by variable"] if "impacts_by_variable" in statistics else [title]
    impacts = {heading: statistics[name] for heading, name in zip(titles, _IMPACTS, strict=False) if name in statistics}
    diagnostics = statistics["diagnostics"] if "diagnostics" in statistics else unasked_diagnostics(result)
    return summarise(result, True, impacts, diagnostics, with_keys=with_keys)


def in_words(result: Any, statistics: dict[str, Any]) -> dict[str, Any]:
    """What the summary says that JSON would otherwise lack."""
    from ..presentation.text.diagnosis import diagnostic_verdicts
    from ..results.interface import fit_of
    from ..results.reporting.description import describe, weights_in_words

    model = describe(fit_of(result))
    weights = fit_of(result).design.weights
    words = {"model_name": model.title, "weights": None if weights is None else weights_in_words(weights)}
    verdicts = diagnostic_verdicts(model, statistics["diagnostics"]) if "diagnostics" in statistics else None
    advice = {"warnings": result.warnings} | ({} if verdicts is None else {"verdicts": verdicts})
    return words | {name: [phrased(text) for text in texts] for name, texts in advice.items()}


def _statistic(name: str, value: Any) -> str:
    from ..presentation.tables.table import formatted, number, table_lines
    from ..presentation.text.summary import paragraph

    words = name.replace("_", " ")
    if isinstance(value, tuple):
        return f"95% {words}: {number(value[0])} to {number(value[1])}"
    if hasattr(value, "columns"):
        return "\n".join(table_lines(formatted(value, words.capitalize())))
    return "\n".join(paragraph(repr(test), 120) for test in value)


def _by_unit(name: str, table: Any) -> str:
    from ..presentation.tables.impacts import shock_tables
    from ..presentation.tables.table import number, table_lines

    title = name.capitalize().replace("_", " ")
    if name == "shock":
        tables = ("\n".join(table_lines(part)) for part in shock_tables(table, table.attrs["shocked"]))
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


def check_outputs(
    overwrite: bool, *, layer: Path | None = None, picture: Path | None = None, other: Path | None = None
) -> None:
    """Refuse a bad destination before the long work, not after it."""
    if layer is not None:
        from ..io.writing.layers import check_layer_path

        check_layer_path(layer, overwrite)
    if picture is not None:
        from ..presentation.maps import check_picture_path

        check_picture_path(picture, overwrite)
    if other is not None:
        check_writable(other, overwrite)


def save_map(draw: Callable[[], Any], path: Path, overwrite: bool) -> None:
    import matplotlib.pyplot as plt

    from ..presentation.maps import save_figure

    announce(f"drawing {path.name}")
    figure = draw().figure
    save_figure(figure, path, overwrite)
    plt.close(figure)


def _with_shapes(predicted: Any) -> Any:
    if not has_geometry(predicted):
        raise GeometryError("--out and --map need geometry, and the rows to predict have none. Use a layer, or --json.")
    return predicted


def _keyed(result: Any, predicted: Any) -> Any:
    """The predictions without the other columns of their rows."""
    from ..results.interface import fit_of

    keys = fit_of(result).design.request.keys
    named = [key for key in (keys.unit, keys.time) if key in predicted.columns]
    table = predicted[[*named, "prediction", "std_error", "lower", "upper"]]
    return table.set_index(named) if named else table


def _jsonable(value: Any) -> Any:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = dataclasses.asdict(value)
    if hasattr(value, "to_dict"):
        value = value.to_dict("index") if value.ndim == 2 else value.to_dict()
    if isinstance(value, dict):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    # JSON has no NaN.
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _dumped(value: Any) -> str:
    return json.dumps(_jsonable(value), indent=2, allow_nan=False, default=str)


def _with_remedies(result: Any, checks: Any) -> Any:
    """The table of checks, with each remedy as data too."""
    from ..results.interface import remedies_of_checks

    messages = remedies_of_checks(result)
    rows = zip(checks["assumption"], checks["remedy"], strict=True)
    return checks.assign(remedies=[remedies_as_json(messages[name]) if remedy else [] for name, remedy in rows])


def _as_json(result: Any, extras: dict[str, Any], tables: dict[str, Any]) -> str:
    from ..results.interface import fit_of, phrased_checks

    names = ("params", "std_errors", "zvalues", "pvalues", "sigma2", "loglik", "aic", "bic", "nobs", "converged")
    facts = {name: getattr(result, name) for name in (*names, "r2", "r2_reduced", "r2_within", "numerics")}
    facts |= in_words(result, extras)
    if fit_of(result).is_checked:
        facts["checks"] = phrased_checks(result)
    if hasattr(result, "stability"):
        facts["stability"] = result.stability()
    if "control_" in "".join(result.params.index) and hasattr(result, "weights_equation"):
        facts["weights_equation"] = result.weights_equation().reset_index().to_dict("records")
    records = {name: table.reset_index().to_dict("records") for name, table in tables.items()}
    whole = facts | extras | records
    if "checks" in whole:
        whole["checks"] = _with_remedies(result, whole["checks"])
    return _dumped(whole | {"remedies": [remedies_as_json(warning) for warning in result.warnings]})


@dataclasses.dataclass(frozen=True)
class Tabulation:
    heading: ClassVar[str] = "Output"

    json: Annotated[bool, option("--json", help="Print JSON in place of the summary.")] = False
    table: Annotated[Path | None, option(help="Write the table as .tex, .docx, .html, .md, .xlsx or .csv.")] = None

    def check(self, overwrite: bool) -> None:
        if self.table is not None:
            from ..io.writing.tables import check_table_path

            check_table_path(self.table, overwrite)

    def deliver(self, summary: Any, overwrite: bool) -> None:
        print(_dumped(summary.to_frame().to_dict("records")) if self.json else summary.as_text(), flush=True)
        if self.table is not None:
            spdyn.export(summary, self.table, overwrite=overwrite)


@dataclasses.dataclass(frozen=True)
class Outputs(MapStyle, Tabulation):
    out: Annotated[Path | None, option(help="Write the layer as .gpkg, .shp, .geojson, .parquet or .csv.")] = None
    map: Annotated[Path | None, option(help="Draw a map as .png, .pdf or .svg.")] = None
    map_column: Annotated[
        str | None,
        option(
            help="A column (default: residual, or predictions), cluster, shock or forecast. Or a chart: coefficients, "
            "impacts[:long], moran[:observed], residuals, likelihood or decay."
        ),
    ] = None

    report: Annotated[Path | None, option(help="Write a self-contained HTML report.")] = None
    saved: Annotated[Path | None, option("--save", help="Save the fit as .spdyn, for spdyn show and load().")] = None

    def check(self, overwrite: bool) -> None:
        check_outputs(overwrite, layer=self.out, picture=self.map, other=self.report)
        check_outputs(overwrite, other=self.saved)
        self.check_style(self.map is not None)
        super().check(overwrite)

    def print(self, result: Any, header: dict[str, str], statistics: dict[str, Any], tables: dict[str, Any]) -> None:
        print(
            _as_json(result, header | statistics, tables) if self.json else as_text(result, statistics, tables),
            flush=True,
        )

    def finish(
        self,
        result: Any,
        header: dict[str, str],
        statistics: dict[str, Any],
        tables: dict[str, Any],
        predict: Callable[[], Any],
        conduct: Conduct,
    ) -> None:
        """Print first, so that rows that cannot be predicted or a file that cannot be written do not cost the fit."""
        try:
            with conduct.reporting():
                predicted = predict()
        except SpdynError:
            self.print(result, header, statistics, tables)
            if self.saved is not None:
                result.save(self.saved, overwrite=conduct.overwrite)
            raise
        shown = {} if predicted is None else {"predictions": _keyed(result, predicted)}
        self.print(result, header, statistics, tables | shown)
        with conduct.reporting():
            self.save(result, statistics, tables, conduct.overwrite, predicted)

    def save(
        self, result: Any, statistics: dict[str, Any], tables: dict[str, Any], overwrite: bool, predicted: Any = None
    ) -> None:
        """With ``predicted`` rows, they are the layer and the map, and the fitted ones go beside them."""
        from ..results.interface import fit_of
        from ..results.reporting.layer_files import write_layers

        # First, because the other outputs can be made from it if one of them fails.
        if self.saved is not None:
            result.save(self.saved, overwrite=overwrite)
        if self.out is not None:
            if predicted is None:
                write_layers(result, result.to_geodataframe(), self.out, overwrite, whole=True, further=tables)
            else:
                tables = tables | {"fitted": None}
                write_layers(result, _with_shapes(predicted), self.out, overwrite, whole=False, further=tables)
            point_out_stale_files(self.out, tables)
        if self.table is not None:
            spdyn.export(summary_with(result, statistics), self.table, overwrite=overwrite)
        if self.report is not None:
            result.report(self.report, overwrite=overwrite)
        column = self.map_column or "residual"
        if self.map is not None and predicted is not None and self.map_column in (None, "prediction", "predictions"):
            from ..results.prediction.missing import prediction_map

            save_map(lambda: prediction_map(fit_of(result), _with_shapes(predicted), self.style()), self.map, overwrite)
        elif self.map is not None:
            save_map(lambda: self.draw(result, column, tables), self.map, overwrite)
