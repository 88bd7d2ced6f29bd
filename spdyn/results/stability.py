"""Which regime a dynamic panel is in."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from .._errors import EstimationError, check_choice
from ..estimators.core.process import DYNAMICS
from ..linalg.sparse.types import Array
from .fit import Fit
from .hypothesis import HypothesisTest, chi_square_test

_LEVEL = 0.01


@dataclass(frozen=True)
class Stability:
    """Whether the shocks of a dynamic panel die out. Get one from :meth:`DynamicResult.stability`.

    Attributes
    ----------
    regime : str
        ``"stable"`` or ``"explosive"`` if the largest root differs from one at the 1% level. Otherwise
        ``"cointegrated"`` if only the root of W's largest eigenvalue is one, and else ``"unit root"``.
    largest_root, smallest_root : float
        The largest modulus and the smallest real part among the eigenvalues of (I − ρW)⁻¹(τI + ηW).
    std_error : float
        That of ``largest_root``.

    Examples
    --------
    >>> w = spdyn.simulate.lattice(10, 10)
    >>> panel = spdyn.simulate.sdpd(w, 20, tau=0.4, effects="twoway")
    >>> fit = spdyn.SDPD("y ~ x1", panel, w, unit="unit", time="time", effects="twoway").fit()
    >>> state = fit.stability()
    >>> state.regime, round(state.largest_root, 2)
    ('stable', 0.8)
    """

    regime: str
    largest_root: float
    smallest_root: float
    std_error: float

    def __str__(self) -> str:
        roots = f"roots from {self.smallest_root:.3f} to {self.largest_root:.3f} (s.e. {self.std_error:.3f})"
        undecided = self.regime in ("cointegrated", "unit root")
        return f"{self.regime}; {roots}" + ", so a root of one is not ruled out" * undecided


def _dynamics(fit: Fit) -> tuple[Array, Array]:
    """(τ, η, ρ) and their covariance, with zeros for a lag that the model leaves out."""
    selection = np.array([[name == each for each in fit.problem.names] for name in DYNAMICS], dtype=float)
    return selection @ fit.estimate.coefficients, selection @ fit.estimate.cov[:-1, :-1] @ selection.T


def cointegration_test(fit: Fit, alternative: str) -> HypothesisTest:
    """Lee and Yu (2010, eq. 14.21), with W's largest eigenvalue in place of one where they differ."""
    check_choice("alternative", alternative, ("two-sided", "less", "greater"))
    top = fit.estimate.spectra["rho"].engine.edge(1)
    values, cov = _dynamics(fit)
    contrast = np.array([1, top, top])
    with np.errstate(invalid="ignore"):
        z = float((contrast @ values - 1) / np.sqrt(contrast @ cov @ contrast))
    pvalue = {"two-sided": 2 * ndtr(-abs(z)), "less": ndtr(z), "greater": ndtr(-z)}[alternative]
    null = "tau + eta + rho = 1" if top == 1 else f"tau + {top:.6g} (eta + rho) = 1"
    return HypothesisTest(f"Spatial cointegration test ({alternative})", null, z, float(pvalue), 1, "z")


def unit_root_test(fit: Fit) -> HypothesisTest:
    if "tau" not in fit.problem.names:
        raise EstimationError("A unit root has tau = 1, but this model leaves tau out. Fit it with time_lag=True.")
    values, cov = _dynamics(fit)
    count = 2 if {"rho", "eta"} & {*fit.problem.names} else 1
    contrasts = np.array([[1, 0, 0], [0, 1, 1]])[:count]
    gap = contrasts @ values - [1, 0][:count]
    statistic = float(gap @ np.linalg.solve(contrasts @ cov @ contrasts.T, gap))
    return chi_square_test("Unit-root test", "tau = 1" + ", rho + eta = 0" * (count == 2), statistic, count)


def whole_outline(fit: Fit) -> Array:
    rule = fit.estimate.spectra["rho"]
    return np.append(rule.outline(), rule.engine.edge(1))


def stability(fit: Fit) -> Stability:
    omega = whole_outline(fit)
    roots = fit.process.root(omega)
    at = int(np.argmax(np.abs(roots)))
    root, largest = roots[at], float(abs(roots[at]))
    gradient = (
        np.sign(root).conjugate() * np.array([1, omega[at], omega[at] * root]) / (1 - fit.process.rho * omega[at])
    ).real
    error = float(np.sqrt(abs(gradient @ _dynamics(fit)[1] @ gradient)))
    if abs(largest - 1) > -ndtri(_LEVEL / 2) * error:
        regime = "stable" if largest < 1 else "explosive"
    elif "tau" in fit.problem.names and unit_root_test(fit).pvalue > _LEVEL:
        regime = "unit root"
    else:
        regime = "cointegrated" if abs(root - abs(roots[-1])) < 1e-6 else "unit root"
    return Stability(regime, largest, float(roots.real.min()), error)
