"""From the text of a formula to its terms, within limits, noting what was probably meant as arithmetic."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import formulaic
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode, Factor, Term

from ..._errors import FormulaError, SizeError
from .expressions import expression

_MOST_CHARACTERS = 100_000
_MOST_TERMS = 5_000
_MOST_PRODUCTS = 50_000
_MOST_POWER = 30


@dataclass(frozen=True)
class Doubt:
    """A warning that is due if all of the factors ``numbers`` turn out to be numbers."""

    message: str
    numbers: tuple[str, ...] = ()


@dataclass(frozen=True)
class Terms:
    """One side of a formula. formulaic only looks its factors up; those that are ``computed`` are expressions."""

    formula: Any
    computed: frozenset[str]
    doubts: tuple[Doubt, ...]


@dataclass
class _Reader:
    """formulaic sees a stand-in for each expression, so that it never reads or runs one."""

    names: dict[str, str] = field(default_factory=dict)

    def masked(self, formula: str) -> str:
        pieces, stand_ins = [], dict[str, str]()
        for token in tokenize(formula):
            text, kind = token.token, token.kind.value
            if kind == "python":
                text = stand_ins.setdefault(expression(text).name, f"_expression{len(stand_ins)}_")
            elif kind == "name":
                text = f"`{text}`"
            elif kind == "operator" and text == "in":
                text = "%in%"
            pieces.append(text)
        if sum(piece.endswith(("`", "_")) for piece in set(pieces)) > _MOST_TERMS:
            raise SizeError(f"The formula has more than {_MOST_TERMS:,} terms, which is the limit.")
        self.names = {stand_in: name for name, stand_in in stand_ins.items()}
        return " ".join(pieces)

    def real(self, text: object) -> str:
        text = str(text)
        for stand_in, name in self.names.items():
            text = text.replace(stand_in, name)
        return text

    def side(self, terms: Any, doubts: list[Doubt]) -> Terms:
        def factor(each: Factor) -> Factor:
            return Factor(self.names[each.expr], eval_method="lookup") if each.expr in self.names else each

        computed = {self.names[each.expr] for term in terms for each in term.factors if each.expr in self.names}
        renamed = formulaic.formula.SimpleFormula([Term(map(factor, term.factors)) for term in terms])
        return Terms(renamed, frozenset(computed), tuple(doubts))

    def doubts(self, tree: Any) -> list[Doubt]:
        """Expands the terms one operator at a time, so that a runaway is refused before it starts."""
        nodes, found, expanded = [tree], [], dict[int, Any]()
        for node in nodes:
            nodes.extend(getattr(node, "args", ()))
        for node in reversed(nodes):
            if not isinstance(node, ASTNode):
                expanded[id(node)] = node.to_terms()
                continue
            if node.operator.structural or node.operator.arity == 0:
                raise FormulaError(
                    f"A formula cannot hold {node.operator.symbol!r} here. Name each regressor, as in 'y ~ x1 + x2'."
                )
            operands = [expanded[id(each)] for each in node.args]
            if len(operands) == 2:
                self._check_expansion(node.operator.symbol, *map(list, operands))
                found += self._doubts_of(node.operator.symbol, *map(list, operands))
            expanded[id(node)] = node.operator.to_terms(*operands)
            if len(expanded[id(node)]) > _MOST_TERMS:
                raise SizeError(f"The formula expands to more than {_MOST_TERMS:,} terms, which is the limit.")
        return found

    def _check_expansion(self, symbol: str, left: list[Term], right: list[Term]) -> None:
        products = len(left) * len(right) if symbol in ("*", ":") else 0
        if symbol in ("**", "^"):
            power = str(right[0]) if len(right) == 1 else ""
            if not power.isdecimal() or not 1 <= int(power) <= _MOST_POWER:
                raise (SizeError if power.isdecimal() and int(power) else FormulaError)(
                    f"Outside I(), {symbol} crosses terms, and takes a whole number from 1 to {_MOST_POWER}. For a "
                    "power write I(x**0.5) or the like."
                )
            products = len(left) ** int(power)
        if products > _MOST_PRODUCTS:
            raise SizeError(
                f"{symbol} would cross the terms in {products:,} ways, and the limit is {_MOST_PRODUCTS:,}. Cross "
                "fewer terms, or to a lower order."
            )
        if symbol in ("*", "/") and len(left) == len(right) == 1 and not (left[0].degree and right[0].degree):
            spelt = self.real(f"{left[0]} {symbol} {right[0]}")
            if "1" not in (str(left[0]), str(right[0])) or symbol == "/":
                raise FormulaError(f"Outside I(), {symbol} combines terms and not numbers. Write I({spelt}).")

    def _doubts_of(self, symbol: str, left: list[Term], right: list[Term]) -> list[Doubt]:
        if not left or not right or symbol == "+":
            return []
        first, second = (self.real(" + ".join(map(str, each))) for each in (left, right))
        factors = tuple(self.real(each.expr) for term in (*left, *right) if term.degree for each in term.factors)
        if symbol in ("**", "^") and len(left) == 1 and second != "1":
            meant = f"For the power write I({first}**{second})."
            return [
                Doubt(f"In a formula {first}{symbol}{second} crosses {first} with itself, which is {first}. {meant}")
            ]
        if symbol in ("*", ":") and len(left) == 1 and left == right and left[0].degree:
            return [
                Doubt(f"In a formula {first}{symbol}{first} is {first}. For the square write I({first}**2).", factors)
            ]
        if symbol == "/":
            top, bottom = (f"({text})" if len(each) > 1 else text for text, each in ((first, left), (second, right)))
            return [
                Doubt(
                    f"In a formula {top}/{bottom} is {first} and its product with {bottom}. For the ratio write "
                    f"I({top} / {bottom}); for the product, use a colon.",
                    factors,
                )
            ]
        if symbol == "-" and all(term.degree and term not in left for term in right):
            last = self.real(left[-1]) + " " if left[-1].degree else ""
            return [
                Doubt(
                    f"In a formula a minus removes a term, and {second} is not there to remove, so it is ignored. "
                    f"To subtract write I({last}- {second})."
                )
            ]
        return []


def read_terms(formula: str, several: bool) -> tuple[Terms, Terms]:
    """The outcome, or with ``several`` the outcomes, and the regressors."""
    if len(formula) > _MOST_CHARACTERS:
        raise SizeError(f"A formula can have at most {_MOST_CHARACTERS:,} characters, not {len(formula):,}.")
    reader = _Reader()
    masked = reader.masked(formula)
    shape = FormulaError(f"{formula!r} must have one outcome, a ~ and the regressors, as in 'y ~ x1 + x2'.")
    try:
        tree: Any = DefaultFormulaParser().get_ast(masked)
        if not isinstance(tree, ASTNode) or tree.operator.symbol != "~" or len(sides := list(tree.args)) != 2:
            raise shape
        doubts = [reader.doubts(each) for each in sides]
        parsed: Any = formulaic.Formula(masked)
    except formulaic.errors.FormulaicError as error:
        raise SyntaxError(reader.real(error)) from error
    if not (len(parsed.lhs) == 1 or (several and len(parsed.lhs))):
        raise FormulaError(f"{shape} For a sum or a ratio as the outcome write I(a / b).")
    return reader.side(parsed.lhs, doubts[0]), reader.side(parsed.rhs, doubts[1])
