"""Principal components of an n × T array, from its T × T cross-product."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...linalg.sparse.types import Array
from ..core.extras import Extra
from ..tuning import MOST_FACTORS, ROUNDING


@dataclass(frozen=True, eq=False)
class CommonFactors(Extra, tag="common_factors"):
    """F as T × r with F'F/T = I, and the loadings as n × r. The strongest factor comes first."""

    factors: Array
    loadings: Array

    @property
    def count(self) -> int:
        return self.factors.shape[1]

    def common(self) -> Array:
        return self.loadings @ self.factors.T

    def removed(self, values: Array) -> Array:
        """Without any part along the factors or along the loadings, so that an error in either does no harm."""
        values = values - values @ self.factors @ self.factors.T / len(self.factors)
        directions = self.loadings / np.linalg.norm(self.loadings, axis=0)
        return values - directions @ (directions.T @ values)


class PrincipalComponents:
    """``dimension`` is the rank that the fixed effects leave to ``values``."""

    def __init__(self, values: Array, dimension: int) -> None:
        sizes, directions = np.linalg.eigh(values.T @ values)
        self._values, self._dimension = values, dimension
        self._sizes, self._directions = sizes[::-1][:dimension], directions[:, ::-1]
        self.rank = int((self._sizes > ROUNDING * len(sizes) * self._sizes[0]).sum())

    def ratio_count(self, known: int = 0) -> int:
        """Where one eigenvalue most exceeds the next (Ahn and Horenstein 2013), among those after the ``known`` ones.

        Their mock eigenvalue before the first lets the answer be none.
        """
        most = min(MOST_FACTORS, self._dimension // 3, self.rank - 1) - known
        if most < 1:
            return 0
        sizes = self._sizes[known:]
        sizes = np.append(sizes.sum() / np.log(len(sizes)), sizes[: most + 1])
        return int(np.argmax(sizes[:-1] / sizes[1:]))

    def repeated_ratio_count(self) -> int:
        """The ratio stops at a factor that dwarfs the others. One too many costs little, and one too few does not."""
        count = 0
        while more := self.ratio_count(count):
            count += more
        return count

    def leading(self, count: int) -> CommonFactors:
        periods = len(self._directions)
        factors = self._directions[:, :count] * np.sqrt(periods)
        # An eigenvector's sign is arbitrary.
        factors = factors * np.sign(factors[np.abs(factors).argmax(axis=0), np.arange(count)])
        return CommonFactors(factors, self._values @ factors / periods)
