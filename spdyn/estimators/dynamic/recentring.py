"""The mean and the variance of a dynamic panel's score, as polynomials in the lag matrix B."""

from __future__ import annotations

import numpy as np

from ...linalg.sparse.types import Array
from ..core.process import Eigenvalues, Process, Space


class Recentring:
    """The T × T algebra. M removes time means, and Lⱼ maps the innovations to their part in the regressor j.

    That of λ is Wu, and λ comes last. The filter I − λW commutes with the other Lⱼ, and leaves them as they are.
    """

    def __init__(self, names: list[str], periods: int) -> None:
        self.names, self._periods = names, periods
        lags = np.arange(periods)
        # [h, t]: the diagonal of MBʰ.
        self.diagonals = (lags[:, None] == 0) - (lags[:, None] + lags < periods) / periods
        self._traces = np.append(self.diagonals.sum(axis=1), 0)

    def process(self, values: Array) -> Process:
        return Process.of(dict(zip(self.names, values, strict=True)))

    def polynomials(self, values: Array, space: Space, start: Array) -> Array:
        """[j, h]: the coefficient of Bʰ in Lⱼ, applied to ``start``."""
        responses = np.array(list(self.process(values).impulse_responses(space, start, self._periods)))
        lagged = np.array([space.lag(each) for each in responses])
        delayed = [np.concatenate([np.zeros_like(each[:1]), each[:-1]]) for each in (responses, lagged)]
        forms = {"tau": delayed[0], "eta": delayed[1], "rho": lagged}
        if "lam" in self.names:
            forms["lam"] = np.zeros_like(lagged)
            forms["lam"][0] = space.lag(space.solve(values[-1], start))
        return np.array([forms[name] for name in self.names])

    def means(self, values: Array, space: Space, start: Array) -> Array:
        """tr(MLⱼ) over the periods, applied to ``start``."""
        current, delayed = np.zeros(start.shape), np.zeros(start.shape)
        for lag, response in enumerate(self.process(values).impulse_responses(space, start, self._periods)):
            current, delayed = current + self._traces[lag] * response, delayed + self._traces[lag + 1] * response
        forms = {"tau": delayed, "eta": space.lag(delayed), "rho": space.lag(current)}
        if "lam" in self.names:
            forms["lam"] = self._traces[0] * space.lag(space.solve(values[-1], start))
        return np.array([forms[name] for name in self.names])

    def kernel(self) -> Array:
        """tr(MBᵃMBᵇ) = T[a + b = 0] − 2(T − a − b)₊/T + (T − a)(T − b)/T²."""
        periods, lags = self._periods, np.arange(self._periods)
        both = np.add.outer(lags, lags)
        kernel = periods * (both == 0) - 2 * np.maximum(periods - both, 0) / periods
        return kernel + np.outer(periods - lags, periods - lags) / periods**2

    def products(self, values: Array, omega: Array) -> Array:
        """tr(MLᵢMLⱼ)."""
        polynomials = self.polynomials(values, Eigenvalues(omega), np.ones(len(omega)))
        return np.einsum("ian,jan->ijn", polynomials, self.kernel() @ polynomials)
