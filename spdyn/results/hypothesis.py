"""The outcome of a test, and Wald tests."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from formulaic.utils.constraints import LinearConstraints
from scipy.special import chdtrc

from .._errors import EstimationError, OptionError, suggestion
from ..linalg.sparse.types import Array
from ..presentation.digits import number, p_equals


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of a test. Printing it gives one line, and its ``repr`` adds the verdict at 5%.

    Attributes
    ----------
    name : str
        Which test it is.
    null : str
        The hypothesis that was tested.
    statistic : float
        The value of the test statistic.
    pvalue : float
        The chance of a statistic this extreme if the null is true.
    df : int
        The number of restrictions.
    distribution : str
        That of ``statistic`` under the null: ``"chi2"``, ``"z"`` or ``"bootstrap LR"``.

    Examples
    --------
    >>> tracts = spdyn.read("sample:boston")
    >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
    >>> test = fit.wald_test("rho = 0.7")
    >>> print(f"{test.distribution}({test.df}), p = {test.pvalue:.2f}")
    chi2(1), p = 0.95
    """

    name: str
    null: str
    statistic: float
    pvalue: float
    df: int
    distribution: str = "chi2"

    def __str__(self) -> str:
        law = f"chi2({self.df})" if self.distribution == "chi2" else self.distribution
        return f"{self.name} of {self.null}: {law} = {number(self.statistic) or 'nan'}, {p_equals(self.pvalue)}"

    def __repr__(self) -> str:
        if np.isnan(self.pvalue):
            return str(self)
        return f"{self}; the null is {'' if self.pvalue < 0.05 else 'not '}rejected at 5%"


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
    coded = re.sub(r"(?<!\w)[\d.]+[eE][-+]?\d+", lambda found: np.format_float_positional(float(found[0])), coded)
    # formulaic would read a = b = 0 as the one restriction a − b = 0.
    chains = [restriction.split("=") for restriction in coded.split(",")]
    coded = ",".join("=".join(sides[at : at + 2]) for sides in chains for at in range(max(len(sides) - 1, 1)))
    try:
        parsed = LinearConstraints.from_spec(re.sub(r"=\s*-", "= 0 - ", coded), stand_ins)
        matrix, values = (np.asarray(parsed.constraint_matrix, float), np.asarray(parsed.constraint_values, float))
    except Exception as error:  # formulaic raises several unrelated types.
        raise OptionError(f"Cannot read {text!r} as linear restrictions, such as 'rho + tau = 1, x1 = 0'.") from error
    return matrix, values


def _is_singular(correlations: Array) -> bool:
    return bool(np.linalg.eigvalsh(correlations)[0] < 10 * len(correlations) * np.finfo(float).eps)


def wald_test(params: pd.Series, cov: Array, restrictions: str | Sequence[str]) -> HypothesisTest:
    restrictions = [restrictions] if isinstance(restrictions, str) else list(restrictions)
    matrix, values = linear_restrictions(restrictions, list(params.index))
    null = ", ".join(restrictions)
    if not len(matrix) or np.linalg.matrix_rank(matrix) < len(matrix):
        raise OptionError(f"The restrictions {null!r} are empty, repeat or contradict each other. Remove the surplus.")
    statistic = wald_statistic(matrix @ params.to_numpy() - values, matrix @ cov @ matrix.T, null)
    return chi_square_test("Wald test", null, statistic, len(matrix))


def wald_statistic(gap: Array, spread: Array, null: str) -> float:
    scale = np.sqrt(spread.diagonal())
    if np.isfinite(spread).all() and (not scale.all() or _is_singular(spread / np.outer(scale, scale))):
        raise EstimationError(
            f"The covariance of {null!r} is singular, as it is with as many restrictions as clusters or periods. "
            "Test fewer at once."
        )
    return float(gap / scale @ np.linalg.solve(spread / np.outer(scale, scale), gap / scale))
