"""The largest simulations, which take some 10 GB or some minutes."""

from __future__ import annotations

import numbers

from .._errors import OptionError, SizeError, check_count

MOST_UNITS = 20_000_000
MOST_PERIODS = 100_000
_MOST_VALUES = 500_000_000
_MOST_STEPS = 2_000_000_000


def check_units(count: int) -> None:
    if count > MOST_UNITS:
        raise SizeError(f"This map would have {count:,} units, and the limit is {MOST_UNITS:,}. Use a smaller one.")


def check_values(count: int, what: str) -> None:
    if count > _MOST_VALUES:
        raise SizeError(
            f"This would make {count:,} {what} ({8 * count / 1e9:,.0f} GB), and the limit is {_MOST_VALUES:,}. "
            "Use fewer units, periods or regressors."
        )


def check_panel(n: int, periods: int, variables: int, burn_in: int = 0) -> None:
    check_count("periods", periods, MOST_PERIODS)
    if isinstance(burn_in, bool) or not isinstance(burn_in, numbers.Integral) or burn_in < 0:
        raise OptionError(f"burn_in must be a whole number of at least 0, not {burn_in!r}.")
    if burn_in:
        check_count("burn_in", burn_in, MOST_PERIODS)
    check_values(n * int(periods) * variables, "values")
    if (drawn := n * variables * (int(periods) + int(burn_in))) > _MOST_STEPS:
        raise SizeError(
            f"With the burn-in this would draw {drawn:,} values, and the limit is {_MOST_STEPS:,}. Shorten burn_in."
        )
