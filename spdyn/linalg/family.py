"""Row-standardised weights exp(−γc) on fixed links, for many γ."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._errors import WeightsError
from .._threads import mapped
from .engine import Engine
from .sparse.blocks import link_spans, rows_of, stored
from .sparse.csr import by_row, reduced_by_row, row_sums, same_links, with_data
from .sparse.structure import Structure
from .sparse.types import Array
from .tuning import SMALLEST_EXPONENT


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
        self._links, self._nearest = template.reordered(self._links), self._nearest[template.order]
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
        distinct = np.where(
            self._excess > 1e-9 * by_row(self._links, farthest + np.abs(self._nearest)), self._excess, np.inf
        )
        second = reduced_by_row(self._links, distinct, np.minimum)
        varied = np.isfinite(second) & (second > 0)
        return (float(np.median(farthest[varied])), float(np.median(second[varied]))) if varied.any() else (0.0, 0.0)
