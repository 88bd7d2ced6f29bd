"""The limit on the size of what the builders would build."""

from __future__ import annotations

from .._errors import SizeError

MOST_LINKS = 200_000_000
_BYTES_PER_LINK = 50


def check_links(count: float, what: str, alternative: str) -> None:
    if count > MOST_LINKS:
        raise SizeError(
            f"{what} would make about {count:,.0f} links ({count * _BYTES_PER_LINK / 1e9:,.0f} GB to build); "
            f"the limit is {MOST_LINKS:,}. {alternative}"
        )
