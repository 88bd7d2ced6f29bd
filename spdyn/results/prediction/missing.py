"""Predictions of missing outcomes from the observed ones, beside the columns and shapes of their rows."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._errors import (
    ConvergenceWarning,
    EstimationError,
    GeometryError,
    IdError,
    InferenceWarning,
    MissingValueError,
    counted,
    listing,
    warn,
)
from ..._ids import column_or_level, locate
from ..._messages import Call, Message, Omission, Setting, joined
from ..._threads import serial_blas
from ...design.design import check_frame
from ...design.gaps import with_stand_ins
from ...design.layout import units_of
from ...design.periods import time_order
from ...design.prediction_rows import CellValues, Fitted, cell_values
from ...design.prediction_weights import PredictionWeights, prediction_weights
from ...estimators.core.effects import cell_columns
from ...estimators.core.prediction import RATIO, Conditional, Equations, MovingAverageEquations, Point
from ...estimators.core.problem import out_of_range
from ...estimators.static.components import UnitVariance
from ...io.shapes import active_geometry, with_shapes
from ...linalg.sparse.types import Array
from ...weights import Weights
from ...weights.interface import matrix_of, restricted
from ..fit import Fit
from ..geography import with_columns
from ..inference.hypothesis import critical_value
from ..regimes import by_cell

if TYPE_CHECKING:
    import geopandas as gpd
    from matplotlib.figure import Figure


def check_predictable(model: str, options: dict[str, Any]) -> None:
    if model == "SDPD":
        raise EstimationError(
            "Missing outcomes are predicted in cross-sections and static panels, not in dynamic ones. Use ",
            Call("forecast"),
            " for later periods, or fit SpatialPanel to fill gaps.",
        )
    if options.get("factors") is not None:
        raise EstimationError(
            "Missing outcomes cannot be predicted under common factors. Fit with ",
            Setting("effects", "twoway"),
            " and no ",
            Omission("factors"),
            ".",
        )


def fitted_parts(fit: Fit) -> Fitted:
    shapes = None
    decay = fit.coefficients.get("decay", fit.options.get("decay"))
    with suppress(GeometryError):
        shapes = fit.geography.shapes()
    linked = bool(fit.problem.engines or fit.design.durbin)
    by_period = [Weights(engine.weights, fit.design.layout.ids) for engine in fit.period_engines if linked] or None
    return Fitted(fit.design, shapes, linked, None if fit.family is None else decay, fit.family, by_period)


def absorbed_columns(options: dict[str, Any]) -> list[Hashable]:
    absorb = options.get("absorb")
    if absorb is None:
        return []
    return list(absorb) if isinstance(absorb, list | tuple) else [absorb]


def _stacked(weights: list[Weights], present: Array) -> sp.csr_array:
    """W for all cells in C order, with each period's links standardised among the units ``present`` in it."""
    periods = present.shape[1]
    if periods == 1 and present.all():
        return matrix_of(weights[0])
    entries = []
    for period, units in enumerate(map(np.flatnonzero, present.T)):
        own = weights[period % len(weights)]
        links = matrix_of(own if len(units) == own.n else restricted(own, units)).tocoo()
        entries.append((links.data, units[links.row] * periods + period, units[links.col] * periods + period))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sp.csr_array((values, (rows, columns)), (present.size,) * 2)


