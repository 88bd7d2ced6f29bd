"""The flags that say which errors may be correlated."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from .options import given, option
from .weights_file import weights_from_file

if TYPE_CHECKING:
    import pandas as pd

_KERNELS = "knn:K or band:DISTANCE, optionally with a shape as in knn:40:quadratic, or a file of kernel weights."


@dataclass(frozen=True)
class Correlation:
    heading: ClassVar[str] = "Estimation"

    cluster: Annotated[
        list[str] | None,
        option(help="Cluster the errors by this column; twice for two-way. Panels: by default, the unit."),
    ] = None
    kernel: Annotated[str | None, option(help=f"For --cov-type hac: {_KERNELS}")] = None
    lags: Annotated[int | None, option(help="For --cov-type driscoll-kraay. Default: T^(1/4).")] = None

    def keywords(self, shapes: pd.DataFrame, unit: str | None) -> dict[str, Any]:
        """Those of ``fit``."""
        kernel: Any = self.kernel
        if kernel is not None and not kernel.lower().startswith(("knn:", "band:")) and Path(kernel).suffix:
            kernel = weights_from_file(Path(kernel), shapes, unit, {"values": "weights", "standardize": None})
        return given(cluster=self.cluster or None, kernel=kernel, lags=self.lags)
