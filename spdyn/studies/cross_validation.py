"""The error of a model on outcomes that it has not seen."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import (
    EstimationError,
    InferenceWarning,
    OptionError,
    SpdynWarning,
    counted,
    ignoring_warnings,
    plain,
    warn,
)
from .._messages import Message
from .._parallel import jobs
from .._progress import Listener, reporting
from ..design.design import Design
from ..design.prediction_rows import CellValues, cell_values
from ..design.prediction_weights import weights_as_fitted
from ..estimators.core.problem import out_of_range
from ..linalg.sparse.types import Array
from ..models.base import Model
from ..models.interface import (
    as_it_would_be_fitted,
    design_of,
    fitted_quietly,
    geography_of,
    name_of,
    options_of,
    plan_of,
    with_design,
)
from ..presentation.text.summary import Summary, Table
from ..results.classes.result import Result
from ..results.fit import Fit
from ..results.inference.hypothesis import critical_value
from ..results.interface import fit_of
from ..results.prediction.missing import (
    Predictor,
    absorbed_columns,
    check_predictable,
    degrees_of_freedom,
    fitted_parts,
    interval_table,
)
from ..storage.rebuilding import model_of
from .attempts import Attempt, attempt, attempt_all
from .folds import check_folds, fold_of_rows

_IMPUTATION_ROUNDS = 6
"""Fits to a fold with drawn outcomes. Each leaves a third of the starting values' pull when a fifth is held out."""

_DRAWN = "This method needs every outcome, so in each fold the held-out ones were drawn from the model, given the rest."


class CrossValidation:
    """The held-out errors that :func:`~spdyn.cross_validate` found, on the scale of the left of the formula.

    Attributes
    ----------
    rmse, mae, coverage : float
        Over all held-out rows: the root mean squared error, the mean absolute error, and the share of the outcomes
        that lie within their intervals.
    table : pandas.DataFrame
        The same and the number of ``rows``, for each fold and for ``"all"``.
    predictions : pandas.DataFrame
        On the index of the data: ``fold``, ``observed``, ``prediction``, ``std_error``, ``lower``, ``upper``, and the
        ``error``, observed less predicted. NaN in rows that were never held out.
    warnings : list of str
        Those of the folds' fits.

    Examples
    --------
    >>> tracts = spdyn.read("sample:boston")
    >>> found = spdyn.cross_validate(spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)))
    >>> print(f"{found.rmse:.2f}")
    0.16
    """

    def __init__(self, predictions: pd.DataFrame, title: str, warnings: list[str], notes: list[str]) -> None:
        """Internal."""
        self.predictions = predictions
        self.warnings = warnings
        self._title = title
        self._notes = notes
        scored = predictions[predictions["prediction"].notna().to_numpy()]
        by_fold = {plain(fold): _scores(rows) for fold, rows in scored.groupby("fold", observed=True)}
        overall = _scores(scored)
        self.table = pd.DataFrame([*by_fold.values(), overall], pd.Index([*by_fold, "all"], name="fold"))
        self.rmse = float(overall["rmse"])
        self.mae = float(overall["mae"])
        self.coverage = float(overall["coverage"])

    def __repr__(self) -> str:
        return f"<CrossValidation: {counted(len(self.table) - 1, 'fold')}, RMSE {self.rmse:.4g}; see .summary()>"

    def summary(self) -> Summary:
        """The errors by fold laid out for reading, with every warning under them.

        Returns
        -------
        Summary
            Text to print, which also renders as HTML and LaTeX.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> print(spdyn.cross_validate(spdyn.OLS("log(value) ~ rooms", tracts)).summary().splitlines()[0])
        OLS of log(value), held out in 5 random folds
        """
        rows = [
            [str(fold), f"{count:,}", f"{rmse:.4g}", f"{mae:.4g}", f"{coverage:.3f}"]
            for fold, count, rmse, mae, coverage in self.table.itertuples()
        ]
        remarks = [*self._notes, *(f"Warning: {warning}" for warning in self.warnings)]
        return Summary(self._title, {}, Table(["fold", *self.table.columns], rows), remarks, self.table.reset_index())


def _scores(rows: pd.DataFrame) -> dict[str, Any]:
    errors = rows["error"]
    covered = rows["observed"].between(rows["lower"], rows["upper"])
    return {
        "rows": len(rows),
        "rmse": np.sqrt((errors**2).mean()),
        "mae": errors.abs().mean(),
        "coverage": covered.mean(),
    }


