"""Eigenvalues of W: all of them block by block, or the two extremes."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackError, eigs, eigsh

from ..._errors import SizeError
from ..._messages import Keyword, Setting
from ..sparse.csr import by_row
from ..sparse.structure import Structure
from ..sparse.types import Array
from .krylov import hessenberg

LARGEST_BLOCK = 10_000
"""The most connected units whose eigenvalues are all found: their dense block takes 0.8 GB."""

SMALL_COMPONENT = 100
"""Where no component is larger, all eigenvalues cost less than a search for the outermost."""

EIGEN_BATCH_ENTRIES = 4_000_000
"""Components of one size go to LAPACK together, 32 MB at a time."""

EDGE_TOLERANCE = 1e-10
"""The outermost eigenvalue must be far more accurate than the 1e-7 to which ρ may approach its pole."""

MOST_RESTARTS = 150
"""Bounds ARPACK's time on a spectrum that crowds at its edge."""


def all_eigenvalues(structure: Structure) -> Array:
    """Eigenvalues of the diagonal blocks of W, those of equal size taken in batches."""
    sizes = np.bincount(structure.strong_labels)
    if sizes.max() > LARGEST_BLOCK:
        raise SizeError(
            Keyword("logdet", "eigen"),
            f" needs a dense {sizes.max():,} × {sizes.max():,} matrix "
            f"({8 * float(sizes.max()) ** 2 / 1e9:,.1f} GB); its limit is {LARGEST_BLOCK:,} connected units. "
            "Use ",
            Setting("logdet", "auto"),
            ", or 'cholesky' or 'lu' for an exact value.",
        )
    blocks = _flat_blocks(structure, sizes)
    eigenvalues = np.linalg.eigvals if structure.symmetric is None else np.linalg.eigvalsh
    found = []
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size)
        batches = min(len(members), len(members) * size**2 // EIGEN_BATCH_ENTRIES + 1)
        for batch in np.array_split(members, batches):
            chosen = blocks[batch]
            chosen.resize(len(batch), size**2)
            found.append(eigenvalues(chosen.toarray().reshape(-1, size, size)).ravel())
    return np.concatenate(found)


def _flat_blocks(structure: Structure, sizes: Array) -> sp.csr_array:
    """A row for each strong component, which holds its diagonal block of W in C order."""
    matrix = structure.working
    labels = structure.strong_labels
    starts = np.cumsum(sizes) - sizes
    place_in_block = np.empty(structure.n, dtype=int)
    place_in_block[np.argsort(labels, kind="stable")] = np.arange(structure.n) - np.repeat(starts, sizes)

    rows = by_row(matrix, np.arange(structure.n))
    inside = labels[rows] == labels[matrix.indices]
    rows = rows[inside]
    columns = matrix.indices[inside]
    flat_position = place_in_block[rows] * sizes[labels[rows]] + place_in_block[columns]
    return sp.csr_array((matrix.data[inside], (labels[rows], flat_position)), shape=(len(sizes), int(sizes.max()) ** 2))


def usable_edge(edge: float, sign: int, bound: float) -> float:
    """``edge``, unless W has no eigenvalue on that side of zero and ρ would be unbounded there."""
    return edge if sign * edge > 1e-6 * bound else sign * bound / 10


def spectral_edge(structure: Structure, sign: int) -> float:
    """A tight outer bound on the largest (``sign=1``) or smallest (``-1``) real part of an eigenvalue."""
    bound = structure.radius_bound
    if sign > 0 and structure.bound_is_eigenvalue:
        return bound
    if _has_small_components(structure):
        reach = float((sign * all_eigenvalues(structure).real).max())
    else:
        reach = _searched_reach(structure, sign)
    return usable_edge(sign * min(reach, bound), sign, bound)


def _searched_reach(structure: Structure, sign: int) -> float:
    """A little more than the largest real part of an eigenvalue of ``sign`` times W."""
    matrix = structure.working
    symmetric = structure.symmetric is not None
    start = np.random.default_rng(0).standard_normal(structure.n)
    if sign > 0:
        start += 1  # The leading eigenvector is usually positive.
    solver = partial(eigsh, which="LA") if symmetric else partial(eigs, which="LR")
    try:
        found = solver(
            sign * matrix, 1, v0=start, ncv=30, tol=EDGE_TOLERANCE, maxiter=MOST_RESTARTS, return_eigenvectors=False
        )
    except ArpackError:
        if not symmetric:
            return structure.radius_bound
        # Eigenvalues crowd at this end, as on a regular lattice: Lanczos gets close, a margin covers the rest.
        nodes = np.linalg.eigvalsh(sign * hessenberg(matrix.dot, start, 600, symmetric=True))
        return float(nodes[-1] * (1 + 1e-4))
    return float(found.real.max() * (1 + EDGE_TOLERANCE))


def spectral_radius(structure: Structure) -> float:
    if _has_small_components(structure):
        return float(np.abs(all_eigenvalues(structure)).max())
    sides = (1,) if structure.nonnegative else (1, -1)
    return max(abs(spectral_edge(structure, sign)) for sign in sides)


def _has_small_components(structure: Structure) -> bool:
    return np.bincount(structure.strong_labels).max() <= SMALL_COMPONENT
