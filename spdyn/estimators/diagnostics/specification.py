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

# White's test, and variance inflation factors.


_DEPENDENT = 1e-12


def is_affordable(regressors: int, rows: int) -> bool:
    """Whether White's test can have all squares and cross-products of so many regressors."""
    terms = regressors * (regressors + 3) // 2
    return terms <= MOST_WHITE_TERMS and rows * terms**2 <= MOST_WHITE_WORK


def white_statistic(residuals: Array, columns: list[Array]) -> tuple[float, int]:
    """White's (1980) nR² of the squared residuals on the ``columns``, their squares and products, and its df.

    Products that repeat others, as those of dummies do, are not counted.
    """
    flat, squares = [each.ravel() for each in columns if np.ptp(each)], residuals.ravel() ** 2
    # The products of any basis span the same space. An orthonormal one keeps offsets from passing for repeats.
    basis = independent_directions(tall_r([np.ones(len(squares)), *flat]))[2] * np.sqrt(len(squares))
    first, second = np.triu_indices(basis.shape[1])
    squares, gram, pull = squares - squares.mean(), np.zeros((len(first),) * 2), np.zeros(len(first))
    for start in range(0, len(squares), step := max(WHITE_BLOCK_ENTRIES // len(first), 1_000)):
        span = slice(start, start + step)
        levels = basis.T @ np.array([np.ones(len(squares[span])), *(each[span] for each in flat)])
        products = levels[first] * levels[second]
        gram += products @ products.T
        pull += products @ squares[span]
    # A product that vanishes, as that of two dummies does, is rounding error and must not be scaled up.
    norms = np.sqrt(np.maximum(gram.diagonal(), len(squares)))
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    kept = values > _DEPENDENT * values[-1]
    explained = np.sum((pull / norms @ vectors[:, kept]) ** 2 / values[kept])
    return float(len(squares) * explained / (squares @ squares)), int(kept.sum()) - 1


def inflation_factors(factor: Array, variations: Array) -> Array:
    """1/(1 − R²) of each regressor on the others, from the regressors' triangular factor and sums of squares."""
    norms = np.linalg.norm(factor, axis=0)
    return (solve_triangular(factor / norms, np.eye(len(factor))) ** 2).sum(axis=1) * variations / norms**2


# Specification tests on the residuals of a fit.


@dataclass(frozen=True)
class Row:
    statistic: float
    df: float = np.nan
    pvalue: float = np.nan
    z: float = np.nan


def chi_square(statistic: float, df: int) -> Row:
    return Row(float(statistic), df, float(chdtrc(df, statistic)))


def unexplained(columns: list[Array], target: Array) -> float:
    return float(tall_r([*columns, target])[-1, -1] ** 2)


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
    variations = np.array([each.size * each.var() if centred else np.vdot(each, each) for each in columns.values()])
    found = zip(columns, inflation_factors(factor, variations), strict=True)
    return {f"vif[{name}]": Row(float(value)) for name, value in found if name not in intercepts}


def general_tests(
    residuals: Array, regressors: dict[str, Array], net: dict[str, Array], mean: Array, intercepts: Collection[str]
) -> dict[str, Row]:
    """White, Breusch and Pagan (1979) and Koenker's (1981) form, Jarque–Bera, and the measures of collinearity.

    Variances go with the levels of the regressors. Only collinearity is of them ``net`` of the effects. ``mean`` is Xβ.
    """
    centred, size = residuals - residuals.mean(), residuals.size
    standard = centred / centred.std()
    rows: dict[str, Row] = {}
    varying = [column for name, column in regressors.items() if name != INTERCEPT]
    triangle = tall_r(list(net.values())) if regressors else np.empty((0, 0))
    if varying:
        rows |= _inflation(net, triangle, intercepts) | _white(residuals, varying, mean)
        squares = residuals**2 / np.mean(residuals**2) - 1
        factor = tall_r([np.ones(size), *varying, squares])
        # A full set of dummies repeats the constant.
        left, singular, _ = np.linalg.svd(
            factor[1:, 1:-1] / np.maximum(np.linalg.norm(factor[1:, 1:-1], axis=0), 1e-300)
        )
        explained = float(np.sum((left[:, : (df := int((singular > 1e-9).sum()))].T @ factor[1:, -1]) ** 2))
        rows["breusch_pagan"] = chi_square(explained / 2, df)
        rows["koenker_bassett"] = chi_square(explained / np.mean(squares**2), df)
    rows["jarque_bera"] = chi_square(size * (np.mean(standard**3) ** 2 / 6 + (np.mean(standard**4) - 3) ** 2 / 24), 2)
    if regressors:
        rows["condition_number"] = Row(float(np.linalg.cond(triangle / np.linalg.norm(triangle, axis=0))))
    return rows


def symmetric_trace(weights: sp.csr_array) -> float:
    """tr(W'W + W²)."""
    return float(weights.data @ weights.data + weights.multiply(weights.T).sum())


def lagrange_tests(error_score: float, lag_score: float, trace: float, signal: float) -> dict[str, Row]:
    """Anselin, Bera, Florax and Yoon (1996), from e'We/σ², e'Wy/σ², tr(W'W + W²) and ‖MWXβ‖²/σ²."""
    whole = trace + signal
    rows = {"lm_lag": chi_square(lag_score**2 / whole, 1), "lm_error": chi_square(error_score**2 / trace, 1)}
    if signal > 1e-12 * trace:  # Otherwise the two alternatives cannot be told apart.
        rows["robust_lm_lag"] = chi_square((lag_score - error_score) ** 2 / signal, 1)
        rows["robust_lm_error"] = chi_square(
            (error_score - trace / whole * lag_score) ** 2 / (trace * signal / whole), 1
        )
        rows["lm_sarma"] = chi_square(rows["lm_error"].statistic + rows["robust_lm_lag"].statistic, 2)
    return rows


def _moran(value: float, z: float) -> Row:
    return Row(float(value), pvalue=float(2 * ndtr(-abs(z))), z=float(z))


def spatial_tests(
    problem: Problem, estimate: Estimate, engine: Engine, residuals: Array, kind: str, seed: int
) -> dict[str, Row]:
    """Moran's I and the score tests, with the moments that suit a ``"least squares"``, ``"likelihood"`` or
    ``"instrumental"`` fit. The last two allow for the estimated coefficients (Kelejian and Prucha 2001)."""
    weights, n, k = engine.weights, problem.size, len(problem.regressors)
    sigma2, trace = float(np.mean(residuals**2)), symmetric_trace(weights)
    ratio = float(np.vdot(residuals, weights @ residuals)) / (n * sigma2)
    value, score = ratio * np.count_nonzero(np.diff(weights.indptr)) / weights.sum(), n * ratio - weights.trace()
    regressors = list(problem.regressors.values())
    mean = problem.outcome - problem.disturbances(estimate.coefficients)
    if kind == "least squares":
        # Cliff and Ord (1981), through an orthonormal basis of X.
        basis = np.linalg.qr(np.hstack(regressors))[0]
        both = weights @ basis + weights.T @ basis
        inner = basis.T @ both
        expected = (weights.trace() - inner.trace() / 2) / (n - k)
        square = (trace - np.sum(both**2) + np.sum(inner**2) / 2 + ((n - k) * expected) ** 2) / ((n - k) * (n - k + 2))
        lag_score = float(np.vdot(residuals, weights @ problem.outcome)) / sigma2 - weights.trace()
        tests = lagrange_tests(score, lag_score, trace, unexplained(regressors, weights @ mean) / sigma2)
        return {"moran": _moran(value, (ratio - expected) / np.sqrt(square - expected**2))} | tests
    if kind == "instrumental":
        both = weights @ residuals + weights.T @ residuals
        slopes = np.array([np.vdot(column, both) for column in problem.columns[:-1]]) / sigma2
        variance = trace + slopes @ estimate.cov[:-1, :-1] @ slopes
    else:
        filters = problem.filters(estimate.coefficients)
        slopes, spatial = traces_with(weights + weights.T, list(filters.values()), seed), slice(k, k + len(filters))
        variance = trace - slopes @ estimate.cov[spatial, spatial] @ slopes
    # With λ near zero, an error model has fitted this very statistic and leaves it no variance.
    z = score / np.sqrt(variance) if variance > 1e-3 * trace else np.nan
    rows = {"moran": _moran(value, z)}
    if problem.error is None:
        rows["lm_error"] = chi_square(z**2, 1)
    elif problem.lag is None:
        errors = filters["lam"]
        signal = unexplained([errors.whiten(each) for each in regressors], errors.whiten(weights @ mean)) / sigma2
        lag_score = float(np.vdot(residuals, errors.whiten(weights @ problem.outcome))) / sigma2 - weights.trace()
        rows["lm_lag"] = chi_square(lag_score**2 / (variance + signal), 1)
    return rows


def common_factor_test(
    problem: Problem, regressors: dict[str, Array], engine: Engine, settings: Settings
) -> dict[str, Row]:
    """The likelihood ratio of the error model on ``regressors`` against the Durbin model that nests it."""
    lags = {f"W {name}": engine.weights @ column for name, column in regressors.items()}
    if engine.stochastic:
        lags.pop(f"W {INTERCEPT}", None)
    error = replace(problem, regressors=regressors, lag=None, error=engine)
    try:
        tops = [
            ConcentratedLikelihood(each).maximise(settings)
            for each in (error, replace(error, regressors=regressors | lags, lag=engine, error=None))
        ]
    except CollinearityError:
        return {}  # Some lag repeats a regressor, so the Durbin model does not exist in this form.
    return {"common_factor": chi_square(_likelihood_ratio(*tops), len(lags))} if lags else {}


def _likelihood_ratio(small: Maximum, large: Maximum) -> float:
    """Both fits have one W, so only the difference of their determinants counts, which probes often give well."""
    rule, lam, rho = large.spectra["rho"], small.spatial["lam"], large.spatial["rho"]
    if rule.method == "lanczos" and not rule.engine.exact_is_cheap and rule.interval[0] < lam < rule.interval[1]:
        shift = rule.trace(log_filter(lam)) - small.spectra["lam"].trace(log_filter(lam))
        ratio = max(2 * float(large.loglik - small.loglik - shift), 0.0)
        error = rule.error(lambda omega: log_filter(rho)(omega) - log_filter(lam)(omega))
        # The root of the ratio is in standard errors.
        if error <= CONTRACT * np.sqrt(max(ratio, 1)):
            return ratio
    first, second = (exact_loglik(top.loglik, top.spectra, top.spatial, 1) for top in (small, large))
    return 2 * (second - first)
