"""Type aliases shared by the numerical code."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Operator = Callable[[Array], Array]

SpectralFunction = Callable[[Array], Array]
"""Maps eigenvalues, possibly complex, to values along its last axis."""
