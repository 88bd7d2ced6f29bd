"""Row-standardised weights on fixed links for many decays γ: exp(−γc), or any function f(γ, d)."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._errors import WeightsError
from .._threads import mapped
from .engine import Engine
from .sparse.csr import by_row, link_spans, reduced_by_row, row_sums, rows_of, same_links, stored, with_data
from .sparse.structure import Structure
from .sparse.types import Array

SMALLEST_EXPONENT = -300.0
"""A far link keeps a tiny weight that can still be squared, so that every γ has the same links."""

KERNEL_STEP = 1e-5
"""The relative step in γ for the slope of a user's kernel, which is then good to about ten digits."""

KERNEL_SCAN = (-40.0, 40.0, 0.25)
"""The logarithms of γ at which a user's kernel is tried. They allow for squared metres across a continent."""

KERNEL_SCAN_LINKS = 3_000
"""The scan of a kernel looks at whole rows with about this many links in all."""

NEGLIGIBLE_MOVEMENT = 0.003
"""The search for γ leaves out the ends over which no more than this share of a row's weight still moves."""


class Family:
    """``costs`` holds a distance, or its logarithm, for each link. The links are analysed once for all γ."""

    def __init__(self, links: sp.csr_array, costs: Array) -> None:
        self._links = links
        self._nearest = reduced_by_row(links, costs, np.minimum)
        transpose = with_data(links, costs).T.tocsr()
        self._symmetric = same_links(links, transpose) and np.allclose(transpose.data, costs, rtol=1e-12, atol=0)
        # Measured from each row's nearest neighbour, so that a remote unit does not underflow into an island.
        self._excess = costs - by_row(links, self._nearest)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_template"}

    def shifted(self, decay: float) -> tuple[sp.csr_array, Array]:
        """W(γ), and the logarithm of each row's sum before it was standardised."""
        weights = with_data(self._links, np.empty(self._links.nnz))

        def fill(span: slice) -> Array:
            rows = rows_of(weights, span)
            np.exp(np.maximum(-decay * self._excess[stored(weights, span)], SMALLEST_EXPONENT), out=rows.data)
            sums = np.maximum(row_sums(rows), 1)
            rows.data /= by_row(rows, sums)
            return np.log(sums)

        return weights, np.concatenate(mapped(fill, link_spans(weights))) - decay * self._nearest

    @cached_property
    def _template(self) -> Structure:
        return Structure(self.shifted(0.0)[0])

    def in_working_order(self) -> tuple[Family, Array]:
        """The family with its units in an order that makes products quick, and the original row of each."""
        other = copy.copy(self)
        other._reorder(self._template)
        return other, self._template.order

    def _reorder(self, template: Structure) -> None:
        self._excess = template.reordered(with_data(self._links, self._excess)).data
        self._links = template.reordered(self._links)
        self._nearest = self._nearest[template.order]
        self._template = template.in_own_order()

    def engine(self, decay: float) -> Engine:
        weights, log_sums = self.shifted(decay)
        return Engine(weights, self._template.reweighted(weights, log_sums if self._symmetric else None))

    def slope(self, decay: float) -> sp.csr_array:
        """∂W/∂γ."""
        weights = self.shifted(decay)[0]
        means = row_sums(with_data(weights, weights.data * self._excess))
        return with_data(weights, weights.data * (by_row(weights, means) - self._excess))

    def limits(self) -> tuple[str, str]:
        """What the weights are at the two ends of the search."""
        return "equal weights", "the nearest neighbour alone"

    def search_range(self, weakest: float, strongest: float) -> tuple[float, float]:
        """From γ times a row's range of costs at ``weakest``, to γ times its first gap at ``strongest``."""
        spread, gap = self.typical_differences()
        if not gap > 0:
            raise WeightsError(
                "Each unit's neighbours are all equally far away, so the decay changes nothing and cannot be "
                "estimated. Use a wider support: a larger k or cutoff."
            )
        return weakest / spread, strongest / gap

    def typical_differences(self) -> tuple[float, float]:
        """The median lead of a row's nearest neighbour over its farthest, and over its second nearest."""
        farthest = reduced_by_row(self._links, self._excess, np.maximum)
        beyond_ties = self._excess > 1e-9 * by_row(self._links, farthest + np.abs(self._nearest))
        second = reduced_by_row(self._links, np.where(beyond_ties, self._excess, np.inf), np.minimum)
        varied = np.isfinite(second) & (second > 0)
        if not varied.any():
            return 0.0, 0.0
        return float(np.median(farthest[varied])), float(np.median(second[varied]))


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
        self._kernel = kernel
        self._bounds = bounds
        self._arithmetic = arithmetic

    def shifted(self, decay: float) -> tuple[sp.csr_array, Array]:
        distances = self._links.data
        weights = with_data(self._links, np.empty(self._links.nnz))
        whole = None if self._arithmetic else self._kernel(decay, distances)

        def fill(span: slice) -> Array:
            rows = rows_of(weights, span)
            entries = stored(weights, span)
            values = self._kernel(decay, distances[entries]) if whole is None else whole[entries]
            largest = reduced_by_row(rows, values, np.maximum)
            # Below this a weight has lost its digits, as exp(−γd) does far out.
            dead = (largest <= np.finfo(float).tiny) & (np.diff(rows.indptr) > 0)
            largest[largest <= np.finfo(float).tiny] = 1
            np.divide(values, by_row(rows, largest), out=rows.data)
            if dead.any():
                np.copyto(rows.data, self._excess[entries] == 0, where=by_row(rows, dead))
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
        below, _ = self.shifted(decay * (1 - KERNEL_STEP))
        above, _ = self.shifted(decay * (1 + KERNEL_STEP))
        return with_data(above, (above.data - below.data) / (2 * KERNEL_STEP * decay))

    def limits(self) -> tuple[str, str]:
        return "the lowest decay that was searched", "the highest decay that was searched"

    def search_range(self, weakest: float, strongest: float) -> tuple[float, float]:
        """The bounds if there are any, and else the span of γ over which some rows' weights are valid and move."""
        if self._bounds is not None:
            return self._bounds
        some = np.arange(0, self._links.shape[0], max(self._links.nnz // KERNEL_SCAN_LINKS, 1))
        distances = self._links[some]
        decays = np.exp(np.arange(*KERNEL_SCAN))
        shares = np.array([self._shares(decay, distances) for decay in decays])
        movement = np.abs(np.diff(shares, axis=0)).sum(axis=1) / len(some)
        # Invalid decays cut the scan into runs. Only the run with the most movement counts.
        runs = np.cumsum(np.isnan(movement))
        movement = np.nan_to_num(movement)
        best_run = np.bincount(runs, movement).argmax()
        moved = np.cumsum(np.where(runs == best_run, movement, 0))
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
        mostly_alive = alive[np.diff(distances.indptr) > 0].mean() > 0.5
        scale = np.where(alive, sums, np.inf if mostly_alive else np.nan)
        return values.data / by_row(values, scale)
