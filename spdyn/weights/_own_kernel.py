"""A user's decay kernel f(γ, d), and what a file can hold of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import EstimationError, OptionError, WeightsError
from ..linalg.sparse.types import Array
from ..linalg.tuning import KERNEL_STEP
from ._formula import checked_formula, evaluated, traced_formula

OPAQUE = "function"
"""The name of a kernel that is not arithmetic."""

NEEDS_FUNCTION = (
    "This needs the kernel at other decays, and a saved fit holds no Python code. Pass the same function when you "
    "load the fit: spdyn.load(path, kernel=f)."
)


@dataclass(frozen=True)
class OwnKernel:
    """Arithmetic as its ``name``, or else a ``function``, or else a ``table`` of one at the decay ``at``.

    The table's rows are distances, the kernel there, and the slope of its logarithm in γ. ``bounds`` are those of the
    search for γ.
    """

    name: str
    bounds: tuple[float, float] | None = None
    function: Callable[..., Any] | None = None
    table: Array | None = None
    at: float = 0.0

    @classmethod
    def of(cls, kernel: Any, bounds: Any) -> OwnKernel:
        if bounds is not None:
            ends = np.asarray(bounds)
            if ends.shape != (2,) or ends.dtype.kind not in "if" or not 0 < ends[0] < ends[1] < np.inf:
                raise OptionError(f"bounds must be the lowest and highest gamma to try, above zero, not {bounds!r}.")
            bounds = float(ends[0]), float(ends[1])
        if not callable(kernel):
            return cls(checked_formula(str(kernel)), bounds)
        text = traced_formula(kernel)
        return cls(OPAQUE, bounds, kernel) if text is None else cls(text, bounds)

    @property
    def is_whole(self) -> bool:
        return self.name != OPAQUE or self.function is not None

    def __call__(self, gamma: float, distances: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.asarray(self._unchecked(float(gamma), distances), dtype=float)
        if values.shape != distances.shape:
            raise WeightsError("The kernel f(gamma, d) must return one weight for each distance in d.")
        if not (values.min(initial=0) >= 0 and values.max(initial=0) < np.inf):
            bad = ~(np.isfinite(values) & (values >= 0))
            raise WeightsError(
                f"The kernel gives {values[bad][0]:g} at gamma={gamma:g} and d={distances[bad][0]:g}, and a weight "
                "must be a finite number of zero or more. Change it, or keep gamma away from there with bounds=."
            )
        return values

    def _unchecked(self, gamma: float, distances: Array) -> Any:
        if self.name != OPAQUE:
            return evaluated(self.name, gamma, distances)
        if self.function is not None:
            return _called(self.function, gamma, distances)
        # Standard errors take differences around the estimate, for which the slope is enough.
        if self.table is None or abs(gamma - self.at) > 0.25 * self.at:
            raise EstimationError(NEEDS_FUNCTION)
        values, slopes = (np.interp(distances, self.table[0], each) for each in self.table[1:])
        return values * np.exp(slopes * (gamma - self.at))

    def stored(self, gamma: float, distances: Array) -> OwnKernel:
        """Without code: a function becomes its table at ``gamma`` on these ``distances``."""
        if self.function is None:
            return self
        distinct = np.unique(distances)
        below, middle, above = (self(gamma * (1 + each), distinct) for each in (-KERNEL_STEP, 0, KERNEL_STEP))
        with np.errstate(all="ignore"):
            slopes = np.nan_to_num(np.log(above / below) / (2 * KERNEL_STEP * gamma), posinf=0, neginf=0)
        return replace(self, function=None, table=np.array([distinct, middle, slopes]), at=gamma)

    def restored(self, function: Callable[..., Any]) -> OwnKernel:
        """With its ``function`` again, which must give what the table holds."""
        if self.table is None:
            return self
        whole = replace(self, function=function, table=None)
        again = whole.stored(self.at, self.table[0]).table
        assert again is not None
        same_slopes = np.allclose(again[2] * self.at, self.table[2] * self.at, atol=1e-6)
        if not (same_slopes and np.allclose(again[1], self.table[1], rtol=1e-9, atol=0)):
            raise OptionError(
                "kernel= gives other weights than those of the saved fit. Pass the function that it used."
            )
        return whole


def _called(function: Callable[..., Any], gamma: float, distances: Array) -> Any:
    try:
        try:
            return function(gamma, distances.copy())
        except (TypeError, ValueError):
            # It was written for one distance at a time, with `if` or the math module.
            return [function(gamma, each) for each in distances.tolist()]
    except Exception as error:
        raise WeightsError(f"The kernel f(gamma, d) failed at gamma={gamma:g}: {error!r}") from error
