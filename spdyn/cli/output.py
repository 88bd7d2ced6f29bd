"""Printing and saving what a command made."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._progress import announce
from ..io.files import check_writable

if TYPE_CHECKING:
    import pandas as pd

    import spdyn


def check_outputs(
    overwrite: bool, *, layer: Path | None = None, picture: Path | None = None, other: Path | None = None
) -> None:
    """Refuse a bad destination before the long work, not after it."""
    if layer is not None:
        from ..io.writing import check_layer_path

        check_layer_path(layer, overwrite)
    if picture is not None:
        from ..io.maps import check_picture_path

        check_picture_path(picture, overwrite)
    if other is not None:
        check_writable(other, overwrite)


def save_map(draw: Callable[[], Any], path: Path, overwrite: bool) -> None:
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    from ..io.maps import save_figure

    announce(f"drawing {path.name}")
    drawn = draw()
    save_figure(drawn.figure, path, overwrite)
    plt.close(drawn.figure)


def _jsonable(value: Any) -> Any:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = dataclasses.asdict(value)
    if hasattr(value, "to_dict"):
        value = value.to_dict("index") if value.ndim == 2 else value.to_dict()
    if isinstance(value, dict):
        return {str(key): _jsonable(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(each) for each in value]
    # JSON has no NaN.
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(result: spdyn.Result, header: dict[str, Any], extras: dict[str, Any]) -> str:
    names = ("params", "std_errors", "zvalues", "pvalues", "sigma2", "loglik", "aic", "bic", "nobs", "converged")
    facts = {name: getattr(result, name) for name in (*names, "numerics", "warnings")}
    return json.dumps(_jsonable(header | facts | extras), indent=2, allow_nan=False)


def as_text(result: spdyn.Result, extras: dict[str, pd.DataFrame | list[Any] | Any]) -> str:
    from ..results.summary import formatted, table_lines

    sections = [result.summary().as_text()]
    for name, extra in extras.items():
        if hasattr(extra, "columns"):
            sections.append("\n".join(table_lines(formatted(extra, name.replace("_", " ").capitalize()))))
        else:
            sections.append("\n".join(map(str, extra)) if isinstance(extra, list) else str(extra))
    return "\n\n".join(sections)