class Predictor:
    """The outcomes that ``values`` lack, under the estimates of ``fit``.

    Attributes
    ----------
    unknown
        The n × T cells that the arrays of ``conditional`` are for, in C order.
    unseen
        For each set of fixed effects, the cells whose level has no known outcome.
    """

    def __init__(self, fit: Fit, rows: PredictionWeights, values: CellValues) -> None:
        self._fit = fit
        self._rows = rows
        self._values = values
        self._present = ~values.no_regressors | (fit.design.request.missing != "absent")
        self.unknown = values.no_outcome & self._present
        self._levels = self._fixed_levels()
        known = ~values.no_outcome & ~values.no_regressors
        self.unseen = {name: ~np.isin(codes, codes[known]) for name, codes in self._levels.items()}
        self._sigma2 = self._innovation_variance()
        variance = fit.estimate.find(UnitVariance)
        self._at: Point = dict(fit.coefficients) | ({"decay": 0.0} if "decay" in fit.problem.extra else {})
        if variance is not None and variance.value > 0:
            self._at[RATIO] = variance.value / self._sigma2
        absorbed_levels = sum(int(self._levels[name].max()) + 1 for name in absorbed_columns(fit.model_options))
        self.conditional = Conditional(self._equations(), self._at, self._sigma2, absorbed_levels)

    def _innovation_variance(self) -> float:
        """σ², with the observations that fixed effects use up counted, which the direct approach does not do."""
        fit = self._fit
        problem = self._fit.problem
        if fit.options.get("approach") not in ("direct", "mixed") or not problem.effects.balanced:
            return fit.estimate.sigma2
        return fit.estimate.sigma2 * problem.size / problem.effects.residual_df(problem.outcome.shape)

    def _fixed_levels(self) -> dict[Hashable, Array]:
        options = self._fit.model_options
        keys = self._fit.design.request.keys
        layout = self._rows.layout
        units, periods = np.divmod(np.arange(layout.rows.size).reshape(layout.rows.shape), layout.rows.shape[1])
        levels: dict[Hashable, Array] = {}
        if options.get("effects") in ("unit", "twoway"):
            levels[keys.unit] = units
        if options.get("effects") in ("time", "twoway") or options.get("period_effects"):
            levels[keys.time] = periods
        for name in absorbed_columns(options):
            levels[name] = np.maximum(pd.factorize(self._rows.frame[name])[0][layout.rows], 0)
        return levels

    def _free_columns(self, weights: sp.csr_array | None) -> sp.csr_array:
        """Those whose coefficients the fit does not give: the fixed effects, and stand-ins for missing regressors."""
        fit = self._fit
        rows = self._rows
        values = self._values
        size = values.outcome.size
        durbin = fit.design.durbin
        skipped = values.no_regressors.ravel()
        lagging = fit.problem.lag is not None or bool(durbin)
        if weights is not None and lagging and not self._present.all():
            # The fit gives an effect of its own to a cell whose neighbours are all absent.
            whole = _stacked(rows.weights, np.ones_like(self._present))
            skipped = skipped | ((np.diff(weights.indptr) == 0) & (np.diff(whole.indptr) > 0))
        free = [cell_columns(skipped)]
        if weights is not None and durbin:
            free.append(weights @ cell_columns(values.no_regressors & self._present))
        free += [sp.csr_array((np.ones(size), (np.arange(size), codes.ravel()))) for codes in self._levels.values()]
        return sp.hstack(free, format="csr")

    def _equations(self) -> Equations:
        fit = self._fit
        rows = self._rows
        values = self._values
        weights = _stacked(rows.weights, self._present) if rows.weights else None
        errors = weights if rows.error_weights is None else _stacked([rows.error_weights], self._present)
        slope = None
        if rows.family is not None and "decay" in fit.problem.extra:
            slope = rows.family.slope(fit.coefficients["decay"])
        unit_filter = {"kkp": "lam", "general": "lam_unit"}.get(fit.options.get("random_effects") or "", "")
        scale, regime_lags = by_cell(fit, rows.frame, with_stand_ins(rows.layout.rows, values.no_regressors))
        kind = MovingAverageEquations if fit.problem.moving_average else Equations
        return kind(
            np.where(values.no_outcome, 0.0, values.outcome).ravel(),
            self.unknown.ravel(),
            {name: column.ravel() for name, column in values.regressors.items()},
            fit.design.durbin,
            weights,
            errors if fit.problem.error is not None else None,
            self._free_columns(weights),
            values.scale.ravel() * scale,
            values.outcome.shape[1],
            slope,
            unit_filter if RATIO in self._at else None,
            regime_lags,
        )

    def moments(self) -> tuple[Array, Array]:
        """The mean and the standard error of each cell; NaN where it is known or cannot be predicted."""
        fit = self._fit
        variance = self._fit.estimate.find(UnitVariance)
        names = list(fit.problem.names)
        cov = np.nan_to_num(fit.estimate.cov[:-1, :-1], nan=0, posinf=0, neginf=0)
        if RATIO in self._at and variance is not None:
            names = [*names, RATIO]
            cov = np.pad(cov, (0, 1))
            cov[-1, -1] = np.nan_to_num(variance.std_error / self._sigma2) ** 2
        mean, errors = np.full((2, *self.unknown.shape), np.nan)
        mean[self.unknown] = np.where(self.conditional.undetermined(), np.nan, self.conditional.mean)
        mean[np.any([self._values.no_regressors, *self.unseen.values()], axis=0)] = np.nan
        errors[self.unknown] = np.sqrt(self.conditional.variance(names, cov))
        return mean, np.where(np.isnan(mean), np.nan, errors)


