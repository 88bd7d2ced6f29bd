"""Whether instruments are strong, agree with each other, and were needed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space

from ..._errors import listing
from ...linalg.sparse.types import Array
from ..tuning import REDUNDANT, WEAK_INSTRUMENTS
from .extras import Extra, Overidentification
from .problem import Problem, Settings
from .sandwich import Reliability, dependence_in, moment_variance
from .two_stage import TwoStage, combined, instruments_in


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
    scale = np.sqrt(variance.diagonal())
    if not scale.all() or np.linalg.cond(variance / np.outer(scale, scale)) > 1 / REDUNDANT:
        return np.nan
    return float(values @ np.linalg.solve(variance, values))


class _Tests:
    """Under equal variances every statistic comes from the small factor, without a pass over the data."""

    def __init__(self, problem: Problem, settings: Settings, stage: TwoStage, size: int) -> None:
        self.stage, self.size = stage, size
        self.classical, self.dependence = settings.cov_type in ("normal", "qml"), dependence_in(problem, settings)
        self.width = stage.inside.shape[1]

    def _variance(self, directions: Array, residuals: Array) -> Array:
        space = self.stage.space
        return moment_variance(space.instruments, residuals, self.dependence, space.combination @ directions)[0]

    def _unexplained(self, weights: Array) -> Array:
        """What the instruments leave of [Z, y] times ``weights``."""
        stage, space = self.stage, self.stage.space
        fitted = space.combination @ (stage.inside @ weights)
        return combined([*space.columns, *space.instruments], np.append(stage.mixing @ weights, -fitted))

    def _beyond(self, positions: list[int]) -> Array:
        """The directions of the instruments that these columns do not use."""
        used = self.stage.inside[:, positions]
        return np.linalg.qr(used, mode="complete")[0][:, len(positions) :]

    def _first_stage(self, weights: Array, directions: Array) -> tuple[Array, Array]:
        """The first-stage coefficients of [Z, y] times ``weights`` along the ``directions``, and their variance."""
        stage = self.stage
        explained, df = directions.T @ (stage.inside @ weights), max(self.size - len(stage.inside), 1)
        if self.classical:
            return explained, np.eye(len(explained)) * np.sum((stage.rest @ weights) ** 2) / df
        return explained, self._variance(directions, self._unexplained(weights)) * self.size / df

    def strength(self, at: int, instrumented: list[int]) -> tuple[float, float]:
        """The ordinary and the conditional F."""
        inside, weights = self.stage.inside, np.eye(self.width)[at]
        others = [each for each in range(self.width - 1) if each != at]
        exogenous = [each for each in others if each not in instrumented]
        explained, variance = self._first_stage(weights, self._beyond(exogenous))
        ordinary = _wald(explained, variance) / len(explained)
        if len(instrumented) > 1:
            norms = np.linalg.norm(inside[:, others], axis=0)
            weights[others] = -np.linalg.lstsq(inside[:, others] / norms, inside[:, at])[0] / norms
            explained, variance = self._first_stage(weights, self._beyond(others))
        return ordinary, float(explained @ explained / max(variance.trace(), 1e-300))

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
            statistic = _wald(values, self._variance(spare, stage.values(weights)))
        return () if np.isnan(statistic) else (Overidentification(statistic, len(values)),)

    def endogeneity(self, tested: list[int]) -> float:
        """The F of the first-stage residuals v as further regressors; lags of y stay instrumented."""
        stage, weights = self.stage, np.append(-self.stage.coefficients, 1)
        if not tested:
            return np.nan
        controls, errors = stage.rest[:, tested], stage.rest @ weights
        score, slopes = controls.T @ errors, np.linalg.lstsq(controls, errors)[0]
        # v'e moves with δ, by v'Z.
        through_estimates = stage.inverse.T @ (stage.rest[:, :-1].T @ controls)
        if self.classical:
            squares = np.sum((errors - controls @ slopes) ** 2) + np.sum((stage.inside @ weights) ** 2)
            products = controls.T @ controls + through_estimates.T @ through_estimates
            variance = products * squares / max(self.size - (self.width - 1) - len(tested), 1)
        else:
            cells = [self._unexplained(each) for each in np.eye(self.width)[tested]]
            combination = np.vstack([np.eye(len(tested)), -stage.basis @ through_estimates])
            residuals = stage.values(weights) - combined(cells, slopes)
            variance = moment_variance([*cells, *stage.space.instruments], residuals, self.dependence, combination)[0]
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
    ordinary, conditional = np.array([tests.strength(at, positions) for at in positions]).T
    count, width = len(stage.inside), len(stage.coefficients)
    found = InstrumentTests(
        np.array(positions), ordinary, conditional, count - width + len(positions),
        float(reliability.df or size - count), tests.endogeneity(tested), len(tested),
        float(reliability.df or size - width - len(tested)), stage.inverse @ stage.inverse.T,
    )  # fmt: skip
    if weak := [names[at] for at, value in zip(positions, conditional, strict=True) if value < WEAK_INSTRUMENTS]:
        remedy = "Find stronger outside instruments." if tested else "Add regressors that matter, or use method='qml'."
        extras = with_warning(
            extras,
            f"The instruments of {listing(weak)} are weak (F = {conditional.min():.1f}, below {WEAK_INSTRUMENTS}), so "
            f"the estimates lean towards least squares and their intervals may not cover. {remedy}",
        )
    return *extras, found, *tests.overidentification()


def _reliability(extras: tuple[Extra, ...]) -> Reliability:
    return next((each for each in extras if isinstance(each, Reliability)), Reliability())


def with_warning(extras: tuple[Extra, ...], warning: str) -> tuple[Extra, ...]:
    known = _reliability(extras)
    others = (each for each in extras if each is not known)
    return *others, replace(known, warnings=f"{known.warnings}\n{warning}".strip())
