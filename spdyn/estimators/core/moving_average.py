"""The data of a model whose errors are a moving average, u = (I + λM)e, whitened for any λ.

Whitening takes a solve, so a search cannot try hundreds of λ as it does for an autoregression. But with C = I + λ₀M
and F = MC⁻¹,

    (I + λM)⁻¹ = Σ (λ₀ − λ)ʲ FʲC⁻¹

and the cross-products of a few of these terms give the likelihood near λ₀ in O(k³). A fit needs two or three such λ₀.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from ..._progress import announce
from ...linalg.filter import Filter
from ...linalg.sparse.types import Array
from .problem import Problem

SERIES_TOLERANCES = (1e-10, 1e-7, 1e-4, 1e-3)
"""Of the solves for each term of the whitened data's series in λ. Later terms are scaled by powers of a short step."""

SERIES_TRUST = 0.6
"""A step goes at most this share of the way to the nearest pole, where the series stops converging."""

SERIES_REACH = 5e-3
"""Within this share of the way to a pole, four terms give the peak to about its cube, 1e-7."""

MOST_EXPANSIONS = 60
"""A search needs two to ten. Halving its bracket this often would leave nothing of it."""

TRUE_RANGE_BEYOND = 0.75
"""Up to this share of the range that the norm of M assures, finding the true range costs more than it saves."""

OTHER_STARTS = 0.7
"""With a spatial lag and weak regressors, the search also starts at this share of either end of the range."""


class WhitenedSeries:
    """Small matrices with the inner products of (I + λM)⁻¹[Z, Wy, y]. ``factor`` is R of the projected columns."""

    def __init__(self, problem: Problem, factor: Array) -> None:
        assert problem.error is not None
        self._engine = problem.error
        self._effects = problem.effects
        self._factor = factor
        # Orthonormal columns keep offsets and units of measure out of the solver's error.
        self._basis = np.stack(problem.projected, axis=-1) @ np.linalg.inv(factor)
        self._expansions: dict[float, Array] = {}
        self._centre = 0.0

    def _room(self, lam: float) -> float:
        """No pole is nearer to λ than this."""
        engine = self._engine
        size = abs(lam)
        edge = engine.norm
        if size * engine.norm > TRUE_RANGE_BEYOND:
            edge = abs(engine.edge(-1 if lam > 0 else 1))
        return min(1 / edge - size, 1 / engine.norm + size)

    def _expand(self, centre: float) -> None:
        self._centre = centre
        if centre in self._expansions:
            return
        announce(f"whitening the data at {centre:.5g}")
        average = Filter(self._engine, -centre)
        n, _, width = self._basis.shape
        terms = [average.solve(self._basis.reshape(n, -1), tolerance=SERIES_TOLERANCES[0])]
        for tolerance in SERIES_TOLERANCES[1:]:
            terms.append(average.feedback(terms[-1], tolerance=tolerance))
        terms = [self._effects.across(term).reshape(-1, width) for term in terms]
        blocks = np.zeros((len(terms), width, len(terms), width))
        for row, column in zip(*np.tril_indices(len(terms)), strict=True):
            blocks[row, :, column] = terms[row].T @ terms[column]
        gram = blocks.reshape(len(terms) * width, -1)
        lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths), UPLO="L")
        root = (vectors * np.sqrt(np.maximum(values, 0))).T * lengths
        self._expansions[centre] = np.array(np.split(root, len(terms), axis=1)) @ self._factor

    def near(self, lam: float) -> tuple[Array, Array]:
        """The whitened columns, and minus their slope in λ, from the latest expansion."""
        terms = self._expansions[self._centre]
        powers = np.arange(len(terms))
        shares = (self._centre - lam) ** powers
        flat = terms.reshape(len(terms), -1)
        whitened = shares @ flat
        falling = (powers[1:] * shares[:-1]) @ flat[1:]
        return whitened.reshape(terms.shape[1:]), falling.reshape(terms.shape[1:])

    def anywhere(self, lam: float, error: float) -> Array:
        """The whitened columns to a relative ``error``, from a new expansion if none is close enough."""
        nearest = min(self._expansions, key=lambda centre: abs(centre - lam), default=np.inf)
        close = abs(nearest - lam) <= self._room(lam) * error ** (1 / len(SERIES_TOLERANCES))
        self._expand(nearest if close else lam)
        return self.near(lam)[0]

    def _climb(self, score: Callable[[float], float], centre: float, ends: tuple[float, float]) -> float:
        """The first peak uphill from ``centre``, or the end of the range if there is none."""
        lower, upper = ends
        for _ in range(MOST_EXPANSIONS):
            self._expand(centre)
            room = self._room(centre)
            side = 1 if score(centre) > 0 else -1
            if side > 0:
                lower = centre
            else:
                upper = centre
            found = float(np.clip(centre + side * SERIES_TRUST * room, lower, upper))
            for before, after in pairwise(np.linspace(centre, found, 4)):
                if side * score(after) < 0:
                    found = float(brentq(score, before, after, xtol=1e-12 * room))
                    break
            if abs(found - centre) <= SERIES_REACH * room:
                break
            # The series may point back at a value whose exact score is known to point here.
            centre = (lower + upper) / 2 if found in (lower, upper) and found not in ends else found
        return found

    def peak(
        self,
        height: Callable[[float], float],
        score: Callable[[float], float],
        ends: tuple[float, float],
        may_have_others: Callable[[float], bool],
    ) -> float:
        """The highest peak inside the range.

        An end never beats a peak: a regressor can absorb the one direction in which I + λM turns singular there, so
        the likelihood rises without bound at the very edge, whatever the data.
        """
        first_search = not self._expansions
        found = self._climb(score, self._centre, ends)
        if not (first_search and may_have_others(found)):
            return found
        peaks = [(found not in ends, height(found), found, self._centre)]
        for end in ends:
            found = self._climb(score, OTHER_STARTS * end, ends)
            peaks.append((found not in ends, height(found), found, self._centre))
        *_, found, self._centre = max(peaks)
        return found
