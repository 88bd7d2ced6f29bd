"""Row-standardised weights f(γ, d) on fixed links, for any function f."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._errors import WeightsError
from .family import Family, row_minima
from .sparse.csr import by_row, row_sums, with_data
from .sparse.structure import Structure
from .sparse.types import Array
from .tuning import KERNEL_SCAN, KERNEL_SCAN_LINKS, KERNEL_STEP, NEGLIGIBLE_MOVEMENT, SMALLEST_EXPONENT


class KernelFamily(Family):
    """The costs are distances. A unit that the ``kernel`` leaves without any weight keeps its nearest neighbours."""

    def __init__(
        self, links: sp.csr_array, kernel: Callable[[float, Array], Array], bounds: tuple[float, float] | None
    ) -> None:
        super().__init__(links, links.data)
        self._kernel, self._bounds = kernel, bounds

    def shifted(self, decay: float) -> tuple[sp.csr_array, Array]:
        links, values = self._links, self._kernel(decay, self._links.data)
        largest = -row_minima(links, -values)
        # Below this a weight has lost its digits, as exp(−γd) does far out.
        alive = largest > np.finfo(float).tiny
        largest = np.where(alive, largest, 1.0)
        relative = np.where(by_row(links, alive), values / by_row(links, largest), self._excess == 0)
        raw = with_data(links, np.maximum(relative, np.exp(SMALLEST_EXPONENT)))
        sums = np.maximum(row_sums(raw), 1)
        raw.data /= by_row(raw, sums)
        # NaN says that the weights are no longer similar to symmetric ones.
        return raw, np.where(alive | (np.diff(links.indptr) == 0), np.log(sums) + np.log(largest), np.nan)

    @cached_property
    def _template(self) -> Structure:
        return Structure(Family.shifted(self, 0.0)[0])

    def slope(self, decay: float) -> sp.csr_array:
        below, above = (self.shifted(decay * (1 + each))[0] for each in (-KERNEL_STEP, KERNEL_STEP))
        return with_data(above, (above.data - below.data) / (2 * KERNEL_STEP * decay))

    def limits(self) -> tuple[str, str]:
        return "the lowest decay that was searched", "the highest decay that was searched"

    def search_range(self, weakest: float, strongest: float) -> tuple[float, float]:
        """The bounds if there are any, and else the span of γ over which some rows' weights are valid and move."""
        if self._bounds is not None:
            return self._bounds
        some = np.arange(0, self._links.shape[0], max(self._links.nnz // KERNEL_SCAN_LINKS, 1))
        distances, decays = self._links[some], np.exp(np.arange(*KERNEL_SCAN))
        shares = np.array([self._shares(each, distances) for each in decays])
        movement = np.abs(np.diff(shares, axis=0)).sum(axis=1) / len(some)
        runs = np.cumsum(np.isnan(movement))
        movement = np.nan_to_num(movement)
        moved = np.cumsum(movement * (runs == np.bincount(runs, movement).argmax()))
        if moved[-1] <= 10 * NEGLIGIBLE_MOVEMENT:
            raise WeightsError(
                "The decay changes nothing in these weights once their rows are standardised, or the kernel has no "
                "valid values, so it cannot be estimated. Check the kernel, or give its range with bounds=."
            )
        first, last = np.searchsorted(moved, [NEGLIGIBLE_MOVEMENT, moved[-1] - NEGLIGIBLE_MOVEMENT])
        return float(decays[first]), float(decays[last + 1])

    def _shares(self, decay: float, distances: sp.csr_array) -> Array:
        """NaN where the kernel is not valid, or leaves most rows without a weight."""
        try:
            values = with_data(distances, self._kernel(decay, distances.data))
        except WeightsError:
            return np.full(distances.nnz, np.nan)
        sums = row_sums(values)
        alive = sums > np.finfo(float).tiny
        scale = np.where(alive, sums, np.inf if alive[np.diff(distances.indptr) > 0].mean() > 0.5 else np.nan)
        return values.data / by_row(values, scale)
