"""The moment estimator of Kapoor, Kelejian and Prucha (2007, J. Econometrics 140)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag, solve_triangular

from ...linalg.engine import Engine
from ...linalg.sparse.types import Array
from ..core.problem import Estimate, Extra, Problem, Settings, on_bound, out_of_range
from ..core.rank import triangular_factor
from ..cross_section.error_moments import (
    fall_of_forms,
    forms_at,
    lowest_minimum,
    moment_forms,
    moment_products,
    moment_traces,
)
from ..instruments.moments import InstrumentSpace, residual_weights
from ..instruments.two_stage import Instruments, Lags, TwoStage, spatial_instruments
from ..instruments.validity import with_instrument_tests
from .components import Components, ErrorParameters, UnitEffects, UnitVariance

_FIRST_ALONE = np.diag([1.0, 0, 0])
"""The weighting that takes a variance from its first moment alone, the mean square."""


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

    def forms(first: Array, second: Array) -> Array:
        if weights is None:
            return (first.T @ second)[None]
        # The same array twice is lagged once.
        return moment_forms(weights, first, first if right is left else second)

    periods = left.shape[1]
    total = sum(forms(left[:, t], right[:, t]) for t in range(periods))
    between = periods * forms(left.mean(axis=1), right.mean(axis=1))
    within = (total - between) / (periods - 1)
    return np.array([within, between])


def _fit_variances(residuals: Array) -> _ErrorFit:
    """Random effects without a spatial error."""
    n, periods = residuals.shape
    column = residuals[..., None]
    variances = _split_forms(None, column, column).ravel() / n
    within, between = variances
    ratio = (between / within - 1) / periods
    influence = np.eye(3, 2, -1) / n
    spread = np.diag([0, *(2 * variances**2 / n / [periods - 1, 1])])
    return _ErrorFit(0.0, True, within, ratio, influence, spread)


def _match_moments(forms: Array, weightings: list[Array], engine: Engine) -> tuple[float, bool, Array]:
    """λ, whether it is interior, and the variance of each part that has a weighting: within, and perhaps between."""
    traces = moment_traces(engine.weights)

    def variances(observed: Array) -> Array:
        parts = zip(weightings, observed, strict=True)
        return np.array([traces @ weighting @ part / (traces @ weighting @ traces) for weighting, part in parts])

    def observed_at(lam: float) -> Array:
        return forms_at(forms, lam)[: len(weightings)]

    def mismatch(lam: float) -> float:
        observed = observed_at(lam)
        gaps = observed - np.outer(variances(observed), traces)
        return sum(gap @ weighting @ gap for gap, weighting in zip(gaps, weightings, strict=True)) / engine.n**2

    lam, interior = lowest_minimum(mismatch, engine)
    return lam, interior, variances(observed_at(lam))


def _influence(forms: Array, lam: float, weightings: list[Array], engine: Engine) -> Array:
    """(D'AD)⁻¹D'A, for the slopes D of the six moments in λ and the two variances, and their weighting A."""
    traces = moment_traces(engine.weights)[:, None]
    slopes = np.column_stack([fall_of_forms(forms, lam).ravel(), block_diag(traces, traces)])
    weighted = slopes.T @ block_diag(*weightings)
    return np.linalg.solve(weighted @ slopes, weighted)


def _fit_error(problem: Problem, settings: Settings, residuals: Array) -> _ErrorFit:
    engine = problem.error
    if engine is None:
        return _fit_variances(residuals)
    n, periods = residuals.shape
    random = settings.options["effects"] == "random"
    kind = settings.options["moments"]
    # The moments are those of residuals with a mean square of one.
    scale = float(np.mean(residuals**2))
    pair = np.stack([residuals, engine.weights @ residuals], axis=-1) / np.sqrt(scale)
    forms = _split_forms(engine.weights, pair, pair)
    products = moment_products(engine, settings.seed)
    counts = np.array([periods - 1, 1])  # The periods behind the within and the between part.

    lam, interior, within = _match_moments(forms, [np.eye(3)], engine)
    variances = np.append(within, forms_at(forms[1, 0], lam) / n)
    weightings = [np.eye(3), _FIRST_ALONE]
    if kind != "initial":
        among_moments = n * np.linalg.pinv(products) if kind == "full" else np.eye(3)
        parts = 2 if random else 1
        for part in range(parts):
            weightings[part] = among_moments * counts[part] / variances[part] ** 2
        lam, interior, variances[:parts] = _match_moments(forms, weightings[:parts], engine)

    influence = _influence(forms, lam, weightings, engine) * np.array([[1], [scale], [scale]])
    moment_variance = np.kron(np.diag(2 * variances**2 / counts), products)
    spread = influence @ moment_variance @ influence.T
    ratio = (variances[1] / variances[0] - 1) / periods if random else 0.0
    return _ErrorFit(lam, interior, scale * variances[0], ratio, influence / scale, spread)


def _error_parameters(found: _ErrorFit, settings: Settings) -> ErrorParameters:
    form = "kkp" if settings.options["effects"] == "random" else None
    return ErrorParameters(form, found.lam, ratio=max(found.ratio, 0.0))


def _transformed(problem: Problem, lags: Lags, columns: list[Array], found: _ErrorFit) -> list[Array]:
    """With white errors: filtered in space, and less the share of each unit's mean that random effects call for."""
    if problem.error is not None:
        pairs = zip(columns, lags(problem.error, columns), strict=True)
        columns = [problem.effects.across(column - found.lam * lagged) for column, lagged in pairs]
    periods = problem.outcome.shape[1]
    share = 1 - 1 / np.sqrt(1 + periods * max(found.ratio, 0))
    return [column - share * column.mean(axis=1, keepdims=True) for column in columns]


def _generalised_stage(problem: Problem, lags: Lags, instruments: list[Array], found: _ErrorFit) -> TwoStage:
    """2SLS on the transformed data and instruments. A column that is both is transformed once."""
    distinct = {id(column): column for column in (*instruments, *problem.projected)}
    white = dict(zip(distinct, _transformed(problem, lags, list(distinct.values()), found), strict=True))
    white_instruments = [white[id(column)] for column in instruments]
    white_columns = [white[id(column)] for column in problem.projected]
    return TwoStage(InstrumentSpace(white_instruments, white_columns))


def _by_instruments(problem: Problem, settings: Settings) -> tuple[Array, Array, _ErrorFit, tuple[Extra, ...]]:
    """δ, the covariance of δ with the three parameters of the error, those, and the tests of the instruments.

    The moments respond to δ where a regressor is endogenous. They are solved again from the generalised 2SLS
    residuals, because that δ has a covariance that needs no solve with B.
    """
    lags = Lags(problem)
    instruments = spatial_instruments(problem, lags)
    stage = TwoStage(InstrumentSpace(instruments, problem.projected))
    found = _fit_error(problem, settings, problem.disturbances(stage.coefficients))
    stage = _generalised_stage(problem, lags, instruments, found)
    found = _fit_error(problem, settings, problem.disturbances(stage.coefficients))

    count = len(stage.coefficients)
    filtered = np.stack(_transformed(problem, lags, problem.projected, replace(found, ratio=0.0)), axis=-1)
    errors = (filtered @ residual_weights(stage.coefficients))[..., None]
    weights = None if problem.error is None else problem.error.weights
    moment_slopes = -2 * _split_forms(weights, filtered[..., :-1], errors).reshape(-1, count)
    root = np.vstack([np.eye(count), found.influence @ moment_slopes]) @ stage.inverse
    cov = found.sigma2 * root @ root.T + block_diag(np.zeros((count, count)), found.spread)
    return stage.coefficients, cov, found, with_instrument_tests((), problem, settings, stage, problem.size)


def _by_least_squares(components: Components, settings: Settings, plain: Array) -> tuple[Array, Array, _ErrorFit]:
    """As :func:`_by_instruments`, by OLS and then GLS. ``plain`` is R of [X, y]."""
    problem = components.problem
    k = len(problem.regressors)
    ordinary = solve_triangular(plain[:k, :k], plain[:k, k])
    found = _fit_error(problem, settings, problem.disturbances(ordinary))
    within, between, _ = components.factors(_error_parameters(found, settings))
    factor = np.linalg.qr(np.vstack([within, between]))[1]
    inverse = solve_triangular(factor[:k, :k], np.eye(k))
    cov = block_diag(found.sigma2 * inverse @ inverse.T, found.spread)
    return inverse @ factor[:k, k], cov, found


def fit_panel_moments(problem: Problem, settings: Settings) -> Estimate:
    """λ from e'QPe = σ² tr Q tr P for the three P of the error model (Kapoor, Kelejian and Prucha 2007); β by GLS.

    Q takes the part within units and, for the weighted forms, that between them too. ``"weighted"`` scales the two
    sets by their variances; ``"full"`` also allows for their correlations. With a spatial lag or endogenous
    regressors, 2SLS takes the place of least squares, on instruments that are transformed as the data are
    (Mutl and Pfaffermayr 2011).
    """
    components = Components(problem)
    plain = triangular_factor(replace(problem, error=None))
    extras: tuple[Extra, ...] = ()
    if problem.lag is not None or problem.find(Instruments) is not None:
        slopes, cov, found, extras = _by_instruments(problem, settings)
    else:
        slopes, cov, found = _by_least_squares(components, settings, plain)

    at = _error_parameters(found, settings)
    coefficients = slopes if problem.error is None else np.append(slopes, found.lam)
    if problem.error is None or found.interior:
        failure = out_of_range(problem, coefficients)
    else:
        failure = on_bound("lam", at.lam, problem.error)
    if found.ratio < 0:
        failure = "The moments give a negative variance of the unit effects; it is set to zero, which pools the data."
    extras += (UnitEffects(components.unit_effects(at, problem.disturbances(coefficients))),)
    if at.form:
        # σ_c² is the between variance less the within one, over T.
        contrast = np.array([-1, 1]) / components.periods
        std_error = float(np.sqrt(contrast @ cov[-2:, -2:] @ contrast))
        extras += (UnitVariance(float(found.sigma2 * at.ratio), std_error),)
    kept = [*range(len(coefficients)), len(slopes) + 1]
    return Estimate(coefficients, float(found.sigma2), cov[np.ix_(kept, kept)], np.nan, failure=failure, extras=extras)
