"""The adjusted and the robust estimator, as the models call them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._messages import Message, Setting
from ...linalg.derived_engines import VaryingEngine
from ...linalg.sparse.types import Array
from ..core.likelihood import ConcentratedLikelihood
from ..core.problem import Estimate, Extra, Problem, Settings
from ..core.rank import triangular_factor
from ..core.sandwich import Reliability
from .newton import Root, covariance, solve
from .score import Score, ScorePoint

_SMALL_LEVEL = 3
_MOST_IN_SMALL_LEVELS = 1 / 3
"""With all rows in pairs or threes, 95% intervals of ρ and λ covered 0.61 to 0.93 on an uneven map; in fives, 0.93."""

WEAK_SPATIAL_ERROR = 0.1
WEAK_SPATIAL_CORRELATION = 0.7
"""Where ρ̂ and λ̂ are this uncertain and this opposed, their 95% intervals cover about 90% in simulations."""

INSIDE_RANGE = 0.98
"""A start on the bound of the range is moved this far in, where the score has a slope."""


@dataclass(frozen=True)
class Recovered(Extra, tag="recovered"):
    """What demeaning cannot give back where the cells are not balanced.

    Attributes
    ----------
    disturbances
        u net of all effects, n × T.
    outcome
        y, with its best prediction in each cell where it alone is unknown.
    effects
        One solution for the columns of ``Effects.dummies``; dependent sets of dummies can trade a constant.
    """

    disturbances: Array
    outcome: Array
    effects: Array


def starting_point(score: Score) -> dict[str, float]:
    """A rough QML, which leaves out the unknown cells and the case weights. It also checks the regressors."""
    problem = _observed_part(score.problem)
    if not problem.engines:
        triangular_factor(problem)
        return {}
    top = ConcentratedLikelihood(problem).maximise(score.settings, refine=False)
    score.spectra |= top.spectra
    inside = INSIDE_RANGE if top.failure else 1.0
    start = {}
    for name, value in top.spatial.items():
        lower, upper = top.spectra[name].interval
        start[name] = float(np.clip(value, lower * inside, upper * inside))
    return start


def _observed_part(problem: Problem) -> Problem:
    """As a likelihood on the complete cells, with as many determinants as their degrees of freedom are worth."""
    effects = problem.effects
    gaps = problem.unobserved
    if gaps is not None:
        skipped = gaps.outcome | gaps.regressors
        effects = replace(effects, skipped=skipped if effects.skipped is None else skipped | effects.skipped)
    n, periods = problem.outcome.shape
    size = effects.residual_df((n, periods))
    jacobians = size / n
    if any(isinstance(engine, VaryingEngine) for engine in problem.engines.values()):
        jacobians /= periods  # The spectrum holds all periods.
    return replace(problem, effects=effects, size=size, jacobians=jacobians, dropped=0)


def _weak_identification(names: list[str], cov: Array, score: Score) -> tuple[Reliability, ...]:
    """ρ and λ trade off along a bent ridge, which a long interval leaves."""
    if names != ["rho", "lam"]:
        return ()
    errors = np.sqrt(np.abs(cov.diagonal()[-3:-1]))
    reach = max(error / score.spectra[name].interval[1] for name, error in zip(names, errors, strict=True))
    if reach < WEAK_SPATIAL_ERROR or cov[-3, -2] > -WEAK_SPATIAL_CORRELATION * errors.prod():
        return ()
    doubt = Message(
        "The regressors are too weak to tell rho from lam, so their intervals are too short: fit a model with only "
        "one of them, such as SAR with ",
        Setting("durbin", True),
        ".",
    )
    return (Reliability(warnings=doubt),)


def _small_levels(point: ScorePoint) -> tuple[Reliability, ...]:
    """Within two or three cells, a variance for each cannot be told from the dependence between them."""
    groups = point.score.problem.effects.groups
    n, periods = point.residuals.stacked.shape
    if not point.score.robust or not point.forms:
        return ()
    units = np.repeat(np.arange(n), periods)
    for name, codes in groups.items():
        codes = codes.ravel()
        sizes = np.bincount(codes)[codes]
        some_unit = np.zeros(codes.max() + 1, dtype=int)
        some_unit[codes] = units
        several_units = np.bincount(codes, some_unit[codes] != units)[codes] > 0
        if np.mean((sizes <= _SMALL_LEVEL) & several_units) > _MOST_IN_SMALL_LEVELS:
            doubt = (
                f"Many levels of {name!r} have only two or three rows. There the robust fit cannot tell unequal "
                "variances from spatial dependence, so the intervals of the spatial coefficients may not cover. "
                "Absorb a coarser variable."
            )
            return (Reliability(warnings=doubt),)
    return ()


def estimate_of(root: Root) -> Estimate:
    point = root.point
    residuals = point.residuals
    failure = None
    if not root.found:
        where = ", ".join(f"{name} = {value:.4g}" for name, value in residuals.spatial.items())
        failure = (
            f"The score has no root inside the admissible range; the search ended at {where}, so the estimates and "
            "their standard errors are not valid. Check the weights and look for an omitted trend."
        )
    cov = covariance(root)
    extras: tuple[Extra, ...] = ()
    if not failure:
        extras = _small_levels(point) or _weak_identification(list(residuals.spatial), cov, point.score)
    if residuals.nuisance.span is not None:
        extras += (Recovered(residuals.disturbances, residuals.outcome, residuals.nuisance_coefficients),)
    coefficients = np.append(residuals.beta, list(residuals.spatial.values()))
    return Estimate(
        coefficients,
        residuals.sigma2,
        cov,
        np.nan,
        dict(point.score.spectra),
        error=root.error,
        failure=failure,
        extras=extras,
    )


def fit_adjusted(problem: Problem, settings: Settings) -> Estimate:
    """(Wy)'e = σ̂² tr JG, and likewise for λ."""
    score = Score(problem, settings, robust=False)
    return estimate_of(solve(score, starting_point(score)))


def fit_robust(problem: Problem, settings: Settings) -> Estimate:
    """(Wy)'e = e'Λe with (J∘J) diag Λ = diag(JG), and likewise for λ."""
    score = Score(problem, settings, robust=True)
    return estimate_of(solve(score, starting_point(score)))
