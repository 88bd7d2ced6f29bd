"""Plain arrays, as spreg takes them, turned into a formula and a frame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import IdError, OptionError, listing
from ..weights import DecayFamily
from ..weights._convert import as_weights
from ..weights.interface import ids_of


def frame_from_arrays(
    y: Any, x: Any, weights: Any, name_y: str, name_x: Sequence[str] | None, panel: bool
) -> tuple[str, pd.DataFrame, Any]:
    """A formula with an intercept, and a frame indexed by the weights' ids."""
    try:
        outcome, regressors = np.asarray(y, dtype=float), np.asarray(x, dtype=float)
    except (TypeError, ValueError) as error:
        raise OptionError(f"y and x must be numeric arrays: {error}") from error
    regressors = regressors[:, None] if regressors.ndim == 1 else regressors
    if (
        panel
        and outcome.ndim == regressors.ndim == 2
        and len(outcome) == len(regressors)
        and not regressors.shape[1] % outcome.shape[1]
    ):
        outcome, regressors = outcome.ravel("F"), regressors.reshape(outcome.size, -1, order="F")
    if outcome.ndim == 0 or regressors.ndim != 2 or not outcome.size == len(outcome) == len(regressors):
        raise OptionError(
            f"y must be n or n × 1 and x n × k, but their shapes are {outcome.shape} and {regressors.shape}."
        )
    default = list(getattr(x, "columns", []))
    default = (
        default if len(default) == regressors.shape[1] else [f"x{each + 1}" for each in range(regressors.shape[1])]
    )
    names = [str(each) for each in (default if name_x is None else name_x)]
    # Either would end the quoting in the formula below, and the next name would be read as Python.
    unquotable = any("`" in name or name.endswith("\\") for name in (name_y, *names))
    if len({name_y, *names}) != regressors.shape[1] + 1 or unquotable:
        raise OptionError(
            f"name_x must give {regressors.shape[1]} distinct names without backticks or a final backslash, not "
            f"{listing(names)}."
        )
    index = None
    if weights is not None:
        weights = weights if isinstance(weights, DecayFamily) else as_weights(weights)
        index, (periods, rest) = ids_of(weights), divmod(len(outcome), weights.n)
        if rest or not (panel or periods == 1):
            raise IdError(f"The weights have {weights.n:,} units, but y has {len(outcome):,} rows.")
        if panel:
            index = pd.MultiIndex.from_product([range(periods), index], names=["time", "unit"])
    # As in spreg, a column of ones in x is replaced by the intercept.
    columns = {name: column for name, column in zip(names, regressors.T, strict=True) if not (column == 1).all()}
    formula = f"`{name_y}` ~ " + (" + ".join(f"`{name}`" for name in columns) or "1")
    return formula, pd.DataFrame({name_y: outcome.ravel()} | columns, index), weights
