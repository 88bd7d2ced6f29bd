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
    """Knows which columns its terms gave, and evaluates nothing."""

    def __init__(self, side: Side, outline: Mapping[str, Any] | None, reason: str) -> None:
        super().__init__(side.terms, Learned(outline["levels"] if outline else {}))
        terms, self._reason = list(side.terms.formula), reason
        known = outline is not None and len(outline["columns"]) == len(terms)
        columns = outline["columns"] if outline and known else [[str(term)] for term in terms]
        self._columns = dict(zip(terms, columns, strict=True))
        self._categorical = outline["categorical"] if outline else []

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


def outlines(design: Design) -> list[dict[str, Any]]:
    """For each side, the columns of each term, the factors that make dummies, and the levels of each category."""
    return [
        {
            "columns": [side.term_columns.get(term, []) for term in side.terms.formula],
            "categorical": [each for each in side.factors if side.coding(each)],
            "levels": side.learned.levels if side.learned else {},
        }
        for side in design.learned
    ]


def _is_plain(sides: Iterable[Side]) -> bool:
    try:
        for factor in (each for side in sides for each in side.factors if each in side.terms.computed):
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
    sides, reason = sides_of(design.request), _UNTRUSTED
    if trusted or _is_plain(sides):
        try:
            return replace(design, sides=design.learned_again(memory / (_BYTES_PER_ENTRY * design.outcome.size)))
        except SpdynError as error:
            reason = Message(error)
    known: list[Any] = [None] * len(sides) if stored is None else stored
    pairs = zip(sides, known, strict=True)
    return replace(design, sides=tuple(SealedSide(side, outline, reason) for side, outline in pairs))