def degrees_of_freedom(fit: Fit) -> float:
    """Least squares has exact t intervals."""
    return fit.problem.size - len(fit.problem.names) if fit.record.distribution == "t" else np.inf


def interval_table(mean: Array, errors: Array, critical: Any, index: pd.Index) -> pd.DataFrame:
    half = critical * errors
    return pd.DataFrame({"prediction": mean, "std_error": errors, "lower": mean - half, "upper": mean + half}, index)


def missing_outcomes(
    fit: Fit, data: pd.DataFrame | None, weights: Any, error_weights: Any, level: float
) -> tuple[pd.DataFrame, Array]:
    """The predictions, and the positions of their rows in ``data``."""
    critical = critical_value(level, degrees_of_freedom(fit))
    _check_estimate(fit)
    data = fit.design.data if data is None else data
    check_frame(data)
    with serial_blas():
        rows = prediction_weights(fitted_parts(fit), data, weights, error_weights)
        mean, errors, positions = _predicted(fit, rows, len(data))
    return interval_table(mean, errors, critical, data.index[positions]), positions


def _check_estimate(fit: Fit) -> None:
    check_predictable(fit.model, fit.model_options)
    if (failure := fit.estimate.failure) is not None:
        if out_of_range(fit.problem, fit.estimate.coefficients):
            raise EstimationError("This fit gives no predictions, because it did not converge: ", failure)
        warn(Message("These predictions come from a fit that did not converge: ", failure), ConvergenceWarning)


def _predicted(fit: Fit, rows: PredictionWeights, count: int) -> tuple[Array, Array, Array]:
    """The means, standard errors and positions of the missing outcomes among the first ``count`` rows."""
    values = cell_values(fit.design, rows.frame, rows.layout, absorbed_columns(fit.model_options))
    layout = rows.layout
    wanted = values.no_outcome & (layout.rows >= 0) & (layout.rows < count)
    order = np.argsort(layout.rows[wanted])
    positions = layout.rows[wanted][order]
    if not wanted.any():
        warn(
            f"No row of the data lacks {fit.design.outcome_name}, so there is nothing to predict. Make it missing in "
            "the rows that you want, or add rows for new units.",
            InferenceWarning,
        )
        return np.empty(0), np.empty(0), positions
    lacking = [replace(hole, marked=hole.marked & wanted) for hole in values.holes if (hole.marked & wanted).any()]
    causes = [hole.describe(layout) for hole in lacking[:3]]
    if values.no_regressors[wanted].all():
        raise MissingValueError(" ".join(["No row to predict has all its regressors.", *causes, "Fill them in."]))
    _warn_of_islands(fit, rows, wanted)
    predictor = Predictor(fit, rows, values)
    for name, unseen in predictor.unseen.items():
        marked = unseen & wanted & ~values.no_regressors
        if marked.any():
            causes.append(_unseen_levels(fit, rows, name, marked))
    mean, errors = (moment[wanted][order] for moment in predictor.moments())
    failed = int(np.isnan(mean).sum())
    if failed:
        cause = joined(" ", causes) or "The observed outcomes do not tell their effects apart."
        if failed == len(mean):
            raise EstimationError("No missing outcome can be predicted. ", cause)
        warn(Message(f"No prediction for {counted(failed, 'row')} of {len(mean):,}. ", cause), InferenceWarning)
    return mean, errors, positions


