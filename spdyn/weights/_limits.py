"""Checks on the builders' numeric options, and on the size of what they would build."""

from __future__ import annotations

import math
import numbers

from .._errors import OptionError, SizeError

MOST_LINKS = 200_000_000
_BYTES_PER_LINK = 50


def check_links(count: float, what: str, alternative: str) -> None:
    if count > MOST_LINKS:
        raise SizeError(
            f"{what} would make about {count:,.0f} links ({count * _BYTES_PER_LINK / 1e9:,.0f} GB to build); "
            f"the limit is {MOST_LINKS:,}. {alternative}"
        )


def check_count(option: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise OptionError(f"{option} must be a whole number of at least 1, not {value!r}.")


def check_positive(option: str, value: object, *, or_zero: bool = False) -> None:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not real or value < 0 or (value == 0 and not or_zero):  # type: ignore[operator]
        raise OptionError(f"{option} must be a finite number {'of at least' if or_zero else 'above'} 0, not {value!r}.")
