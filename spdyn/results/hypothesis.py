"""Wald and likelihood-ratio tests."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from formulaic.utils.constraints import LinearConstraints
from scipy.special import chdtrc

from .._errors import EstimationError, OptionError, listing, suggestion
from ..linalg.sparse.types import Array
from .fit import Fit

if TYPE_CHECKING:
    from .result import Result


@dataclass(frozen=True)
class HypothesisTest:
    """The outcome of a test. ``distribution`` is that of ``statistic`` under the ``null``."""

    name: str
    null: str
    statistic: float
    pvalue: float
    df: int
    distribution: str = "chi2"

    def __str__(self) -> str:
        law = f"chi2({self.df})" if self.distribution == "chi2" else self.distribution
        return f"{self.name} of {self.null}: {law} = {self.statistic:.4f}, p = {self.pvalue:.4g}"


def chi_square_test(name: str, null: str, statistic: float, df: int) -> HypothesisTest:
    return HypothesisTest(name, null, float(statistic), float(chdtrc(df, max(statistic, 0))), int(df))


def linear_restrictions(restrictions: Sequence[str], names: Sequence[str]) -> tuple[Array, Array]:
    """R and r of Rθ = r."""
    # Names such as log(p / q) are not part of formulaic's constraint language, so each gets a stand-in.
    spellings = [r"`?" + r"\s*".join(map(re.escape, "".join(name.split()))) + r"`?" for name in names]
    longest_first = sorted(range(len(names)), key=lambda index: -len(names[index]))
    pattern = re.compile(
        r"(?<![\w.])(?:" + "|".join(f"(?P<c{i}>{spellings[i]})" for i in longest_first) + r")(?![\w.(\[])"
    )
    stand_ins = [f"c{index}" for index in range(len(names))]
    text = ", ".join(restrictions).replace("==", "=").replace("as.factor(", "factor(")
    text = text if any("^" in name for name in names) else text.replace("^", "**")
    for unknown in re.findall(r"(?<![\w.])[^\W\d]\w*", pattern.sub(" ", text)):
        raise OptionError(f"{unknown!r} in {text!r} is not a coefficient. {suggestion(unknown, names)}")
    coded = pattern.sub(lambda match: f" {match.lastgroup} ", text)
    coded = re.sub(r"(?<!\w)[\d.]+[eE][-+]?\d+", lambda number: np.format_float_positional(float(number[0])), coded)
    try:
        parsed = LinearConstraints.from_spec(re.sub(r"=\s*-", "= 0 - ", coded), stand_ins)
        matrix, values = (np.asarray(parsed.constraint_matrix, float), np.asarray(parsed.constraint_values, float))
    except Exception as error:  # formulaic raises several unrelated types.
        raise OptionError(f"Cannot read {text!r} as linear restrictions, such as 'rho + tau = 1, x1 = 0'.") from error
    return matrix, values


def wald_test(params: pd.Series, cov: Array, restrictions: str | Sequence[str]) -> HypothesisTest:
    restrictions = [restrictions] if isinstance(restrictions, str) else list(restrictions)
    matrix, values = linear_restrictions(restrictions, list(params.index))
    null = ", ".join(restrictions)
    if not len(matrix) or np.linalg.matrix_rank(matrix) < len(matrix):
        raise OptionError(f"The restrictions {null!r} are empty, repeat or contradict each other. Remove the surplus.")
    spread = matrix @ cov @ matrix.T
    scale = np.sqrt(spread.diagonal())
    gap = (matrix @ params.to_numpy() - values) / scale
    return chi_square_test("Wald test", null, gap @ np.linalg.solve(spread / np.outer(scale, scale), gap), len(matrix))


def lr_test(a: Result, b: Result) -> HypothesisTest:
    """The likelihood-ratio test between two nested fits of the same data, given in either order.

    Determinants are factorised exactly for it, whatever ``logdet`` the fits used. It assumes normal errors.
    """
    if not (hasattr(a, "_fit") and hasattr(b, "_fit")):
        raise OptionError("lr_test compares two results: call .fit() on each model first.")
    small, large = sorted((a._fit, b._fit), key=lambda fit: len(fit.problem.names))
    for fit in (small, large):
        if np.isnan(fit.estimate.loglik):
            raise EstimationError(f"method={fit.method!r} has no likelihood. Fit by QML, or use wald_test.")
    _check_same_sample(small, large)
    extra = [name for name in large.problem.names if name not in small.problem.names]
    forms = [fit.options.get("random_effects") for fit in (small, large)]
    df = len(large.problem.names) - len(small.problem.names)
    if large.problem.extra == ("decay",) and small.problem.lag is None:
        raise EstimationError(
            "The decay is not identified at rho = 0, so this ratio is not chi-square. Use sup_lr_test()."
        )
    if extra == ["decay"] and df == 1 and small.family is not None and small.family is large.family:
        null = "the fixed decay"
    elif is_common_factor(small, large):
        null = "the common factor"
    elif (
        df and len(extra) == df and _same_weights(small, large) and (None in forms or forms[1] in (forms[0], "general"))
    ):
        null = ", ".join(f"{name} = {'lam' if (name, forms[0]) == ('lam_unit', 'kkp') else 0}" for name in extra)
    else:
        raise EstimationError(
            f"Neither model is a special case of the other: one has {listing(small.problem.names, 8)} and the other "
            f"{listing(large.problem.names, 8)}, and they must share their weights. Compare aic or bic instead."
        )
    statistic = 2 * (large.exact_loglik() - small.exact_loglik())
    if statistic < -1e-2:
        raise EstimationError("The larger model fits worse, so the two are not nested. Fit both to the same data.")
    return chi_square_test("Likelihood-ratio test", null, max(statistic, 0.0), df)


def _check_same_sample(first: Fit, second: Fit) -> None:
    if first.sample() != second.sample():
        raise EstimationError(
            "The two likelihoods are not comparable: the fits must have the same outcome, observations, effects "
            "and approach. Drop incomplete rows before fitting either."
        )


def _same_matrix(small: Fit, large: Fit, first: str, second: str) -> bool:
    """Judged by the lag of the outcome, which both fits share."""
    lags = [
        np.sort(fit.problem.engines[name].weights @ fit.problem.outcome, axis=None)
        for fit, name in ((small, first), (large, second))
    ]
    return bool(np.abs(lags[0] - lags[1]).max() <= 1e-9 * np.ptp(lags[0]) + 1e-13 * np.abs(lags[0]).max())


def _same_weights(small: Fit, large: Fit) -> bool:
    return all(_same_matrix(small, large, name, name) for name in small.problem.engines)


def is_common_factor(small: Fit, large: Fit) -> bool:
    """Whether ``small`` is the error model nested in the Durbin model ``large`` by θ = −ρβ."""
    lagged = large.design.durbin
    return (
        (list(small.problem.engines), list(large.problem.engines)) == (["lam"], ["rho"])
        and bool(lagged)
        and all(
            name in lagged or (name == "Intercept" and large.problem.engines["rho"].stochastic)
            for name in small.problem.regressors
        )
        and _same_matrix(small, large, "lam", "rho")
    )
