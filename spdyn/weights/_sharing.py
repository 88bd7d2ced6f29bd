"""Which shapes share a vertex or an edge."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .._threads import mapped
from ..linalg.sparse.blocks import spans
from ..linalg.sparse.types import Array
from ._limits import check_links

_MIXER = np.uint64(0x9E3779B97F4A7C15)


def grouped(items: Array) -> tuple[Array, Array]:
    """An order that brings equal rows together, and whether each then equals the next.

    Sorting plain integers is several times quicker than any other way of grouping, so each key holds a hash of its
    row above the row's position.
    """
    words, shift = items.view(np.uint64), np.uint64(len(items).bit_length())
    keys = np.zeros(len(items), dtype=np.uint64)

    def hashed(span: slice) -> None:
        block = keys[span]
        for column in words[span].T:
            block ^= column
            block ^= block >> np.uint64(32)
            block *= _MIXER
        block[:] = block >> shift << shift | np.arange(span.start, span.stop, dtype=np.uint64)

    def equals_next(span: slice) -> Array:
        rows = words.take(order[span.start : span.stop + 1], axis=0)
        return functools.reduce(operator.and_, (column[1:] == column[:-1] for column in rows.T))

    blocks = spans(len(items), 8)
    mapped(hashed, blocks)
    keys.sort()
    order = (keys & (np.uint64(1) << shift) - np.uint64(1)).view(np.int64)
    keys >>= shift
    same = np.concatenate(mapped(equals_next, blocks))
    if len(collided := keys[1:][(keys[1:] == keys[:-1]) & ~same]):
        mixed = np.flatnonzero(np.isin(keys, collided))
        order[mixed] = order[mixed][np.lexsort([*words[order[mixed]].T, keys[mixed]])]
        same = np.concatenate(mapped(equals_next, blocks))
    return order, np.append(same, False)


def sharing(items: Array, owner: Array, n: int, accept: Callable[[Array], bool] | None = None) -> sp.csr_array | None:
    """Links between the owners of equal rows of ``items``. ``owner`` must ascend.

    None if ``accept``, which is shown a copy of the distinct rows, says no.
    """
    order, same = grouped(items)
    ends = np.flatnonzero(~same)
    if accept is not None and not accept(items.take(order.take(ends), axis=0)):
        return None
    sharers = float(max(ends[0] + 1, (ends[1:] - ends[:-1]).max(initial=0)))
    check_links(sharers**2, "Contiguity", "Many shapes share one vertex: remove the duplicates.")

    def pairs(span: slice) -> Array:
        """Of the groups that end in this range."""
        members = slice(ends[span.start - 1] + 1 if span.start else 0, ends[span.stop - 1] + 1)
        owners, more = owner.take(order[members]).astype(np.int64), same[members]
        # A ring ends on its first vertex, which would repeat every pair.
        distinct = ~more
        distinct[:-1] |= owners[:-1] != owners[1:]
        owners, more = owners.compress(distinct), more.compress(distinct)
        found, first, gap = [owners[:0]], np.flatnonzero(more), 1
        while len(first):
            found.append(owners.take(first) << 32 | owners[gap:].take(first))
            first, gap = first.compress(more[gap:].take(first)), gap + 1
        return np.concatenate(found)

    codes = np.concatenate(mapped(pairs, spans(len(ends), 16)))
    codes.sort()
    codes = codes.compress(np.append(codes[1:] != codes[:-1], True)[: len(codes)])
    pointers = np.append(0, np.bincount(codes >> 32, minlength=n).cumsum()).astype(np.int32)
    upper = sp.csr_array((np.ones(len(codes), dtype=bool), codes.astype(np.int32), pointers), shape=(n, n))
    return upper + upper.T
