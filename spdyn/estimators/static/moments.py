"""The moment estimator of Kapoor, Kelejian and Prucha (2007, J. Econometrics 140)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag, solve_triangular

from ...linalg.sparse.types import Array
from ..core.problem import Estimate, Extra, Problem, Settings, on_bound, out_of_range
from ..core.rank import triangular_factor
from ..cross_section.error_moments import lowest_minimum, moment_forms, moment_products
from ..instruments.moments import InstrumentSpace
from ..instruments.two_stage import Instruments, Lags, TwoStage, spatial_instruments
from ..instruments.validity import with_instrument_tests
from .components import Components, ErrorParameters, UnitEffects, UnitVariance


@dataclass(frozen=True)
class _ErrorFit:
    """``influence`` takes the moments to λ, σ² and σ² + Tσ_c²; ``spread`` is the covariance of those three."""

    lam: float
    interior: bool
    sigma2: float
    ratio: float
    influence: Array
    spread: Array


def _split_forms(weights: sp.csr_array | None, left: Array, right: Array) -> Array:
    """left'Pright within and between units, for arrays of units × periods × any. Without weights, P is I alone."""

    def forms(a: Array, b: Array) -> Array:
        return (a.T @ b)[None] if weights is None else moment_forms(weights, a, a if right is left else b)

    periods = left.shape[1]
    total = sum(forms(left[:, t], right[:, t]) for t in range(periods))
    between = periods * forms(left.mean(axis=1), right.mean(axis=1))
    return np.array([(total - between) / (periods - 1), between])


def _fit_variances(residuals: Array) -> _ErrorFit:
    """Random effects without a spatial error."""
    n, periods = residuals.shape
    within, between = variances = _split_forms(None, residuals[..., None], residuals[..., None]).ravel() / n
    spread = np.diag([0, *(2 * variances**2 / n / [periods - 1, 1])])
    return _ErrorFit(0.0, True, within, (between / within - 1) / periods, np.eye(3, 2, -1) / n, spread)


def _fit_error(problem: Problem, settings: Settings, residuals: Array) -> _ErrorFit:
    engine, (n, periods) = problem.error, problem.outcome.shape
    if engine is None:
        return _fit_variances(residuals)
    random, weighting = settings.options["effects"] == "random", settings.options["moments"]
    scale = float(np.mean(residuals**2))
    pair, weights = np.stack([residuals, engine.weights @ residuals], axis=-1) / np.sqrt(scale), engine.weights
    forms, counts = _split_forms(weights, pair, pair), np.array([periods - 1, 1])
    unit, products = np.array([n, weights.data @ weights.data, weights.trace()]), moment_products(engine, settings.seed)

    def solve(weighings: list[Array]) -> tuple[float, bool, Array]:
        def variances(lam: float) -> Array:
            observed = forms @ [1, -lam] @ [1, -lam]
            return np.array(
                [unit @ each @ part / (unit @ each @ unit) for each, part in zip(weighings, observed, strict=False)]
            )

        def mismatch(lam: float) -> float:
            gaps = (forms @ [1, -lam] @ [1, -lam])[: len(weighings)] - np.outer(variances(lam), unit)
            return sum(gap @ each @ gap for gap, each in zip(gaps, weighings, strict=True)) / n**2

        lam, interior = lowest_minimum(mismatch, engine)
        return lam, interior, variances(lam)

    # The initial estimator takes the between variance from its first moment alone.
    inner = n * np.linalg.pinv(products) if weighting == "full" else np.eye(3)
    lam, interior, found = solve([np.eye(3)])
    variances, weighings = np.append(found, forms[1, 0] @ [1, -lam] @ [1, -lam] / n), [np.eye(3), np.diag([1.0, 0, 0])]
    if weighting != "initial":
        weighings = [inner * count / each**2 for count, each in zip(counts, variances, strict=True)]
        lam, interior, found = solve(weighings[: 1 + random])
        variances[: len(found)] = found
    slopes = np.column_stack([2 * (forms @ [1, -lam])[:, :, 1].ravel(), block_diag(unit[:, None], unit[:, None])])
    weighing = block_diag(weighings[0], weighings[1] if random else np.diag([1.0, 0, 0]))
    influence = np.linalg.solve(slopes.T @ weighing @ slopes, slopes.T @ weighing) * np.array([[1], [scale], [scale]])
    spread = influence @ np.kron(np.diag(2 * variances**2 / counts), products) @ influence.T
    ratio = (variances[1] / variances[0] - 1) / periods if random else 0.0
    return _ErrorFit(lam, interior, scale * variances[0], ratio, influence / scale, spread)


