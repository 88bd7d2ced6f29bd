"""Row-standardised weights f(γ, d) on fixed links, for any function f."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._errors import WeightsError
from .._threads import mapped
from .family import Family
from .sparse.blocks import link_spans, rows_of, stored
from .sparse.csr import by_row, reduced_by_row, row_sums, with_data
from .sparse.structure import Structure
from .sparse.types import Array
from .tuning import KERNEL_SCAN, KERNEL_SCAN_LINKS, KERNEL_STEP, NEGLIGIBLE_MOVEMENT, SMALLEST_EXPONENT


class KernelFamily(Family):
    """The costs are distances. A unit that the ``kernel`` leaves without any weight keeps its nearest neighbours."""

    _arithmetic = False

    def __init__(
        self,
        links: sp.csr_array,
        kernel: Callable[[float, Array], Array],
        bounds: tuple[float, float] | None,
        arithmetic: bool,
    ) -> None:
        """Only an ``arithmetic`` kernel is called on parts of the links, and from other threads."""
        super().__init__(links, links.data)
        self._kernel, self._bounds, self._arithmetic = kernel, bounds, arithmetic

    def shifted(self, decay: float) -> tuple[sp.csr_array, Array]:
        distances, weights = self._links.data, with_data(self._links, np.empty(self._links.nnz))
        whole = None if self._arithmetic else self._kernel(decay, distances)

        def fill(span: slice) -> Array:
            rows, at = rows_of(weights, span), stored(weights, span)
            values = self._kernel(decay, distances[at]) if whole is None else whole[at]
            largest = reduced_by_row(rows, values, np.maximum)
            # Below this a weight has lost its digits, as exp(−γd) does far out.
            dead = (largest <= np.finfo(float).tiny) & (np.diff(rows.indptr) > 0)
            largest[largest <= np.finfo(float).tiny] = 1
            np.divide(values, by_row(rows, largest), out=rows.data)
            if dead.any():
                np.copyto(rows.data, self._excess[at] == 0, where=by_row(rows, dead))
            np.maximum(rows.data, np.exp(SMALLEST_EXPONENT), out=rows.data)
            sums = np.maximum(row_sums(rows), 1)
            rows.data /= by_row(rows, sums)
            # NaN says that the weights are no longer similar to symmetric ones.
            return np.where(dead, np.nan, np.log(sums) + np.log(largest))

        return weights, np.concatenate(mapped(fill, link_spans(weights)))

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
