"""Numbers as a reader wants them."""

from __future__ import annotations

import math

_SIGNIFICANT = 4
_MOST_DECIMALS = 8
_LARGEST_IN_FULL = 1e10
_SMALLEST_P = 0.001


def _magnitude(value: float) -> int:
    """The power of ten of the leading digit, once the value is rounded."""
    return int(f"{value:.{_SIGNIFICANT - 1}e}".partition("e")[2])


def decimals_for(estimate: float, std_error: float = math.nan) -> int:
    """Enough for four digits of the larger of the two, and for two digits of the standard error."""
    sizes = [abs(each) for each in (estimate, std_error) if math.isfinite(each) and each]
    if not sizes:
        return 0
    wanted = _SIGNIFICANT - 1 - _magnitude(max(sizes))
    if math.isfinite(std_error) and std_error > 0:
        wanted = max(wanted, min(1 - _magnitude(std_error), _MOST_DECIMALS))
    return max(wanted, 0)


def fixed(value: float, decimals: int) -> str:
    """Blank for NaN, and without the sign of a value that rounds to zero."""
    return "" if math.isnan(value) else f"{value:z,.{decimals}f}"


def number(value: float, decimals: int | None = None) -> str:
    """With four significant digits or the ``decimals`` of its row, and an exponent where that would be too long."""
    decimals = decimals_for(value) if decimals is None else decimals
    if math.isfinite(value) and (decimals > _MOST_DECIMALS or abs(value) >= _LARGEST_IN_FULL):
        return f"{value:.{_SIGNIFICANT - 1}e}"
    return fixed(value, decimals)


def pvalue(value: float) -> str:
    if value < _SMALLEST_P:
        return f"< {_SMALLEST_P}"
    return fixed(value, 3)


def p_equals(value: float) -> str:
    """For a sentence: p = 0.032, or p < 0.001."""
    return f"p {pvalue(value)}" if value < _SMALLEST_P else f"p = {pvalue(value) or 'nan'}"