def cross_validate(
    model: Model[Any] | Result,
    *,
    folds: int | str = 5,
    blocks: str = "random",
    fit_options: Mapping[str, Any] | None = None,
    level: float = 0.95,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | Listener = False,
) -> CrossValidation:
    """Hold out each fold in turn, fit the rest, and measure the error of ``predict_missing`` on it.

    Held-out units stay on the map and keep their regressors. Only their outcomes are hidden.

    Parameters
    ----------
    model : Model or Result
        A cross-section or a static panel. A result is validated with the options that it was fitted with.
    folds : int or str, default 5
        The number of folds, or a column of the data whose values name them.
    blocks : {"random", "spatial"}, default "random"
        ``"random"`` holds out scattered rows, as when gaps are filled. ``"spatial"`` holds out compact blocks, as when
        new areas are predicted. They come from the geometry, or from the links of the weights if there is none.
    fit_options : mapping, optional
        Keywords for every ``fit``.
    level : float, default 0.95
        That of the intervals whose coverage is measured.
    seed : int, default 0
        Seeds the folds. The same data and seed give the same random folds for every model.
    n_jobs : int, optional
        The number of workers, or -1 for one on each core. It does not change the outcome.
    progress : bool or callable, default False
        True shows how far the work has come. A function is called with each message instead.

    Returns
    -------
    CrossValidation
        The errors by fold and overall, and the predictions by row.

    Raises
    ------
    EstimationError
        If a fold cannot be fitted, or the model cannot predict missing outcomes.

    Notes
    -----
    A fold is fitted as with ``missing="unobserved"``. A method that cannot do that is fitted six times, each time with
    the hidden outcomes drawn from the last fit given the others. In a panel a unit's periods go to different folds.

    Examples
    --------
    >>> tracts = spdyn.read("sample:boston")
    >>> model = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts))
    >>> spdyn.cross_validate(model, blocks="spatial").rmse > spdyn.cross_validate(model).rmse
    True
    """
    check_folds(folds, blocks, seed)
    critical_value(level)
    options = dict(fit_options or {})
    if isinstance(model, Result):
        unfitted = model_of(model)
        options = _chosen(unfitted, fit_of(model).fit_options) | options
        model = unfitted
    if not isinstance(model, Model):
        raise OptionError(
            f"cross_validate takes a model, such as spdyn.SAR(formula, data, w), or its result, not {model!r:.60}."
        )
    model = as_it_would_be_fitted(model, **options)
    check_predictable(name_of(model), options_of(model))
    plan_of(model, **options)
    with jobs(n_jobs), reporting(progress):
        assigned = fold_of_rows(design_of(model), geography_of(model), folds, blocks, seed)
        kind = f"folds by {folds}" if isinstance(folds, str) else f"{blocks} folds"
        found = validated(model, options, assigned, level, seed, kind)
    if found.warnings:
        warn(
            Message(f"The folds gave {counted(len(found.warnings), 'warning')}. The first: ", found.warnings[0]),
            InferenceWarning,
        )
    return found


def _chosen(model: Model[Any], fitted: dict[str, Any]) -> dict[str, Any]:
    """The options of a fit without the defaults, which differ where outcomes are unobserved."""
    usual = plan_of(model).fit_options
    if fitted["method"] != usual["method"]:
        return fitted
    return {name: value for name, value in fitted.items() if name not in usual or usual[name] != value}


def _fold(
    model: Model[Any], options: dict[str, Any], fold_of_cell: Array, level: float, seed: int, fold: int
) -> Attempt:
    return attempt(lambda: _held_out(model, options, fold_of_cell == fold, level, [seed, fold]))


def validated(
    model: Model[Any], options: dict[str, Any], assigned: pd.Categorical, level: float, seed: int, kind: str = "folds"
) -> CrossValidation:
    """``assigned`` has the fold of each row of the data."""
    check_predictable(name_of(model), options_of(model))
    design = design_of(model)
    fold_of_cell = np.where(_known_cells(model), assigned.codes[design.layout.rows], -1)
    used = np.unique(fold_of_cell[fold_of_cell >= 0]).tolist()
    if len(used) < 2:
        raise OptionError("All rows with an outcome are in one fold, which leaves none to fit. Use other folds.")
    outcomes = attempt_all(partial(_fold, model, options, fold_of_cell, level, seed), used, "folds")
    for fold, outcome in zip(used, outcomes, strict=True):
        if outcome.error is not None:
            raise EstimationError(f"Fold {plain(assigned.categories[fold])!r} could not be fitted. ", outcome.error)

    predictions = _by_row(design, fold_of_cell, dict(zip(used, outcomes, strict=True)), assigned.categories)
    warnings = _unpredicted_warnings(predictions)
    warnings += [text for outcome in outcomes for _, text in outcome.warnings]
    title = f"{name_of(model)} of {design.outcome_name}, held out in {len(used)} {kind}"
    notes = [_DRAWN] if outcomes[0].value["drawn"] else []
    return CrossValidation(predictions, title, list(dict.fromkeys(warnings)), notes)


