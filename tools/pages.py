"""Generated blocks within written pages."""

from __future__ import annotations

import re
from collections.abc import Sequence


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows))


def with_block(page: str, name: str, text: str) -> str:
    """``page`` with ``text`` between the comments that open and close ``name``."""
    before, _, after = re.split(f"<!-- /?{name} -->", page)
    return f"{before}<!-- {name} -->\n{text}\n<!-- /{name} -->{after}"
