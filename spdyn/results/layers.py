"""The columns that a result puts on the map."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from .._errors import EstimationError, FormulaError, PanelError, SizeError, check_flags, listing
from .._ids import column_or_level, locate
from ..design.formulas.margins import Change
from ..design.periods import time_order
from ..linalg.engine import Engine
from ..linalg.sparse.types import Array
from ..weights import Weights
from ..weights.interface import engine_of
from .fit import Fit
from .impacts.average import impact_terms
from .impacts.local import local_impact_tables
from .inference.clusters import cluster_table
from .regimes import term_change, unsplit

if TYPE_CHECKING:
    import geopandas as gpd

Rows = TypeVar("Rows", pd.Series, pd.DataFrame)

_LOCAL = ("direct", "spill_in", "spill_out")
_AUTOMATIC_LINKS = 1_200_000
"""Local impacts need the diagonal of an inverse, which on more links would hold up the layer."""
_AUTOMATIC_TERMS = 50
"""Each takes three columns, and a shapefile holds 255."""


def needed_weights(fit: Fit) -> Weights:
    if fit.design.weights is None:
        raise EstimationError("This needs weights, and the model has none. Pass them to OLS too.")
    return fit.design.weights


def unit_column(fit: Fit, values: Array) -> pd.Series:
    layout = fit.design.layout
    return layout.spread(np.broadcast_to(values[:, None], layout.rows.shape), "")


def in_period(fit: Fit, table: Rows, period: Hashable) -> Rows:
    """One period of a table that has the rows of a panel's data."""
    layout = fit.design.layout
    assert layout.periods is not None
    (position,) = locate(pd.Index([period]), layout.periods)
    if position < 0:
        raise PanelError(f"{period!r} is not a period of the panel, which has {listing(layout.periods)}.")
    rows = layout.rows[:, position]
    return table.iloc[np.sort(rows[rows >= 0])]


def local_terms(fit: Fit) -> list[str]:
    """The regressors whose impacts differ by unit."""
    weights_change = "changing weights" in fit.features or (fit.is_dynamic and fit.problem.changing)
    if fit.estimate.failure is not None or weights_change:
        return []
    return unsplit(
        fit, [term for term in impact_terms(fit) if fit.problem.lag is not None or term in fit.design.durbin]
    )


def _local_changes(fit: Fit, terms: list[str]) -> dict[str, Change]:
    """``terms``, and through the formula each variable that enters several."""
    changes: dict[str, Change] = {name: term_change(fit, name) for name in terms}
    margins = fit.margins()
    for name in margins.entangled():
        try:
            changes |= {
                label: change
                for label, change in margins.changes_of(name)
                if label in (name, *terms) and np.isfinite(sum(map(np.sum, change.values())))
            }
        except (SizeError, FormulaError):
            # The term alone would pass for the variable's whole effect.
            changes.pop(name, None)
    return changes


def _are_quick(engine: Engine) -> bool:
    return engine.dense or (engine.weights.nnz <= _AUTOMATIC_LINKS and not engine.structure.fills_in)


def quick_local_terms(fit: Fit) -> list[str]:
    """Those whose local impacts keep no one waiting."""
    terms = local_terms(fit)
    return terms if terms and _are_quick(engine_of(needed_weights(fit))) else []


def build_layer(fit: Fit, columns: dict[str, pd.Series], local_impacts: bool | None, wanted: str) -> gpd.GeoDataFrame:
    """``columns`` and the local impacts, on the shapes. ``wanted`` is a column to include even if it is costly."""
    terms = local_terms(fit)
    design = fit.design
    for name, codes in design.groups.items():
        columns = columns | {f"effect_{name}": design.by_row(fit.effects[name][codes], "", design.no_regressors)}
    if local_impacts is None:
        if len(terms) > _AUTOMATIC_TERMS:
            terms = [term for term in terms if not term.endswith("]")]
        local_impacts = 0 < len(terms) <= _AUTOMATIC_TERMS and bool(quick_local_terms(fit))
    check_flags(local_impacts=local_impacts)
    if terms and (local_impacts or wanted.startswith(_LOCAL)):
        tables = local_impact_tables(fit, fit.whole_map(), _local_changes(fit, terms), 0)
        for term, table in tables.items():
            columns = columns | {f"{kind}_{term}": unit_column(fit, table[kind].to_numpy()) for kind in _LOCAL}
    if wanted == "cluster":
        columns = columns | {"cluster": cluster_table(fit, needed_weights(fit))["cluster"]}
    return fit.geography.layer(columns)


def by_unit(fit: Fit, table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """One row for each unit and one column for each map, and what the maps show."""
    design = fit.design
    unit = design.request.keys.unit
    time = design.request.keys.time
    if table.columns.name == "horizon":
        return table.add_prefix("horizon "), "response"
    has_time = time is not None and time in (*table.columns, *table.index.names)
    if time is not None and not has_time and table.index.equals(design.layout.index):
        table = table.assign(**{str(name): design.data[name] for name in (unit, time) if name in design.data.columns})
        has_time = time in table.columns
    values = table.drop(columns=[unit, time], errors="ignore").select_dtypes("number")
    if not has_time:
        if unit in table.columns:
            values = values.set_axis(table[unit])
        return values, ", ".join(map(str, values.columns))
    units = table.index if unit is None else column_or_level(table, unit, "unit")
    cells = pd.MultiIndex.from_arrays([units, column_or_level(table, time, "time")])
    by_period = values.iloc[:, 0].set_axis(cells).unstack().dropna(axis=1, how="all")
    return by_period.iloc[:, time_order(by_period.columns, time, even=False)], str(values.columns[0])
