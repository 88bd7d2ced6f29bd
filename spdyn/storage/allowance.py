"""What loading may cost. A file can describe far more than it holds, so each step is priced before it is taken."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..linalg.traces.spectrum import Spectrum
from .archive import Damaged

# A saved fit takes about ten times its size, and at most 32 MiB of it are deflated.
_FREE_BYTES = 2**27
_BYTES_PER_BYTE = 200
# About a second, and five more for each megabyte of the file.
_FREE_OPERATIONS = 10**9
_OPERATIONS_PER_BYTE = 5_000

OBJECT_BYTES = 64
"""A small Python object, and the pointer to it."""
_BYTES_PER_NODE = 32
"""A complex eigenvalue, and its weight."""


class TooCostly(Damaged):
    """The file asks for more than one of its size should."""


class Allowance:
    """The memory and the work that are left, which grow with the size of the file. A ``trusted`` one has no limit."""

    def __init__(self, file_size: int, trusted: bool = False) -> None:
        self.memory = math.inf if trusted else _FREE_BYTES + _BYTES_PER_BYTE * file_size
        self.operations = math.inf if trusted else _FREE_OPERATIONS + _OPERATIONS_PER_BYTE * file_size

    def take(self, purpose: str, memory: float = 0, operations: float = 0) -> None:
        self.memory -= memory
        self.operations -= operations
        if self.memory < 0:
            raise TooCostly(f"memory for {purpose}")
        if self.operations < 0:
            raise TooCostly(f"time for {purpose}")


def size_of(value: Any) -> int:
    """The bytes of a copy of ``value``, without those of any Python objects that it points to."""
    if isinstance(value, pd.RangeIndex):
        return OBJECT_BYTES * len(value)
    if isinstance(value, pd.DataFrame):
        return 8 * value.size
    if isinstance(value, pd.MultiIndex):
        return 8 * len(value) * value.nlevels
    if isinstance(value, np.ndarray | pd.Index | pd.Series | pd.api.extensions.ExtensionArray):
        return value.nbytes
    if isinstance(value, sp.csr_array):
        return value.data.nbytes + value.indices.nbytes + value.indptr.nbytes
    if isinstance(value, Spectrum):
        # Nodes that are not there yet are not found for this. A rule without probes has at most one for each unit.
        nodes = vars(value).get("nodes")
        return _BYTES_PER_NODE * value.engine.n if nodes is None else 2 * nodes.nbytes
    return 0
