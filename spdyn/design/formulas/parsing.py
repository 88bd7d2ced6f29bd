"""From the text of a formula to its terms and their arithmetic, within limits and without running any of it."""

from __future__ import annotations

import ast
import functools
import keyword
import re
from dataclasses import dataclass, field
from typing import Any

import formulaic
import pandas as pd
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode, Factor, Term

from ..._errors import FormulaError, SizeError
from .functions import CATEGORIES, FUNCTIONS, LISTED_FUNCTIONS, is_plain_call

# Reading the arithmetic inside a term, such as ``log(yield)`` or ``I(x^2)``, without running any of it.


_STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*\'"""
_PIECES = re.compile(_STRING + r"|`[^`]*`|(?<![\w.])(?:as\.factor\b|[^\W\d]\w*)|&&?|\|\|?|!(?!=)|\^")
_STAND_IN = re.compile(r"\b_column\d+_\b")
_STRING_OR_STAND_IN = re.compile(f"{_STRING}|{_STAND_IN.pattern}")
# Python's own &, | and ~ bind tighter than a comparison, which nobody means in a > 0 & b > 0.
_SPELLINGS = {"as.factor": "factor", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}
_ALWAYS_SYNTAX = frozenset({"and", "or", "not", "True", "False", "None"})
_OFTEN_SYNTAX = _ALWAYS_SYNTAX | {"in", "is", "if", "else", "for", "lambda"}
_PLAIN_SYNTAX = (
    *(ast.Name, ast.Load, ast.BinOp, ast.UnaryOp, ast.Compare, ast.unaryop, ast.cmpop),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr, ast.BitXor),
)


@dataclass(frozen=True)
class Expression:
    """``aliases`` has the real names behind the stand-ins for those that Python cannot spell."""

    tree: ast.expr
    aliases: dict[str, str]

    @property
    def name(self) -> str:
        """One spelling for all ways to write it, which reads back as the same expression."""

        def real(found: re.Match[str]) -> str:
            if found[0] not in self.aliases:
                return found[0]
            name = self.aliases[found[0]]
            return name if name.isidentifier() and name not in _OFTEN_SYNTAX else f"`{name}`"

        return _STRING_OR_STAND_IN.sub(real, ast.unparse(self.tree))

    @property
    def calls(self) -> list[ast.Call]:
        return [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]

    @property
    def makes_dummies(self) -> bool:
        return isinstance(self.tree, ast.Call) and ast.unparse(self.tree.func) in CATEGORIES

    @property
    def category(self) -> str | None:
        """The column x of ``C(x)``."""
        arguments = getattr(self.tree, "args", None) if self.makes_dummies else None
        return self.column(arguments[0]) if arguments else None

    def column(self, node: ast.AST) -> str | None:
        """The name that ``node`` is, bare or as ``Q("name")``."""
        match node:
            case ast.Name(id=name):
                return self.aliases.get(name, name)
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
                return str(name)
        return None

    def columns(self, known: pd.Index) -> list[str]:
        called = {id(call.func) for call in self.calls}
        names = (self.column(node) for node in ast.walk(self.tree) if id(node) not in called)
        return [name for name in names if name is not None and (name in known or name not in FUNCTIONS)]


