"""Specification tests on the residuals of a fit: variances, normality, collinearity and spatial dependence."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular
from scipy.special import chdtrc, ndtr

from ..._errors import CollinearityError
from ...linalg.engine import Engine
from ...linalg.forms.probed import traces_with
from ...linalg.sparse.qr import tall_r
from ...linalg.sparse.types import Array
from ...linalg.traces.spectrum import CONTRACT, log_filter
from ..core.likelihood import ConcentratedLikelihood, Maximum, exact_loglik
from ..core.problem import Estimate, Problem, Settings
from ..core.rank import INTERCEPT
from ..instruments.moments import independent_directions

MOST_WHITE_TERMS = 500
"""The squares and products of 30 regressors. With more, White's test has no power, and is made on the fitted values."""

MOST_WHITE_WORK = 10_000_000_000
"""Rows times squared terms, about a second's work: 12 regressors at a million rows."""

WHITE_BLOCK_ENTRIES = 250_000
"""The products are made for a block of rows that stays in cache."""

_DEPENDENT = 1e-12
"""A product repeats the others where their cross-product has an eigenvalue below this share of the largest."""


@dataclass(frozen=True)
class Row:
    """One line of a fit's diagnostics."""

    statistic: float
    df: float = np.nan
    pvalue: float = np.nan
    z: float = np.nan


def chi_square(statistic: float, df: int) -> Row:
    return Row(float(statistic), df, float(chdtrc(df, statistic)))


def unexplained(columns: list[Array], target: Array) -> float:
    """The sum of squares that ``columns`` leave of ``target``."""
    return float(tall_r([*columns, target])[-1, -1] ** 2)


def is_affordable(regressors: int, rows: int) -> bool:
    """Whether White's test can have all squares and cross-products of so many regressors."""
    terms = regressors * (regressors + 3) // 2
    return terms <= MOST_WHITE_TERMS and rows * terms**2 <= MOST_WHITE_WORK


