"""Which regressors get a spatial lag, and which are endogenous and by what they are instrumented."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._errors import FormulaError, OptionError, counted, listing
from .._messages import Keyword, Name
from ..estimators.core.rank import INTERCEPT
from ..linalg.sparse.csr import by_row, row_sums, with_data
from ..linalg.sparse.qr import tall_r
from ..linalg.sparse.types import Array
from ..linalg.tuning import ROW_SUM_TOLERANCE
from ..weights import Weights
from ..weights.interface import engine_of, matrix_of
from .formulas.factors import factors_of
from .formulas.sides import Side, parse

Durbin = bool | str | Sequence[str]

_REPEAT_TOLERANCE = 1e-9
"""Of a regressor's variation. A repeat leaves only rounding; a lag that comes close is for the user to judge."""


def durbin_names(
    durbin: Durbin, regressors: dict[str, Array], side: Side, weights: Weights | None, intercepts: Sequence[str] = ()
) -> dict[str, str]:
    """``intercepts`` are those of the regimes."""
    if isinstance(durbin, np.bool_):
        durbin = bool(durbin)
    if durbin is None or durbin is False:
        return {}
    if weights is None:
        raise OptionError("Durbin terms are spatial lags, so they need weights.")
    if durbin is True:
        chosen = set(regressors) - {INTERCEPT, *intercepts}
    elif isinstance(durbin, str | Sequence | pd.Index):
        terms = [durbin] if isinstance(durbin, str) else durbin
        chosen = {name for term in terms for name in side.named(term)}
    else:
        raise OptionError(Name("durbin"), f" must be True, False or a list of terms, not {durbin!r}.")
    if INTERCEPT in chosen and INTERCEPT not in regressors:
        raise OptionError(
            "The fixed effects absorb the intercept, so it has no spatial lag. Leave it out of ",
            Keyword("durbin"),
            "; with period effects alone, add the row sums of the weights as a column.",
        )
    if INTERCEPT in chosen and engine_of(weights).stochastic:
        raise OptionError(
            "Every row of these weights sums to one, so the spatial lag of the intercept is the intercept. Leave it "
            "out of ",
            Keyword("durbin"),
            ".",
        )
    return {name: f"W_{name}" for name in regressors if name in chosen}


def with_lags(
    regressors: dict[str, Array], durbin: dict[str, str], weights: Weights | None, lag: Any = None
) -> dict[str, Array]:
    if weights is None or not durbin:
        return regressors
    lag = matrix_of(weights) if lag is None else lag
    return regressors | {lagged: lag @ regressors[name] for name, lagged in durbin.items()}


def with_random_values(weights: Weights) -> sp.csr_array:
    """The same links, row-standardised if they were. A lag that repeats under these does so under any decay too."""
    matrix = matrix_of(weights)
    generic = with_data(matrix, np.random.default_rng(0).uniform(1, 2, matrix.nnz))
    linked = np.diff(matrix.indptr) > 0
    if (np.abs(row_sums(matrix)[linked] - 1) <= ROW_SUM_TOLERANCE).all():
        generic.data /= by_row(generic, row_sums(generic))
    return generic


def repeated_lags(
    own: dict[str, Array], lagged: list[str], constants: list[Array], lag: Any, unknown: Array | None
) -> list[str]:
    """Those of the ``lagged`` columns of one term whose lag adds nothing to the term and to its earlier lags.

    ``constants`` are the intercepts. ``unknown`` cells hold stand-ins, so the lags are taken over the other neighbours.
    """
    if unknown is None:
        columns = [*constants, *own.values(), *(lag @ own[name] for name in lagged)]
    else:
        all_links = lag @ np.ones(unknown.shape)
        known_links = lag @ (1.0 - unknown)
        used = ~unknown & ((known_links != 0) | (all_links == 0))
        scale = all_links / np.where(known_links != 0, known_links, 1)
        lags = [scale * (lag @ (own[name] * ~unknown)) for name in lagged]
        columns = [column[used] for column in (*constants, *own.values(), *lags)]
    if columns[0].size <= len(columns):
        return []
    # R's columns have the inner products of the long ones.
    coordinates = tall_r(columns).T
    beside_constants = coordinates[len(constants) :, len(constants) :]
    variation = dict(zip(own, np.linalg.norm(beside_constants, axis=1), strict=False))
    floors = [0.0] * len(constants) + [_REPEAT_TOLERANCE * variation[name] for name in (*own, *lagged)]
    is_new = _adds_a_direction(coordinates, floors)
    return [name for name, new in zip(lagged, is_new[-len(lagged) :], strict=True) if not new]


