"""Whether instruments are strong, agree with each other and were needed, and how far spare ones bias 2SLS."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space

from ..._errors import listing
from ..._threads import mapped
from ...linalg.filter import Filter
from ...linalg.sparse.csr import spans
from ...linalg.sparse.types import Array
from ..core.leverage import Groups
from ..core.problem import Extra, Overidentification, Problem, Settings
from ..core.sandwich import Reliability, dependence_in, groups_in, moment_variance
from ..tuning import REDUNDANT, ROUNDING, WEAK_INSTRUMENTS
from .two_stage import TwoStage, combined, instruments_in

INSTRUMENT_BIAS = 0.35
"""With a bias of this many standard errors, 95% intervals of 2SLS cover about 92% in simulations."""

# How far spare instruments pull 2SLS towards least squares (after Nagar 1959).


def instrument_bias(problem: Problem, stage: TwoStage, size: int) -> Array:
    """(Z'PZ)⁻¹E[Z'Pₛe] in standard errors, for Pₛ on the instruments beyond one for each coefficient.

    Where even a bound on ρ's share is too small to matter, that bound stands in for it.
    """
    spare, weights = null_space(stage.rotation.T), np.append(-stage.coefficients, 1)
    sigma2 = float(np.sum((stage.space.coordinates @ stage.mixing @ weights) ** 2)) / size
    shared = stage.rest[:, :-1].T @ (stage.rest @ weights) / size
    bread = stage.inverse @ stage.inverse.T
    # To this order, 2SLS with one spare instrument has no bias.
    response = bread / np.sqrt(sigma2 * bread.diagonal())[:, None] * (1 - 1 / spare.shape[1])
    if problem.lag is None:
        return response @ shared * spare.shape[1]
    # Wy holds e through G, directly and by way of the endogenous regressors.
    fixed = response[:, :-1] @ shared[:-1] * spare.shape[1]
    by_trace = response[:, -1] * (sigma2 + stage.coefficients[:-1] @ shared[:-1])
    lag = Filter(problem.lag, float(stage.coefficients[-1]))
    if (room := 1 / problem.lag.norm - abs(lag.coefficient)) > 0:
        bound = np.abs(fixed) + np.abs(by_trace) * spare.shape[1] / room
        if bound.max() < INSTRUMENT_BIAS:
            return bound
    if not problem.lag.admits(lag.coefficient):
        return fixed
    # Spatial lags are smooth, so G is far larger on these directions than on others.
    directions = (combined(stage.space.instruments, each) for each in (stage.space.combination @ spare).T)
    return fixed + by_trace * sum(np.vdot(each, lag.feedback(each, tolerance=1e-3)) for each in directions)


def bias_warning(problem: Problem, stage: TwoStage, size: int) -> str:
    """Empty unless the bias is enough to spoil an interval. Dynamic panels are not judged."""
    spare = len(stage.inside) - len(stage.coefficients)
    if spare < 2 or problem.outcome_lags:
        return ""
    bias = np.abs(instrument_bias(problem, stage, size))
    if not (pulled := [problem.names[at] for at in np.argsort(-bias) if bias[at] > INSTRUMENT_BIAS]):
        return ""
    other = "fewer outside instruments" if instruments_in(problem).endogenous else "method='qml'"
    return (
        f"With {spare} instruments to spare, {listing(pulled, 4)} may be biased towards least squares by "
        f"{bias.max():.1f} standard errors, so 95% intervals cover less often. Use {other}, or fewer regressors or "
        "terms that differ by regime, since each brings its spatial lags as instruments."
    )


# Whether instruments are strong, agree with each other, and were needed.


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


def _wald(values: Array, variance: Array) -> float:
    """NaN where the variance is singular, as it is with fewer clusters than values."""
    scale = np.sqrt(np.maximum(variance.diagonal(), 0))
    if not scale.all() or np.linalg.cond(variance / np.outer(scale, scale)) > 1 / REDUNDANT:
        return np.nan
    return float(values @ np.linalg.solve(variance, values))


class _Tests:
    """Under equal variances every statistic comes from the small factor, without a pass over the data."""

    def __init__(self, problem: Problem, settings: Settings, stage: TwoStage, size: int) -> None:
        self.stage, self.size = stage, size
        self.rows = problem.size if stage.space.columns[-1].shape == problem.outcome.shape else size
        """As ``size``, but with any dummies among the regressors still in it."""
        self.classical, self.dependence = settings.cov_type in ("normal", "qml"), dependence_in(problem, settings)
        self.width, self._cells = stage.inside.shape[1], [*stage.space.instruments, *stage.space.columns]
        self._groups = Groups() if self.classical else groups_in(problem, stage.space.columns[-1])

    def _variance(self, instruments: list[Array], residuals: Array, combination: Array) -> Array:
        return moment_variance(instruments, residuals, self.dependence, combination, groups=self._groups)[0]

    def _unexplained(self, weights: Array) -> Array:
        """The weights on ``_cells`` of what the instruments leave of [Z, y] times ``weights``."""
        stage = self.stage
        return np.append(-stage.space.combination @ (stage.inside @ weights), stage.mixing @ weights)

    def _variances(self, residuals: list[Array]) -> list[Array]:
        """That of Q'e for each e, which is given by its weights on ``_cells``."""
        space, cells = self.stage.space, self._cells
        if self.dependence is not None or cells[0].shape[1] > 1 or self._groups.sets:
            values = (combined(cells, each) for each in residuals)
            return [self._variance(space.instruments, each, space.combination) for each in values]

        # White's variances share one pass over the data.
        def share(span: slice) -> Array:
            block = np.array([each[span, 0] for each in cells])
            basis = space.combination.T @ block[: len(space.instruments)]
            weighted = basis * (np.array(residuals) @ block)[:, None] ** 2
            return (weighted.reshape(-1, basis.shape[1]) @ basis.T).reshape(len(residuals), len(basis), -1)

        return list(np.sum(mapped(share, spans(len(cells[0]), 4 * len(cells))), axis=0))

    def _beyond(self, positions: list[int]) -> Array:
        """The directions of the instruments that these columns do not use."""
        used = self.stage.inside[:, positions]
        return np.linalg.qr(used, mode="complete")[0][:, len(positions) :]

    def _given_the_others(self, at: int) -> tuple[Array, Array]:
        """The weights of a column less its 2SLS fit on the others, and the directions that those leave."""
        inside, weights = self.stage.inside, np.eye(self.width)[at]
        others = [each for each in range(self.width - 1) if each != at]
        norms = np.linalg.norm(inside[:, others], axis=0)
        weights[others] = -np.linalg.lstsq(inside[:, others] / norms, inside[:, at])[0] / norms
        return weights, self._beyond(others)

    def strength(self, instrumented: list[int]) -> tuple[Array, Array]:
        """The ordinary and the conditional F of each of these columns."""
        stage, df = self.stage, max(self.rows - len(self.stage.inside), 1)
        excluded = self._beyond([each for each in range(self.width - 1) if each not in instrumented])
        targets = [(np.eye(self.width)[at], excluded) for at in instrumented]
        targets += map(self._given_the_others, instrumented if len(instrumented) > 1 else [])
        if self.classical:
            variances = [np.eye(len(stage.inside)) * np.sum((stage.rest @ each) ** 2) for each, _ in targets]
        else:
            variances = [self.size * each for each in self._variances([self._unexplained(each) for each, _ in targets])]
        parts = [
            (directions.T @ (stage.inside @ weights), directions.T @ variance @ directions / df)
            for (weights, directions), variance in zip(targets, variances, strict=True)
        ]
        ordinary = [_wald(slopes, variance) / len(slopes) for slopes, variance in parts[: len(instrumented)]]
        effective = [slopes @ slopes / max(variance.trace(), 1e-200) for slopes, variance in parts]
        return np.array(ordinary), np.array(effective[-len(instrumented) :])

    def overidentification(self) -> tuple[Extra, ...]:
        """Sargan's statistic, or with a robust covariance Hansen's J of the efficient second step."""
        stage, weights = self.stage, np.append(-self.stage.coefficients, 1)
        if not (spare := null_space(stage.rotation.T)).shape[1]:
            return ()
        values = spare.T @ (stage.inside @ weights)
        if self.classical:
            squares = np.sum((stage.inside @ weights) ** 2) + np.sum((stage.rest @ weights) ** 2)
            statistic = float(values @ values * self.size / squares)
        else:
            space, residuals = stage.space, stage.values(weights)
            variance = self._variance(space.instruments, residuals, space.combination @ spare)
            statistic = _wald(values, variance)
        return () if np.isnan(statistic) else (Overidentification(statistic, len(values)),)

    def endogeneity(self, tested: list[int]) -> float:
        """The F of the first-stage residuals v as further regressors; lags of y stay instrumented."""
        stage, weights = self.stage, np.append(-self.stage.coefficients, 1)
        controls, errors = stage.rest[:, tested], stage.rest @ weights
        sizes = np.linalg.norm(stage.inside[:, tested], axis=0)
        # Where the instruments explain some sum of the regressors exactly, only rounding is left to test.
        if not tested or np.linalg.matrix_rank(controls / sizes, ROUNDING) < len(tested):
            return np.nan
        score, slopes = controls.T @ errors, np.linalg.lstsq(controls, errors)[0]
        # v'e moves with δ, by v'Z.
        through_estimates = stage.inverse.T @ (stage.rest[:, :-1].T @ controls)
        if self.classical:
            squares = np.sum((errors - controls @ slopes) ** 2) + np.sum((stage.inside @ weights) ** 2)
            products = controls.T @ controls + through_estimates.T @ through_estimates
            variance = products * squares / max(self.rows - (self.width - 1) - len(tested), 1)
        else:
            cells = [combined(self._cells, self._unexplained(each)) for each in np.eye(self.width)[tested]]
            combination = np.vstack([np.eye(len(tested)), -stage.basis @ through_estimates])
            residuals = stage.values(weights) - combined(cells, slopes)
            variance = self._variance([*cells, *stage.space.instruments], residuals, combination)
        return _wald(score, variance) / len(tested)


