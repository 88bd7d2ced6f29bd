"""Whether a process is stable, its unstable part, and the test of serial correlation in a dynamic panel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ..._errors import EstimationError, check_choice
from ..._messages import Setting
from ..._threads import serial_blas
from ...estimators.core.process import DYNAMICS
from ...estimators.diagnostics.serial_correlation import FEWEST_PERIODS, serial_correlation
from ...estimators.dynamic.extras import SerialCorrelation
from ...linalg.filter import unit_root_part
from ...linalg.sparse.types import Array
from ...weights.interface import engine_of, is_row_standardised
from ..fit import Fit
from .hypothesis import HypothesisTest, chi_square_test

SERIAL_CHECK_CELLS = 100_000
"""So many cells give the serial correlation to about 0.005, far below what matters, in a few hundredths of a second."""

_LEVEL = 0.01
"""Strict, since an explosive regime withholds long-run impacts and can bring a warning."""


@dataclass(frozen=True, repr=False)
class SerialCorrelationTest(HypothesisTest):
    """A :class:`HypothesisTest` with the size of the correlation, from :meth:`DynamicResult.serial_correlation_test`.

    Attributes
    ----------
    correlation : float
        The estimated correlation of an error with the one before it.
    std_error : float
        Its standard error if there is no correlation.

    Examples
    --------
    >>> w = spdyn.simulate.lattice(15, 15)
    >>> fit = spdyn.SDPD("y ~ x1", spdyn.simulate.sdpd(w, 12), w, unit="unit", time="time").fit()
    >>> abs(fit.serial_correlation_test().correlation) < 0.1
    True
    """

    correlation: float = np.nan
    std_error: float = np.nan

    def __str__(self) -> str:
        return f"{super().__str__()}; correlation {self.correlation:.3f} (s.e. {self.std_error:.3f})"


def serial_check(fit: Fit, most_cells: int | None = SERIAL_CHECK_CELLS) -> SerialCorrelationTest | None:
    """The test at a cost that suits every fit: on a sample of a large map's units. None where there is no test."""
    found = fit.estimate.find(SerialCorrelation)
    if found is None and fit.problem.effects.balanced:
        with serial_blas():
            found = serial_correlation(fit.problem, fit.estimate.coefficients, most_cells)
    if found is None:
        return None
    z = found.statistic
    pvalue = float(2 * ndtr(-abs(found.statistic)))
    return SerialCorrelationTest(
        "Serial correlation test", "uncorrelated errors", z, pvalue, 1, "z", found.correlation, found.std_error
    )


def serial_correlation_test(fit: Fit) -> SerialCorrelationTest:
    if (test := serial_check(fit, None)) is None:
        raise EstimationError(
            f"Serial correlation cannot be told from tau in this panel. That takes {FEWEST_PERIODS} periods after the "
            f"initial one and a regressor, or {FEWEST_PERIODS + 1} without one or with absent cells."
        )
    return test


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
        if self.regime in ("cointegrated", "unit root"):
            return f"{self.regime}; {roots}, so a root of one is not ruled out"
        return f"{self.regime}; {roots}"


def _dynamics(fit: Fit) -> tuple[Array, Array]:
    """(τ, η, ρ) and their covariance, with zeros for a lag that the model leaves out."""
    selection = np.array([[name == term for term in fit.problem.names] for name in DYNAMICS], dtype=float)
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
        raise EstimationError(
            "A unit root has tau = 1, but this model leaves tau out. Fit it with ", Setting("time_lag", True), "."
        )
    values, cov = _dynamics(fit)
    count = 2 if {"rho", "eta"} & {*fit.problem.names} else 1
    contrasts = np.array([[1, 0, 0], [0, 1, 1]])[:count]
    gap = contrasts @ values - [1, 0][:count]
    statistic = float(gap @ np.linalg.solve(contrasts @ cov @ contrasts.T, gap))
    null = "tau = 1, rho + eta = 0" if count == 2 else "tau = 1"
    return chi_square_test("Unit-root test", null, statistic, count)


def outermost_eigenvalues(fit: Fit) -> Array:
    """Those of W, with the largest last even if the effects remove it."""
    rule = fit.estimate.spectra["rho"]
    return np.append(rule.outermost(), rule.engine.edge(1))


def stability(fit: Fit) -> Stability:
    omega = outermost_eigenvalues(fit)
    roots = fit.process.root(omega)
    at = int(np.argmax(np.abs(roots)))
    root = roots[at]
    largest = float(abs(roots[at]))
    # The slopes in τ, η and ρ of the root, and then of its modulus.
    slopes = np.array([1, omega[at], omega[at] * root]) / (1 - fit.process.rho * omega[at])
    gradient = (np.sign(root).conjugate() * slopes).real
    _, cov = _dynamics(fit)
    error = float(np.sqrt(abs(gradient @ cov @ gradient)))
    if abs(largest - 1) > -ndtri(_LEVEL / 2) * error:
        regime = "stable" if largest < 1 else "explosive"
    elif "tau" in fit.problem.names and unit_root_test(fit).pvalue > _LEVEL:
        regime = "unit root"
    else:
        regime = "cointegrated" if abs(root - abs(roots[-1])) < 1e-6 else "unit root"
    return Stability(regime, largest, float(roots.real.min()), error)


def stable_and_unstable(fit: Fit, values: Array, share: float = 1.0) -> pd.DataFrame:
    """By row of the data. The unstable part is a ``share`` of what W leaves unchanged of the ``values``."""
    design = fit.design
    if design.no_outcome is not None:
        raise EstimationError(
            "The components need the outcome of every unit. Fit with ", Setting("missing", "drop"), "."
        )
    if design.weights is None or not is_row_standardised(design.weights):
        raise EstimationError("The unstable component belongs to eigenvalues of one. Use row-standardised weights.")
    unstable = share * unit_root_part(engine_of(design.weights), values)
    parts = {"stable": values - unstable, "unstable": unstable}
    columns = {name: design.layout.spread(part, name).to_numpy() for name, part in parts.items()}
    return pd.DataFrame(columns, design.layout.index)
