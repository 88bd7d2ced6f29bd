"""``spdyn search``."""

from __future__ import annotations

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

import spdyn

from ..options import Conduct, Workers, given, grouped, option
from ..output import Tabulation
from ..prediction import Folds
from ..source import Keys, Reading
from ..specification import DESCRIPTIONS, Specification, has_durbin_terms, model_name, specified
from ..weights_options import KINDS, WeightsRecipe


@grouped
def search(
    file: Annotated[Path, typer.Argument(help="A layer or a table.")],
    formulas: Annotated[list[str], typer.Argument(help="One or more, with the same outcome.")],
    *,
    model: Annotated[list[str] | None, option(help=f"{', '.join(DESCRIPTIONS)}. Repeatable. Default: sar.")] = None,
    weights: Annotated[list[str] | None, option(help=f"{KINDS}. Repeatable. Default: queen.")] = None,
    durbin: Annotated[bool, option("--durbin", help="Try each model with Durbin terms as well.")] = False,
    criterion: Annotated[str, option(help="aic (default), bic, or cv for the held-out error.")] = "aic",
    method: Annotated[str | None, option(help="The method of every fit. One with no likelihood needs cv.")] = None,
    held_out: Folds,
    keys: Keys,
    reading: Reading,
    recipe: WeightsRecipe,
    specification: Specification,
    tabulation: Tabulation,
    workers: Workers,
    conduct: Conduct,
) -> None:
    """Fit every combination of formula, model and weights, and rank them."""
    names = [model_name(text) for text in model or ["sar"]]
    tabulation.check(conduct.overwrite)
    with conduct.reporting(), workers.working():
        checked = specification.checked(formulas)
        data, keys = keys.lengthened(reading.read_for(file, checked, keys), checked, [])
        builder = recipe.family if names == ["mrsar"] else recipe.build
        kinds = weights or ["exp" if names == ["mrsar"] else "queen"]
        drop_empty = specification.missing == "drop" and all(map(recipe.needs_shapes, kinds))
        joined = keys.separate_layer()
        shapes = keys.shapes(data, joined, drop_empty=drop_empty)
        built = {kind: builder(kind, shapes, keys.unit) for kind in kinds}
        models = {name: partial(specified, name) for name in names}
        if durbin:
            plain = [name for name in names if not has_durbin_terms(name)]
            models |= {f"{name} Durbin": partial(specified, name, durbin=True) for name in plain}
        id_names = [candidate.ids.name for candidate in built.values()]
        unit = keys.unit or next((name for name in id_names if name in data.columns), None)
        options = given(unit=unit, time=keys.time, geometry=joined if drop_empty else None, **asdict(specification))
        ranking = {"criterion": criterion, "fit_options": given(method=method), **held_out.keywords()}
        found = spdyn.search(formulas, data, built, models=models, options=options, **ranking)
    tabulation.deliver(found.summary(), conduct.overwrite)
