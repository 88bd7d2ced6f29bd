"""What the recentred estimators return besides their coefficients."""

from __future__ import annotations

from dataclasses import dataclass

from ...linalg.sparse.types import Array
from ..core.extras import Extra


@dataclass(frozen=True)
class Recovered(Extra, tag="recovered"):
    """What demeaning cannot give back where the cells are not balanced.

    Attributes
    ----------
    disturbances
        u net of all effects, n × T.
    outcome
        y, with its best prediction in each cell where it alone is unknown.
    effects
        One solution for the columns of ``Effects.dummies``; dependent sets of dummies can trade a constant.
    """

    disturbances: Array
    outcome: Array
    effects: Array
