"""Solves with I − ρW that need no factorisation. Each gives None where it does not converge."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, bicgstab, cg

from ..._threads import mapped
from ..sparse.csr import rows_of, spans, with_data
from ..sparse.structure import Structure
from ..sparse.types import Array
from ..tuning import NEAR_POLE

MOST_ITERATIONS = 600
"""A solve that has not converged by then is handed to the next method."""

SINGLE_PRECISION = 1e-4
"""A tolerance this loose can be met in single precision, which halves the memory traffic."""

SETTLING_SWEEPS = 4
"""The first sweeps say nothing yet of the rate of convergence."""


def iterate(structure: Structure, rho: float, right: Array, transpose: bool, tolerance: float) -> Array | None:
    """S⁻¹ or S'⁻¹ times the columns of ``right``, both in the original order."""
    dtype = np.float32 if tolerance >= SINGLE_PRECISION else np.float64
    blocks = spans(*right.shape)
    # Columns are solved as one system, so each must weigh alike in its error.
    norms = np.sqrt(np.einsum("ij,ij->j", right, right))
    norms[norms == 0] = 1
    scaled = np.empty(right.shape, dtype)

    def gather(span: slice) -> None:
        np.divide(right.take(structure.order[span], axis=0), norms, out=scaled[span], casting="same_kind")

    mapped(gather, blocks)
    solved = _in_working_order(structure, rho, scaled, transpose, tolerance)
    if solved is None:
        return None
    solution = np.empty(right.shape, right.dtype)

    def scatter(span: slice) -> None:
        np.multiply(solved.take(structure.position[span], axis=0), norms, out=solution[span])

    mapped(scatter, blocks)
    return solution


def _in_working_order(
    structure: Structure, rho: float, right: Array, transpose: bool, tolerance: float
) -> Array | None:
    """By Chebyshev's sweeps if they converge, and else by conjugate gradients or BiCGSTAB."""
    dtype = right.dtype.type
    reach = abs(rho) * structure.radius_bound
    if reach <= NEAR_POLE:
        solved = _chebyshev(_rho_w(structure.matrix, rho, dtype, transpose), right, reach, tolerance)
        if solved is not None:
            return solved
    if not structure.evenly_scaled:
        return _krylov(_rho_w(structure.matrix, rho, dtype, transpose), right, False, tolerance)
    scale = structure.solving_scale(transpose).astype(dtype)
    solved = _krylov(_rho_w(structure.working, rho, dtype, False), right * scale, True, tolerance)
    return None if solved is None else solved / scale


def _rho_w(matrix: sp.csr_array, rho: float, dtype: type, transpose: bool) -> sp.csr_array:
    scaled = with_data(matrix, np.multiply(matrix.data, rho, dtype=dtype))
    return scaled.T.tocsr() if transpose else scaled


def _chebyshev(rho_w: sp.csr_array, right: Array, reach: float, tolerance: float) -> Array | None:
    """x = b + Ax by Chebyshev's semi-iteration (Golub and Varga 1961), for eigenvalues of A = ρW within ±``reach``.

    It needs no inner product to take a step, so each is one pass over memory. Complex eigenvalues slow it down, and
    it gives up if they halve its speed.
    """
    blocks = [(span, rows_of(rho_w, span)) for span in spans(len(right), 2 * right.shape[1])]

    def sweep(current: Array, previous: Array, weight: float, block: tuple[slice, sp.csr_array]) -> float:
        span, rows = block
        change = rows @ current
        change += right[span]
        change -= previous[span]
        change *= weight
        previous[span] += change
        return float(np.vdot(change, change))

    rate = reach / (1 + np.sqrt(1 - reach**2))
    current = right.copy()
    previous = np.zeros_like(right)
    weight = 2.0
    changes = []
    for _ in range(MOST_ITERATIONS):
        weight = 1 / (1 - float(reach) ** 2 * weight / 4)
        squared_change = sum(mapped(partial(sweep, current, previous, weight), blocks))
        changes.append(np.sqrt(squared_change / right.shape[1]))
        current, previous = previous, current
        if not changes[-1] > 0:
            return current if changes[-1] == 0 else None
        if len(changes) < SETTLING_SWEEPS:
            continue
        # A change spans two steps, and what is left to come is a geometric series of them.
        shrink = max(rate**2, changes[-1] / changes[-3])
        if changes[-1] * shrink <= tolerance * (1 - shrink) or changes[-1] <= tolerance / 10:
            return current
        at_half_speed = changes[0] * max(rate, 0.1) ** (len(changes) / 2)
        if changes[-1] > 10 * at_half_speed:
            break
    return None


def _krylov(rho_w: sp.csr_array, right: Array, symmetric: bool, tolerance: float) -> Array | None:
    def multiply(vector: Array) -> Array:
        return vector - (rho_w @ vector.reshape(right.shape)).ravel()

    system = LinearOperator((right.size, right.size), multiply, dtype=right.dtype)
    solver = cg if symmetric else bicgstab
    solution, failed = solver(system, right.ravel(), rtol=tolerance, maxiter=MOST_ITERATIONS)
    return None if failed else solution.reshape(right.shape)
