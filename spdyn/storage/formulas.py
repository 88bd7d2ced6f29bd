"""The formulas of a stored fit: learned again from its rows where that is safe, and otherwise sealed."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NoReturn

from .._errors import EstimationError, FormulaError, SizeError, SpdynError
from .._messages import Message, PythonOnly, Setting
from ..design.design import Design, sides_of
from ..design.formulas.parsing import check_plain_expression, read_terms
from ..design.formulas.sides import Learned, Side
from .allowance import Allowance, TooCostly

_UNTRUSTED = Message(
    "The formula of this saved fit holds Python code, which is not run, and this needs it. If you trust the file, "
    "load it with ",
    Setting("trust_formula", True),
    PythonOnly(" (--trust-formula)"),
    ".",
)
_OPERATIONS_PER_CHARACTER = 50_000
_OPERATIONS_PER_STEP = 300
"""Parsing, and expanding terms, are done in Python."""
_BYTES_PER_ENTRY = 32
"""A column is copied a few times while it is coded."""


class SealedFormulaError(FormulaError, EstimationError):
    """Summaries and reports go on without a part that raises an EstimationError."""


class SealedSide(Side):
    """Knows which columns its terms gave, from its entry in ``stored_terms``, and evaluates nothing."""

    def __init__(self, side: Side, stored: Mapping[str, Any] | None, reason: str) -> None:
        super().__init__(side.terms, Learned(stored["levels"] if stored else {}))
        terms = list(side.terms.formula)
        if stored is not None and len(stored["columns"]) == len(terms):
            columns = stored["columns"]
        else:
            columns = [[str(term)] for term in terms]
        self._reason = reason
        self._columns = dict(zip(terms, columns, strict=True))
        self._categorical = stored["categorical"] if stored else []

    @property
    def reason(self) -> str:
        """Why it is not evaluated."""
        return self._reason

    @property
    def term_columns(self) -> dict[Any, list[str]]:
        return self._columns

    def coding(self, factor: str) -> dict[str, Any]:
        return {"categories": []} if factor in self._categorical else {}

    def inputs(self, *_: Any) -> NoReturn:
        raise SealedFormulaError(self._reason)

    def values(self, *_: Any, **__: Any) -> NoReturn:
        raise SealedFormulaError(self._reason)

    def matrix(self, *_: Any, **__: Any) -> NoReturn:
        raise SealedFormulaError(self._reason)


def stored_terms(design: Design) -> list[dict[str, Any]]:
    """For each side, the columns of each term, the factors that make dummies, and the levels of each category."""
    return [
        {
            "columns": [side.term_columns.get(term, []) for term in side.terms.formula],
            "categorical": [factor for factor in side.factors if side.coding(factor)],
            "levels": side.learned.levels if side.learned else {},
        }
        for side in design.learned
    ]


def _is_plain(sides: Iterable[Side]) -> bool:
    computed = [factor for side in sides for factor in side.factors if factor in side.terms.computed]
    try:
        for factor in computed:
            check_plain_expression(factor)
    except FormulaError:
        return False
    return True


def charge_formulas(allowance: Allowance, design: Design) -> None:
    request = design.request
    for text in filter(None, (request.formula, request.second_formula, request.instruments)):
        allowance.take("its formula", operations=_OPERATIONS_PER_CHARACTER * len(text))
        try:
            read_terms(text, True, allowance.operations / _OPERATIONS_PER_STEP)
        except SizeError:
            raise TooCostly("time for its formula") from None
    # A character of an expression makes at most half a column of numbers, or one letter of a column of text.
    characters = sum(len(factor) for side in sides_of(request) for factor in side.factors)
    allowance.take("its formula", memory=4 * characters * design.outcome.size)


def with_formulas(
    design: Design, stored: list[dict[str, Any]] | None, trusted: bool, memory: float = math.inf
) -> Design:
    """``design``, which came without its sides, with them. Columns that it does not hold may take ``memory`` bytes."""
    if not (trusted or _is_plain(sides_of(design.request))):
        return replace(design, sides=sealed_sides(design, stored, _UNTRUSTED))
    spare_columns = memory / (_BYTES_PER_ENTRY * design.outcome.size)
    try:
        sides = design.learned_again(spare_columns)
    except SpdynError as error:
        sides = sealed_sides(design, stored, Message(error))
    return replace(design, sides=sides)


def sealed_sides(design: Design, stored: list[dict[str, Any]] | None, reason: str) -> tuple[Side, ...]:
    sides = sides_of(design.request)
    entries: list[Any] = [None for _ in sides] if stored is None else stored
    return tuple(SealedSide(side, entry, reason) for side, entry in zip(sides, entries, strict=True))


def sealed_reason(design: Design) -> str | None:
    """Why the formula is not evaluated, if it is not."""
    outcome_side = design.sides[0]
    return outcome_side.reason if isinstance(outcome_side, SealedSide) else None


def can_be_learned_again(design: Design) -> bool:
    """Arithmetic always can. Other Python may draw random numbers or read the clock, so it is tried."""
    if _is_plain(design.sides):
        return True
    try:
        design.learned_again()
    except SpdynError:
        return False
    return True
