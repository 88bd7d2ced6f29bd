"""The results of fits with estimated distance decay."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtri

from ..._errors import EstimationError, InferenceWarning, check_count, check_seed, warn
from ..._messages import Call, Message, Omission
from ..._parallel import jobs
from ..._threads import serial_blas
from ...estimators.decay.profile import Profile
from ...estimators.decay.sup_lr import sup_lr
from ...weights import DecayFamily
from ...weights.interface import NEEDS_FUNCTION, distance_unit, own_kernel, support_of
from ..fit import Fit
from ..inference.hypothesis import HypothesisTest, critical_value, linear_restrictions
from .result import Result
from .static import StaticResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ...presentation.charts import DecayCurve

_HEAVY_EDGE = 0.1
"""With more of the nearest neighbour's weight on the farthest, the estimates depend on where the links end."""
_MOST_DRAWS = 100_000
_KERNELS = {"exp": "exp(-decay * d)", "power": "d ** -decay", "function": "a function of decay and d"}


class DecayResult(Result):
    """The result of a model that estimates how fast weights fall with distance.

    Get one from :class:`MRSAR`, or from :class:`SEM` or :class:`SpatialPanel` on a family of weights. With a spatial
    error, read ``lam`` for ``rho`` below.

    Attributes
    ----------
    decay : float
        The rate γ, estimated or fixed.
    half_distance : float
        For exponential decay, the distance over which a weight halves. For other kernels, where it is half that of
        the typical nearest neighbour.
    edge_weight : float
        The typical weight of a unit's farthest neighbour, relative to its nearest. Above 0.1, the estimates depend on
        where the links were cut off, and the fit warns.

    Examples
    --------
    >>> tracts = spdyn.read("sample:boston").head(150)
    >>> fit = spdyn.MRSAR("log(value) ~ rooms + crime", tracts, spdyn.weights.decay(tracts, "power")).fit()
    >>> print(f"{fit.decay:.1f}")
    3.4
    """

    def __init__(self, fit: Fit, family: DecayFamily, profile: Profile, decay: float) -> None:
        """Internal."""
        super().__init__(fit)
        self._family = family
        self._profile = profile
        self.decay = decay
        support = support_of(family)
        self._reach = [support.nearest, support.farthest]
        self.half_distance = self._half_distance()
        self.edge_weight = float(self._relative_weight(np.array(self._reach[1]), decay))
        if support.truncated and self.edge_weight > _HEAVY_EDGE:
            self._remarks.warn(
                f"The support cuts the decay off: the farthest neighbour still has {self.edge_weight:.0%} of the "
                "nearest one's weight, so the estimates depend on it. Try a larger k or cutoff.",
                InferenceWarning,
            )
        if "decay" in self.params and self.converged:
            self._warn_if_flat()

    def _half_distance(self) -> float:
        nearest, farthest = self._reach
        if own_kernel(self._family) is not None:
            distances = np.linspace(nearest, farthest, 2_000)
            halved = distances[self._relative_weight(distances, self.decay) <= 0.5]
            return float(halved[0]) if len(halved) else np.inf
        with np.errstate(divide="ignore", over="ignore"):
            halving = np.log(2) / np.float64(self.decay)
            return float(halving if self._family.kernel == "exp" else nearest * np.exp(halving))

    def _warn_if_flat(self) -> None:
        profile = self._profile
        top = self.loglik if np.isfinite(self.loglik) else profile.heights.max()
        open_ends = profile.heights[[0, -1]] > top - chdtri(1, 0.05) / 2
        if open_ends.any():
            limits = " or ".join(np.array(profile.family.limits())[open_ends])
            self._remarks.warn(
                Message(
                    f"The likelihood is flat in the decay: it cannot rule out {limits}. Use ",
                    Call("decay_interval"),
                    ", not the standard error.",
                ),
                InferenceWarning,
            )

    def _relative_weight(self, distances: np.ndarray, decay: float) -> np.ndarray:
        nearest = self._reach[0]
        if (kernel := own_kernel(self._family)) is not None:
            values = kernel(decay, np.append(distances, nearest))
            return (values[:-1] / max(values[-1], np.finfo(float).tiny)).reshape(distances.shape)
        excess = distances - nearest if self._family.kernel == "exp" else np.log(distances / nearest)
        return np.exp(-decay * excess)

    def _check_kernel(self) -> None:
        kernel = own_kernel(self._family)
        if kernel is not None and not kernel.is_whole:
            raise EstimationError(NEEDS_FUNCTION)

    def _check_estimated(self, what: str) -> None:
        self._check_kernel()
        if "decay" not in self.params:
            raise EstimationError(
                f"{what} needs an estimated decay, and this fit holds it fixed. Fit without ", Omission("decay"), "."
            )

    def decay_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood interval for the decay γ.

        The likelihood is often lopsided in γ, so this is safer than the interval from its standard error.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the interval, from 0.5 up to but not including 1.

        Returns
        -------
        tuple of float
            The lower and upper end. An end that the data leave open is 0 or infinity.

        Raises
        ------
        EstimationError
            If the fit holds the decay fixed.

        Notes
        -----
        The interval holds the values of γ at which the log-likelihood, maximised over all else, is within
        χ²₁(``level``)/2 of its peak.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston").head(150)
        >>> fit = spdyn.MRSAR("log(value) ~ rooms + crime", tracts, spdyn.weights.decay(tracts, "power")).fit()
        >>> lower, upper = fit.decay_interval()
        >>> print(f"{lower:.1f} to {upper:.1f}")
        2.7 to 4.8
        """
        self._check_estimated("decay_interval")
        critical = critical_value(level)
        log_decay = np.log(self.decay)
        if not np.isnan(self.loglik):
            with serial_blas():
                return self._profile.interval(log_decay, self._fit.exact_loglik() - critical**2 / 2)
        # A robust fit has no likelihood. The score is far closer to linear in ln γ than in γ.
        reach = critical * self.std_errors["decay"] / self.decay
        grid = self._profile.grid
        lower = float(np.exp(log_decay - reach)) if log_decay - reach > grid[0] else 0.0
        upper = float(np.exp(log_decay + reach)) if log_decay + reach < grid[-1] else np.inf
        return lower, upper

    def sup_lr_test(self, draws: int = 499, *, seed: int = 0, n_jobs: int | None = None) -> HypothesisTest:
        """Test for no spatial dependence, at any decay.

        Parameters
        ----------
        draws : int, default 499
            The number of bootstrap samples, at most 100,000. The p-value cannot fall below 1/(``draws`` + 1).
        seed : int, default 0
            The same seed gives the same p-value.
        n_jobs : int, optional
            The number of workers, or -1 for one on each core. It does not change the outcome.

        Returns
        -------
        HypothesisTest
            The likelihood ratio against least squares, with a bootstrap p-value.

        Raises
        ------
        EstimationError
            If the fit holds the decay fixed.

        Notes
        -----
        At ρ = 0 the decay is not identified, so neither the z-value of ``rho`` nor a chi-square ratio is valid. The
        largest ratio over γ is compared with its distribution in a residual bootstrap.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston").head(150)
        >>> fit = spdyn.MRSAR("log(value) ~ rooms + crime", tracts, spdyn.weights.decay(tracts, "power")).fit()
        >>> fit.sup_lr_test(draws=19).pvalue
        0.05
        """
        self._check_estimated("sup_lr_test")
        check_count("draws", draws, most=_MOST_DRAWS)
        check_seed(seed)
        with serial_blas(), jobs(n_jobs):
            null_loglik, statistics = sup_lr(self._profile, draws, seed)
        null = f"{self._profile.spatial} = 0" + (" and no Durbin terms" if self._profile.durbin else "")
        statistic = 2 * (self._fit.exact_loglik() - null_loglik)
        pvalue = float(np.mean(statistics >= statistics[0]))
        statistic = statistic if np.isfinite(statistic) else float(statistics[0])
        return HypothesisTest("Sup-LR test", null, statistic, pvalue, 1 + len(self._profile.durbin), "bootstrap LR")

    def wald_test(self, restrictions: str | Sequence[str]) -> HypothesisTest:
        """Test linear restrictions on the coefficients, the decay among them.

        Parameters
        ----------
        restrictions : str or sequence of str
            Equations in the names of ``params``, such as ``"decay = 2"``. Several go in a list or between commas.

        Returns
        -------
        HypothesisTest
            Chi-square, with one degree of freedom for each restriction.

        Notes
        -----
        A test of ``"rho = 0"`` warns, because an estimated decay is not identified there. Use :meth:`sup_lr_test`.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston").head(150)
        >>> fit = spdyn.MRSAR("log(value) ~ rooms + crime", tracts, spdyn.weights.decay(tracts, "power")).fit()
        >>> print(f"{fit.wald_test('decay = 3').pvalue:.2f}")
        0.30
        """
        test = super().wald_test(restrictions)
        names = list(self.params.index)
        matrix, values = linear_restrictions([test.null], names)
        has_one_term = np.count_nonzero(matrix, axis=1) == 1
        has_rho = matrix[:, names.index(self._profile.spatial)] != 0
        only_rho = has_one_term & has_rho & (values == 0)
        if "decay" in names and only_rho.any():
            warn(
                Message(
                    f"The decay is not identified at {self._profile.spatial} = 0, so this test is not valid. Use ",
                    Call("sup_lr_test"),
                    ".",
                ),
                InferenceWarning,
            )
        return test

    def plot_likelihood(self, *, ax: Axes | None = None) -> Axes:
        """Draw the concentrated log-likelihood over γ and ρ, with its joint confidence regions.

        A long ridge shows that the data say little about the decay.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston").head(150)
        >>> fit = spdyn.MRSAR("log(value) ~ rooms + crime", tracts, spdyn.weights.decay(tracts, "power")).fit()
        >>> fit.plot_likelihood().figure.savefig("likelihood.png")
        """
        from ...presentation.charts import likelihood_surface

        self._check_kernel()
        name = self._profile.spatial
        rho = self.params[name]
        error = self.std_errors[name]
        rhos = np.linspace(np.fmax(rho - 5 * error, -0.999), np.fmin(rho + 5 * error, 0.9999), 81)
        grid = self._profile.grid
        centre = np.log(self.decay or 1e-300)
        reach = 6 * self.std_errors.get("decay", np.inf) / (self.decay or 1)
        count = 41 if self.nobs < 5_000 else 11
        log_decays = np.linspace(np.fmax(grid[0], centre - reach), np.fmin(grid[-1], centre + reach), count)
        with serial_blas():
            heights = self._profile.surface(log_decays, rhos)
        return likelihood_surface(np.exp(log_decays), rhos, heights, (self.decay, rho), name, ax)

    def plot_decay(self, *, ax: Axes | None = None) -> Axes:
        """Draw the fitted weight against distance, with the band of :meth:`decay_interval`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on. Weights are relative to that of the typical nearest neighbour.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston").head(150)
        >>> fit = spdyn.MRSAR("log(value) ~ rooms + crime", tracts, spdyn.weights.decay(tracts, "power")).fit()
        >>> fit.plot_decay().figure.savefig("decay.png")
        """
        from ...presentation.charts import decay_curve

        return decay_curve(self._decay_curve(), ax)

    def _decay_curve(self) -> DecayCurve:
        from ...presentation.charts import DecayCurve

        nearest, farthest = self._reach
        distances = np.linspace(nearest, min(farthest, nearest + 8 * self.half_distance), 200)
        ends = self.decay_interval() if "decay" in self.params else ()
        if ends and own_kernel(self._family) is not None:
            ends = tuple(np.clip(ends, *np.exp(self._profile.grid[[0, -1]])))
        band = [self._relative_weight(distances, min(end, 1e3 * self.decay)) for end in ends]
        return DecayCurve(distances, self._relative_weight(distances, self.decay), band, distance_unit(self._family))

    def _own_facts(self) -> dict[str, str]:
        kernel = self._family.kernel
        formula = _KERNELS.get(kernel) or kernel.replace("gamma", "decay")
        held = "" if "decay" in self.params else f", held at {self.decay:g}"
        unit = distance_unit(self._family)
        facts = {
            "Decay": f"{formula}{held}, d in {unit}",
            "Half weight at": f"{self.half_distance:.4g} {unit}",
            "Weight at edge": f"{self.edge_weight:.2g} of the nearest neighbour's",
        }
        return facts | super()._own_facts()


class DecayPanelResult(DecayResult, StaticResult):
    """Both a :class:`StaticResult` and a :class:`DecayResult`, from :class:`SpatialPanel` on a family of weights."""
