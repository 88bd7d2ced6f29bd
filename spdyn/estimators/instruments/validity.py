"""Whether instruments are strong, agree with each other and were needed, and how far spare ones bias 2SLS."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._errors import listing
from ..._messages import Message, Setting
from ..._threads import mapped
from ...linalg.filter import Filter
from ...linalg.sparse.csr import spans
from ...linalg.sparse.types import Array
from ..core.leverage import Groups
from ..core.problem import Extra, Problem, Settings
from ..core.sandwich import EQUAL_VARIANCES, dependence_in, groups_in, moment_variance, reliability_in, with_warning
from ..tuning import ROUNDING, WEAK_INSTRUMENTS
from .moments import combined, residual_weights, wald
from .two_stage import TwoStage, instruments_in

INSTRUMENT_BIAS = 0.35
"""With a bias of this many standard errors, 95% intervals of 2SLS cover about 92% in simulations."""


def instrument_bias(problem: Problem, stage: TwoStage, size: int) -> Array:
    """(Z'PZ)⁻¹E[Z'Pₛe] in standard errors, for Pₛ on the instruments beyond one for each coefficient (Nagar 1959).

    Where even a bound on ρ's share is too small to matter, that bound stands in for it.
    """
    spare = stage.spare
    count = spare.shape[1]
    weights = residual_weights(stage.coefficients)
    sigma2 = float(np.sum((stage.space.coordinates @ stage.mixing @ weights) ** 2)) / size
    covariances = stage.rest[:, :-1].T @ (stage.rest @ weights) / size  # Of the first-stage errors with e.
    bread = stage.cov
    std_errors = np.sqrt(sigma2 * bread.diagonal())
    # To this order, 2SLS with one spare instrument has no bias.
    response = bread / std_errors[:, None] * (1 - 1 / count)
    if problem.lag is None:
        return response @ covariances * count

    # Wy holds e through G, directly and by way of the endogenous regressors.
    from_regressors = response[:, :-1] @ covariances[:-1] * count
    per_trace = response[:, -1] * (sigma2 + stage.coefficients[:-1] @ covariances[:-1])
    lag = Filter(problem.lag, float(stage.coefficients[-1]))
    room = 1 / problem.lag.norm - abs(lag.coefficient)
    if room > 0:
        bound = np.abs(from_regressors) + np.abs(per_trace) * count / room
        if bound.max() < INSTRUMENT_BIAS:
            return bound
    if not problem.lag.admits(lag.coefficient):
        return from_regressors
    # Spatial lags are smooth, so G is far larger on these directions than on others.
    directions = map(stage.space.values, spare.T)
    trace = sum(np.vdot(direction, lag.feedback(direction, tolerance=1e-3)) for direction in directions)
    return from_regressors + per_trace * trace


def bias_warning(problem: Problem, stage: TwoStage, size: int) -> str:
    """Empty unless the bias is enough to spoil an interval. Dynamic panels are not judged."""
    spare = len(stage.inside) - len(stage.coefficients)
    if spare < 2 or problem.outcome_lags:
        return ""
    bias = np.abs(instrument_bias(problem, stage, size))
    pulled = [problem.names[at] for at in np.argsort(-bias) if bias[at] > INSTRUMENT_BIAS]
    if not pulled:
        return ""
    other = "fewer outside instruments" if instruments_in(problem).endogenous else Message(Setting("method", "qml"))
    return Message(
        f"With {spare} instruments to spare, {listing(pulled, 4)} may be biased towards least squares by "
        f"{bias.max():.1f} standard errors, so 95% intervals cover less often. Use ",
        other,
        ", or fewer regressors or terms that differ by regime, since each brings its spatial lags as instruments.",
    )


@dataclass(frozen=True, eq=False)
class InstrumentTests(Extra, tag="instrument_tests"):
    """
    Attributes
    ----------
    positions
        Of the instrumented terms among the coefficients.
    first_stage
        For each, the F of the ``excluded`` instruments, with ``first_stage_df`` degrees of freedom below.
    conditional
        For each, the F that is left once the other terms have used the instruments (Sanderson and Windmeijer 2016).
        With a robust covariance it is the effective F of Montiel Olea and Pflueger (2013).
    endogeneity
        The Durbin–Wu–Hausman F of the ``tested`` regressors, with ``endogeneity_df`` degrees of freedom below.
    bread
        (Z'PZ)⁻¹.
    """

    positions: Array
    first_stage: Array
    conditional: Array
    excluded: int
    first_stage_df: float
    endogeneity: float
    tested: int
    endogeneity_df: float
    bread: Array


class _Tests:
    """Under equal variances every statistic comes from the small factor, without a pass over the data."""

    def __init__(self, problem: Problem, settings: Settings, stage: TwoStage, size: int) -> None:
        outcome = stage.space.columns[-1]
        self.stage = stage
        self.size = size
        self.rows = problem.size if outcome.shape == problem.outcome.shape else size
        """As ``size``, but with any dummies among the regressors still in it."""
        self.classical = settings.cov_type in EQUAL_VARIANCES
        self.dependence = dependence_in(problem, settings)
        self.width = stage.inside.shape[1]
        self._variables = [*stage.space.instruments, *stage.space.columns]
        self._groups = Groups() if self.classical else groups_in(problem, outcome)

    def _variance(self, instruments: list[Array], residuals: Array, combination: Array) -> Array:
        return moment_variance(instruments, residuals, self.dependence, combination, groups=self._groups)[0]

    def _unexplained(self, weights: Array) -> Array:
        """The weights on ``_variables`` of what the instruments leave of [Z, y] times ``weights``."""
        stage = self.stage
        return np.append(-stage.space.combination @ (stage.inside @ weights), stage.mixing @ weights)

    def _first_stage_variances(self, targets: list[Array]) -> list[Array]:
        """``size`` times the variance of Q'v, for the first-stage residual v of [Z, y] times each target."""
        space = self.stage.space
        if self.classical:
            return [np.eye(len(space.inside)) * np.sum((self.stage.rest @ target) ** 2) for target in targets]
        unexplained = [self._unexplained(target) for target in targets]
        if self.dependence is None and space.columns[-1].shape[1] == 1 and not self._groups.sets:
            return list(self.size * self._white_variances(np.array(unexplained)))
        residuals = (combined(self._variables, weights) for weights in unexplained)
        return [self.size * self._variance(space.instruments, values, space.combination) for values in residuals]

    def _white_variances(self, weights: Array) -> Array:
        """White's variance of Q'v for each v, a row of ``weights`` on ``_variables``, in one pass over the data."""
        space = self.stage.space
        variables = self._variables

        def share(span: slice) -> Array:
            block = np.array([variable[span, 0] for variable in variables])
            basis = space.combination.T @ block[: len(space.instruments)]
            weighted = basis * (weights @ block)[:, None] ** 2
            products = weighted.reshape(-1, basis.shape[1]) @ basis.T
            return products.reshape(len(weights), len(basis), -1)

        return np.sum(mapped(share, spans(len(variables[0]), 4 * len(variables))), axis=0)

    def _beyond(self, positions: list[int]) -> Array:
        """The directions of the instruments that these columns do not use."""
        used = self.stage.inside[:, positions]
        return np.linalg.qr(used, mode="complete")[0][:, len(positions) :]

    def _given_the_others(self, at: int) -> tuple[Array, Array]:
        """The weights of a column less its 2SLS fit on the others, and the directions that those leave."""
        inside = self.stage.inside
        others = [other for other in range(self.width - 1) if other != at]
        norms = np.linalg.norm(inside[:, others], axis=0)
        weights = np.eye(self.width)[at]
        weights[others] = -np.linalg.lstsq(inside[:, others] / norms, inside[:, at])[0] / norms
        return weights, self._beyond(others)

    def strength(self, instrumented: list[int]) -> tuple[Array, Array]:
        """The ordinary and the conditional F of each of these columns."""
        inside = self.stage.inside
        count = len(instrumented)
        df = max(self.rows - len(inside), 1)
        excluded = self._beyond([at for at in range(self.width - 1) if at not in instrumented])
        targets = [(np.eye(self.width)[at], excluded) for at in instrumented]
        if count > 1:
            targets += map(self._given_the_others, instrumented)
        variances = self._first_stage_variances([weights for weights, _ in targets])

        ordinary: list[float] = []
        effective = []
        for (weights, directions), whole in zip(targets, variances, strict=True):
            slopes = directions.T @ (inside @ weights)
            variance = directions.T @ whole @ directions / df
            if len(ordinary) < count:
                ordinary.append(wald(slopes, variance) / len(slopes))
            effective.append(slopes @ slopes / max(variance.trace(), 1e-200))
        return np.array(ordinary), np.array(effective[-count:])

    def overidentification(self) -> tuple[Extra, ...]:
        """Sargan's statistic, or with a robust covariance Hansen's J of the efficient second step."""
        stage = self.stage
        spare = stage.spare
        if not spare.shape[1]:
            return ()
        if self.classical:
            ssr = stage.objective + np.sum((stage.rest @ residual_weights(stage.coefficients)) ** 2)
            return stage.hansen(np.eye(spare.shape[1]) * ssr / self.size)
        residuals = stage.residuals(stage.coefficients)
        return stage.hansen(self._variance(stage.space.instruments, residuals, stage.space.combination @ spare))

    def endogeneity(self, tested: list[int]) -> float:
        """The F of the first-stage residuals v as further regressors; lags of y stay instrumented."""
        stage = self.stage
        controls = stage.rest[:, tested]
        errors = stage.rest @ residual_weights(stage.coefficients)
        sizes = np.linalg.norm(stage.inside[:, tested], axis=0)
        # Where the instruments explain some sum of the regressors exactly, only rounding is left to test.
        if not tested or np.linalg.matrix_rank(controls / sizes, ROUNDING) < len(tested):
            return np.nan
        score = controls.T @ errors
        slopes = np.linalg.lstsq(controls, errors)[0]
        # v'e moves with δ, by v'Z.
        through_estimates = stage.inverse.T @ (stage.rest[:, :-1].T @ controls)
        if self.classical:
            ssr = np.sum((errors - controls @ slopes) ** 2) + stage.objective
            df = max(self.rows - (self.width - 1) - len(tested), 1)
            products = controls.T @ controls + through_estimates.T @ through_estimates
            variance = products * ssr / df
        else:
            by_cell = [combined(self._variables, self._unexplained(unit)) for unit in np.eye(self.width)[tested]]
            combination = np.vstack([np.eye(len(tested)), -stage.basis @ through_estimates])
            residuals = stage.residuals(stage.coefficients) - combined(by_cell, slopes)
            variance = self._variance([*by_cell, *stage.space.instruments], residuals, combination)
        return wald(score, variance) / len(tested)


def with_instrument_tests(
    extras: tuple[Extra, ...], problem: Problem, settings: Settings, stage: TwoStage, size: int
) -> tuple[Extra, ...]:
    """``extras`` with the tests of ``stage``, whose errors have ``size`` degrees of freedom, and a warning if weak."""
    names = problem.names
    k = len(problem.regressors)
    endogenous = instruments_in(problem).endogenous
    lags = problem.outcome_lags
    tested = [at for at in range(k) if names[at] in endogenous]
    positions = tested + [at for at in range(k) if names[at] in lags]
    if problem.lag is not None:
        positions.append(k)
    if not positions:
        return extras

    tests = _Tests(problem, settings, stage, size)
    ordinary, conditional = tests.strength(positions)
    group_df = reliability_in(extras).df
    count = len(stage.inside)
    width = len(stage.coefficients)
    found = InstrumentTests(
        positions=np.array(positions),
        first_stage=ordinary,
        conditional=conditional,
        excluded=count - width + len(positions),
        first_stage_df=float(group_df or tests.rows - count),
        endogeneity=tests.endogeneity(tested),
        tested=len(tested),
        endogeneity_df=float(group_df or tests.rows - width - len(tested)),
        bread=stage.cov,
    )
    weak = [names[at] for at, value in zip(positions, conditional, strict=True) if value < WEAK_INSTRUMENTS]
    if weak:
        remedy = (
            "Find stronger outside instruments."
            if tested
            else Message("Add regressors that matter, or use ", Setting("method", "qml"), ".")
        )
        extras = with_warning(
            extras,
            Message(
                f"The instruments of {listing(weak)} are weak (F = {conditional.min():.1f}, below "
                f"{WEAK_INSTRUMENTS}), so the estimates lean towards least squares and their intervals may not cover. ",
                remedy,
            ),
        )
    else:
        extras = with_warning(extras, bias_warning(problem, stage, size))
    return *extras, found, *tests.overidentification()
