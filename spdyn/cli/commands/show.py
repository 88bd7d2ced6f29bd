"""``spdyn show``."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

import spdyn

from ..._errors import OptionError
from ..analysis import Analysis
from ..mapping import is_chart
from ..options import Conduct, Workers, grouped, option
from ..output import Outputs
from ..prediction import Prediction
from ..source import Keys, Reading
from ..specification import MODELS
from ..weights_options import Variation, WeightsRecipe


def _refuse_refit(**_: Any) -> NoReturn:
    raise OptionError("That test fits a second model, which show never does. Ask for it with spdyn fit.")


@grouped
def show(
    file: Annotated[Path, typer.Argument(help="A .spdyn file, from --save or save().")],
    analysis: Analysis,
    prediction: Prediction,
    outputs: Outputs,
    reading: Reading,
    variation: Variation,
    workers: Workers,
    conduct: Conduct,
    weights: Annotated[
        Path | None, option(help="With --forecast and --vary-on: a weights file with the links to weight.")
    ] = None,
    standardize: Annotated[str, option(help="Of a forecast's weights: row (default), spectral or none.")] = "row",
    trust_formula: Annotated[
        bool, option("--trust-formula", help="Run Python code in the file's formula. Only for files that you trust.")
    ] = False,
) -> None:
    """Print, tabulate, map or report a saved fit, without fitting again."""
    from ...results.interface import fit_of

    outputs.check(conduct.overwrite)
    with conduct.reporting(), workers.working():
        result = spdyn.load(file, trust_formula=trust_formula)
        fit = fit_of(result)
        new_rows = prediction.rows(reading)
        if outputs.out or (outputs.map and not is_chart(result, outputs.map_column or "")):
            fit.geography.shapes()
        keys = Keys(fit.model_options.get("unit"), fit.model_options.get("time"))
        if variation.vary_on and weights is None:
            raise OptionError("--vary-on weights the links of a file. Name it with --weights.")
        base = None if weights is None else spdyn.weights.read(weights)
        by_period = variation.builder(base, keys, WeightsRecipe(standardize=standardize), reading)
        statistics = analysis.statistics(result, _refuse_refit)
        tables = analysis.tables(result, reading, by_period)
    model = next(name for name, kind in MODELS.items() if kind == fit.model)
    outputs.finish(
        result,
        {"model": model, "formula": fit.design.request.formula},
        statistics,
        tables,
        partial(prediction.table, result, new_rows),
        conduct,
    )