def with_instrument_tests(
    extras: tuple[Extra, ...], problem: Problem, settings: Settings, stage: TwoStage, size: int
) -> tuple[Extra, ...]:
    """``extras`` with the tests of ``stage``, whose errors have ``size`` degrees of freedom, and a warning if weak."""
    endogenous, names, k = instruments_in(problem).endogenous, problem.names, len(problem.regressors)
    lags = problem.outcome_lags
    tested = [at for at in range(k) if names[at] in endogenous]
    positions = [*tested, *(at for at in range(k) if names[at] in lags), *[k] * (problem.lag is not None)]
    if not positions:
        return extras
    tests, reliability = _Tests(problem, settings, stage, size), _reliability(extras)
    ordinary, conditional = tests.strength(positions)
    count, width = len(stage.inside), len(stage.coefficients)
    found = InstrumentTests(
        np.array(positions), ordinary, conditional, count - width + len(positions),
        float(reliability.df or tests.rows - count), tests.endogeneity(tested), len(tested),
        float(reliability.df or tests.rows - width - len(tested)), stage.inverse @ stage.inverse.T,
    )  # fmt: skip
    if weak := [names[at] for at, value in zip(positions, conditional, strict=True) if value < WEAK_INSTRUMENTS]:
        remedy = "Find stronger outside instruments." if tested else "Add regressors that matter, or use method='qml'."
        extras = with_warning(
            extras,
            f"The instruments of {listing(weak)} are weak (F = {conditional.min():.1f}, below {WEAK_INSTRUMENTS}), so "
            f"the estimates lean towards least squares and their intervals may not cover. {remedy}",
        )
    else:
        extras = with_warning(extras, bias_warning(problem, stage, size))
    return *extras, found, *tests.overidentification()


def _reliability(extras: tuple[Extra, ...]) -> Reliability:
    return next((each for each in extras if isinstance(each, Reliability)), Reliability())


def with_warning(extras: tuple[Extra, ...], warning: str) -> tuple[Extra, ...]:
    if not warning:
        return extras
    known = _reliability(extras)
    others = (each for each in extras if each is not known)
    return *others, replace(known, warnings=f"{known.warnings}\n{warning}".strip())
