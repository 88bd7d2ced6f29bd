"""The moment estimator of Kapoor, Kelejian and Prucha (2007, J. Econometrics 140)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ...linalg.sparse.types import Array
from ..core.extras import Extra
from ..core.problem import Estimate, Problem, Settings, on_bound
from ..core.rank import triangular_factor
from ..cross_section.error_moments import lowest_minimum, moment_forms, moment_products
from .components import Components, ErrorParameters
from .extras import UnitEffects, UnitVariance


def fit_panel_moments(problem: Problem, settings: Settings) -> Estimate:
    """λ from e'QPe = σ² tr Q tr P for the three P of the error model (Kapoor, Kelejian and Prucha 2007); β by GLS.

    Q takes the part within units and, for the weighted forms, that between them too. ``"weighted"`` scales the two
    sets by their variances; ``"full"`` also allows for their correlations.
    """
    engine, k, (n, periods) = problem.error, len(problem.regressors), problem.outcome.shape
    assert engine is not None
    random, weighting = settings.options["effects"] == "random", settings.options["moments"]
    plain = triangular_factor(replace(problem, error=None))
    residuals = problem.disturbances(solve_triangular(plain[:k, :k], plain[:k, k]))
    scale = float(np.mean(residuals**2))
    pair, weights = np.stack([residuals, engine.weights @ residuals], axis=-1) / np.sqrt(scale), engine.weights
    means = pair.mean(axis=1)
    total = sum(moment_forms(weights, each, each) for each in pair.transpose(1, 0, 2))
    between = periods * moment_forms(weights, means, means)
    forms, counts = np.array([(total - between) / (periods - 1), between]), np.array([periods - 1, 1])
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

    sigma2, ratio = scale * variances[0], (variances[1] / variances[0] - 1) / periods if random else 0.0
    at, components = ErrorParameters("kkp" if random else None, lam, ratio=max(ratio, 0.0)), Components(problem)
    factor = np.linalg.qr(np.vstack(components.factors(at)[:2]))[1]
    inverse = solve_triangular(factor[:k, :k], np.eye(k))
    coefficients, contrast = np.append(inverse @ factor[:k, k], lam), np.array([0, -1, 1]) / periods
    failure = None if interior else on_bound("lam", lam, engine)
    if ratio < 0:
        failure = "The moments give a negative variance of the unit effects; it is set to zero, which pools the data."
    extras: list[Extra] = [UnitEffects(components.unit_effects(at, problem.disturbances(coefficients)))]
    if random:
        extras.append(UnitVariance(float(sigma2 * at.ratio), float(np.sqrt(contrast @ spread @ contrast))))
    cov = block_diag(sigma2 * inverse @ inverse.T, spread[:2, :2])
    return Estimate(coefficients, float(sigma2), cov, np.nan, failure=failure, extras=tuple(extras))
