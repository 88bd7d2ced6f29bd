"""The outcome of a test, Wald tests, and joint confidence sets."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real

import numpy as np
import pandas as pd
from formulaic.utils.constraints import LinearConstraints
from scipy.special import chdtrc, chdtri, stdtrit

from ..._errors import EstimationError, OptionError, check_count, listing, suggestion
from ...linalg.sparse.types import Array
from ...presentation.tables.table import number, p_equals

_MOST_POINTS = 1_000_000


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
        return f"{self.name} of {self.null}: {in_brief(self)}"

    def __repr__(self) -> str:
        if np.isnan(self.pvalue):
            return str(self)
        return f"{self}; the null is {'' if self.pvalue < 0.05 else 'not '}rejected at 5%"


def in_brief(test: HypothesisTest) -> str:
    """The statistic and its p-value."""
    distribution = f"chi2({test.df})" if test.distribution == "chi2" else test.distribution
    return f"{distribution} = {number(test.statistic) or 'nan'}, {p_equals(test.pvalue)}"


def critical_value(level: float, df: float = np.inf) -> float:
    if not isinstance(level, Real) or not 0.5 <= float(level) < 1:
        raise OptionError(f"level is the coverage of an interval, such as 0.95, not {level!r}.")
    return float(stdtrit(df, (1 + level) / 2))


def chi_square_test(name: str, null: str, statistic: float, df: int) -> HypothesisTest:
    return HypothesisTest(name, null, float(statistic), float(chdtrc(df, max(statistic, 0))), int(df))


def _pattern_of(names: Sequence[str]) -> re.Pattern[str]:
    """It matches name i, however it is spaced or quoted, as the group ``c<i>``."""
    spellings = [r"`?" + r"\s*".join(map(re.escape, "".join(name.split()))) + r"`?" for name in names]
    longest_first = sorted(range(len(names)), key=lambda index: -len(names[index]))
    groups = "|".join(f"(?P<c{index}>{spellings[index]})" for index in longest_first)
    return re.compile(rf"(?<![\w.])(?:{groups})(?![\w.(\[])")


def _for_formulaic(text: str) -> str:
    """Without what it misreads: exponents, a minus after the equals sign, and a = b = 0, which it takes for a = b."""
    text = re.sub(r"(?<!\w)[\d.]+[eE][-+]?\d+", lambda found: np.format_float_positional(float(found[0])), text)
    equations = []
    for chain in text.split(","):
        sides = chain.split("=")
        equations += [f"{left}={right}" for left, right in pairwise(sides)] or sides
    return re.sub(r"=\s*-", "= 0 - ", ",".join(equations))


def linear_restrictions(restrictions: Sequence[str], names: Sequence[str]) -> tuple[Array, Array]:
    """R and r of Rθ = r."""
    text = ", ".join(restrictions).replace("==", "=").replace("as.factor(", "factor(")
    if not any("^" in name for name in names):
        text = text.replace("^", "**")
    pattern = _pattern_of(names)
    if word := re.search(r"(?<![\w.])[^\W\d]\w*", pattern.sub(" ", text)):
        unknown = word[0]
        raise OptionError(f"{unknown!r} in {text!r} is not a coefficient. {suggestion(unknown, names)}")
    # Names such as log(p / q) are not part of formulaic's constraint language, so each gets a stand-in.
    stand_ins = [f"c{index}" for index in range(len(names))]
    coded = _for_formulaic(pattern.sub(lambda match: f" {match.lastgroup} ", text))
    try:
        parsed = LinearConstraints.from_spec(coded, stand_ins)
        matrix = np.asarray(parsed.constraint_matrix, float)
        values = np.asarray(parsed.constraint_values, float)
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


@dataclass(frozen=True, eq=False)
class ConfidenceSet:
    """A joint confidence set for several coefficients. Get one from :meth:`Result.conf_set`.

    Attributes
    ----------
    center : pandas.Series
        The estimates, by term.
    cov : pandas.DataFrame
        Their covariance.
    critical_value : float
        The chi-square quantile for the level, with one degree of freedom for each term.

    Notes
    -----
    The set is the ellipsoid of values θ with (θ − center)'cov⁻¹(θ − center) ≤ critical_value.

    Examples
    --------
    >>> tracts = spdyn.read("sample:boston")
    >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
    >>> round(fit.conf_set(["rooms", "rho"]).critical_value, 2)
    5.99
    """

    center: pd.Series
    cov: pd.DataFrame
    critical_value: float

    def _root(self) -> np.ndarray:
        scale = np.sqrt(np.diag(self.cov))
        return scale[:, None] * np.linalg.cholesky(self.cov.to_numpy() / np.outer(scale, scale))

    def contains(self, values: Mapping[str, float] | Sequence[float] | pd.Series) -> bool:
        """Whether a combination of values is in the set.

        Parameters
        ----------
        values : mapping, pandas.Series or sequence of float
            One value for each term, by name or in the order of ``center``.

        Returns
        -------
        bool
            False if a Wald test at the set's level rejects these values.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> fit.conf_set(["rooms", "rho"]).contains({"rooms": 0.2, "rho": 0.0})
        False
        """
        if isinstance(values, Mapping | pd.Series):
            values = [values.get(name, np.nan) for name in self.center.index]
        point = np.array(values, dtype=float)
        if point.shape != self.center.shape or np.isnan(point).any():
            raise OptionError(f"Give one value for each of {listing(self.center.index, 12)}.")
        whitened = np.linalg.solve(self._root(), point - self.center.to_numpy())
        return bool(np.sum(whitened**2) <= self.critical_value)

    def boundary(self, points: int = 200) -> pd.DataFrame:
        """The outline of a set for two terms, ready to plot.

        Parameters
        ----------
        points : int, default 200
            How many points to place on the ellipse. The last repeats the first.

        Returns
        -------
        pandas.DataFrame
            A row for each point and a column for each term.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> fit.conf_set(["rooms", "rho"]).boundary(100).head(2).round(2)
        term  rooms   rho
        0      0.23  0.67
        1      0.23  0.67
        """
        if len(self.center) != 2:
            raise OptionError("A boundary can be drawn for two terms only. Name them in conf_set([...]).")
        check_count("points", points, most=_MOST_POINTS)
        angles = np.linspace(0, 2 * np.pi, points)
        offsets = np.sqrt(self.critical_value) * self._root() @ [np.cos(angles), np.sin(angles)]
        return pd.DataFrame(offsets.T, columns=self.center.index) + self.center


def confidence_set(params: pd.Series, cov: pd.DataFrame, terms: Sequence[str] | None, level: float) -> ConfidenceSet:
    if isinstance(terms, str):
        terms = [terms]
    chosen = list(params.index if terms is None else terms)
    for term in chosen:
        if term not in params.index:
            raise OptionError(f"{term!r} is not a coefficient. {suggestion(term, params.index)}")
    return ConfidenceSet(params[chosen], cov.loc[chosen, chosen], float(chdtri(len(chosen), 1 - level)))
