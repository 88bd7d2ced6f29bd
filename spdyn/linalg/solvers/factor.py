"""Sparse factorisations: CHOLMOD where scikit-sparse works, SuperLU otherwise."""

from __future__ import annotations

import functools
import os
from typing import Any, Protocol

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..._errors import SizeError, SpdynWarning, check_choice, warn
from ..._messages import Setting
from ..._threads import parallel_blas
from ..sparse.types import Array

WORTH_SUPERNODES = 150_000
"""With fewer entries, CHOLMOD's simplicial factor is the quicker."""

THREADED_FACTOR_ENTRIES = 3_000_000
"""With fewer entries, the dense blocks of a factor are too small for threaded BLAS."""


class FactorTooLarge(SizeError, MemoryError):
    """Never a ``LinAlgError``, which callers take for a singular matrix."""

    @classmethod
    def of(cls, n: int, cause: Exception) -> FactorTooLarge:
        return cls(
            f"The sparse factor for {n:,} units does not fit in memory, or in the solver's 32-bit counts "
            f"({str(cause).strip() or type(cause).__name__}). Use ",
            Setting("logdet", "lanczos"),
            ", or weights with fewer links.",
        )


class Factor(Protocol):
    def logdet(self) -> float:
        """ln |det|."""

    def solve(self, right: Array, transpose: bool = False) -> Array: ...


@functools.cache
def _working_cholmod() -> Any:
    # A scikit-sparse built against another numpy or SuiteSparse can fail in any way at all.
    try:
        from sksparse import cholmod

        tiny = sp.csc_matrix([[2.0, 1.0], [1.0, 2.0]])
        factor = cholmod.analyze(tiny, ordering_method="amd", mode="supernodal")
        factor.cholesky_inplace(tiny)
        right = np.isclose(factor.logdet(), np.log(3)) and np.allclose(factor(np.full(2, 3.0)), 1)
        cause = "it gives wrong results"
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and (error.name or "").startswith("sksparse"):
            return None
        right = False
        cause = f"{type(error).__name__}: {error}"
    if right:
        return cholmod
    warn(
        f"scikit-sparse is installed but cannot be used ({cause}), so the slower SuperLU is. Install "
        "'scikit-sparse>=0.4.16,<0.5', or set SPDYN_BACKEND=superlu to silence this.",
        SpdynWarning,
    )
    return None


def symmetric_backend() -> str:
    """Which library factorises symmetric matrices; ``SPDYN_BACKEND=superlu`` turns CHOLMOD off."""
    wanted = os.environ.get("SPDYN_BACKEND") or "auto"
    check_choice("SPDYN_BACKEND", wanted, ("auto", "superlu"))
    return "cholmod" if wanted == "auto" and _working_cholmod() else "superlu"


class DenseFactor:
    def __init__(self, matrix: Array) -> None:
        self._lu = scipy.linalg.lu_factor(matrix, check_finite=False)

    def logdet(self) -> float:
        return float(np.log(np.abs(self._lu[0].diagonal())).sum())

    def solve(self, right: Array, transpose: bool = False) -> Array:
        return scipy.linalg.lu_solve(self._lu, right, trans=int(transpose), check_finite=False)


class CholmodFactor:
    def __init__(self, factor: Any) -> None:
        self._factor = factor

    def logdet(self) -> float:
        return float(self._factor.logdet())

    def solve(self, right: Array, transpose: bool = False) -> Array:
        return self._factor(right)

    def cholesky(self) -> tuple[sp.csc_array, Array]:
        """L and the order p with A[p][:, p] = LL'."""
        return sp.csc_array(self._factor.L()), self._factor.P()


class SuperluFactor:
    def __init__(self, matrix: sp.csc_array, definite: bool) -> None:
        # Diagonal pivots keep the fill-reducing order; they are stable for definite matrices,
        # and nearly always accepted for I − ρW.
        try:
            self._lu = splu(
                matrix,
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0 if definite else 0.01,
                options={"SymmetricMode": True},
            )
        except (RuntimeError, MemoryError, SystemError) as error:
            if "singular" in str(error):
                raise np.linalg.LinAlgError(str(error)) from error
            raise FactorTooLarge.of(matrix.shape[0], error) from error

    def logdet(self) -> float:
        return float(np.log(np.abs(self._lu.U.diagonal())).sum())

    def solve(self, right: Array, transpose: bool = False) -> Array:
        return self._lu.solve(right, trans="T" if transpose else "N")

    def cholesky(self) -> tuple[sp.csc_array, Array]:
        """L and the order p with A[p][:, p] = LL'."""
        pivots = self._lu.U.diagonal()
        if (pivots <= 0).any() or (self._lu.perm_r != self._lu.perm_c).any():
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        return sp.csc_array(self._lu.L @ sp.diags_array(np.sqrt(pivots))), np.argsort(self._lu.perm_c)


class DefiniteFactoriser:
    """Factorises positive definite matrices that share one sparsity pattern.

    CHOLMOD analyses the pattern once and reuses its storage, so a factor is only valid until the next call.
    """

    def __init__(self) -> None:
        self.backend = symmetric_backend()
        self._analysis: Any = None

    def __call__(self, matrix: sp.sparray, shift: float = 0.0) -> CholmodFactor | SuperluFactor:
        """The factor of ``matrix`` + ``shift``·I."""
        columns = sp.csc_matrix(matrix.T if matrix.format == "csr" else matrix)
        columns.sort_indices()
        if self.backend == "superlu":
            return SuperluFactor((columns + shift * sp.eye_array(matrix.shape[0])).tocsc(), definite=True)
        cholmod = _working_cholmod()
        columns.indices = columns.indices.astype(np.int32, copy=False)
        columns.indptr = columns.indptr.astype(np.int32, copy=False)
        small = columns.nnz < min(WORTH_SUPERNODES, 10 * columns.shape[0])
        try:
            if self._analysis is None:
                # METIS, which CHOLMOD would try next, costs more than the few factorisations it speeds up.
                self._analysis = cholmod.analyze(
                    columns, ordering_method="amd", mode="simplicial" if small else "supernodal"
                )
            with parallel_blas(columns.nnz > THREADED_FACTOR_ENTRIES):
                self._analysis.cholesky_inplace(columns, beta=shift)
        except cholmod.CholmodNotPositiveDefiniteError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        except (cholmod.CholmodOutOfMemoryError, cholmod.CholmodTooLargeError) as error:
            raise FactorTooLarge.of(columns.shape[0], error) from error
        if small and not (self._analysis.D() > 0).all():
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        return CholmodFactor(self._analysis)