def white_statistic(residuals: Array, columns: list[Array]) -> tuple[float, int]:
    """White's (1980) nR² of the squared residuals on the ``columns``, their squares and products, and its df.

    Products that repeat others, as those of dummies do, are not counted.
    """
    flat = [column.ravel() for column in columns if np.ptp(column)]
    squares = residuals.ravel() ** 2
    # The products of any basis span the same space. An orthonormal one keeps offsets from passing for repeats.
    basis = independent_directions(tall_r([np.ones(len(squares)), *flat]))[2] * np.sqrt(len(squares))
    first, second = np.triu_indices(basis.shape[1])
    squares -= squares.mean()
    gram = np.zeros((len(first), len(first)))
    with_squares = np.zeros(len(first))
    step = max(WHITE_BLOCK_ENTRIES // len(first), 1_000)
    for start in range(0, len(squares), step):
        span = slice(start, start + step)
        levels = basis.T @ np.array([np.ones(len(squares[span])), *(column[span] for column in flat)])
        products = levels[first] * levels[second]
        gram += products @ products.T
        with_squares += products @ squares[span]
    # A product that vanishes, as that of two dummies does, is rounding error and must not be scaled up.
    norms = np.sqrt(np.maximum(gram.diagonal(), len(squares)))
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    kept = values > _DEPENDENT * values[-1]
    explained = np.sum((with_squares / norms @ vectors[:, kept]) ** 2 / values[kept])
    return float(len(squares) * explained / (squares @ squares)), int(kept.sum()) - 1


def inflation_factors(factor: Array, variations: Array) -> Array:
    """1/(1 − R²) of each regressor on the others, from the regressors' triangular factor and sums of squares."""
    norms = np.linalg.norm(factor, axis=0)
    return (solve_triangular(factor / norms, np.eye(len(factor))) ** 2).sum(axis=1) * variations / norms**2


def _white(residuals: Array, varying: list[Array], mean: Array) -> dict[str, Row]:
    """On the regressors or, where their products are too many for the rows or the time, on the ``mean`` alone."""
    if is_affordable(len(varying), residuals.size):
        statistic, df = white_statistic(residuals, varying)
        if 0 < df < residuals.size - 1:
            return {"white": chi_square(statistic, df)}
    statistic, df = white_statistic(residuals, [mean])
    return {"white_fitted": chi_square(statistic, df)} if df else {}


def _inflation(columns: dict[str, Array], factor: Array, intercepts: Collection[str]) -> dict[str, Row]:
    """Without a constant, a regressor's variation is measured from zero."""
    centred = any(name in intercepts for name in columns)
    variations = np.array([x.size * x.var() if centred else np.vdot(x, x) for x in columns.values()])
    found = zip(columns, inflation_factors(factor, variations), strict=True)
    return {f"vif[{name}]": Row(float(value)) for name, value in found if name not in intercepts}


def general_tests(
    residuals: Array, regressors: dict[str, Array], net: dict[str, Array], mean: Array, intercepts: Collection[str]
) -> dict[str, Row]:
    """White, Breusch and Pagan (1979) and Koenker's (1981) form, Jarque–Bera, and the measures of collinearity.

    Variances go with the levels of the regressors. Only collinearity is of them ``net`` of the effects. ``mean`` is Xβ.
    """
    rows: dict[str, Row] = {}
    varying = [column for name, column in regressors.items() if name != INTERCEPT]
    triangle = tall_r(list(net.values())) if regressors else np.empty((0, 0))
    if varying:
        rows |= _inflation(net, triangle, intercepts)
        rows |= _white(residuals, varying, mean)
        rows |= _breusch_pagan(residuals, varying)
    rows["jarque_bera"] = _jarque_bera(residuals)
    if regressors:
        rows["condition_number"] = Row(float(np.linalg.cond(triangle / np.linalg.norm(triangle, axis=0))))
    return rows


def _breusch_pagan(residuals: Array, varying: list[Array]) -> dict[str, Row]:
    squares = residuals**2 / np.mean(residuals**2) - 1
    centred = tall_r([np.ones(residuals.size), *varying, squares])[1:, 1:]
    regressors, target = centred[:, :-1], centred[:, -1]
    # A full set of dummies repeats the constant.
    left, singular, _ = np.linalg.svd(regressors / np.maximum(np.linalg.norm(regressors, axis=0), 1e-300))
    df = int((singular > 1e-9).sum())
    explained = float(np.sum((left[:, :df].T @ target) ** 2))
    return {
        "breusch_pagan": chi_square(explained / 2, df),
        "koenker_bassett": chi_square(explained / np.mean(squares**2), df),
    }


def _jarque_bera(residuals: Array) -> Row:
    centred = residuals - residuals.mean()
    standard = centred / centred.std()
    skewness = np.mean(standard**3)
    excess_kurtosis = np.mean(standard**4) - 3
    return chi_square(residuals.size * (skewness**2 / 6 + excess_kurtosis**2 / 24), 2)


def symmetric_trace(weights: sp.csr_array) -> float:
    """tr(W'W + W²)."""
    return float(weights.data @ weights.data + weights.multiply(weights.T).sum())


def lagrange_tests(error_score: float, lag_score: float, trace: float, signal: float) -> dict[str, Row]:
    """Anselin, Bera, Florax and Yoon (1996), from e'We/σ², e'Wy/σ², tr(W'W + W²) and ‖MWXβ‖²/σ²."""
    whole = trace + signal
    rows = {"lm_lag": chi_square(lag_score**2 / whole, 1), "lm_error": chi_square(error_score**2 / trace, 1)}
    if signal > 1e-12 * trace:  # Otherwise the two alternatives cannot be told apart.
        rows["robust_lm_lag"] = chi_square((lag_score - error_score) ** 2 / signal, 1)
        net_error_score = error_score - trace / whole * lag_score
        rows["robust_lm_error"] = chi_square(net_error_score**2 / (trace * signal / whole), 1)
        rows["lm_sarma"] = chi_square(rows["lm_error"].statistic + rows["robust_lm_lag"].statistic, 2)
    return rows


def _moran(value: float, z: float) -> Row:
    return Row(float(value), pvalue=float(2 * ndtr(-abs(z))), z=float(z))


def spatial_tests(
    problem: Problem, estimate: Estimate, engine: Engine, residuals: Array, kind: str, seed: int
) -> dict[str, Row]:
    """Moran's I and the score tests, with the moments that suit a ``"least squares"``, ``"likelihood"`` or
    ``"instrumental"`` fit. The last two allow for the estimated coefficients (Kelejian and Prucha 2001)."""
    weights = engine.weights
    n = problem.size
    regressors = list(problem.regressors.values())
    sigma2 = float(np.mean(residuals**2))
    trace = symmetric_trace(weights)
    ratio = float(np.vdot(residuals, weights @ residuals)) / (n * sigma2)
    with_neighbours = np.count_nonzero(np.diff(weights.indptr))
    moran = ratio * with_neighbours / weights.sum()
    error_score = n * ratio - weights.trace()
    mean = problem.outcome - problem.disturbances(estimate.coefficients)

    if kind == "least squares":
        expected, variance = _moments_of_ratio(weights, regressors, trace)
        lag_score = float(np.vdot(residuals, weights @ problem.outcome)) / sigma2 - weights.trace()
        signal = unexplained(regressors, weights @ mean) / sigma2
        z = (ratio - expected) / np.sqrt(variance)
        return {"moran": _moran(moran, z)} | lagrange_tests(error_score, lag_score, trace, signal)

    filters = problem.filters(estimate.coefficients)
    if kind == "instrumental":
        both = weights @ residuals + weights.T @ residuals
        slopes = np.array([np.vdot(column, both) for column in problem.columns[:-1]]) / sigma2
        variance = trace + slopes @ estimate.cov[:-1, :-1] @ slopes
    else:
        slopes = traces_with(weights + weights.T, list(filters.values()), seed)
        spatial = slice(len(regressors), len(regressors) + len(filters))
        variance = trace - slopes @ estimate.cov[spatial, spatial] @ slopes
    # With λ near zero, an error model has fitted this very statistic and leaves it no variance.
    z = error_score / np.sqrt(variance) if variance > 1e-3 * trace else np.nan
    rows = {"moran": _moran(moran, z)}
    if problem.error is None:
        rows["lm_error"] = chi_square(z**2, 1)
    elif problem.lag is None:
        whiten = filters["lam"].whiten
        signal = unexplained([whiten(column) for column in regressors], whiten(weights @ mean)) / sigma2
        lag_score = float(np.vdot(residuals, whiten(weights @ problem.outcome))) / sigma2 - weights.trace()
        rows["lm_lag"] = chi_square(lag_score**2 / (variance + signal), 1)
    return rows


def _moments_of_ratio(weights: sp.csr_array, regressors: list[Array], trace: float) -> tuple[float, float]:
    """The mean and variance of e'We/e'e after least squares (Cliff and Ord 1981). ``trace`` is tr(W'W + W²)."""
    basis = np.linalg.qr(np.hstack(regressors))[0]
    df = len(basis) - len(regressors)
    both = weights @ basis + weights.T @ basis
    inner = basis.T @ both
    # tr MW and tr(MWMW' + MWMW), for the residual maker M.
    first = weights.trace() - inner.trace() / 2
    second = trace - np.sum(both**2) + np.sum(inner**2) / 2
    mean = first / df
    mean_square = (second + first**2) / (df * (df + 2))
    return mean, mean_square - mean**2


def common_factor_test(
    problem: Problem, regressors: dict[str, Array], engine: Engine, settings: Settings
) -> dict[str, Row]:
    """The likelihood ratio of the error model on ``regressors`` against the Durbin model that nests it."""
    lags = {f"W {name}": engine.weights @ column for name, column in regressors.items()}
    if engine.stochastic:
        lags.pop(f"W {INTERCEPT}", None)
    error = replace(problem, regressors=regressors, lag=None, error=engine)
    durbin = replace(error, regressors=regressors | lags, lag=engine, error=None)
    try:
        small = ConcentratedLikelihood(error).maximise(settings)
        large = ConcentratedLikelihood(durbin).maximise(settings)
    except CollinearityError:
        return {}  # Some lag repeats a regressor, so the Durbin model does not exist in this form.
    return {"common_factor": chi_square(_likelihood_ratio(small, large), len(lags))} if lags else {}


def _likelihood_ratio(small: Maximum, large: Maximum) -> float:
    """Both fits have one W, so only the difference of their determinants counts, which probes often give well."""
    rule = large.spectra["rho"]
    lam = small.spatial["lam"]
    rho = large.spatial["rho"]
    if rule.method == "lanczos" and not rule.engine.exact_is_cheap and rule.interval[0] < lam < rule.interval[1]:
        shift = rule.trace(log_filter(lam)) - small.spectra["lam"].trace(log_filter(lam))
        ratio = max(2 * float(large.loglik - small.loglik - shift), 0.0)
        error = rule.error(lambda omega: log_filter(rho)(omega) - log_filter(lam)(omega))
        # The root of the ratio is in standard errors.
        if error <= CONTRACT * np.sqrt(max(ratio, 1)):
            return ratio
    first, second = (exact_loglik(top.loglik, top.spectra, top.spatial, 1) for top in (small, large))
    return 2 * (second - first)
