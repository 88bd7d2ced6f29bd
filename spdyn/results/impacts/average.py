"""The table of average impacts, with delta-method standard errors."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from scipy.special import stdtr

from ..._errors import DataWarning, EstimationError, OptionError, check_choice, listing, suggestion, warn
from ..._messages import Call, Message
from ..._threads import serial_blas
from ...design.formulas.margins import Change
from ...design.formulas.sides import spelling_free
from ...estimators.core.impacts import (
    Multipliers,
    UnitMultipliers,
    UnitResponses,
    difference_steps,
    multipliers,
    without_feedback,
)
from ...estimators.core.process import DYNAMICS, Horizon
from ...estimators.core.rank import INTERCEPT
from ...estimators.dynamic.extras import ClosestApproach
from ...estimators.static.components import UnitVariance
from ...linalg.sparse.types import Array
from ...linalg.traces.composite import SumSpectrum
from ...linalg.traces.spectrum import Spectrum
from ..fit import Fit
from ..regimes import RegimeResponse, averaged, changes_by_regime, term_change, unsplit

KINDS = {"direct": (1, 0), "indirect": (-1, 1), "total": (0, 1)}
"""Each as a combination of the direct and the total impact."""


def impact_terms(fit: Fit) -> list[str]:
    lags = set(fit.design.durbin.values())
    return [name for name in fit.design.regressors if name not in fit.design.intercepts and name not in lags]


def change_of(fit: Fit, label: str) -> Change:
    """What ``label`` changes: as a row of the impacts by variable if it is one, and else as a regressor."""
    if (change := fit.margins().change(label)) is not None:
        return change
    terms = impact_terms(fit)
    for name in (*terms, *unsplit(fit, terms)):
        if spelling_free(name) == spelling_free(label):
            return term_change(fit, name)
    raise OptionError(f"{label!r} is not a regressor of this model. {suggestion(label, terms)}")


def check_by(fit: Fit, by: str) -> None:
    """Check ``by``, and warn if a table by term would mislead."""
    check_choice("by", by, ("term", "variable") if fit.design.regimes is None else ("term", "variable", "regime"))
    entangled = fit.margins().entangled() if by == "term" else []
    if entangled:
        warn(
            Message(
                f"Several terms hold {listing(entangled)}, and impacts by term change each one while the others stay "
                "as they are. For the effect of the variable itself, use ",
                Call("impacts", by="variable"),
                ".",
            ),
            DataWarning,
        )


def _std_errors(fit: Fit) -> dict[str, float]:
    return dict(zip(fit.problem.names, np.sqrt(fit.estimate.cov.diagonal()), strict=False))


def _dynamics(fit: Fit) -> dict[str, float]:
    """The standard errors of the coefficients of the process."""
    errors = _std_errors(fit)
    return {name: errors[name] for name in DYNAMICS if name in errors and name not in fit.design.regressors}


def _decay_step(fit: Fit) -> float:
    """Probed traces need a step that their own error cannot swamp."""
    assert fit.problem.lag is not None
    share = 1e-3 if fit.problem.lag.exact_is_cheap else 0.2
    return min(_std_errors(fit)["decay"], fit.coefficients["decay"] * share)


def _stays_put(fit: Fit, horizon: Horizon) -> bool:
    """Whether no outcome of a dynamic panel has reached a neighbour's. Rounding must not pass for a spillover then."""
    return fit.problem.lag is None and (horizon == 0 or "eta" not in fit.problem.names)


def _multipliers_without_feedback(fit: Fit) -> Multipliers:
    """One for β. For θ, the mean diagonal and row sum of W, averaged over the periods."""
    means = np.zeros(2)
    if fit.period_engines or fit.design.weights is not None:
        engines = fit.period_engines or (fit.whole_map(),)
        by_period = [[engine.weights.trace() / engine.n, engine.weights.sum() / engine.n] for engine in engines]
        means = np.mean(by_period, axis=0)
    return Multipliers(np.column_stack([np.ones(2), means]), {})


