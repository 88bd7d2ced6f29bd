"""The members of a result that compare regimes."""

from __future__ import annotations

import pandas as pd

from . import regimes
from .fit import Fit
from .hypothesis import HypothesisTest


class RegimeMembers:
    _fit: Fit

    def chow_test(self, term: str | None = None) -> HypothesisTest:
        """Test whether the coefficients are the same in all regimes.

        Parameters
        ----------
        term : str, optional
            One term of the formula, or ``"rho"``. By default all that differ are tested jointly.

        Returns
        -------
        HypothesisTest
            Chi-square. A small p-value says that the regimes differ. :meth:`chow_table` has every test at once.

        Notes
        -----
        It is the Wald test with the fit's own covariance, so it allows for whatever that does: spatial dependence,
        unequal variances or clusters.

        Examples
        --------
        >>> w = spdyn.simulate.lattice(20, 20)
        >>> data = spdyn.simulate.cross_section(w, rho=0.5).assign(side=lambda rows: rows.index // 200)
        >>> fit = spdyn.SAR("y ~ x1", data, w, regimes="side").fit()
        >>> fit.chow_test().df, fit.chow_test("x1").df
        (2, 1)
        """
        return regimes.chow_test(self._fit, term)

    def chow_table(self) -> pd.DataFrame:
        """The :meth:`chow_test` of each coefficient that differs by regime, and of all together.

        Returns
        -------
        pandas.DataFrame
            Columns ``statistic``, ``df`` and ``pvalue``, by term. The last row is ``"(joint)"``.

        Examples
        --------
        >>> w = spdyn.simulate.lattice(20, 20)
        >>> data = spdyn.simulate.cross_section(w, rho=0.5).assign(side=lambda rows: rows.index // 200)
        >>> spdyn.SAR("y ~ x1", data, w, regimes="side").fit().chow_table()["df"].to_dict()
        {'Intercept': 1, 'x1': 1, '(joint)': 2}
        """
        return regimes.chow_table(self._fit)

    def regime_table(self) -> pd.DataFrame:
        """The size and the error variance of each regime.

        Returns
        -------
        pandas.DataFrame
            Columns ``nobs`` and ``sigma2``, by regime. The variances differ only with ``regime_variance=True``.

        Examples
        --------
        >>> w = spdyn.simulate.lattice(20, 20)
        >>> data = spdyn.simulate.cross_section(w, rho=0.5).assign(side=lambda rows: rows.index // 200)
        >>> spdyn.SAR("y ~ x1", data, w, regimes="side", regime_variance=True).fit().regime_table()["nobs"].tolist()
        [200, 200]
        """
        return regimes.regime_table(self._fit)