def _adds_a_direction(vectors: Array, floors: list[float]) -> Array:
    """Whether each row lies farther than its floor from the span of those before it, by Gram–Schmidt done twice."""
    basis = np.zeros_like(vectors)
    for at, (vector, floor) in enumerate(zip(vectors, floors, strict=True)):
        for _ in range(2):
            vector = vector - (basis[:at] @ vector) @ basis[:at]
        length = np.linalg.norm(vector)
        if length > floor:
            basis[at] = vector / length
    return np.count_nonzero(basis, axis=1) > 0


# The ``instruments`` keyword: which regressors are endogenous, and what instruments them.


_FORM = "the endogenous regressors, a ~ and their outside instruments, as in 'z1 + z2 ~ q1 + q2'"


def instrument_sides(instruments: object) -> tuple[Side, Side]:
    if not isinstance(instruments, str) or "~" not in instruments or not instruments.partition("~")[0].strip():
        raise OptionError(Name("instruments"), f" must name {_FORM}, not {instruments!r}.")
    return parse(instruments, several=True)


def _sources(side: Side, data: pd.DataFrame) -> dict[Any, set[str]]:
    """The columns of the data that each term uses."""
    return {
        term: {name for factor in factors_of([term]) for name in side.columns_of(factor, data)}
        for term in side.term_columns
    }


def endogenous_names(
    sides: tuple[Side, ...], data: pd.DataFrame, durbin: dict[str, str], outside: dict[str, Array]
) -> tuple[str, ...]:
    """The regressors that the left of the instruments names, and their Durbin terms.

    ``sides`` are those of the formula and of the instruments, as learned.
    """
    outcome, regressors, left, right = sides
    names: list[str] = []
    for term in left.term_columns:
        # Terms are equal whatever the order of their factors.
        same = [members for other, members in regressors.term_columns.items() if other == term]
        try:
            names += same[0] if same else regressors.named(str(term))
        except FormulaError as error:
            raise FormulaError(
                "The left of ", Keyword("instruments"), " names regressors of the formula, but ", error
            ) from None
    if INTERCEPT in names:
        raise FormulaError(f"The intercept cannot be endogenous. instruments must name {_FORM}.")
    tainted = [columns for columns in _sources(left, data).values() if columns]
    for term, used in _sources(regressors, data).items():
        is_declared = set(regressors.term_columns[term]) <= set(names)
        if not is_declared and any(columns <= used for columns in tainted):
            raise FormulaError(
                f"{term} is made from an endogenous regressor, so it is endogenous too. Add it to the left of ",
                Keyword("instruments"),
                ", with an instrument of its own, such as the same term in an outside instrument.",
            )
    tainted += _sources(outcome, data).values()
    for term, used in _sources(right, data).items():
        if any(columns and columns <= used for columns in tainted):
            raise FormulaError(f"{term} is made from the outcome or an endogenous regressor, so it is no instrument.")
    own = {name for members in regressors.term_columns.values() for name in members}
    new = [name for name in outside if name not in (INTERCEPT, *own)]
    if len(new) < len(names):
        raise FormulaError(
            f"{counted(len(names), 'endogenous regressor')} ({listing(names)}) need as many instruments from outside "
            "the formula, but ",
            Keyword("instruments"),
            f" has {len(new)}. Add some.",
        )
    return *names, *(durbin[name] for name in names if name in durbin)
