"""What a shock to some units adds to the right side of a model."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._errors import IdError, OptionError, listing
from .._ids import as_ids, locate
from ..linalg.sparse.types import Array
from .fit import Fit
from .impacts import change_of


def pulse(fit: Fit, term: str | None, units: Any, size: float, weights: Callable[[], Any]) -> Array:
    """``term``, or with None the innovation, rises by ``size``. ``weights`` gives W, if Durbin terms need it."""
    if not isinstance(size, Real) or not math.isfinite(size):
        raise OptionError(f"size must be a finite number, not {size!r}.")
    ids = fit.design.layout.ids
    wanted = as_ids(list(units) if pd.api.types.is_list_like(units) else [units], "The shocked units")
    if ((positions := locate(wanted, ids)) < 0).any():
        raise IdError(f"Not among the fitted units: {listing(wanted[positions < 0])}. Ids look like {listing(ids, 2)}.")
    raised = np.zeros(len(ids))
    raised[positions] = size
    if term is None:
        errors = fit.problem.filters(fit.estimate.coefficients).get("lam")
        return raised if errors is None else replace(errors, engine=fit.whole_map("lam")).colour(raised)
    if (change := fit.margins().raised(term, raised)) is None:
        change = {
            name: raised * (each[:, -1] if np.ndim(each) else each) for name, each in change_of(fit, term).items()
        }
    own, lagged = sum((np.outer(fit.slopes(name), each) for name, each in change.items()), np.zeros((2, len(ids))))
    return own + weights() @ lagged if fit.design.durbin else own
