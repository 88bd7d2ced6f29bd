"""What non-normal errors add to the covariance of a static panel with random effects or serial correlation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...linalg.filter import Filter
from ...linalg.kernels.krylov import signs
from ...linalg.sparse.types import Array
from ..core.effects import Effects
from ..core.qml import innovation_cumulants
from .components import prais_winsten
from .likelihood import ErrorProfile

SANDWICH_PROBE_ENTRIES = 200_000
"""The error of a probed sum depends on probes times observations, so their product is fixed."""


def excess_variance(
    profile: ErrorProfile, point: dict[str, float], free: list[str], coefficients: Array, seed: int
) -> Array:
    """The third- and fourth-moment terms of the score's variance, for (β, σ², nothing, ``free``).

    Each score is a linear and a quadratic form in u. Probes read their diagonals in terms of e and of c.
    """
    problem, components, k = profile.problem, profile.components, profile.k
    at, sigma2 = profile.structure(point, profile.form), profile.evaluate(point, profile.form)[-2]
    n, periods, rng = components.n, components.periods, np.random.default_rng(seed)
    count = 2 * int(np.clip(SANDWICH_PROBE_ENTRIES // (n * periods), 1, 100))
    filter_, disturbances = prais_winsten(at.phi, periods), problem.disturbances(coefficients)

    def unfiltered(values: Array, lam: float) -> Array:
        return values if problem.error is None else problem.error.solve(lam, values)

    def spread(values: Array) -> Array:
        return (
            values
            if problem.lag is None
            else Filter(problem.lag, point["rho"]).feedback(values.reshape(n, -1)).reshape(values.shape)
        )

    # The cumulants of e come from its within part, and those of c from what the unit means have besides.
    white = components.error_filter(at.lam)(disturbances) @ filter_
    ones, within = filter_.sum(axis=0), replace(problem, effects=Effects(unit=True))
    projector = np.eye(periods) - np.outer(ones, ones) / (ones @ ones) * bool(at.form or problem.effects.unit)
    raw = innovation_cumulants(white @ projector, replace(within, effects=Effects()))
    cumulants = [
        [
            value / each if abs(each := (projector**power).sum() / periods) > 1e-3 else 0.0
            for value, power in zip(raw, (3, 4), strict=True)
        ]
    ]
    draws = [signs(rng, (n, count * periods)).reshape(n, count, periods)]
    loadings = [unfiltered(draws[0] @ np.linalg.inv(filter_), at.lam)]
    if at.form:
        means = components.error_filter(at.unit_lam)(disturbances @ filter_ @ ones / (ones @ ones))
        mixed = innovation_cumulants((means - means.mean())[:, None], replace(within, effects=Effects()))
        cumulants.append(
            [mixed[each] - cumulants[0][each] * np.sum((ones / (ones @ ones)) ** (each + 3)) for each in (0, 1)]
        )
        draws.append(signs(rng, (n, count))[..., None])
        loadings.append(unfiltered(draws[1], at.unit_lam).repeat(periods, axis=2))

    def pulled_back(values: Array, source: int) -> Array:
        lam = (at.lam, at.unit_lam)[source]
        values = values if problem.error is None else problem.error.solve(lam, values, transpose=True)
        return values.sum(axis=2, keepdims=True) if source else values @ np.linalg.inv(filter_).T

    def forms(values: Array) -> list[Array]:
        found = [components.precision(at)(values) / (2 * sigma2), 0 * values]
        for name, step in zip(free, profile.steps(point, free), strict=True):
            if name == "rho":
                found.append(components.precision(at)(spread(values)))
            else:
                below, above = (
                    components.precision(profile.structure(point | {name: point[name] + each}, at.form))(values)
                    for each in (-step, step)
                )
                found.append((below - above) / (4 * step))
        return found

    mean = problem.columns[-1] - (problem.lag.solve(point["rho"], disturbances) if problem.lag else 0)
    linear = [
        *problem.projected[:k],
        *([problem.effects(problem.lag.weights @ mean)] if problem.lag and "rho" in free else []),
    ]
    rows, excess = [*range(k), k + 2][: len(linear)], np.zeros((k + 2 + len(free),) * 2)
    for source, ((third, fourth), draw, loading) in enumerate(zip(cumulants, draws, loadings, strict=True)):
        diagonals = np.array([pulled_back(each, source) * draw for each in forms(loading)])
        first, second = (half.mean(axis=2).reshape(len(half), -1) for half in np.split(diagonals, 2, axis=2))
        excess[k:, k:] += fourth / 2 * first @ second.T
        for row, column in zip(rows, linear, strict=True):
            excess[row, k:] += (
                third / 2 * (first + second) @ pulled_back(components.precision(at)(column[:, None]), source).ravel()
            )
    return (excess + excess.T) / sigma2**2
