"""The quadratic moments e'Pe of a dynamic panel's GMM."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._errors import OptionError
from ..._threads import mapped
from ...linalg.sparse.blocks import multiplied, spans
from ...linalg.sparse.types import Array
from ..core.moments import inner_products, trace_probes
from ..core.problem import Problem, Settings

EQUAL_VARIANCES = ("normal", "qml")


@dataclass(frozen=True)
class Quadratics:
    """Matrices P with tr(JP) = 0, and the pieces of the variance of e'Pe in one period."""

    operators: Callable[[Array], Iterable[Array]]
    variance: Callable[[Array | None], Array]
    """tr(ΣPᵢΣ(Pⱼ + Pⱼ')), for Σ = J or the given variances by unit."""
    diagonals: Array


def refuse_mixed_errors(problem: Problem, settings: Settings) -> None:
    space = problem.effects.space
    if settings.cov_type not in EQUAL_VARIANCES and space is not None and space.removed > 1:
        raise OptionError(
            "The unified approach mixes the errors within each component, so it cannot be made robust to "
            "heteroskedasticity. Use approach='transform', or cov_type='qml'."
        )


def sparse_quadratics(problem: Problem, settings: Settings) -> Quadratics:
    """W and W², each less a multiple of the identity, and where variances may differ less its diagonal too."""
    assert problem.lag is not None
    weights, space, n = problem.lag.weights, problem.effects.space, problem.lag.n
    project, rank = replace(problem.effects, unit=False), n - (0 if space is None else space.removed)
    basis = np.zeros((n, 1)) if space is None else space.complement(np.random.default_rng(settings.seed))
    own = np.array([weights.diagonal(), weights.multiply(weights.T).sum(axis=1)])
    removed = own * (settings.cov_type not in EQUAL_VARIANCES)

    def power(degree: int, values: Any, transpose: bool = False) -> Any:
        for _ in range(degree):
            values = (weights.T if transpose else weights) @ values
        return values

    for index, row in enumerate(removed):
        lost = np.sum(basis * (power(index + 1, basis) - row[:, None] * basis))
        row += (own[index].sum() - row.sum() - lost) / rank

    def symmetric(values: Any) -> list[Any]:
        return [
            (power(at + 1, values) + power(at + 1, values, True)) / 2 - sp.diags_array(row) @ values
            for at, row in enumerate(removed)
        ]

    moved = symmetric(basis)
    inside = [each - project(each) for each in moved]
    probes = trace_probes(weights, settings.seed)

    def variance(by_unit: Array | None) -> Array:
        root = sp.diags_array(np.ones(n) if by_unit is None else np.sqrt(by_unit))
        whole = inner_products([root @ each for each in symmetric(root @ probes)])
        lost = [[np.sum(a * (2 * b - c)) for b, c in zip(moved, inside, strict=True)] for a in moved]
        return 2 * (whole - (1 if by_unit is None else by_unit.mean() ** 2) * np.array(lost))

    def operators(values: Array) -> list[Array]:
        lags = [first := multiplied(weights, values), multiplied(weights, first)]

        def recentre(span: slice) -> None:
            for lagged, row in zip(lags, removed, strict=True):
                lagged[span] -= row[span, None] * values[span]

        mapped(recentre, spans(n, 4 * values.shape[1]))
        return lags

    shared = [(basis * (2 * a - c)).sum(axis=1) for a, c in zip(moved, inside, strict=True)]
    return Quadratics(operators, variance, own - removed - shared)
