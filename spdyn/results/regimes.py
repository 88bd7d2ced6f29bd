"""Whether regimes differ, what a change does in each, and the members of a result that say so."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from .._errors import EstimationError, OptionError, suggestion
from .._messages import Setting
from ..design.formulas.margins import Change
from ..design.formulas.sides import spelling_free
from ..design.regimes import Regimes, RegimeSide, by_regime
from ..estimators.by_regime import RegimeLags
from ..estimators.core.impacts import UnitResponses
from ..estimators.core.problem import RegimeWeights
from ..linalg.sparse.types import Array
from ..weights.interface import engine_of, matrix_of
from .fit import Fit
from .inference.hypothesis import HypothesisTest, chi_square_test, wald_statistic

_STEP = 1e-4
"""That of the differences in each regime's ρ, for weights of norm one."""


class RegimeResponse:
    """As ``impacts.Response``, for the response (I − RW)⁻¹, which differs by unit even for an even change."""

    def __init__(self, fit: Fit) -> None:
        if fit.estimate.failure is not None:
            raise EstimationError("This fit has no impacts, because it did not converge: ", fit.estimate.failure)
        assert fit.design.weights is not None
        lags = fit.problem.require(RegimeLags)
        weights = matrix_of(fit.design.weights)
        k = len(fit.problem.regressors)
        self._fit = fit
        self.parameters = list(lags.names)
        rhos = fit.estimate.coefficients[k:]
        responses = UnitResponses(0, fit.settings.seed)
        self._units = responses.multipliers(fit.process, fit.whole_map(), {})
        step = _STEP / engine_of(fit.design.weights).norm
        slopes = []
        for shift in step * np.eye(len(rhos)):
            below, above = ((fit.process, lags.engine(weights, rhos + sign * shift)) for sign in (-1, 1))
            slopes.append(responses.difference(below, above, len(rhos)) / (2 * step))
        self._stacked = np.array([self._units.values, *slopes])

    def weighted(self, change: float | Array) -> Array:
        return (self._stacked * np.ravel(change)).mean(axis=-1)

    def probing_variance(self, change: Change) -> float:
        n = self._stacked.shape[-1]
        pushes = sum((self._fit.coefficients[name] * np.ravel(size) for name, size in change.items()), np.zeros(n))
        return float(self._units.noise[0] * np.linalg.norm(pushes) / n) ** 2


def needed_regimes(fit: Fit) -> Regimes:
    if fit.design.regimes is None:
        raise EstimationError(
            "This fit has no regimes. Name the column of the groups with ", Setting("regimes"), " in the model."
        )
    return fit.design.regimes


def _contrasts(fit: Fit) -> dict[str, Array]:
    """For each term that differs, R in Rθ = 0: every regime's coefficient less the first one's."""
    regimes = needed_regimes(fit)
    names = fit.problem.names
    durbin = fit.design.durbin
    groups = dict(regimes.parts)
    groups |= {
        f"W_{name}": [durbin.get(part, "") for part in parts]
        for name, parts in regimes.parts.items()
        if any(part in durbin for part in parts)
    }
    if "regime lags" in fit.features:
        groups["rho"] = [by_regime("rho", level) for level in regimes.levels]
    found = {}
    for term, parts in groups.items():
        # A coefficient that the model leaves out is zero, as is the first intercept beside fixed effects.
        picks = np.array([[name == part for name in names] for part in parts], dtype=float)
        rows = np.unique(picks[1:] - picks[0], axis=0)
        if rows.any():
            found[term] = rows[rows.any(axis=1)]
    return found


def _equality(fit: Fit, null: str, matrix: Array) -> HypothesisTest:
    gap = matrix @ fit.estimate.coefficients
    spread = matrix @ fit.estimate.cov[:-1, :-1] @ matrix.T
    statistic = wald_statistic(gap, spread, null)
    return chi_square_test("Chow test", null, statistic, len(matrix))


