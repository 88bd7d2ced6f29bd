"""Joint confidence sets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._errors import OptionError, check_count, listing

_MOST_POINTS = 1_000_000


@dataclass(frozen=True, eq=False)
class ConfidenceSet:
    """The ellipsoid of values θ with (θ − center)'cov⁻¹(θ − center) ≤ critical_value."""

    center: pd.Series
    cov: pd.DataFrame
    critical_value: float

    def _root(self) -> np.ndarray:
        scale = np.sqrt(np.diag(self.cov))
        return scale[:, None] * np.linalg.cholesky(self.cov.to_numpy() / np.outer(scale, scale))

    def contains(self, values: Mapping[str, float] | Sequence[float] | pd.Series) -> bool:
        """Whether a point, given by name or in the order of ``center``, is in the set."""
        named = isinstance(values, Mapping | pd.Series)
        point = np.array([values.get(name, np.nan) for name in self.center.index] if named else values, dtype=float)  # type: ignore[union-attr]
        if point.shape != self.center.shape or np.isnan(point).any():
            raise OptionError(f"Give one value for each of {listing(self.center.index, 12)}.")
        return bool(np.sum(np.linalg.solve(self._root(), point - self.center.to_numpy()) ** 2) <= self.critical_value)

    def boundary(self, points: int = 200) -> pd.DataFrame:
        """The ellipse of a set for two terms, ready to plot."""
        if len(self.center) != 2:
            raise OptionError("A boundary can be drawn for two terms only. Name them in conf_set([...]).")
        check_count("points", points, most=_MOST_POINTS)
        angles = np.linspace(0, 2 * np.pi, points)
        offsets = np.sqrt(self.critical_value) * self._root() @ [np.cos(angles), np.sin(angles)]
        return pd.DataFrame(offsets.T, columns=self.center.index) + self.center
