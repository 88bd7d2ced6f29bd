"""From the text of a formula to its terms, within limits, noting what was probably meant as arithmetic."""

from __future__ import annotations

import re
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
_MOST_STEPS = 30_000_000
"""For a whole formula, about ten seconds. A step copies one term, and a sum of 5,000 terms takes 12.5 million."""
_STEPS_PER_PRODUCT = 20
_STEPS_PER_FACTOR = 5

_OPERATOR = re.compile(r"~[+-]*|[+-]+|\*\*|[*/:^|]")
_NUMBER = re.compile(r"[0-9.]+")
_STAND_IN = re.compile(r"_factor[0-9]+_")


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
    """formulaic sees only operators, numbers and a stand-in for each factor, so it never reads or runs the text."""

    steps_left: float
    names: dict[str, str] = field(default_factory=dict)
    """The column or expression behind each stand-in."""
    expressions: set[str] = field(default_factory=set)
    """The stand-ins of expressions."""

    def masked(self, formula: str) -> str:
        stand_ins: dict[tuple[str, bool], str] = {}
        pieces = []
        for token in tokenize(formula):
            kind = token.kind.value
            if kind not in ("name", "python"):
                pieces.append(_known_symbol(token.token, kind))
                continue
            name = expression(token.token).name if kind == "python" else token.token
            computed = kind == "python" and not name.isidentifier()
            pieces.append(stand_ins.setdefault((name, computed), f"_factor{len(stand_ins)}_"))
            if len(stand_ins) > _MOST_TERMS:
                raise SizeError(f"The formula has more than {_MOST_TERMS:,} terms, which is the limit.")
        self.names = {stand_in: name for (name, _), stand_in in stand_ins.items()}
        self.expressions = {stand_in for (_, computed), stand_in in stand_ins.items() if computed}
        return " ".join(pieces)

    def real(self, text: object) -> str:
        return _STAND_IN.sub(lambda found: self.names.get(found[0], found[0]), str(text))

    def side(self, terms: Any, doubts: list[Doubt]) -> Terms:
        factors = {factor.expr: factor for term in terms for factor in term.factors}
        numbers = {text for text in factors if text not in self.names}
        computed = {self.names[stand_in] for stand_in in factors.keys() & self.expressions}
        taken = numbers | computed
        for stand_in in factors.keys() - numbers:
            name = self.names[stand_in]
            # formulaic tells factors apart by their text, so it would take the column `1` for the intercept.
            if name in taken and stand_in not in self.expressions:
                name = f"Q({name!r})"
                computed.add(name)
            factors[stand_in] = Factor(name, eval_method="lookup")
        renamed = [Term(factors[factor.expr] for factor in term.factors) for term in terms]
        return Terms(formulaic.formula.SimpleFormula(renamed), frozenset(computed), tuple(doubts))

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
        factors = sum(max((len(term.factors) for term in terms), default=0) for terms in (left, right))
        if symbol in ("**", "^"):
            power = str(right[0]) if len(right) == 1 else ""
            if not power.isdecimal() or not 1 <= int(power) <= _MOST_POWER:
                raise (SizeError if power.isdecimal() and int(power) else FormulaError)(
                    f"Outside I(), {symbol} crosses terms, and takes a whole number from 1 to {_MOST_POWER}. For a "
                    "power write I(x**0.5) or the like."
                )
            products = len(left) ** int(power)
            factors *= int(power)
        if products > _MOST_PRODUCTS:
            raise SizeError(
                f"{symbol} would cross the terms in {products:,} ways, and the limit is {_MOST_PRODUCTS:,}. Cross "
                "fewer terms, or to a lower order."
            )
        if symbol in ("/", "in"):
            # Nesting joins all terms of one side into one, and crosses that with the other side.
            products = len(left) + len(right)
            factors = len({factor for term in (left if symbol == "/" else right) for factor in term.factors}) + factors
        self.steps_left -= len(left) + len(right) + products * (_STEPS_PER_PRODUCT + _STEPS_PER_FACTOR * factors)
        if self.steps_left < 0:
            raise SizeError("Expanding the formula's terms would take more steps than the limit. Cross fewer terms.")
        if symbol in ("*", "/") and len(left) == len(right) == 1 and not (left[0].degree and right[0].degree):
            spelt = self.real(f"{left[0]} {symbol} {right[0]}")
            if "1" not in (str(left[0]), str(right[0])) or symbol == "/":
                raise FormulaError(f"Outside I(), {symbol} combines terms and not numbers. Write I({spelt}).")

    def _doubts_of(self, symbol: str, left: list[Term], right: list[Term]) -> list[Doubt]:
        if not left or not right or symbol == "+":
            return []
        if symbol == "-":
            return self._doubts_of_minus(left, right)
        if len(left) > 1 and symbol != "/":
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
        return []

    def _doubts_of_minus(self, left: list[Term], right: list[Term]) -> list[Doubt]:
        if not all(term.degree for term in right) or not set(right).isdisjoint(left):
            return []
        removed = self.real(" + ".join(map(str, right)))
        last = self.real(left[-1]) + " " if left[-1].degree else ""
        return [
            Doubt(
                f"In a formula a minus removes a term, and {removed} is not there to remove, so it is ignored. "
                f"To subtract write I({last}- {removed})."
            )
        ]


def _known_symbol(text: str, kind: str) -> str:
    """A bracket, an operator or a number, spelt so that it reads back as the same one. Anything else is refused."""
    if kind == "operator" and text == "in":
        return "%in%"
    if kind == "context" or (_NUMBER if kind == "value" else _OPERATOR).fullmatch(text):
        return text
    if kind == "value":
        raise SyntaxError(f"{text:.60} is text in quotes, and not a term.")
    raise SyntaxError(f"{text!r:.60} is not an operator. Terms are joined by +, -, *, :, /, ** and %in%.")


def read_terms(formula: str, several: bool, most_steps: float = _MOST_STEPS) -> tuple[Terms, Terms]:
    """The outcome, or with ``several`` the outcomes, and the regressors."""
    if len(formula) > _MOST_CHARACTERS:
        raise SizeError(f"A formula can have at most {_MOST_CHARACTERS:,} characters, not {len(formula):,}.")
    reader = _Reader(min(most_steps, _MOST_STEPS))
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
