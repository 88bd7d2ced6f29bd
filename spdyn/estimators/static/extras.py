"""What the estimators of static panels return besides their coefficients."""

from __future__ import annotations

from dataclasses import dataclass

from ...linalg.sparse.types import Array
from ..core.extras import Extra


@dataclass(frozen=True)
class UnitEffects(Extra, tag="unit_effects"):
    """Those that the projection does not remove: random ones, or GLS's change to fixed ones."""

    values: Array


@dataclass(frozen=True)
class UnitVariance(Extra, tag="unit_variance"):
    """The variance of random effects."""

    value: float
    std_error: float
    ratio_loading: Array | None = None
    """The change in β per standard error of the ratio of this variance to σ²."""