def _by_row(design: Design, fold_of_cell: Array, outcomes: dict[int, Attempt], labels: pd.Index) -> pd.DataFrame:
    """The predictions of all folds, on the index of the data."""
    mean, errors, critical, observed = np.full((4, len(design.data)), np.nan)
    codes = np.full(len(design.data), -1)
    for fold, outcome in outcomes.items():
        held = fold_of_cell == fold
        rows = design.layout.rows[held]
        mean[rows] = outcome.value["mean"]
        errors[rows] = outcome.value["errors"]
        critical[rows] = outcome.value["critical"]
        observed[rows] = design.outcome[held]
        codes[rows] = fold
    table = interval_table(mean, errors, critical, design.layout.index)
    table.insert(0, "fold", pd.Categorical.from_codes(codes, labels))
    table.insert(1, "observed", observed)
    table["error"] = observed - mean
    return table


def _unpredicted_warnings(predictions: pd.DataFrame) -> list[str]:
    """Of held-out rows without a prediction. If all are, that is an error."""
    held = predictions["fold"].notna().to_numpy()
    lost = int(predictions["prediction"].isna().to_numpy()[held].sum())
    if not lost:
        return []
    cause = "The other folds say nothing of their fixed effects"
    if lost == held.sum():
        raise EstimationError(f"No held-out row can be predicted. {cause}. Use folds that split each level.")
    return [f"No prediction for {counted(lost, 'held-out row')}. {cause}, so the errors leave them out."]


# One fold: a fit that does not see some outcomes, and its predictions of them.


def _known_cells(model: Model[Any]) -> Array:
    """Those with an outcome and regressors, which can be held out."""
    unknown = design_of(model).unknown
    return np.ones(design_of(model).outcome.shape, dtype=bool) if unknown is None else ~unknown


def _filled(model: Model[Any], held: Array) -> Array:
    """The outcome, with nothing left of its held-out values, of which a cell without one may hold a copy."""
    outcome = design_of(model).outcome
    unknown = design_of(model).no_outcome
    hidden = held if unknown is None else held | unknown
    return np.where(hidden, outcome[~hidden].mean(), outcome)


def _unobserving(model: Model[Any], options: dict[str, Any], held: Array) -> Model[Any] | None:
    """The model with the ``held`` outcomes unobserved, if the method that ``options`` name can fit that."""
    design = design_of(model)
    if design.request.missing == "absent" and design.unknown is not None:
        return None
    hiding = with_design(
        model,
        request=replace(design.request, missing="unobserved"),
        outcome=_filled(model, held),
        no_outcome=held.copy() if design.no_outcome is None else design.no_outcome | held,
        no_regressors=np.zeros_like(held) if design.no_regressors is None else design.no_regressors,
    )
    try:
        problem = plan_of(hiding, **options).problem
    except OptionError:
        return None
    return None if problem.unobserved is None and problem.effects.skipped is None else hiding


def _fitted(model: Model[Any], options: dict[str, Any]) -> Fit:
    fit = fit_of(fitted_quietly(model, **options | {"checks": False}))
    if fit.estimate.failure is not None and out_of_range(fit.problem, fit.estimate.coefficients):
        raise EstimationError(fit.estimate.failure)
    return fit


def _predictor(fit: Fit, values: CellValues) -> Predictor:
    return Predictor(fit, weights_as_fitted(fitted_parts(fit)), values)


def _by_drawing(model: Model[Any], options: dict[str, Any], held: Array, values: CellValues, seed: Any) -> Fit:
    """Stochastic EM, for a method that needs every outcome: fit, draw the held-out ones given the rest, and repeat."""
    generator = np.random.default_rng(seed)
    outcome = _filled(model, held)
    for _ in range(_IMPUTATION_ROUNDS - 1):
        with ignoring_warnings(SpdynWarning):
            predictor = _predictor(_fitted(with_design(model, outcome=outcome), options), values)
        conditional = predictor.conditional
        drawn = conditional.draw(generator)
        outcome = outcome.copy()
        outcome[predictor.unknown] = np.where(conditional.undetermined(), outcome[predictor.unknown], drawn)
    return _fitted(with_design(model, outcome=outcome), options)


def _held_out(model: Model[Any], options: dict[str, Any], held: Array, level: float, seed: Any) -> dict[str, Any]:
    """The ``mean`` and ``errors`` of the ``held`` cells in C order, and the ``critical`` value of their intervals."""
    design = design_of(model)
    values = cell_values(design, design.data, design.layout, absorbed_columns(options_of(model)))
    lacking = values.no_regressors
    if design.request.missing == "absent":
        lacking = lacking | ~_known_cells(model)
    values = replace(values, no_outcome=values.no_outcome | held, no_regressors=lacking)
    hiding = _unobserving(model, options, held)
    fit = _by_drawing(model, options, held, values, seed) if hiding is None else _fitted(hiding, options)
    mean, errors = _predictor(fit, values).moments()
    critical = critical_value(level, degrees_of_freedom(fit))
    return {"mean": mean[held], "errors": errors[held], "critical": critical, "drawn": hiding is None}
