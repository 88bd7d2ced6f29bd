"""MkDocs hooks: the tutorials draw their pictures afresh, and no public name is left off the site."""

from __future__ import annotations

import logging
import os
import re
import shutil
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
SCRATCH = ROOT / "build" / "tutorials"
_log = logging.getLogger("mkdocs.hooks")

sys.path.insert(0, str(ROOT))
from tools.public_names import public  # noqa: E402


def on_pre_build(config: Any) -> None:
    os.environ["MPLBACKEND"] = "agg"
    shutil.rmtree(SCRATCH, ignore_errors=True)
    SCRATCH.mkdir(parents=True)


def on_page_markdown(markdown: str, page: Any, **kwargs: Any) -> str:
    """Have markdown-exec run a tutorial's Python blocks in one session, and show what each prints."""
    if not page.file.src_uri.startswith("tutorials/"):
        return markdown

    def executed(block: re.Match[str]) -> str:
        layout = 'source="material-block" result="text"' if "print(" in block[1] else 'source="above"'
        return f'```python exec="on" session="{page.file.name}" workdir="{SCRATCH}" {layout}\n{block[1]}```'

    return re.sub(r"(?s)```python\n(.*?)```", executed, markdown)


def on_post_build(config: Any) -> None:
    for picture in SCRATCH.glob("*.png"):
        shutil.copy(picture, Path(config.site_dir, "tutorials"))
    shown = config.plugins["mkdocstrings"].handlers.inventory
    for name in (name for name, _ in public() if name not in shown):
        _log.warning("%s is public, but on no page of docs/reference.", name)
