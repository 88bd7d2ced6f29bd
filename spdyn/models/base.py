"""What every model does before it is fitted."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .._errors import WeightsError, check_choice, check_seed, listing
from .._progress import Listener, reporting
from .._threads import serial_blas
from ..design.arrays import frame_from_arrays
from ..design.build import Request
from ..design.intake import checked_design
from ..estimators.core.problem import Settings
from ..linalg.engine import Engine
from ..linalg.sparse.csr import ROW_SUM_TOLERANCE
from ..linalg.traces.methods import METHODS
from ..results.geography import Geography
from ..weights import Weights


class Model:
    _name: ClassVar[str]
    _panel: ClassVar[bool] = False
    _needs_weights: ClassVar[bool] = True

    def __init__(
        self, request: Request, data: pd.DataFrame, weights: Any, geometry: Any, error_weights: Any = None
    ) -> None:
        if weights is None and self._needs_weights:
            raise WeightsError(f"{self._name} needs weights, for instance spdyn.weights.queen(gdf).")
        error_weights = None if error_weights is weights else error_weights
        self._design, place = checked_design(request, data, weights, error_weights, geometry)
        self._geography = Geography(self._design, place)

    def __repr__(self) -> str:
        return f"<{self._name} model: {self.formula}>"

    @classmethod
    def from_arrays(
        cls,
        y: Any,
        x: Any,
        weights: Any = None,
        *,
        name_y: str = "y",
        name_x: Sequence[str] | None = None,
        **options: Any,
    ) -> Self:
        """The model from spreg's ``(y, x, w)``: rows in the order of the weights, and a constant added.

        A panel is stacked period by period, or wide: y is n × T, and x has T columns for each regressor in turn.
        ``options`` are the model's own keywords.
        """
        formula, data, weights = frame_from_arrays(y, x, weights, name_y, name_x, cls._panel)
        return cls(formula, data, weights, **options, **({"unit": "unit", "time": "time"} if cls._panel else {}))  # type: ignore[arg-type]

    @property
    def formula(self) -> str:
        """As it was given."""
        return self._design.request.formula

    @property
    def weights(self) -> Weights | None:
        """The weights in use, after any units were dropped."""
        return self._design.weights

    @property
    def _engine(self) -> Engine:
        assert self._design.weights is not None
        return self._design.weights._engine

    def _period_approach(self, approach: str | None, engines: Sequence[Engine]) -> str:
        """Removing period effects exactly needs rows that sum to one; the default is direct where they do not."""
        uneven = next((each for each in engines if not each.stochastic), None)
        if uneven is None or approach in (None, "direct"):
            return approach or ("transform" if uneven is None else "direct")
        off = np.abs(uneven.weights @ np.ones(uneven.n) - 1) > ROW_SUM_TOLERANCE
        raise WeightsError(
            f"approach={approach!r} needs every row of the weights to sum to one, but those of "
            f"{listing(self._design.layout.ids[off])} do not. Use approach='direct', or row-standardise "
            "the weights and attach any islands."
        )


@contextmanager
def fitting(progress: bool | Listener) -> Iterator[None]:
    with reporting(progress), serial_blas():
        yield


def settings(logdet: str, cov_type: str, seed: int, cov_types: Collection[str] = ("normal", "qml")) -> Settings:
    check_choice("logdet", logdet, METHODS)
    check_choice("cov_type", cov_type, cov_types)
    check_seed(seed)
    return Settings(logdet, cov_type, int(seed))
