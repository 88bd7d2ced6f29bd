"""The ``factors`` keyword of the panel models."""

from __future__ import annotations

from numbers import Integral

from .._errors import OptionError


def checked_factors(factors: object) -> int | str | None:
    """A positive number, ``"auto"``, or None for a model without factors. Digits may come as text."""
    if isinstance(factors, str) and factors.isdecimal():
        factors = int(factors)
    if factors is None or (isinstance(factors, str) and factors == "auto"):
        return factors
    if isinstance(factors, bool) or not isinstance(factors, Integral) or int(factors) < 0:
        raise OptionError(f"factors must be a number of common factors or 'auto', not {factors!r}.")
    return int(factors) or None
