"""The part of a result that faces the map."""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import EstimationError, OptionError, SizeError, suggestion
from .._flags import check_flags
from .._ids import column_or_level
from ..design.formulas.margins import Change
from ..design.periods import time_order
from ..estimators.core.process import Horizon
from ..linalg.engine import Engine
from ..linalg.sparse.types import Array
from .fit import Fit
from .impacts import change_of, impact_terms
from .local import local_impact_tables, local_moran

if TYPE_CHECKING:
    import geopandas as gpd
    from matplotlib.axes import Axes

_SIGNED = ("residual", "response")
_LOCAL = ("direct", "spill_in", "spill_out")
_AUTOMATIC_LINKS = 1_200_000
_AUTOMATIC_TERMS = 50
"""Each takes three columns, and a shapefile holds 255."""


class Mappable:
    _fit: Fit

    @property
    def residuals(self) -> pd.Series:
        """The innovations e, on the caller's index; NaN in rows that were not used."""
        return self._fit.design.layout.spread(self._fit.innovations(), "residual")

    @property
    def fitted(self) -> pd.Series:
        """The reduced form S⁻¹Xβ, on the caller's index; NaN in rows that were not used."""
        return self._fit.design.layout.spread(self._fit.reduced_form, "fitted")

    @property
    def _current_engine(self) -> Engine:
        if self._fit.design.weights is None:
            raise EstimationError("This needs weights, and the model has none. Pass them to OLS too.")
        return self._fit.design.weights._engine

    def _horizon(self, horizon: int | str) -> Horizon:
        return 0

    def local_impacts(self, term: str, horizon: str = "short") -> pd.DataFrame:
        """Exact impacts by unit: ``direct``, ``spill_in`` from all other units, and ``spill_out`` to them.

        Parameters
        ----------
        term
            A column of the data, which acts through every term that it enters, or the name of one regressor.
        horizon
            ``"short"``, or for a dynamic panel ``"long"``.
        """
        if not isinstance(horizon, str) or horizon not in ("short", "long"):
            raise OptionError(
                f"Local impacts are for the 'short' or 'long' run, not {horizon!r}. For a path, use shock()."
            )
        if self._fit.estimate.failure is not None:
            raise EstimationError(f"This fit has no impacts, because it did not converge: {self._fit.estimate.failure}")
        changes = {term: change_of(self._fit, term)}
        return local_impact_tables(self._fit, self._current_engine, changes, self._horizon(horizon))[term]

    def residual_clusters(self, level: float = 0.05) -> pd.DataFrame:
        """The local Moran statistic of each residual, within its period, and the ``cluster`` it is in at ``level``."""
        if not isinstance(level, Real) or not 0 < float(level) < 1:
            raise OptionError(f"level is the significance level of each test, such as 0.05, not {level!r}.")
        self._current_engine  # noqa: B018
        design, residuals = self._fit.design, self._fit.innovations()
        assert design.weights is not None
        table = pd.concat(pd.DataFrame(local_moran(design.weights._matrix, each, level)) for each in residuals.T)
        table.index = design.layout.rows[:, -residuals.shape[1] :].T.ravel()
        return table.reindex(range(len(design.layout.index))).set_axis(design.layout.index)

    def _by_row(self, values: Array) -> pd.Series:
        layout = self._fit.design.layout
        return layout.spread(np.broadcast_to(values[:, None], layout.rows.shape), "")

    def _layer_columns(self) -> dict[str, pd.Series]:
        design = self._fit.design
        return {
            "observed": design.layout.spread(design.outcome, "observed"),
            "fitted": self.fitted,
            "residual": self.residuals,
        }

    def _local_terms(self) -> list[str]:
        """The regressors whose impacts differ by unit."""
        fit = self._fit
        terms = impact_terms(fit) if fit.estimate.failure is None and not fit.problem.changing else []
        return [term for term in terms if fit.problem.lag is not None or term in fit.design.durbin]

    def _local_changes(self, terms: list[str]) -> dict[str, Change]:
        """``terms``, and through the formula each variable that enters several."""
        changes: dict[str, Change] = {name: {name: 1.0} for name in terms}
        margins = self._fit.margins()
        for name in margins.entangled():
            with suppress(SizeError):
                changes |= {
                    label: change
                    for label, change in margins.changes_of(name)
                    if label in (name, *terms) and np.isfinite(sum(map(np.sum, change.values())))
                }
        return changes

    def _local_impacts_are_quick(self) -> bool:
        engine = self._current_engine
        return engine.dense or (engine.weights.nnz <= _AUTOMATIC_LINKS and not engine.structure.fills_in)

    def _layer(self, local_impacts: bool | None, wanted: str = "") -> gpd.GeoDataFrame:
        """``wanted`` is a column to include even if it is costly."""
        self._fit.geography.shapes()
        columns, terms = self._layer_columns(), self._local_terms()
        if local_impacts is None:
            if len(terms) > _AUTOMATIC_TERMS:
                terms = [each for each in terms if not each.endswith("]")]
            local_impacts = 0 < len(terms) <= _AUTOMATIC_TERMS and self._local_impacts_are_quick()
        check_flags(local_impacts=local_impacts)
        if terms and (local_impacts or wanted.startswith(_LOCAL)):
            changes = self._local_changes(terms)
            for term, table in local_impact_tables(self._fit, self._current_engine, changes, 0).items():
                columns |= {f"{kind}_{term}": self._by_row(table[kind].to_numpy()) for kind in _LOCAL}
        if wanted == "cluster":
            columns["cluster"] = self.residual_clusters()["cluster"]
        return self._fit.geography.layer(columns)

    def to_geodataframe(self, *, local_impacts: bool | None = None) -> gpd.GeoDataFrame:
        """The caller's rows and columns on their shapes, with ``observed``, ``fitted`` and ``residual``.

        Local impacts are added as ``direct_x``, ``spill_in_x`` and ``spill_out_x``; by default up to 1.2 million links
        and 50 regressors, beyond which dummies are left out first.
        """
        return self._layer(local_impacts)

    def on_geometry(self, values: pd.Series | pd.DataFrame) -> gpd.GeoDataFrame:
        """A table from this result, or any other that is keyed by unit, with each row's shape."""
        return self._fit.geography.join(pd.DataFrame(values))

    def to_file(
        self, path: str | PathLike[str], *, values: Any = None, layer: str | None = None, overwrite: bool = False
    ) -> None:
        """Write :meth:`to_geodataframe`, or a table of ``values`` on its geometry, in the format of the suffix.

        An existing file is refused without ``overwrite``. With it, a GeoPackage keeps its other layers.
        """
        from ..io.writing import check_layer_path, write_layer

        check_flags(overwrite=overwrite)
        check_layer_path(Path(path).expanduser(), overwrite)
        write_layer(
            self.to_geodataframe() if values is None else self.on_geometry(values),
            path,
            layer=layer,
            overwrite=overwrite,
        )

    def _one_map(self, column: str, period: Any) -> tuple[gpd.GeoDataFrame, str]:
        """The layer with one row for each unit, and the end of its title."""
        if period is not None:
            raise OptionError("A cross-section has no periods. Leave period= out.")
        return self._layer(False, column), ""

    def _checked_map(self, column: str, period: Any) -> tuple[gpd.GeoDataFrame, str]:
        layer, when = self._one_map(str(column), period)
        if column not in layer.columns or column == "geometry":
            raise OptionError(f"The layer has no column {column!r} to map. {suggestion(column, layer.columns[-2::-1])}")
        return layer, when

    def plot(self, column: Any = "residual", *, period: Any = None, ax: Axes | None = None, **style: Any) -> Any:
        """Map a column of :meth:`to_geodataframe`, ``"cluster"``, or a Series by unit, and return the axes.

        A panel is mapped in one ``period``, by default the last. A table by unit, such as a shock or a forecast,
        gives a figure of small maps on one colour scale. ``style`` goes to geopandas' ``plot``.
        """
        from ..presentation.maps import choropleth, small_multiples

        heading = f"{self._fit.model} of {self._fit.design.outcome_name}"
        if isinstance(column, pd.Series | pd.DataFrame):
            table, subject = self._by_unit(pd.DataFrame(column))
            layer = self.on_geometry(table.rename(columns=str))
            if table.shape[1] > 1:
                return small_multiples(layer, f"{heading}: {subject}", centred=subject in _SIGNED, style=style)
            column, when = str(table.columns[0]), ""
        else:
            layer, when = self._checked_map(column, period)
        label = "residual clusters" if column == "cluster" else str(column).replace("_", " ")
        return choropleth(layer, column, f"{heading}: {label}{when}", centred=column in _SIGNED, ax=ax, style=style)

    def explore(self, column: str = "residual", *, period: Any = None, **style: Any) -> Any:
        """As :meth:`plot`, as an interactive folium map. ``style`` goes to geopandas' ``explore``."""
        from ..presentation.interactive import explore

        layer, unit = self._checked_map(column, period)[0], self._fit.design.request.keys.unit
        ids = layer.index.to_flat_index() if unit is None else column_or_level(layer, unit, "unit")
        shown = layer[[*dict.fromkeys([column, "observed", "fitted", "residual"]), "geometry"]].copy()
        shown.insert(0, "unit id", ids.map(str))
        return explore(shown, column, centred=column in _SIGNED, style=style)

    def _reported_maps(self) -> list[Callable[[], Any]]:
        design, shapes = self._fit.design, self._fit.geography.shapes()
        columns = ["observed", "fitted", "residual", *["cluster"] * (design.weights is not None)]
        columns += ["unit_effect"] * (design.layout.periods is not None) + [
            f"spill_in_{each}" for each in self._local_terms()[:1] if self._local_impacts_are_quick()
        ]
        maps: list[Callable[[], Any]] = [functools.partial(self.plot, each) for each in columns]
        if design.weights is not None:
            from ..presentation.maps import draw_graph

            maps.append(
                functools.partial(draw_graph, shapes.iloc[design.layout.rows[:, -1]], design.weights._matrix, None)
            )
        return maps

    def _by_unit(self, table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
        """One row for each unit and one column for each map, and what the maps show."""
        design = self._fit.design
        unit, time = design.request.keys.unit, design.request.keys.time
        if table.columns.name == "horizon":
            return table.add_prefix("horizon "), "response"
        if (
            time is not None
            and time not in (*table.columns, *table.index.names)
            and table.index.equals(design.layout.index)
        ):
            table = table.assign(
                **{str(name): design.data[name] for name in (unit, time) if name in design.data.columns}
            )
        values = table.drop(columns=[unit, time], errors="ignore").select_dtypes("number")
        if time is None or time not in (*table.columns, *table.index.names):
            return values.set_axis(table[unit]) if unit in table.columns else values, ", ".join(
                map(str, values.columns)
            )
        keys = [
            table.index if unit is None else column_or_level(table, unit, "unit"),
            column_or_level(table, time, "time"),
        ]
        by_period = values.iloc[:, 0].set_axis(pd.MultiIndex.from_arrays(keys)).unstack().dropna(axis=1, how="all")
        return by_period.iloc[:, time_order(by_period.columns, time, even=False)], str(values.columns[0])