def period_multipliers(fit: Fit, horizon: Horizon, rule: Spectrum | None = None) -> Multipliers:
    estimate = fit.estimate
    if fit.problem.process_weights is None:
        return _multipliers_without_feedback(fit)
    variance = estimate.find(UnitVariance)
    is_usable = (variance is not None and variance.value == 0) or estimate.find(ClosestApproach) is not None
    if estimate.failure is not None and not is_usable:
        raise EstimationError("This fit has no impacts, because it did not converge: ", estimate.failure)
    errors = _std_errors(fit)
    dynamics = _dynamics(fit)
    slopes = [name for name in fit.design.regressors if name != INTERCEPT]
    # A direct multiplier matters as much as the most precise coefficient that it scales.
    precision = max((abs(fit.coefficients[name]) / errors[name] for name in slopes), default=1.0)
    unit_error = min(1 / max(precision, 1), dynamics.get("rho", min(dynamics.values())))
    found = multipliers(fit.process, dynamics, rule or fit.spectrum(), horizon, unit_error)
    if _stays_put(fit, horizon):
        for table in (found.values, *found.slopes.values()):
            table[0, 0] = table[1, 0]
    if fit.family is not None and "decay" in fit.problem.extra:
        decay = fit.coefficients["decay"]
        step = _decay_step(fit)
        below, above = (
            multipliers(fit.process, {}, fit.spectrum(fit.family.engine(decay + shift)), horizon, unit_error).values
            for shift in (-step, step)
        )
        found.slopes["decay"] = (above - below) / (2 * step)
    return found


class Response:
    """How y answers a change under one weights matrix: that of ``period``, or by default of all periods."""

    def __init__(self, fit: Fit, horizon: Horizon, rule: Spectrum | None = None, period: int | None = None) -> None:
        self._fit = fit
        self._horizon = horizon
        self._rule = rule
        self._period = period
        self._average = period_multipliers(fit, horizon, rule)
        self._names = list(self._average.slopes)
        self._stacked = np.array([self._average.values, *self._average.slopes.values()])

    @property
    def parameters(self) -> list[str]:
        """Those that the multipliers depend on."""
        return self._names

    @property
    def rule(self) -> Spectrum:
        return self._rule or self._fit.spectrum()

    @cached_property
    def _by_unit(self) -> UnitMultipliers | None:
        fit = self._fit
        if fit.problem.process_weights is None:
            return None if fit.design.weights is None else without_feedback(fit.whole_map().weights)
        if _stays_put(fit, self._horizon):
            own = without_feedback(fit.whole_map().weights).values
            slopes = {name: own * slope[0, 0] for name, slope in self._average.slopes.items()}
            return UnitMultipliers(own * self._average.values[0, 0], slopes)
        rule = self.rule
        repeats = 1 if self._period is None else fit.problem.outcome.shape[1]
        responses = UnitResponses(self._horizon, fit.settings.seed, repeats)
        steps = difference_steps(fit.process, _dynamics(fit), rule, self._horizon)
        found = responses.multipliers(fit.process, rule.engine, steps)
        if fit.family is not None and "decay" in self._names:
            decay = fit.coefficients["decay"]
            step = _decay_step(fit)
            below, above = ((fit.process, fit.family.engine(decay + shift)) for shift in (-step, step))
            found.slopes["decay"] = responses.difference(below, above) / (2 * step)
        return found

    def _uneven(self, change: Array) -> tuple[float, Array]:
        """The mean of a change that differs by cell, and each unit's deviation from it."""
        unknown = self._fit.design.no_regressors
        if unknown is not None:
            change = np.where(unknown, change[~unknown].mean(), change)
        by_unit = change.mean(axis=1) if self._period is None else change[:, self._period]
        return by_unit.mean(), by_unit - by_unit.mean()

    def weighted(self, change: float | Array) -> Array:
        """``[0, kind, on]`` is the impact per unit of β or θ; later rows are its slopes in the ``parameters``."""
        if not isinstance(change, np.ndarray):
            return change * self._stacked
        mean, rest = self._uneven(change)
        if (units := self._by_unit) is None:
            return mean * self._stacked
        parts = [table @ rest for table in (units.values, *(units.slopes[name] for name in self._names))]
        return mean * self._stacked + np.array(parts) / len(rest)

    def probing_variance(self, change: Change) -> float:
        """What probing the multipliers by unit adds to the variance of a direct impact."""
        uneven = {name: size for name, size in change.items() if isinstance(size, np.ndarray)}
        if not uneven or self._by_unit is None or not self._by_unit.noise.any():
            return 0.0
        pushes = sum(np.outer(self._fit.slopes(name), self._uneven(size)[1]) for name, size in uneven.items())
        return float(self._by_unit.noise @ np.linalg.norm(pushes, axis=1) / np.shape(pushes)[1]) ** 2


