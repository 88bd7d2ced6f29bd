"""Saving figures."""

from __future__ import annotations

import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..._errors import FileError
from ...io.files import check_writable, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check_picture_path(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in _PICTURES:
        raise FileError(f"Cannot draw a map as {path.name}. Use a name ending in one of {' '.join(_PICTURES)}.")
    check_writable(path, overwrite)


def save_figure(figure: Figure, path: Path, overwrite: bool) -> None:
    # Drawn in memory, since matplotlib's PDF writer hides a full disk behind an error of its own.
    kind = path.suffix[1:].lower()
    quick: dict[str, Any] = {"pil_kwargs": {"compress_level": 2}} if kind == "png" else {}
    figure.savefig(picture := io.BytesIO(), format=kind, dpi=150, bbox_inches="tight", **quick)
    with replacing(path, overwrite) as draft:
        draft.write_bytes(picture.getbuffer())
