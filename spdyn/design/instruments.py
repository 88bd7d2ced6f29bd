"""The ``instruments`` keyword: which regressors are endogenous, and what instruments them."""

from __future__ import annotations

from typing import Any

import pandas as pd

from .._errors import FormulaError, OptionError, counted, listing
from ..estimators.core.rank import INTERCEPT
from ..linalg.sparse.types import Array
from .formulas.sides import Side, parse

_FORM = "the endogenous regressors, a ~ and their outside instruments, as in 'z1 + z2 ~ q1 + q2'"


def instrument_sides(instruments: object) -> tuple[Side, Side]:
    if not isinstance(instruments, str) or "~" not in instruments or not instruments.partition("~")[0].strip():
        raise OptionError(f"instruments must name {_FORM}, not {instruments!r}.")
    return parse(instruments, several=True)


def _sources(side: Side, data: pd.DataFrame) -> dict[Any, set[str]]:
    """The columns of the data that each term uses."""
    return {
        term: {name for each in term.factors if each.expr in side.factors for name in side.columns_of(each.expr, data)}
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
        same = [members for each, members in regressors.term_columns.items() if each == term]
        try:
            names += same[0] if same else regressors.named(str(term))
        except FormulaError as error:
            raise FormulaError(f"The left of instruments= names regressors of the formula, but {error}") from None
    if INTERCEPT in names:
        raise FormulaError(f"The intercept cannot be endogenous. instruments must name {_FORM}.")
    tainted = [each for each in _sources(left, data).values() if each]
    for term, used in _sources(regressors, data).items():
        if not set(regressors.term_columns[term]) <= set(names) and any(each <= used for each in tainted):
            raise FormulaError(
                f"{term} is made from an endogenous regressor, so it is endogenous too. Add it to the left of "
                "instruments=, with an instrument of its own, such as the same term in an outside instrument."
            )
    tainted += _sources(outcome, data).values()
    for term, used in _sources(right, data).items():
        if any(each and each <= used for each in tainted):
            raise FormulaError(f"{term} is made from the outcome or an endogenous regressor, so it is no instrument.")
    own = {name for members in regressors.term_columns.values() for name in members}
    if len(new := [name for name in outside if name not in (INTERCEPT, *own)]) < len(names):
        raise FormulaError(
            f"{counted(len(names), 'endogenous regressor')} ({listing(names)}) need as many instruments from outside "
            f"the formula, but instruments= has {len(new)}. Add some."
        )
    return *names, *(durbin[name] for name in names if name in durbin)
