"""Joint confidence sets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._errors import OptionError, check_count, listing

_MOST_POINTS = 1_000_000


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
        named = isinstance(values, Mapping | pd.Series)
        point = np.array([values.get(name, np.nan) for name in self.center.index] if named else values, dtype=float)  # type: ignore[union-attr]
        if point.shape != self.center.shape or np.isnan(point).any():
            raise OptionError(f"Give one value for each of {listing(self.center.index, 12)}.")
        return bool(np.sum(np.linalg.solve(self._root(), point - self.center.to_numpy()) ** 2) <= self.critical_value)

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