def _transformed(problem: Problem, lags: Lags, columns: list[Array], found: _ErrorFit) -> list[Array]:
    """With white errors: filtered in space, and less the share of each unit's mean that random effects call for."""
    if problem.error is not None:
        pairs = zip(columns, lags(problem.error, columns), strict=True)
        columns = [problem.effects.across(each - found.lam * lagged) for each, lagged in pairs]
    share = 1 - 1 / np.sqrt(1 + problem.outcome.shape[1] * max(found.ratio, 0))
    return [each - share * each.mean(axis=1, keepdims=True) for each in columns]


def _by_instruments(problem: Problem, settings: Settings) -> tuple[Array, Array, _ErrorFit, tuple[Extra, ...]]:
    """δ, the covariance of δ with the three parameters of the error, those, and the tests of the instruments.

    The moments respond to δ where a regressor is endogenous. They are solved again from the generalised 2SLS
    residuals, because that δ has a covariance that needs no solve with B.
    """
    lags = Lags(problem)
    instruments = spatial_instruments(problem, lags)
    stage = TwoStage(InstrumentSpace(instruments, problem.projected))
    found = _fit_error(problem, settings, problem.disturbances(stage.coefficients))
    distinct = list({id(each): each for each in (*instruments, *problem.projected)}.values())
    white = dict(zip(map(id, distinct), _transformed(problem, lags, distinct, found), strict=True))
    stage = TwoStage(
        InstrumentSpace(*([white[id(each)] for each in part] for part in (instruments, problem.projected)))
    )
    found = _fit_error(problem, settings, problem.disturbances(stage.coefficients))

    filtered = np.stack(_transformed(problem, lags, problem.projected, replace(found, ratio=0.0)), axis=-1)
    errors = (filtered @ np.append(-stage.coefficients, 1))[..., None]
    slopes = -2 * _split_forms(problem.error and problem.error.weights, filtered[..., :-1], errors)
    count = len(stage.coefficients)
    root = np.vstack([np.eye(count), found.influence @ slopes.reshape(-1, count)]) @ stage.inverse
    cov = found.sigma2 * root @ root.T + block_diag(np.zeros((count, count)), found.spread)
    return stage.coefficients, cov, found, with_instrument_tests((), problem, settings, stage, problem.size)


def fit_panel_moments(problem: Problem, settings: Settings) -> Estimate:
    """λ from e'QPe = σ² tr Q tr P for the three P of the error model (Kapoor, Kelejian and Prucha 2007); β by GLS.

    Q takes the part within units and, for the weighted forms, that between them too. ``"weighted"`` scales the two
    sets by their variances; ``"full"`` also allows for their correlations. With a spatial lag or endogenous
    regressors, 2SLS takes the place of least squares, on instruments that are transformed as the data are
    (Mutl and Pfaffermayr 2011).
    """
    engine, k, periods = problem.error, len(problem.regressors), problem.outcome.shape[1]
    random, components = settings.options["effects"] == "random", Components(problem)
    plain = triangular_factor(replace(problem, error=None))

    def parameters(found: _ErrorFit) -> ErrorParameters:
        return ErrorParameters("kkp" if random else None, found.lam, ratio=max(found.ratio, 0.0))

    extras: tuple[Extra, ...] = ()
    if problem.lag is not None or problem.find(Instruments) is not None:
        slopes, cov, found, extras = _by_instruments(problem, settings)
    else:
        found = _fit_error(problem, settings, problem.disturbances(solve_triangular(plain[:k, :k], plain[:k, k])))
        factor = np.linalg.qr(np.vstack(components.factors(parameters(found))[:2]))[1]
        inverse = solve_triangular(factor[:k, :k], np.eye(k))
        slopes, cov = inverse @ factor[:k, k], block_diag(found.sigma2 * inverse @ inverse.T, found.spread)

    at, coefficients = parameters(found), slopes if engine is None else np.append(slopes, found.lam)
    failure = out_of_range(problem, coefficients) if found.interior or not engine else on_bound("lam", at.lam, engine)
    if found.ratio < 0:
        failure = "The moments give a negative variance of the unit effects; it is set to zero, which pools the data."
    extras += (UnitEffects(components.unit_effects(at, problem.disturbances(coefficients))),)
    if random:
        contrast = np.array([-1, 1]) / periods
        extras += (UnitVariance(float(found.sigma2 * at.ratio), float(np.sqrt(contrast @ cov[-2:, -2:] @ contrast))),)
    kept = [*range(len(coefficients)), len(slopes) + 1]
    return Estimate(coefficients, float(found.sigma2), cov[np.ix_(kept, kept)], np.nan, failure=failure, extras=extras)