def _warn_of_islands(fit: Fit, rows: PredictionWeights, wanted: Array) -> None:
    if not rows.weights or not (fit.problem.lag is not None or fit.design.durbin):
        return
    alone = np.column_stack([np.diff(matrix_of(weights).indptr) == 0 for weights in rows.weights])
    ids = rows.layout.ids[(alone & wanted).any(axis=1)]
    if len(ids):
        warn(
            f"Found {counted(len(ids), 'unit')} to predict with no neighbour: {listing(ids)}. Their spatial lag is "
            "zero, so their predictions may lie far from the rest. Fit with knn weights, or attach the islands.",
            InferenceWarning,
        )


def _unseen_levels(fit: Fit, rows: PredictionWeights, name: Hashable, marked: Array) -> str:
    """Why the ``marked`` cells have no effect of ``name``; an error if they are new to the fit."""
    keys = fit.design.request.keys
    old = fit.design.layout
    layout = rows.layout
    if name in absorbed_columns(fit.model_options):
        levels = pd.Index(rows.frame[name]).take(layout.rows[marked])
        known = pd.Index(fit.design.data[name].unique())
        fix = "absorb a coarser variable"
    elif name == keys.unit:
        levels = layout.ids[marked.any(axis=1)]
        known = old.ids.append(fit.design.dropped)
        fix = Message("fit with ", Setting("effects", "random"), ", which can predict new units")
    else:
        assert layout.periods is not None
        assert old.periods is not None
        levels = layout.periods[marked.any(axis=0)]
        known = old.periods
        fix = "fit without period effects"
    levels = levels.unique()
    where = "the index" if name is None else repr(name)
    new = levels[locate(levels, known) < 0]
    if len(new):
        raise IdError(
            f"No effect can be estimated for {listing(new)} in {where}: the fit never saw them, and they have no "
            "observed outcome. Leave those rows out, or ",
            fix,
            ".",
        )
    return f"No outcome is observed for {listing(levels)} in {where}, so their effects are unknown."


# Predictions beside the columns and shapes of their rows.


def prediction_layer(fit: Fit, data: pd.DataFrame, positions: Array, found: pd.DataFrame) -> pd.DataFrame:
    """The rows of ``data`` at ``positions``. Without shapes of their own they get those of the fitted units."""
    rows = data.iloc[positions]
    keys = fit.design.request.keys
    fitted = fitted_parts(fit).shapes
    table = with_columns(rows, {name: found[name] for name in found.columns})
    if (shapes := active_geometry(rows)) is not None:
        geometry = shapes.array
    elif fitted is not None and (keys.unit in rows.columns or data is fit.design.data):
        old = units_of(fit.design.data, keys)
        first = ~old.duplicated()
        codes, units = pd.factorize(units_of(rows, keys))
        geometry = fitted.array[first].take(locate(units, old[first])[codes], allow_fill=True)
    else:
        return table

    return with_shapes(table, geometry)


def prediction_map(fit: Fit, layer: gpd.GeoDataFrame, style: dict[str, Any] | None = None) -> Figure:
    """Of the last period that has predictions, in a panel."""
    from ...presentation.result_maps import prediction_maps

    keys = fit.design.request.keys
    fitted = fitted_parts(fit).shapes
    title = f"Predicted {fit.design.outcome_name}"
    if keys.time is not None:
        layer = layer[layer["prediction"].notna().to_numpy()]
        times = column_or_level(layer, keys.time, "time")
        last = times.unique()[time_order(times.unique(), keys.time, even=False)[-1]]
        layer = layer[times == last]
        title = f"{title}, {last}"
        fitted = None if fitted is None else fitted[~units_of(fit.design.data, keys).duplicated()]
    return prediction_maps(layer, fitted, title, style or {})
