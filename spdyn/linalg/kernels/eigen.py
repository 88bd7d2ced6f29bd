"""Eigenvalues of W: all of them block by block, or the two extremes."""

from __future__ import annotations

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
    matrix, labels = structure.working, structure.strong_labels
    sizes = np.bincount(labels)
    if sizes.max() > LARGEST_BLOCK:
        raise SizeError(
            Keyword("logdet", "eigen"),
            f" needs a dense {sizes.max():,} × {sizes.max():,} matrix "
            f"({8 * float(sizes.max()) ** 2 / 1000000000.0:,.1f} GB); its limit is {LARGEST_BLOCK:,} connected units. "
            "Use ",
            Setting("logdet", "auto"),
            ", or 'cholesky' or 'lu' for an exact value.",
        )
    rank = np.empty(structure.n, dtype=int)
    rank[np.argsort(labels, kind="stable")] = np.arange(structure.n) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    rows, columns = by_row(matrix, np.arange(structure.n)), matrix.indices
    inside = labels[rows] == labels[columns]
    rows, columns = rows[inside], columns[inside]
    flat_position = rank[rows] * sizes[labels[rows]] + rank[columns]
    blocks = sp.csr_array(
        (matrix.data[inside], (labels[rows], flat_position)), shape=(len(sizes), int(sizes.max()) ** 2)
    )
    eigenvalues = np.linalg.eigvals if structure.symmetric is None else np.linalg.eigvalsh
    found = []
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size)
        for batch in np.array_split(members, min(len(members), len(members) * size**2 // EIGEN_BATCH_ENTRIES + 1)):
            chosen = blocks[batch]
            chosen.resize(len(batch), size**2)
            found.append(eigenvalues(chosen.toarray().reshape(-1, size, size)).ravel())
    return np.concatenate(found)


def usable_edge(edge: float, sign: int, bound: float) -> float:
    """``edge``, unless W has no eigenvalue on that side of zero and ρ would be unbounded there."""
    return edge if sign * edge > 1e-6 * bound else sign * bound / 10


def spectral_edge(structure: Structure, sign: int) -> float:
    """A tight outer bound on the largest (``sign=1``) or smallest (``-1``) real part of an eigenvalue."""
    bound = structure.radius_bound
    if sign > 0 and structure.bound_is_eigenvalue:
        return bound
    matrix, symmetric = structure.working, structure.symmetric is not None
    start = np.random.default_rng(0).standard_normal(structure.n) + (sign > 0)
    if np.bincount(structure.strong_labels).max() <= SMALL_COMPONENT:
        edge = (sign * all_eigenvalues(structure).real).max()
    else:
        solver, which = (eigsh, "LA") if symmetric else (eigs, "LR")
        try:
            found = solver(sign * matrix, 1, which=which, v0=start, ncv=30, tol=EDGE_TOLERANCE,
                           maxiter=MOST_RESTARTS, return_eigenvectors=False)  # fmt: skip
            edge = found.real.max() * (1 + EDGE_TOLERANCE)
        except ArpackError:
            # Eigenvalues crowd at this end, as on a regular lattice: Lanczos gets close, a margin covers the rest.
            edge = bound
            if symmetric:
                edge = np.linalg.eigvalsh(sign * hessenberg(matrix.dot, start, 600, True))[-1] * (1 + 1e-4)
    return usable_edge(sign * min(float(edge), bound), sign, bound)


def spectral_radius(structure: Structure) -> float:
    if np.bincount(structure.strong_labels).max() <= SMALL_COMPONENT:
        return float(np.abs(all_eigenvalues(structure)).max())
    return max(abs(spectral_edge(structure, sign)) for sign in ((1,) if structure.nonnegative else (1, -1)))
