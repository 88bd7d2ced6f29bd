"""The test of serial correlation in the errors of a dynamic panel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from .._errors import EstimationError
from .._threads import serial_blas
from ..estimators.dynamic.extras import SerialCorrelation
from ..estimators.dynamic.serial_test import FEWEST_PERIODS, serial_correlation
from ..estimators.tuning import SERIAL_CHECK_CELLS
from .fit import Fit
from .hypothesis import HypothesisTest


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
    z, pvalue = found.statistic, float(2 * ndtr(-abs(found.statistic)))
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