@dataclass(frozen=True)
class Loadings:
    """How a change acts through the few coefficients that it involves, which are at ``positions``.

    ``table[coefficient, 0]`` holds the direct and total impact per unit of each, and later rows their slopes in the
    response's parameters. ``sizes[coefficient]`` is the mean change, in the place of β or of θ.
    """

    positions: list[int]
    table: Array
    sizes: Array


def _loadings(fit: Fit, positions: dict[str, int], change: Change, responses: Sequence[Response]) -> Loadings:
    used = []
    loadings = []
    sizes = []
    for name, size in change.items():
        weighted = np.mean([response.weighted(size) for response in responses], axis=0)
        for on, coefficient in enumerate((name, fit.design.durbin.get(name))):
            if coefficient is not None:
                used.append(positions[coefficient])
                loadings.append(weighted[..., on])
                sizes.append(np.mean(size) * np.eye(2)[on])
    shape = (len(used), 1 + len(responses[0].parameters), 2)
    return Loadings(used, np.reshape(loadings, shape), np.reshape(sizes, (len(used), 2)))


def responses_of(fit: Fit, horizon: Horizon) -> list[Response]:
    """One for each period where the weights change. Absent units do not change them: impacts are on the whole map."""
    if "regime lags" in fit.features:
        return [cast(Response, RegimeResponse(fit))]
    if not fit.problem.changing:
        return [Response(fit, horizon)]
    if "absent" in fit.features:
        return [Response(fit, horizon, fit.spectrum(fit.whole_map()))]
    rule = fit.spectrum()
    assert isinstance(rule, SumSpectrum)
    return [Response(fit, horizon, part, period) for period, part in enumerate(rule.parts)]


def impact_tables(fit: Fit, groups: Sequence[Sequence[Response]], by: str) -> list[pd.DataFrame]:
    """A table for each group, with the mean over its responses."""
    return tabulated(fit, groups, by, lambda change, at, loadings: impact_row(fit, change, groups[at], loadings))


def _changes(fit: Fit, by: str) -> Iterable[tuple[str, Change]]:
    """That of each row, with its label."""
    if by == "variable":
        return fit.margins().changes()
    if by == "regime":
        return changes_by_regime(fit)
    if "regime lags" in fit.features:
        return [(name, averaged(term_change(fit, name))) for name in impact_terms(fit)]
    return [(name, {name: 1.0}) for name in impact_terms(fit)]


def tabulated(
    fit: Fit,
    groups: Sequence[Sequence[Response]],
    by: str,
    row_of: Callable[[Change, int, Loadings], Array],
    more_columns: Sequence[str] = (),
) -> list[pd.DataFrame]:
    """``row_of`` gives the row of one change in the table of one group."""
    positions = {name: at for at, name in enumerate(fit.problem.names)}
    with serial_blas():
        rows = {
            label: [row_of(change, at, _loadings(fit, positions, change, group)) for at, group in enumerate(groups)]
            for label, change in _changes(fit, by)
        }
    columns = [*(kind + suffix for suffix in ("", "_se", "_p") for kind in KINDS), *more_columns]
    index = pd.Index(list(rows), name=by)
    return [pd.DataFrame([row[at] for row in rows.values()], index, columns, dtype=float) for at in range(len(groups))]


def impact_row(fit: Fit, change: Change, responses: Sequence[Response], loadings: Loadings) -> Array:
    table = loadings.table @ np.array(list(KINDS.values())).T
    values, *slopes = np.tensordot(fit.estimate.coefficients[loadings.positions], table, 1)
    gradient = np.vstack([table[:, 0], *slopes])
    used = [*loadings.positions, *map(fit.problem.names.index, responses[0].parameters)]
    variances = (fit.estimate.cov[np.ix_(used, used)] @ gradient * gradient).sum(axis=0)
    variances[:2] += np.mean([response.probing_variance(change) for response in responses])
    errors = np.sqrt(variances)
    # An impact that the model rules out, such as a spillover in SEM, has no p-value.
    z = np.divide(values, errors, out=np.full(3, np.nan), where=errors > 0)
    return np.concatenate([values, errors, 2 * stdtr(fit.covariance_df, -np.abs(z))])