def chow_test(fit: Fit, term: str | None) -> HypothesisTest:
    contrasts = _contrasts(fit)
    if not contrasts:
        raise EstimationError("No coefficient of this fit differs by regime. For the variances, use regime_table().")
    if term is None:
        return _equality(fit, "equal coefficients in all regimes", np.vstack(list(contrasts.values())))
    wanted = spelling_free(term)
    chosen = [rows for name, rows in contrasts.items() if wanted == spelling_free(name).partition("[T.")[0]]
    chosen = chosen or [rows for name, rows in contrasts.items() if wanted == spelling_free(name)]
    if not chosen:
        raise OptionError(f"{term!r} does not differ by regime in this fit. {suggestion(term, list(contrasts))}")
    return _equality(fit, f"equal {term} in all regimes", np.vstack(chosen))


def chow_table(fit: Fit) -> pd.DataFrame:
    joint = chow_test(fit, None)
    tests = [*(_equality(fit, term, rows) for term, rows in _contrasts(fit).items()), replace(joint, null="(joint)")]
    rows = [(test.statistic, test.df, test.pvalue) for test in tests]
    return pd.DataFrame(rows, pd.Index([test.null for test in tests], name="term"), ["statistic", "df", "pvalue"])


def regime_table(fit: Fit) -> pd.DataFrame:
    regimes = needed_regimes(fit)
    unknown = fit.design.unknown
    own = fit.estimate.find(RegimeWeights)
    codes = regimes.codes.ravel() if unknown is None else regimes.codes[~unknown]
    table = pd.DataFrame({"nobs": np.bincount(codes, minlength=len(regimes.levels))}, regimes.levels)
    return table.assign(sigma2=fit.estimate.sigma2 / (1.0 if own is None else own.weights))


def by_cell(fit: Fit, data: pd.DataFrame, rows: Array) -> tuple[float | Array, dict[str, Array] | None]:
    """For those ``rows`` of new data, σ/σᵣ, and the cells that have each regime's ρ, where regimes have their own."""
    side = fit.design.learned[1]
    own = fit.estimate.find(RegimeWeights)
    if not isinstance(side, RegimeSide):
        return 1.0, None
    codes = side.codes(data, rows).ravel()
    levels = needed_regimes(fit).levels
    lags = {by_regime("rho", level): codes == at for at, level in enumerate(levels)} if side.request.lag else None
    return 1.0 if own is None else np.sqrt(own.weights)[codes], lags


def term_change(fit: Fit, name: str) -> Change:
    """A rise by one in a regressor of the formula, or in one regime's part of it, wherever it applies."""
    if (regimes := fit.design.regimes) is None:
        return {name: 1.0}
    if (owner := regimes.owners.get(name)) is not None:
        return {name: 1.0 * (regimes.codes == owner[1])}
    return regimes.split({name: 1.0})


def unsplit(fit: Fit, names: list[str]) -> list[str]:
    """The formula's regressors behind these columns."""
    owners = {} if fit.design.regimes is None else fit.design.regimes.owners
    return list(dict.fromkeys(owners[name][0] if name in owners else name for name in names))


def averaged(change: Change) -> Change:
    """Scaled so that the impacts are averages over the cells that change."""
    return {name: size / np.mean(size) for name, size in change.items()}


def changes_by_regime(fit: Fit) -> Iterator[tuple[str, Change]]:
    """Each variable's change within each regime, scaled so that its impacts are averages over that regime."""
    regimes = needed_regimes(fit)
    for label, change in fit.margins().changes():
        for at, level in enumerate(regimes.levels):
            shares = (regimes.codes == at) / np.mean(regimes.codes == at)
            within = {name: size * shares for name, size in change.items()}
            yield by_regime(label, level), {name: size for name, size in within.items() if size.any()}


class RegimeMembers:
    """The members of a result that compare regimes."""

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
        return chow_test(self._fit, term)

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
        return chow_table(self._fit)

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
        return regime_table(self._fit)
