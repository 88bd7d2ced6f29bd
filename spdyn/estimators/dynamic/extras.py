"""What the estimators of dynamic panels return besides their coefficients."""

from __future__ import annotations

from dataclasses import dataclass

from ...linalg.sparse.types import Array
from ..core.problem import Extra


@dataclass(frozen=True)
class Uncorrected(Extra, tag="uncorrected"):
    """The estimates before bias correction."""

    coefficients: Array


@dataclass(frozen=True)
class WeightsEstimate(Extra, tag="weights_estimate"):
    """Of the equation of the weights variables: Φ as (regressors × variables), and the covariance of ε."""

    coefficients: Array
    std_errors: Array
    covariance: Array


@dataclass(frozen=True)
class SerialCorrelation(Extra, tag="serial_correlation"):
    """A z statistic for no serial correlation, and the errors' first autocorrelation with its standard error."""

    statistic: float
    correlation: float
    std_error: float


@dataclass(frozen=True)
class ClosestApproach(Extra, tag="closest_approach"):
    """The adjusted score has no root, but came within ``distance`` standard deviations of zero: inference holds."""

    distance: float