class _Elementwise(ast.NodeTransformer):
    """``and``, ``or``, ``not`` and ``a < x < b`` as operations on whole columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return functools.reduce(lambda left, right: ast.BinOp(left, operator, right), node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return ast.UnaryOp(ast.Invert(), node.operand) if isinstance(node.op, ast.Not) else node


def _read(text: str, syntax: frozenset[str], caret: str) -> Expression:
    stand_ins: dict[str, str] = {}

    def respelt(found: re.Match[str]) -> str:
        piece = found[0]
        name = piece.strip("`")
        if piece[0] in "\"'" or piece in syntax:
            return piece
        if piece == "^" or piece in _SPELLINGS:
            return _SPELLINGS.get(piece, caret)
        # Python would change some letters outside ASCII, such as µ, into their look-alikes.
        if name.isidentifier() and name.isascii() and not keyword.iskeyword(name) and not _STAND_IN.fullmatch(name):
            return name
        return stand_ins.setdefault(name, f"_column{len(stand_ins)}_")

    tree = ast.parse(_PIECES.sub(respelt, text).strip(), mode="eval").body
    aliases = {stand_in: name for name, stand_in in stand_ins.items()}
    return Expression(ast.fix_missing_locations(_Elementwise().visit(tree)), aliases)


@functools.lru_cache(1024)
def expression(text: str) -> Expression:
    """``^`` is a power unless it stands between two comparisons, and a keyword of Python may name a column."""
    syntax = _OFTEN_SYNTAX
    try:
        literal = _read(text, syntax, "^")
    except SyntaxError:
        syntax = _ALWAYS_SYNTAX
        literal = _read(text, syntax, "^")
    carets = [node for node in ast.walk(literal.tree) if isinstance(node, ast.BinOp) and type(node.op) is ast.BitXor]
    if all(isinstance(side, ast.Compare) for node in carets for side in (node.left, node.right)):
        return literal
    return _read(text, syntax, "**")


def check_plain_expression(text: str) -> None:
    tree = expression(text).tree
    if any(isinstance(node, ast.Constant) and '"' in str(node.value) for node in ast.walk(tree)):
        raise FormulaError(f"{text!r} is not allowed here: text in a formula cannot hold a double quote.")
    if not is_plain(tree):
        raise FormulaError(
            f"{text!r} is not allowed here. On the command line a formula holds column names, "
            f"arithmetic and the functions {', '.join(LISTED_FUNCTIONS)}."
        )


def is_plain(node: ast.AST) -> bool:
    """Whether it holds only names, constants, arithmetic and the listed functions."""
    if isinstance(node, ast.Call):
        known = is_plain_call(ast.unparse(node.func), len(node.args), [option.arg for option in node.keywords])
        arguments = [*node.args, *(option.value for option in node.keywords)]
        return known and all(map(_is_plain_argument, arguments))
    if isinstance(node, ast.Constant):
        return isinstance(node.value, int | float | str | None)
    return isinstance(node, _PLAIN_SYNTAX) and all(map(is_plain, ast.iter_child_nodes(node)))


def _is_plain_argument(node: ast.AST) -> bool:
    """Knots and levels come as a flat list of constants."""
    if isinstance(node, ast.List | ast.Tuple):
        unsigned = (entry.operand if isinstance(entry, ast.UnaryOp) else entry for entry in node.elts)
        return all(isinstance(entry, ast.Constant) and is_plain(entry) for entry in unsigned)
    return is_plain(node)


# From the text of a formula to its terms, within limits, noting what was probably meant as arithmetic.


# Far above what a model needs, so that a slip or a hostile file is refused before it takes long.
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
_FACTOR_STAND_IN = re.compile(r"_factor[0-9]+_")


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
        return _FACTOR_STAND_IN.sub(lambda found: self.names.get(found[0], found[0]), str(text))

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
        found: list[Doubt] = []
        expanded: dict[int, Any] = {}
        nodes = [tree]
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
            operands = [expanded[id(operand)] for operand in node.args]
            if len(operands) == 2:
                left, right = map(list, operands)
                self._check_expansion(node.operator.symbol, left, right)
                found += self._doubts_of(node.operator.symbol, left, right)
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
            joined = left if symbol == "/" else right
            factors += len({factor for term in joined for factor in term.factors})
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
        first = self.real(" + ".join(map(str, left)))
        second = self.real(" + ".join(map(str, right)))
        factors = tuple(self.real(factor.expr) for term in (*left, *right) if term.degree for factor in term.factors)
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
            top = f"({first})" if len(left) > 1 else first
            bottom = f"({second})" if len(right) > 1 else second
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
        if not isinstance(tree, ASTNode) or tree.operator.symbol != "~" or len(list(tree.args)) != 2:
            raise shape
        doubts = [reader.doubts(side) for side in tree.args]
        parsed: Any = formulaic.Formula(masked)
    except formulaic.errors.FormulaicError as error:
        raise SyntaxError(reader.real(error)) from error
    if not (len(parsed.lhs) == 1 or (several and len(parsed.lhs))):
        raise FormulaError(f"{shape} For a sum or a ratio as the outcome write I(a / b).")
    return reader.side(parsed.lhs, doubts[0]), reader.side(parsed.rhs, doubts[1])
